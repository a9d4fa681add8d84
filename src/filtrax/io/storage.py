"""Models as versioned JSON. A file names a built-in class and its constructor's arguments, and never code."""

import dataclasses
import hashlib
import json
import math
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from filtrax.core.arrays import is_concrete
from filtrax.core.model import Model
from filtrax.core.series import ENABLE_FLOAT64, require_model
from filtrax.distributions import ChiMixture
from filtrax.distributions.rational import RationalDensity
from filtrax.host.files import replacing
from filtrax.io.specs import COMPONENTS, EMISSIONS, FAMILIES
from filtrax.io.text import read_text
from filtrax.models.multiplicative import Multiplicative

FORMAT = 1
_KIND = "filtrax model"
_CLASSES: dict[str, Any] = {
    **{name: cls for name, cls in FAMILIES.items() if isinstance(cls, type)},
    **EMISSIONS,
    **COMPONENTS,
    "rational_density": RationalDensity,
    "chi_mixture": ChiMixture,
}
_TYPES = ("float32", "float64", "complex128")
_MOST_DEPTH = 100


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a built-in model to a JSON file, bit for bit.

    Args:
        model: Any built-in model. One that holds your own code is refused; save its arrays with
            `equinox.tree_serialise_leaves`.
        path: The file to write. An existing file is replaced only by a complete one.

    Example:
        >>> fx.save(fx.LinearGaussian.local_level(0.5, 2.0), "level.json")
        >>> fx.load("level.json").process_cov
        Array(0.5, dtype=float32)
    """
    write(model, Path(path))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` or the `filtrax` command wrote. No code in the file is run.

    Args:
        path: The JSON file.

    Returns:
        The model as it was saved. With float64 off, float64 values are rounded, with a warning.

    Raises:
        ValueError: If the file is damaged, holds no valid model, or is in a newer format.

    Example:
        >>> model = fx.LinearGaussian.local_level(0.5, 2.0)
        >>> fx.save(model, "level.json")
        >>> y = np.array([1.0, 2.0, 1.5])
        >>> bool(fx.loglik(fx.load("level.json"), y) == fx.loglik(model, y))
        True
    """
    return read(Path(path))[0]


def write(model: Model, path: Path, data: dict[str, Any] | None = None) -> None:
    """`data` says how the command line prepared the series that the model was fitted to."""
    require_model(model)
    if not is_concrete(model):
        raise ValueError("save needs concrete parameters, so it cannot run under jit, vmap or grad")
    content = {"model": _encoded(model), "data": data}
    _decoded(content["model"])  # what could not be loaded must not replace a good file
    document = {"format": _KIND, "version": FORMAT, "checksum": _checksum(content), **content}
    with replacing(path) as file:
        file.write(json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")


def read(path: Path) -> tuple[Any, Any]:
    text = read_text(path)
    try:
        document = json.loads(text, parse_int=_integer, parse_float=_finite, parse_constant=_finite)
        _require_shallow(document)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is damaged, or is not JSON: {error}") from None
    if (
        not isinstance(document, dict)
        or document.get("format") != _KIND
        or type(document.get("version")) is not int
    ):
        raise ValueError(f"{path.name} is not a model that filtrax saved")
    if document["version"] != FORMAT:
        raise ValueError(
            f"{path.name} has format version {document['version']}; this filtrax reads {FORMAT}: upgrade"
        )
    content = {key: document.get(key) for key in ("model", "data")}
    if "checksum" in document and document["checksum"] != _checksum(content):
        raise ValueError(
            f"{path.name} is damaged: it does not match its checksum. If you edited it, delete that line"
        )
    if '"float64"' in json.dumps(content) and not jax.config.values["jax_enable_x64"]:
        warnings.warn(
            f"{path.name} holds float64, which is being rounded to float32; {ENABLE_FLOAT64}", stacklevel=3
        )
    try:
        require_model(model := _decoded(content["model"]))
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{path.name} holds no valid model: {error if isinstance(error, ValueError) else repr(error)}"
        ) from None
    return model, content["data"]


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"the number {text[:20]}{'...' * (len(text) > 20)} is out of range")
    return number


def _integer(text: str) -> int | float:
    """Some formatters write a large float without its exponent."""
    return int(text) if abs(number := _finite(text)) < 2**63 else number


def _require_shallow(document: Any) -> None:
    """Whatever walks the document later may then recurse."""
    level = [document]
    for _ in range(_MOST_DEPTH):
        nested = [one for one in level if isinstance(one, dict | list)]
        level = [part for one in nested for part in (one.values() if isinstance(one, dict) else one)]
    if level:
        raise ValueError(f"it is nested more than {_MOST_DEPTH} deep")


def _encoded(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(value)
        if array.dtype.name not in _TYPES or not np.isfinite(array).all():
            raise ValueError(f"the model holds {array.dtype} values that are not all finite real parameters")
        parts = {"real": array.real, "imag": array.imag} if array.dtype.kind == "c" else {"real": array}
        return {"dtype": array.dtype.name, "shape": list(array.shape)} | {
            name: part.ravel().tolist() for name, part in parts.items()
        }
    if isinstance(value, tuple):
        return [_encoded(part) for part in value]
    if isinstance(value, dict):
        return {"items": [[name, _encoded(part)] for name, part in value.items()]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    names = [name for name, cls in _CLASSES.items() if type(value) is cls]
    if not names:
        raise ValueError(
            f"{type(value).__name__} is your own code, which a file cannot hold; "
            "save its arrays with equinox.tree_serialise_leaves"
        )
    arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Multiplicative):
        weights, scale, point = (arguments.pop(f"initial_{part}") for part in ("weights", "scale", "point"))
        arguments["initial"] = point if weights is None else ChiMixture(weights, scale)
    return {
        "class": names[0],
        "arguments": {name: _encoded(argument) for name, argument in arguments.items()},
    }


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(part) for part in value]
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return dict(_decoded(value["items"]))
    if "class" in value:
        return _CLASSES[value["class"]](
            **{name: _decoded(argument) for name, argument in value["arguments"].items()}
        )
    if value["dtype"] not in _TYPES:
        raise ValueError(f"dtype is {value['dtype']!r}")
    array = np.array(value["real"], value["dtype"])
    if "imag" in value:
        array.imag = value["imag"]
    return array.reshape(value["shape"])


def _checksum(content: Any) -> str:
    """Of the values alone, so that reformatting the file does no harm."""
    plain = json.loads(
        json.dumps(content),
        parse_int=lambda text: float(text) + 0.0,
        parse_float=lambda text: float(text) + 0.0,
    )
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
