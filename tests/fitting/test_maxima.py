"""A fit that says it converged is at a maximum, and one that is not says why."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import filtrax as fx
from filtrax.distributions import Custom, Normal
from filtrax.emissions import Autoregressive, Gaussian
from tests.reference.published import switching_series
from tests.support import close, never_falls

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
Y = X @ [1.5, -0.7] + RNG.normal(size=60)
STICKY = [[0.9, 0.1], [0.1, 0.9]]


class Independent(fx.StateSpace):
    """Observations of unit variance about `self.mean(t)`."""

    a: jax.Array = fx.parameter()
    b: jax.Array = fx.parameter()

    def initial_law(self):
        return Normal(0.0, 0.5)

    def transition_law(self, x, t):
        return Normal(0 * x, 0.5)

    def observation_law(self, x, t):
        return Normal(x + self.mean(*jnp.asarray(X)[t], t), 0.5)


def fitted(model, traced, y=Y, **options):
    def fit(y):
        return fx.fit(model, y, method=fx.Extended(), **options)

    if not traced:
        return fit(y)
    return jax.jit(fit)(y)


def least_squares(design):
    return -(np.linalg.lstsq(design, Y)[1][0] + len(Y) * np.log(2 * np.pi)) / 2


HOW = pytest.mark.parametrize(
    "traced", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["eager", "traced"]
)


class Product(Independent):
    def mean(self, u, v, t):
        return self.a * self.b * u


@HOW
def test_a_start_on_a_saddle_is_left(traced):
    fit = fitted(Product(0.0, 0.0), traced)
    assert fit.converged and never_falls(fit.trace[: fit.steps + 1]) and fit.trace[fit.steps] == fit.loglik
    close(fit.loglik, least_squares(X[:, :1]))


@pytest.mark.parametrize("using", [fx.LBFGS(), fx.EM(), optax.adam(0.05)], ids=["lbfgs", "em", "adam"])
def test_states_that_start_alike_part(using):
    truth = fx.HMM(None, STICKY, Gaussian([-1, 1], [0.7, 0.7]))
    _, y = fx.simulate(truth, jax.random.key(0), 200)
    fit = fx.fit(fx.HMM(None, STICKY, Gaussian([0, 0], [1, 1])), y, using)
    assert fit.converged and len(fit.trace) == fit.steps + 1
    close(fit.loglik, fx.fit(truth, y).loglik, 1e-7)


def test_statas_switching_regressions():
    y = switching_series("areturns")
    assert fx.fit(fx.HMM.from_data(y, 2, lags=1), y).loglik == pytest.approx(-745.7977, abs=1e-3)
    y = switching_series("mumpspc")
    alike = fx.HMM(None, STICKY, Autoregressive(0.0, [[0.8], [0.8]], [0.2, 0.2]))
    assert fx.fit(alike, y, fixed=["emission.intercept"]).loglik == pytest.approx(131.7225, abs=1e-3)


class RawUnits(Independent):
    def mean(self, u, v, t):
        return 1e7 * self.a * u + 1e-1 * self.b * v


@HOW
def test_a_steep_parameter_does_not_hide_a_gentle_one(traced):
    fit = fitted(RawUnits(1e-7, 1.0), traced)
    assert fit.converged
    close(fit.loglik, least_squares(X))


class Halved(Independent):
    def mean(self, u, v, t):
        return self.a * u + jax.lax.stop_gradient(self.a) * v + self.b


class Threshold(Independent):
    def mean(self, u, v, t):
        return jnp.where(u > self.a, 1.0, jnp.where(u < self.b, -1.0, 0))


class Idle(Independent):
    def mean(self, u, v, t):
        return u


@HOW
@pytest.mark.filterwarnings("ignore::filtrax.FitWarning")
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Halved(0.0, 0.0), "gradient disagrees"),
        (Threshold(0.5, -0.5), "gradient disagrees"),
        (Idle(1, 2), "is zero"),
    ],
    ids=["partial", "steps", "idle"],
)
def test_a_useless_gradient_is_named(model, cause, traced):
    fit = fitted(model, traced)
    assert not fit.converged and cause in fit.message


class Box(fx.StateSpace):
    width: jax.Array = fx.parameter("positive")

    def initial_law(self):
        return Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return Normal(0 * x, 1.0)

    def observation_law(self, x, t):
        return Custom(
            lambda key: x + self.width * jax.random.uniform(key, minval=-1),
            lambda y: jnp.where(abs(y - x) < self.width, -jnp.log(2 * self.width), -jnp.inf),
        )


def test_a_support_that_moves_is_named():
    with pytest.warns(fx.FitWarning, match="gradient disagrees.*support moves"):
        fx.fit(Box(2.5), Y)


def test_a_wall_where_the_filter_fails_is_named():
    model = fx.LinearGaussian(0.9, 1.0, 1.0, 1.0, 0.0, 4.0)
    y = np.sin(np.arange(40) / 3)  # smooth, so the likeliest noise is narrower than any spacing
    fixed = ["transition", "process_cov", "observation", "initial_mean", "initial_cov"]
    with pytest.warns(fx.FitWarning, match="the filter fails just beyond"):
        fx.fit(model, y, fixed=fixed, method=fx.Grid(np.linspace(-12, 12, 80)))


@pytest.mark.slow
def test_a_search_along_a_knife_edge_ends():
    """The first value's variance shrinks without bound, until no step is short enough to gain."""
    rng = np.random.default_rng(0)
    y = 3.0 * (np.cumsum(rng.random(200) < 0.08) % 2) + rng.normal(size=200)
    pairs = np.ones((2, 2))
    means = np.array([[0, y.min() / 2], [1, y.max() / 2]])
    covs = np.tile([[1, 0.3], [0.3, 1]], (2, 2, 1, 1))
    model = fx.Switching([0.5, 0.5], STICKY, means, covs[0], 0.5 * pairs, 0.1 * pairs, [means] * 2, covs)
    with pytest.warns(fx.FitWarning, match="stalled.*singular by now: initial_cov"):
        fx.fit(model, y, max_steps=1000)


@pytest.mark.slow
def test_a_variance_that_starts_far_too_small_is_not_taken_for_zero():
    flow = fx.datasets.nile().to_numpy()

    def loglik(unit):
        return fx.fit(fx.LinearGaussian.local_level(1.0, 1.0), unit * flow).loglik + 99 * jnp.log(unit)

    close([loglik(1e2), loglik(1e6), jax.jit(loglik)(1e3)], -632.5456, 1e-7)
