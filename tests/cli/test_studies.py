"""`gravest run` against the same calls in Python, its mistakes, and `gravest init`."""

import hashlib
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest._base._errors import require_between
from gravest.cli.study import _run
from gravest.equilibrium._model import Model
from gravest.equilibrium._shocks import CostRatios, LocationRatios
from gravest.reporting.plots.drawing import _axes
from tests.cli.commands import run

STUDY = """
title = "Town <b>&</b> country"
seed = 7

[flows]
file = "data/flows.csv"
origin = "home"
destination = "work"
flow = "n"
matrix.minutes = "data/minutes.csv"
minutes = "minutes"

[locations]
file = "data/places.csv"
unit = "km"

[estimates.main]
formula = "flow ~ log(commuting_cost) | origin + destination"
vcov = "origin_district"

[model]
kind = "UrbanCommuting"
goods_share = 0.75

[scenarios."<script>x</script>"]
commuting_cost = "where((distance > 10) & (origin_district == 'east'), 0.9, 1)"
productivity = { z03 = 1.1 }

[bands]
draws = 4
level = 0.6
"""
HEAD = STUDY[: STUDY.index("[model]")]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_axes, "_PNG_DPI", 30)
    city, _ = gv.simulate_city(12, 5000), Path("data").mkdir()
    rows = city.filter(positive=True).to_frame()[["origin", "destination", "flow"]]
    rows.set_axis(["home", "work", "n"], axis=1).to_csv("data/flows.csv", index=False)
    city.locations.to_csv("data/places.csv")
    city.to_matrix("minutes").to_csv("data/minutes.csv")
    Path("study.toml").write_text(STUDY)
    return city


def changes(name):
    return pd.read_csv(f"study-results/{name}_changes.csv", index_col="id")


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.found = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


def test_a_study_equals_the_python_calls_and_records_its_inputs(capsys, files, monkeypatch):
    monkeypatch.chdir("data")
    code, out, _ = run(capsys, "run", "../study.toml")
    monkeypatch.chdir("..")
    assert code == 0 and "60% band over 4 draws" in out
    flows = files.join_locations("district")
    fit = gv.ppml(
        "flow ~ log(commuting_cost) | origin + destination", flows, vcov={"CRV1": "origin_district"}
    )
    east = (files.locations["district"] == "east").to_numpy()[:, None]
    shocks = {
        "commuting_cost": 1 - 0.1 * ((files.distances() > 10) & east),
        "productivity": {"z03": 1.1},
    }
    result = gv.UrbanCommuting(fit, goods_share=0.75).counterfactual(
        **shocks, draws=4, level=0.6, seed=7
    )
    found = changes("script-x-script")
    assert_allclose(found[result.changes.columns], result.changes, rtol=1e-9)
    assert_allclose(found[["rent_lower", "rent_upper"]], result.bands.changes["rent"], rtol=1e-9)
    record = json.loads(Path("study-results/provenance.json").read_text())
    names = ["study.toml", "data/flows.csv", "data/minutes.csv", "data/places.csv"]
    assert record["inputs"] == {n: hashlib.sha256(Path(n).read_bytes()).hexdigest() for n in names}
    assert (record["seed"], record["versions"]["gravest"]) == (7, gv.__version__)
    assert sorted(path.name for path in Path("study-results").iterdir()) == sorted(
        [*record["files"], "provenance.json"]
    )
    page = Path("study-results/report.html").read_text("utf-8")
    assert all(digest in page for digest in record["inputs"].values()) and np.__version__ in page
    tags = Tags(page).found
    assert not {"script", "b"} & {tag for tag, _ in tags}
    links = [own[key] for _, own in tags for key in ("src", "href") if key in own]
    assert sum(link.startswith("data:image") for link in links) == 5
    assert all(link.startswith(("data:", "#")) for link in links)


def test_a_second_run_replaces_the_first_ones_files_and_no_others(capsys):
    folder = Path("study-results")

    def contents():
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    assert run(capsys, "run", "study.toml")[0] == 0
    first = contents()
    assert run(capsys, "run", "study.toml")[0] == 0 and contents() == first
    for name in ("mine.csv", "scenarios.tex"):
        (folder / name).write_text("mine")
    record = json.loads(first["provenance.json"])
    record["files"]["../data/flows.csv"] = record["inputs"]["data/flows.csv"]
    (folder / "provenance.json").write_text(json.dumps(record))
    Path("study.toml").write_text(HEAD)
    assert run(capsys, "run", "study.toml")[0] == 0
    assert {"mine.csv", "scenarios.tex"} <= set(contents()) and "scenarios.md" not in contents()
    assert Path("data/flows.csv").exists()
    Path("study.toml").write_text(STUDY)
    assert "'scenarios.tex', which no run wrote" in run(capsys, "run", "study.toml")[2]
    assert contents()["scenarios.tex"] == b"mine"


def test_an_expression_that_changes_own_pairs_warns_and_a_sweep_keeps_its_text(capsys):
    text = STUDY.replace("(distance > 10) & ", "").replace("draws = 4\nlevel = 0.6", "")
    Path("study.toml").write_text(text + 'sweep.wages = ["wage", "wage ** 2"]')
    code, _, error = run(capsys, "run", "study.toml")
    assert code == 0 and "also changes the cost within" in error
    draws = pd.read_csv("study-results/script-x-script_draws.csv")
    assert list(draws["wages"]) == ["wage", "wage ** 2"]


MODELS = {
    "TradeCommuting": (
        'from = "flows"\nepsilon = 3\ntrade_cost = "distance ** 0.4"\n'
        'wages = { file = "data/places.csv", id = "id", column = "wage" }',
        'trade_cost = [["z01", "z02", 2.0]]\n[bands]\nsweep.sigma = [3, 5]',
        lambda city, fit: gv.TradeCommuting(
            city, epsilon=3, trade_cost=city.distances() ** 0.4, wages="wage"
        ).counterfactual(trade_cost={("z01", "z02"): 2.0}),
    ),
    "StructuralTrade": (
        'sigma = 5\ndeficit_rule = "proportional"',
        'covariates.commuting_cost = "sqrt(commuting_cost)"\n'
        '[bands]\ndraws = 3\nbootstrap = "commuters"',
        lambda city, fit: gv.StructuralTrade(
            fit, sigma=5, deficit_rule="proportional"
        ).counterfactual(covariates={"commuting_cost": lambda rows: rows.commuting_cost**0.5}),
    ),
    "GranularCity": (
        "",
        "land = \"where(id == 'z04', 2, 1)\"",
        lambda city, fit: gv.GranularCity(fit).counterfactual(land={"z04": 2}),
    ),
    "TripChainCity": (
        'times = { file = "data/minutes.csv" }\ncommuting_decay = 0.02\n[model.services.shops]\n'
        'share = 0.1\nattractiveness = "wage ** 8"\ndecay = 0.02\nroute_decay = 0.05\n'
        "route_weights = { HH = 0.4, WW = 0.2, HW = 0.2, WH = 0.2 }",
        'times = "minutes * 0.9"',
        lambda city, fit: gv.TripChainCity(
            fit,
            times=city.to_matrix("minutes"),
            commuting_decay=0.02,
            services={
                "shops": gv.Service(
                    0.1,
                    city.locations["wage"] ** 8,
                    0.02,
                    0.05,
                    {"HH": 0.4, "WW": 0.2, "HW": 0.2, "WH": 0.2},
                )
            },
        ).counterfactual(times=0.9 * city.to_matrix("minutes")),
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_other_models(kind, capsys, files):
    model, scenario, solve = MODELS[kind]
    Path("study.toml").write_text(
        f'{HEAD}[model]\nkind = "{kind}"\n{model}\n[scenarios.a]\n{scenario}'
    )
    code, _, error = run(capsys, "run", "study.toml")
    assert code == 0, error
    expected = solve(
        files, gv.ppml("flow ~ log(commuting_cost) | origin + destination", files)
    ).changes
    assert_allclose(changes("a")[expected.columns], expected, rtol=1e-8)


def test_taxes_and_sorting(capsys, files):
    groups = {"unskilled": files, "skilled": gv.simulate_city(12, 5000, seed=1)}
    rows = pd.concat(
        {name: own.to_frame().iloc[:, :3] for name, own in groups.items()}, names=["group"]
    )
    rows.reset_index(0).to_csv("groups.csv", index=False)
    Path("study.toml").write_text("""
        [flows]
        file = "groups.csv"
        period = "group"
        [locations]
        file = "data/places.csv"
        unit = "km"
        [model]
        kind = "TaxSorting"
        wages = { unskilled = "30000 * wage", skilled = "60000 * wage ** 2" }
        rents = "wage"
        housing_supply = 2
        tax.brackets = [[10000, 0.1], [40000, 0.3]]
        income_elasticity = { unskilled = 7, skilled = 12 }
        rent_elasticity = { unskilled = -3, skilled = -4 }
        substitution = 1.6
        [scenarios.flat]
        tax = "flat"
        """)
    code, out, error = run(capsys, "run", "study.toml")
    assert code == 0 and "Welfare, skilled" in out, error
    wage = files.locations["wage"]
    model = gv.TaxSorting(
        groups,
        wages={"unskilled": 30_000 * wage, "skilled": 60_000 * wage**2},
        rents=wage,
        housing_supply=2,
        tax=gv.BracketTax({10_000: 0.1, 40_000: 0.3}),
        income_elasticity={"unskilled": 7, "skilled": 12},
        rent_elasticity={"unskilled": -3, "skilled": -4},
        substitution=1.6,
    )
    assert_allclose(changes("flat"), model.counterfactual(tax="flat").changes, rtol=1e-8)


def refused(capsys, monkeypatch, old, new, forbidden):
    assert old in STUDY
    Path("study.toml").write_text(STUDY.replace(old, new, 1))
    monkeypatch.setattr(_run, forbidden, lambda *_, **__: pytest.fail("The work has begun."))
    code, out, error = run(capsys, "run", "study.toml")
    assert (code, out, error.count("\n")) == (1, "", 1) and not Path("study-results").exists()
    return error


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 7", "seed = ", "not valid TOML: Invalid value (at line 3"),
        ("seed = 7", 'seed = "7"', "seed must be a whole number"),
        ("seed = 7", 'out = "../elsewhere"', "out must be a folder inside"),
        ("seed = 7", 'scheduler = "tcp://127.0.0.1:1"', "scheduler is not a key"),
        (
            "[locations]",
            "[location]",
            "location is not a key of a study. Did you mean 'locations'?",
        ),
        ("origin =", "orign =", "flows.orign is not a key of a study. Did you mean 'origin'?"),
        ("data/flows.csv", "flows.csv", "flows.file: there is no file"),
        ('unit = "km"', 'unit = "yd"', "locations.unit must be one of 'm', 'km'"),
        ("| origin + destination", "| (origin", "estimates.main.formula: Cannot read"),
        ('kind = "UrbanCommuting"', 'kind = "Urban"', "model.kind must be one of"),
        (
            'kind = "UrbanCommuting"',
            'kind = "TradeCommuting"',
            "model.wages, model.trade_cost are missing",
        ),
        ("goods_share = 0.75", "goods_share = 75", "model.goods_share must be a number in (0, 1]"),
        ("goods_share = 0.75", 'goods_share = "0.75"', "model.goods_share must be a number"),
        ("goods_share = 0.75", 'city = "shut"', "model.city must be one of 'closed', 'open'"),
        ("goods_share = 0.75", 'from = "mian"', "model.from must be one of 'flows', 'main'"),
        ("log(commuting_cost)", "log(distance)", "model.epsilon is missing"),
        ("productivity =", "trade_cost =", '"<script>x</script>".trade_cost is not a key'),
        ("z03 = 1.1", 'z03 = "more"', ".productivity must be a number"),
        ("draws = 4", "draws = 1", "bands.draws: it must be"),
        ("level = 0.6", "level = 95", "bands.level: it must be"),
        (
            "level = 0.6",
            "sweep.labor_share = [0.8, 2]",
            "bands.sweep.labor_share must be a number in",
        ),
        ("level = 0.6", "sweep.theta = [1]", "bands.sweep.theta is not a key"),
    ],
)
def test_mistakes_found_before_the_data_is_read(old, new, message, capsys, monkeypatch):
    assert message in refused(capsys, monkeypatch, old, new, "read")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('flow = "n"', 'flow = "m"', "flows.flow: flows.csv has no column 'm'"),
        (
            "~ log(commuting_cost)",
            "~ log(commuting_cost) + dist",
            "estimates.main.formula: The data has no column 'dist'",
        ),
        (
            'vcov = "origin_district"',
            'vcov = "state"',
            "estimates.main.vcov: The data has no column",
        ),
        (
            "goods_share = 0.75",
            'wages = "pay"',
            "model.wages: The table of locations has no column",
        ),
        ("goods_share = 0.75", "wages = { z01 = 2 }", "model.wages: it has no value for 'z00'"),
        ("z03 = 1.1", "z99 = 1.1", ".productivity: it names locations that are not in the data"),
        ("z03 = 1.1", "z03 = -0.1", ".productivity: it is a ratio"),
        ("0.9, 1)", "0.9, 0)", ".commuting_cost: it is a ratio"),
        (
            "origin_district ==",
            "origin_zone ==",
            ".commuting_cost: The table of pairs has no column",
        ),
        ("(distance > 10) &", "log(origin_district) &", ".commuting_cost: Cannot evaluate"),
        ("productivity = { z03 = 1.1 }", "covariates.minutes = 3", ".covariates: The right side"),
        ("'east'", "'East'", "has the value 'East'. They have 'centre', 'east'"),
        ("{ z03 = 1.1 }", '"where(id == 3, 1.1, 1)"', "Ids are text, so write them in quotes"),
        ("{ z03 = 1.1 }", '"where(x > 1e9, 1.1, 1)"', ".productivity: it changes nothing"),
        (
            "goods_share = 0.75",
            'goods_share = 0.75\nrents = "-wage"',
            "model.rents: it is missing or not",
        ),
        ("~ log(commuting_cost)", "~ log(commuting_cost) + log(origin_district)", "main.formula:"),
        ("vcov =", 'weights = "origin_district"\nvcov =', "estimates.main.weights:"),
        ("seed = 7", 'out = "data/flows.csv"', "out: "),
    ],
)
def test_mistakes_found_before_anything_is_estimated(old, new, message, capsys, monkeypatch):
    assert message in refused(capsys, monkeypatch, old, new, "fit_formula")


@pytest.mark.parametrize("old", ["log(commuting_cost)", "(distance > 10)"])
@pytest.mark.parametrize(
    "code",
    [
        "I(open('ran', 'w').write('x'))",
        "I(__import__('pathlib').Path('ran').touch())",
        "I(distance.to_csv('ran'))",
        "np.save('ran', distance)",
        "I([open('ran', 'w') for x in [1]])",
        "I((lambda: open('ran', 'w'))())",
        "I(f'{open(chr(114), chr(119))}')",
    ],
)
def test_a_study_runs_no_code(old, code, capsys, monkeypatch):
    before = set(Path().iterdir())
    error = refused(capsys, monkeypatch, old, code, "read")
    assert re.search("formulas may use|not allowed|not a sum of terms", error)
    assert set(Path().iterdir()) == before


def test_init_writes_a_study_that_runs_with_and_without_its_model(capsys):
    arguments = ["init", "data/flows.csv", "--locations", "data/places.csv", "--unit", "km"]
    assert "exists already" in run(capsys, *arguments)[2]
    code, out, _ = run(capsys, *arguments, "--out", "new/first.toml")
    assert code == 0 and "check them: flow, origin, destination" in out
    assert "in order" in run(capsys, "run", "new/first.toml", "--check")[1]
    head, mark, tail = Path("new/first.toml").read_text().partition("# [model]")
    tail = re.sub(r"(?m)^# ", "", mark + tail).replace("draws = 200", "draws = 2")
    Path("new/first.toml").write_text(head + tail)
    code, out, error = run(capsys, "run", "new/first.toml")
    assert code == 0 and "Lower costs" in out and "Log distance" in out, error


@pytest.mark.parametrize(
    ("arguments", "lines"),
    [
        (
            [
                "us_counties/jtw2009_2013.csv",
                "--locations",
                "us_counties/Gaz_counties_national.txt",
                "--max-distance",
                "120",
                "--unlocated",
                "drop",
            ],
            ['origin = "h_state_fips+h_county_fips"', 'area = "ALAND"'],
        ),
        (
            ["trade/agtpa.csv.gz"],
            ['origin = "exporter"', 'flow = "trade"', 'distance = "dist"', "origin^year"],
        ),
        (["detroit/mi_od_main_JT00_2014.csv.gz"], ['origin = "h_geocode"', 'flow = "S000"']),
        (["germany/commuting_wide.csv"], ['rows = "destination"']),
    ],
)
def test_init_on_real_files(arguments, lines, capsys, data_folder):
    paths = [str(data_folder / each) if "/" in each else each for each in arguments]
    assert "does not load" not in run(capsys, "init", *paths, "--out", "real.toml")[1]
    assert all(line in Path("real.toml").read_text() for line in lines)
    assert run(capsys, "run", "real.toml", "--check")[0] == 0


def test_a_new_model_needs_only_its_public_name(capsys, monkeypatch, files):
    class Harbour(Model):
        """The urban model under other names."""

        def __init__(self, source, *, housing_supply: float = 0.5, market: str = "shared"):
            require_between("housing_supply", housing_supply, 0, 1)
            self._city = gv.UrbanCommuting(
                source,
                epsilon=5,
                housing_supply=housing_supply,
                floor_market=market,
                wages=source.locations["wage"],
            )

        flows = property(lambda self: self._city.flows)
        parameters = property(lambda self: self._city.parameters)
        fundamentals = property(lambda self: self._city.fundamentals)

        def counterfactual(self, *, depth: LocationRatios = None, toll: CostRatios = None):
            return self._city.counterfactual(productivity=depth, commuting_cost=toll)

        def counterfactuals(self, scenarios, sweep):
            return {name: self.counterfactual(**shocks) for name, shocks in scenarios.items()}

    Harbour.__abstractmethods__ = frozenset()
    names = dir(gv)
    monkeypatch.setattr(gv, "Harbour", Harbour, raising=False)
    monkeypatch.setattr(gv, "__dir__", lambda: [*names, "Harbour"])
    text = (
        f"{HEAD}[model]\n"
        "kind = 'Harbour'\nfrom = 'flows'\nhousing_supply = 0.7\nmarket = 'shared'\n"
        "[scenarios.a]\ndepth = { z03 = 1.1 }\ntoll = [['z01', 'z02', 0.9]]\n"
    )
    Path("study.toml").write_text(text)
    code, _, error = run(capsys, "run", "study.toml")
    assert code == 0, error
    expected = Harbour(files, housing_supply=0.7).counterfactual(
        depth={"z03": 1.1}, toll={("z01", "z02"): 0.9}
    )
    assert_allclose(changes("a")[expected.changes.columns], expected.changes, rtol=1e-9)
    for old, new, message in [
        ("z03", "nowhere", "scenarios.a.depth: "),
        ("0.9]", "-1]", "scenarios.a.toll: "),
        ("0.7", "7", "model.housing_supply must be a number in (0, 1)"),
    ]:
        Path("study.toml").write_text(text.replace(old, new))
        assert message in run(capsys, "run", "study.toml", "--check")[2]


@pytest.mark.parametrize(
    ("estimator", "written", "vcov"),
    [("probit", "CRV3:origin", {"CRV3": "origin"}), ("logit", "HC3", "HC3")],
)
def test_a_binary_model_with_an_offset_expression(capsys, files, estimator, written, vcov):
    formula, offset = "I(flow > 20) ~ log(distance) | origin", "log(destination_wage)"
    options = {"formula": formula, "estimator": estimator, "vcov": written, "offset": offset}
    table = "\n".join(f'{key} = "{value}"' for key, value in options.items())
    Path("study.toml").write_text(HEAD[: HEAD.index("formula =")] + table)
    status, output, _ = run(capsys, "run", "study.toml", "--out", "out")
    fit = gv.logit(formula, files.join_locations("wage"), vcov, family=estimator, offset=offset)
    assert not status and f"({fit.se().iloc[0]:.3f})" in output
