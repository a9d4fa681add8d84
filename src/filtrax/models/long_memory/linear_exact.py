"""The exact filter and smoother of an autoregression in fractional noise: Kalman's, with the bank."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.distribution import Distribution
from filtrax.core.recursion import Evidence, Forward, Recursion, Tick
from filtrax.distributions.normal import Normal, normal_log_prob
from filtrax.models.long_memory.bank import BankSystem


class Innovation(NamedTuple):
    error: Float[Array, "..."]
    var: Float[Array, "..."]
    gain: Float[Array, "..."]


class Scalar(NamedTuple):
    """The mean of `x`, and its covariance with every state."""

    mean: Float[Array, "..."]
    row: Float[Array, "... n"]


class Posterior(NamedTuple):
    """Moments given all the data: of `x`, of the shock that follows it, and of the white noise."""

    mean: Float[Array, " time"]
    var: Float[Array, " time"]
    shock_times_state: Float[Array, " time"]
    shock_square: Float[Array, " time"]
    noise_square: Float[Array, " time"]


class InnovationsRecursion(Recursion):
    """What the exact and plug-in filters share: a Gaussian forecast of each observation."""

    def assess(self, report: Innovation, digest: Tick) -> Evidence:
        return Evidence(jnp.where(jnp.isnan(digest.y), 0, normal_log_prob(report.error, report.var)))

    def residuals(self, forward: Forward, key: PRNGKeyArray) -> Float[Array, " time"]:
        return jnp.where(
            jnp.isnan(forward.ticks.y), jnp.nan, forward.reports.error / jnp.sqrt(forward.reports.var)
        )

    def viterbi(self, forward: Forward) -> Array:
        law: Any = self.smooth(forward)
        return law.mean


class ExactRecursion(InnovationsRecursion):
    system: BankSystem
    initial_mean: Float[Array, ""]
    initial_var: Float[Array, ""]

    def start(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.system.decay).at[0].set(self.initial_mean), self.system.start_cov(
            self.initial_var
        )

    def correct(self, belief: tuple[Array, Array], digest: Tick) -> tuple[tuple[Array, Array], Innovation]:
        (mean, cov), observed = belief, ~jnp.isnan(digest.y)
        gain, var, cov = self.system.correct_cov(cov, observed)
        error = jnp.where(observed, digest.y - self.system.forecast(mean), 0)
        return (mean + gain * error, cov), Innovation(error, var, gain)

    def predict(self, belief: tuple[Array, Array], tick: Tick) -> tuple[Array, Array]:
        return self.system.advance(belief[0]), self.system.advance_cov(belief[1])

    def record(self, belief: tuple[Array, Array]) -> Scalar:
        return Scalar(belief[0][0], belief[1][0])

    def state_law(self, belief: Scalar) -> Distribution:
        return Normal(belief.mean, belief.row[0])

    def observation_law(self, belief: tuple[Array, Array], tick: Tick) -> Distribution:
        return Normal(
            self.system.forecast(belief[0]), self.system.correct_cov(belief[1], jnp.array(False))[1]
        )

    def smooth(self, forward: Forward) -> Distribution:
        return Normal(*self.posterior(forward)[:2])

    def posterior(self, forward: Forward) -> Posterior:
        """Bryson and Frazier's backward pass, which needs only one row of each covariance."""
        system, outer = self.system, linalg.outer

        def retreat(later: tuple[Array, Array], record: Any) -> tuple[tuple[Array, Array], Posterior]:
            (score, information), ((mean, row), (error, var, gain), observed) = later, record
            reach, shock_var = system.advance(row), system.shock_var[0]
            weighted = (information * reach[:, None]).sum(0)
            mean, shock = mean + (reach * score).sum(), shock_var * score[0]
            state = mean, row[0] - (weighted * reach).sum()
            shocks = (
                shock * mean - shock_var * weighted[0],
                shock**2 + shock_var - shock_var**2 * information[0, 0],
            )

            score, information = system.pull_back(score), system.pull_back(system.pull_back(information).T)
            precision, crossed = jnp.where(observed, 1 / var, 0), (information * gain[:, None]).sum(0)
            score += system.loading * (precision * error - (gain * score).sum())
            half = system.loading * (precision + (crossed * gain).sum()) / 2 - crossed
            information += outer(half, system.loading) + outer(system.loading, half)
            return (score, information), Posterior(*state, *shocks, score[1] ** 2 + 1 - information[1, 1])

        zeros = jnp.zeros_like(system.decay)
        records = forward.filtered, forward.reports, ~jnp.isnan(forward.ticks.y)
        return jax.lax.scan(
            jax.checkpoint(retreat, prevent_cse=False), (zeros, outer(zeros, zeros)), records, reverse=True
        )[1]
