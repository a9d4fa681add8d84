"""Matrix products at full precision, in a user's code too. A GPU would round float32 factors to ten bits."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Also a decorator. A user who has set `jax.default_matmul_precision` keeps that.

    So filtrax's own float32 products name their precision themselves.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
