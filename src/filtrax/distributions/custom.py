"""A law given by its sampler and, if it is known, its log density."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray


class Custom(NamedTuple):
    """A law given by its sampler and, if it is known, its log density, for a `StateSpace` to return.

    As an observation's law it serves `Grid` and `Particle` to filter, smooth and fit, but gives them no
    forecast of `y`, residuals or imputed values.

    Args:
        sample: `sample(key)` draws one value.
        log_prob: `log_prob(value)` gives its log density, as one number. A start or a transition without one
            is filtered by `Particle` or `Ensemble`, and fitted by `IteratedFiltering`. An observation
            without one needs `Ensemble`.
        reparameterised: Whether, for a fixed key, the draw is a continuous function of all it depends on.
            A gradient then goes through the draw. It must if there is no density, if the law's support moves,
            or under `Ensemble`.

    Example:
        >>> laplace = fx.distributions.Custom(jax.random.laplace, lambda x: -jnp.abs(x) - jnp.log(2.0))
        >>> round(float(jnp.exp(laplace.log_prob(0.0))), 3)
        0.5
        >>> best_of_ten = fx.distributions.Custom(lambda key: jax.random.normal(key, (10,)).max())
    """

    sample: Callable[[PRNGKeyArray], Array]
    log_prob: Callable[[Array], Float[Array, ""]] | None = None
    reparameterised: bool = False
