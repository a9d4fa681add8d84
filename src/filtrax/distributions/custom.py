"""A law given by its sampler and its log density."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray


class Custom(NamedTuple):
    """`sample(key)` draws one value, and `log_prob(value)` gives its log density.

    `reparameterised` says that, for a fixed key, the draw is a continuous function of all it depends on.
    A particle filter then differentiates the draw, which it must if the law's support moves.
    """

    sample: Callable[[PRNGKeyArray], Array]
    log_prob: Callable[[Array], Float[Array, ""]]
    reparameterised: bool = False
