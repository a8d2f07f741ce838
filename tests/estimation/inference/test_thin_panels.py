"""Redundant fixed effects never use up the degrees of freedom."""

import numpy as np
import pyfixest as pf
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gravest as gv
from gravest.numerics.effects import _effects_rank
from gravest.numerics.effects._graph import pairwise_groups, renumber
from tests.simulated import THREE_WAY, dummies, glm, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
EFFECTS = ("o^t", "d^t", "o^d")
CONLEY = {"conley": {"lat": "o", "lon": "d", "cutoff": 150}}


def panel(n=4):
    return pairs(n=n, periods=2, level=6).query("o != d")


def linear(data, *effects, terms=("x", "z")):
    return sm.OLS(data.y.to_numpy(), np.hstack([data[list(terms)], dummies(data, *effects)]))


@pytest.mark.parametrize(("vcov", "theirs"), [("iid", "nonrobust"), ("hetero", "HC1")])
@pytest.mark.parametrize("ssc", ["fixest", "stata"])
def test_least_squares_is_the_regression_on_independent_dummies(vcov, theirs, ssc):
    with pytest.warns(gv.GravestWarning, match="21 parameters for 24 observations"):
        fit = gv.ols(THREE_WAY, panel(), vcov=vcov, ssc=ssc)
    oracle = linear(panel(), *EFFECTS).fit(cov_type=theirs, use_t=True)
    assert_allclose(fit.se(), oracle.bse[:2])
    assert_allclose(fit.pvalue(), oracle.pvalues[:2])
    assert_allclose([fit.adj_r2, fit.aic], [oracle.rsquared_adj, oracle.aic])


def test_poisson_is_the_regression_on_independent_dummies():
    oracle = glm(panel(), ["x", "z"], *EFFECTS, cov_type="HC0")
    assert_allclose(gv.ppml(THREE_WAY, panel()).se(), oracle.bse[:2] * np.sqrt(24 / 3))


@pytest.mark.parametrize("estimator", [gv.ols, gv.ppml, gv.gamma])
@pytest.mark.parametrize(
    ("vcov", "factor"),
    [({"CRV1": "g"}, 23 / 3), ({"CRV1": "g+h"}, 23 / 3), (CONLEY, 24 / 3), ("hetero", 24 / 3)],
)
def test_every_correction_uses_the_rank(estimator, vcov, factor):
    data = panel().assign(h=np.arange(24) % 5)
    corrected, plain = (
        estimator(THREE_WAY, data, vcov=vcov, ssc={"k_adj": adjust}) for adjust in (True, False)
    )
    assert_allclose(corrected.vcov(), factor * plain.vcov())


def test_effects_that_are_not_nested_in_the_clusters_count_by_their_rank():
    data = panel().assign(again=lambda frame: 2 * frame.o + frame.t, more=lambda frame: frame.again)
    formula, options = THREE_WAY + " + again + more", {"vcov": {"CRV1": "o^d"}}
    plain = gv.ols(formula, data, ssc={"k_adj": False}, **options)
    left = 24 - 2 - dummies(data, "o^t", "d^t").shape[1]
    assert_allclose(gv.ols(formula, data, **options).vcov(), 23 / left * plain.vcov())


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_instruments(method):
    data = panel().eval("v = x + w")
    fit = gv.iv("y ~ 1 | o^t + d^t + o^d | v ~ x", data, vcov="iid", method=method)
    basis = dummies(data, *EFFECTS)
    y, v, x = (data[name].to_numpy() - basis @ (basis.T @ data[name]) for name in "yvx")
    errors = y - v * (x @ y) / (x @ v)
    assert_allclose(fit.se(), np.sqrt(errors @ errors / 4 * (x @ x)) / abs(x @ v))
    first_stage = linear(data.assign(y=data.v), *EFFECTS, terms=["x"]).fit()
    assert_allclose(gv.instrument_tests(fit).cragg_donald, first_stage.tvalues[0] ** 2)


def test_two_effects_in_many_groups():
    data = pairs(n=2, periods=6).eval("a = 2 * t + o").eval("b = 2 * t + d")
    fit = gv.ols("y ~ x + z | a + b", data, vcov="iid")
    assert_allclose(fit.se(), linear(data, "a", "b").fit().bse[:2])


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "g"}])
@pytest.mark.parametrize("n", [6, 7])
def test_fixests_count_stands_while_it_leaves_any_room(n, vcov):
    fit = gv.ols(THREE_WAY, panel(n), vcov=vcov)
    assert_allclose(fit.se(), pf.feols(THREE_WAY, panel(n), vcov=vcov).se(), rtol=1e-6)
    assert not fit.notes


def test_the_note_belongs_to_the_errors_that_needed_the_rank():
    clustered = gv.ols(THREE_WAY, panel(), vcov={"CRV1": "o^d"})
    assert not clustered.notes
    with pytest.warns(gv.GravestWarning, match="redundant"):
        assert_allclose(clustered.with_vcov("hetero").se(), gv.ols(THREE_WAY, panel()).se())
    assert not gv.ols(THREE_WAY, panel()).with_vcov({"CRV1": "o^d"}).notes


def test_dyadic_errors():
    data = panel().assign(h=np.arange(24) % 7)
    vcov = {"dyadic": "g+h"}
    plain = gv.ols(THREE_WAY, data, vcov=vcov, ssc={"k_adj": False})
    assert_allclose(gv.ols(THREE_WAY, data, vcov=vcov).vcov(), 23 / 3 * plain.vcov())


def test_a_saturated_model_is_still_refused():
    with pytest.raises(gv.DataError, match="12 parameters for 12 observations"):
        gv.ols("y ~ x | o^t + d^t + o^d", panel(3))


def random_effects(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 300, size=rng.integers(2, 6))
    # Within blocks, so that the levels fall into several groups.
    block = rng.integers(rng.integers(1, 9), size=rng.integers(20, 600))
    codes = [block * 300 + rng.integers(1 + size // 4, size=len(block)) for size in sizes]
    effects = [renumber(each, 2700)[0] for each in codes]
    rank = np.linalg.matrix_rank(np.hstack([np.eye(size)[own] for own, size in effects]))
    return (effects, range(len(effects)), pairwise_groups(effects)), rank


@pytest.mark.parametrize("seed", range(25))
def test_the_rank_of_effects_is_that_of_their_dummies(seed, monkeypatch):
    arguments, rank = random_effects(seed)
    assert _effects_rank.effects_rank(*arguments) == (rank, True)
    monkeypatch.setattr(_effects_rank, "_LARGEST_BLOCK", 0)
    assert _effects_rank.effects_rank(*arguments).rank >= rank
