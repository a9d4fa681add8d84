"""Kalman's filter for many series with independent noises, at a cost linear in their number.

Whatever is present at a time is first collapsed into what it says of the factors: an information matrix and a
weighted sum. Only those enter the loop.

References:
    Jungbacker and Koopman (2015), Likelihood-based dynamic factor analysis for measurement and forecasting,
    *Econometrics Journal* 18, C1-C21.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import linalg
from filtrax.core.arrays import epsilon, quick_log
from filtrax.core.linalg import matmul, matvec, outer
from filtrax.core.protocols import Decoder, Imputer, PathSampler, Smoother
from filtrax.core.recursion import Evidence, Forward, Recursion, StepData, Traits
from filtrax.core.scan import scan_forward
from filtrax.core.status import Fault, flag
from filtrax.core.time_loops import scan_times
from filtrax.distributions.normal import LOG_2PI, MultivariateNormal
from filtrax.kalman import disturbances
from filtrax.kalman.disturbances import Score
from filtrax.kalman.recursion import KalmanRecursion
from filtrax.kalman.steps import Gaussian, System


class Collapsed(NamedTuple):
    deviations: Float[Array, " series"]
    """From the means; zero where missing."""
    present: Bool[Array, " series"]
    information: Float[Array, "k k"]
    weighted: Float[Array, " k"]


class Update(NamedTuple):
    factors: Float[Array, " k"]
    """Their mean after it."""
    score: Score
    """Of the factors before it, from this time's data alone."""
    distance: Float[Array, ""]
    """How far the mean moved, squared, in standard deviations."""
    pivots: Float[Array, "2 k"]
    """Of the covariance before it, and of the information after it."""


class FactorRecursion(Recursion, Smoother, PathSampler, Decoder, Imputer):
    """The state is the factors, and then their lags. Their shocks have unit variance."""

    loadings: Float[Array, "series k"]
    mean: Float[Array, " series"]
    noise_var: Float[Array, " series"]
    transition: Float[Array, "n n"]
    initial: Gaussian

    @property
    def traits(self) -> Traits:
        remedy = "a series' noise_var is too small beside its loadings; use float64, or the model's build()"
        return Traits(advice=((Fault.PRECISION, remedy),), nan_persists=True)

    @property
    def process_cov(self) -> Float[np.ndarray, "n n"]:
        return np.diag(np.arange(len(self.transition)) < self.loadings.shape[1]).astype(self.mean.dtype)

    def start(self) -> Gaussian:
        return self.initial

    def start_fault(self) -> Int[Array, ""]:
        return flag(jnp.isnan(self.initial.cov).any(), Fault.INVALID_PARAMETERS)

    def prepare(self, data: StepData) -> Collapsed:
        present = ~jnp.isnan(data.y)
        deviations = jnp.where(present, data.y - self.mean, 0)
        scaled = self.loadings / self.noise_var[:, None]
        products = outer(scaled, self.loadings)
        information = jnp.tensordot(present.astype(scaled.dtype), products, 1, precision="highest")
        return Collapsed(
            deviations, present, information, jnp.matmul(deviations, scaled, precision="highest")
        )

    def update(self, belief: Gaussian, collapsed: Collapsed) -> tuple[Gaussian, Update]:
        count = self.loadings.shape[1]
        precision, before = _inverse(belief.cov[:count, :count])
        cov, after = _inverse(precision + collapsed.information)
        shift = matvec(cov, collapsed.weighted - matvec(collapsed.information, belief.mean[:count]))
        score = Score(matvec(precision, shift), matmul(precision, matmul(cov, collapsed.information)))
        # The lags follow by their regression on the factors, so the factors' own variance is no difference.
        slopes = jnp.concatenate(
            [jnp.eye(count, dtype=cov.dtype), matmul(belief.cov[count:, :count], precision)]
        )
        rest = belief.cov[count:, count:] - matmul(slopes[count:], belief.cov[:count, count:])
        mean = belief.mean + matvec(slopes, shift)
        update = Update(mean[:count], score, (shift * score.gradient).sum(), jnp.stack([before, after]))
        return Gaussian(mean, linalg.congruence(slopes, cov) + jnp.pad(rest, (count, 0))), update

    def predict(self, belief: Gaussian, data: StepData) -> Gaussian:
        cov = linalg.symmetric(linalg.congruence(self.transition, belief.cov)) + self.process_cov
        return Gaussian(matvec(self.transition, belief.mean), cov)

    def evidence(self, update: Update, collapsed: Collapsed) -> Evidence:
        """From the residuals after the update, so that a small noise cancels nothing."""
        residuals = collapsed.deviations - jnp.matmul(self.loadings, update.factors, precision="highest")
        terms = residuals**2 / self.noise_var + jnp.log(self.noise_var) + LOG_2PI
        total = (
            jnp.where(collapsed.present, terms, 0).sum() + update.distance + quick_log(update.pivots).sum()
        )
        lost = epsilon(total) ** 0.6 * linalg.diagonal(collapsed.information) > update.pivots[1]
        return Evidence(jnp.where(collapsed.present.any(), -total / 2, 0), flag(lost.any(), Fault.PRECISION))

    def state_law(self, belief: Gaussian) -> MultivariateNormal:
        return MultivariateNormal(belief.mean, linalg.symmetric(belief.cov))

    def observation_law(self, belief: Gaussian, data: Any) -> MultivariateNormal:
        count = self.loadings.shape[1]
        common = linalg.symmetric(linalg.congruence(self.loadings, belief.cov[:count, :count]))
        mean = self.mean + matvec(self.loadings, belief.mean[:count])
        return MultivariateNormal(mean, common + jnp.diag(self.noise_var))

    def moments(self, forward: Forward) -> tuple[Float[Array, "time n"], Float[Array, "time n n"], Array]:
        """Each state's smoothed mean and covariance, and its covariance with the next factors."""
        size, count = len(self.transition), self.loadings.shape[1]
        identity = jnp.eye(size, dtype=self.mean.dtype)

        def step(following: Score, record: tuple[Gaussian, Gaussian, Score]) -> tuple[Score, Any]:
            predicted, filtered, own = record
            later = following.pull_back(self.transition)
            ahead = matmul(self.predict(filtered, forward.data).cov[:count], following.information)
            cross = matmul(identity[:count] - ahead, matmul(self.transition, filtered.cov))
            kept = identity - jnp.pad(
                matmul(predicted.cov[:, :count], own.information), ((0, 0), (0, size - count))
            )
            earlier = jax.tree.map(lambda a, b: a + jnp.pad(b, (0, size - count)), later.pull_back(kept), own)
            return earlier, (*disturbances.moments(filtered, later), cross)

        records = forward.predicted, forward.filtered, forward.innovations.score
        return scan_times(forward.data, step, disturbances.no_score(forward.final), records, reverse=True)[1]

    def smooth(self, forward: Forward) -> MultivariateNormal:
        return MultivariateNormal(*self.moments(forward)[:2])

    def viterbi(self, forward: Forward) -> Float[Array, "time n"]:
        return self.moments(forward)[0]

    def impute(self, forward: Forward) -> MultivariateNormal:
        means, covs, _ = self.moments(forward)
        return jax.vmap(self.observation_law)(Gaussian(means, covs), None)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Float[Array, "count time n"]:
        general = self.in_general()
        data = forward.data._replace(coefficients={})
        return general.sample_paths(scan_forward(general, general.start(), data), key, count)

    def in_general(self) -> KalmanRecursion:
        """The same filter with nothing collapsed."""
        size = len(self.transition)
        system = System(
            self.transition,
            jnp.zeros(size, self.mean.dtype),
            jnp.asarray(self.process_cov),
            jnp.asarray(self.process_cov),
            jnp.pad(self.loadings, ((0, 0), (0, size - self.loadings.shape[1]))),
            self.mean,
            jnp.diag(self.noise_var),
            jnp.diag(jnp.sqrt(self.noise_var)),
            jnp.array(False),
        )
        return KalmanRecursion(system._asdict(), {}, self.initial, True, (size,), self.mean.shape)


def _inverse(cov: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """Of a positive definite matrix, and the pivots whose product is its determinant. By sweeping."""
    places = jnp.arange(len(cov))

    def sweep(swept: Array, i: Any) -> tuple[Array, Array]:
        here = places == i
        pivot = swept[i, i]
        row = jnp.where(here, -1, swept[i])
        return jnp.where(here | here[:, None], 0, swept) - outer(row, row) / pivot, pivot

    swept, pivots = linalg.over_rows(sweep, cov, len(cov))
    return -swept, pivots
