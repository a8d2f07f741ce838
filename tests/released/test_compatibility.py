"""A program written against the released names, arguments, flags and study keys still works."""

import json
from pathlib import Path

import pytest

from tests.released.interface import interface, parameters

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text(encoding="utf-8"))


def read(words):
    """Names by position, names by keyword, and those that must be given."""
    end = next((place for place, word in enumerate(words) if word[0] == "*"), len(words))
    start = words.index("/") if "/" in words else 0

    def names(some):
        return [word.rstrip("=") for word in some if word[0] not in "*/"]

    required = names(word for word in words if not word.endswith("="))
    return names(words[:end]), names(words[start:]), required


def broken_calls(old, new):
    """The ways in which a call that suited the `old` parameters can fail on the `new`."""
    (places, keywords, required), (new_places, new_keywords, now_required) = read(old), read(new)
    problems = [f"{name} is no keyword" for name in keywords if name not in new_keywords]
    problems += [f"{name} is required" for name in now_required if name not in required]
    problems += [f"{word} is gone" for word in ("*args", "**kwargs") if word in set(old) - set(new)]
    if places != (new_places if "*args" in old else new_places[: len(places)]):
        problems.append(f"the positions were {places} and are {new_places}")
    return problems


def missing(old, new):
    return [f"{word} is gone" for word in old if word not in new]


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.parametrize("section", RELEASED)
def test_all_that_was_released_is_still_there(section, today):
    compare = broken_calls if section in ("calls", "commands") else missing
    problems = {
        name: compare(old.split(), today[section][name]) if name in today[section] else ["is gone"]
        for name, old in RELEASED[section].items()
    }
    assert problems
    assert {name: found for name, found in problems.items() if found} == {}


def test_no_attribute_has_become_a_method(today):
    members = {
        f"{owner}.{name}" for owner, old in RELEASED["attributes"].items() for name in old.split()
    }
    assert members & set(today["calls"]) <= set(RELEASED["calls"])


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, *, c=1: 0, False),
        (lambda a=0, b=1, c=1, *, d=1: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, renamed=1, *, c=1: 0, True),
        (lambda a, c=1, b=1: 0, True),
        (lambda a, *, b=1, c=1: 0, True),
        (lambda a, /, b=1, *, c=1: 0, True),
        (lambda a, b, *, c=1: 0, True),
        (lambda a, b=1, *, c=1, d: 0, True),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(changed, breaks):
    released = parameters(lambda a, b=1, *, c=1: 0)
    assert bool(broken_calls(released, parameters(changed))) == breaks
