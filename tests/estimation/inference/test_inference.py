"""Errors for pair data, bootstraps, tests of hypotheses and the bias correction."""

import fereg
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gravest as gv
from benchmarks.designs import three_way_panel
from tests.simulated import THREE_WAY, TWO_WAY, glm, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

PANEL = {"origin": "o", "destination": "d", "period": "t"}


def test_dyadic_errors_equal_the_sum_over_all_pairs_of_rows_that_share_a_place():
    data = pairs(2, n=25, periods=2, keep=0.8, level=2)
    data["y"] *= np.exp(np.sin(data.o) * data.x + np.sin(data.d) * data.z)
    oracle = glm(data, ["x", "z"])
    influence = oracle.model.score_obs(oracle.params) @ oracle.normalized_cov_params
    ends = data[["o", "d"]].to_numpy()
    linked = (ends[:, None, :, None] == ends[None, :, None, :]).any(axis=(2, 3))
    expected = (influence.T @ linked @ influence)[:2, :2]
    fit = gv.ppml("y ~ x + z", data, vcov={"dyadic": "o+d"}, ssc="none")
    assert fit.notes == ()
    assert_allclose(fit.vcov().iloc[1:, 1:], expected, rtol=1e-7)
    corrected = fit.with_vcov({"dyadic": "o+d"}, ssc="stata")
    assert_allclose(corrected.vcov(), fit.vcov() * 25 / 24)


@pytest.fixture
def places():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lat": rng.uniform(40, 46, 300), "lon": rng.uniform(-5, 5, 300)})
    data = pd.concat([data, data.head(40)], ignore_index=True)
    data["x"] = np.sin(data.lat) + rng.normal(size=340)
    data["y"] = data.x + np.cos(data.lon) + rng.normal(size=340)
    return data


def test_conley_errors_match_fereg(places):
    options = {"lat": "lat", "lon": "lon", "cutoff": "120km"}
    fit = gv.ols("y ~ x", places, vcov="conley", vcov_kwargs=options)
    # fereg, like fixest, takes the Earth's radius to be 6,376 km.
    options = {**options, "cutoff": 120 * 6376 / 6371, "distance": "spherical"}
    oracle = fereg.feols("y ~ x", places, vcov="conley", vcov_kwargs=options)
    assert_allclose(fit.se(), oracle.se(), rtol=1e-8)


def test_conleys_bartlett_kernel_equals_the_double_sum(places):
    lat, lon = np.radians(places[["lat", "lon"]].to_numpy().T)
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    kernel = np.maximum(1 - 2 * 6371 * np.arcsin(np.sqrt(haversine)) / 150, 0)
    oracle = sm.OLS(places.y, sm.add_constant(places.x)).fit()
    influence = oracle.model.pinv_wexog * oracle.resid.to_numpy()
    vcov = {"conley": {"lat": "lat", "lon": "lon", "cutoff": 150, "kernel": "bartlett"}}
    assert_allclose(
        gv.ols("y ~ x", places, vcov=vcov, ssc="none").vcov(), influence @ kernel @ influence.T
    )


def test_with_vcov_equals_estimating_with_it():
    data = pairs(level=0, keep=0.6)
    changed = gv.ppml(TWO_WAY, data).with_vcov({"CRV1": "g"}, ssc="stata")
    assert_allclose(changed.tidy(), gv.ppml(TWO_WAY, data, vcov={"CRV1": "g"}, ssc="stata").tidy())


def test_wald_tests_match_statsmodels():
    data = pairs(level=2)
    oracle = sm.OLS(data.y, sm.add_constant(data[["x", "z"]])).fit(cov_type="HC1", use_t=True)
    expected = oracle.f_test("x = -2, z + x = 1")
    test = gv.wald_test(gv.ols("y ~ x + z", data), ["x = -2", "z + x = 1"])
    assert_allclose([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue], rtol=1e-8)
    fit = gv.ppml("y ~ log(w) + i(g, ref=0) | o + d", data)
    single = gv.wald_test(fit, "g::1")
    assert_allclose(
        [single.statistic, single.pvalue], [fit.tstat()["g::1"] ** 2, fit.pvalue()["g::1"]]
    )
    with pytest.raises(gv.DataError, match="repeats the others"):
        gv.wald_test(fit, ["log(w) = 0", "2 * log(w) = 0"])
    with pytest.raises(gv.FormulaError, match="'distance'"):
        gv.wald_test(fit, "distance = 1")


def test_delta_method_matches_analytical_derivatives():
    fit = gv.ppml("y ~ log(w) + x | o + d", pairs(level=2))
    (a, b), covariance = fit.coef(), fit.vcov().to_numpy()
    functions = {"ratio": "-log(w) / x", "percent": lambda c: 100 * np.expm1(c["x"])}
    result = gv.delta_method(fit, functions)
    gradients = np.array([[-1 / b, a / b**2], [0, 100 * np.exp(b)]])
    assert_allclose(result["Estimate"], [-a / b, 100 * np.expm1(b)])
    expected = np.sqrt(np.diag(gradients @ covariance @ gradients.T))
    assert_allclose(result["Std. Error"], expected, rtol=1e-9)


def test_a_cluster_draw_equals_the_fit_on_duplicated_clusters():
    data = pairs(level=2)
    result = gv.bootstrap(gv.ppml(TWO_WAY, data, weights="w"), "o", reps=3, seed=7)
    for stream, (_, draw) in zip(
        np.random.SeedSequence(7).spawn(3), result.draws.iterrows(), strict=True
    ):
        chosen = np.random.default_rng(stream).integers(12, size=12)
        copies = pd.concat([data[data.o == o].assign(o=copy) for copy, o in enumerate(chosen)])
        assert_allclose(draw, gv.ppml(TWO_WAY, copies, weights="w").coef(), rtol=1e-8)


@pytest.mark.parametrize(
    ("by", "vcov"), [(None, {"CRV1": "o"}), (None, "hetero"), ("commuters", "iid")]
)
def test_bootstrap_errors_are_near_the_analytical_ones(by, vcov):
    data = pairs(n=40, level=1)
    if by == "commuters":
        data["y"] = np.random.default_rng(0).poisson(gv.ppml(TWO_WAY, data).predict())
    fit = gv.ppml(TWO_WAY, data, vcov=vcov)
    result = gv.bootstrap(fit, by, reps=200, seed=0)
    # 200 draws give a standard error to within 5%.
    assert_allclose(result.se(), fit.se(), rtol=0.2)
    assert (result.confint().iloc[:, 0] < fit.coef()).all()
    assert "bootstrapped" in gv.table(result.fit).to_text()


def test_bootstrap_depends_on_the_seed_alone_and_reports_lost_replications():
    data = pairs(level=2).assign(rare=lambda d: (d.o < 2) * d.z)
    fit = gv.ols("log(y) ~ x + rare | o + d", data, vcov={"dyadic": "o+d"})
    with pytest.warns(gv.GravestWarning, match="replications leave a coefficient unidentified"):
        longer = gv.bootstrap(fit, reps=40, seed=1).draws
    shorter = gv.bootstrap(fit, "locations", reps=10, seed=1).draws
    assert shorter.equals(longer.loc[shorter.index])
    assert gv.bootstrap(fit, "commuters", reps=5, seed=1).se().gt(0).all()
    with pytest.raises(gv.DataError, match="whole numbers"):
        gv.bootstrap(gv.ppml("w ~ x", data), "commuters")


def test_both_corrections_remove_much_of_the_three_way_bias():

    estimates = []
    for seed in range(120):
        fit = gv.ppml("y ~ x | o^t + d^t + o^d", three_way_panel(seed, 20, 2, "constant"))
        corrected = [
            gv.correct_bias(fit, m, splits=1, seed=seed, **PANEL)
            for m in ("analytical", "jackknife")
        ]
        estimates.append([each.coef()["x"] for each in (fit, *corrected)])
    bias = np.mean(estimates, axis=0) - 1
    assert bias[0] > 3 * np.std(estimates, axis=0)[0] / np.sqrt(120)
    assert (np.abs(bias[1:]) < 0.6 * bias[0]).all()


def test_a_corrected_fit_is_consistent_with_itself():
    data = pairs(periods=4, level=2, keep=0.9)
    fit = gv.ppml(THREE_WAY, data)
    corrected = gv.correct_bias(fit, **PANEL)
    assert not np.allclose(corrected.coef(), fit.coef()) and corrected.se().equals(fit.se())
    kept = data.drop(fit.dropped.index)
    oracle = glm(kept, [], "o^t", "d^t", "o^d", offset=kept[["x", "z"]] @ corrected.coef())
    assert_allclose(corrected.predict(), oracle.fittedvalues, rtol=1e-7)
    assert corrected.loglik == pytest.approx(oracle.llf)
    with pytest.raises(gv.OptionError, match="not origin-time"):
        gv.correct_bias(gv.ppml("y ~ x | o + d + t", data), **PANEL)
