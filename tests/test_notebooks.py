import ast
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import filtrax as fx

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)


def cells_of(path, kind):
    return [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == kind]


def run(cell, name, scope):
    """The value of the cell's last line, which a notebook would show."""
    tree = ast.parse("".join(cell["source"]))
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, name, "exec"), scope)
    return last and eval(compile(ast.Expression(last), name, "eval"), scope)


@pytest.mark.example
@pytest.mark.parametrize(
    "path",
    [
        # Its chains take a minute.
        pytest.param(path, id=path.stem, marks=[pytest.mark.exhaustive] * ("posterior" in path.stem))
        for path in sorted(FOLDER.glob("*.ipynb"))
    ],
)
def test_runs_to_the_pictures_and_verdicts_that_it_shows(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")  # a page of the manual may have left one open
    cells = cells_of(path, "code")
    scope = {"__name__": "notebook"}
    for cell in cells:
        if isinstance(shown := run(cell, path.name, scope), fx.FitResult):
            headline = cell["outputs"][-1]["data"]["text/plain"][0]
            assert shown.diagnostics()["rejects"].any() == ("reject" in headline)
    stored = sum("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])
    drawn = len(plt.get_fignums())
    plt.close("all")
    assert drawn == stored > 0


@each_notebook
def test_is_stored_as_one_clean_run(path):
    cells = cells_of(path, "code")
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(cell["metadata"] for cell in cells)
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        assert set(output.get("data", {})) <= {"text/plain", "text/html", "image/png"}
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"Warning|site-packages| at 0x", text)


@each_notebook
def test_has_one_title_and_links_to_files_that_exist(path):
    prose = "\n".join("".join(cell["source"]) for cell in cells_of(path, "markdown"))
    assert [title.start() for title in re.finditer(r"^# ", prose, re.MULTILINE)] == [0]
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (FOLDER / target).is_file(), target
