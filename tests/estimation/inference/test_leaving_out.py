"""HC2, HC3 and CRV3 against statsmodels, and against estimates that leave out each cluster."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gravest as gv
from tests.simulated import THREE_WAY, TWO_WAY, dummies, glm, instrumented, pairs
from tests.tiled.cities import SMALL, both

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
@pytest.mark.parametrize("effects", [(), ("o",), ("o", "d"), ("t", "o^t"), ("o^t", "d^t", "o^d")])
def test_leverages_count_the_fixed_effects(kind, effects):
    frame = pairs(n=7, periods=4, keep=0.9, level=2)
    formula = f"y ~ x + z | {' + '.join(effects) or 0}"
    fit = gv.ols(formula, frame, kind, weights="w", ssc="stata")
    used = frame.drop(fit.dropped.index)
    design = np.hstack([used[["x", "z"]], dummies(used, *effects)])
    expected = sm.WLS(used.y, design, used.w).fit(cov_type=kind)
    assert_allclose(fit.se()[["x", "z"]], expected.bse[:2], rtol=1e-9)

    fit = gv.ppml(formula, frame, kind, ssc="none")
    used = frame.drop(fit.dropped.index)
    design = np.hstack([used[["x", "z"]], dummies(used, *effects)])
    mean = glm(used, ["x", "z"], *effects).mu
    expected = sm.WLS(used.y / mean - 1, design, mean).fit(cov_type=kind)
    assert_allclose(fit.se()[["x", "z"]], expected.bse[:2], rtol=1e-7)


def test_a_frequency_weight_is_that_many_rows():
    frame = pairs(n=6).assign(f=lambda rows: rows.g + 1)
    weighted = gv.ols(TWO_WAY, frame, "HC3", weights="f", weights_type="fweights")
    repeated = gv.ols(TWO_WAY, frame.loc[frame.index.repeat(frame.f)], "HC3")
    assert_allclose(weighted.vcov(), repeated.vcov(), rtol=1e-9)


def left_out(estimator, formula, frame, columns, **options):
    whole = estimator(formula, frame, **options).coef()
    groups = [rows.index for _, rows in frame.groupby(columns)]
    changes = np.array(
        [estimator(formula, frame.drop(g), **options).coef() - whole for g in groups]
    )
    return changes.T @ changes


@pytest.mark.parametrize(
    ("estimator", "formula", "cluster"),
    [
        (gv.ols, "y ~ x + z", "o"),
        (gv.ols, "y ~ x + z - 1", "o"),
        (gv.ols, "y ~ x + z | o^t + o^d", "o"),
        (gv.ols, TWO_WAY, "o"),
        (gv.ols, "y ~ x + z | o + d + g", "o"),
        (gv.ols, "y ~ x + z | o^t + d", "o^t"),
        (gv.ols, THREE_WAY, "o"),
        (gv.ols, THREE_WAY, "g"),
        (gv.ppml, "y ~ x + z", "g"),
        (gv.ppml, THREE_WAY, "o"),
        (gv.gamma, "I(y + 1) ~ x + z | o + d", "d"),
        (gv.logit, "I(y > 2) ~ x + z | o + d", "g"),
    ],
)
def test_crv3_is_the_jackknife(estimator, formula, cluster):
    frame = pairs(n=7, periods=3, keep=0.95)
    options = {"weights": "w", "offset": "w / 3"}
    fit = estimator(formula, frame, {"CRV3": cluster}, ssc="none", **options)
    expected = left_out(estimator, formula, frame, cluster.split("^"), **options)
    assert_allclose(fit.vcov(), expected, rtol=1e-6)


def test_two_ways_subtract_their_intersection_and_survive_saving(tmp_path):
    frame = pairs(3, n=6)
    fit = gv.ols("y ~ x | o + d", frame, ssc="none").with_vcov({"CRV3": "o + d"})
    parts = [left_out(gv.ols, fit.formula, frame, each) for each in (["o"], ["d"], ["o", "d"])]
    assert_allclose(fit.vcov(), parts[0] + parts[1] - parts[2], rtol=1e-8)
    again = gv.load(fit.save(tmp_path / "fit.gravest"))
    assert "(jackknife, CRV3)" in str(gv.table(again))
    assert_allclose(again.with_vcov({"CRV3": "o"}, ssc="stata").vcov(), parts[0] * 5 / 6)


@pytest.mark.parametrize("estimator", [gv.ols, gv.ppml])
@pytest.mark.parametrize("effects", ["0", "o + d"])
def test_a_coefficient_that_rests_on_one_cluster_or_row_is_named(estimator, effects):
    frame = pairs(n=6, level=3)
    with pytest.raises(gv.DataError, match=r"without o = 2 there is no estimate of 'local'"):
        rows = frame.assign(local=frame.w * (frame.o == 2))
        estimator(f"y ~ x + local | {effects}", rows, {"CRV3": "o"})
    with pytest.raises(gv.DataError, match=r"single row.*first row 4"):
        estimator(f"y ~ x + one | {effects}", frame.assign(one=frame.index == 4), "HC3")


@pytest.mark.parametrize("vcov", ["HC2", {"CRV3": "origin"}])
def test_instruments_and_tiles_refuse(vcov):
    with pytest.raises(gv.OptionError, match="With instruments"):
        gv.iv("y ~ x | a ~ z1", instrumented(), vcov)
    with gv.resources(memory=SMALL), pytest.raises(gv.OptionError, match="On tiled pairs"):
        gv.ppml("flow ~ log(distance) | origin + destination", both()[1], vcov)
