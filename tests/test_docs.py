"""The manual's examples run, page by page, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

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
