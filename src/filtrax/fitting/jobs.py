"""Whole fits as compiled programs, each of which serves every series up to its size."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from filtrax.core.arrays import on_device, take
from filtrax.core.compiling import Packed, jit
from filtrax.core.eager import allows_padding, router
from filtrax.core.inputs import Inputs
from filtrax.core.model import Method, Model
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.padding import padded
from filtrax.core.recursion import Traits
from filtrax.core.scan import Series
from filtrax.fitting import ascent
from filtrax.fitting.fit import VARIANCE_FLOOR, result_of
from filtrax.fitting.optimiser import Optimiser
from filtrax.fitting.problem import FreeEntries, Problem
from filtrax.fitting.result import FitResult
from filtrax.host.devices import Split


class Settings(NamedTuple):
    optimiser: Optimiser
    method: Method | None = None
    tolerance: float = 1e-8
    max_steps: int = 2000


class Job(NamedTuple):
    """One fit. Its data has a leading axis of one, as a problem's has."""

    model: Model
    series: Series
    inputs: Inputs | None
    free_entries: FreeEntries

    def filled_out(self, size: int, method: Method | None, route_of: Any = None) -> "Job":
        """At a size that other series share, and on the route that its data is likely to need.

        Jobs of one structure can share `route_of`, which is their `router`.
        """
        y = np.asarray(self.series.y)
        built = self.model._built_model
        size = min(size, built.horizon or size)
        route_of = route_of or router(built, method, self.free_entries.like_built(self.model))
        length = np.int32(y.shape[1]) if allows_padding(built, method) else None
        series = Series(padded(y, size, 1), length, route_of(built, y))  # type: ignore[arg-type]
        if self.inputs is None:
            return self._replace(series=series)
        given: Any = take(to_host(self.inputs), 0)
        own = given.mapped(lambda leaf: leaf[: y.shape[1]])
        return self._replace(series=series, inputs=take(own.filled_out(size)._replace(rows=given.rows), None))  # type: ignore[index]

    def result(self, settings: Settings, ending: ascent.Ending, traits: Traits | None = None) -> FitResult:
        """For a job that is not filled out."""
        y = on_device(self.series.y)
        floor = on_device(y.dtype.type(VARIANCE_FLOOR))
        ending, logliks = on_device(Packed.of((ending, np.array([ending.loglik])))).unpacked()
        problem = Problem.of(ending.model, y, self.free_entries, settings.method, floor, self.inputs, traits)
        return result_of(settings.optimiser, problem, ending, logliks)


def started(job: Job, settings: Settings) -> Any:
    """Set off a job that is filled out. `endings` waits for it."""
    return _ascend(job, *_options(job, settings))


def together(
    devices: list[Any], jobs: list[Job], settings: Settings, size: int
) -> tuple[Split, tuple[Any, ...]]:
    """A program for up to `size` jobs that are alike, and its arguments. Spare places repeat the first job.

    The devices share the jobs. The program's result is `Packed`.
    """
    rows = list(map(Packed.of, jobs))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows, *rows[:1] * (size - len(rows)))
    return _program_on(tuple(devices)), (stacked, Packed.of(_options(jobs[0], settings)))


def endings(found: ascent.Ending, count: int = 1) -> list[ascent.Ending]:
    """On the host, with only the used part of each trace."""
    found = to_host(found)
    rows = [found]
    if found.loglik.ndim:
        rows = [
            jax.tree.map(lambda leaf, i=i: leaf[i, ...] if eqx.is_array(leaf) else leaf, found)
            for i in range(count)
        ]
    return [one._replace(trace=one.trace[: int(one.steps) + 1].copy()) for one in rows]


def _options(job: Job, settings: Settings) -> tuple[Any, ...]:
    optimiser, method, tolerance, max_steps = settings
    return optimiser, method, np.array([tolerance, VARIANCE_FLOOR], job.series.y.dtype), max_steps


@functools.cache
def _program_on(devices: tuple[Any, ...]) -> Split:
    def ascend_each(jobs: Packed, options: Packed) -> Packed:
        return jax.vmap(lambda job: Packed.of(_ascend(job.unpacked(), *options.unpacked())))(jobs)

    return Split(list(devices), ascend_each, shared=1)


@jit
def _ascend(
    job: Job, optimiser: Optimiser, method: Method | None, numbers: Array, max_steps: int
) -> ascent.Ending:
    tolerance, floor = numbers
    problem = Problem.of(job.model, job.series.y, job.free_entries, method, floor, job.inputs)
    problem = dataclasses.replace(problem, panel=job.series)
    return ascent.traced(optimiser.suited_to(problem), problem, job.model, tolerance, max_steps)
