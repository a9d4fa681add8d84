"""Cases that a general method cannot get right, and must not pass."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from filtrax.distributions import MultivariateNormal, Normal, Poisson
from tests.methods.examples import Growth
from tests.support import close


class Squared(fx.StateSpace):
    noise_var: jax.Array
    counted_start: bool = eqx.field(static=True, default=False)

    def initial_law(self):
        return Poisson(2.0) if self.counted_start else Normal(0.0, 1.0)

    def transition_law(self, x, t):
        return Normal(0.5 * x, 0.75)

    def observation_law(self, x, t):
        return Normal(x * x, self.noise_var)


def test_a_steep_transition_needs_a_finer_grid():
    model = fx.LinearGaussian(4.0, 0.01, 1.0, 0.01, 0.0, 0.01)
    y = [np.nan, 0.5]
    with pytest.raises(fx.FilterError, match="too steep"):
        fx.loglik(model, y, method=fx.Grid(np.linspace(-12, 12, 401)))
    close(fx.loglik(model, y, method=fx.Grid(np.linspace(-3, 3, 401))), fx.loglik(model, y))


def test_two_narrow_peaks_are_seen():
    with pytest.raises(fx.FilterError, match="narrower"):
        fx.loglik(Squared(0.03**2), [1.0], method=fx.Grid(np.linspace(-8, 8, 256)))


def test_a_jump_that_underflows_the_prediction_is_seen():
    model = fx.LinearGaussian(1.0, 0.01, 1.0, 0.01, 0.0, 0.01)
    with pytest.raises(fx.FilterError, match="underflow"):
        fx.loglik(model, [0, 0, 0, 7, 7, 7], method=fx.Grid(np.linspace(-3, 12, 751)))


def test_a_whole_number_start_cannot_hold_real_states():
    with pytest.raises(ValueError, match="truncate"):
        fx.simulate(Squared(1.0, counted_start=True), jax.random.key(0), 3)


def test_a_negative_variance_fails():
    with pytest.raises(fx.FilterError):
        fx.loglik(Squared(jnp.array(-0.02)), [1.0, 0.5], method=fx.Unscented())


@pytest.mark.slow
def test_the_default_grid_grows_and_a_chosen_one_does_not():
    model = Growth(jnp.array(25.0))
    y = np.asarray(fx.simulate(model, jax.random.key(0), 12)[1])
    x = np.linspace(-45, 45, 700)
    weights = stats.norm.pdf(x, 0, 5**0.5)
    for t, seen in enumerate(y):
        joint = weights * stats.norm.pdf(seen, x**2 / 20) * (x[1] - x[0])
        weights = (
            stats.norm.pdf(x[:, None], x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1)), 10**0.5)
            @ joint
        )
    close(fx.loglik(model, y), np.log(joint.sum()), 1e-5)
    with pytest.raises(fx.FilterError, match="more points"):
        fx.loglik(model, y, method=fx.Grid(256))
    close(fx.fit(model, y, max_steps=0, tolerance=0).loglik, np.log(joint.sum()), 1e-5)


@pytest.mark.parametrize(
    ("double", "tolerance"),
    [(True, 1e-7), pytest.param(False, 2e-3, marks=[pytest.mark.slow, pytest.mark.oldest])],
)
def test_unscented_is_exact_on_a_linear_model_seen_without_noise(double, tolerance):
    def loglik(parameters, offset, y, method):
        slope, *shock = parameters
        shock = jnp.stack(shock)
        transition = jnp.eye(3, k=1).at[0, 0].set(slope)
        model = fx.LinearGaussian(
            transition,
            jnp.outer(shock, shock),
            [1, 0, 0],
            0.0,
            [0, 0, 0],
            2 * np.eye(3),
            observation_offset=offset,
        )
        return fx.loglik(model, y + offset, method=method)

    both = jax.jit(jax.value_and_grad(loglik))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        arguments = (
            np.r_[rng.uniform(-0.9, 0.9), 1.4, rng.uniform(-0.6, 0.6, 2)],
            5.0 * (seed % 2),
            rng.normal(size=150).round(1),
        )
        value, slopes = both(*arguments, None)
        with jax.enable_x64(double):
            found = both(*arguments, fx.Unscented())
        close(found[0], value, tolerance)
        close(
            np.asarray(found[1]) / np.abs(slopes).max(), np.asarray(slopes) / np.abs(slopes).max(), tolerance
        )


class Shrinking(fx.StateSpace):
    """Its transition is undefined once `t` passes `end`."""

    end: jax.Array

    def initial_law(self):
        return MultivariateNormal(jnp.zeros(2), jnp.eye(2))

    def transition_law(self, x, t):
        return MultivariateNormal(x + jnp.sqrt(self.end - t), jnp.eye(2))

    def observation_law(self, x, t):
        return Normal(x[0], 1.0)


@pytest.mark.parametrize(
    "method",
    [fx.Extended(), pytest.param(fx.Particle(20, jax.random.key(0)), marks=pytest.mark.slow)],
    ids=["extended", "particle"],
)
def test_a_nan_that_no_observation_meets_fails_the_status(method):
    model = Shrinking(2.5)
    y = np.r_[0.0, 1.0, np.full(4, np.nan)]
    for verb in (fx.filter, fx.smooth, lambda model, y, method: fx.forecast(model, y[:2], 4, method=method)):
        with pytest.raises(fx.FilterError, match=r"at step 4, .*NaN"):
            verb(model, y, method=method)
    with pytest.raises(fx.FilterError, match="NaN"):
        fx.sample_paths(model, y, jax.random.key(0), 2, method=method)


def test_a_missing_verb_names_the_model_and_what_to_use():
    with pytest.raises(
        NotImplementedError, match=r"Multiplicative has no likeliest path; use method=Grid.*smooth"
    ):
        fx.viterbi(fx.Multiplicative(0.5, 0.2, 1.0, 2), [0.1])
    with pytest.raises(NotImplementedError, match="Shrinking has no likeliest path; use smooth"):
        fx.viterbi(Shrinking(2.5), [0.1])
