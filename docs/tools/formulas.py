"""MkDocs hook: turn the TeX that arithmatex marks into MathML, which browsers typeset with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.formulas")

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[2])
        # Renderers of plain Markdown know `aligned`, and latex2mathml knows it as `align*`.
        mathml = convert(tex.replace("{aligned}", "{align*}"), display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):
            log.warning("%s: cannot typeset %s", page.file.src_uri, ", ".join(unknown))
        # It takes `\sim` and `\log` for letters, which would get no space around them.
        mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>&sim;</mo>")
        mathml = mathml.replace("<mi>log</mi>", '<mo lspace="0.17em" rspace="0.17em">log</mo>')
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return _MARKED.sub(typeset, content)
