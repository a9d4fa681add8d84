"""The thesis's Theorem 6.3: a scalar Kalman filter that takes its past estimates for the truth.

Differencing makes the noise white: `z[t] = observation * g[t] + noise_scale * w[t]`, where `z` and `g` are
the differenced observations and states. The past's share of `g[t]` is filled in from the filtered means.

Each of EM's sums has, given the present state, a mean that is quadratic in it. Carrying the three
coefficients of each gives the E-step in the same forward pass (section 6.4.2).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core.arrays import ratio, select, sqrt
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Forecaster, StatisticsFilter
from filtrax.core.recursion import Forward, StepData, Traits
from filtrax.core.time_loops import scan_times
from filtrax.distributions.normal import Normal
from filtrax.models.long_memory.bank import Bank
from filtrax.models.long_memory.linear_exact import Innovation, InnovationsRecursion


class Sums(NamedTuple):
    """Expected sums for the start, for `shock = x' - transition x`, and for `noise = z - observation g`."""

    series: Any
    start: Any
    start_square: Any
    steps: Any
    state_square: Any
    shock_times_state: Any
    shock_square: Any
    observations: Any
    signal_square: Any
    noise_times_signal: Any
    noise_square: Any


class PlugInBelief(NamedTuple):
    mean: Float[Array, ""]
    var: Float[Array, ""]
    banks: Float[Array, "2 bank"]
    """The past of the observations and of the filtered means."""
    polynomials: Float[Array, "sums 3"] | None
    """Each sum's mean given `x`, in powers of `x - mean`."""
    latest: Float[Array, " sums"] | None


class PlugInRecursion(InnovationsRecursion, StatisticsFilter, Forecaster):
    model: Any
    differencing: Bank
    with_statistics: bool = eqx.field(static=True, default=False)

    @property
    def traits(self) -> Traits:
        return Traits(exact=False)

    def start(self) -> PlugInBelief:
        mean = self.model.initial_mean
        var = self.model.initial_var
        banks = jnp.zeros((2, len(self.differencing.poles)), mean.dtype)
        if not self.with_statistics:
            return PlugInBelief(mean, var, banks, None, None)
        polynomials = jnp.eye(len(Sums._fields), 3, dtype=mean.dtype)
        return PlugInBelief(mean, var, banks, polynomials, 0 * polynomials[:, 0])

    def update(self, belief: PlugInBelief, data: StepData) -> tuple[PlugInBelief, Innovation]:
        c = self.model.observation
        observed = ~jnp.isnan(data.y)
        law = self.observation_law(belief, data)
        error = jnp.where(observed, data.y - law.mean, 0)
        gain = jnp.where(observed, c * belief.var / law.var, 0)
        mean = belief.mean + gain * error
        var = belief.var * jnp.where(observed, self.model.noise_scale**2 / law.var, 1)
        # A missing observation enters the past as its own forecast.
        banks = (
            self.differencing.poles * belief.banks
            + jnp.stack([law.mean + error - self.model._level, mean])[:, None]
        )
        polynomials = belief.polynomials
        latest = belief.latest
        if polynomials is not None:
            one = jnp.ones_like(mean)
            signal = mean + (self.differencing.coefficients * belief.banks[1]).sum()
            g = signal, one
            noise = error * (1 - c * gain), -c
            unit = one, 0 * one
            terms = jnp.stack([_times(*pair) for pair in ((unit, unit), (g, g), (noise, g), (noise, noise))])
            polynomials = (
                _substituted(polynomials, gain * error, one, 0 * one)
                .at[-4:]
                .add(jnp.where(observed, terms, 0))
            )
            latest = select(observed, polynomials[:, 0] + var * polynomials[:, 2], latest)
        return PlugInBelief(mean, var, banks, polynomials, latest), Innovation(error, law.var)

    def predict(self, belief: PlugInBelief, data: StepData) -> PlugInBelief:
        a = self.model.transition
        shock_var = self.model.process_scale**2
        polynomials = belief.polynomials
        var = a**2 * belief.var + shock_var
        if polynomials is not None:
            back, left = self._backward(belief.var)
            one = jnp.ones_like(var)
            state = belief.mean, back
            shock = 0 * one, 1 - a * back
            unit = one, 0 * one
            terms = jnp.stack(
                [_times(*pair) for pair in ((unit, unit), (state, state), (shock, state), (shock, shock))]
            )
            terms = terms.at[:, 0].add(left * jnp.stack([0 * one, one, -a, a**2]))
            polynomials = _substituted(polynomials, 0 * one, back, left).at[3:7].add(terms)
        return belief._replace(mean=a * belief.mean, var=var, polynomials=polynomials)

    def record(self, belief: PlugInBelief) -> tuple[Array, Array]:
        return belief.mean, belief.var

    def state_law(self, belief: tuple[Array, Array]) -> Distribution:
        return Normal(*belief)

    def observation_law(self, belief: PlugInBelief, data: StepData) -> Normal:
        c = self.model.observation
        observations, states = (self.differencing.coefficients * belief.banks).sum(1)
        return Normal(
            self.model._level + c * (belief.mean + states) - observations,
            c**2 * belief.var + self.model.noise_scale**2,
        )

    def forecast(self, belief: PlugInBelief, data: StepData) -> tuple[Distribution, Distribution]:
        raise NotImplementedError(
            "PlugIn takes past states for known, so its forecasts would be too sure; use the default method"
        )

    def smooth(self, forward: Forward) -> Normal:
        def step_back(later: tuple[Array, Array], filtered: tuple[Array, Array]) -> tuple[Any, Any]:
            mean = filtered[0]
            back, left = self._backward(filtered[1])
            law = mean + back * (later[0] - self.model.transition * mean), left + back**2 * later[1]
            return law, law

        return Normal(
            *scan_times(forward.data, step_back, self.record(forward.final), forward.filtered, reverse=True)[
                1
            ]
        )

    def viterbi(self, forward: Forward) -> Float[Array, " time"]:
        return self.smooth(forward).mean

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time"]:
        def step_back(later: Array, given: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
            (mean, var), draws = given
            back, left = self._backward(var)
            x = mean + back * (later - self.model.transition * mean) + sqrt(left) * draws
            return x, x

        mean, var = self.record(forward.final)
        draws = jax.random.normal(key, (len(forward.data.y) + 1, count), mean.dtype)
        last = mean + sqrt(var) * draws[0]
        return scan_times(forward.data, step_back, last, (forward.filtered, draws[1:]), reverse=True)[1].T

    def _backward(self, var: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Given the next state's deviation `u`, this one's is `back * u` plus noise of variance `left`."""
        a = self.model.transition
        shock_var = self.model.process_scale**2
        ahead = a**2 * var + shock_var
        return ratio(a * var, ahead), ratio(var * shock_var, ahead, var)

    def statistics(self, belief: PlugInBelief) -> Sums:
        assert belief.latest is not None
        return Sums(*belief.latest)


def _times(f: tuple[Array, Array], g: tuple[Array, Array]) -> Float[Array, " 3"]:
    """The product of two linear functions."""
    return jnp.stack([f[0] * g[0], f[0] * g[1] + f[1] * g[0], f[1] * g[1]])


def _substituted(
    polynomials: Float[Array, "sums 3"], shift: Array, slope: Array, var: Array
) -> Float[Array, "sums 3"]:
    """Each quadratic's mean at `shift + slope * u + N(0, var)`, as a quadratic in `u`."""
    constant, linear, square = polynomials.T
    return jnp.stack(
        [
            constant + shift * linear + (shift**2 + var) * square,
            slope * (linear + 2 * shift * square),
            slope**2 * square,
        ],
        1,
    )
