"""Results do not depend on how a column is stored, or on its units."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
FORMULA = "y ~ x | o + d"
TWO_WAY = {"CRV1": "o+d"}


def test_repaired_errors_follow_the_units():
    repaired = 0
    for seed in range(12):
        data = pairs(seed, n=5)
        fit, scaled = (
            gv.ols("y ~ x + z + w | o + d", frame, vcov=TWO_WAY)
            for frame in (data, data.assign(z=data.z * 1e9))
        )
        repaired += any("semi-definite" in note for note in fit.notes)
        assert_allclose(scaled.se() * [1, 1e9, 1], fit.se(), rtol=1e-7)
    assert repaired > 2


def test_whole_floats_are_the_same_places_as_integers():
    data = pairs()

    def results(frame):
        fit = gv.ppml(FORMULA, frame, vcov={"dyadic": "o+d"})
        recoded = gv.compare_zeros(frame, FORMULA, origin="o", destination="d")
        access = gv.market_access(fit, own=False)["o"]
        return [*fit.se(), *access, *recoded["OLS, zeros recoded"].coef()]

    assert_allclose(results(data.astype({"d": float})), results(data), rtol=1e-9)


@pytest.mark.parametrize("types", [("int64", "category"), ("category", "int64")])
def test_prediction_reads_a_column_as_the_fit_did(types):
    fitted, new = (pairs().astype({"g": kind}) for kind in types)
    fit = gv.ppml("y ~ g | o", fitted)
    assert_allclose(fit.predict(new), fit.predict(), rtol=1e-12)


def test_prediction_refuses_text_for_numbers():
    with pytest.raises(gv.DataError, match="'x' held numbers"):
        gv.ppml(FORMULA, pairs()).predict(pairs().assign(x="a"))


@pytest.mark.parametrize("kind", ["string", "string[pyarrow]", "large_string[pyarrow]", object])
def test_text_of_any_type_gives_dummies(kind):
    data = pairs().assign(k=lambda f: np.array(list("abc"))[f.g % 3])
    assert_allclose(
        gv.ols("y ~ x + k", data.astype({"k": kind})).coef(), pf.feols("y ~ x + k", data).coef()
    )


def test_i_of_a_categorical_of_integers_gives_dummies():
    data = pairs().assign(k=lambda f: (f.g % 3).astype("category"))
    assert_allclose(
        gv.ols("y ~ i(z, k)", data).resid(), gv.ols("y ~ 1 | z^k", data).resid(), atol=1e-9
    )


def test_terms_that_would_lose_a_level_are_refused():
    with pytest.raises(gv.FormulaError, match=r"i\(group, x\)"):
        gv.ols("y ~ x:i(g)", pairs())
    with pytest.raises(gv.DataError, match="undefined"):
        gv.ols("y ~ C(floor(log(x)))", pairs())


def test_with_vcov_keeps_the_terms_of_the_rows_it_used():
    data = pairs().assign(c=lambda f: f.o.where(f.x < 1))
    changed = gv.ols("y ~ scale(x) | o", data, vcov={"CRV1": "c"}).with_vcov("hetero")
    direct = gv.ols("y ~ scale(x) | o", data.dropna())
    assert_allclose([*changed.se(), *changed.predict()], [*direct.se(), *direct.predict()])
    with pytest.raises(gv.OptionError, match="with_vcov"):
        direct.vcov("hetero")


def test_zeros_of_a_panel_are_recoded_by_period():
    data, ends = pairs(periods=2), {"origin": "o", "destination": "d"}
    flows = gv.read_flows(data, flow="y", period="t", **ends)
    expected = gv.compare_zeros(flows, "flow ~ x | origin + destination")["OLS, zeros recoded"]
    found = gv.compare_zeros(data, FORMULA, period="t", **ends)["OLS, zeros recoded"]
    assert_allclose(found.coef(), expected.coef())
    with pytest.raises(gv.DataError, match="period="):
        gv.compare_zeros(data, FORMULA, **ends)


def test_market_access_skips_a_partner_without_an_effect():
    data = pairs().assign(w=lambda f: 1.0 * (f.d != 2))
    fit = gv.ppml(FORMULA, data, weights="w")
    with pytest.warns(gv.GravestWarning, match="leaves out the d '2'"):
        access = gv.market_access(fit)["o"]
    assert_allclose(access, gv.market_access(gv.ppml(FORMULA, data.query("d != 2")))["o"])


def test_several_functions_and_an_index_named_like_a_column():
    fits = gv.fit_by(gv.ppml, FORMULA, pairs(periods=2).set_index("t", drop=False), "t")
    table = gv.delta_method(fits[1], [lambda b: b["x"], lambda b: 2 * b["x"]])
    assert_allclose(table["Std. Error"], fits[1].se()["x"] * np.array([1, 2]))


def test_anderson_rubin_set_holds_the_estimate_with_few_clusters():
    for seed in range(40):
        fit = gv.iv(
            "y ~ x | a ~ z1",
            instrumented(seed, n=60).assign(g=lambda f: f.g % 4),
            vcov={"CRV1": "f+g"},
        )
        intervals = gv.anderson_rubin_set(fit)
        assert any(low <= fit.coef()["a"] <= high for low, high in intervals)
        for end in filter(np.isfinite, np.ravel(intervals)):
            assert gv.anderson_rubin_test(fit, pd.Series({"a": end})).pvalue == pytest.approx(0.05)


def test_too_few_clusters_are_not_an_empty_set():
    fit = gv.iv(
        "y ~ 1 | a ~ z1 + z2 + z3", instrumented().assign(g=lambda f: f.g % 3), vcov={"CRV1": "g"}
    )
    with pytest.raises(gv.DataError, match="too few"):
        gv.anderson_rubin_set(fit)
    tests = gv.instrument_tests(fit)
    assert tests.kleibergen_paap is None
    assert tests.cragg_donald > 10


def test_liml_refuses_regressors_that_the_instruments_fit_exactly():
    with pytest.raises(gv.DataError, match="LIML is undefined"):
        gv.iv(
            "y ~ 1 | a + b ~ z1 + z2 + z3",
            instrumented().assign(b=lambda f: f.a + f.z3),
            method="liml",
        )
