"""BlackJAX's transitions, in coordinates where the posterior is roughly standard normal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from filtrax.bayes.density import density_at
from filtrax.bayes.laplace import Frame
from filtrax.core import control
from filtrax.core.arrays import cast, select
from filtrax.core.compiling import Packed, jit
from filtrax.core.linalg import matvec

MOST_TRANSITIONS = 256
"""In one call, which bounds how long Ctrl-C and the progress bar wait."""


def require_blackjax() -> Any:
    try:
        import blackjax
    except ImportError as error:
        raise ImportError('posterior needs BlackJAX: pip install "filtrax[bayes]"') from error
    return blackjax


class Chain(NamedTuple):
    z: Float[Array, " coordinates"]
    log_density: Float[Array, ""]
    gradient: Float[Array, " coordinates"]
    """With respect to `z`. Metropolis has no use for it."""
    tuning: Any
    """The state of the step size's dual averaging."""


class Tuning(NamedTuple):
    acceptance: Float[Array, ""]
    """The rate to aim for."""
    adapts: Bool[Any, ""]


class Record(NamedTuple):
    """One transition."""

    z: Float[Array, " coordinates"]
    log_density: Float[Array, ""]
    acceptance: Float[Array, ""]
    evaluations: Int[Array, ""]
    divergent: Bool[Array, ""]
    failed: Bool[Array, ""]
    """Whether it met a point at which the filter failed."""
    stray: Float[Array, " coordinates"]
    """That point."""


def _dual_averaging(acceptance: Any) -> Any:
    return require_blackjax().adaptation.step_size.dual_averaging_adaptation(acceptance)


@jit
def begun_tuning(step_size: Float[Array, ""]) -> Any:
    state = _dual_averaging(0.8)[0](step_size)
    # Until a transition has been seen, the average is the step itself.
    state = state._replace(log_step_size_avg=state.log_step_size, step=jnp.int32(state.step))
    return cast(state, step_size.dtype)


@jit
def advance(
    given: Packed, frame: Frame, tuning: Tuning, first: Any, count: Any, chain: Chain, key: PRNGKeyArray
) -> tuple[Chain, Record]:
    """`count` transitions. Each has the key of its own number, so the answer is the same in any stretches."""
    target = given.unpacked()
    kernel = _metropolis if target.problem.traits.noisy else _nuts

    def density(z: Array, draw: Any = None) -> Array:
        return density_at(given, frame.centre + matvec(frame.basis, z), draw)  # type: ignore[arg-type]

    def transition(i: Array, carry: tuple[Chain, Record]) -> tuple[Chain, Record]:
        chain, records = carry
        log_step = jnp.where(tuning.adapts, chain.tuning.log_step_size, chain.tuning.log_step_size_avg)
        chain, record = kernel(density, chain, jnp.exp(log_step), jax.random.fold_in(key, first + i))
        tuned = _dual_averaging(tuning.acceptance)[1](chain.tuning, record.acceptance)
        tuned = jax.tree.map(lambda new, old: new.astype(old.dtype), tuned, chain.tuning)
        return (
            chain._replace(tuning=select(tuning.adapts, tuned, chain.tuning)),
            jax.tree.map(lambda column, value: column.at[i].set(value.astype(column.dtype)), records, record),
        )

    no, number = jnp.zeros((), bool), chain.log_density
    blank = Record(chain.z, number, number, jnp.int32(0), no, no, chain.z)
    records = jax.tree.map(lambda leaf: jnp.zeros((MOST_TRANSITIONS, *leaf.shape), leaf.dtype), blank)
    return control.fori_loop(0, count, transition, (chain, records))


@jit
def advance_together(
    given: Packed, frame: Frame, tuning: Tuning, first: Any, count: Any, chains: Chain, keys: PRNGKeyArray
) -> tuple[Chain, Record]:
    return jax.vmap(functools.partial(advance, given, frame, tuning, first, count))(chains, keys)


def _nuts(density: Any, chain: Chain, step_size: Array, key: PRNGKeyArray) -> tuple[Chain, Record]:
    blackjax = require_blackjax()
    state = blackjax.mcmc.hmc.HMCState(*chain[:3])
    state, info = blackjax.nuts.build_kernel()(key, state, density, step_size, jnp.ones_like(chain.z))
    left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    end = select(jnp.isnan(left.logdensity), left, right)
    z, value, gradient = state
    numbers = info.acceptance_rate, info.num_integration_steps, info.is_divergent
    record = Record(z, value, *numbers, jnp.isnan(end.logdensity), end.position)
    return Chain(z, value, gradient, chain.tuning), record


def _metropolis(density: Any, chain: Chain, step_size: Array, key: PRNGKeyArray) -> tuple[Chain, Record]:
    """Pseudo-marginal: a proposal has new random numbers, and the current point keeps its own estimate."""
    walk = require_blackjax().mcmc.random_walk
    key, draw_key = jax.random.split(key)
    tried = []

    def estimate(z: Array) -> Array:
        tried.append((z, density(z, jax.random.bits(draw_key, dtype=jnp.uint32))))
        return tried[0][1]

    def propose(key: PRNGKeyArray, z: Array) -> Array:
        return z + step_size * jax.random.normal(key, z.shape, z.dtype)

    (z, value), info = walk.build_rmh()(key, walk.RWState(*chain[:2]), estimate, propose)
    ((proposed, proposed_value),) = tried
    failed = jnp.isnan(proposed_value)
    record = Record(z, value, info.acceptance_rate, jnp.int32(1), failed, failed, proposed)
    return chain._replace(z=z, log_density=value), record
