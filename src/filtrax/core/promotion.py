"""filtrax is written to NumPy's rules for mixing ranks and types, whichever rules its caller has set."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable[..., Any])


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def with_standard_promotion(function: Function) -> Function:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if (jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value) == ("standard", "allow"):
            return function(*args, **kwargs)
        with standard_promotion():
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


class StandardPromotion(eqx.Module):
    """The public methods of filtrax's own subclasses run under those rules; a user's are left alone."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("filtrax."):
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name != "__check_init__":
                continue
            if isinstance(member, property) and member.fget is not None:
                setattr(cls, name, property(with_standard_promotion(member.fget)))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(with_standard_promotion(member.__func__)))
            elif inspect.isfunction(member):
                setattr(cls, name, with_standard_promotion(member))
