"""Conditions, sectors, own pairs and counted rows, as flags and as keys of a study."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import gravest as gv
from tests.cli.commands import run

BY_SECTOR = "flow ~ log(distance) | origin^sector + destination^sector"


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = {
        sex: gv.simulate_city(6, 900, seed=seed).filter(own=False).to_frame().iloc[:, :4]
        for seed, sex in enumerate("FM")
    }
    parts["T"] = parts["F"].assign(flow=parts["F"].flow + parts["M"].flow)
    rows = pd.concat(part.assign(**{"the sex": sex}) for sex, part in parts.items())
    rows.to_csv("f.csv", index=False)
    return rows


def test_the_flags_that_an_error_offers_estimate_by_sector(rows, capsys):
    error = run(capsys, "estimate", "f.csv")[2]
    offered = re.search(r"groups apart, pass (.*)\.\n", error)[1].replace(" with --", " --")
    flags = ["f.csv", "--distance", "distance", *shlex.split(offered)]
    status, printed, warned = run(capsys, "estimate", *flags)
    expected = gv.ppml(
        BY_SECTOR, rows[rows["the sex"] != "T"].assign(sector=lambda r: r["the sex"])
    )
    assert status == 0
    assert f"{expected.coef().iloc[0]:.3f}" in printed.replace("−", "-")
    assert "Left out 12 own pairs" in warned
    status, printed, _ = run(capsys, "describe", *flags, "--own")
    assert "72 pairs among 6 locations in 2 sectors" in printed
    assert "by sector" in printed


def test_a_study_counts_rows_by_sector(rows, capsys):
    trips = rows.iloc[np.repeat(np.arange(len(rows)), rows.flow.astype(int))].drop(columns="flow")
    trips.to_csv("trips.csv", index=False)
    flags = ["--count-rows", "--sector", "the sex", "--where", "`the sex` != 'T'", "--no-own"]
    run(capsys, "init", "trips.csv", "--out", "study.toml", "--distance", "distance", *flags)
    status, printed, _ = run(capsys, "run", "study.toml")
    expected = gv.ppml(
        BY_SECTOR, rows[rows["the sex"] != "T"].assign(sector=lambda r: r["the sex"])
    )
    assert status == 0
    assert f"{expected.coef().iloc[0]:.3f}" in printed.replace("−", "-")
