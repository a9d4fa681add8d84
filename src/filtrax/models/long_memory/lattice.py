"""Filters for a Markov chain in fractional noise.

The noise's past depends on the whole path of states, so the exact filter is a sum over all paths. This
carries a fixed number, each with its own memory bank; at each step every path branches to every state.

By default the best paths survive. Each of the others is folded, weight and memory, into the survivor that
ends in the same state and forecasts the noise most alike. Nothing is folded while the capacity covers all
paths, and at memory zero folding costs nothing. The thesis's filters instead keep one path for each state,
by sums (5.6) or by maxima (5.7), and one bank for all.
"""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.core import control, linalg
from filtrax.core.arrays import epsilon, log, logsumexp, relative, select
from filtrax.core.distribution import Distribution
from filtrax.core.indexing import rows_at, sums_at
from filtrax.core.protocols import (
    Decoder,
    Forecaster,
    Imputer,
    PathSampler,
    Residuals,
    Smoother,
    StatisticsFilter,
)
from filtrax.core.recursion import Evidence, Forward, StepData, Traits
from filtrax.core.scores import scores_from_tails
from filtrax.core.status import Fault, flag
from filtrax.core.time_loops import at_last_time, scan_times
from filtrax.distributions import Categorical, Mixture, Normal
from filtrax.distributions.categorical import draw_label
from filtrax.distributions.normal import normal_log_prob
from filtrax.models.long_memory.bank import BankSystem
from filtrax.models.long_memory.interpolation import interpolated

# The likelihood steps by about this much where two paths change places.
_ROUGHNESS = 1e-4
_IMPUTING_PATHS = 512


class PathSums(NamedTuple):
    """EM's statistics, for each path or averaged over them."""

    first: Float[Array, "... k"]
    jumps: Float[Array, "... k k"]
    products: Float[Array, "... k+1 k+1"]
    """Of the whitened residual and the whitened indicators of the states."""
    observations: Float[Array, "..."]


class Paths(NamedTuple):
    log_weights: Float[Array, " paths"]
    states: Int[Array, " paths"]
    banks: Float[Array, "paths channels n"]
    """The noise's mean. For EM, one more channel for each state runs that state's indicator."""
    cov: Float[Array, "n n"]
    sums: PathSums | None
    latest: PathSums | None


class Ahead(NamedTuple):
    """Paths that have yet to branch."""

    paths: Paths
    first: Bool[Array, ""]


class Branching(NamedTuple):
    """Where each branch `(path, state)` went, and its share of that survivor."""

    evidence: Evidence
    targets: Int[Array, "paths k"]
    shares: Float[Array, "paths k"]
    weights: Float[Array, " paths"]
    tails: tuple[Array, Array]


class LatticeRecursion(StatisticsFilter, Smoother, PathSampler, Decoder, Forecaster, Residuals, Imputer):
    initial: Float[Array, " k"]
    transition: Float[Array, "k k"]
    mean: Float[Array, " k"]
    system: BankSystem
    memory: Float[Array, ""]
    rule: Literal["best", "sum", "max"] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True, default=1.0)
    with_statistics: bool = eqx.field(static=True, default=False)

    @property
    def traits(self) -> Traits:
        remedy = f"it keeps {self.size} paths; raise that with method=Exact(capacity=...)"
        roughness = _ROUGHNESS if self.rule == "best" else 0.0
        return Traits(exact=False, roughness=roughness, advice=((Fault.CAPACITY, remedy),))

    def start(self) -> Ahead:
        k = len(self.mean)
        dtype = self.mean.dtype
        latest = (
            PathSums(*(jnp.zeros(shape, dtype) for shape in (k, (k, k), (k + 1, k + 1), ())))
            if self.with_statistics
            else None
        )
        sums = jax.tree.map(lambda part: jnp.zeros((self.size, *part.shape), dtype), latest)
        banks = jnp.zeros((self.size, 1 + k * self.with_statistics, len(self.system.decay)), dtype)
        alone = log(jnp.eye(1, self.size, dtype=dtype)[0])
        return Ahead(
            Paths(alone, jnp.zeros(self.size, jnp.int32), banks, self.system.start_cov(), sums, latest),
            jnp.array(True),
        )

    def update(self, belief: Ahead, data: StepData) -> tuple[Paths, Branching]:
        paths = belief.paths
        observed = ~jnp.isnan(data.y)
        k = len(self.mean)
        gain, var, cov = self.system.correct_cov(paths.cov, observed)
        inputs = jnp.column_stack(
            [jnp.nan_to_num(data.y) - self.mean, jnp.eye(k, k * self.with_statistics, dtype=var.dtype)]
        )
        errors = jnp.where(observed, inputs - self.system.forecast(paths.banks)[:, None], 0)
        prior = self._branches(belief)
        branches, top = relative(prior + jnp.where(observed, normal_log_prob(errors[..., 0], var), 0))
        total = self._total(branches)
        branches = branches - total
        loglik = top + total

        log_weights, states, targets, dropped, harm = self._survivors(
            branches, paths.banks[:, 0], gain, errors[..., 0], var
        )
        shares = jnp.exp(branches - rows_at(jnp.where(jnp.isneginf(log_weights), 0, log_weights), targets))
        flow = jnp.where(targets == jnp.arange(self.size)[:, None, None], shares, 0)
        # The thesis plugs one estimate of the past into every path.
        mix = flow if self.rule == "best" else jnp.zeros_like(flow).at[:, 0].set(jnp.exp(log_weights))
        banks = (
            _mixed(mix.sum(2), paths.banks)
            + _mixed(mix.reshape(self.size, -1), errors.reshape(self.size * k, -1))[..., None] * gain
        )

        sums = paths.sums
        latest = paths.latest
        if sums is not None:
            sums = self._updated_sums(belief, flow, errors * self.system.loading[1] / jnp.sqrt(var), observed)
            latest = select(
                observed, jax.tree.map(lambda part: _mixed(jnp.exp(log_weights)[None], part)[0], sums), latest
            )
        evidence = Evidence(
            jnp.where(observed, loglik, 0), flag(harm > self.tolerance, Fault.CAPACITY), dropped
        )
        tails = self._forecast_law(self._undominated(prior), paths.banks, var).log_tails(
            jnp.nan_to_num(data.y)
        )
        return Paths(log_weights, states, banks, cov, sums, latest), Branching(
            evidence, targets, shares, jnp.exp(log_weights), tails
        )

    def predict(self, belief: Paths, data: StepData) -> Ahead:
        moved = belief._replace(
            banks=self.system.advance(belief.banks), cov=self.system.advance_cov(belief.cov)
        )
        return Ahead(moved, jnp.array(False))

    def evidence(self, innovation: Branching, data: StepData) -> Evidence:
        return innovation.evidence

    def record(self, belief: Paths | Ahead) -> Float[Array, " k"]:
        if isinstance(belief, Ahead):
            probs = jnp.exp(self._branches(belief))
            return probs.max(0) if self.rule == "max" else probs.sum(0)
        return sums_at(jnp.exp(belief.log_weights), belief.states, len(self.mean))

    def state_law(self, belief: Float[Array, " k"]) -> Distribution:
        return Categorical(belief)

    def observation_law(self, belief: Ahead, data: StepData) -> Distribution:
        var = self.system.correct_cov(belief.paths.cov, jnp.array(False))[1]
        return self._forecast_law(self._undominated(self._branches(belief)), belief.paths.banks, var)

    def impute(self, forward: Forward) -> Distribution:
        """A mixture over drawn paths. Its mean is linear in the path, so that is taken from the smoother."""
        data = forward.data
        drawn = self.mean[self.sample_paths(forward, jax.random.key(0), _IMPUTING_PATHS).T]
        smoothed = (self.smooth(forward).probs * self.mean).sum(1, keepdims=True)
        levels = drawn - drawn.mean(1, keepdims=True) + smoothed
        filled, var, _ = interpolated(self.system, data, data.y[:, None] - levels)
        parts = Normal(levels + filled, jnp.where(jnp.isnan(data.y), var, 0)[:, None])
        return Mixture(jnp.full_like(levels, 1 / _IMPUTING_PATHS), parts)

    def residuals(self, forward: Forward) -> Float[Array, " time"]:
        return jnp.where(jnp.isnan(forward.data.y), jnp.nan, scores_from_tails(*forward.innovations.tails))

    def forecast(self, belief: Ahead, data: StepData) -> tuple[Distribution, Distribution]:
        """With no data the noise and the chain move apart from each other, so no path need branch."""

        def advance(state: tuple[Array, Array, Array], _: StepData) -> tuple[tuple[Array, Array, Array], Any]:
            joint, banks, cov = state
            laws = (
                Categorical(joint.sum(0)),
                self._forecast_law(log(joint), banks, self.system.correct_cov(cov, jnp.array(False))[1]),
            )
            return (
                linalg.matmul(joint, self.transition),
                self.system.advance(banks),
                self.system.advance_cov(cov),
            ), laws

        joint = jnp.exp(self._undominated(self._branches(belief)))
        return control.scan(advance, (joint, belief.paths.banks, belief.paths.cov), data)[1]

    def smooth(self, forward: Forward) -> Categorical:
        gather = jnp.max if self.rule == "max" else jnp.sum

        def step_back(survivors: Array, innovation: Branching) -> tuple[Array, Array]:
            branches = rows_at(survivors, innovation.targets) * innovation.shares
            earlier = gather(branches, 1)
            states = gather(branches, 0)
            return earlier / earlier.sum(), states / states.sum()

        last = at_last_time(forward.data, forward.innovations.weights)
        return Categorical(scan_times(forward.data, step_back, last, forward.innovations, reverse=True)[1])

    def viterbi(self, forward: Forward) -> Int[Array, " time"]:
        """A path's probability is its last survivor's weight times its shares along the way."""

        def advance(best: Array, innovation: Branching) -> tuple[Array, Array]:
            scores = best[:, None] + log(innovation.shares)
            ways = jnp.where(innovation.targets == jnp.arange(self.size)[:, None, None], scores, -jnp.inf)
            return ways.max((1, 2)) - scores.max(), ways.reshape(self.size, -1).argmax(1)

        def step_back(survivor: Array, branches: Array) -> tuple[Array, Array]:
            return jnp.divmod(branches[survivor], len(self.mean))

        weights = at_last_time(forward.data, forward.innovations.weights)
        best, branches = scan_times(forward.data, advance, jnp.zeros_like(weights), forward.innovations)
        last = (best + log(weights)).argmax()
        return scan_times(forward.data, step_back, last, branches, reverse=True)[1].astype(jnp.int32)

    def sample_paths(self, forward: Forward, key: PRNGKeyArray, count: int) -> Int[Array, "count time"]:
        if self.rule == "max":
            raise NotImplementedError(
                "FractionalHMM has no law on paths to draw from under MaxProduct; use the default method"
            )

        def step_back(survivors: Array, given: tuple[Branching, Array]) -> tuple[Array, Array]:
            innovation, uniform = given
            ways = jnp.where(innovation.targets.ravel() == survivors[:, None], innovation.shares.ravel(), 0)
            return jnp.divmod(draw_label(ways, uniform), len(self.mean))

        uniforms = jax.random.uniform(key, (len(forward.data.y) + 1, count), self.mean.dtype)
        last = draw_label(at_last_time(forward.data, forward.innovations.weights), uniforms[0])
        return scan_times(forward.data, step_back, last, (forward.innovations, uniforms[1:]), reverse=True)[
            1
        ].T

    def statistics(self, belief: Ahead) -> PathSums:
        assert belief.paths.latest is not None
        return belief.paths.latest

    def _branches(self, belief: Ahead) -> Float[Array, "paths k"]:
        moves = log(jnp.where(belief.first, self.initial, rows_at(self.transition, belief.paths.states)))
        branches = belief.paths.log_weights[:, None] + moves
        # Sums keep the mass at one; maxima do not.
        return branches - self._total(branches) if self.rule == "max" else branches

    def _total(self, branches: Float[Array, "paths k"]) -> Float[Array, ""]:
        return logsumexp(branches.max(0) if self.rule == "max" else branches.ravel())

    def _by_state(self, branches: Float[Array, "paths k"]) -> Float[Array, " k"]:
        return branches.max(0) if self.rule == "max" else logsumexp(branches, 0)

    def _undominated(self, branches: Float[Array, "paths k"]) -> Float[Array, "paths k"]:
        best = jnp.arange(self.size)[:, None] == branches.argmax(0)
        return jnp.where(best, branches, -jnp.inf) if self.rule == "max" else branches

    def _forecast_law(self, branches: Float[Array, "paths k"], banks: Array, var: Array) -> Mixture:
        means = (self.system.forecast(banks[:, 0])[:, None] + self.mean).ravel()
        return Mixture(jnp.exp(branches).ravel(), Normal(means, jnp.full_like(means, var)))

    def _survivors(
        self, branches: Array, banks: Array, gain: Array, errors: Array, var: Array
    ) -> tuple[Array, ...]:
        """The survivors' log weights and states; each branch's survivor; the mass folded, and its harm."""
        k = len(self.mean)
        zero = jnp.zeros_like(var)
        states = jnp.broadcast_to(jnp.arange(k, dtype=jnp.int32), branches.shape)
        if self.rule != "best":
            return self._by_state(branches), states[0], states, zero, zero
        scores, next_noise = stop_gradient(
            (
                branches,
                self.system.forecast(self.system.advance(banks))[:, None]
                + errors * self.system.forecast(self.system.advance(gain)),
            )
        )
        # Each state's best branch always survives, so every other has somewhere to go.
        ranks = jnp.where(jnp.arange(self.size)[:, None] == scores.argmax(0), jnp.inf, scores)
        kept = jax.lax.top_k(ranks.ravel().astype(jnp.float32), self.size)[1]
        gaps = jnp.abs(next_noise[..., None] - next_noise.ravel()[kept])
        # Paths that differ only at a missing time tie. The heavier is to win, whatever the rounding.
        gaps += jnp.arange(self.size, dtype=var.dtype) * (32 * epsilon(var) * jnp.sqrt(stop_gradient(var)))
        usable = (states[..., None] == kept % k) & ~jnp.isneginf(ranks.ravel()[kept])
        nearest = jnp.where(usable, gaps, jnp.inf).argmin(-1).astype(jnp.int32)
        targets = nearest.ravel().at[kept].set(jnp.arange(self.size, dtype=jnp.int32)).reshape(nearest.shape)
        folded = jnp.where(
            kept[targets] == jnp.arange(targets.size).reshape(targets.shape), 0, jnp.exp(scores)
        )
        harm = (folded * (next_noise - next_noise.ravel()[kept][targets]) ** 2).sum() / stop_gradient(var)
        # Under negative memory an error in the noise's past lingers, and the next forecast understates it.
        harm /= 1 + jnp.minimum(stop_gradient(self.memory), 0)
        # Weights are summed relative to the largest that reaches each survivor.
        top = jnp.where(jnp.isneginf(scores), 0, scores).ravel()[kept]
        top = top.at[targets].max(scores)
        totals = sums_at(jnp.exp(branches - top[targets]), targets, self.size)
        return top + log(totals), (kept % k).astype(jnp.int32), targets, folded.sum(), harm

    def _updated_sums(
        self, belief: Ahead, flow: Float[Array, "paths paths k"], whitened: Array, observed: Array
    ) -> PathSums:
        """Each survivor's statistics: those of the branches that flowed into it, with this step's added."""
        before = belief.paths.sums
        k = len(self.mean)
        assert before is not None
        origins = jax.nn.one_hot(belief.paths.states, k, dtype=flow.dtype)
        moves = jnp.where(belief.first, 0, jax.vmap(linalg.matmul, (None, 0))(origins.T, flow))
        jumps = _mixed(flow.sum(2), before.jumps)
        if self.rule == "max":
            # Jumps take the thesis's maxima. Signed sums, whose maximum means nothing, take the best path.
            jumps = (flow.sum(2)[..., None, None] * before.jumps).max(1)
            flow = flow * (jnp.arange(self.size)[:, None] == flow.sum(2).argmax(1)[:, None, None])
        products = linalg.outer(whitened, whitened).reshape(-1, k + 1, k + 1)
        return PathSums(
            jnp.where(belief.first, flow.sum(1), _mixed(flow.sum(2), before.first)),
            jumps + moves,
            _mixed(flow.sum(2), before.products) + _mixed(flow.reshape(self.size, -1), products),
            before.observations + observed,
        )


def _mixed(
    weights: Float[Array, "rows parts"], values: Float[Array, "parts ..."]
) -> Float[Array, "rows ..."]:
    return linalg.matmul(weights, values.reshape(len(values), -1)).reshape(len(weights), *values.shape[1:])
