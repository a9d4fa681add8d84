"""The exact filter and smoother of an autoregression in fractional noise: Kalman's, with the bank.

A wide prior would swamp the covariance, so the filter runs as if `x[0]` were known. What is unknown of it
rides along as one scalar, the offset: the states are `mean + response * offset`, plus an error of covariance
`cov`. Each correction shifts and rescales the offset so that its law stays `N(0, initial_var)`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, sqrt
from filtrax.core.distribution import Distribution
from filtrax.core.protocols import Checked, Decoder, Imputer, PathSampler, Residuals, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.status import Fault, flag
from filtrax.core.time_loops import scan_times
from filtrax.distributions.normal import Normal, normal_log_prob
from filtrax.models.long_memory.bank import BankSystem
from filtrax.models.long_memory.interpolation import interpolated

# A smoothed variance must exceed this many roundings of the filtered one that it was subtracted from.
_LEAST_ROUNDINGS = 100


class Innovation(NamedTuple):
    error: Float[Array, "..."]
    var: Float[Array, "..."]


class GainAndInnovation(NamedTuple):
    """An innovation; then its gain and variance given the offset, and its slope in the offset."""

    error: Float[Array, "..."]
    var: Float[Array, "..."]
    gain: Float[Array, "... n"]
    known_var: Float[Array, "..."]
    slope: Float[Array, "..."]


class Moments(NamedTuple):
    mean: Float[Array, " n"]
    response: Float[Array, " n"]
    cov: Float[Array, "n n"]


class Scalar(NamedTuple):
    """The part of the moments that concerns `x`."""

    mean: Float[Array, "..."]
    response: Float[Array, "..."]
    row: Float[Array, "... n"]


class Posterior(NamedTuple):
    """Moments given all the data: of `x`, of the shock that follows it, and of the white noise."""

    mean: Float[Array, " time"]
    var: Float[Array, " time"]
    shock_times_state: Float[Array, " time"]
    shock_square: Float[Array, " time"]
    noise_square: Float[Array, " time"]


class InnovationsRecursion(Recursion, Smoother, PathSampler, Decoder, Residuals):
    """What the exact and plug-in filters share: a Gaussian forecast of each observation."""

    def evidence(self, innovation: Innovation | GainAndInnovation, data: StepData) -> Evidence:
        return Evidence(jnp.where(jnp.isnan(data.y), 0, normal_log_prob(innovation.error, innovation.var)))

    def residuals(self, forward: Forward) -> Float[Array, " time"]:
        return jnp.where(
            jnp.isnan(forward.data.y), jnp.nan, forward.innovations.error / jnp.sqrt(forward.innovations.var)
        )


class ExactRecursion(InnovationsRecursion, Imputer):
    system: BankSystem
    initial_mean: Float[Array, ""]
    initial_var: Float[Array, ""]
    level: Float[Array, ""] | float = 0.0

    @property
    def traits(self) -> Traits:
        remedy = "the state grows too uncertain in a gap; use float64, or split the series"
        return Traits(advice=((Fault.PRECISION, remedy),))

    def start(self) -> Moments:
        first = jnp.zeros_like(self.system.decay).at[0].set(1)
        return Moments(self.initial_mean * first, first, self.system.start_cov())

    def update(self, belief: Moments, data: StepData) -> tuple[Moments, GainAndInnovation]:
        observed = ~jnp.isnan(data.y)
        gain, known_var, cov = self.system.correct_cov(belief.cov, observed)
        error = jnp.where(observed, data.y - self.level - self.system.forecast(belief.mean), 0)
        slope = jnp.where(observed, self.system.forecast(belief.response), 0)
        innovation = GainAndInnovation(error, known_var + self.initial_var * slope**2, gain, known_var, slope)
        response = belief.response - gain * slope
        shift, shrink = self._offset_step(innovation)
        return Moments(belief.mean + gain * error + response * shift, response * shrink, cov), innovation

    def predict(self, belief: Moments, data: StepData) -> Moments:
        advance = self.system.advance
        return Moments(advance(belief.mean), advance(belief.response), self.system.advance_cov(belief.cov))

    def record(self, belief: Moments) -> Scalar:
        return Scalar(belief.mean[0], belief.response[0], belief.cov[0])

    def state_law(self, belief: Scalar) -> Distribution:
        return Normal(belief.mean, belief.row[0] + self.initial_var * belief.response**2)

    def observation_law(self, belief: Moments, data: StepData) -> Distribution:
        known_var = self.system.correct_cov(belief.cov, jnp.array(False))[1]
        var = known_var + self.initial_var * self.system.forecast(belief.response) ** 2
        return Normal(self.level + self.system.forecast(belief.mean), var)

    def smooth(self, forward: Forward) -> Checked:
        mean, var = self.posterior(forward)[:2]
        least = _LEAST_ROUNDINGS * epsilon(var)
        predicted = forward.predicted.row[:, 0]
        filtered = forward.filtered.row[:, 0]
        # The second test needs no smoothed variance, which once lost can come out at any size.
        lost = (var < least * filtered) | (filtered + self.system.shock_var[0] < least * predicted)
        return Checked(Normal(mean, var), flag(lost, Fault.PRECISION))

    def impute(self, forward: Forward) -> Checked:
        """The first state's effect is a regressor, whose coefficient has a normal prior."""
        data = forward.data
        first = self.system.loading[0]
        effect = scan_times(data, lambda now, _: (now * self.system.decay[0], now), first, data.time)[1]
        known = self.level + self.initial_mean * effect
        filled, var, errors = interpolated(self.system, data, jnp.stack([data.y - known, effect], 1))
        spread = self.initial_var / (1 + self.initial_var * (errors[:, 1] ** 2).sum())
        shift = spread * (errors[:, 0] * errors[:, 1]).sum()
        left = effect - filled[:, 1]
        law = Normal(
            known + filled[:, 0] + left * shift, jnp.where(jnp.isnan(data.y), var + left**2 * spread, 0)
        )
        return Checked(law, self.smooth(forward).fault)

    def viterbi(self, forward: Forward) -> Checked:
        return Checked(self._smoothed_lines(forward)[0][:, 0], self.smooth(forward).fault)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Checked:
        """The smoothed mean given a drawn offset, plus the smoother's error on a simulated series."""
        system = self.system
        offset_key, shock_key = jax.random.split(key)
        dtype = self.initial_var.dtype

        # The filter's errors stay bounded where the simulated series itself would not.
        def advance(errors: Array, given: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            shocks, scales, gain = given
            errors = system.advance(errors).at[:, :2].add(shocks * scales)
            innovations = system.forecast(errors)
            errors -= innovations[:, None] * gain
            return errors, (errors[:, 0], innovations)

        steps = len(forward.data.y)
        shocks = jax.random.normal(shock_key, (steps, count, 2), dtype)
        scales = jnp.tile(sqrt(system.shock_var[:2]), (steps, 1)).at[0, 0].set(0)
        start = jnp.zeros((count, len(system.decay)), dtype)
        errors, innovations = scan_times(
            forward.data, advance, start, (shocks, scales, forward.innovations.gain)
        )[1]
        offsets = sqrt(self.initial_var) * jax.random.normal(offset_key, (count,), dtype)
        x = self._smoothed_lines(forward)[0]
        paths = x[:, :1] + x[:, 1:] * offsets + errors - self._revisions(forward, innovations)[0]
        return Checked(paths.T, self.smooth(forward).fault)

    def posterior(self, forward: Forward) -> Posterior:
        """Bryson and Frazier's backward pass, which needs only one row of each covariance."""
        system = self.system
        outer = linalg.outer
        shock_var = self.system.shock_var[0]

        def step_back(information: Array, record: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            row, gain, precision = record
            reach = system.advance(row)
            weighted = (information * reach[:, None]).sum(0)
            var = row[0] - (weighted * reach).sum()
            shock = shock_var - shock_var**2 * information[0, 0]

            information = system.pull_back(system.pull_back(information).T)
            crossed = (information * gain[:, None]).sum(0)
            # The row of `x` apart, because it cancels below when an observation ends a long gap.
            share = (gain[1:] * system.loading[1:]).sum()
            kept = (-system.loading[0] * gain).at[0].set(jnp.where(precision > 0, share, 1))
            top = (information * kept[:, None]).sum(0)
            corner = (top * kept).sum() + precision * system.loading[0] ** 2
            top = (
                (top + system.loading * (precision * system.loading[0] - (top * gain).sum()))
                .at[0]
                .set(corner)
            )
            half = system.loading * (precision + (crossed * gain).sum()) / 2 - crossed
            information += outer(half, system.loading) + outer(system.loading, half)
            information = information.at[0].set(top).at[:, 0].set(top)
            return information, (var, -shock_var * weighted[0], shock, 1 - information[1, 1])

        def product(a: Float[Array, "time 2"], b: Float[Array, "time 2"]) -> Float[Array, " time"]:
            return a[:, 0] * b[:, 0] + self.initial_var * a[:, 1] * b[:, 1]

        records = forward.filtered.row, forward.innovations.gain, _precisions(forward)
        var, crossed, shock_left, noise_left = scan_times(
            forward.data,
            jax.checkpoint(step_back, prevent_cse=False),
            0 * system.start_cov(),
            records,
            reverse=True,
        )[1]
        x, shock, noise = self._smoothed_lines(forward)
        return Posterior(
            x[:, 0],
            var + self.initial_var * x[:, 1] ** 2,
            crossed + product(shock, x),
            shock_left + product(shock, shock),
            noise_left + product(noise, noise),
        )

    def _offset_step(self, innovation: GainAndInnovation) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The offset before a correction is `shift + shrink *` the offset after it."""
        shift = self.initial_var * innovation.slope / innovation.var * innovation.error
        return shift, jnp.sqrt(innovation.known_var / innovation.var)

    def _smoothed_lines(self, forward: Forward) -> tuple[Float[Array, "time 2"], ...]:
        """The smoothed `x`, next shock and white noise, as intercepts and slopes in the last offset."""

        def step_back(line: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return (step[1] * line).at[0].add(step[0]), line

        innovation = forward.innovations
        filtered = forward.filtered
        shift, shrink = self._offset_step(innovation)
        offsets = scan_times(
            forward.data, step_back, jnp.arange(2, dtype=shift.dtype), (shift, shrink), reverse=True
        )[1]
        innovations = (
            (-(innovation.slope * shrink)[:, None] * offsets).at[:, 0].add(innovation.error * shrink**2)
        )
        x, shock, noise = self._revisions(forward, innovations)
        return (x + filtered.response[:, None] * offsets).at[:, 0].add(filtered.mean), shock, noise

    def _revisions(
        self, forward: Forward, innovations: Float[Array, "time columns"]
    ) -> tuple[Float[Array, "time columns"], ...]:
        """Given the offset: what later innovations add to `x`; the means of the next shock and the noise."""
        system = self.system

        def step_back(scores: Array, record: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            row, gain, scaled = record
            x = (scores * system.advance(row)).sum(1)
            shock = system.shock_var[0] * scores[:, 0]
            scores = system.pull_back(scores)
            scores += (scaled - (scores * gain).sum(1))[:, None] * system.loading
            return scores, (x, shock, scores[:, 1])

        zeros = jnp.zeros((innovations.shape[1], len(system.decay)), innovations.dtype)
        records = forward.filtered.row, forward.innovations.gain, innovations * _precisions(forward)[:, None]
        return scan_times(forward.data, step_back, zeros, records, reverse=True)[1]


def _precisions(forward: Forward) -> Float[Array, " time"]:
    return jnp.where(jnp.isnan(forward.data.y), 0, 1 / forward.innovations.known_var)
