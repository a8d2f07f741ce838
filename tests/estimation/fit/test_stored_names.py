"""The names in a saved fit are those of the released format, whatever the code calls things."""

import dataclasses
import json
import zipfile
from pathlib import Path

import pytest

import gravest as gv
from gravest.estimation._error_types import Correction
from gravest.estimation._specification import Specification
from gravest.estimation.fit.saved import _stored_names
from gravest.estimation.inference._covariance import Covariance
from gravest.numerics.tiles._tiled import Tiled
from tests.simulated import pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

SAVED = Path(__file__).parent / "saved"


def manifest_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("fit.json"))


@pytest.fixture
def renamed_classes():
    names = {kind: kind.__name__ for kind in _stored_names.node_kinds().values()}
    for kind in names:
        kind.__name__ = "Renamed"
    yield
    for kind, name in names.items():
        kind.__name__ = name


@pytest.mark.parametrize("name", ["version_1.gravest", "version_2.gravest"])
def test_a_released_file_is_written_again_as_it_was(name, renamed_classes, tmp_path):
    again = manifest_of(gv.load(SAVED / name).save(tmp_path / name))
    released = manifest_of(SAVED / name)
    assert sorted(again.pop("members")) == sorted(released.pop("members"))
    assert again | {"written_by": None} == released | {"written_by": None}


def test_the_table_has_every_kind_of_matrix_under_its_released_name():
    kinds = _stored_names.node_kinds()
    assert " ".join(kinds) == "Constant ByLocation Stored Patched Taken Applied OnDisk Lengths"
    assert set(kinds.values()) == set(Tiled.__subclasses__())


@pytest.mark.parametrize(
    ("record", "names"),
    [
        (Specification, _stored_names.SPECIFICATION),
        (Correction, _stored_names.CORRECTION),
        (Covariance, _stored_names.COVARIANCE),
    ],
)
def test_the_table_has_every_field(record, names):
    # The absence of `formula_rules` stands for `earlier_types`.
    fields = {each.name for each in dataclasses.fields(record)} - {"earlier_types"}
    assert set(names.values()) == fields


def test_a_renamed_field_keeps_its_stored_name(monkeypatch, tmp_path):
    fit = gv.ols("y ~ x", pairs(), ssc="stata")
    renamed = dataclasses.make_dataclass("Renamed", ["k_adj", "k_fixef", "G_adj", "G_df", "new"])
    correction = renamed(*dataclasses.astuple(fit._state.specification.correction))
    expected = manifest_of(fit.save(tmp_path / "before"))
    monkeypatch.setitem(vars(fit._state.specification), "correction", correction)
    monkeypatch.setitem(_stored_names.CORRECTION, "stata", "new")
    monkeypatch.setattr("gravest.estimation.fit.saved._storage.Correction", renamed)
    assert manifest_of(fit.save(tmp_path / "after")) == expected
    assert gv.load(tmp_path / "after")._state.specification.correction == correction
