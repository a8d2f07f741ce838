"""Tools for choosing and using a specification."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gravest as gv
from tests import real_samples
from tests.estimation.fixest_results import CASES
from tests.simulated import TWO_WAY, glm, instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def test_reset_equals_the_augmented_regression_and_detects_curvature():
    data = pairs(n=25, level=2)
    fit = gv.ppml(TWO_WAY, data, ssc="none")
    data["squared"] = np.log(glm(data, ["x", "z"], "o", "d").fittedvalues) ** 2
    oracle = glm(data, ["squared", "x", "z"], "o", "d", cov_type="HC0")
    assert gv.reset_test(fit).pvalue == pytest.approx(oracle.pvalues[0], rel=1e-5)
    curved = gv.ppml(TWO_WAY, data.assign(y=data.y * np.exp(0.3 * data.x**2)))
    assert gv.reset_test(curved, powers=(2, 3)).pvalue < 1e-4


def test_reset_passes_ppml_and_rejects_ols_on_the_log_of_gravity_data(data_folder):
    data, formula = real_samples.log_of_gravity(data_folder), CASES["log_of_gravity"][1]
    assert gv.reset_test(gv.ppml(formula, data)).pvalue > 0.1
    assert gv.reset_test(gv.ols(formula.replace("trade", "log(trade)"), data)).pvalue < 1e-3


def test_bins_equal_dummies_made_by_hand():
    data = pairs(n=15)
    fit = gv.ppml("y ~ bins(x, [-1, 0, 0.5, 99]) + z | o + d", data)
    assert list(fit.coef().index) == ["x::(-1, 0]", "x::(0, 0.5]", "x::(0.5, 99]", "z"]
    by_hand = data.assign(bin=pd.cut(data.x, [-np.inf, -1, 0, 0.5, 99], labels=False))
    assert_allclose(fit.tidy(), gv.ppml("y ~ C(bin) + z | o + d", by_hand).tidy())
    quantiles = gv.ppml("y ~ bins(x, 5) | o + d", data)
    assert len(quantiles.coef()) == 4
    assert_allclose(quantiles.predict(data.head(3)), quantiles.predict().head(3))
    assert fit.predict(data.head(1).assign(x=100.0)).isna().all()


def test_the_four_treatments_of_zeros():
    data = pairs(n=15, level=0)
    fits = gv.compare_zeros(data, "y ~ x | o + d", origin="o", destination="d")
    own = data[data.o == data.d].set_index("d").y
    assert (own == 0).any()
    positive = data[data.y > 0]
    recoded = data.assign(y=data.y.where(data.y > 0, 1e-12 * data.d.map(own))).query("y > 0")
    linear = {"family": sm.families.Gaussian()}
    expected = [
        glm(data, ["x"], "o", "d"),
        glm(positive, ["x"], "o", "d"),
        glm(positive.eval("y = log(y)"), ["x"], "o", "d", **linear),
        glm(recoded.eval("y = log(y)"), ["x"], "o", "d", **linear),
    ]
    assert_allclose([f.coef()["x"] for f in fits.values()], [e.params[0] for e in expected])
    assert fits["OLS, zeros recoded"].nobs == len(recoded)


def test_one_fit_for_each_group():
    data = pairs(periods=3)
    fits = gv.fit_by(gv.ppml, TWO_WAY, data, "t", vcov={"CRV1": "o"})
    assert list(fits) == [0, 1, 2]
    assert_allclose(fits[1].tidy(), gv.ppml(TWO_WAY, data[data.t == 1], vcov={"CRV1": "o"}).tidy())


def test_second_step_recovers_a_known_elasticity_across_disconnected_groups():
    rng = np.random.default_rng(0)
    wages = pd.DataFrame({"wage": rng.lognormal(size=12)}, [f"{n:02}" for n in range(12)])
    data = pairs().query("(o < 6) == (d < 6)")
    data["y"] = np.exp(np.sin(data.o) - data.x) * wages.wage.to_numpy()[data.d] ** 3 * (data.d != 4)
    fit = gv.ppml("y ~ x | o + d", data)
    second = gv.second_step(fit, "d", "effect ~ log(wage)", wages.iloc[::-1], weights="total")
    assert second.coef()["log(wage)"] == pytest.approx(3)
    assert list(second.dropped.index) == [4] and "component" in second.fixef()
    assert_allclose(gv.effects_frame(fit, "d")["total"], data.groupby("d").y.sum())


def test_market_access_closes_the_accounts():
    """With PPML, a place's total flow is its own effect times its access."""
    data = pairs(level=1)
    data.loc[data.o == 3, "y"] = 0
    fit = gv.ppml(TWO_WAY, data)
    access, effects = gv.market_access(fit), fit.fixef()
    for end in "od":
        assert_allclose(np.exp(effects[end]) * access[end], data.groupby(end).y.sum(), rtol=1e-9)
    terms = np.exp(data[["x", "z"]] @ fit.coef() + data.d.map(effects["d"]))
    assert_allclose(access["o"], terms.groupby(data.o).sum())
    abroad = gv.market_access(fit, own=False)["o"]
    assert_allclose(abroad, terms[data.o != data.d].groupby(data.o).sum())


def test_to_pyfixest_gives_the_same_estimates():
    data = pairs(level=0).assign(embargo=lambda d: 1.0 * ((d.y == 0) & (d.g == 1)))
    fits = [
        gv.ppml("y ~ x + sqrt(w) | o + d", data, exposure="w", vcov={"CRV1": "o"}),
        gv.ols("log(flow) ~ log(distance) | origin + destination", gv.load_flights()),
        gv.iv("y ~ x | f | a ~ z1 + z3", instrumented(), weights="w"),
        gv.ppml("y ~ x | o^g + d", data, vcov={"CRV1": "o^g"}),
        gv.ols("y ~ x | o + d", data, vcov={"CRV3": "g"}),
        gv.ppml("y ~ x | o + d", data, vcov={"CRV3": "g"}),
    ]
    for fit in fits:
        assert_allclose(fit.to_pyfixest().tidy().iloc[:, :2], fit.tidy().iloc[:, :2], rtol=1e-5)
    with pytest.raises(gv.OptionError, match="pyfixest has no gamma"):
        gv.gamma("w ~ x", data).to_pyfixest()
