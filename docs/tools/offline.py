"""MkDocs hook: make the site work from disk, and ask nothing of the network."""

import json
import re
from pathlib import Path
from typing import Any

# A page opened from disk may not start a worker from a file, but may from a string.
_SEARCH = """\
if (location.protocol === "file:") {
  const source = new Blob([%s], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() { super(URL.createObjectURL(source)); }
  };
}
"""
# The theme would fetch these for diagrams, of which there are none, and for browsers too old for MathML.
_FETCHED = re.compile(r'https://[^"]+/(?:mermaid\.min\.js|resize-observer-polyfill)')


def on_post_build(config: Any) -> None:
    site = Path(config.site_dir)
    scripts = site / "assets/javascripts"
    (worker,) = scripts.glob("workers/search.*.js")
    (site / config.extra["polyfills"][0]).write_text(_SEARCH % json.dumps(worker.read_text("utf-8")), "utf-8")
    for bundle in scripts.glob("bundle.*.js"):
        bundle.write_text(_FETCHED.sub("data:,", bundle.read_text("utf-8")), "utf-8")
    for source_map in site.glob("assets/**/*.map"):
        source_map.unlink()
