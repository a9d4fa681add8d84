"""Observations on the circle, against SciPy, sums over turns, and the same scene turned away from the cut."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.distributions import Custom, Mixture, MultivariateNormal, Normal, StudentT, VonMises
from filtrax.distributions.wrapped import wrapped, wrapped_log_prob
from tests.support import close, on_host

TURN = 2 * np.pi
KEY = jax.random.key(0)

wrapped_density = jax.jit(lambda law, y: wrapped_log_prob(law, y, np.array(True)))


def wrap(angle):
    return (angle + np.pi) % TURN - np.pi


class Undeclared(fx.StateSpace):
    """A target that passes the sensor on a line, seen by range and bearing."""

    side: jax.Array

    def initial_law(self):
        return MultivariateNormal(self.side * jnp.array([10.0, 2.0]), 0.1 * jnp.eye(2))

    def transition_law(self, x, t):
        return MultivariateNormal(x - self.side * jnp.array([0, 0.25]), 0.02 * jnp.eye(2))

    def observation_law(self, x, t):
        seen = jnp.stack([jnp.hypot(*x), jnp.arctan2(x[1], x[0])])
        return MultivariateNormal(seen, jnp.array([[0.04, 1e-3], [1e-3, 4e-4]]))


class Tracker(Undeclared):
    angles = (1,)


class Heading(fx.StateSpace):
    noise: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Normal(3.0, 0.3)

    def transition_law(self, x, t):
        return Normal(3 + 0.8 * (x - 3), 0.1)

    def observation_law(self, x, t):
        return VonMises(x, 1 / self.noise)


class GaussianHeading(Heading):
    angles = (0,)

    def observation_law(self, x, t):
        return Normal(x, self.noise)


@pytest.fixture(scope="module")
def scenes():
    east = np.array(fx.simulate(Tracker(jnp.array(1.0)), KEY, 16)[1])
    east[3] = east[5, 0] = east[9, 1] = np.nan
    return east, np.c_[east[:, 0], wrap(east[:, 1] + np.pi)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        pytest.param(fx.Extended(), 1e-9, marks=pytest.mark.slow),
        (fx.Unscented(), 1e-9),
        pytest.param(fx.Particle(4000, KEY), 0.15, marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
    ids=["extended", "unscented", "particle"],
)
def test_a_scene_is_the_same_turned_across_the_cut(scenes, method, tolerance):
    def everything(model, y, turned):
        result = on_host(fx.smooth(model, y, method=method))
        ahead = fx.forecast(model, y[:7], 3, method=method).observation
        return (
            result.loglik / 10,
            model.side * result.smoothed.mean,
            fx.residuals(model, y, method=method),
            wrap(ahead.mean[:, 1] - turned) * 30,
            ahead.std[:, 1] * 30,
            ahead.log_prob(y[6:9]),
        )

    expected = everything(Tracker(jnp.array(1.0)), scenes[0], 0)
    close(expected[0] * 10, fx.loglik(Undeclared(jnp.array(1.0)), scenes[0], method=method), 1e-8)
    close(everything(Tracker(jnp.array(-1.0)), scenes[1], np.pi), expected, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Heading, GaussianHeading])
def test_a_grid_matches_quadrature_on_the_circle(kind):
    model = kind(0.8)
    y = np.asarray(fx.simulate(model, KEY, 12)[1])
    assert np.abs(y).max() <= np.pi and y.min() < -2 and y.max() > 2

    def density(error):
        if kind is Heading:
            return stats.vonmises.pdf(error, 1 / 0.8)
        return sum(stats.norm.pdf(error + k * TURN, 0, 0.8**0.5) for k in range(-3, 4))

    x = np.linspace(-2, 8, 400)
    kernel = stats.norm.pdf(x, 3 + 0.8 * (x[:, None] - 3), 0.1**0.5) * (x[1] - x[0])
    weights = stats.norm.pdf(x, 3, 0.3**0.5) * (x[1] - x[0])
    for seen in y[:-1]:
        weights = (weights * density(seen - x)) @ kernel
    close(fx.loglik(model, y), np.log(weights @ density(y[-1] - x)), 1e-6)

    weights /= weights.sum()
    ahead = fx.forecast(model, y[:-1], 1).observation[0]
    close(ahead.log_prob(y[-1] + TURN), np.log(weights @ density(y[-1] - x)), 1e-6)
    close(wrap(ahead.mean - weights @ x), 0.0, 1e-4)
    start = float(ahead.mean) - np.pi
    arc = start + np.linspace(0, (y[-1] - start) % TURN, 2001)
    level = np.trapezoid(density(arc[:, None] - x) @ weights, arc)
    close(fx.residuals(model, y)[-1], stats.norm.ppf(level), 1e-5)


def test_wrapped_densities_add_up_the_turns():
    y = np.linspace(-7, 7, 15)
    turns = y + TURN * np.arange(-40, 41)[:, None]
    variances = np.array([0.1, 1.9, 2.1, 30])[:, None]
    expected = stats.norm.pdf(turns[:, None], 1, variances**0.5).sum(0)
    close(wrapped_density(Normal(1.0, variances), y), np.log(expected), 1e-8)
    mixture = wrapped(Mixture(jnp.array([0.5, 0.5]), Normal(1.0, variances[:2, 0])), (0,), ())
    close(mixture.log_prob(y), np.log(expected[:2].mean(0)), 1e-8)
    close(
        wrapped_density(StudentT(1, 1, 0.3), y),
        stats.wrapcauchy.logpdf((y - 1) % TURN, np.exp(-0.3)),
        3e-4,
    )


@pytest.mark.parametrize("inner", [VonMises(20.0, 2.0), Normal(20.0, 0.01)], ids=["periodic", "one-turn"])
def test_a_custom_density_is_read_on_the_right_turn(inner):
    found = wrapped_log_prob(Custom(inner.sample, inner.log_prob), jnp.array(20.1 - 3 * TURN), np.array(True))
    close(found, inner.log_prob(20.1))


def test_von_mises_is_scipys():
    concentration = np.array([1e-3, 0.7, 8, 45, 3000])
    law = VonMises(3.0, concentration)
    known = stats.vonmises(concentration, 3.0)
    x = 3 + np.array([[-2.5], [0], [0.4]]) / np.sqrt(1 + concentration)
    density, level, quantile, var, draws = on_host(
        jax.jit(
            lambda law: (
                law.log_prob(x - TURN),
                law.cdf(x),
                law.quantile(0.9),
                law.var,
                law.sample(KEY, (4000,)),
            )
        )(law)
    )
    close(density, known.logpdf(x))
    close(level, known.cdf(x), 1e-6)
    close(known.cdf(quantile), 0.9, 1e-6)
    errors = np.linspace(-np.pi, np.pi, 20_001)[:, None]
    close(var, np.trapezoid(errors**2 * known.pdf(3 + errors), errors, axis=0), 1e-7)
    assert np.abs(draws).max() <= np.pi
    assert stats.kstest(known.cdf(3 + wrap(draws - 3)), "uniform", axis=0).pvalue.min() > 1e-3
    close(jax.grad(lambda concentration: VonMises(0.0, concentration).log_prob(1.0))(0.0), np.cos(1))


def test_undeclared_angles_are_pointed_out(scenes):
    model = Undeclared(jnp.array(-1.0))
    with pytest.warns(
        UserWarning, match=r"component 1 of y jumps by about 2 pi at time \d+.*angles = \(1,\)"
    ):
        fx.loglik(model, scenes[1])
    with pytest.warns(UserWarning, match="component 1 of y jumps"):
        state = fx.init(model)
        for row in scenes[1]:
            state, _ = fx.step(model, state, row)


def test_a_swing_in_returns_is_no_angle():
    y = 0.4 * np.random.default_rng(0).normal(size=50)
    y[20:22] = -3.1, 3.1
    with warnings.catch_warnings(action="error"):
        fx.loglik(fx.StochasticVolatility(0, 0.9, 0.5, 0.4), y)


def test_angles_must_be_components_unless_they_are_a_parameter():
    class Beyond(Undeclared):
        angles = (2,)

    class Mounted(Undeclared):
        angles: jax.Array = eqx.field(converter=jnp.asarray)

    with pytest.raises(ValueError, match=r"angles is \(2,\).* 0 to 1"):
        Beyond(jnp.array(1.0))
    assert np.isfinite(fx.loglik(Mounted(jnp.array(1.0), [0.5, 7.0]), [[10, 0.2]]))
