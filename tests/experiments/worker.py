"""Runs one experiment in a process of its own, and prints the result."""

import json
import os
import signal
import sys

import jax

options = json.loads(sys.argv[1])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", options.get("devices", 1))
if address := options.get("coordinator"):
    # No collectives, so that nothing listens anywhere but on the coordinator's loopback address.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address,
        2,
        options["process"],
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )

import filtrax as fx  # noqa: E402
from filtrax.experiments import monte_carlo, runner  # noqa: E402
from tests.experiments.example import experiment  # noqa: E402

if limit := options.get("killed_at"):
    monte_carlo._SECONDS_BETWEEN_CHECKPOINTS = 0
    run = runner.Runner.run
    runner.Runner.run = lambda self, first, *rest: (
        os.kill(os.getpid(), signal.SIGKILL) if first >= limit else run(self, first, *rest)
    )

result = fx.monte_carlo(
    experiment, jax.random.key(0), 101, chunk=10, cores=1, checkpoint=options.get("checkpoint")
)
print(json.dumps([result.mean["loglik"], result.stderr["loglik"]]))
