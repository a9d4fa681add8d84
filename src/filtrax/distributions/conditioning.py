"""The law of a vector's missing entries, given the others."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from filtrax.core import linalg
from filtrax.core.angles import nearest
from filtrax.core.arrays import log
from filtrax.core.distribution import Distribution
from filtrax.distributions.mixture import Mixture
from filtrax.distributions.normal import MultivariateNormal
from filtrax.distributions.wrapped import wrapped_log_prob

_NO_ANGLES = np.zeros((), bool)


def conditioned(
    law: Distribution, y: Float[Array, "..."], angles: Bool[np.ndarray, "..."] = _NO_ANGLES
) -> Distribution:
    """One law, given those entries of `y` that are not NaN. Only its other entries then mean anything."""
    if isinstance(law, Mixture) and y.ndim:
        weights = log(law.weights) + wrapped_log_prob(law.components, y, angles)
        parts = jax.vmap(lambda part: conditioned(part, y, angles))(law.components)
        return Mixture(jnp.where(jnp.isneginf(weights).all(), law.weights, jax.nn.softmax(weights)), parts)
    if not isinstance(law, MultivariateNormal):
        return law
    present = ~jnp.isnan(y)
    weights, cov = linalg.regression_on(law.cov, present)
    known = jnp.where(present, nearest(jnp.nan_to_num(y), law.mean, angles), law.mean)
    return MultivariateNormal(law.mean + linalg.matvec(weights, known - law.mean), cov)
