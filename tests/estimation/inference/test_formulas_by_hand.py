"""Formulas of inference against their definitions, computed by another route."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import gravest as gv
from tests.simulated import THREE_WAY, TWO_WAY, dummies, glm, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

PANEL = {"origin": "o", "destination": "d", "period": "t"}
EFFECTS = ("o^t", "d^t", "o^d")


def score_after_refitting(flows, mean, regressors):
    """The slopes' score over one location's partners (rows) and periods (columns), once its own
    effects and those of its pairs are fitted to `flows`.
    """
    for _ in range(200):
        mean = mean * flows.sum(axis=0) / mean.sum(axis=0)
        mean = mean * (flows.sum(axis=1) / mean.sum(axis=1))[:, None]
    return np.einsum("jt,jtk->k", flows - mean, regressors)


def test_the_analytical_bias_is_the_curvature_of_the_score():
    """The score is zero at the fitted flows. Mix in a little of one observed pair: its term of
    second order, summed over pairs and both ends, is what noise in the effects adds on average.
    """
    data, step = pairs(n=5, periods=3, level=4), 1e-3
    mean = glm(data, ["x", "z"], *EFFECTS).fittedvalues
    basis = dummies(data, *EFFECTS)
    net = np.column_stack([sm.WLS(data[x], basis, mean).fit().resid for x in ("x", "z")])
    cubes = [values.reshape(5, 5, 3, -1) for values in (data.y.to_numpy(), mean, net)]
    expected_score = np.zeros(2)
    for end, place, partner, sign in product((0, 1), range(5), range(5), (1, -1)):
        flows, fitted, regressors = (cube.take(place, axis=end) for cube in cubes)
        mixed = fitted.copy()
        mixed[partner] += sign * step * flows[partner]
        score = score_after_refitting(mixed[..., 0], fitted[..., 0], regressors)
        expected_score += score / (2 * step**2)
    fit = gv.ppml(THREE_WAY, data)
    bias = fit.coef() - gv.correct_bias(fit, **PANEL).coef()
    expected_score *= 5 / (5 - 1)
    assert_allclose(bias, np.linalg.solve(net.T * mean @ net, expected_score), rtol=1e-4)


def test_the_jackknife_is_twice_the_estimate_less_the_mean_of_four_blocks():
    data = pairs(n=8, periods=3, level=4)
    half = np.random.default_rng(5).permutation(8) % 2
    blocks = [
        glm(block, ["x", "z"], *EFFECTS).params[:2]
        for _, block in data.groupby([half[data.o], half[data.d]])
    ]
    fit = gv.ppml(THREE_WAY, data)
    corrected = gv.correct_bias(fit, "jackknife", splits=1, seed=5, **PANEL)
    assert_allclose(corrected.coef(), 2 * fit.coef() - np.mean(blocks, axis=0), rtol=1e-7)


def test_dyadic_and_bootstrap_tests_have_one_degree_of_freedom_less_than_their_units():
    data = pairs(n=7, level=2)
    dyadic = gv.ols("y ~ x + z", data, vcov={"dyadic": "o+d"})
    for fit in (dyadic, gv.bootstrap(dyadic, "o", reps=5, seed=0).fit):
        assert_allclose(fit.pvalue(), 2 * stats.t.sf(abs(fit.coef() / fit.se()), 7 - 1))


def test_a_draw_of_locations_equals_the_fit_on_their_copies():
    """Each copy of a place has its own pair, and a pair with each copy of every other place."""
    data = pairs(n=9, level=3)
    draws = gv.bootstrap(gv.ppml(TWO_WAY, data, vcov={"dyadic": "o+d"}), reps=3, seed=7).draws
    for stream, draw in zip(np.random.SeedSequence(7).spawn(3), draws.to_numpy(), strict=True):
        chosen = np.random.default_rng(stream).integers(9, size=9)
        rows = [
            9 * o + d
            for (first, o), (second, d) in product(enumerate(chosen), repeat=2)
            if o != d or first == second
        ]
        assert_allclose(draw, glm(data.iloc[rows], ["x", "z"], "o", "d").params[:2], rtol=1e-7)


def test_percentile_intervals_leave_half_of_alpha_on_each_side():
    result = gv.bootstrap(gv.ols("y ~ x", pairs()), reps=21, seed=0)
    assert_allclose(result.confint(0.2).T, np.sort(result.draws, axis=0)[[2, 18]])
