"""Hard series, against partial fractions in many digits. The tests share a few compiled programs."""

import numpy as np
import pytest

import filtrax as fx
from tests.models.rational import exact
from tests.support import close

pytestmark = pytest.mark.slow

ORDER = fx.Exact(24)
CAUCHY = (1, 0.1, 1.1), (1, 0.05, 0.3), (1, -0.1, 0.53)
LIGHT_NOISE = *CAUCHY[:2], (3, -0.1, 0.53)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def built(transition, laws):
    return fx.Rational(transition, 1, *(fx.RationalDensity.student_t(*law) for law in laws))


def gap(length):
    return [0.3] + [np.nan] * length + [-0.4]


@pytest.mark.parametrize(
    ("transition", "y"),
    [
        (0.2, gap(15)),
        (-0.5, gap(30)),
        (0.01, gap(14)),
        (0.3, [np.nan] * 20 + [0.5, 0.1, np.nan]),
        (0.9, [0.2, 0.1, 1e7, -0.3, 0.1]),
    ],
)
def test_smoothed_laws_in_a_gap_and_at_an_outlier(transition, y):
    found = fx.smooth(built(transition, CAUCHY), y, method=ORDER).smoothed
    laws = exact.solve(transition, 1, *CAUCHY, y)[1]["smoothed"]
    mean, var = np.array([law.moments() for law in laws]).T
    close((found.mean, found.var), (mean, var), 1e-6)
    central = np.diff(found.cdf(np.array([[-1.0], [1.0]])), axis=0)[0]
    close(central, [law.density(NODES) @ WEIGHTS for law in laws], 1e-6)


def test_a_return_from_an_outlier_is_right_or_fails():
    """Light observation noise draws the law away, and the next value multiplies up what was left behind."""
    model = built(0.9, LIGHT_NOISE)
    y = [0.2, -0.1, 1e3, -0.3, 0.4]
    close(fx.loglik(model, y, method=ORDER), exact.solve(0.9, 1, *LIGHT_NOISE, y)[0], 1e-8)
    for outlier in (1e5, 1e7):
        with pytest.raises(fx.FilterError, match=r"step 3.*outlier"):
            fx.loglik(model, [0.2, -0.1, outlier, -0.3, 0.4], method=ORDER)


def test_a_moment_is_right_or_fails_the_status():
    refused = 0
    for transition in (0.9, 0.1):
        for outlier in (1e8, 1e9, 3e9):
            y = [0.2, 0.1, outlier, np.nan, -0.3, 0.1]
            try:
                found = fx.smooth(built(transition, CAUCHY), y, method=ORDER).smoothed
            except fx.FilterError as error:
                # The likelihood stands, and a moment alone is lost.
                refused += np.isfinite(error.result.loglik) and np.isnan(error.result.smoothed.var).any()
                continue
            laws = exact.solve(transition, 1, *CAUCHY, y)[1]["smoothed"]
            close((found.mean, found.var), tuple(np.array([law.moments() for law in laws]).T), 1e-3)
    assert refused


def test_a_law_that_overflows_in_a_gap_fails():
    model = built(1e30, CAUCHY)
    y = [0.3] + [np.nan] * 14
    with pytest.raises(fx.FilterError, match=r"step 11.*overflowed"):
        fx.smooth(model, y, method=ORDER)
