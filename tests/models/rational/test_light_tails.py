"""Noises of 3 degrees on series that wander, against a grid. The tests share one compiled program."""

import jax
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from tests.support import close

pytestmark = pytest.mark.slow

student_t = fx.RationalDensity.student_t
value_and_gradient = jax.jit(jax.value_and_grad(fx.loglik))


def on_a_grid(model, y, transition):
    shock, noise = model.process_noise, model.observation_noise
    step = float(min(shock.scale, noise.scale)) / 2.5
    reach = np.nanmax(np.abs(y - float(noise.loc))) + 20 * float(shock.scale)
    x = np.arange(-reach, reach, step)
    width = float(model.initial.scale)
    points = x
    weights = stats.cauchy.pdf(x, 0, width) * step
    if width < 3 * step:
        # So narrow a start needs points of its own, of equal weight.
        points = stats.cauchy.ppf((np.arange(1000) + 0.5) / 1000, 0, width)
        weights = np.full(1000, 1e-3)
    first, later = (
        stats.t.pdf(x, 3, transition * at[:, None], float(shock.scale)) * step for at in (points, x)
    )
    total = 0
    for t, value in enumerate(y):
        if not np.isnan(value):
            weights *= stats.t.pdf(value - points, 3, float(noise.loc), float(noise.scale))
        total += np.log(weights.sum())
        weights = weights / weights.sum() @ (later if t else first)
        points = x
    return total


def assert_matches_the_grid(model, y):
    value, gradient = value_and_gradient(model, y)
    below, above = (on_a_grid(model, y, float(model.transition) + step) for step in (-1e-5, 1e-5))
    close((value, gradient.transition), ((below + above) / 2, (above - below) / 2e-5), 1e-4)


def test_narrow_noises_have_a_gradient_at_the_traced_order():
    """The filter is always behind the data, so rounding has every chance to be overcounted."""
    y = np.random.default_rng(1).standard_t(5, 100).cumsum()
    y -= np.median(y)
    noises = student_t(3, 0, 0.18), student_t(3, 0, 0.24)
    assert_matches_the_grid(
        fx.Rational(0.97, 1.0, student_t(1, 0, 3.0), *noises, held=("observation", "initial")), y
    )


def test_the_guess_is_accepted_in_raw_units():
    """The window rises steeply into the El Nino of 1982. The second series adds a wild value after a gap."""
    y = np.array(fx.datasets.el_nino(), float).reshape(-1, 12)
    y = (y - y.mean(0)).ravel()[380:480]
    wild = 1e6 + 1e3 * y
    wild[50:52] = np.nan, 1e8
    for series in (y, wild):
        assert_matches_the_grid(fx.Rational.from_data(series, 3, 3), series)
