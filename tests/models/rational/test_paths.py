import jax
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from tests.models.rational import exact

pytestmark = pytest.mark.slow

student_t = fx.RationalDensity.student_t
COUNT = 512
KEY = jax.random.key(0)
INITIAL, SHOCK, NOISE = LAWS = (1, 0.3, 1.2), (1, 0.2, 0.4), (3, -0.1, 0.6)


@jax.jit
@jax.vmap
def paths(transition, y):
    model = fx.Rational(transition, -1.3, *(student_t(*law) for law in LAWS))
    return fx.sample_paths(model, y, KEY, COUNT, method=fx.Exact(20))


def assert_frequency(happened, probability):
    assert 0.02 < probability < 0.98
    assert abs(happened.mean() - probability) < 4 * np.sqrt(probability * (1 - probability) / COUNT)


def pairs_by_quadrature(transition, y):
    """Points, and the joint weights of each two neighbouring states, by the midpoint rule in an angle."""
    angles = (np.arange(1200) + 0.5) / 1200 * np.pi - np.pi / 2
    x = 2 * np.tan(angles)
    widths = 1 / np.cos(angles) ** 2
    kernel = stats.t.pdf(x - transition * x[:, None], *SHOCK) * widths
    seen = [np.ones_like(x) if np.isnan(value) else stats.t.pdf(value + 1.3 * x, *NOISE) for value in y]
    forward = [stats.t.pdf(x, *INITIAL) * widths * seen[0]]
    backward = [seen[-1]]
    for t in range(1, len(y) - 1):
        forward.append(forward[-1] @ kernel * seen[t])
        backward.insert(0, kernel @ backward[0] * seen[-1 - t])
    joints = (before[:, None] * kernel * after for before, after in zip(forward, backward, strict=True))
    return x, [joint / joint.sum() for joint in joints]


def test_neighbouring_states_against_quadrature():
    transitions = np.array([0.9, -0.8])
    ys = np.array([[0.4, np.nan, np.nan, -3.0, np.nan], [np.nan, 0.5, 4.0, np.nan, -0.7]])
    for transition, y, drawn in zip(transitions, ys, np.asarray(paths(transitions, ys)), strict=True):
        x, joints = pairs_by_quadrature(transition, y)
        for t, joint in enumerate(joints):
            before, after = drawn[:, t : t + 2].T
            for level in (0.1, 0.5, 0.9):
                edge = np.searchsorted(joint.sum(0).cumsum(), level)
                assert_frequency(after < x[edge : edge + 2].mean(), joint[:, : edge + 1].sum())
            # Independent draws from the right marginals would make a small shock far rarer.
            small = np.abs(x - transition * x[:, None] - 0.2) < 0.4
            assert_frequency(np.abs(after - transition * before - 0.2) < 0.4, joint[small].sum())


def test_a_far_change_of_level_and_a_law_too_wide_for_its_centre():
    """In the first, the jump falls anywhere in the gap. In the second, the filtered scale reaches 1e18."""
    transitions = np.array([1.0, 1e6])
    ys = np.array([[0.1, np.nan, np.nan, -1.3e6, -1.3e6 + 1], [0.3, np.nan, np.nan, np.nan, 0.2]])
    jumps, pinned = np.asarray(paths(transitions, ys))
    for t in (1, 2):
        assert_frequency(jumps[:, t] > 5e5, t / 3)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    laws = exact.solve(1e6, -1.3, *LAWS, ys[1])[1]["smoothed"]
    for t, reach in ((3, 5e-7), (4, 0.5)):
        assert_frequency(np.abs(pinned[:, t]) < reach, reach * laws[t].density(reach * nodes) @ weights)


def test_a_zero_transition_and_a_failure_in_one_series():
    ys = np.array([[0.4, np.nan, 1.0, -3.0, 0.2], [0.2, -0.1, 1e7, -0.3, 0.4]])
    forgetful, refused = np.asarray(paths(np.array([0.0, 0.9]), ys))
    assert stats.kstest(forgetful[:, 1], stats.t(*SHOCK).cdf).pvalue > 1e-3
    assert np.isnan(refused).all()
