"""Each replication script runs, on public data and on files in place of a paper's own."""

import os
import re
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gravest as gv
from tests.estimation.after import test_recommended
from tests.models.trip_chains.chains import simulated_trips

FOLDER = Path(__file__).parent.parent / "replication"
OWN, STAND_IN, SIMULATED = "the paper's own", "a stand-in", "simulated"
# The kinds of data, and the rows that must be within a relative gap of the paper.
SCRIPTS = {
    "bamba": ({STAND_IN}, "Spectral radius|R²", 0.03),
    "caliendo_parro": ({OWN}, "Table 2", 0.005),
    "colas_hutchinson": ({STAND_IN}, "deadweight loss, baseline", 0.2),
    "dingel_tintelnot": ({OWN, STAND_IN}, "Table 1: pairs", 0),
    "miyauchi_nakajima_redding": ({SIMULATED}, "Table D.1.1", 0.05),
    "monte_redding_rossi_hansberg": ({STAND_IN}, "highest|own commuting share|Gain", 0.05),
    "trade_benchmarks": ({OWN}, "Gravity|Guide", 0.015),
}


def replicate(name, folder):
    places = {"GRAVEST_FIGURES": str(folder / "figures"), "GRAVEST_PRIVATE": str(folder)}
    done = subprocess.run(
        [sys.executable, FOLDER / f"{name}.py"],
        env=os.environ | places | {"PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(folder / "figures" / name / "comparison.csv", index_col=0)
    assert np.isfinite(table[["paper", "gravest"]]).all(axis=None)
    assert all(quantity in done.stdout for quantity in table.index)
    assert list((folder / "figures" / name).glob("*.pdf"))
    return table


@pytest.fixture(scope="module")
def on_public_data(tmp_path_factory):
    """Runs a script once, and gives its comparison and its folder."""
    folder = tmp_path_factory.mktemp("public")
    return cache(lambda name: (replicate(name, folder), folder / "figures" / name))


@pytest.mark.parametrize("name", SCRIPTS)
def test_on_public_data(name, on_public_data, request):
    kinds, close, gap = SCRIPTS[name]
    if kinds != {SIMULATED}:
        request.getfixturevalue("data_folder")
    table, _ = on_public_data(name)
    rows = table.filter(regex=close, axis=0)
    assert set(table["data"]) == kinds and len(rows)
    np.testing.assert_allclose(rows["gravest"], rows["paper"], rtol=gap)


def test_all_us_counties_land_near_the_paper(data_folder, on_public_data):
    table, folder = on_public_data("monte_redding_rossi_hansberg")
    employment = pd.read_csv(folder / "elasticities.csv")["employment"]
    assert len(employment) == 3107
    np.testing.assert_allclose(employment.quantile([0, 1]), [0.5, 2.5], atol=0.15)
    r2 = table.filter(like="R²", axis=0)["gravest"]
    np.testing.assert_allclose(r2, [0.40, 0.51, 0.89, 0.93, 0.93, 0.95], atol=0.06)
    differences = pd.read_csv(folder / "difference_in_differences.csv")
    spread = differences.groupby(["regressors", "controls"])["deviation"].std()
    assert spread["model", "all"] < spread["standard", "all"] / 2


def listed(flows):
    return flows.filter(positive=True).to_frame()[["origin", "destination", "flow"]]


def supplied_files(name):
    """Simulated files, laid out as data_raw/README.md says."""
    city, rng = gv.simulate_city(60, 200_000), np.random.default_rng(0)
    places, minutes = city.locations, city.to_matrix("minutes").reset_index()
    if name == "bamba":
        return {"flows": listed(city)}
    if name == "monte_redding_rossi_hansberg":
        places = places.assign(lat=40 + places.y / 40, lon=places.x / 30 - 90, deficit=0.0)
        places = places.assign(state=places.district, area=rng.uniform(50, 200, 60))
        return {"flows": listed(city), "places": places.drop(columns=["x", "y"]).reset_index()}
    if name == "dingel_tintelnot":
        model = gv.GranularCity(gv.ppml("flow ~ log(commuting_cost) | origin + destination", city))
        booms = dict.fromkeys(["z01", "z05", "z09", "z14"], 1.3)
        later = model.counterfactual(productivity=booms).model.draw(seed=0)
        years = [listed(city).assign(year=2010), listed(later).assign(year=2012)]
        return {"flows": pd.concat(years), "minutes": minutes}
    if name == "colas_hutchinson":
        households = {
            f"households_{g}": rng.uniform(1e4, 1e5, 60) for g in ("unskilled", "skilled")
        }
        wages = {"wage_unskilled": 4e4 * places.wage, "wage_skilled": 7e4 * places.wage**1.5}
        supply = rng.uniform(0.5, 3, 60)
        cities = pd.DataFrame(households | wages).assign(rent=places.wage, housing_supply=supply)
        brackets = pd.DataFrame({"threshold": [8e3, 4e4], "rate": [0.1, 0.25]})
        return {"cities": cities.reset_index(), "brackets": brackets}
    trips, commuting, times = simulated_trips(0, size=8, people=50_000)
    return {
        "trips": trips.assign(sector=trips["sector"].astype(str).replace("shops", "retail")),
        "commuting": listed(commuting),
        "hours": times.reset_index(),
        "shares": pd.DataFrame({"sector": ["retail", "food"], "share": [0.2, 0.1]}),
    }


@pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
@pytest.mark.parametrize("name", [name for name in SCRIPTS if SCRIPTS[name][0] != {OWN}])
def test_on_supplied_files(name, tmp_path, request):
    if OWN in SCRIPTS[name][0]:
        request.getfixturevalue("data_folder")
    (tmp_path / name).mkdir()
    for file, table in supplied_files(name).items():
        table.to_csv(tmp_path / name / f"{file}.csv", index=False)
    assert set(replicate(name, tmp_path)["data"]) == {OWN}


@pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
def test_the_forecasts_of_booms_on_a_simulated_city(tmp_path, monkeypatch):
    counts, places, _ = test_recommended.city((2010, 2011, 2012, 2014), links=8)
    flows = test_recommended.read({year: 20 * each for year, each in counts.items()}, places)
    monkeypatch.setattr(gv, "get_data", lambda *_: tmp_path)
    monkeypatch.setattr(gv, "read_lodes", lambda files, *_, **__: flows.filter(periods=list(files)))
    monkeypatch.setenv("GRAVEST_FIGURES", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["script", "2012"])
    monkeypatch.syspath_prepend(FOLDER)
    runpy.run_path(str(FOLDER / "detroit_forecasts.py"))
    errors = pd.read_csv(tmp_path / "detroit_forecasts/errors_2012.csv", index_col=0).rmse
    assert errors["recommended"] < errors["recommended, from 2012 alone"] < errors["observed"]
    assert errors["noise floor of forecasts"] < errors["observed"] < errors["no change"]


def test_the_scripts_use_public_names_only():
    files = list(FOLDER.glob("*.py"))
    assert {file.stem for file in files} == {
        *SCRIPTS,
        "detroit_forecasts",
        "exhibits",
        "nafta_data",
    }
    for file in files:
        assert not re.search(r"\._[a-z]|(from|import) gravest\.", file.read_text("utf-8")), file
