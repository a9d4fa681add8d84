"""The suites once more, on the filtrax of another commit, so that both can be timed in one process."""

import io
import re
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = "released_benchmarks"


def extract(commit, folder):
    """That commit's package, as `folder`."""
    archive = subprocess.check_output(["git", "archive", f"{commit}:src/filtrax"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    return folder


def install(commit, folder):
    """Make `PACKAGE` importable: today's benchmarks, importing that commit's source under another name."""
    extract(commit, folder / "released_filtrax")
    (folder / PACKAGE).mkdir()
    for path in (ROOT / "benchmarks").glob("*.py"):
        (folder / PACKAGE / path.name).write_bytes(path.read_bytes())
    for path in folder.rglob("*.py"):
        renamed = re.sub(
            r"\b(from|import|jax,) (filtrax|benchmarks)\b", r"\1 released_\2", path.read_text("utf-8")
        )
        path.write_text(renamed, "utf-8")
    sys.path.append(str(folder))
