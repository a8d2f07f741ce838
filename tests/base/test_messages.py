"""Messages keep their parts wherever they travel, and each front end spells only those."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pytest

import gravest as gv
from gravest._base._batches import run_batches
from gravest._base._errors import collecting, warn
from gravest._base._messages import HigherLimit, Keyword, Message, Remedy, Topic, parts_of
from gravest.cli._messages import with_flags, with_keys

USERS = "x='1' {} own=False"
SAID = Message("{}: pass {}.", USERS, Keyword("missing", "zero"), about=Topic.UNSTABLE)


@pytest.mark.parametrize(
    ("part", "python", "flag", "key"),
    [
        (Keyword("missing", "zero"), "missing='zero'", "--missing zero", 'missing = "zero"'),
        (Keyword("id", "it's"), 'id="it\'s"', r"--id 'it'\''s'", 'id = "it\'s"'),
        (Keyword("decimal", ","), "decimal=','", "--decimal ','", 'decimal = ","'),
        (
            Keyword("max_distance", 2.5),
            "max_distance=2.5",
            "--max-distance 2.5",
            "max_distance = 2.5",
        ),
        (Keyword("locations"), "locations=", "--locations", "[locations]"),
        (Keyword("area_unit", bare=True), "area_unit", "--area-unit", "area_unit"),
        (Keyword("positive", True), "positive=True", "--positive", "positive = true"),
        (HigherLimit("bins"), "gv.resources(limits={'bins': ...})", *["--limit bins=..."] * 2),
    ],
)
def test_each_front_end_spells_parts_and_leaves_text(part, python, flag, key):
    error = gv.DataError(Message("{}: {}", USERS, part))
    assert str(error) == error.args[0] == f"{USERS}: {python}"
    assert with_flags(error) == f"{USERS}: {flag}"
    assert with_keys(error) == f"{USERS}: {key}"


@pytest.mark.parametrize("remedy", Remedy)
def test_every_remedy_has_its_spellings(remedy):
    assert str(remedy) not in (with_flags(remedy), with_keys(remedy))


@pytest.mark.parametrize("kind", [gv.DataError, gv.GravestWarning])
def test_parts_survive_pickling_and_wrapping(kind):
    wrapped = pickle.loads(pickle.dumps(kind(Message("In a: {}", kind(SAID)))))
    assert type(wrapped) is kind and Topic.UNSTABLE in parts_of(wrapped)
    assert with_flags(wrapped) == f"In a: {USERS}: pass --missing zero."


def warning_job(batch):
    warn(SAID)
    return [np.array(batch)]


def test_warnings_keep_their_parts_in_batches_and_checkpoints(tmp_path):
    for _ in ("computed", "loaded"):
        with gv.resources(2, checkpoint=tmp_path), collecting() as messages:
            list(run_batches(warning_job, [1, 2]))
        assert [parts_of(message) for message in messages] == [SAID.parts]
        assert len(list(tmp_path.glob("*.npz"))) == 2


def test_templates_are_literal_and_have_a_slot_for_each_value():
    """A user's text in a template could hold braces, and a rare message is seldom run."""
    package = Path(gv.__file__).parent
    calls = [
        (f"{file.name}:{node.lineno}", *node.args)
        for file in package.rglob("*.py")
        if file.name != "_messages.py"
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Message"
    ]
    assert calls
    for where, template, *values in calls:
        assert isinstance(template, ast.Constant), where
        if not any(isinstance(value, ast.Starred) for value in values):
            assert template.value.count("{}") == len(values), where
