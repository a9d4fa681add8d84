"""Traces on disk. JAX's own cache spares a program's compilation, but finds the program only by tracing it.

A trace is kept under a digest of all that could change it. That can be known only of filtrax's own code, so
a call with a user's class or function in it is always traced.
"""

import contextlib
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from filtrax.core.compiling import Packed
from filtrax.core.model import carrying_inputs
from filtrax.host.files import replacing
from filtrax.host.version import build

_LIBRARIES = "jax", "jaxlib", "equinox", "optax", "numpy"
_KNOWN_CODE = {"filtrax", "builtins", "copyreg", *_LIBRARIES}
_UNKNOWN = pickle.PicklingError, AttributeError, TypeError


class Traces:
    """A `compiling.Memory` in a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.versions = build(), [version(name) for name in _LIBRARIES]

    def __call__(self, name: str, body: Callable[[Packed], Packed], given: Packed) -> Packed:
        settings = {key: value for key, value in jax.config.values.items() if "cache" not in key}
        kinds = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, given.arrays)]
        context = repr((name, kinds, settings, self.versions, jax.default_backend())).encode()
        try:
            path = self.folder / f"{hashlib.sha256(context + _pickled(given.outline)).hexdigest()}-trace"
        except _UNKNOWN:
            return body(given)
        if (stored := _read(path) or _written(path, body, given)) is None:
            return body(given)
        exported, outline = pickle.loads(stored)
        program = jax.export.deserialize(bytearray(exported))
        return Packed(_recall.bind(*given.arrays, call=program.call, results=program.out_avals), outline)


# Where `jit` can see an exported program, it commits the results to their device. This hides it.
_recall = Primitive("recall")
_recall.multiple_results = True
_recall.def_abstract_eval(lambda *arrays, call, results: results)
mlir.register_lowering(_recall, mlir.lower_fun(lambda *arrays, call, results: call(*arrays)))


def _read(path: Path) -> bytes | None:
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return contents[32:] if contents[:32] == _digest(path, contents[32:]) else None


def _written(path: Path, body: Callable[[Packed], Packed], given: Packed) -> bytes | None:
    """The stored form of the trace, or `None` if it has none that reads back the same."""
    outlines = []

    def on_arrays(*arrays: Any) -> list[Any]:
        result = body(Packed(arrays, given.outline))
        outlines.append(result.outline)
        return list(result.arrays)

    try:
        exported = jax.export.export(jax.jit(on_arrays))(*map(jax.typeof, given.arrays))
        stored = _pickled((bytes(exported.serialize()), outlines[0]))
    except (ValueError, NotImplementedError, *_UNKNOWN):  # a mistake in the call will be raised again
        return None
    if pickle.loads(stored)[1] != outlines[0]:
        return None
    with contextlib.suppress(OSError), replacing(path) as file:
        file.write(_digest(path, stored) + stored)
    return stored


def _digest(path: Path, stored: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + stored).digest()


class _KnownCodeOnly(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and "_without_inputs" in vars(
            value
        ):  # made at run time, so it has no name
            return carrying_inputs, (vars(value)["_without_inputs"],)
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = (value if is_code else type(value)).__module__ or "builtins"
        library = module.partition(".")[0]
        if library not in _KNOWN_CODE:
            raise pickle.PicklingError(module)
        if library == "equinox" and not is_code:  # its sentinels must come back as themselves
            return next(
                (name for name, one in vars(sys.modules[module]).items() if one is value), NotImplemented
            )
        return NotImplemented


def _pickled(value: Any) -> bytes:
    buffer = io.BytesIO()
    pickler = _KnownCodeOnly(buffer)
    pickler.fast = True  # equal values then give equal bytes, whichever of them are the same object
    pickler.dump(value)
    return buffer.getvalue()
