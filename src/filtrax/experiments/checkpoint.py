"""Checkpoints: a NumPy archive of a JSON header and plain arrays, replaced atomically."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filtrax.experiments.summary import Share, Summary
from filtrax.host.files import replacing

FORMAT = 1
_POLL_SECONDS = 0.2
_MOST_INTRODUCED = 1024


class Identity(NamedTuple):
    """What makes two calls the same experiment."""

    settings: dict[str, Any]
    program: str
    """A hash of the compiled experiment, which holds only while `versions` do."""
    versions: str
    probe: np.ndarray
    """The first runs' results, which must agree even after an upgrade."""


def write(path: Path, identity: Identity, share: Share) -> None:
    header: dict[str, Any] = {"format": FORMAT, "done": share.done, "succeeded": share.summary.succeeded}
    header |= {"settings": identity.settings, "program": identity.program, "versions": identity.versions}
    kept = np.concatenate(share.kept) if share.kept else np.zeros((0, len(share.summary.mean)))
    kept = kept[: share.done]  # an interrupt can fall between keeping a chunk and counting it
    arrays: dict[str, Any] = {
        "mean": share.summary.mean,
        "squares": share.summary.squares,
        "probe": identity.probe,
    }
    with replacing(path) as file:
        np.savez(file, header=json.dumps(header), failures=share.failures, kept=kept, **arrays)


def read(path: Path, identity: Identity) -> Share | None:
    """The saved progress, or `None` if there is no file."""
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            arrays = dict(archive)
        if (version := header["format"]) == FORMAT:
            summary = Summary(header["succeeded"], arrays["mean"], arrays["squares"])
            share = Share(header["done"], summary, arrays["failures"], [arrays["kept"]])
            saved = Identity(header["settings"], header["program"], header["versions"], arrays["probe"])
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is damaged, or is no checkpoint ({error}); it has been left alone"
        ) from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version}, newer than this filtrax reads; upgrade filtrax")
    if difference := _difference(saved, identity):
        raise ValueError(
            f"{path} is the checkpoint of {difference}; give another path, or delete it to start again"
        )
    return share


def read_when_done(path: Path, identity: Identity, runs: int) -> Share:
    """Another process's finished share, which a network file system may be slow to show."""
    while (share := read(path, identity)) is None or share.done < runs:
        time.sleep(_POLL_SECONDS)
    return share


def introduction(identity: Identity) -> list[Any]:
    """For the other processes, as JSON can hold it, with only some of a wide probe."""
    probe = identity.probe.ravel()
    return [*identity[:-1], probe[:: len(probe) // _MOST_INTRODUCED + 1].tolist()]


def require_agreement(introductions: list[Any]) -> None:
    """Every process compares the same pairs, and so comes to the same verdict."""
    first, *others = (Identity(*one)._replace(probe=np.array(one[-1])) for one in introductions)
    for process, other in enumerate(others, 1):
        if difference := _difference(first, other):
            raise ValueError(
                f"compared with process 0, process {process} has {difference}; every process must make the "
                "same call, with the same key and data, since monte_carlo shares out the runs itself"
            )


def _difference(saved: Identity, now: Identity) -> str | None:
    for name, value in now.settings.items():
        if saved.settings.get(name) != value:
            return f"a call that differs in {name}"
    alike = saved.probe.shape == now.probe.shape and np.allclose(
        saved.probe, now.probe, 1e-4, 0, equal_nan=True
    )
    if saved.versions == now.versions:
        return None if alike and saved.program == now.program else "another experiment"
    return (
        None if alike else f"another experiment, or of one whose results have changed since {saved.versions}"
    )
