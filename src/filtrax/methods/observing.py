"""A model's observation law at many states at once, for the methods that weigh points."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from filtrax.core.angles import marks
from filtrax.core.arrays import float_type
from filtrax.core.distribution import Distribution
from filtrax.core.markov import MarkovModel, Undescribed, trait_of
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.wrapped import wrapped, wrapped_log_prob


def log_evidence(model: MarkovModel, states: Array, y: Array, t: Array) -> Float[Array, " states"]:
    """The observation's log density at each of `states`; zero if it is missing."""
    missing = jnp.isnan(y).all()
    # A NaN would reach the gradient, so a missing observation is replaced by a possible one.
    law = model.observation_law(model.initial_law().sample(key := jax.random.key(0)), jnp.int32(0))
    possible = jax.lax.stop_gradient(law.sample(key)).astype(y.dtype)
    y = jnp.where(missing, possible, y)
    marked = marks(model._angles, y.shape)
    densities = jax.vmap(lambda x: wrapped_log_prob(model.observation_law(x, t), y, marked))(states)
    return jnp.where(missing, 0, densities).astype(float_type(model))


def mixed_law(model: MarkovModel, states: Array, weights: Float[Array, " states"], t: Array) -> Distribution:
    """The observation's law when the state is one of `states`."""
    if not issubclass(trait_of(type, model.observation_law, states[0], t), Distribution):
        return Mixture(weights, Undescribed("a Distribution"))
    laws = eqx.filter_vmap(lambda x: model.observation_law(x, t))(states)
    return wrapped(Mixture(weights, laws), model._angles, model.observation_shape)
