"""An eager fit's starts, side by side on a CPU's cores."""

import functools
import time
from collections.abc import Callable

from jaxtyping import Array

from filtrax.core.compiling import can_steer
from filtrax.core.model import Model
from filtrax.fitting import ascent
from filtrax.fitting.optimiser import Optimiser
from filtrax.fitting.problem import Problem
from filtrax.host.progress import Progress
from filtrax.host.workers import Workers

# Steps are taken in Python, which one thread runs at a time. Below this for a likelihood, threads only lose.
_LEAST_SECONDS_COMPILED = 5e-4


def ascents(
    optimiser: Optimiser,
    problem: Problem,
    starts: list[Model],
    tolerance: Array,
    max_steps: int,
    cores: int,
    show: bool | None,
) -> list[ascent.Ending]:
    """Each start's ending, which is the same however many cores there are."""
    ascend = functools.partial(ascent.eagerly, optimiser, problem)
    cores = cores if _is_on_one_cpu(problem) else 1
    threads = min(cores, len(starts))
    probe = functools.partial(ascend, starts[0], tolerance, 0, False)
    if threads == 1 or not _repays_threads(probe):
        return [ascend(start, tolerance, max_steps, show, cores) for start in starts]
    endings: list[ascent.Ending] = []
    with Workers(threads) as workers, Progress("starts", len(starts), show) as bar:

        def report() -> None:
            bar.update(len(endings), "")

        tasks = (functools.partial(ascend, start, tolerance, max_steps, False) for start in starts)
        for ending in workers.in_order(tasks, report):
            endings.append(ending)
            report()
    return endings


def _is_on_one_cpu(problem: Problem) -> bool:
    """Programs that exchange data between devices must start in one order, which threads would not keep."""
    return can_steer(problem) and all(device.platform == "cpu" for device in problem.y.devices())


def _repays_threads(probe: Callable[[], object]) -> bool:
    """Whether `probe` waits long for XLA. Its first call also compiles, in the thread that hears Ctrl-C."""

    def seconds_waited() -> float:
        began = time.perf_counter() - time.thread_time()
        probe()
        return time.perf_counter() - time.thread_time() - began

    return all(seconds_waited() > _LEAST_SECONDS_COMPILED for _ in range(2))
