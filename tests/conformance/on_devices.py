"""Compiled for two real devices, in a process of its own: a sharded batch equals a loop over its series."""

import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import numpy as np  # noqa: E402

import filtrax as fx  # noqa: E402
from tests.support import close  # noqa: E402

MODELS = {
    "kalman": lambda a: fx.LinearGaussian(a, 0.5, 1, 1, 0, 2),
    "hmm": lambda a: fx.HMM(None, [[0.9, 0.1], [0.2, 0.8]], fx.emissions.Gaussian(a * np.arange(2), 1)),
}
# Long enough for a steady state, and many enough to vectorise. Only one device's share has a gap.
ys = np.random.default_rng(0).normal(size=(16, 256))
ys[3, 200] = np.nan
rows = jax.P("series")
explicit = jax.make_mesh((2,), ("series",), (jax.sharding.AxisType.Explicit,))
automatic = jax.make_mesh((2,), ("series",), (jax.sharding.AxisType.Auto,))


def loglik(a, y):
    return fx.loglik(MODELS[sys.argv[1]](a), y)


def sharded(mesh):
    return jax.device_put(ys, jax.NamedSharding(mesh, rows))


batch = jax.vmap(loglik, (None, 0))
by_shard = jax.shard_map(batch, mesh=explicit, in_specs=(jax.P(), rows), out_specs=rows)
single = jax.jit(jax.value_and_grad(loglik))
values, slopes = np.array([single(0.8, y) for y in ys]).T

for function, mesh in (batch, explicit), (jax.jit(batch), automatic), (jax.jit(by_shard), explicit):
    found = function(0.8, sharded(mesh))
    close(found, values)
    assert not found.sharding.is_fully_replicated
with jax.set_mesh(explicit):
    for function in batch, by_shard:
        gradient = jax.jit(jax.grad(lambda a, ys, function=function: function(a, ys).sum()))
        close(gradient(0.8, sharded(explicit)), float(slopes.sum()))
