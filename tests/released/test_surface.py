"""A program, script or config written for any release still works."""

import json
from pathlib import Path

import pytest

from jaxdebias.experiments.runner import loading
from released import surface

HERE = Path(__file__).parent
PINS = sorted(HERE.glob("*/surface.json"))


def breaks(then, now):
    """What can be written against the entries of `then`, but not against those of `now`."""
    for path, facts in then.items():
        if path not in now:
            yield f"{path} is gone"
            continue
        for fact, old in facts.items():
            new = now[path].get(fact)
            if new is None or not _still_holds(fact, old, new):
                yield f"{path}: {fact} was {old}, and is {new}"


def _still_holds(fact, old, new):
    match fact:
        case "positional":
            return new[: len(old)] == old
        case "named" | "choices":
            return set(old) <= set(new)
        case "arguments":
            return old.items() <= new.items()
        case "required":
            return set(new) <= set(old)
    return new == old


@pytest.mark.parametrize("pin", PINS, ids=lambda pin: pin.parent.name)
def test_nothing_is_lost_moved_or_made_compulsory(pin):
    released, today = json.loads(pin.read_text("utf-8")), surface.describe()
    assert [each for part in today for each in breaks(released[part], today[part])] == []


@pytest.mark.parametrize(
    ("fact", "old", "harmless", "harmful"),
    [
        ("positional", ["key", "f"], ["key", "f", "g"], ["key", "g", "f"]),
        ("named", ["key", "budget"], ["key", "weights", "budget"], ["key", "draws"]),
        ("choices", ["IWAE"], ["SNIS", "IWAE"], ["SNIS"]),
        ("arguments", {"--set": "+"}, {"--set": "+", "--new": 0}, {"--set": None}),
        ("required", ["key"], [], ["key", "budget"]),
        ("fields", ["value", "draws"], ["value", "draws"], ["value", "draws", "rows"]),
    ],
)
def test_a_break_is_told_from_an_addition(fact, old, harmless, harmful):
    then = {"name": {fact: old}}
    assert not any(breaks(then, {"name": {fact: harmless}, "other": {}}))
    assert any(breaks(then, {"name": {fact: harmful}}))
    assert any(breaks(then, {}))


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/configs/*.toml")), ids=lambda path: f"{path.parts[-3]}-{path.stem}"
)
def test_a_bundled_config_still_loads(path):
    for quick in False, True:
        assert loading.load(path, quick=quick)[1].study == path.stem
