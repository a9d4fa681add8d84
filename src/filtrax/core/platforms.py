"""One route for a CPU, and another for an accelerator.

JAX learns a program's platform only after tracing it, and so traces both. An eager call knows sooner.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Out = TypeVar("Out")

# JAX's caches tell its values apart, so a trace for the CPU alone is never reused under a transform.
_cpu_alone = jax.make_user_context(False)


def by_platform(*operands: Any, cpu: Callable[..., Out], default: Callable[..., Out]) -> Out:
    """`jax.lax.platform_dependent`."""
    return (
        cpu(*operands)
        if _cpu_alone.value
        else jax.lax.platform_dependent(*operands, cpu=cpu, default=default)
    )


def on_default_platform() -> contextlib.AbstractContextManager[Any]:
    """For a program that is run at once."""
    return _cpu_alone(jax.default_backend() == "cpu")
