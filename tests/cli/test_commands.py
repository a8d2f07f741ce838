import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gravest as gv
from gravest.reporting.report import _folder
from tests.cli.commands import run
from tests.estimation.fixest_results import CASES
from tests.simulated import pairs

COLUMNS = ["--origin", "o", "--destination", "d", "--flow", "y"]
ESTIMATE = ["estimate", "flows.csv", "--locations", "places.csv", *COLUMNS, "--out", "out"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = pairs(periods=2).query("y > 0")
    data.query("t == 0")[["o", "d", "y"]].to_csv("flows.csv", index=False)
    data.query("t == 1")[["o", "d", "y"]].to_csv("later.csv", index=False)
    points = np.random.default_rng(0).uniform(40, 42, size=(12, 2))
    pd.DataFrame(points, columns=["lat", "lon"]).assign(land=50).to_csv(
        "places.csv", index_label="place"
    )


def test_demo_writes_everything_and_matches_fixest(capsys, tmp_path):
    code, out, _ = run(capsys, "demo")
    assert code == 0 and "Added 87,354 pairs with zero flow" in out and "Transportation" in out
    folder = tmp_path / "gravest-demo"
    expected = {*_folder.RESULT_FILES, ".gravest-estimate.json", "simulated-city"}
    assert {path.name for path in folder.iterdir()} == expected
    results = folder / "simulated-city/results"
    assert "The data is simulated" in (results / "report.html").read_text("utf-8")
    estimate = pd.read_csv(results / "table.csv").iloc[0]
    assert abs(estimate["estimate"] + 8) < 2 * estimate["se"]
    inverted = pd.read_csv(results / "fundamentals.csv", index_col="id")
    assert np.log(inverted.wage).corr(np.log(gv.simulate_city().locations.wage)) > 0.98
    cases = [
        CASES[f"flights_{name}"][4]["log(distance)"] for name in ("ppml", "ppml_positive", "ols")
    ]
    np.testing.assert_allclose(
        pd.read_csv(folder / "table.csv")[["estimate", "se"]], cases, rtol=1e-5
    )
    effects = pd.read_csv(folder / "fixed_effects.csv").query("column == 1")
    assert len(effects) == 2 * 305 and np.isneginf(effects.value).sum() == 3


def test_estimate_equals_the_python_calls(capsys, tmp_path):
    formulas = ["flow ~ log(distance) | origin + destination", "log(flow) ~ distance | origin"]
    options = [
        "--area",
        "land",
        "--vcov",
        "origin",
        "--formula",
        formulas[0],
        "--formula",
        formulas[1],
    ]
    assert run(capsys, *ESTIMATE, *options)[0] == 0
    places = gv.read_locations("places.csv", area="land")
    flows = gv.read_flows("flows.csv", origin="o", destination="d", flow="y", locations=places)
    fits = [
        f(formula, flows, vcov={"CRV1": "origin"})
        for f, formula in zip((gv.ppml, gv.ols), formulas, strict=True)
    ]
    np.testing.assert_allclose(pd.read_csv("out/table.csv").se, [fit.se().iloc[0] for fit in fits])
    (tmp_path / "out/mine.txt").write_text("keep")
    assert run(capsys, *ESTIMATE, "--no-own", "--formula", "flow ~ 1 | origin")[0] == 0
    assert (tmp_path / "out/mine.txt").exists() and not (tmp_path / "out/gravity.png").exists()


@pytest.mark.parametrize(
    ("extra", "row", "message"),
    [
        (["--flow", "trips"], "", "has no column 'trips'"),
        (["--no-own"], "3,50,-2\n", "is negative"),
        (
            ["--no-own"],
            "3,Atlantis,2\n",
            "unknown location: 'Atlantis'. Add them, with coordinates, to the locations, or pass "
            "--unlocated drop",
        ),
        (["--no-own", "--formula", "flow ~ log(distance | origin"], "", "Cannot read the formula"),
        (["--no-own", "--formula", "flow ~ log(dist)"], "", "Did you mean 'distance'"),
        (["--no-own", "--formula", "flow ~ exec('1')"], "", "not a function that formulas may use"),
        ([], "", "(--area), give a value (--own-distance), or leave those pairs out (--no-own"),
        (["--locations", "nowhere.csv"], "", "There is no file nowhere.csv"),
        (["--no-own", "--out", "flows.csv"], "", "Cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(extra, row, message, capsys, tmp_path):
    with (tmp_path / "flows.csv").open("a") as file:
        file.write(row)
    before = set(tmp_path.iterdir())
    code, out, error = run(capsys, *ESTIMATE, *extra)
    assert (code, out, error.count("\n")) == (1, "", 1) and message in error
    assert set(tmp_path.iterdir()) == before


def test_a_failure_while_writing_leaves_the_earlier_results(capsys, tmp_path, monkeypatch):
    run(capsys, *ESTIMATE, "--no-own")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_folder, "save_figure", fail)
    code, _, error = run(capsys, *ESTIMATE, "--own-distance", "2")
    assert code == 1 and "No space left" in error
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_an_input_is_never_overwritten(capsys, tmp_path):
    (tmp_path / "flows.csv").rename("table.csv")
    code, _, error = run(capsys, "estimate", "table.csv", *COLUMNS, "--out", ".")
    assert code == 1 and "would replace the input" in error


def test_describe_a_panel_of_files(capsys, tmp_path):
    arguments = [
        "flows.csv",
        "later.csv",
        "--period",
        "year=2010,2011",
        "--locations",
        "places.csv",
    ]
    code, out, _ = run(capsys, "describe", *arguments, *COLUMNS, "--out", "out")
    assert code == 0 and "too granular" in out and "Transitions between periods" in out
    summary = pd.read_csv("out/summary.csv", index_col=0)
    assert summary.loc["total_flow", "2011"] == pd.read_csv("later.csv").y.sum()
    assert len(list((tmp_path / "out").glob("*.png"))) == 6


def test_help_loads_no_heavy_library():
    script = (
        "import sys, gravest.cli._main; print({'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "set()\n"
    )


@pytest.mark.parametrize("option", [["--matrix", "distance=wide.csv"], ["--join", "long.csv"]])
def test_distances_from_a_second_file(capsys, option):
    long = pairs().assign(distance=lambda f: np.exp(f.x))[["o", "d", "distance"]]
    long.to_csv("long.csv", index=False)
    long.pivot(index="o", columns="d", values="distance").to_csv("wide.csv")
    run(capsys, "estimate", "flows.csv", *COLUMNS, *option, "--out", "out")
    data = long.merge(pd.read_csv("flows.csv"), how="left").fillna(0)
    expected = gv.ppml("y ~ log(distance) | o + d", data).coef().iloc[0]
    assert f"{expected:.3f}".lstrip("-") in next(Path("out").glob("*.md")).read_text()


def test_a_users_own_names_are_not_respelt(capsys, tmp_path):
    (file := tmp_path / "own=False.csv").write_text("origin,destination,flow\nx=1,b,\nb,x=1,2\n")
    code, _, error = run(capsys, "describe", str(file))
    assert code == 1 and "own=False.csv" in error and "x=1" in error and "--missing zero" in error
