"""Exactly collinear terms are omitted, and no others, whatever their units and levels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gravest as gv
from gravest.numerics._rank import find_rank, rank_of_products
from tests.simulated import dummies, glm, instrumented, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

# From two independent columns: three of which the last depends on the others.
DEPENDENT = {
    "sum": lambda u, v: (u, v, 0.3 * u - v / 7),
    "small difference": lambda u, v: (u + 1e-3 * v, u, v),
    "far partner": lambda u, v: (u + 1e9, v, 0.7 * u + v),
    "far itself": lambda u, v: (u, v, 0.7 * u + v + 1e12),
    "units": lambda u, v: (1e30 * u, 1e-30 * v, u + v),
    "polynomial": lambda u, v: (2005 + 9 * u, (2005 + 9 * u) ** 2, u**2),
    "single precision": lambda u, v: np.float32([u, v, u / 3 + v]),
}
EFFECTS = [(), ("o", "d"), ("o^t", "d^t", "o^d"), ("o", "d", "g")]


def with_terms(data, case):
    columns = DEPENDENT[case](*np.random.default_rng(1).normal(size=(2, len(data))))
    return data.assign(**dict(zip(["first", "second", "third"], columns, strict=True)))


def orthonormal(data, terms):
    """The same span beside a constant, in columns that statsmodels can handle."""
    columns = data[terms].astype(float)
    return data.assign(**dict(zip(terms, np.linalg.qr(columns - columns.mean())[0].T, strict=True)))


@pytest.mark.parametrize("case", DEPENDENT)
@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("estimator", [gv.ols, gv.ppml])
def test_the_dependent_term_goes_and_the_rest_is_as_without_it(estimator, effects, case):
    data = with_terms(pairs(n=8, periods=3, keep=0.9, level=2), case)
    formula = "y ~ x + first + second + third" + " | " * bool(effects) + "+".join(effects)
    fit = estimator(formula, data, weights="w")
    assert fit.omitted.to_dict() == {"third": "collinear"}
    kept = orthonormal(data.drop(fit.dropped.index), ["first", "second"])
    family = sm.families.Gaussian() if estimator is gv.ols else None
    oracle = glm(kept, ["x", "first", "second"], *effects, family=family, var_weights=kept.w)
    assert_allclose(fit.coef()["x"], oracle.params[0], rtol=1e-7)


@pytest.mark.parametrize("estimator", [gv.ols, gv.ppml, gv.gamma])
@pytest.mark.parametrize("term", ["I(x + 1e-4 * z)", "I(z + 1e9)", "I(z * 1e-20)"])
def test_a_term_that_only_seems_collinear_stays(estimator, term):
    data = pairs().eval("y = y + 1")
    fit, plain = (estimator(f"y ~ x + {each} | o + d", data) for each in (term, "z"))
    assert fit.omitted.empty
    assert_allclose(fit.tstat().iloc[1], plain.tstat()["z"], rtol=1e-6)


@pytest.mark.parametrize("case", DEPENDENT)
@pytest.mark.parametrize("method", ["2sls", "liml", "gmm"])
def test_dependent_controls_and_instruments(method, case):
    data = with_terms(instrumented(), case)
    for formula in ("y ~ first + second{} | f | a ~ z1", "y ~ x | f | a ~ z1 + first + second{}"):
        with pytest.warns(gv.GravestWarning, match="third.* collinear"):
            fit = gv.iv(formula.format(" + third"), data, method=method, weights="w")
        plain = orthonormal(data, ["first", "second"])
        expected = gv.iv(formula.format(""), plain, method=method, weights="w")
        assert_allclose(fit.tidy().loc["a"][:2], expected.tidy().loc["a"][:2], rtol=1e-6)


@pytest.mark.parametrize("case", DEPENDENT)
def test_a_dependent_endogenous_regressor_is_refused(case):
    with pytest.raises(gv.DataError, match="endogenous regressor 'third' is collinear"):
        gv.iv("y ~ first + second | f | third ~ z1", with_terms(instrumented(), case))


def identified(data, effects, pair, time):
    """The number of trends, by a dense SVD."""
    absorbed = dummies(data, *effects)
    trends = pd.get_dummies(data[pair]).to_numpy() * data[[time]].to_numpy()
    return np.linalg.matrix_rank(np.hstack([absorbed, trends]), 1e-8) - absorbed.shape[1]


@pytest.mark.parametrize("estimator", [gv.ols, gv.ppml])
@pytest.mark.parametrize(("start", "step"), [(0, 1e-7), (2000, 1), (1.7e9, 86_400)])
def test_pair_trends_on_any_clock(estimator, start, step):
    data = pairs(n=7, periods=5, keep=0.9, level=3)
    data = data.assign(p=10 * data.o + data.d, time=start + step * data.t)
    fit = estimator("y ~ i(p, time) | o^t + d^t + p", data, weights="w")
    kept = data.drop(fit.dropped.index)
    assert len(fit.coef()) == identified(kept, ["o^t", "d^t", "p"], "p", "t")


def test_pair_trends_in_trade(data_folder):
    data = pd.read_csv(data_folder / "trade" / "agtpa.csv.gz")
    first = sorted(data.exporter.unique())[:20]
    data = data[data.year.isin(range(1986, 2007, 4))]
    data = data[data.exporter.isin(first) & data.importer.isin(first)]
    data = data.assign(pair=data.exporter + data.importer, t=(data.year - 1996) / 4)
    effects = ["exporter^year", "importer^year", "pair"]
    right_side = " ~ rta + i(pair, t) | " + " + ".join(effects)
    fit = gv.ppml("trade" + right_side, data)
    kept = data.drop(fit.dropped.index)
    linear = gv.ols("asinh(trade)" + right_side, kept)
    assert len(fit.coef()) == len(linear.coef()) == 1 + identified(kept, effects, "pair", "t")
    assert fit.iterations < 20 and fit.coef().abs().max() < 10


@pytest.mark.parametrize("seed", range(10))
def test_many_columns_of_low_rank(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(90, 60)) @ rng.normal(size=(60, 300))
    columns *= 10.0 ** rng.integers(-9, 9, size=(90, 1))
    gram = columns @ columns.T
    rank = find_rank(columns, gram)
    assert rank.kept == rank_of_products(gram).kept == list(range(60))
    for column, (loadings, _) in rank.dependent.items():
        error = columns[column] - loadings @ columns[:60]
        assert np.abs(error).max() < 1e-9 * np.abs(columns[column]).max()


def test_a_restriction_that_follows_from_others_is_refused():
    fit = gv.ols("y ~ x + z + w | o + d", pairs())
    with pytest.raises(gv.DataError, match="repeats the others"):
        gv.wald_test(fit, ["x + 0.001 * z = 0", "x = 0", "z = 0"])
