"""MkDocs hook: give the site a page for each notebook, and for each other file that the manual links to.

Links are written to work in the repository. Those that leave `docs/` are pointed at these pages.
"""

import base64
import html
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
NOTEBOOKS = ROOT / "notebooks"

# Code is matched first, so that nothing in it is taken for a link.
_LINK = re.compile(r"^(`{3,}).*?^\1|`[^`\n]*`|(?<=\]\()(?P<target>[^():#\s]+)(?=[#)])", re.DOTALL | re.M)
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_TEXT_FILES = {".md", ".py", ".toml"}


def on_config(config: Any) -> None:
    (section,) = (entry for entry in config.nav if "Notebooks" in entry)
    section["Notebooks"] = [_page_for(path) for path in (NOTEBOOKS, *_notebooks())]


def on_files(files: Files, config: Any) -> None:
    def add(uri: str, content: str | bytes) -> None:
        files.append(File.generated(config, uri, content=content))

    def relinked(text: str, folder: Path, uri: str) -> str:
        def relink(match: re.Match[str]) -> str:
            # A broken link is left for MkDocs to report.
            if not match["target"] or not (target := (folder / match["target"]).resolve()).exists():
                return match[0]
            page = _page_for(target)
            if page.startswith("repository/") and page not in files.src_uris:
                add(page, _listing(target) if page.endswith(".md") else target.read_bytes())
            return Path(os.path.relpath(page, Path(uri).parent)).as_posix()

        return _LINK.sub(relink, text)

    for file in files.documentation_pages():
        file.content_string = relinked(file.content_string, (DOCS / file.src_uri).parent, file.src_uri)

    contents = [
        "# Notebooks\n",
        "Worked analyses, shown with their stored output. To run one, open it from `notebooks/`.\n",
    ]
    for path in _notebooks():
        uri, pictures = _page_for(path), {}
        text = "\n\n".join(_cells(path, pictures))
        add(uri, relinked(text, NOTEBOOKS, uri))
        for name, picture in pictures.items():
            add(f"notebooks/{name}", picture)
        title = re.search(r"^# (.+)", text, re.M)
        contents.append(f"1. [{title[1] if title else path.stem}]({path.stem}.md)")
    add(_page_for(NOTEBOOKS), "\n".join(contents))


def _notebooks() -> list[Path]:
    return sorted(NOTEBOOKS.glob("*.ipynb"), key=lambda path: path.stem.partition("_")[0].zfill(3))


def _page_for(path: Path) -> str:
    """Where the site shows a file or folder of the repository."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(DOCS):
        return "index.md" if path == DOCS else path.relative_to(DOCS).as_posix()
    if path == NOTEBOOKS:
        return "notebooks/index.md"
    if path.suffix == ".ipynb":
        return f"notebooks/{path.stem}.md"
    name = path.relative_to(ROOT).as_posix().removesuffix(".md")
    return f"repository/{name}.md" if path.is_dir() or path.suffix in _TEXT_FILES else f"repository/{name}"


def _listing(path: Path) -> str:
    def shown(file: Path) -> str:
        text = file.read_text("utf-8")
        return text if file.suffix == ".md" else _fenced(text, file.suffix[1:])

    title = f"# {path.relative_to(ROOT).as_posix()}"
    if path.is_file():
        return f"{title}\n\n{shown(path)}"
    inside = sorted(file for file in path.iterdir() if file.suffix in _TEXT_FILES)
    return "\n\n".join([title, *(f"## {file.name}\n\n{shown(file)}" for file in inside)])


def _fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def _cells(path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """A notebook as Markdown. Its pictures are added to `pictures`, by the names that the text uses."""
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source
        elif cell["cell_type"] == "code":
            yield _fenced(source, "python")
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output.get("text", "")}
            data = {kind: "".join(lines) for kind, lines in data.items()}
            if "image/png" in data:
                name = f"{path.stem}_{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                yield f"![The figure that the code above draws]({name})"
            elif "text/html" in data:
                table = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
                yield f'<div class="output">{table}</div>'
            elif text := _COLOUR.sub("", data.get("text/plain", "")).rstrip():
                yield f'<div class="output"><pre>{html.escape(text)}</pre></div>'
