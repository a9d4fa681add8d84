"""A law given by its sampler and its log density."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray


class Custom(NamedTuple):
    """A law given by its sampler and its log density, for a method of a `StateSpace` to return.

    As an observation's law it serves to filter, smooth and fit, but gives no forecast of `y`, residuals or
    imputed values.

    Args:
        sample: `sample(key)` draws one value.
        log_prob: `log_prob(value)` gives its log density, as one number.
        reparameterised: Whether, for a fixed key, the draw is a continuous function of all it depends on.
            A particle filter then differentiates the draw, which it must if the law's support moves.

    Example:
        >>> laplace = fx.distributions.Custom(jax.random.laplace, lambda x: -jnp.abs(x) - jnp.log(2.0))
        >>> round(float(jnp.exp(laplace.log_prob(0.0))), 3)
        0.5
    """

    sample: Callable[[PRNGKeyArray], Array]
    log_prob: Callable[[Array], Float[Array, ""]]
    reparameterised: bool = False
