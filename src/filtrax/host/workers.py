"""Threads that call compiled programs side by side, which they can since JAX releases Python's lock."""

import collections
import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple, Self, TypeVar

import jax

from filtrax.host.devices import current_mesh

Out = TypeVar("Out")

# Results are taken in order, so the others need tasks in hand while a slow one finishes.
_TASKS_PER_THREAD = 8
_SECONDS_BETWEEN_LOOKS = 0.25

_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)


class Started(NamedTuple):
    """A task whose program the caller has set off, so that it needs no thread."""

    done: Callable[[], bool]
    result: Callable[[], Any]

    def __call__(self) -> Any:
        return self.result()


class Workers:
    """Runs tasks under the settings of the thread that entered it. With no threads, that one runs them.

    On leaving, it drops the tasks that have not begun and waits for the rest: a process that exits with a
    thread inside XLA may crash.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.abandoned = threading.Event()
        self.pool: futures.ThreadPoolExecutor | None = None
        self.settings: list[tuple[Any, Any]] = []
        self.under_way: collections.deque[futures.Future[Any] | Started] = collections.deque()

    def __enter__(self) -> Self:
        if self.threads:
            self.pool = futures.ThreadPoolExecutor(self.threads, "filtrax")
            pairs = zip(_settings(), self.pool.submit(_settings).result(), strict=True)
            self.settings = [ours for ours, theirs in pairs if ours[1] != theirs[1]]
            if not self._traces_alike():
                # JAX 0.10 tells a mesh that was set to none from one that was never set.
                self.settings.append((jax.set_mesh, current_mesh()))
                if not self._traces_alike():
                    self.pool.shutdown()
                    self.pool = None
        return self

    def __exit__(self, *error: object) -> None:
        self.abandoned.set()
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)

    def keep_up(self) -> bool:
        """Whether the latest task has ended, so that a core is free for the next."""
        return not self.under_way or self.under_way[-1].done()

    def in_order(
        self, tasks: Iterable[Callable[[], Out]], meanwhile: Callable[[], None] = lambda: None
    ) -> Iterator[Out]:
        """Each task's result. The caller's thread draws the tasks, and calls `meanwhile` as it waits."""
        if self.pool is None:
            yield from (task() for task in tasks)
            return
        under_way = self.under_way

        def next_result() -> Out:
            first = under_way.popleft()
            while not isinstance(first, Started) and not futures.wait([first], _SECONDS_BETWEEN_LOOKS).done:
                meanwhile()
            return first.result()

        for task in tasks:
            under_way.append(task if isinstance(task, Started) else self._submit(task))
            while under_way and (under_way[0].done() or len(under_way) >= _TASKS_PER_THREAD * self.threads):
                yield next_result()
        while under_way:
            yield next_result()

    def _submit(self, task: Callable[[], Out]) -> futures.Future[Out]:
        def as_the_caller() -> Out:
            _abandoned.set(self.abandoned)
            with contextlib.ExitStack() as stack:
                for manager, value in self.settings:
                    stack.enter_context(manager(value))
                return task()

        assert self.pool is not None
        return self.pool.submit(contextvars.copy_context().run, as_the_caller)

    def _traces_alike(self) -> bool:
        """False under a setting that cannot be copied, such as one from `jax.make_user_context`."""
        traces: list[None] = []
        witness = jax.jit(lambda: traces.append(None))
        witness.trace()
        self._submit(witness.trace).result()
        return len(traces) == 1


def stop_if_abandoned() -> None:
    """For a long task to call now and then, since only the main thread hears Ctrl-C."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise futures.CancelledError


def _settings() -> list[tuple[Any, Any]]:
    """Each of JAX's context managers, and its value in this thread."""
    states = [one for one in vars(jax).values() if isinstance(one, type(jax.enable_x64))]
    return [
        *((state, state.value) for state in states),
        (jax.disable_jit, jax.config.values["jax_disable_jit"]),
        (jax.set_mesh, current_mesh()),
    ]
