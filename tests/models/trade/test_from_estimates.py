"""From a fit to a counterfactual: an estimate means the same however it arrives."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose

import gravest as gv
from tests.cli.commands import run
from tests.models.trade.worlds import SECTORS, SectorWorld

pytestmark = pytest.mark.filterwarnings("error::gravest.GravestWarning")
WORLD = SectorWorld.random(6, size=8, sectors=2, deficits=0.005)
BY_SECTOR = "origin^sector + destination^sector"
POOLED = f"flow ~ log1p(tariff):C(sector) + log(iceberg):C(sector) | {BY_SECTOR}"
EACH = "flow ~ log(1 + tariff) + log(iceberg) | origin + destination"
SHOCK = {"tariff": {("A", "B"): 1.2}}


@cache
def sectoral(noise=0.0):
    errors = np.random.default_rng(0).lognormal(0, noise, WORLD.cost.shape)
    return gv.read_flows(WORLD.rows(flow=WORLD.solved.flows * errors), sector="sector")


@cache
def cars():
    rows = WORLD.rows().query("sector == 'cars'").drop(columns="sector")
    return rows.assign(ln_tariff=np.log1p(rows.tariff), percent=100 * rows.tariff)


@pytest.mark.filterwarnings("ignore:.*(perfect|exact)")
def test_sigma_by_sector_arrives_alike_by_every_route():
    frame = WORLD.rows().rename(columns={"sector": "industry"})
    fits = gv.fit_by(gv.ppml, EACH, sectoral(), "sector", vcov="iid")
    of_frames = gv.fit_by(gv.ppml, EACH, frame, "industry", vcov="iid")
    pooled = gv.ppml(POOLED, sectoral(), vcov="iid")
    of_frame = gv.ppml(POOLED.replace("sector", "industry"), frame, vcov="iid")
    routes = [
        *((each, {}) for each in (fits, of_frames, pooled, of_frame)),
        *((sectoral(), {"sigma": each}) for each in (fits, pooled, of_frame)),
        *((each, {"baseline": b}) for each in (fits, pooled) for b in ("observed", sectoral())),
        (sectoral(), {"sigma": {"cars": fits["cars"], "food": WORLD.sigma[1]}}),
    ]
    expected = WORLD.model().counterfactual(**SHOCK).welfare
    cheaper = WORLD.model().counterfactual(trade_cost="iceberg").welfare
    for source, options in routes:
        model = gv.StructuralTrade(source, tariff_rate="tariff", **options | WORLD.tables())
        assert_allclose(list(model.parameters["sigma"].values()), WORLD.sigma, rtol=1e-6)
        assert_allclose(model.counterfactual(**SHOCK).welfare, expected, rtol=1e-7)
        if "sigma" not in options:
            squared = model.counterfactual(covariates={"iceberg": lambda rows: rows.iceberg**2})
            assert_allclose(squared.welfare, cheaper, rtol=1e-6)
    resistances = WORLD.model(trade_cost="iceberg").by_sector["inward_resistance"]
    for source in (fits, pooled):
        found = gv.StructuralTrade(source, tariff_rate="tariff").by_sector
        assert_allclose(found["inward_resistance"], resistances, rtol=1e-6)


def test_bands_follow_the_standard_errors_of_each_sector():
    fits = gv.fit_by(gv.ppml, EACH, sectoral(0.05), "sector", vcov="hetero")
    model = gv.StructuralTrade(sectoral(0.05), sigma=fits, tariff_rate="tariff")
    result = model.counterfactual(**SHOCK, draws=30, level=0.9, seed=0)
    draws = result.bands.draws
    for sector, fit in fits.items():
        assert draws[f"sigma_{sector}"].std() == pytest.approx(fit.se().iloc[0], rel=0.3)
    sigma = {sector: draws[f"sigma_{sector}"][0] for sector in fits}
    again = gv.StructuralTrade(sectoral(0.05), sigma=sigma, tariff_rate="tariff")
    assert draws["welfare_B"][0] == pytest.approx(again.counterfactual(**SHOCK).welfare["B"], 1e-11)
    band = result.bands.table("by_sector")["imports"].loc["B"]
    assert result.by_sector["imports"]["B"].between(band["lower"], band["upper"], "neither").all()
    assert "[" in str(gv.decomposition_table(result, ["A", "B"]))


@pytest.mark.parametrize(
    ("term", "column", "rate"),
    [
        ("log(1 + tariff)", "tariff", "tariff"),
        ("ln_tariff", "ln_tariff", "tariff"),
        ("log(1 + percent / 100)", "percent", lambda rows: rows.percent / 100),
        ("log1p(tariff)", "tariff", None),
        ("ln_tariff", "ln_tariff", None),
    ],
)
def test_a_tariff_regressor_gives_sigma_and_raises_revenue(term, column, rate):
    fit = gv.ppml(f"flow ~ {term} + log(iceberg) | origin + destination", cars(), vcov="iid")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = gv.StructuralTrade(fit, tariff_rate=rate)
    assert ["taken as a tariff" in str(each.message) for each in said] == [True] * (rate is None)
    assert model.parameters["sigma"] == pytest.approx(WORLD.sigma[0], rel=1e-6)
    plain = gv.StructuralTrade(gv.read_flows(cars()), sigma=WORLD.sigma[0], tariff_rate="tariff")
    expected = plain.counterfactual(tariff_rate=0).welfare
    for new in (0, lambda rows: 0 * rows[column]):
        free = model.counterfactual(covariates={column: new})
        assert_allclose(free.welfare, expected, rtol=1e-7)
    back = free.model.counterfactual(tariff_rate=plain.flows.to_matrix("tariff"))
    assert_allclose(back.welfare * expected, 1, rtol=1e-7)


def test_a_tariff_that_the_model_cannot_read_is_no_silent_iceberg_cost():
    fit = gv.ppml("flow ~ tariff + log(iceberg) | origin + destination", cars(), vcov="iid")
    with pytest.warns(gv.GravestWarning, match="acts as an iceberg cost"):
        gv.StructuralTrade(fit, sigma=5).counterfactual(covariates={"tariff": 0})
    with pytest.raises(gv.OptionError, match="Give sigma"):
        gv.StructuralTrade(fit, tariff_rate="tariff")


@cache
def panel():
    """Two years, with pair effects that distance explains exactly, and then an agreement."""
    rng, years = np.random.default_rng(0), []
    for year in (1990, 2000):
        rows = cars()[["origin", "destination", "iceberg"]].set_axis(["exp", "imp", "km"], axis=1)
        size = dict(zip("ABCDEFGH", rng.lognormal(0, 0.3, 8), strict=True))
        rta = (year == 2000) * (rows.exp != rows.imp) * (rng.random(64) < 0.4)
        trade = rows.exp.map(size) * rows.imp.map(size) * rows.km**-6 * np.exp(0.3 * rta)
        years.append(rows.assign(year=year, rta=rta, trade=trade))
    rows = pd.concat(years, ignore_index=True)
    return rows.assign(
        exp_time=rows.exp + rows.year.astype(str),
        imp_time=rows.imp + rows.year.astype(str),
        pair=rows.groupby(["exp", "imp"]).ngroup(),
        m=rows.groupby(["imp", "year"]).ngroup(),
        x=rows.groupby(["year", "exp"]).ngroup(),
        exp_region=rows.exp < "D",
        imp_region=rows.imp < "D",
    )


@pytest.mark.parametrize(
    "effects",
    [
        "exp^year + imp^year + pair",
        "pair + imp^year + year^exp",
        "exp^imp + imp^year + exp^year",
        "imp_time + pair + exp_time",
        "m + x + pair",
    ],
)
def test_effects_in_any_order_or_as_ready_made_ids(effects):
    fit = gv.ppml(f"trade ~ rta | {effects}", panel(), vcov="iid")
    expected = panel().query("year == 2000").pivot(index="exp", columns="imp", values="trade")
    assert_allclose(gv.StructuralTrade(fit, sigma=5, period=2000).flows.to_matrix(), expected, 1e-7)


def test_missing_pair_effects_come_from_a_second_step():
    rows = panel()
    gone = rows.pair.isin([1, 20])
    lacking = rows.assign(trade=rows.trade.mask(gone, 0).mask(rows.pair == 31))
    with pytest.warns(gv.GravestWarning, match="Dropped"):
        fit = gv.ppml("trade ~ rta | exp^year + imp^year + pair", lacking, vcov="iid")
    with pytest.warns(gv.GravestWarning, match="effects of 3 pairs are predicted"):
        model = gv.StructuralTrade(fit, sigma=5, period=2000, missing_pairs="log(km)")
    expected = rows.query("year == 2000").pivot(index="exp", columns="imp", values="trade")
    assert_allclose(model.flows.to_matrix(), expected, rtol=1e-6)


def test_costs_from_a_distance_coefficient_keep_it_whatever_sigma_is():
    city = gv.simulate_city(8, 20_000)

    def regional(sigma, made_for, **options):
        costs = gv.trade_costs(city, -1.29, sigma=made_for)
        return gv.TradeCommuting(
            city, epsilon=3, wages="wage", trade_cost=costs, sigma=sigma, **options
        )

    swept = regional(4, 4).counterfactual(trade_cost=0.8, sweep={"sigma": [3, 8]}).bands.draws
    expected = [regional(s, s).counterfactual(trade_cost=0.8).welfare for s in (3, 8)]
    assert_allclose(swept["welfare"], expected, rtol=1e-10)
    right = gv.StructuralTrade(city, sigma=8, trade_cost=gv.trade_costs(city, -1.29, sigma=8))
    with pytest.warns(gv.GravestWarning, match="made for sigma 4"):
        other = gv.StructuralTrade(city, sigma=8, trade_cost=gv.trade_costs(city, -1.29, sigma=4))
    assert_allclose(other.fundamentals, right.fundamentals, rtol=1e-8)
    # The Fréchet scale is efficiency to the power sigma − 1.
    scaled = regional(4, 4, trade_model="eaton_kortum").counterfactual(productivity=1.1**3)
    assert scaled.welfare == pytest.approx(1.1**0.6)


def test_other_models_take_a_column_or_a_function_as_cost_shock():
    city = gv.simulate_city(8, 20_000).assign(ratio=lambda rows: 1 - 0.1 * (rows.origin == "z1"))
    model = gv.UrbanCommuting(city, epsilon=5)
    forms = city.to_matrix("ratio"), "ratio", lambda rows: rows.ratio
    first, *others = (model.counterfactual(commuting_cost=form).welfare for form in forms)
    assert first > 1.001 and others == [pytest.approx(first, rel=1e-12)] * 2


@pytest.mark.filterwarnings("ignore::gravest.GravestWarning", "ignore::UserWarning:rdata")
@pytest.mark.parametrize(("rule", "ending"), [("additive", "eu"), ("proportional", "mult")])
def test_eu_enlargement_as_in_ge_gravity(data_folder, rule, ending):
    (data,) = rdata.read_rda(data_folder / "trade_policy/TradeData0014_Results.rda").values()
    stata = data.query("year == 2000").set_index(["exporter", "importer"])
    flows = gv.read_flows(
        stata.reset_index(), origin="exporter", destination="importer", flow="trade"
    )
    given = gv.StructuralTrade(flows, sigma=5, deficit_rule=rule).counterfactual(
        trade_cost=lambda rows: np.exp(-rows.eu_effect / 4)
    )
    effects = "exporter^year + importer^year + expcode^impcode"
    # The example estimates on international flows alone, and simulates on all.
    abroad = data[data.exporter != data.importer]
    fit = gv.ppml(f"trade ~ eu_enlargement + other_fta | {effects}", abroad)
    model = gv.StructuralTrade(fit, sigma=5, deficit_rule=rule, baseline=flows)
    estimated = model.counterfactual(
        covariates={"eu_enlargement": lambda rows: rows.eu_enlargement + rows.new_eu_pair}
    )
    for result in (given, estimated):
        welfare = stata[f"w_{ending}"].groupby("exporter").first()
        assert_allclose(result.welfare[welfare.index], welfare, rtol=1e-5)
        assert_allclose(
            result.flows.to_matrix().stack()[stata.index], stata[f"X_{ending}"], rtol=1e-5
        )


STUDY = f"""
[flows]
file = "trade.csv"
sector = "sector"

[estimates.main]
formula = "{POOLED}"
vcov = "hetero"

[model]
kind = "StructuralTrade"
tariff_rate = "tariff"
baseline = "observed"
inputs = {{ file = "inputs.csv" }}

[scenarios.War]
optimal_tariffs = {{ A = "B", B = "A" }}

[scenarios.Cars]
tariff = "where((sector == 'cars') & (origin == 'A') & (destination == 'B'), 1.25, 1)"
trade_cost = {{ food = 0.9 }}
productivity = {{ cars = 1.1 }}

[bands]
draws = 3
level = 0.5
"""


@pytest.mark.filterwarnings("default::gravest.GravestWarning")
def test_a_study_goes_from_a_sectoral_file_to_a_tariff_war_with_bands(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("gravest.reporting.plots.drawing._axes._PNG_DPI", 30)
    sectoral(0.05).to_frame().to_csv(tmp_path / "trade.csv", index=False)
    (inputs := WORLD.tables()["inputs"]).to_csv(tmp_path / "inputs.csv", index=False)
    (tmp_path / "war.toml").write_text(STUDY)
    status, _, errors = run(capsys, "run", str(tmp_path / "war.toml"))
    assert not status, errors
    fit = gv.ppml(POOLED, sectoral(0.05), vcov="hetero")
    model = gv.StructuralTrade(fit, tariff_rate="tariff", baseline="observed", inputs=inputs)
    war = model.counterfactual(optimal_tariffs={"A": "B", "B": "A"}, draws=3, level=0.5, seed=0)
    written = pd.read_csv(tmp_path / "war-results/war_tariffs.csv", index_col="id")
    assert_allclose(written, war.tariffs.join(war.bands.table("tariffs")["rate"]), atol=1e-6)
    assert (written["rate_lower"] < written["rate_upper"]).all()
    expected = model.counterfactual(
        tariff={("A", "B", "cars"): 1.25}, trade_cost={"food": 0.9}, productivity={"cars": 1.1}
    )
    written = pd.read_csv(tmp_path / "war-results/cars_by_sector.csv")
    assert written["sector"][:2].tolist() == SECTORS[:2]
    assert_allclose(written["output"], expected.by_sector["output"], rtol=1e-8)
    assert "Terms of trade" in (tmp_path / "war-results/report.html").read_text("utf-8")
