"""A law given by its sampler and its log density."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray


class Custom(NamedTuple):
    """`sample(key)` draws one value, and `log_prob(value)` gives its log density."""

    sample: Callable[[PRNGKeyArray], Array]
    log_prob: Callable[[Array], Float[Array, ""]]
