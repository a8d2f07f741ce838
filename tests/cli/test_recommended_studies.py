"""A study that starts from the recommended baseline, against the same calls in Python."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.cli.study import _run
from tests.cli.commands import run
from tests.estimation.after.test_recommended import city, read

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
FORMULA = "flow ~ distance | origin + destination"
STUDY = f"""
[flows]
file = "flows.csv"
period = "year"
distance = "km"

[estimates.main]
formula = "{FORMULA}"

[scenarios.boom]
productivity = {{ 001 = 1.1 }}

[model]
period = 1
"""


@pytest.fixture(autouse=True)
def flows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts, places, _ = city((0, 1, 2), links=4)
    rows = read(counts, places).filter(locations=places.index[:15]).to_frame()
    rows.rename(columns={"distance": "km"}).to_csv("flows.csv", index=False)
    return gv.read_flows("flows.csv", period="year", distance="km")


def study(capsys, model, *options):
    Path("study.toml").write_text(STUDY + model.replace("; ", "\n"))
    return run(capsys, "run", "study.toml", *options)


def test_the_report_says_where_the_model_starts(flows, capsys):
    status, _, errors = study(capsys, 'kind = "UrbanCommuting"; epsilon = 5; from = "recommended"')
    assert not status, errors
    smooth = gv.baseline(flows, "recommended", FORMULA, period=1)
    expected = gv.UrbanCommuting(smooth, epsilon=5).counterfactual(productivity={"001": 1.1})
    found = pd.read_csv("study-results/boom_changes.csv")
    assert_allclose(found.wage, expected.changes.wage, rtol=1e-8)
    report = Path("study-results/report.html").read_text("utf-8")
    assert "starting from the recommended flows" in report and smooth.notes[-1] in report


def test_trade_keeps_its_estimate_beside_the_recommended_baseline(flows, capsys, monkeypatch):
    written = []
    monkeypatch.setattr(_run, "write_report", lambda findings, _: written.append(findings) or [])
    model = 'kind = "StructuralTrade"; sigma = 5; baseline = "recommended"'
    status, _, errors = study(capsys, model)
    assert not status, errors
    expected = gv.baseline(flows, "recommended", FORMULA, period=1)
    assert_allclose(written[0].model.flows.to_matrix(), expected.to_matrix())


def test_the_recommended_flows_have_no_draws(capsys):
    model = 'kind = "UrbanCommuting"; epsilon = 5; from = "recommended"; [bands]; draws = 4'
    status, _, errors = study(capsys, model, "--check")
    assert status and "needs a model from an estimate" in " ".join(errors.split())
