"""Faults that users report in other packages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.numerics.poisson import _newton
from tests.simulated import THREE_WAY, TWO_WAY, glm, instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

FORMULAS = ["y ~ x + z", TWO_WAY, THREE_WAY, "y ~ x + z | o + d + g"]


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize("formula", FORMULAS)
def test_units_change_no_elasticity(formula, scale):
    data = pairs(periods=4, level=2)
    fit, slopes = gv.ppml(formula, data), ["x", "z"]
    in_flows = gv.ppml(formula, data.assign(y=data.y * scale))
    assert_allclose(in_flows.tidy().loc[slopes], fit.tidy().loc[slopes], rtol=1e-7, atol=1e-12)
    in_regressor = gv.ppml(formula, data.assign(x=data.x * scale))
    assert_allclose(in_regressor.coef()[slopes] * [scale, 1], fit.coef()[slopes], rtol=1e-9)
    assert_allclose(in_regressor.tstat(), fit.tstat(), rtol=1e-7)


@pytest.mark.parametrize("estimator", [gv.ppml, gv.ols])
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_large_constant_in_a_regressor_changes_no_slope(formula, estimator):
    data = pairs(periods=4, level=2)
    fit, shifted = estimator(formula, data), estimator(formula, data.assign(x=data.x + 1e7))
    assert_allclose(shifted.tstat()[["x", "z"]], fit.tstat()[["x", "z"]], rtol=1e-6)


def test_nearly_collinear_regressors_keep_their_digits():
    data = pairs(level=2).assign(year=lambda d: 2000.0 + d.g)
    raw = gv.ppml("y ~ x + year + I(year**2) | o + d", data)
    centred = gv.ppml("y ~ x + g + I(g**2) | o + d", data)
    assert_allclose(raw.tidy().iloc[[0, 2], :2], centred.tidy().iloc[[0, 2], :2], rtol=1e-7)


def test_a_squared_fitted_index_as_regressor_converges():
    data = pairs(n=20, level=2).assign(y=lambda d: d.y * 1e9)
    data["squared"] = gv.ppml(TWO_WAY, data).predict(type="link") ** 2
    fit = gv.ppml("y ~ x + z + squared | o + d", data)
    oracle = glm(data.assign(y=data.y / 1e9), ["x", "z", "squared"], "o", "d")
    assert_allclose(fit.coef(), oracle.params[:3], rtol=1e-6)


@pytest.mark.parametrize("formula", FORMULAS[1:])
def test_first_order_conditions_hold_for_the_smallest_level(formula):
    """Origin 0 is 1e-14 of the total, so the deviance cannot see whether its effect is right."""
    data = pairs(periods=4, level=3)
    data["y"] *= np.where(data.o == 0, 1e-8, 1.0) * np.where(data.o == data.d, 1e4, 1.0)
    data.loc[data.o == 1, "y"] *= 1e4
    fit = gv.ppml(formula, data)
    kept = data.drop(fit.dropped.index).assign(mean=fit.predict())
    for effect in fit.fixef():
        sums = kept.groupby(effect.split("^"))[["y", "mean"]].sum()
        assert_allclose(sums["mean"], sums["y"], rtol=1e-9)
    assert abs((kept.y - kept["mean"]) @ kept.x) < 1e-9 * (kept.y @ kept.x.abs())


@pytest.mark.parametrize(("n", "reach", "structure"), [(600, 2, "sparse"), (80, 80, "dense")])
def test_a_long_chain_with_dominant_own_flows_recovers_exact_parameters(n, reach, structure):
    rng = np.random.default_rng(0)
    o, d = np.indices((n, n)).reshape(2, -1)
    data = pd.DataFrame({"o": o, "d": d, "x": np.abs(o - d) + rng.random(n * n)})
    data = data[np.abs(o - d) <= reach]
    data["y"] = np.exp(rng.normal(size=n)[data.o] * 3 + rng.normal(size=n)[data.d] - 6 * data.x)
    fit = gv.ppml("y ~ x | o + d", data)
    assert fit.structure == structure
    assert fit.coef()["x"] == pytest.approx(-6, abs=1e-8)
    assert gv.ols("log(y) ~ x | o + d", data).coef()["x"] == pytest.approx(-6, abs=1e-10)


def test_failure_to_converge_raises(monkeypatch):
    monkeypatch.setattr(_newton, "MAX_ITERATIONS", 2)
    with pytest.raises(gv.ConvergenceError, match="first-order conditions are off"):
        gv.ppml(TWO_WAY, pairs())


def test_missing_values_and_separation_keep_rows_aligned():
    data = pairs(n=14, level=0)
    data.index = [f"row {number}" for number in data.index[::-1]]
    data["o"], data["g"] = "place " + data.o.astype(str), data.g.astype(str)
    data["embargo"] = ((data.y == 0) & (data.d == 2)).astype(float)
    data.loc[data.o == "place 5", "y"] = 0
    gaps = {"o": data.index[3], "w": data.index[20], "g": data.index[50], "x": data.index[100]}
    for column, row in gaps.items():
        data.loc[row, column] = None
    data.loc[data.index[7], "w"] = 0
    with pytest.warns(gv.GravestWarning, match="4 missing, 1 zero weight.*'x', 'o', 'w', 'g'"):
        fit = gv.ppml("y ~ x + embargo | o + d", data, weights="w", vcov={"CRV1": "g"})
    expected = dict.fromkeys(data.index[(data.embargo == 1) | (data.o == "place 5")], "separated")
    expected |= dict.fromkeys(gaps.values(), "missing") | {data.index[7]: "zero weight"}
    assert fit.dropped.to_dict() == expected
    clean = data.drop(list(expected))
    by_hand = gv.ppml("y ~ x | o + d", clean, weights="w", vcov={"CRV1": "g"})
    assert_allclose(fit.tidy(), by_hand.tidy(), rtol=1e-8)
    assert_allclose(fit.predict(), glm(clean, ["x"], "o", "d", var_weights=clean.w).fittedvalues)
    assert list(fit.predict().index) == list(clean.index)


def test_singletons_go_repeatedly_and_after_separation():
    chain = [(50, 0, 2), (50, 51, 3), (52, 51, 4), (52, 53, 5), (60, 1, 6), (60, 61, 0)]
    extra = pd.DataFrame(chain, columns=["o", "d", "y"], index=range(900, 906))
    core = pairs(level=2)
    data = pd.concat([core, extra.assign(x=0.5, z=1.0)])
    fit = gv.ppml(TWO_WAY, data)
    assert fit.dropped.to_dict() == {
        **dict.fromkeys(range(900, 905), "singleton"),
        905: "separated",
    }
    assert_allclose(fit.tidy(), gv.ppml(TWO_WAY, core).tidy(), rtol=1e-8)
    assert_allclose(fit.predict(data).loc[900:], extra.y)
    assert gv.ppml(TWO_WAY, data, keep_singletons=True).nobs == len(data) - 1


@pytest.mark.parametrize("estimator", [gv.ppml, gv.ols])
def test_collinear_and_absorbed_regressors_are_named(estimator):
    data = pairs().eval("total = 2 * x - z").eval("size = sin(o) + d").assign(one=0.1)
    data["stored"] = (50 + np.sqrt(data.o) * 3 + data.d).astype("float32")
    with pytest.warns(gv.GravestWarning) as caught:
        fit = estimator("y ~ size + x + z + total + one + stored | o + d", data)
    assert fit.omitted.to_dict() == {
        "size": "absorbed",
        "total": "collinear",
        "one": "absorbed",
        "stored": "absorbed",
    }
    assert any("total is omitted: it is collinear with 'x', 'z'" in str(w.message) for w in caught)
    assert_allclose(fit.tidy(), estimator(TWO_WAY, data).tidy(), rtol=1e-8)
    assert fit.unidentified == []


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "g+f"}, {"dyadic": "g+f"}])
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (gv.ppml, "exp(y / 5) ~ x + a | f"),
        (gv.gamma, "exp(y / 5) ~ x + a"),
        (gv.ols, "y ~ x + a | f + g"),
        (gv.iv, "y ~ x | f | a ~ z1 + z3"),
    ],
)
def test_frequency_weights_equal_the_expanded_data(estimator, formula, vcov):
    data = instrumented(n=150).assign(count=lambda d: (d.w * 2).astype(int))
    data.loc[0, ["f", "count"]] = 98, 3
    data.loc[1, ["f", "count"]] = 99, 1
    weighted = estimator(formula, data, weights="count", weights_type="fweights", vcov=vcov)
    expanded = estimator(formula, data.loc[data.index.repeat(data["count"])], vcov=vcov)
    assert weighted.nobs == expanded.nobs
    assert_allclose(weighted.tidy(), expanded.tidy(), rtol=1e-7, atol=1e-12)
    statistics = ["r2", "adj_r2", "loglik", "bic", "pseudo_r2"]
    assert_allclose(*([getattr(fit, s) for s in statistics] for fit in (weighted, expanded)))


def two_way_by_hand(data, terms):
    design = data[terms].assign(one=1.0).to_numpy()
    bread = np.linalg.inv(design.T @ design)
    scores = pd.DataFrame(
        design * (data.y - design @ bread @ design.T @ data.y).to_numpy()[:, None]
    )
    sums = [scores.groupby([data[k] for k in keys]).sum().to_numpy() for keys in ("o", "d", "od")]
    return [bread @ each.T @ each @ bread for each in sums]


def test_an_indefinite_covariance_is_repaired_with_a_warning():
    clipped = 0
    for seed in range(40):
        data = pairs(seed, n=5)
        by_origin, by_destination, by_pair = two_way_by_hand(data, ["x", "z"])
        raw = by_origin + by_destination - by_pair
        unit = np.sqrt(np.maximum(np.diag(by_origin), np.diag(by_destination)))
        values, vectors = np.linalg.eigh(raw / np.outer(unit, unit))
        if values[0] < 0 < np.diag(raw).min():
            with pytest.warns(gv.GravestWarning, match="not positive semi-definite"):
                fit = gv.ols("y ~ x + z", data, vcov={"CRV1": "o+d"}, ssc="none")
            order = ["x", "z", "Intercept"]
            expected = vectors * np.maximum(values, 0) @ vectors.T * np.outer(unit, unit)
            assert_allclose(fit.vcov().loc[order, order], expected, atol=1e-10)
            clipped += 1
    assert clipped > 5


def test_a_negative_variance_of_one_regressor_does_not_become_zero():
    data = pairs(n=6).assign(x=lambda d: (-1.0) ** (d.o + d.d))
    data["y"] = (
        5 + data.x * (1 + np.sin(np.pi * data.o / 3) * np.cos(np.pi * data.d / 3)) + data.w / 9
    )
    one_way = [gv.ols("y ~ x | o", data, vcov={"CRV1": way}, ssc="none").se()["x"] for way in "od"]
    with pytest.warns(gv.GravestWarning, match="variance of 'x' was not positive"):
        fit = gv.ols("y ~ x | o", data, vcov={"CRV1": "o+d"}, ssc="none")
    assert fit.se()["x"] == pytest.approx(max(one_way))


def test_population_as_offset_is_called_out():
    data = pairs().assign(population=lambda d: 1000.0 * (1 + d.g))
    with pytest.raises(gv.DataError, match="exposure='population' instead"):
        gv.ppml(TWO_WAY, data, offset="population")
    with pytest.warns(gv.GravestWarning, match="exposure='millions' instead"):
        gv.ppml(TWO_WAY, data.assign(millions=5.0 * data.o), offset="millions")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx | o", {}, "no column 'xx'. Did you mean 'x'"),
        ("y ~ x | place", {}, "no column 'place'"),
        ("y ~ x", {"weights": "weight"}, "no column 'weight'"),
        ("y ~ x", {"vcov": {"CRV1": "pair"}}, "no column 'pair'"),
        ("y ~ x", {"vcov": {"CRV1": "t"}}, "at least two clusters"),
        ("y ~ x", {"vcov": "HC9"}, "vcov must be"),
        ("y ~ x", {"ssc": "sas"}, "ssc must be"),
        ("y ~ x", {"cluster": "o"}, "no keyword 'cluster'"),
        ("y ~ x", {"weights": "x"}, "weight 'x' is negative"),
        ("y ~ x", {"weights": "w", "weights_type": "fweights"}, "not a whole number"),
        ("y ~ x", {"exposure": "z"}, "exposure 'z' is not positive"),
        ("x ~ z", {}, "outcome x is negative in .* rows, first in row"),
        ("y ~ log(z)", {}, r"log\(z\) is infinite or undefined"),
        ("t ~ x", {}, "No row is left to estimate on: 144 separated"),
        ("y x", {}, "its shape must be"),
        ("y ~ | o", {}, "parts is empty"),
        ("y ~ x +", {}, "not a sum of terms"),
        ("y ~ log(x | o", {}, "not closed"),
        ("y + 1 ~ x", {}, "separates outcomes"),
        ("y ~ x | log(o)", {}, "not a column name"),
        ("y ~ x^2", {}, r"I\(x\*\*2\)"),
        ("y ~ log(w)**2", {}, r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", {}, r"power as \*\*"),
        ("y ~ i(g, ref=9)", {}, "reference 9 is not a level"),
        ("y ~ text", {}, "numbers stored as text"),
        ("y ~ log(text)", {}, "hold text, not numbers"),
        ("text ~ x", {}, "must hold numbers"),
        ("y ~ I(x * 9**9**9)", {}, "could be too large"),
        ("y ~ ln(x)", {}, "'ln' is not a function"),
        ("y ~ I(x.shift(1))", {}, "'x.shift' is not a function"),
        ("y ~ I(x.values)", {}, "is not allowed"),
        ("y ~ np.load('a')", {}, "'np.load' is not a function"),
    ],
)
def test_bad_input_names_its_cause(formula, options, message):
    with pytest.raises(gv.GravestError, match=message):
        gv.ppml(formula, pairs().assign(text=lambda d: d.w.astype(str)), **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | f", "no instruments"),
        ("y ~ x | a + b ~ z1", "2 endogenous regressors but only 1"),
        ("y ~ x | f | a ~ I(f * 2)", "collinear with other variables or absorbed"),
        ("y ~ a | f | a ~ z1", "a is endogenous"),
    ],
)
def test_unidentified_instrumental_models_are_refused(formula, message):
    with pytest.raises(gv.GravestError, match=message):
        gv.iv(formula, instrumented())


def test_columns_with_awkward_names():
    data = pairs().rename(columns={"y": "trips made", "x": "log.cost", "o": "home id", "g": "a-b"})
    fit = gv.ppml(
        "`trips made` ~ log.cost + i(`a-b`) | `home id` + d", data, vcov={"CRV1": "`home id`"}
    )
    assert list(fit.coef().index[:2]) == ["log.cost", "a-b::1"]
    assert_allclose(fit.tidy(), gv.ppml("y ~ x + i(g) | o + d", pairs(), vcov={"CRV1": "o"}).tidy())
