"""Run pages' examples and renew what they show: `python docs/tools/refresh.py docs/start.md`.

A `text` block straight after a `python` block becomes what that printed, and a picture straight after either
becomes the figure that it drew.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt

_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?P<printed>\n```text\n.*?```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<path>[^)]+)\)\n)?",
    re.DOTALL,
)


def refresh(page: Path) -> None:
    scope = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(example["code"], page.name, "exec"), scope)
        if example["picture"]:
            plt.savefig(page.parent / example["path"], dpi=110, bbox_inches="tight")
        plt.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        printed = f"\n```text\n{lines}```\n" if example["printed"] else ""
        return f"```python\n{example['code']}```\n{printed}{example['picture'] or ''}"

    page.write_text(_EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    for name in sys.argv[1:]:
        refresh(Path(name))
