"""A warning from deep inside a verb, shown at the line that called it."""

import inspect
import warnings

_LIBRARIES = ("filtrax", "equinox", "jax")


def warn_caller(message: str) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
