"""The manual's examples run, page by page, and its links lead somewhere."""

import inspect
import pydoc
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import filtrax as fx
from tests.support import close
from tests.test_docstrings import PUBLIC

ROOT = Path(__file__).parent.parent
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


@pytest.mark.example
@PAGES
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```|`.*?`", "", text, flags=re.S)):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    exec(
        compile("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), page.name, "exec"),
        {"__name__": "example"},
    )
    plt.close("all")


def test_every_public_name_is_in_the_reference_and_its_index():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    shown = re.findall(r"^::: (\S+)", pages, re.M)
    assert sorted(re.findall(r"#(filtrax\.[\w.]+)", (ROOT / "docs/api.md").read_text("utf-8"))) == sorted(
        shown
    )
    found = [pydoc.locate(path) for path in shown]
    assert not [name for name, value in PUBLIC.items() if not inspect.ismodule(value) and value not in found]


def test_each_model_of_ones_own_takes_under_twenty_lines():
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-models.md").read_text("utf-8"), re.S)
    assert len(examples) == 5 and all(len(source.splitlines()) < 20 for source in examples)


def test_the_architecture_page_holds_a_whole_filter_in_under_100_lines():
    """Against the joint law of the data, which is a multivariate Student-t."""
    (source,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.S)
    assert len(source.splitlines()) < 100
    scope = {"__name__": "example"}
    exec(compile(source, "architecture.md", "exec"), scope)
    model = scope["NoisyLevel"](drift=0.3, df=5.0, scale=2.0)
    y = np.array([0.4, np.nan, -1.2, 3.0, 2.5])
    seen = np.flatnonzero(~np.isnan(y))
    shape = 4 * (1 + 0.3 * np.minimum.outer(seen, seen) + np.eye(len(seen)))
    close(fx.loglik(model, y), float(stats.multivariate_t(shape=shape, df=5).logpdf(y[seen])))
    last_state = 4 * (1 + 0.3 * seen)
    close(fx.filter(model, y).filtered.mean[-1], float(last_state @ np.linalg.solve(shape, y[seen])))
