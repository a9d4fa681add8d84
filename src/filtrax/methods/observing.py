"""A model's observation law at many states at once, for the methods that weigh points."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.angles import marks
from filtrax.core.arrays import float_type
from filtrax.core.derivatives import with_no_derivative
from filtrax.core.distribution import Distribution
from filtrax.core.markov import MarkovModel, Undescribed, first_law, seen_law, state_template, trait_of
from filtrax.distributions.binomial import Binomial, NegativeBinomial
from filtrax.distributions.conditioning import conditioned
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.poisson import Poisson
from filtrax.distributions.uniform import Uniform
from filtrax.distributions.wrapped import wrapped, wrapped_log_prob


def log_evidence(
    model: MarkovModel,
    states: Array,
    y: Array,
    t: Array,
    integrated: bool = True,
    possible: Array | None = None,
) -> Float[Array, " states"]:
    """The observation's log density at each of `states`; zero if it is missing.

    They stand for a continuum if `integrated`. Inside a loop, pass the `stand_in` as `possible`.
    """
    missing = jnp.isnan(y).all()
    y = jnp.where(missing, stand_in(model, y.dtype) if possible is None else possible, y)
    marked = marks(model._angles, y.shape)

    def density(x: Array) -> Array:
        if not marked.any() and (quick := model._quick_evidence(x, y)) is not None:
            return quick
        law = seen_law(model, x, t)
        return wrapped_log_prob(with_fixed_edges(law) if integrated else law, y, marked)

    densities = jax.vmap(density)(states)
    return jnp.where(missing, 0, densities).astype(float_type(model))


def stand_in(model: MarkovModel, dtype: Any) -> Float[Array, "..."]:
    """A possible observation, to replace a missing one: a NaN would reach the gradient."""
    x = jnp.asarray(_possible(first_law(model)), state_template(model).dtype)
    return jax.lax.stop_gradient(_possible(seen_law(model, x, jnp.int32(0)))).astype(dtype)


def _possible(law: Any) -> Array:
    """A value of the law. These counts' samplers are slow to compile."""
    if isinstance(law, Binomial | NegativeBinomial):
        return jnp.floor(law.mean)
    # Rounded up, since a model may divide by a first count.
    return jnp.ceil(law.mean) if isinstance(law, Poisson) else law.sample(jax.random.key(0))


def with_fixed_edges(law: Any) -> Any:
    """A density's derivative misses what its edges sweep over, so where they move it must raise."""
    why = "a Uniform's moving edges have no gradient under this method; use a smooth law, or hold them"
    return with_no_derivative(law, None, why) if isinstance(law, Uniform) else law


def require_no_reaction(model: MarkovModel) -> None:
    if model._reacts:
        raise NotImplementedError(
            "with leverage a missing observation's law depends on two states, so impute has none to give; "
            "fitted gives its law given the past"
        )


def mixed_law(
    model: MarkovModel, states: Array, weights: Float[Array, " states"], t: Array, y: Array | None = None
) -> Distribution:
    """The observation's law when the state is one of `states`, given any entries of `y` that are present."""
    if not issubclass(trait_of(type, functools.partial(seen_law, model), states[0], t), Distribution):
        return Mixture(weights, Undescribed("a Distribution"))

    def law_at(x: Array) -> Distribution:
        law = seen_law(model, x, t)
        return law if y is None else conditioned(law, y, marks(model._angles, y.shape))

    return wrapped(Mixture(weights, eqx.filter_vmap(law_at)(states)), model._angles, model.observation_shape)
