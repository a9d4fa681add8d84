"""Chains side by side: their starts, their warm-up and their draws.

The warm-up goes in windows. After each, the chains' scatter about their own means reshapes the one frame
that they share, so four chains learn the posterior's shape in a quarter of the steps that each would need.
"""

import functools
import threading
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from filtrax.bayes import kernels, laplace
from filtrax.bayes.density import Target, density_and_gradient_at, density_at, status_at
from filtrax.bayes.kernels import Chain, Record, Tuning
from filtrax.bayes.laplace import Frame, Vector
from filtrax.core.arrays import take
from filtrax.core.compiling import Packed
from filtrax.core.numpy_or_jax import to_host
from filtrax.core.status import FilterError
from filtrax.host.progress import Progress
from filtrax.host.workers import Workers, stop_if_abandoned

# Shares of the warm-up. The last tunes the step size alone.
_WINDOWS = 0.1, 0.15, 0.2, 0.3, 0.25
_SECONDS_PER_STRETCH = 0.25
_SCATTER_OF_STARTS = 1.5
_NOISE_DRAWS = 12
# The best random walk on a Gaussian (Roberts, Gelman and Gilks, 1997), times the root of its dimension.
_WALK = 2.38


class Run(NamedTuple):
    """The draws, with chains and draws leading."""

    positions: Float[np.ndarray, "chains draws coordinates"]
    records: Record
    failure: str
    """What the filter says at a point where it failed, if it ever did."""
    noise: float
    """The standard deviation of a random log-likelihood, amid the draws."""


class Sampler:
    def __init__(self, target: Target, key: PRNGKeyArray, chains: int, acceptance: float) -> None:
        self.given = Packed.of(target)
        self.origin = target.chart.origin
        self.noisy = target.problem.traits.noisy
        self.on_cpu = all(device.platform == "cpu" for device in target.problem.y.devices())
        self.acceptance = acceptance
        self.keys = jax.random.split(key, chains + 1)
        self.random = np.random.default_rng(np.asarray(jax.random.key_data(self.keys))[-1])
        self.chains = chains
        self.done = [0] * chains

    def run(self, warmup: int, draws: int, cores: int, show: bool | None) -> Run:
        with np.errstate(all="ignore"):
            frame = self._first_frame()
            points = [self._start(frame) for _ in range(self.chains)]
        steps = [_WALK / np.sqrt(len(self.origin)) if self.noisy else len(self.origin) ** -0.25] * self.chains
        lengths = [int(size) for size in np.diff(np.round(warmup * np.cumsum((0, *_WINDOWS)))) if size]
        threads = min(cores, self.chains) if self.on_cpu and min(cores, self.chains) > 1 else 0
        label = "Metropolis" if self.noisy else "NUTS"
        with Workers(threads) as workers, Progress(label, self.chains * (warmup + draws), show) as bar:
            for window, length in enumerate([*lengths, draws]):
                warming = window < len(lengths)
                report = functools.partial(self._report, bar, "warming up" if warming else "sampling")
                chains = [self._chain(frame, point, step) for point, step in zip(points, steps, strict=True)]
                chains, records = self._window(frame, chains, length, warming, workers, report)
                positions = frame.centre + records.z @ frame.basis.T
                points = list(positions[:, -1])
                steps = [np.exp(chain.tuning.log_step_size_avg) for chain in chains]
                if window < len(lengths) - (not self.noisy):
                    frame = Frame(np.mean(points, 0), frame.basis @ _reshaped(records))
        strays = frame.centre + records.stray[records.failed] @ frame.basis.T
        failure = self._status(strays[0]).message if len(strays) else ""
        return Run(positions, records, failure, self._noise(positions.mean((0, 1))) if self.noisy else 0.0)

    def _evaluate(self, point: Vector) -> tuple[float, Vector]:
        point = point.astype(self.origin.dtype)
        if self.noisy:
            return float(density_at(self.given, point, self._draw())), 0 * point
        value, gradient = density_and_gradient_at(self.given, point)
        return float(value), np.asarray(gradient, float)

    def _draw(self) -> Any:
        return self.random.integers(2**32, dtype=np.uint32) if self.noisy else None

    def _status(self, point: Vector) -> Any:
        return status_at(self.given, point.astype(self.origin.dtype), self._draw())

    def _noise(self, point: Vector) -> float:
        values = np.array([self._evaluate(point)[0] for _ in range(_NOISE_DRAWS)])
        finite = np.isfinite(values)
        return float(values[finite].std(ddof=1)) if finite.sum() > 1 else np.inf

    def _first_frame(self) -> Frame:
        start = self.origin.astype(float)
        noise = self._noise(start) if self.noisy else 0.0
        if not np.isfinite(noise if self.noisy else np.append(*self._evaluate(start))).all():
            status = self._status(start)
            cause = "the log density or its gradient is not finite" if status.ok.all() else status.message
            raise FilterError(f"the chains could not begin from this model: {cause}", status)
        if not self.noisy:
            return laplace.by_curvature(self._evaluate, start)

        def value(point: Vector) -> float:
            return float(np.logaddexp.reduce([self._evaluate(point)[0] for _ in range(3)]))

        return laplace.by_probing(value, Frame(start, np.eye(len(start))), noise)

    def _start(self, frame: Frame) -> Vector:
        """More scattered than the posterior, so that R-hat can tell if the chains do not meet."""
        offset = _SCATTER_OF_STARTS * frame.basis @ self.random.standard_normal(len(self.origin))
        least = self._evaluate(frame.centre)[0] - 20 - 5 * len(self.origin)
        for share in 0.5 ** np.arange(20):
            value, gradient = self._evaluate(frame.centre + share * offset)
            if value > least and np.isfinite(gradient).all():
                return frame.centre + share * offset
        return frame.centre

    def _chain(self, frame: Frame, point: Vector, step_size: float) -> Chain:
        value, gradient = self._evaluate(point)
        z = np.linalg.solve(frame.basis, point - frame.centre)
        numbers: Any = self._cast((z, -np.inf if np.isnan(value) else value, frame.basis.T @ gradient))
        return Chain(*numbers, to_host(kernels.begun_tuning(self._cast(step_size))))  # type: ignore[call-arg]

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.origin.dtype), tree)

    def _report(self, bar: Progress, stage: str) -> None:
        bar.update(sum(self.done), stage)

    def _window(
        self, frame: Frame, chains: list[Chain], length: int, warming: bool, workers: Workers, report: Any
    ) -> tuple[list[Chain], Record]:
        # A noisy likelihood caps the acceptance rate, so aiming for one would shrink the steps to nothing.
        tuning = Tuning(self._cast(self.acceptance), np.asarray(warming and not self.noisy))
        shared = self.given, self._cast(frame), tuning
        first = self.done[0]
        caller = threading.current_thread()

        def run(advance: Any, chain: Chain, key: Array, which: slice) -> tuple[Chain, Record]:
            parts = []
            done, count = 0, 1
            while done < length:
                stop_if_abandoned()
                began = time.perf_counter()
                chain, records = to_host(
                    advance(*shared, np.int32(first + done), np.int32(count), chain, key)
                )
                parts.append(take(records, np.s_[None, :count] if self.on_cpu else np.s_[:, :count]))
                done += count
                self.done[which] = [first + done] * len(self.done[which])
                if threading.current_thread() is caller:
                    report()
                affordable = count * _SECONDS_PER_STRETCH / max(time.perf_counter() - began, 1e-6)
                count = min(max(int(affordable), 1), kernels.MOST_TRANSITIONS, length - done)
            return chain, jax.tree.map(lambda *columns: np.concatenate(columns, 1), *parts)

        if not self.on_cpu:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
            ended, records = run(kernels.advance_together, stacked, self.keys[:-1], np.s_[:])
            return [take(ended, i) for i in range(self.chains)], records
        keys = list(self.keys)
        # Compiled once, and in the thread that hears Ctrl-C.
        kernels.advance(*shared, np.int32(0), np.int32(0), chains[0], keys[0])
        tasks = (
            functools.partial(run, kernels.advance, chain, keys[i], np.s_[i : i + 1])
            for i, chain in enumerate(chains)
        )
        ended, each = zip(*workers.in_order(tasks, report), strict=True)
        report()
        return list(ended), jax.tree.map(lambda *columns: np.concatenate(columns), *each)


def _reshaped(records: Record) -> Float[np.ndarray, "coordinates coordinates"]:
    """A root of the chains' covariance, drawn towards the frame's own if the window has few moves."""
    z = records.z.astype(float)
    size = z.shape[-1]
    moves = (z[:, 1:] != z[:, :-1]).any(-1).sum()
    if moves < 2 * len(z):
        return np.eye(size) / 2
    offsets = (z - z.mean(1, keepdims=True)).reshape(-1, size)
    cov = offsets.T @ offsets / len(offsets)
    # Variances need a few moves; correlations need several for each coordinate.
    variances = (moves * np.diag(cov) + 3) / (moves + 3)
    trust = moves / (moves + 5 * size)
    return np.linalg.cholesky(trust * cov + (1 - trust) * np.diag(variances))
