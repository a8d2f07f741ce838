"""The model in docs/architecture.md, added to a copy of the package as that page says."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

import gravest as gv

USE = """
import json, sys
import gravest as gv
from gravest.cli._main import main

flows = gv.simulate_city(8, 50_000, seed=0)
first = flows.locations.index[0]
city = gv.CrowdedCity(flows, epsilon=4)
result = city.counterfactual(productivity={first: 1.2}, commuting_cost=0.9)
back = result.model.counterfactual(productivity={first: 1 / 1.2}, commuting_cost=1 / 0.9)
fit = gv.ppml("flow ~ log(distance) | origin + destination", flows)
bands = gv.CrowdedCity(fit, epsilon=4).counterfactual(commuting_cost=0.9, draws=40, seed=0)
found = {
    "package": gv.__file__,
    "wage": result.changes["wage"].tolist(),
    "round trip": result.welfare * back.welfare,
    "band": [bands.bands.welfare["lower"], bands.welfare, bands.bands.welfare["upper"]],
    "table": str(gv.table(result)),
}
json.dump(found, open("found.json", "w"))
flows.to_frame().to_csv("flows.csv", index=False)
sys.argv = ["gravest", "run", "study.toml"]
main()
"""
STUDY = """
[flows]
file = "flows.csv"
[model]
kind = "CrowdedCity"
epsilon = 4
[scenarios.faster]
commuting_cost = 0.9
"""


def wages_in_levels(flows, productivity, cost, epsilon=4, crowding=0.2):
    def gap(wage):
        odds = flows * (wage / cost) ** epsilon
        jobs = flows.sum(axis=1) @ (odds / odds.sum(axis=1, keepdims=True))
        return wage - productivity * (jobs / flows.sum(axis=0)) ** -crowding

    return optimize.fsolve(gap, np.ones(len(flows)), xtol=1e-13)


def test_a_model_takes_one_folder_and_one_line(tmp_path):
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
    line, source = re.findall(r"```\w+\n(.*?)```", page.partition("## Adding a model")[2], re.S)
    package = shutil.copytree(Path(gv.__file__).parent, tmp_path / "gravest")
    (package / "models/crowding").mkdir()
    (package / "models/crowding/__init__.py").touch()
    (package / "models/crowding/_model.py").write_text(source, "utf-8")
    with (package / "__init__.pyi").open("a", encoding="utf-8") as stub:
        stub.write(line)
    (tmp_path / "study.toml").write_text(STUDY)
    done = subprocess.run(
        [sys.executable, "-c", USE],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "found.json").read_text())
    flows = gv.simulate_city(8, 50_000, seed=0).to_matrix().to_numpy()
    expected = wages_in_levels(flows, np.r_[1.2, np.ones(7)], np.where(np.eye(8), 1, 0.9))
    assert Path(found["package"]).parent == package
    assert_allclose(found["wage"], expected, rtol=1e-9)
    assert_allclose(found["round trip"], 1, rtol=1e-9)
    assert found["band"][0] < found["band"][1] < found["band"][2]
    assert "Welfare" in found["table"]
    assert "faster" in (tmp_path / "study-results/report.html").read_text("utf-8")
