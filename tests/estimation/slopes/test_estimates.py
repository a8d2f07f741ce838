"""Varying slopes against the same models with explicit dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import gravest as gv
from gravest.numerics.absorb.slopes import _listed, _separation
from tests.estimation.slopes.dummies import (
    TRENDS,
    dummies,
    early,
    panel,
    separated_by_program,
    span,
)
from tests.real_samples import trade_intervals

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

EFFECTS = [
    TRENDS,
    "o^year + d^year + both[year]",
    "o^d[year, year**2] + o:year + d:year",
    "o^year + d^year + pair[v]",
    "pair[year]",
    "o[v] + d[v, year] + year",
    "pair + o[[year]] + d[[year]]",
    "year + o[[v]]",
    "o[[v]] + d[[log(w)]]",
]


def kept(fit, data):
    return data.drop(fit.dropped.index)


def sandwich(design, weights, scores, count):
    influence = np.linalg.solve((design.T * weights) @ design, design.T * scores)[:count]
    return influence @ influence.T


@pytest.mark.parametrize("effects", EFFECTS)
def test_ppml(effects):
    data = panel(size=1.0)
    options = {"weights": "w", "offset": "z", "ssc": "none"}
    fit = gv.ppml(f"y ~ x + e | {effects}", data.assign(z=data.z / 5), **options)
    rows = kept(fit, data)
    design = np.column_stack([rows[["x", "e"]], span(rows, effects)])
    model = sm.GLM(rows.y, design, sm.families.Poisson(), rows.z / 5, var_weights=rows.w)
    expected = model.fit(tol=1e-12)
    assert_allclose(fit.coef()[["x", "e"]], expected.params[:2], rtol=1e-8)
    assert_allclose(fit.predict(), expected.mu, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.resid(), rows.y - expected.mu, atol=1e-7)
    weights, scores = (
        rows.w.to_numpy() * each for each in (expected.mu, rows.y.to_numpy() - expected.mu)
    )
    assert_allclose(
        fit.vcov().loc[["x", "e"], ["x", "e"]], sandwich(design, weights, scores, 2), rtol=1e-7
    )


@pytest.mark.parametrize("effects", EFFECTS)
def test_ols(effects):
    data = panel(1)
    fit = gv.ols(f"log(size) ~ x | {effects}", data, weights="w")
    rows = kept(fit, data)
    expected = sm.WLS(np.log(rows["size"]), np.c_[rows.x, span(rows, effects)], rows.w).fit()
    assert_allclose(fit.coef()["x"], expected.params.iloc[0], rtol=1e-10)
    assert_allclose(fit.predict(), expected.fittedvalues, atol=1e-8)
    assert_allclose(fit.r2, expected.rsquared, rtol=1e-10)


@pytest.mark.parametrize("effects", [TRENDS, "o[[v]]"])
def test_other_families(effects):
    data = panel(2)
    fit = gv.gamma(f"size ~ x | {effects}", data)
    rows = kept(fit, data)
    basis = span(rows, effects)
    design, logs = np.c_[rows.x, basis], fit.predict(type="link")
    assert_allclose((rows["size"] / np.exp(logs) - 1) @ design, 0, atol=1e-7)
    assert_allclose(np.linalg.lstsq(design, logs)[0][0], fit.coef()["x"], rtol=1e-9)
    y, e, z = (each - basis @ (basis.T @ each) for each in rows[["y", "e", "z"]].to_numpy().T)
    for method in ("2sls", "liml", "gmm"):
        fit = gv.iv(f"y ~ 1 | {effects} | e ~ z", data, method=method)
        assert_allclose(fit.coef()["e"], z @ y / (z @ e), rtol=1e-8)
    assert_allclose(gv.first_stages(fit)["e"].coef()["z"], z @ e / (z @ z), rtol=1e-9)
    errors = gv.ppml(f"size ~ 1 | {effects} | e ~ x", data).resid()
    assert_allclose(errors @ np.c_[rows.x, basis], 0, atol=1e-6)


@pytest.mark.parametrize("effects", [TRENDS, "o[v] + d", "pair + o[[year]]", "o[[v]]"])
def test_parameters_are_counted_as_fixest_does(effects):
    data = panel(share=1)
    plain = gv.ols(f"y ~ x | {effects}", data, vcov={"CRV1": "o"}, ssc="none")
    # Origin-years, pairs and origins are nested in the clusters. Their slopes count all the same.
    expected = {TRENDS: 2 + 35 + 36, "o[v] + d": 2 + 5 + 6, "pair + o[[year]]": 2 + 6, "o[[v]]": 8}
    factor = 6 / 5 * (len(data) - 1) / (len(data) - expected[effects])
    fit = gv.ols(f"y ~ x | {effects}", data, vcov={"CRV1": "o"})
    assert_allclose(fit.vcov(), plain.vcov() * factor, rtol=1e-12)


def test_errors_agree_with_statsmodels_where_nothing_is_redundant():
    data = panel(share=1)
    design = np.c_[data.x, span(data, "pair[year]")]
    fit = gv.ols("y ~ x | pair[year]", data, vcov="iid")
    assert_allclose(fit.se()["x"], sm.OLS(data.y, design).fit().bse.iloc[0], rtol=1e-10)
    robust = sm.OLS(data.y, design).fit(cov_type="HC1")
    assert_allclose(fit.with_vcov("hetero").se()["x"], robust.bse.iloc[0], rtol=1e-10)
    assert_allclose(fit.adj_r2, robust.rsquared_adj, rtol=1e-10)


def random_design(seed):
    rng = np.random.default_rng(seed)
    data = panel(seed, rng.integers(3, 6), rng.integers(3, 7), share=rng.uniform(0.7, 1))
    count = len(data)
    data["y"] = rng.integers(1, 9, count) * (rng.random(count) < rng.uniform(0.15, 0.7))
    data.loc[0, "y"] = 1
    data["v"], data["x"] = rng.integers(-2, 3, count), (rng.random(count) < 0.1) * 1.0
    return data, EFFECTS[seed % len(EFFECTS)], "x" if seed % 2 else "1"


@pytest.mark.parametrize("largest_dense", [0, 300_000])
def test_separation_is_that_of_a_linear_program(largest_dense, monkeypatch):
    monkeypatch.setattr(_separation, "_LARGEST_DENSE", largest_dense)
    found = 0
    for seed in range(27) if largest_dense else range(27, 54):
        data, effects, term = random_design(seed)
        design = np.c_[data.x * (term == "x"), dummies(early(data), effects)]
        expected = separated_by_program(design, data.y.to_numpy() == 0)
        assert_array_equal(gv.separated(f"y ~ {term} | {effects}", data), expected, str(seed))
        found += expected.any()
    assert found > 12


def test_a_lone_flow_separates_only_at_either_end():
    data = panel(share=1, size=4.0)
    for pair, year in (("p1", 2005), ("p8", 2010), ("p15", 2007)):
        data.loc[(data.pair == pair) & (data.year != year), "y"] = 0
    fit = gv.ppml(f"y ~ x | {TRENDS}", data)
    reasons = fit.dropped.groupby(data.pair).value_counts().to_dict()
    assert reasons == {
        (pair, reason): count
        for pair in ("p1", "p8")
        for reason, count in (("separated", 5), ("singleton", 1))
    }
    ends = data[data.pair.isin(["p1", "p8"])]
    assert_allclose(fit.predict(ends), ends.y, rtol=1e-9)


def test_levels_with_as_many_parameters_as_rows_are_singletons():
    data = panel(share=1)
    short = data.pair.isin(["p1", "p2", "p3"]) & (data.year > 2006)
    data = data[~short & ~((data.pair == "p3") & (data.year == 2005))].copy()
    # Two rows with one value of v, and six, leave something to fit.
    data.loc[data.pair.isin(["p2", "p4"]), "v"] = 2005.1
    fit = gv.ols("size ~ x | year + pair[v]", data)
    assert sorted(data.pair[fit.dropped.index]) == ["p1", "p1", "p3"]
    assert set(fit.dropped) == {"singleton"}
    whole = gv.ols("size ~ x | year + pair[v]", data, keep_singletons=True)
    assert_allclose(whole.coef(), fit.coef(), rtol=1e-10)
    assert_allclose(fit.predict(data), whole.predict(), atol=1e-8)
    assert fit.fixef()["pair[[v]]"]["p4"] == 0
    twice = gv.ols("size ~ x | pair[v]", data.assign(w=2), weights="w", weights_type="fweights")
    assert twice.dropped.empty


def test_regressors_that_the_slopes_explain():
    data = panel()
    data["drift"] = data.groupby("pair").ngroup() * data.year
    data["mixed"] = data.drift / 100 + data.x
    for estimator in (gv.ppml, gv.ols):
        fit = estimator("y ~ x + drift + mixed + year | pair[year]", data)
        assert fit.omitted.to_dict() == {
            "drift": "absorbed",
            "mixed": "collinear",
            "year": "absorbed",
        }
        assert_allclose(fit.coef(), estimator("y ~ x | pair[year]", data).coef(), rtol=1e-9)


def test_origin_and_units_of_the_variable_do_not_matter():
    data = panel(years=8)
    expected = gv.ppml("y ~ x | o^year + d^year + pair[year, year**2, year**3]", early(data))
    fit = gv.ppml("y ~ x | o^year + d^year + pair[year, year**2, year**3]", data)
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-7)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.year - 2005, "D")
    expected = gv.ppml(f"y ~ x | {TRENDS}", data)
    for variable in ("day", "year * 1e9", "I(year / 1e9)", "year + 1e9", "scale(year)"):
        fit = gv.ppml(f"y ~ x | o^year + d^year + pair[{variable}]", data)
        assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-7)
        late = data[data.year > 2008].drop(fit.dropped.index, errors="ignore")
        assert_allclose(fit.predict(late), expected.predict(late), rtol=1e-6)


def test_steep_trends_and_flows_in_dollars():
    data = panel(3, places=8, years=15, size=0.0)
    data["y"] *= np.exp(np.random.default_rng(0).normal(10, 4, len(data))).round()
    fit = gv.ppml(f"y ~ x | {TRENDS}", data)
    rows = early(kept(fit, data))
    design = np.c_[rows.x, dummies(rows, TRENDS)]
    assert (
        np.abs(fit.resid() @ design) <= 1e-8 * (rows.y @ np.abs(design) + 15 * rows.y.min()) + 1e-6
    ).all()


@pytest.mark.parametrize("effects", ["o^year + d^year + pair[year]", "o[v] + d[v] + pair + year"])
def test_problems_too_large_for_a_dense_factor(effects, monkeypatch):
    data = panel(places=24, years=5, share=1)
    ends = [data[end].str[1:].astype(int) for end in "od"]
    data = data[(ends[0] - ends[1]).abs() <= 2]
    expected = gv.ppml(f"y ~ x | {effects}", data)
    monkeypatch.setattr(_listed, "_MOST_DENSE", 0)
    monkeypatch.setattr(_listed.ListedEquations, "patience", 1)
    assert_allclose(gv.ppml(f"y ~ x | {effects}", data).tidy(), expected.tidy(), rtol=1e-7)


def test_industries_are_separate_cubes():
    data = pd.concat([panel(k, places=5 + k).assign(k=k) for k in range(2)], ignore_index=True)
    effects = "o^k^year + d^k^year + pair^k[year]"
    fit = gv.ppml(f"y ~ x | {effects}", data)
    rows = kept(fit, data)
    expected = sm.GLM(rows.y, np.c_[rows.x, span(rows, effects)], sm.families.Poisson()).fit()
    assert fit.structure == "panel"
    assert_allclose(fit.coef()["x"], expected.params.iloc[0], rtol=1e-8)


def test_spellings_of_one_model():
    data = panel()
    expected = gv.ppml("y ~ x | year + o^d[year, v]", data)
    for effects in ("year + o:d + d^o[[year]] + o:d[[ v ]]", "year + o^d[year] + o^d[v, year]"):
        fit = gv.ppml(f"y ~ x | {effects}", data)
        assert list(fit.fixef()) == ["year", "o^d", "o^d[[year]]", "o^d[[v]]"]
        assert_allclose(fit.tidy(), expected.tidy())
    crossed = gv.ppml("y ~ x | o:year + d:year", data, vcov={"CRV1": "o:d"})
    assert crossed.tidy().equals(
        gv.ppml("y ~ x | o^year + d^year", data, vcov={"CRV1": "o^d"}).tidy()
    )


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("pair[]", "not a fixed effect with slopes"),
        ("pair[[]]", "not a fixed effect with slopes"),
        ("pair[x,]", "not a fixed effect with slopes"),
        ("[x]", "not a fixed effect with slopes"),
        ("o[x]^d", "not a fixed effect with slopes"),
        ("o[x]^d[z]", "Cannot read"),
        ("pair[o]", "text, not numbers"),
        ("pair[C(year)]", "not on a category"),
        ("pair[poly(v, 2)]", "one column of numbers"),
        ("pair[log(v)]", "infinite or undefined"),
        ("pair[yeer]", "yeer"),
    ],
)
def test_mistakes(effects, message):
    with pytest.raises(gv.GravestError, match=message):
        gv.ppml(f"y ~ x | {effects}", panel())


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_separation_by_the_effects_of_small_places(seed):
    data = panel(seed, places=12, years=6, size=1.0)
    small = data.o.isin(["c0", "c1"]) | data.d.isin(["c2", "c3"])
    data.loc[small & (np.random.default_rng(seed).random(len(data)) < 0.8), "y"] = 0
    expected = separated_by_program(dummies(early(data), TRENDS), data.y.to_numpy() == 0)
    assert_array_equal(gv.separated(f"y ~ x | {TRENDS}", data), expected)


def test_pair_trends_in_world_trade(data_folder):
    data = trade_intervals(data_folder).rename(columns={"exporter": "o", "importer": "d"})
    first = sorted(data.o.unique())[:12]
    data = data[data.o.isin(first) & data.d.isin(first)].assign(pair=data.o + data.d)
    fit = gv.ppml(f"trade ~ rta | {TRENDS}", data)
    rows = kept(fit, data)
    expected = sm.GLM(rows.trade, np.c_[rows.rta, span(rows, TRENDS)], sm.families.Poisson())
    assert_allclose(fit.coef()["rta"], expected.fit(tol=1e-11).params.iloc[0], rtol=1e-7)
