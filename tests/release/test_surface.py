"""A program written against a release keeps working. Its stored files are tested beside their readers."""

import json
from pathlib import Path

import pytest

from tests.release import surface

pytestmark = pytest.mark.oldest

RELEASES = sorted(Path(__file__).parent.glob("*.jsonl"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def pinned(part):
    rows = [json.loads(line) for path in RELEASES for line in path.read_text().splitlines()]
    found = [(name, value) for kind, name, value in rows if kind == part]
    assert found
    return found


def accepts_every_call(now, released):
    places = [name for name, kind, _ in released if kind in POSITIONAL]
    if [name for name, kind, _ in now if kind in POSITIONAL][: len(places)] != places:
        return False
    before = {name: default for name, _, default in released}
    after = {name: default for name, _, default in now}
    added = [default for name, kind, default in now if name not in before and not kind.startswith("VAR")]
    kept = all(
        name in after and default in (surface.REQUIRED, after[name]) for name, default in before.items()
    )
    return kept and surface.REQUIRED not in added


def test_every_name_and_argument_is_kept():
    now = surface.names()
    broken = [
        name for name, was in pinned("names") if name not in now or not accepts_every_call(now[name], was)
    ]
    assert broken == []


@pytest.mark.parametrize("part", surface.LISTS)
def test_nothing_listed_is_lost(part):
    now = surface.LISTS[part]()
    lost = [(name, item) for name, items in pinned(part) for item in items if item not in now.get(name, ())]
    assert lost == []


@pytest.mark.parametrize(
    ("changed", "compatible"),
    [
        (lambda a, b=1, *, c=2, new=0: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, b=3, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_the_pin_tells_a_break_from_an_addition(changed, compatible):
    released = surface._parameters(lambda a, b=1, *, c=2: None)
    assert accepts_every_call(surface._parameters(changed), released) == compatible
