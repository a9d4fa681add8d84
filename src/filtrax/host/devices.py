"""The devices that share a batch of independent rows."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from filtrax.core.arrays import on_device

Tree = TypeVar("Tree")


def current_mesh() -> Mesh | None:
    """The one that is set, as `jax.set_mesh` takes it."""
    return None if (mesh := jax.sharding.get_mesh()).empty else mesh


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Unlike `jax.set_mesh(None)`, this may be entered under a transform if no mesh is set."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def batch_devices() -> list[Any]:
    """This process's part of the mesh that is set; else the default device, if one is set; else all."""
    if (mesh := current_mesh()) is not None and mesh.local_devices:
        return list(mesh.local_devices)
    default = jax.default_device.value
    return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)


@contextlib.contextmanager
def only_on(device: Any) -> Iterator[None]:
    """With no mesh, and this device as the default."""
    usual = jax.default_device.value is None and device == jax.local_devices()[0]
    # Naming even the usual device would make every program a new one.
    with without_mesh(), contextlib.nullcontext() if usual else jax.default_device(device):
        yield


class Split:
    """`function`, jitted so that each device takes its own rows of the first argument. Call it with no mesh.

    `shared` further arguments go whole to every device.
    """

    def __init__(self, devices: list[Any], function: Callable[..., Any], shared: int = 0) -> None:
        self.place = devices[0]
        if len(devices) > 1:
            mesh = Mesh(np.array(devices), ("rows",))
            split = jax.P("rows")
            specs = (split, *[jax.P()] * shared)
            function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
            self.place = NamedSharding(mesh, split)
        self.program = jax.jit(function)

    def __call__(self, rows: Any, *shared: Any) -> Any:
        return self.program(jax.device_put(rows, self.place), *shared)

    def lower(self, rows: Any, *shared: Any) -> Any:
        return self.program.lower(jax.device_put(rows, self.place), *shared)


def off_mesh(tree: Tree) -> Tree:
    """`tree`, with any array that lies on a mesh copied to the default device. Call it with no mesh."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(map(_is_on_mesh, leaves)):
        return tree  # as it is, since rebuilding a model would lose its labels
    return jax.tree.unflatten(structure, [_copied(leaf) if _is_on_mesh(leaf) else leaf for leaf in leaves])


def thread_count(devices: list[Any], cores: int) -> int:
    """How many batches to run at once. Each of a CPU's devices takes a core of its own."""
    return -(-cores // len(devices)) if devices[0].platform == "cpu" else 1


def _is_on_mesh(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding)


def _copied(array: jax.Array) -> jax.Array:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(_copied(jax.random.key_data(array)), impl=jax.random.key_impl(array))
    return on_device(np.asarray(array))
