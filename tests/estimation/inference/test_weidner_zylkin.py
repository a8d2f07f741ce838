"""Corrected errors and the bias with sectors, against Stata and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import THREE_WAY, dummies, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

BY_SECTOR = "y ~ x + z | o^s^t + d^s^t + o^d^s"
PAIRS = {"weidner-zylkin": "o^d"}


def sectors(n=6, keep=0.9):
    parts = [pairs(seed, n + seed, 3, keep, level=2).assign(s=seed) for seed in range(2)]
    return pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def manufacturing(data_folder):
    data = pd.read_stata(data_folder / "trade_policy/PPMLFEBIAS_EXAMPLE_DATA.dta")
    return data[data.category == "MANUF"]


def test_three_way_figures_of_ppml_fe_bias(manufacturing):
    formula = "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp"
    fit = gv.ppml(formula, manufacturing, vcov={"CRV1": "isoexp^isoimp"}, ssc="stata")
    corrected = gv.correct_bias(fit.with_vcov({"weidner-zylkin": "isoexp^isoimp"}))
    found = [fit.coef(), fit.se(), fit.coef() - corrected.coef(), corrected.se()]
    assert_allclose(np.ravel(found), [0.1780290, 0.0350079, 0.0076568, 0.0419559], 0, 5e-8)


def test_two_way_figures_of_ppml_fe_bias(manufacturing):
    flows = gv.read_flows(
        manufacturing, origin="isoexp", destination="isoimp", flow="trade", period="year"
    )
    terms = "ln_distw + contig + colony + comlang_off + comleg + fta"
    fit = gv.ppml(f"flow ~ {terms} | origin^year + destination^year", flows, vcov="weidner-zylkin")
    expected = [0.0463104, 0.0734243, 0.1115109, 0.0765570, 0.0490544, 0.0908957]
    assert_allclose(fit.se(), expected, 0, 5e-8)


def test_the_tariff_regression_of_the_wto_guide(data_folder):
    data = pd.read_stata(data_folder / "trade_policy/Chapter1Exercise2.dta")
    tariff = "where(exporter == importer, 0, log(1 + MFN_TARIFF))"
    terms = f"RTA + RTA_LAG3 + RTA_LAG6 + RTA_LAG9 + {tariff}"
    effects = "exporter^year + importer^year + exporter^importer"
    fit = gv.ppml(
        f"trade ~ {terms} | {effects}", data, vcov={"CRV1": "exporter^importer"}, ssc="stata"
    )
    assert_allclose(fit.tidy().iloc[-1, :2], [-7.604, 0.516], 0, 5e-4)
    assert fit.nobs == 18_886


@pytest.mark.parametrize(
    ("effects", "clusters", "weights"),
    [
        ("o^s^t + d^s^t + o^d^s", "o^d", None),
        ("o^d^s + d^s^t + o^s^t", "o^d^s", "w"),
        ("o^s^t + d^s^t", "o^d", None),
        ("o^t + d^t + o^d", "o^d^s", None),
        ("o^s^t + d^s^t + o^d^s + o^d^t", "o^d", None),
        ("o + d", "o", "w"),
        ("o^d", "o^d", None),
        ("o^t + d^t + both", "both", None),
    ],
)
def test_errors_equal_those_from_the_whole_hat_matrix(effects, clusters, weights):
    data = sectors().assign(both=lambda d: 2**d.o + 2**d.d)
    fit = gv.ppml(
        f"y ~ x + z | {effects}", data, vcov={"weidner-zylkin": clusters}, weights=weights
    )
    data = data.drop(fit.dropped.index)
    weight = data[weights].to_numpy() if weights else 1
    roots = np.sqrt(weight * fit.predict().to_numpy())
    design = roots[:, None] * np.hstack([data[["x", "z"]], dummies(data, *effects.split(" + "))])
    pearson = weight * fit.resid().to_numpy() / roots
    solver = np.linalg.pinv(design)
    hat, total = design @ solver, np.zeros((2, 2))
    groups = data.groupby(clusters.split("^")).indices.values()
    for rows in groups:
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
        free = values > 1e-8
        restored = vectors[:, free] / values[free] @ vectors[:, free].T @ pearson[rows]
        total += np.outer(solver[:2, rows] @ restored, solver[:2, rows] @ pearson[rows])
    assert_allclose(fit.vcov(), (total + total.T) / 2 * len(groups) / (len(groups) - 1), rtol=1e-7)


def test_sectors_with_their_own_slopes_have_the_bias_and_errors_of_separate_fits():
    data = sectors()
    formula = "y ~ i(s, x) | o^s^t + d^s^t + o^d^s"
    pooled = gv.correct_bias(gv.ppml(formula, data, vcov=PAIRS, ssc="none"), period="t")
    for sector, rows in data.groupby("s"):
        own = gv.ppml("y ~ x | o^t + d^t + o^d", rows, vcov=PAIRS, ssc="none")
        corrected = gv.correct_bias(own, origin="o", destination="d")
        assert abs(corrected.coef()["x"] - own.coef()["x"]) > 1e-4
        assert_allclose(pooled.tidy().iloc[sector, :2], corrected.tidy().iloc[0, :2], rtol=1e-7)


@pytest.mark.parametrize("method", ["analytical", "jackknife"])
def test_effects_may_be_ids_in_any_order_and_flows_know_their_columns(method):
    data, options = sectors(8, keep=1), {"splits": 1, "seed": 0}
    expected = gv.correct_bias(
        gv.ppml(BY_SECTOR, data), method, origin="o", destination="d", **options
    )
    for name, parts in {"a": "ost", "b": "dst", "pair": "ods"}.items():
        data[name] = data.groupby(list(parts)).ngroup()
    data = data.rename(columns={"o": "exp", "d": "imp"})
    flows = gv.read_flows(data, origin="exp", destination="imp", flow="y", period="t", sector="s")
    for formula, source in [
        ("y ~ x + z | b + pair + a", data),
        ("flow ~ x + z | pair + a + b", flows),
    ]:
        found = gv.correct_bias(gv.ppml(formula, source), method, **options)
        assert_allclose(found.coef(), expected.coef(), rtol=1e-7)


def test_the_pair_effect_is_not_guessed_from_its_size():
    fit = gv.ppml(THREE_WAY, pairs(n=4, periods=9, level=3))
    by_period = gv.correct_bias(fit, period="t")
    assert_allclose(by_period.coef(), gv.correct_bias(fit, origin="o", destination="d").coef())
    with pytest.raises(gv.OptionError, match="period="):
        gv.correct_bias(fit)


@pytest.mark.parametrize("columns", [{"period": "t"}, {"origin": "o", "destination": "d"}])
def test_symmetric_pairs_are_sent_to_the_jackknife(columns):
    data = sectors().assign(pair=lambda d: 100 * np.minimum(d.o, d.d) + np.maximum(d.o, d.d))
    with pytest.raises(gv.OptionError, match="jackknife"):
        gv.correct_bias(gv.ppml("y ~ x | o^s^t + d^s^t + pair^s", data), **columns)


def test_the_errors_are_saved_and_never_replaced_in_silence(tmp_path):
    data = pairs(periods=3)
    fit = gv.ppml(THREE_WAY, data, vcov=PAIRS)
    loaded = gv.load(fit.save(tmp_path / "fit.gravest"))
    assert loaded.se().equals(fit.se()) and "Weidner" in str(gv.table(loaded))
    with pytest.raises(gv.OptionError, match="Weidner"):
        fit.to_pyfixest()
    with pytest.raises(gv.OptionError, match="for PPML"):
        gv.ols(THREE_WAY, data, vcov=PAIRS)
    with pytest.raises(gv.OptionError, match="one way"):
        fit.with_vcov({"weidner-zylkin": "o+d"})


def test_several_models_have_the_errors_of_each_and_a_logit_is_refused():
    data = pairs(periods=3)
    fits = gv.ppml("y ~ sw(x, z) | o^t + d^t + o^d", data, vcov=PAIRS)
    alone = gv.ppml("y ~ z | o^t + d^t + o^d", data, vcov=PAIRS)
    assert_allclose(fits.fetch_model(1).se(), alone.se(), rtol=1e-7)
    logit = gv.logit("I(z > 0) ~ x | o + d", data)
    for job in (lambda: logit.with_vcov(PAIRS), lambda: gv.correct_bias(logit)):
        with pytest.raises(gv.OptionError, match="for PPML"):
            job()
