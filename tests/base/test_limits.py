"""Counts beyond a limit are refused by name, and every stated way to raise one works."""

import re
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import gravest as gv
from gravest._base._batches import run_batches
from gravest._base._limits import Limits
from gravest._base._settings import limits_in_force
from gravest._base._threads import in_threads
from tests.cli.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
HUGE = 10**12
STUDY = """
[flows]
file = "flows.csv"
[estimates.A]
formula = "flow ~ log(distance) | origin + destination"
[model]
kind = "UrbanCommuting"
epsilon = 5
[scenarios.cheap]
commuting_cost = 0.9
"""


@cache
def fit():
    return gv.ppml("flow ~ log(commuting_cost) | origin + destination", gv.simulate_city(8, 9000))


def bands(**options):
    return gv.UrbanCommuting(fit()).counterfactual(commuting_cost=0.9, **options)


def city():
    return gv.GranularCity(fit())


def test_the_page_states_every_default():
    page = (Path(__file__).parents[2] / "docs/limits.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", page, re.M)
    assert {name: int(text.replace(",", "")) for name, text in rows} == Limits()._asdict()


COUNTS = {
    "draws": ("draws", lambda: bands(draws=HUGE, seed=0)),
    "given draws": ("draws", lambda: bands(draws=pd.DataFrame({"epsilon": [5.0] * 100_001}))),
    "sweep": ("draws", lambda: bands(sweep={"epsilon": range(2, 10**30)})),
    "grid": ("draws", lambda: bands(sweep={"epsilon": [5] * 400, "goods_share": [0.5] * 400})),
    "draws by sweep": ("draws", lambda: bands(draws=1000, sweep={"goods_share": [0.5] * 101})),
    "bootstrap": ("draws", lambda: gv.bootstrap(fit(), reps=HUGE)),
    "jackknife": ("draws", lambda: gv.correct_bias(fit(), "jackknife", splits=HUGE)),
    "epsilon": (
        "draws",
        lambda: gv.estimate_epsilon(None, wages=1, trade_cost=1, sigma=4, reps=HUGE),
    ),
    "simulate": ("draws", lambda: city().simulate(draws=HUGE)),
    "event study": ("draws", lambda: gv.simulated_event_study(city(), "z1", reps=HUGE)),
    "degrees": (
        "draws",
        lambda: gv.UrbanCommuting(fit()).effects_by_degree(degrees=HUGE, productivity=1.1),
    ),
    "population": ("people", lambda: city().simulate(population=HUGE)),
    "locations": ("pairs", lambda: gv.simulate_city(HUGE)),
    "gravity plot": ("bins", lambda: gv.plot.gravity(fit(), bins=HUGE)),
    "fitted plot": ("bins", lambda: gv.plot.fitted(fit(), bins=HUGE)),
    "rings": ("bins", lambda: gv.plot.density_gradient(city(), "z1", rings=HUGE)),
    "transitions": ("bins", lambda: city().flows.transitions(bins=range(HUGE))),
    "powers": ("degree", lambda: gv.reset_test(fit(), range(2, 100))),
}


@pytest.mark.parametrize("case", COUNTS)
def test_a_count_beyond_its_limit_is_refused_by_name(case):
    limit, call = COUNTS[case]
    with pytest.raises(gv.GravestError, match=f"limit '{limit}' is {getattr(Limits(), limit):,}"):
        call()


def test_counts_that_no_machine_could_hold_are_refused():
    with pytest.raises(gv.OptionError, match="commuters must be"):
        gv.simulate_city(5, 10**30)
    with pytest.raises(gv.OptionError, match="population must be"):
        city().draw(population=10**30)
    with pytest.raises(gv.OptionError, match="digits must be"):
        gv.table(fit(), digits=HUGE)


def test_a_block_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("GRAVEST_LIMITS", "draws=3, bins=1e4")
    with gv.resources(limits={"draws": 4}):
        assert len(gv.bootstrap(fit(), reps=4, seed=0).draws) == 4
        assert limits_in_force().bins == 10_000
    with pytest.raises(gv.OptionError, match="reps is 4, and the limit 'draws' is 3"):
        gv.bootstrap(fit(), reps=4)


def test_threads_keep_the_limits():
    with gv.resources(2, limits={"bins": 7}):
        assert in_threads(lambda _: limits_in_force().bins, range(3)) == [7] * 3
        assert list(run_batches(lambda _: [limits_in_force().bins], range(3))) == [[7]] * 3


@pytest.mark.parametrize("limits", [{"drawz": 5}, {"draws": 0}, {"draws": "many"}, 5])
def test_a_wrong_limit_is_refused(limits):
    with pytest.raises(gv.OptionError, match="limit"), gv.resources(limits=limits):
        pass


@pytest.fixture
def folder(tmp_path, monkeypatch):
    gv.simulate_city(8, 9000).to_frame().to_csv(tmp_path / "flows.csv", index=False)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("command", ["describe", "estimate", "init"])
def test_the_flag_that_the_message_names_raises_the_limit(command, folder, capsys, monkeypatch):
    monkeypatch.setenv("GRAVEST_LIMITS", "columns=3")
    status, _, errors = run(capsys, command, "flows.csv")
    assert status == 1 and "--limit columns=..." in errors
    status, _, errors = run(capsys, command, "flows.csv", "--limit", "columns=9")
    assert not status, errors


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[bands]\ndraws = 1_000_000_000", "--limit draws=..."),
        (f"[bands.sweep]\nepsilon = {[5] * 400}\ngoods_share = {[0.5] * 400}", "160,000 comb"),
        ("[limits]\ndraws = 1_000_000_000", "limits"),
        ("x = " + "[" * 5000, "nested too deeply"),
        ("#" * 10_000_000, "--limit line_length=..."),
    ],
    ids=["draws", "sweep", "own limits", "nesting", "length"],
)
def test_a_study_file_stays_within_the_limits(text, message, folder, capsys):
    Path("study.toml").write_text(STUDY + text)
    status, _, errors = run(capsys, "run", "study.toml", "--check")
    assert status == 1 and message in errors
