"""Cases that a general method cannot get right, and must not pass."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.distributions import Normal, Poisson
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
