"""Keeping programs on disk, so that a later process need neither trace nor compile them."""

import atexit
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from filtrax.core import compiling
from filtrax.host.traces import Traces

MOST_BYTES = 500 * 2**20

_ENTRIES = "*-trace", "*-cache"
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")


def cache_programs(folder: str | Path | None = None) -> None:
    """Keep compiled programs on disk from now on, so that later processes start in a fraction of the time.

    It turns on JAX's persistent cache, which serves your own `jit` too; if you have already given that a
    folder, it keeps it. The least recently used programs go once they pass 500 MB. A folder that cannot be
    written, or a damaged file, only costs time.

    Args:
        folder: Where to keep them; by default `filtrax` in your cache folder, such as `~/.cache`. Programs
            are code, so nobody else should be able to write there.

    Example:
        >>> fx.cache_programs()  # doctest: +SKIP
    """
    _IN_FORCE.close()
    _IN_FORCE.enter_context(caching(folder))


_IN_FORCE = contextlib.ExitStack()
atexit.register(_IN_FORCE.close)


@contextlib.contextmanager
def caching(folder: str | Path | None = None) -> Iterator[None]:
    from platformdirs import user_cache_path

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, RuntimeError):  # the second if there is no home
            path = user_cache_path("filtrax") if folder is None else Path(folder).expanduser().absolute()
            path.mkdir(0o700, parents=True, exist_ok=True)
            _prune(path)
            stack.callback(_prune, path)
            stack.enter_context(compiling.remembering(Traces(path)))
            stack.enter_context(
                configured(
                    jax_compilation_cache_dir=jax.config.values["jax_compilation_cache_dir"] or str(path),
                    jax_persistent_cache_min_compile_time_secs=0.0,
                )
            )
        yield


@contextlib.contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """With these settings of JAX's cache."""

    def change(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in settings}
    change(settings)
    try:
        yield
    finally:
        change(before)


def mended(warning: str) -> bool:
    """Whether this is JAX's warning about its cache. A damaged entry is removed: JAX never replaces one."""
    found = _TROUBLE.match(warning)
    if found and found[1] == "reading":
        for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[2]}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()
    return found is not None


def _prune(folder: Path) -> None:
    """Remove the least recently used entries beyond the bound, and no other file."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for pattern in _ENTRIES for path in folder.glob(pattern)]
        kept = 0
        for facts, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
            kept += facts.st_size
            if kept > MOST_BYTES:
                path.unlink(missing_ok=True)
