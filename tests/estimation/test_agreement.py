"""The tuned solvers, the general absorber and other libraries give the same answers."""

import fereg
import numpy as np
import pandas as pd
import polars as pl
import pyfixest as pf
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import gravest as gv
from gravest.estimation.sample import _sample
from gravest.numerics.absorb._structure import General, OneWay, _listed
from tests.simulated import THREE_WAY, TWO_WAY, dummies, glm, instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DESIGNS = {
    "grid": (TWO_WAY, {}, "dense"),
    "grid with holes": (TWO_WAY, {"keep": 0.7}, "dense"),
    "nearby pairs": (TWO_WAY, {"n": 40, "keep": 0.2}, "sparse"),
    "repeated pairs": (TWO_WAY, {"periods": 3}, "sparse"),
    "triplets": ("y ~ x + z | o^t + d", {"periods": 4}, "dense"),
    "panel": (THREE_WAY, {"periods": 5, "level": 2}, "panel"),
    "unbalanced panel": (THREE_WAY, {"periods": 6, "keep": 0.85, "level": 2}, "panel"),
    "three plain effects": ("y ~ x + z | o + d + g", {"n": 15}, "general"),
    "four effects": ("y ~ x + z | o + d + g + t", {"periods": 3}, "general"),
    "one effect": ("y ~ x + z | o", {}, "one-way"),
    "no effect": ("y ~ x + z", {}, "one-way"),
    "no constant": ("y ~ x + z - 1", {}, "one-way"),
}
VCOVS = ["iid", "hetero", {"CRV1": "o"}, {"CRV1": "g"}]


def assert_same(fit, other, coefficients=1e-9, errors=1e-7):
    terms = fit.coef().index
    assert set(terms) == set(other.coef().index)
    assert_allclose(fit.coef(), other.coef()[terms], atol=coefficients, rtol=0)
    assert_allclose(fit.se(), other.se()[terms], rtol=errors)


def pyfixest_fit(estimator, formula, data, **options):
    tight = {"demeaner": pf.MapDemeaner(fixef_tol=1e-12)}
    if estimator == "ppml":
        return pf.fepois(formula, data, iwls_tol=1e-14, **tight, **options)
    return pf.feols(formula, data, **tight, **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("estimator", ["ppml", "ols"])
@pytest.mark.parametrize("design", DESIGNS)
def test_tuned_general_and_pyfixest_agree(design, estimator, seed, monkeypatch):
    formula, shape, structure = DESIGNS[design]
    data = pairs(seed, **shape)
    options = {"vcov": VCOVS[seed], "weights": "w" if seed % 2 else None}
    tuned = getattr(gv, estimator)(formula, data, **options)
    assert tuned.structure == structure
    kept = data.drop(tuned.dropped.index)
    oracle = pyfixest_fit(estimator, formula, kept, **options)
    assert_same(tuned, oracle, 1e-7, 1e-5)
    assert_allclose(tuned.pvalue(), oracle.pvalue(), atol=1e-5)
    assert_allclose(tuned.confint(), oracle.confint(), atol=1e-5)
    monkeypatch.setattr(
        _sample, "choose_absorber", lambda e, n, *_: (General if e else OneWay)(_listed(e, n))
    )
    general = getattr(gv, estimator)(formula, data, **options)
    assert general.structure in ("general", "one-way")
    assert general.dropped.equals(tuned.dropped)
    assert_same(tuned, general)
    assert_allclose(tuned.predict(), general.predict(), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("estimator", [gv.ppml, gv.ols])
@pytest.mark.parametrize("design", DESIGNS)
def test_row_order_and_labels_change_nothing(design, estimator, seed):
    formula, shape, _ = DESIGNS[design]
    data, rng = pairs(seed, **shape), np.random.default_rng(seed)
    names = {column: rng.permutation(100) for column in "odtg"}
    changed = data.sample(frac=1, random_state=seed)
    changed["o"] = [f"place {number}" for number in names["o"][changed["o"]]]
    changed["d"] = names["d"][changed["d"]] * 10**9
    changed["t"] = pd.Categorical(names["t"][changed["t"]], categories=range(100))
    fit, other = (estimator(formula, d, vcov={"CRV1": "o+d"}) for d in (data, changed))
    assert other.structure == fit.structure
    assert_same(fit, other)
    assert_allclose(fit.predict(), other.predict().sort_index(), rtol=1e-7, atol=1e-8)


def test_panel_is_found_in_anonymous_ids_and_with_symmetric_pairs():
    data = pairs(1, periods=5, level=2).eval("a = o * 5 + t").eval("b = d * 5 + t")
    data["pair"] = data.o * 100 + data.d
    data["both_ways"] = np.minimum(data.o, data.d) * 100 + np.maximum(data.o, data.d)
    anonymous = gv.ppml("y ~ x + z | pair + b + a", data)
    assert anonymous.structure == "panel"
    assert_same(anonymous, gv.ppml(THREE_WAY, data))
    symmetric = gv.ppml("y ~ x + z | o^t + d^t + both_ways", data)
    assert symmetric.structure == "panel"
    kept = data.drop(symmetric.dropped.index)
    assert_allclose(symmetric.coef(), glm(kept, ["x", "z"], "a", "b", "both_ways").params[:2])


@pytest.mark.parametrize("formula", [TWO_WAY, THREE_WAY, "y ~ x + z | o"])
@pytest.mark.parametrize("ways", ["o+d", "o+d+t", "o^d+t", "g+o^t"])
def test_multiway_clusters_match_fereg(formula, ways):
    data = pairs(3, n=14, periods=8, level=2)
    data["x"] += data.g * 0.1
    data["od"], data["ot"] = data.o * 100 + data.d, data.o * 100 + data.t
    fit = gv.ppml(formula.replace(" + z", ""), data, vcov={"CRV1": ways})
    plain = {"CRV1": ways.replace("^", "")}
    oracle = fereg.fepois(fit.formula, data.drop(fit.dropped.index), vcov=plain, iwls_tol=1e-14)
    assert_same(fit, oracle, 1e-7, 1e-5)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "g"}])
@pytest.mark.parametrize("effects", ["", "f |"])
def test_two_stage_least_squares_matches_pyfixest(vcov, effects):
    data, formula = instrumented(), f"y ~ x | {effects} a ~ z1 + z3"
    options = {"vcov": vcov, "weights": "w"}
    assert_same(gv.iv(formula, data, **options), pyfixest_fit("iv", formula, data, **options))


@pytest.mark.parametrize(("vcov", "kind"), [("iid", "unadjusted"), ("hetero", "robust")])
def test_several_endogenous_regressors_match_linearmodels(vcov, kind):
    data = instrumented()
    fit = gv.iv("y ~ x | f | a + b ~ z1 + z2 + z3", data, vcov=vcov, weights="w")
    exogenous = pd.get_dummies(data.f, dtype=float).rename(columns=str).assign(x=data.x)
    model = IV2SLS(data.y, exogenous, data[["a", "b"]], data[["z1", "z2", "z3"]], weights=data.w)
    oracle = model.fit(cov_type=kind, debiased=True)
    assert_allclose(fit.coef(), oracle.params[["x", "a", "b"]], rtol=1e-10)
    assert_allclose(fit.se(), oracle.std_errors[["x", "a", "b"]], rtol=1e-10)


@pytest.mark.parametrize(
    "terms",
    ["i(g)", "i(g, ref=3)", "i(g, x)", "i(g, x, ref=0)", "C(g)", "x + x:C(t)", "x*z", "I(x**2)"],
)
@pytest.mark.parametrize("effects", ["", " | o + d"])
def test_terms_have_pyfixests_names_and_values(terms, effects):
    data, formula = pairs(periods=2), f"y ~ {terms}{effects}"
    assert_same(
        gv.ppml(formula, data), pyfixest_fit("ppml", formula, data, vcov="hetero"), 1e-7, 1e-5
    )


def test_offset_exposure_and_weights_match_statsmodels():
    data = pairs().assign(size=lambda d: np.exp(d.g / 3), shift=lambda d: d.w - 1)
    fit = gv.ppml(TWO_WAY, data, offset="shift", exposure="size", weights="w", ssc="none")
    oracle = glm(
        data,
        ["x", "z"],
        "o",
        "d",
        offset=data["shift"],
        exposure=data["size"],
        var_weights=data.w,
        cov_type="HC0",
    )
    assert_allclose(fit.coef(), oracle.params[:2], rtol=1e-9)
    assert_allclose(fit.se(), oracle.bse[:2], rtol=1e-7)
    assert_allclose(fit.predict(data), oracle.fittedvalues, rtol=1e-8)


def test_gamma_matches_statsmodels():
    data = pairs(level=3).query("y > 0")
    fit = gv.gamma(TWO_WAY, data, vcov="iid", weights="w", offset="z")
    family = sm.families.Gamma(sm.families.links.Log())
    oracle = glm(data, ["x", "z"], "o", "d", family=family, var_weights=data.w, offset=data.z)
    assert_allclose(fit.coef(), oracle.params[:2], rtol=1e-6)
    assert_allclose(fit.se(), oracle.bse[:2], rtol=1e-6)
    assert fit.deviance == pytest.approx(oracle.deviance)


def test_stata_corrections():
    """ppmlhdfe: N/(N-1) if robust, G/(G-1) if clustered. reghdfe: as regress, with dummies."""
    data = pairs(level=2)
    plain = {"use_correction": False, "groups": data.g}
    robust = glm(data, ["x", "z"], "o", "d", cov_type="HC0").bse[:2]
    clustered = glm(data, ["x", "z"], "o", "d", cov_type="cluster", cov_kwds=plain).bse[:2]
    assert_allclose(gv.ppml(TWO_WAY, data, ssc="stata").se(), robust * np.sqrt(144 / 143))
    fit = gv.ppml(TWO_WAY, data, vcov={"CRV1": "g"}, ssc="stata")
    assert_allclose(fit.se(), clustered * np.sqrt(7 / 6))
    # Two disconnected halves: reghdfe frees a second level, where fixest frees only one.
    halves = data[(data.o < 6) == (data.d < 6)]
    model = sm.OLS(halves.y, np.hstack([halves[["x", "z"]], dummies(halves, "o", "d")]))
    oracle = model.fit(cov_type="cluster", cov_kwds={"groups": halves.g})
    fit = gv.ols(TWO_WAY, halves, vcov={"CRV1": "g"}, ssc="stata")
    assert_allclose(fit.se(), oracle.bse[:2])
    assert (gv.ols(TWO_WAY, halves, vcov={"CRV1": "g"}).se() > fit.se()).all()


@pytest.mark.parametrize(
    "ssc", [{"k_adj": False}, {"k_fixef": "full"}, {"k_fixef": "none"}, {"G_df": "conventional"}]
)
def test_pyfixests_ssc_dictionaries(ssc):
    options = {"vcov": {"CRV1": "o+g"}, "ssc": pf.ssc(**ssc)}
    data, formula = pairs(n=20), "y ~ x | o + d"
    assert_same(gv.ols(formula, data, **options), pyfixest_fit("ols", formula, data, **options))


def test_fit_statistics_match_statsmodels():
    data = pairs(level=2)
    fit, oracle = gv.ppml(TWO_WAY, data), glm(data, ["x", "z"], "o", "d")
    expected = [
        oracle.llf,
        oracle.deviance,
        oracle.aic,
        oracle.bic_llf,
        oracle.pseudo_rsquared("mcf"),
    ]
    assert_allclose([fit.loglik, fit.deviance, fit.aic, fit.bic, fit.pseudo_r2], expected)
    fit = gv.ols(TWO_WAY, data, weights="w")
    design = np.hstack([data[["x", "z"]], dummies(data, "o", "d")])
    oracle = sm.WLS(data.y, design, weights=data.w).fit()
    expected = [oracle.rsquared, oracle.rsquared_adj, oracle.llf, oracle.aic, oracle.bic]
    assert_allclose([fit.r2, fit.adj_r2, fit.loglik, fit.aic, fit.bic], expected)
    within = pyfixest_fit("ols", TWO_WAY, data, weights="w")._r2_within
    assert fit.r2_within == pytest.approx(within)


def test_polars_and_narrow_types_give_the_same_fit():
    data = pairs().assign(k=lambda d: (d.g * 18).astype("int8"), x=lambda d: d.x.astype("float32"))
    formula = "y ~ exp(x) + I(k**2) | o + d"
    expected = gv.ppml(formula, data.astype(float))
    assert_same(gv.ppml(formula, pl.from_pandas(data)), expected, 1e-13, 1e-12)
    assert_same(gv.ppml(formula, data.convert_dtypes()), expected, 1e-13, 1e-12)


def test_a_fit_neither_changes_nor_follows_the_data():
    data = pairs()
    before = data.copy()
    fit = gv.ppml("y ~ x | o + d", data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["x", "y"]] = 0.0
    assert_allclose(fit.resid() + fit.predict(), before.y, atol=1e-8)
