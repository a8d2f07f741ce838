"""Printing tiled flows makes no pass over the pairs."""

from dataclasses import replace

import pytest

import gravest as gv
from gravest.data.flows._flows import table_of
from gravest.data.flows._tiled_table import TiledTable
from gravest.numerics.tiles import _passes
from tests.tiled.cities import both

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def first_line(flows, monkeypatch):
    monkeypatch.setattr(_passes, "_pass", lambda *_: pytest.fail("a pass was started"))
    return repr(flows).splitlines()[0]


@pytest.mark.parametrize("options", [{}, {"own": False}, {"max_distance": 12}])
def test_the_counts_are_those_of_the_stored_form(options, monkeypatch):
    stored, tiled = both(**options)
    assert first_line(tiled, monkeypatch) == first_line(stored, monkeypatch)


def test_counts_that_would_need_a_pass_are_left_out(monkeypatch):
    near, every = both(max_distance=12)[1], both()[1]
    table, whole = table_of(near), table_of(every)
    uncounted = gv.Flows(TiledTable(table.parts, replace(table.pairs), table.stored))
    smooth = gv.Flows(whole.with_columns({"flow": 1 / whole.values("distance")}))
    assert first_line(uncounted, monkeypatch).startswith("Flows: up to 4,900 pairs among 70 ")
    assert first_line(smooth, monkeypatch).startswith("Flows: 4,900 pairs among 70 locations. ")
