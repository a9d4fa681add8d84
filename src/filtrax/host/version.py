"""Which filtrax this is."""

import functools
import hashlib
from importlib.metadata import version
from pathlib import Path


@functools.cache
def build() -> str:
    """The version and a hash of the source, any change to which may change a program."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"{version('filtrax')}+{hashlib.sha256(b''.join(map(Path.read_bytes, sources))).hexdigest()[:8]}"
