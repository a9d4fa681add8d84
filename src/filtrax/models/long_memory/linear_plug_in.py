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
from filtrax.core.recursion import Forward, Tally, Tick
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


class Plugged(NamedTuple):
    mean: Float[Array, ""]
    var: Float[Array, ""]
    banks: Float[Array, "2 bank"]
    """The past of the observations and of the filtered means."""
    polynomials: Float[Array, "sums 3"] | None
    """Each sum's mean given `x`, in powers of `x - mean`."""
    latest: Float[Array, " sums"] | None


class PlugInRecursion(InnovationsRecursion, Tally):
    model: Any
    differencing: Bank
    tallies: bool = eqx.field(static=True, default=False)

    @property
    def exact(self) -> bool:
        return False

    def start(self) -> Plugged:
        mean, var = self.model.initial_mean, self.model.initial_var
        banks = jnp.zeros((2, len(self.differencing.poles)), mean.dtype)
        if not self.tallies:
            return Plugged(mean, var, banks, None, None)
        polynomials = jnp.eye(len(Sums._fields), 3, dtype=mean.dtype)
        return Plugged(mean, var, banks, polynomials, 0 * polynomials[:, 0])

    def correct(self, belief: Plugged, digest: Tick) -> tuple[Plugged, Innovation]:
        c, observed, law = self.model.observation, ~jnp.isnan(digest.y), self.observation_law(belief, digest)
        error = jnp.where(observed, digest.y - law.mean, 0)
        gain = jnp.where(observed, c * belief.var / law.var, 0)
        mean, var = (
            belief.mean + gain * error,
            belief.var * jnp.where(observed, self.model.noise_scale**2 / law.var, 1),
        )
        # A missing observation enters the past as its own forecast.
        banks = self.differencing.poles * belief.banks + jnp.stack([law.mean + error, mean])[:, None]
        polynomials, latest = belief.polynomials, belief.latest
        if polynomials is not None:
            one, signal = jnp.ones_like(mean), mean + (self.differencing.coefficients * belief.banks[1]).sum()
            g, noise, unit = (signal, one), (error * (1 - c * gain), -c), (one, 0 * one)
            terms = jnp.stack([_times(*pair) for pair in ((unit, unit), (g, g), (noise, g), (noise, noise))])
            polynomials = (
                _substituted(polynomials, gain * error, one, 0 * one)
                .at[-4:]
                .add(jnp.where(observed, terms, 0))
            )
            latest = select(observed, polynomials[:, 0] + var * polynomials[:, 2], latest)
        return Plugged(mean, var, banks, polynomials, latest), Innovation(error, law.var)

    def predict(self, belief: Plugged, tick: Tick) -> Plugged:
        a, shock_var, polynomials = self.model.transition, self.model.process_scale**2, belief.polynomials
        var = a**2 * belief.var + shock_var
        if polynomials is not None:
            (back, left), one = self._backward(belief.var), jnp.ones_like(var)
            state, shock, unit = (belief.mean, back), (0 * one, 1 - a * back), (one, 0 * one)
            terms = jnp.stack(
                [_times(*pair) for pair in ((unit, unit), (state, state), (shock, state), (shock, shock))]
            )
            terms = terms.at[:, 0].add(left * jnp.stack([0 * one, one, -a, a**2]))
            polynomials = _substituted(polynomials, 0 * one, back, left).at[3:7].add(terms)
        return belief._replace(mean=a * belief.mean, var=var, polynomials=polynomials)

    def record(self, belief: Plugged) -> tuple[Array, Array]:
        return belief.mean, belief.var

    def state_law(self, belief: tuple[Array, Array]) -> Distribution:
        return Normal(*belief)

    def observation_law(self, belief: Plugged, tick: Tick) -> Normal:
        c, (observations, states) = (
            self.model.observation,
            (self.differencing.coefficients * belief.banks).sum(1),
        )
        return Normal(
            c * (belief.mean + states) - observations, c**2 * belief.var + self.model.noise_scale**2
        )

    def forecast(self, belief: Plugged, ticks: Tick) -> tuple[Distribution, Distribution]:
        raise NotImplementedError(
            "PlugIn takes past states for known, so its forecasts would be too sure; use the default method"
        )

    def smooth(self, forward: Forward) -> Normal:
        def retreat(later: tuple[Array, Array], filtered: tuple[Array, Array]) -> tuple[Any, Any]:
            mean, (back, left) = filtered[0], self._backward(filtered[1])
            law = mean + back * (later[0] - self.model.transition * mean), left + back**2 * later[1]
            return law, law

        return Normal(*jax.lax.scan(retreat, self.record(forward.final), forward.filtered, reverse=True)[1])

    def viterbi(self, forward: Forward) -> Float[Array, " time"]:
        return self.smooth(forward).mean

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time"]:
        def retreat(later: Array, given: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
            (mean, var), draws = given
            back, left = self._backward(var)
            x = mean + back * (later - self.model.transition * mean) + sqrt(left) * draws
            return x, x

        mean, var = self.record(forward.final)
        draws = jax.random.normal(key, (len(forward.ticks.y) + 1, count), mean.dtype)
        last = mean + sqrt(var) * draws[0]
        return jax.lax.scan(retreat, last, (forward.filtered, draws[1:]), reverse=True)[1].T

    def _backward(self, var: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Given the next state's deviation `u`, this one's is `back * u` plus noise of variance `left`."""
        a, shock_var = self.model.transition, self.model.process_scale**2
        ahead = a**2 * var + shock_var
        return ratio(a * var, ahead), ratio(var * shock_var, ahead, var)

    def statistics(self, belief: Plugged) -> Sums:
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
