"""Binary models against statsmodels on dummies, and perfect prediction against a linear program."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import gravest as gv
from tests.simulated import dummies, glm, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
LINKS = {"logit": sm.families.links.Logit(), "probit": sm.families.links.Probit()}


def links(seed=0, **options):
    frame = pairs(seed, level=0, **options)
    return frame.assign(y=(frame.y > 0) * 1.0)


def formula_with(effects, terms="x + z"):
    return " | ".join(filter(None, [f"y ~ {terms}", " + ".join(effects)]))


@pytest.mark.parametrize("family", LINKS)
@pytest.mark.parametrize(
    "effects", [(), ("o",), ("o", "d"), ("o", "d", "g"), ("o^t", "d^t", "o^d")]
)
def test_estimates_are_those_of_a_regression_on_dummies(family, effects):
    frame = links(n=7, periods=5, keep=0.95)
    # Noise, so that a model with many effects does not predict every row perfectly.
    frame["y"] = frame.y.where(frame.g > 1, 1 - frame.y)
    options = {"family": family, "weights": "w", "offset": "0.1 * g", "ssc": "none"}
    fit = gv.logit(formula_with(effects), frame, "iid", **options)
    used = frame.drop(fit.dropped.index)
    binomial = sm.families.Binomial(LINKS[family])
    given = {
        "family": binomial,
        "var_weights": used.w.to_numpy(),
        "offset": 0.1 * used.g.to_numpy(),
    }
    design = np.hstack([used[["x", "z"]], dummies(used, *effects)])
    model = sm.GLM(used.y.to_numpy(), design, **given)
    # The default method, Fisher scoring, can cycle for a probit.
    expected = model.fit(np.zeros(design.shape[1]), method="newton", tol=1e-10, max_start_irls=0)
    errors = np.sqrt(np.diag(np.linalg.inv(-model.hessian(expected.params, 1, observed=False))))
    assert_allclose(fit.coef()[["x", "z"]], expected.params[:2], rtol=1e-6)
    assert_allclose(fit.se()[["x", "z"]], errors[:2], rtol=1e-6)
    assert_allclose(fit.predict(), expected.mu, atol=1e-6)
    assert_allclose(fit.deviance, expected.deviance, rtol=1e-10)
    assert_allclose(fit.pseudo_r2, 1 - expected.deviance / expected.null_deviance, rtol=1e-7)
    if family == "logit":
        clusters = {"groups": used.d.to_numpy(), "use_correction": False}
        expected = glm(used, ["x", "z"], *effects, **given, cov_type="cluster", cov_kwds=clusters)
        assert_allclose(fit.with_vcov({"CRV1": "d"}).se()[["x", "z"]], expected.bse[:2], rtol=1e-6)


def separated_by_program(frame, terms, effects):
    """Maximise the number of rows that some combination pushes towards their own outcome."""
    columns = np.hstack([frame[terms].to_numpy(float), dummies(frame, *effects)])
    rows, size = columns.shape
    signed = columns * (2 * frame.y.to_numpy() - 1)[:, None]
    bounds = [(None, None)] * size + [(0, 1)] * rows
    costs = np.append(np.zeros(size), -np.ones(rows))
    program = linprog(costs, np.hstack([-signed, np.eye(rows)]), np.zeros(rows), bounds=bounds)
    return program.x[size:] > 0.5


@pytest.mark.parametrize(
    "effects", [(), ("o",), ("o", "d"), ("o", "d", "g"), ("o^t", "d^t", "o^d")]
)
def test_every_perfectly_predicted_row_is_found(effects):
    partly = 0
    for seed in range(9):
        periods = 5 if "o^d" in effects else 1
        frame = links(
            seed, n=5 + seed % 3 + 3 * (effects == ("o", "d", "g")), periods=periods, keep=0.9
        )
        rng = np.random.default_rng(seed)
        # Neither a nor b separates alone, but on odd seeds their difference does.
        marked = (rng.random(len(frame)) < 0.1) * (2 * frame.y - 1 if seed % 2 else 1)
        frame["a"] = rng.integers(3, size=len(frame))
        frame["b"] = 1e3 * (frame.a + marked)
        terms = [["x", "a", "b"], ["a", "b"], ["z"]][seed % 3]
        expected = separated_by_program(frame, terms, effects)
        formula = formula_with(effects, " + ".join(terms))
        if expected.all():
            with pytest.raises(gv.DataError, match=r"No row is left.*separated"):
                gv.logit(formula, frame)
            continue
        fit = gv.logit(formula, frame, "iid", ssc={"k_fixef": "none"})
        assert list(fit.dropped.index) == list(frame.index[expected]), seed
        partly += expected.any()
        known = fit.predict(frame[expected]).dropna()
        assert_allclose(known, frame.y[known.index], err_msg=str(seed))
    assert partly >= 2


def test_certain_levels_and_terms_predict_their_outcome():
    frame = links(n=14)
    frame.loc[frame.d == 1, "y"] = 0.0
    frame.loc[frame.o == 0, "y"] = 1.0
    frame["treaty"] = ((frame.y == 1) & (frame.g == 0)) * 1.0
    with pytest.warns(gv.GravestWarning, match="treaty has no finite .* zeros from ones"):
        fit = gv.logit("y ~ x + treaty | o + d", frame)
    assert fit.fixef()["o"][0] == np.inf and fit.fixef()["d"][1] == -np.inf
    new = pd.DataFrame({"o": [0, 2, 2, 0], "d": [2, 1, 2, 1], "x": 0.0, "treaty": [0, 0, 1, 0]})
    assert_allclose(fit.predict(new), [1, 0, 1, np.nan])


def test_a_logit_is_a_fit_like_any_other(tmp_path):
    flows = gv.simulate_city(25, 1_500)
    fit = gv.logit("I(flow > 0) ~ log(distance) | origin + destination", flows)
    again = gv.load(fit.save(tmp_path / "links.gravest"))
    assert again.estimator == "logit" and str(again) == str(fit)
    assert_allclose(again.predict(flows), fit.predict(flows))
    assert_allclose(again.with_vcov("hetero").se(), fit.to_pyfixest().vcov("hetero").se(), 1e-5)
    assert "Logit" in str(gv.table(fit)) and "Pseudo R²" in str(gv.table(fit))
    assert_allclose(gv.bootstrap(fit, "rows", reps=20, seed=0).se(), fit.se(), rtol=0.7)
    assert 0 < gv.reset_test(fit).pvalue <= 1
    with pytest.raises(gv.OptionError, match="PPML fit of flows"):
        gv.UrbanCommuting(fit, epsilon=5)
    with pytest.raises(gv.DataError, match=r"neither 0 nor 1.*write I\(flow > 0\)"):
        gv.logit("flow ~ log(distance)", flows)
