"""The measure of error that the studies share."""

from jaxtyping import Array, Float

from filtrax.core.results import FilterResult


def squared_error(result: FilterResult, target: Float[Array, "time ..."]) -> Float[Array, ""]:
    """The filtered mean's, averaged over time. It is not finite if the filter failed."""
    return result.status.settle(((result.filtered.mean - target) ** 2).mean())
