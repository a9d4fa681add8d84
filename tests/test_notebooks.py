import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.example
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_and_draws_what_it_shows(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")  # a page of the manual may have left one open
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    scope = {"__name__": "notebook"}
    for cell in cells:
        exec(compile("".join(cell["source"]), path.name, "exec"), scope)
    stored = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    drawn = len(plt.get_fignums())
    plt.close("all")
    assert drawn == stored > 0
