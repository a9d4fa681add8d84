"""One experiment, compiled to run a chunk of indices on all the local devices."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from filtrax.core.batching import COMPILES_WHOLE_LOOPS, map_rows
from filtrax.core.status import Status
from filtrax.experiments import jaxprs
from filtrax.host.chunk_size import ChunkSize, evened
from filtrax.host.cores import usable_memory
from filtrax.host.devices import Split, batch_devices, current_mesh, off_mesh, thread_count

_MOST_RUNS_PER_CPU = 4096
_MOST_RUNS_PER_ACCELERATOR = 65536
_MOST_RESULTS_PER_CHUNK = 2**25
_LEAST_CHUNKS = 20
# A fraction of a second, so that cores share the runs evenly and Ctrl-C is heard. Runs that go in lockstep
# need more company to be quick.
_WORK_PER_CPU = 2 * 10**8 if COMPILES_WHOLE_LOOPS else 2 * 10**9


class Runner:
    def __init__(self, experiment: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray) -> None:
        self.devices = batch_devices()
        with jax.set_mesh(None):
            self.key = key = off_mesh(key)

        def once(index: Array) -> tuple[PyTree, Bool[Array, ""]]:
            return _judged(experiment(jax.random.fold_in(key, index)))

        self.once = jax.jit(once)
        self.traced, self.uses_mesh = _traced(self.once)
        self.shapes, self.structure = jax.tree.flatten(self.traced.out_info[0])
        if not self.shapes:
            raise ValueError("experiment returns no arrays, so there is nothing to average")

        def many(indices: Array) -> Any:
            on_cpu = self.devices[0].platform == "cpu"
            return map_rows(self.once, indices) if on_cpu else jax.vmap(self.once)(indices)

        self.mesh = current_mesh() if self.uses_mesh else None
        if self.uses_mesh:
            self.devices = self.devices[:1]  # the mesh's devices act as one
        self.many: Any = jax.jit(many) if self.uses_mesh else Split(self.devices, many)

    @property
    def width(self) -> int:
        return sum(math.prod(shape.shape) for shape in self.shapes)

    def program(self) -> str:
        """A hash of the code, and of the arrays that it closes over, which its text may leave out."""
        with jax.set_mesh(self.mesh):
            digest = hashlib.sha256(self.traced.lower().as_text().encode())
        for constant in jaxprs.constants(self.traced.jaxpr):
            is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        return digest.hexdigest()

    def chunk_for(self, runs: int, asked: int | None) -> int:
        """How many runs to take at once: a multiple of the devices, that fits their memory."""
        return self.chunks(runs, asked).size

    def chunks(self, runs: int, asked: int | None) -> ChunkSize:
        """The same, ready to be halved. Their size does not depend on the number of cores."""
        chunks = ChunkSize(self.devices, min(asked, runs) if asked else self._preferred_chunk(runs))
        chunks.fit_memory(self._compiled, shrink=asked is None)
        return chunks

    def threads(self, cores: int, chunks: ChunkSize) -> int:
        """How many chunks to run at once, leaving half the machine's memory free."""
        if self.uses_mesh:  # programs that exchange data between devices must start in one order
            return 1
        fitting = usable_memory() / max(2 * len(self.devices) * chunks.bytes, 1)
        return max(int(min(thread_count(self.devices, cores), fitting)), 1)

    def run(self, first: int, count: int, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        """A row for each of `count` runs, and whether it succeeded. Spare places repeat the last run."""
        indices = (first + np.minimum(np.arange(chunk), count - 1)).astype(np.uint32)
        with jax.set_mesh(self.mesh):
            values, ok = jax.block_until_ready(self.many(indices))
        columns = [np.asarray(leaf, np.float64).reshape(chunk, -1) for leaf in jax.tree.leaves(values)]
        return np.concatenate(columns, 1)[:count], np.asarray(ok)[:count]

    def run_in(self, chunks: ChunkSize, runs: range) -> tuple[np.ndarray, np.ndarray]:
        """As `run`, in as many pieces as memory needs."""
        pieces = chunks.take(lambda some, size: self.run(some.start, len(some), size), runs, "run")
        rows, ok = map(np.concatenate, zip(*pieces, strict=True))
        return rows, ok

    def unflatten(self, flat: np.ndarray, as_given: bool = False) -> PyTree:
        """The experiment's pytree from vectors along the last axis, optionally in its own types."""
        ends = np.cumsum([math.prod(shape.shape) for shape in self.shapes])
        parts = [
            part.reshape(flat.shape[:-1] + shape.shape).astype(shape.dtype if as_given else float)[()]
            for part, shape in zip(np.split(flat, ends[:-1], -1), self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, parts)

    def _preferred_chunk(self, runs: int) -> int:
        most = _MOST_RUNS_PER_ACCELERATOR
        if self.devices[0].platform == "cpu":
            brief = _WORK_PER_CPU // jaxprs.work(self.traced.jaxpr.jaxpr)
            most = min(_MOST_RUNS_PER_CPU, brief, -(-runs // (len(self.devices) * _LEAST_CHUNKS)))
        most = min(most * len(self.devices), _MOST_RESULTS_PER_CHUNK // max(self.width, 1))
        return evened(runs, max(most, 1))

    def _compiled(self, chunk: int) -> Any:
        """JAX keeps it for `run`."""
        with jax.set_mesh(self.mesh):
            return self.many.lower(np.zeros(chunk, np.uint32)).compile()


def _traced(once: Any) -> tuple[Any, bool]:
    """One run's trace, and whether it needs the caller's mesh, which `shard_map` then cannot divide.

    It does if it names an axis, or closes over an array on explicit axes.
    """
    index = jax.ShapeDtypeStruct((), np.uint32)
    try:
        with jax.set_mesh(None):
            traced = once.trace(index)
        arrays = [one for one in jaxprs.constants(traced.jaxpr) if isinstance(one, jax.Array)]
        if not any(jax.typeof(one).sharding.mesh.explicit_axes for one in arrays):
            return traced, False
    except Exception:
        if current_mesh() is None:
            raise
    return once.trace(index), True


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
