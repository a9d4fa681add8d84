"""One of two processes on the loopback address. It prints how each of several calls ended."""

import functools
import json
import os
import signal
import sys
import time

import jax
from jax._src.lib import _jax

address, me, folder, lateness = json.loads(sys.argv[1])
jax.config.update("jax_enable_x64", True)
if folder:
    jax.config.update("jax_cpu_collectives_implementation", None)
else:  # gloo would listen on the machine's outward address
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize(
    address, 2, me, cluster_detection_method="deactivate", coordinator_bind_address=address
)

import filtrax as fx  # noqa: E402
from filtrax.experiments import peers  # noqa: E402
from filtrax.experiments.runner import Runner  # noqa: E402

peers._SECONDS_BETWEEN_ROUNDS = 0.05
signal.signal(signal.SIGINT, signal.default_int_handler)
KEY = jax.random.key(0)
run = Runner.run
endings = {}


def call(name, experiment=jax.random.normal, key=KEY, runs=101, before=lambda first: None):
    """`before` is called with the first index of each chunk."""
    Runner.run = lambda self, first, *rest: (before(first), run(self, first, *rest))[1]
    try:
        options = {"keep": True, "chunk": 10, "cores": 1, "checkpoint": folder and f"{folder}/{name}"}
        endings[name] = fx.monte_carlo(experiment, key, runs, **options).values.tolist()
    except (Exception, KeyboardInterrupt) as error:
        endings[name] = f"{type(error).__name__}: {error}"


def in_second_share(action):
    return lambda first: action() if first == 500_020 else time.sleep(0.01)


time.sleep(lateness * me)
call("late", before=lambda first: time.sleep(lateness * (first == 90)))
call("key", key=jax.random.key(me))
call("runs", runs=100 + me)
call("experiment", lambda key: jax.random.normal(key) + 1e-9 * me)
call("argument", runs=1 - me)
call("error", runs=10**6, before=in_second_share(lambda: 1 / 0))
call("interrupt", runs=10**6, before=in_second_share(lambda: os.kill(os.getpid(), signal.SIGINT)))
with jax.set_mesh(jax.make_mesh((2,), ("b",))):
    call("mesh")
print(json.dumps(endings))
