"""Long work says so early and once, by a clock that the tests move."""

import itertools
from types import SimpleNamespace

import pytest

import gravest as gv
from gravest._base import _progress
from gravest._base._batches import run_batches
from gravest.numerics.tiles import _passes
from tests.tiled.cities import GRAVITY, SMALL, both


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(_progress, "monotonic", lambda: clock.now)
    monkeypatch.setattr(_progress, "_last_long", {})
    return clock


@pytest.mark.parametrize(
    ("seconds", "notices"),
    [
        ([10] * 30, {1: "5 minutes"}),
        ([1] * 180, {2: "3 minutes"}),
        ([1] * 50, {}),
        ([2] + [0.01] * 999, {}),
    ],
)
def test_a_loop_is_announced_once_its_pace_is_known(seconds, notices, clock, capsys):
    said = {}
    for done, step in enumerate(_progress.with_progress(seconds, "Work")):
        if text := capsys.readouterr().err:
            said[done] = text
        clock.now += step
    assert said == {n: f"gravest: Work: this will take about {t}.\n" for n, t in notices.items()}


def test_batches_are_announced_after_the_first(clock, capsys):
    def job(batch):
        clock.now += 3600
        return []

    with gv.resources(1):
        next(run_batches(job, range(5), "Bootstrap"))
    assert capsys.readouterr().err == "gravest: Bootstrap: this will take about 5 hours.\n"


@pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
def test_a_tiled_fit_is_announced_once_for_all_its_passes(clock, capsys, monkeypatch):
    flows = both()[1]
    monkeypatch.setattr(_progress, "monotonic", itertools.count(0, 5).__next__)
    monkeypatch.setattr(_passes, "_TIMED_PASS", 0)
    with gv.resources(1, memory=SMALL):
        gv.ppml(GRAVITY, flows)
    assert capsys.readouterr().err.count("A pass over the pairs takes about 5 s") == 1


def test_a_fit_in_memory_is_announced_by_its_size(capsys, monkeypatch):
    flows, formula = gv.simulate_city(10), "flow ~ log(distance) | origin + destination"
    gv.ppml(formula, flows)
    assert not capsys.readouterr().err
    monkeypatch.setattr("gravest.estimation._pipeline._PROJECTION", 0.3)
    gv.ppml(formula, flows)
    assert "1 regressor on 100 rows will take about 10 minutes" in capsys.readouterr().err
