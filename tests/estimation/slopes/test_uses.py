"""What is done with a fit that has varying slopes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import gravest as gv
from tests.estimation.slopes.dummies import TRENDS, dummies, early, panel

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def test_the_effects_are_the_dummies_coefficients():
    data = panel(share=1)
    fit = gv.ols("size ~ x | o[year, v]", data)
    expected = np.linalg.lstsq(np.c_[dummies(data, "o[year, v]"), data.x], data["size"], 1e-15)[0]
    assert list(fit.fixef()) == ["o", "o[[year]]", "o[[v]]"]
    assert_allclose(np.concatenate(list(fit.fixef().values())), expected[:-1], rtol=1e-6)
    assert_allclose(gv.effects_frame(fit, "o[[v]]")["effect"], expected[12:18], rtol=1e-6)


@pytest.mark.parametrize(
    "effects",
    [
        TRENDS,
        "o + d + pair[year]",
        "year + pair[year, v]",
        "pair + o[[year]]",
        "pair[[v]] + d[year]",
    ],
)
@pytest.mark.parametrize("share", [0.6, 0.9])
def test_new_rows_are_predicted_exactly_where_they_are_identified(effects, share):
    everything = panel(4, years=9, share=1)
    everything["copy"] = np.where(everything.index % 7 == 0, 0, everything.x * 2)
    used = (everything.year < 2012) & (everything.index % 7 > 0)
    used &= np.random.default_rng(0).random(len(used)) < share
    fit = gv.ols(f"size ~ x + copy | {effects}", everything[used], ssc="none", vcov="hetero")
    design = np.c_[everything[["x", "copy"]], dummies(early(everything), effects)]
    is_open = np.abs(design @ linalg.null_space(design[used])).max(axis=1) > 1e-8
    expected = design @ np.linalg.lstsq(design[used], everything["size"][used])[0]
    assert_allclose(fit.predict(everything), np.where(is_open, np.nan, expected), atol=1e-6)
    assert (~is_open & ~used).any()


def test_a_pair_that_has_ceased_stays_at_zero():
    data = panel(share=1, size=3.0)
    data.loc[(data.pair == "p1") & (data.year > 2005), "y"] = 0
    data.loc[data.pair == "p2", "y"] = 0
    fit = gv.ppml("y ~ x | pair[year]", data)
    new = pd.DataFrame({"pair": ["p1", "p2", "p1", "new", "p3"], "x": 0.0})
    new["year"] = [2020, 2020, 2000, 2020, np.nan]
    with pytest.warns(gv.GravestWarning, match="1 with missing.*not seen.*does not identify"):
        assert_array_equal(fit.predict(new), [0, 0, np.nan, np.nan, np.nan])


def test_missing_values_of_the_variable_drop_rows():
    data = panel()
    data.loc[:4, "v"] = np.nan
    fit = gv.ppml("y ~ x | o[v] + d", data)
    assert list(fit.dropped) == ["missing"] * 5
    assert_allclose(fit.coef(), gv.ppml("y ~ x | o[v] + d", data[5:]).coef())


@pytest.mark.parametrize("effects", [TRENDS, "o[[v]]", "pair + o[[scale(v), year]]"])
def test_a_saved_fit_does_what_the_original_did(effects, tmp_path):
    data = panel(size=0.5)
    fit = gv.ppml(f"y ~ x | {effects}", data)
    loaded = gv.load(fit.save(tmp_path / "trends.gravest"))
    assert str(loaded) == str(fit)
    assert_allclose(loaded.predict(data[::2]), fit.predict(data)[::2])
    clustered = gv.ppml(f"y ~ x | {effects}", data, vcov={"CRV1": "o"})
    assert_allclose(loaded.with_vcov({"CRV1": "o"}).vcov(), clustered.vcov(), rtol=1e-7)


def test_a_bootstrap_is_that_of_the_dummies():
    data = panel()
    absorbed = gv.bootstrap(gv.ppml("y ~ x | o[v] + d", data), "pair", reps=4, seed=0)
    written = gv.bootstrap(gv.ppml("y ~ x + i(o, v) | o + d", data), "pair", reps=4, seed=0)
    assert_allclose(absorbed.draws["x"], written.draws["x"], rtol=1e-8)


def test_many_dummies_beside_slopes(monkeypatch):
    monkeypatch.setattr("gravest.estimation.formula._terms._FEWEST_CELLS", 0)
    data = panel().assign(group=lambda rows: rows.index % 6)
    written = pd.get_dummies(data.group, prefix="g", dtype=float).iloc[:, 1:]
    for estimator in (gv.ppml, gv.ols):
        for vcov in ("hetero", {"CRV1": "pair"}):
            fit = estimator(f"y ~ x + C(group) | {TRENDS}", data, vcov=vcov)
            formula = f"y ~ x + {' + '.join(written)} | {TRENDS}"
            assert_allclose(
                fit.tidy(), estimator(formula, data.join(written), vcov=vcov).tidy(), rtol=1e-7
            )


def test_tables_name_the_slopes():
    fit = gv.ppml(f"y ~ x | {TRENDS}", panel())
    text = str(gv.table(fit, labels={"year": "Year"}))
    assert "Pair fixed effects" in text
    assert "Pair slopes on Year" in text


def test_the_trade_model_starts_from_the_fitted_flows():
    data = panel(share=1, size=3.0).rename(columns={"o": "exporter", "d": "importer"})
    data.loc[(data.pair == "p1") & (data.year > 2005), "y"] = 0
    fit = gv.ppml("y ~ x + v | exporter^year + importer^year + pair[year]", data)
    last = data[data.year == 2010]
    flows = gv.read_flows(
        last.assign(y=fit.predict(last)), origin="exporter", destination="importer", flow="y"
    )
    change = np.exp(fit.coef()["x"] * -last.pivot(index="exporter", columns="importer", values="x"))
    expected = gv.StructuralTrade(flows, sigma=5).counterfactual(trade_cost=change ** (-1 / 4))
    result = gv.StructuralTrade(fit, sigma=5, period=2010).counterfactual(
        covariates={"x": lambda rows: 0 * rows.x}
    )
    assert_allclose(result.welfare, expected.welfare, rtol=1e-8)


def test_a_shock_to_a_slopes_variable_counts():
    data = panel(share=1, size=3.0).query("year == 2005")
    data = data.rename(columns={"o": "exporter", "d": "importer"})
    formulas = "y ~ x | exporter[v] + importer", "y ~ x + i(exporter, v) | exporter + importer"
    models = [gv.StructuralTrade(gv.ppml(formula, data), sigma=5) for formula in formulas]
    absorbed, written = (model.counterfactual(covariates={"v": 0, "x": 0}) for model in models)
    assert_allclose(absorbed.welfare, written.welfare, rtol=1e-8)


def test_methods_that_are_not_valid_refuse():
    data = panel()
    fit = gv.ppml(f"y ~ x | {TRENDS}", data)
    for method in ("analytical", "jackknife"):
        with pytest.raises(gv.GravestError, match="varying slopes"):
            gv.correct_bias(fit, method, origin="o", destination="d", period="year")
    with pytest.raises(gv.GravestError, match="pyfixest has no varying slopes"):
        fit.to_pyfixest()
    with pytest.raises(gv.GravestError, match="varying slopes"):
        gv.market_access(gv.ppml("y ~ x | o[v]", data))
    with gv.resources(memory="1MB"), pytest.raises(gv.GravestError, match="varying slopes"):
        gv.ppml("flow ~ 1 | origin[log(distance)] + destination", gv.load_flights())


@pytest.mark.parametrize("estimator", [gv.ols, gv.ppml])
def test_the_jackknife_and_several_models_absorb_slopes_too(estimator):
    data = panel(share=1)
    options = {"vcov": {"CRV3": "d"}, "ssc": "none"}
    absorbed = estimator("y + size ~ x | sw(o, o[v])", data, **options).to_list()
    written_out = [
        estimator(f"{outcome} ~ x{slopes} | o", data, **options)
        for outcome in ("y", "size")
        for slopes in ("", " + i(o, v)")
    ]
    found, expected = (
        sorted((f.coef()["x"], f.se()["x"]) for f in fits) for fits in (absorbed, written_out)
    )
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("effects", [TRENDS, "o[[year, v]] + d[[year, v]] + pair[[year, v]]"])
def test_a_thin_panel_counts_overlapping_slopes_once(effects):
    rows = panel(4, years=7, share=1).sample(125 if effects == TRENDS else 50, random_state=0)
    rows = early(rows)
    fit = gv.ols(f"size ~ x | {effects}", rows, vcov="iid", keep_singletons=True)
    design = np.c_[rows.x, np.ones(len(rows)), dummies(rows, effects)]
    residuals = rows["size"] - design @ np.linalg.lstsq(design, rows["size"])[0]
    variance = residuals @ residuals / (len(rows) - np.linalg.matrix_rank(design))
    expected = np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(design, 1e-10)[0])
    assert_allclose(fit.se()["x"], expected, rtol=1e-6)
