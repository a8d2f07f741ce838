"""Every kind of fit gives the right model, or is refused with its reason."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from benchmarks.designs import staggered_agreements
from tests.models.trade.worlds import SectorWorld

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
EFFECTS = "exporter^year + importer^year + pair"
WORLD = SectorWorld.random(6, size=8, sectors=2, deficits=0.005)


@cache
def panel():
    """Without noise: each pair has its own trend, and an agreement adds 0.3 log points."""
    rows = staggered_agreements(0, 8, 5).rename(columns={"o": "exporter", "d": "importer"})
    rows = rows.assign(year=rows.t, pair=8 * rows.exporter + rows.importer).drop(columns="t")
    rows = rows.assign(rta=rows.rta * (rows.exporter != rows.importer))
    logs = 3 * (rows.exporter == rows.importer) + 0.05 * np.sin(rows.pair) * rows.year
    return rows.assign(y=np.exp(logs + 0.3 * rows.rta), any=rows.pair % 3 // 2)


@cache
def flows():
    return gv.read_flows(
        panel(), origin="exporter", destination="importer", flow="y", period="year"
    )


def without_agreements():
    model = gv.StructuralTrade(flows(), sigma=5, period=4)
    return model.counterfactual(trade_cost=lambda rows: np.exp(0.3 * rows.rta / 4)).welfare


@pytest.mark.parametrize(
    "terms",
    [f"rta | {EFFECTS}[year]", f"1 | {EFFECTS}[year] + group[[rta]]"],
    ids=["trend", "slope"],
)
def test_varying_slopes_with_each_baseline(terms):
    fit = gv.ppml(f"y ~ {terms}", panel().assign(group=lambda d: d.exporter % 2), vcov="iid")
    given = flows().assign(group=lambda rows: rows.origin.astype(int) % 2)
    for baseline in ("fitted", "observed", given):
        model = gv.StructuralTrade(fit, sigma=5, period=4, baseline=baseline)
        found = model.counterfactual(covariates={"rta": 0}).welfare
        assert_allclose(found, without_agreements(), rtol=1e-7)


def test_staggered_effects_with_pair_trends_go_into_the_model():
    effects = gv.staggered_ppml(f"y ~ rta | {EFFECTS}[year]", panel(), "rta", placebos=0)
    assert_allclose(effects.cells["Estimate"], 0.3, rtol=1e-6)
    model = gv.StructuralTrade(effects.fit, sigma=5, period=4)
    found = model.counterfactual(covariates={"rta_cell": "comparison"}).welfare
    assert_allclose(found, without_agreements(), rtol=1e-7)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: gv.logit("any ~ rta | exporter^year + importer^year", panel()), "PPML fit"),
        (lambda: gv.ols(f"y ~ rta | {EFFECTS}", panel()), "linear fit of their logs"),
        (lambda: gv.ppml(f"y ~ 1 | {EFFECTS} + exporter[[rta]]", panel()), "lack.*'exporter'"),
        (lambda: gv.ppml(f"y ~ sw(rta, 1) | {EFFECTS}", panel()), "not for each formula"),
        (lambda: gv.ppml("y ~ any | exporter + importer", panel(), split="year"), "each period"),
    ],
)
def test_fits_that_cannot_move_these_flows_are_refused(job, message):
    fit = job()
    with pytest.raises(gv.GravestError, match=message):
        gv.StructuralTrade(fit, sigma=5, period=4, baseline=flows())


def test_a_sector_without_a_fit_is_not_taken_to_ignore_the_regressor():
    sectoral = gv.read_flows(WORLD.rows(), sector="sector")
    fits = gv.ppml("flow ~ log(iceberg) | origin + destination", sectoral, split="sector")
    model = gv.StructuralTrade({"cars": fits["cars"]}, sigma=5, baseline=sectoral)
    with pytest.raises(gv.DataError, match="does not determine"):
        model.counterfactual(covariates={"iceberg": 1})
    only_cars = {"iceberg": lambda rows: rows.iceberg.mask(rows.sector == "cars", 1)}
    whole = gv.StructuralTrade(fits, sigma=5, baseline=sectoral)
    assert_allclose(*(m.counterfactual(covariates=only_cars).welfare for m in (model, whole)))


@pytest.mark.parametrize("at_home", [np.nan, 0.07])
@pytest.mark.parametrize("rate", [None, lambda rows: rows.mfn * (rows.origin != rows.destination)])
def test_a_tariff_that_the_formula_removes_at_home_does_not_tax_it(at_home, rate):
    rows = WORLD.rows().query("sector == 'cars'").drop(columns="sector")
    plain = gv.StructuralTrade(gv.read_flows(rows), sigma=WORLD.sigma[0], tariff_rate="tariff")
    rows = rows.assign(mfn=rows.pop("tariff").mask(rows.origin == rows.destination, at_home))
    term = "where(origin == destination, 0, log(1 + mfn))"
    fit = gv.ppml(f"flow ~ {term} + log(iceberg) | origin + destination", rows, vcov="iid")
    model = gv.StructuralTrade(fit, tariff_rate=rate)
    assert_allclose(
        model.counterfactual(covariates={"mfn": lambda rows: rows.mfn / 2}).welfare,
        plain.counterfactual(tariff_rate=lambda rows: rows.tariff / 2).welfare,
        rtol=1e-7,
    )
