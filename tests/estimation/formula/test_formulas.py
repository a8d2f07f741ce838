"""A formula means what it means in R and Stata, and says so when a term vanishes or shrinks."""

import random

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.estimation.formula._terms import Terms

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def trade():
    rng = np.random.default_rng(0)
    ends = [list("ABCDEFGH")] * 2
    data = pd.MultiIndex.from_product(ends, names=["origin", "destination"]).to_frame(index=False)
    data["x"], data["z"], data["w"] = *rng.normal(size=(2, 64)), rng.uniform(1, 4, 64)
    data["a"], data["b"] = rng.random((2, 64)) < 0.4
    data["g"], data["h"] = rng.choice(list("pqr"), 64), rng.choice(["u", "v"], 64)
    data["year"] = rng.integers(2000, 2003, 64)
    data["own"] = data.origin == data.destination
    data["tariff"] = (data.w / 10).mask(data.own)
    data["flow"] = rng.poisson(200 * np.exp(0.2 * data.x + 0.5 * data.a + 2 * data.own)) * 1.0
    return data


FACTORS = [
    *("x", "z", "g", "h", "log(w)", "np.log( w+1 )", "C(year)", "C(a)", "{x*z}", "I(-x**-2)"),
    *("C(g, Treatment('q'))", "C(year, contr.sum())", "C(g, levels=['r', 'p', 'q'])", "scale(z)"),
    *("C(h, spans_intercept=False)", "poly(w, 2)", "poly(z, 2, raw=True)", "bs(w, df=4)"),
    *("bs(x, df=4, include_intercept=True)", "cr(z, df=3)", "I(center(x) ** 2)", "C(x > 0)"),
    *("C(g, [[1, 0], [0, 2], [-1, 1]])", "C(h, {'odd': [1, -1]})", "log(`w`)", "scale(bs(w))"),
]


def sum_of_terms(rng, depth=3):
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(FACTORS)
    left, right = sum_of_terms(rng, depth - 1), sum_of_terms(rng, depth - 1)
    operator = rng.choice([" + ", " + ", " + ", ":", "*", "/", " %in% ", " - "])
    return rng.choice([f"{left}{operator}{right}", f"({left} + x){operator}({right} + g)"])


def test_terms_names_and_columns_are_those_of_formulaic():
    data, rng, compared = trade(), random.Random(0), 0
    texts = [sum_of_terms(rng, 2) + rng.choice(["", "", " - 1", " + 0"]) for _ in range(150)]
    for text in [*FACTORS, *texts, "(x + g + h)**2", "(x + z + g)^3 - x:z", "2:x + g:h:C(a)"]:
        terms = Terms.parse(text, absorbed=False)
        if not terms.terms:
            continue
        columns, expected = terms.evaluate(data), formulaic.model_matrix(text, data)
        assert terms.has_constant == ("Intercept" in expected), text
        expected = pd.DataFrame(expected).drop(columns="Intercept", errors="ignore")
        assert columns.names == list(expected), text
        assert_allclose(columns.values.T, expected.to_numpy(float), atol=1e-12, err_msg=text)
        again = terms.evaluate(data.iloc[5:9], columns.encoding)
        assert_allclose(again.values, columns.values[:, 5:9], atol=1e-12, err_msg=text)
        compared += 1
    assert compared > 150


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(a + b)", lambda d: d.a * 1 + d.b * 1),
        ("I(a - b)", lambda d: d.a * 1 - d.b * 1),
        ("I(-a)", lambda d: -1 * d.a),
        ("I((x > 0) + (z > 0) + a)", lambda d: (d.x > 0) * 1 + (d.z > 0) * 1 + d.a * 1),
        ("I(~(year - 2000) & w)", lambda d: (d.year == 2000) * 1),
        ("exp(a)", lambda d: np.exp(d.a * 1.0)),
        ("maximum(x, z, w - 2, 0)", lambda d: np.max([d.x, d.z, d.w - 2, 0 * d.x], axis=0)),
        ("minimum(x, z, 0)", lambda d: np.min([d.x, d.z, 0 * d.x], axis=0)),
        ("clip(x, max=0)", lambda d: d.x.clip(upper=0)),
        ("where(own, 0, log(1 + tariff))", lambda d: np.log1p(d.tariff).fillna(0)),
        ("where(isnan(tariff), 1, tariff)", lambda d: d.tariff.fillna(1)),
        ("I(~own & (tariff > 0.2))", lambda d: (d.tariff > 0.2) * 1),
        ("I(tariff > 0.2)", lambda d: ((d.tariff > 0.2) * 1).mask(d.own)),
        ("where(a, 0, tariff)", lambda d: d.tariff.mask(d.a, 0)),
        ("center(where(a, 0, tariff))", lambda d: d.tariff.mask(d.a, 0)),
        ("I(tariff ** 0 * x)", lambda d: d.x.mask(d.own)),
    ],
)
def test_a_term_is_the_column_computed_by_hand(term, by_hand):
    data = trade()
    fit = gv.ppml(f"flow ~ {term} | origin + destination", data)
    right = gv.ppml("flow ~ v | origin + destination", with_column := data.assign(v=by_hand))
    assert fit.nobs == right.nobs
    assert_allclose(fit.tidy(), right.tidy(), rtol=1e-7)
    assert_allclose(fit.predict(data), right.predict(with_column), rtol=1e-8)


def test_a_flag_is_a_slope_and_its_levels_are_numbers():
    data = trade()
    for formula in ["flow ~ i(year, a)", "flow ~ C(a) + i(b, ref=0)", "flow ~ C(a, Treatment(1))"]:
        fits = [gv.ppml(formula, data.astype({"a": kind, "b": kind})) for kind in (bool, int)]
        assert_allclose(fits[0].coef(), fits[1].coef())
        for value in (True, 1, 1.0, False, 0):
            predictions = [fit.predict(data.assign(a=value)) for fit in fits]
            assert_allclose(*predictions, equal_nan=False)


def test_own_pairs_need_no_distance_if_the_formula_gives_them_a_value():
    data = trade().assign(distance=lambda d: d.w.mask(d.own))
    term = "where(origin == destination, 0, log(distance))"
    fit = gv.ppml(f"flow ~ {term} + own | origin + destination", gv.read_flows(data))
    right = gv.ppml(
        "flow ~ v + own | origin + destination", data.assign(v=np.log(data.w) * ~data.own)
    )
    assert fit.nobs == 64
    assert_allclose(fit.coef(), right.coef())


def test_a_comparison_does_not_hide_an_undefined_value():
    with pytest.raises(gv.DataError, match="undefined"):
        gv.ppml("flow ~ I(log(x) > 0)", trade())


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("-log(w)", r"'- log\(w\)' does nothing.*I\(-log\(w\)\)"),
        ("x - z", "'- z' does nothing"),
        ("x + (z - x)", "'- x' does nothing"),
        ("x:x", r"I\(x\*\*2\)"),
        ("x * x", r"I\(x\*\*2\)"),
        ("x / w", r"For the ratio, write I\(x / w\)"),
        ("x + C(w > 0)", "one level only"),
        ("x + i(w > 0)", "one level only"),
        ("bins(year, 10)", "has 3 bins, not 10, as values are tied"),
        ("bins(w, [2, 3, 50])", "has 3 bins, not 4, as the others are empty"),
        ("i(year, bin={'late': [2002, 2009]})", "'2009', not in the data"),
    ],
)
def test_a_term_that_vanishes_or_shrinks_says_so(terms, message):
    with pytest.warns(gv.GravestWarning, match=message):
        fit = gv.ols(f"flow ~ {terms}", trade())
    assert fit.notes


@pytest.mark.parametrize("terms", ["x*z - x:z", "x - 1", "g / x", "a / x", "(x + z)**2", "bins(w)"])
def test_ordinary_formulas_have_no_note(terms):
    assert not gv.ols(f"flow ~ {terms}", trade()).notes


def test_rounding_the_cuts_loses_no_bin():
    fit = gv.ols("flow ~ bins(far, 8)", trade().assign(far=lambda d: 5000 + d.w))
    assert len(fit.coef()) == 8


def test_a_polynomial_needs_enough_distinct_values():
    with pytest.raises(gv.FormulaError, match="more distinct values than its degree, and has 3"):
        gv.ols("flow ~ poly(year, 3)", trade())


def test_hypotheses_name_any_term():
    fit = gv.ols("flow ~ I(x >= 0) + bins(w, [2]) + C(g, Treatment('q')) + x:z", trade())
    for term, row in fit.tidy().iterrows():
        assert_allclose(gv.delta_method(fit, f"2 * {term}").iloc[0, :2], 2 * row.iloc[:2])
        assert_allclose(gv.wald_test(fit, f"`{term}` = 0").statistic, row.iloc[2] ** 2)


@pytest.mark.parametrize(
    ("terms", "limit", "enough"),
    [
        ("x + " * 30 + "z", "formula_length", 200),
        ("x*z*w", "terms", 7),
        ("g:h:C(a)", "terms", 8),
        ("I(x + z + w + a + b + x + z)", "nesting", 9),
        ("I((((((((x))))))))", "nesting", 9),
        ("poly(w, 6)", "degree", 6),
        ("bs(w, degree=6)", "degree", 6),
        ("bins(w, 6)", "bins", 6),
        ("cr(w, df=6)", "bins", 6),
        ("C(origin)", "regressors", 8),
        ("g:h", "regressors", 6),
        ("i(g, h)", "regressors", 6),
    ],
)
def test_each_limit_names_itself_and_can_be_raised(terms, limit, enough):
    with gv.resources(limits={limit: 4}), pytest.raises(gv.GravestError, match=f"'{limit}' is 4"):
        gv.ols(f"flow ~ {terms}", trade())
    with gv.resources(limits={limit: enough}):
        assert gv.ols(f"flow ~ {terms}", trade()).nobs == 64


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        ("*".join(f"x{k}" for k in range(60)), "terms"),
        ("(" + "+".join(f"x{k}" for k in range(60)) + ")**999999999", "terms"),
        (":".join(f"x{k}" for k in range(9000)), "terms"),
        ("(" * 5000 + "x" + ")" * 5000, "nesting"),
        ("I(" + "-" * 5000 + "x)", "nesting"),
        ("I(" + "x**" * 5000 + "x)", "nesting"),
        ("log(" * 5000 + "x" + ")" * 5000, "nesting"),
        ("bins(x, 10**9)", "bins"),
        ("poly(x, 2**40)", "degree"),
    ],
    ids=range(9),
)
def test_huge_formulas_are_refused_before_they_expand(terms, limit):
    with pytest.raises(gv.FormulaError, match=f"limit '{limit}'"):
        gv.ols(f"flow ~ {terms}", trade())


def test_dummies_must_fit_in_the_memory_budget():
    with gv.resources(memory="10kB"), pytest.raises(gv.DataError, match="memory budget"):
        gv.ols("flow ~ origin + destination", trade())
    fit = gv.ols("flow ~ origin + destination", trade())
    with gv.resources(memory="10kB"):
        assert fit.predict(trade()).notna().all()


def test_a_long_sum_runs_once_its_limit_is_raised():
    with gv.resources(limits={"nesting": 5000}):
        fit = gv.ols(f"flow ~ I({' + '.join(['x'] * 3000)})", trade())
    assert_allclose(fit.coef().iloc[1] * 3000, gv.ols("flow ~ x", trade()).coef()["x"])


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("I(x**2)", "I(x ** 2)"),
        ("`I(x**2)`", "I(x ** 2)"),
        ("I(a*b)", "I(a * b)"),
        ("np.log( w )", "log(w)"),
        ("I(w**-1)", "I(w ** (-1))"),
        ("z:I(x**2)", "z:I(x ** 2)"),
    ],
)
def test_a_term_is_found_as_it_was_typed(typed, name):
    fit = gv.ols("flow ~ x + a + b + w + I(x**2) + I(a*b) + log(w) + I(w**-1) + z:I(x**2)", trade())
    expected = -fit.coef()["x"] / (2 * fit.coef()[name])
    assert_allclose(gv.delta_method(fit, f"-x/(2*{typed})").iloc[0, 0], expected)


def test_a_table_finds_a_term_as_it_was_typed():
    fit = gv.ols("flow ~ x + I(x**2)", trade())
    assert "Square" in str(gv.table(fit, keep="I(x**2)", labels={"I(x**2)": "Square"}))


@pytest.mark.parametrize(
    ("text", "message"),
    [("I(x+z) = 0", "omitted as collinear"), ("I(x*z)", "Cannot read"), ("x > 0", "equalities")],
)
def test_what_is_no_coefficient_is_not_read_as_arithmetic(text, message):
    with pytest.raises(gv.FormulaError, match=message):
        gv.wald_test(gv.ols("flow ~ x + z + I(x + z)", trade()), text)


@pytest.mark.parametrize("words", [("False", "True", ""), ("FALSE", "TRUE", "NA")])
def test_flags_in_a_csv_file_are_numbers(words, tmp_path):
    data = trade().assign(b=lambda d: d.b.astype("boolean").mask(d.index == 3))
    spelt = {False: words[0], True: words[1]}
    written = data.assign(a=data.a.map(spelt), b=data.b.astype(object).map(spelt))
    written.to_csv(tmp_path / "flows.csv", index=False, na_rep=words[2])
    formula = "flow ~ a + I(a + b) + i(year, b) + I(a * x) + where(b == 1, z, 0) | origin"
    fit, right = gv.ppml(formula, gv.read_flows(tmp_path / "flows.csv")), gv.ppml(formula, data)
    assert fit.nobs == 63
    assert_allclose(fit.predict(data.assign(a=1)), right.predict(data.assign(a=1)))


def test_new_data_keeps_the_order_of_the_fits_categories():
    levels = ["low", "mid", "high"]
    data = trade().assign(band=lambda d: pd.Categorical.from_codes(d.year - 2000, levels, True))
    means = data.flow.groupby(data.year > 2000).mean().to_numpy()
    fit = gv.ols("flow ~ I(band > 'low')", data)
    assert_allclose(fit.predict(pd.DataFrame({"band": levels})), means[[0, 1, 1]])
    by_text = gv.ols("flow ~ I(band > 'low')", data.astype({"band": str}))
    assert_allclose(by_text.predict(data), by_text.predict())


@pytest.mark.parametrize(
    "term", ["I(v > 0.2)", "I(0.1 == v)", "isin(v, [0.3])", "bins(v, [0.1, 0.2])", "C(v)", "x | v"]
)
def test_single_precision_compares_as_it_prints(term):
    data = trade().assign(v=lambda d: (d.year - 1999) / 10)
    short = data.astype({"v": "float32"})
    fit, right = gv.ols(f"flow ~ {term}", short), gv.ols(f"flow ~ {term}", data)
    for found in (fit.predict(), fit.predict(data), right.predict(short)):
        assert_allclose(found, right.predict())
