"""One experiment, compiled to run a chunk of indices on all the local devices."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from filtrax.core.batching import map_rows
from filtrax.core.status import Status

_BYTES_PER_DEVICE = 2**29
_MOST_RUNS_PER_CPU = 4096
_MOST_RUNS_PER_ACCELERATOR = 65536
# About this many arrays the size of the largest are alive at once.
_LIVE_ARRAYS = 8
_LEAST_CHUNKS = 20


class Runner:
    def __init__(self, experiment: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray) -> None:
        def once(index: Array) -> tuple[PyTree, Bool[Array, ""]]:
            return _judged(experiment(jax.random.fold_in(key, index)))

        self.once = jax.jit(once)
        self.traced = self.once.trace(jax.ShapeDtypeStruct((), np.uint32))
        self.shapes, self.structure = jax.tree.flatten(self.traced.out_info[0])
        if not self.shapes:
            raise ValueError("experiment returns no arrays, so there is nothing to average")
        self.devices = jax.local_devices()
        mesh = Mesh(np.array(self.devices), ("runs",))
        split = PartitionSpec("runs")
        self.sharding = NamedSharding(mesh, split)

        def many(indices: Array) -> Any:
            return map_rows(self.once, indices)

        sharded = jax.shard_map(many, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        self.many = jax.jit(sharded if len(self.devices) > 1 else many)

    @property
    def width(self) -> int:
        return sum(math.prod(shape.shape) for shape in self.shapes)

    def program(self) -> str:
        """A hash of the code, and of the arrays that it closes over, which its text may leave out."""
        digest = hashlib.sha256(self.traced.lower().as_text().encode())
        for constant in _constants(self.traced.jaxpr):
            is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        return digest.hexdigest()

    def chunk_for(self, runs: int, asked: int | None) -> int:
        """How many runs to take at once: a multiple of the devices, that fits their memory."""
        count = len(self.devices)
        if asked is None:
            on_cpu = self.devices[0].platform == "cpu"
            fitting = _BYTES_PER_DEVICE // (_LIVE_ARRAYS * _largest_array(self.traced.jaxpr.jaxpr))
            most = (
                min(_MOST_RUNS_PER_CPU, -(-runs // (count * _LEAST_CHUNKS)))
                if on_cpu
                else _MOST_RUNS_PER_ACCELERATOR
            )
            asked = count * max(min(fitting, most), 1)
        return count * -(-min(asked, runs) // count)

    def run(self, first: int, count: int, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        """A row for each of `count` runs, and whether it succeeded. Spare places repeat the last run."""
        indices = (first + np.minimum(np.arange(chunk), count - 1)).astype(np.uint32)
        values, ok = self.many(jax.device_put(indices, self.sharding) if len(self.devices) > 1 else indices)
        columns = [np.asarray(leaf, np.float64).reshape(chunk, -1) for leaf in jax.tree.leaves(values)]
        return np.concatenate(columns, 1)[:count], np.asarray(ok)[:count]

    def unflatten(self, flat: np.ndarray, as_given: bool = False) -> PyTree:
        """The experiment's pytree from vectors along the last axis, optionally in its own types."""
        ends = np.cumsum([math.prod(shape.shape) for shape in self.shapes])
        parts = [
            part.reshape(flat.shape[:-1] + shape.shape).astype(shape.dtype if as_given else float)[()]
            for part, shape in zip(np.split(flat, ends[:-1], -1), self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, parts)


def _judged(result: PyTree) -> tuple[PyTree, Bool[Array, ""]]:
    """The result without its statuses, and whether they are all ok and every number is finite."""

    def is_status(node: Any) -> bool:
        return isinstance(node, Status)

    def number(node: Any) -> Array | None:
        if is_status(node):
            return None
        if not isinstance(node, jax.Array | np.ndarray | np.number | int | float) or jnp.iscomplexobj(node):
            raise ValueError(
                f"experiment returns a {type(node).__name__} that is not real numbers, so it has no mean"
            )
        return jnp.asarray(node)

    numbers = jax.tree.map(number, result, is_leaf=is_status)
    checks = [node.ok.all() for node in jax.tree.leaves(result, is_leaf=is_status) if is_status(node)]
    return numbers, jnp.array(
        [*checks, *(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(numbers))], bool
    ).all()


def _constants(node: Any) -> Iterator[Any]:
    """Those of a jaxpr, open or closed, and of every jaxpr inside it."""
    if isinstance(node, tuple | list):
        for part in node:
            yield from _constants(part)
    elif hasattr(node, "eqns"):
        yield from getattr(node, "consts", ())
        for equation in node.eqns:
            yield from (var.val for var in equation.invars if isinstance(var, Literal))
            yield from _constants(list(equation.params.values()))


def _largest_array(jaxpr: Any) -> int:
    """In bytes, at eight to the entry."""
    sizes = [
        8 * math.prod(getattr(var.aval, "shape", ())) for equation in jaxpr.eqns for var in equation.outvars
    ]
    inner = [_largest_array(one) for equation in jaxpr.eqns for one in jaxprs_in_params(equation.params)]
    return max(8, *sizes, *inner, 8)
