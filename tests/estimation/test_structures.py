"""Sectors, sparse panels and dummies kept as codes give what written-out dummies give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import gravest as gv
from benchmarks import workloads
from gravest.estimation.formula import _terms
from gravest.numerics import _cone
from gravest.numerics.absorb import _panel, _residuals

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def written_out(data, regressors, effects, poisson=True):
    """Slopes and errors clustered by od, with no correction, by dense least squares alone."""
    x = data[regressors].to_numpy(float)
    dummies = linalg.orth(np.hstack([pd.get_dummies(data[name], dtype=float) for name in effects]))
    design, y, w = np.hstack([x, dummies]), data.y.to_numpy(), data.w.to_numpy()
    mean = y + 0.5
    for _ in range(15 if poisson else 1):
        weights = w * mean if poisson else w
        target = np.log(mean) + y / mean - 1 if poisson else y
        information = design.T * weights @ design
        coefficients = np.linalg.solve(information, design.T @ (weights * target))
        mean = np.exp(design @ coefficients) if poisson else design @ coefficients
    influence = np.linalg.solve(information, design.T)[: len(regressors)] * w * (y - mean)
    sums = pd.DataFrame(influence.T).groupby(data.od.to_numpy()).sum()
    return coefficients[: len(regressors)], np.sqrt((sums**2).sum())


def weighted(data, seed):
    return workloads.shuffled(data, seed).assign(
        w=np.random.default_rng(seed).uniform(0.5, 2, len(data))
    )


def sectors(seed):
    """One sector lacks an origin and another a year, so that the cubes differ in shape."""
    data = workloads.sectors(6, 4, 4, seed)
    data = data[~((data.k == 0) & (data.o == 2) | (data.k == 3) & (data.t == 0))]
    noise = np.random.default_rng(seed).gamma(2, size=len(data)) * (np.arange(len(data)) % 5 > 0)
    return weighted(data.assign(y=data.y + noise, x=np.cos(np.arange(len(data)))), seed)


def movers(seed):
    data = workloads.movers(30, 5, 3, seed)
    return weighted(
        data.assign(x=np.cos(np.arange(len(data)))).sample(frac=0.9, random_state=seed), seed
    )


CASES = {
    "sectors": (sectors, "okt + dkt + odk", "o^k^t + d^k^t + o^d^k", ["x", "tariff"]),
    "movers": (movers, "ot + dt + od", "o^t + d^t + o^d", ["x", "rail"]),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("estimator", [gv.ppml, gv.ols])
@pytest.mark.parametrize("case", CASES)
def test_panels_of_any_shape(case, estimator, seed, monkeypatch):
    monkeypatch.setattr(_panel, "_CELLS_IN_A_BATCH", 300)
    simulate, ready_made, crossed, regressors = CASES[case]
    data, options = simulate(seed), {"weights": "w", "vcov": {"CRV1": "od"}, "ssc": "none"}
    start = f"y ~ {' + '.join(regressors)} | "
    fit = estimator(start + ready_made, data, **options)
    kept = data.drop(fit.dropped.index)
    slopes, errors = written_out(kept, regressors, ready_made.split(" + "), estimator is gv.ppml)
    as_text = data.assign(o=data.o.map("place {}".format), d=data.d.map("place {}".format))
    backwards = " + ".join(ready_made.split(" + ")[::-1])
    others = (
        estimator(start + crossed, as_text, **options),
        estimator(start + backwards, data, **options),
    )
    for each in (fit, *others):
        assert (each.structure, each.nobs) == ("panel", len(kept))
        assert_allclose(each.coef(), slopes, rtol=1e-8)
        assert_allclose(each.se(), errors, rtol=1e-7)


def test_a_symmetric_pair_effect_by_sector():
    data = sectors(0).assign(pair=lambda d: 10 * np.minimum(d.o, d.d) + np.maximum(d.o, d.d))
    fit = gv.ppml(
        "y ~ x | o^k^t + d^k^t + pair^k", data, weights="w", vcov={"CRV1": "od"}, ssc="none"
    )
    kept = data.drop(fit.dropped.index).assign(both=lambda d: d.pair * 10 + d.k)
    assert fit.structure == "panel"
    assert_allclose(
        fit.tidy().iloc[:, :2].T, written_out(kept, ["x"], ["okt", "dkt", "both"]), rtol=1e-7
    )


def test_a_wide_sparse_panel_recovers_exact_parameters():
    data = workloads.movers(500, 25, 4)
    rng = np.random.default_rng(0)
    index = sum(rng.normal(size=data[name].max() + 1)[data[name]] for name in ("ot", "dt", "od"))
    fit = gv.ppml("y ~ rail | ot + dt + od", data.assign(y=np.exp(index + 0.25 * data.rail)))
    assert fit.structure == "panel"
    assert_allclose(fit.coef(), 0.25, rtol=1e-9)
    # However weakly places are linked, pair effects average zero by origin and by destination.
    pairs = fit.fixef()["od"]
    for end in np.divmod(pairs.index, 500):
        assert_allclose(pairs.groupby(end).mean(), 0, atol=1e-9)
    assert_allclose(fit.predict(), np.exp(index + 0.25 * data.rail), rtol=1e-7)


def separated_by_a_program(data, columns):
    design = np.hstack([data[["x"]], *(pd.get_dummies(data[c], dtype=float) for c in columns)])
    zeros = (data.y == 0).to_numpy()
    count, size = zeros.sum(), design.shape[1]
    program = optimize.linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=np.c_[-design[zeros], np.eye(count)],
        b_ub=np.zeros(count),
        A_eq=np.c_[design[~zeros], np.zeros((len(data) - count, count))],
        b_eq=np.zeros(len(data) - count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    return data.index[zeros][program.x[size:] > 0.5]


@pytest.mark.parametrize("seed", range(12))
def test_separation_by_sector_is_that_of_one_linear_program(seed):
    data, rng = workloads.sectors(5, 3, 3, seed), np.random.default_rng(seed)
    data["y"] = 1.0 * (rng.random(len(data)) < 0.6)
    # In half of the cases the regressor is nonzero only on zeros, which links the sectors.
    data["x"] = rng.normal(size=len(data)) * (
        (data.y == 0) & (rng.random(len(data)) < 0.05) | seed % 2
    )
    found = gv.separated("y ~ x | okt + dkt + odk", data)
    assert list(data.index[found]) == list(separated_by_a_program(data, ["okt", "dkt", "odk"]))


def test_newtons_proofs_agree_with_the_linear_program(monkeypatch):
    rng = np.random.default_rng(0)
    spans = [rng.integers(-1, 2, size=(rng.integers(1, 5), 9)) * 1.0 for _ in range(120)]
    found = [_cone.positive_support(vectors) for vectors in spans]
    monkeypatch.setattr(_cone, "_by_newton", lambda basis: None)
    for vectors, support in zip(spans, found, strict=True):
        assert np.array_equal(support, _cone.positive_support(vectors)), vectors
    assert 20 < sum(support.any() for support in found) < 100


def events():
    data = weighted(workloads.events(14, 5), 0)
    rng = np.random.default_rng(0)
    data["g"], data["h"] = rng.integers(0, 6, size=(2, len(data)))
    data["y"] = (data.y + rng.poisson(3, len(data))) * (data.g < 5)
    return data.assign(gap=data.x.mask(data.index % 50 == 0), far=data.x + 1e6)


@pytest.mark.parametrize("estimator", [gv.ppml, gv.ols])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("C(h) | ot + dt + od", {"vcov": {"CRV1": "od"}}),
        (
            "gap + C(h) + rta + i(t, x, ref=0) | ot + dt + od",
            {"vcov": {"CRV1": "o+d"}, "weights": "w"},
        ),
        ("C(g) + C(h):x + bins(x, 7) | o + d", {"vcov": {"CRV1": "t"}, "offset": "w"}),
        ("C(g):C(h) + far | od", {"vcov": "hetero"}),
        ("C(h) + C(t) + C(o) + i(h, ref=2) | ot + d", {"vcov": {"dyadic": "o+d"}}),
        ("C(h) + x", {"vcov": "iid"}),
        ("0 + C(h) + x", {"vcov": {"CRV1": "o"}}),
        ("i(h, far) | h + o", {"vcov": "hetero"}),
        ("C(h) | o + d + t + g", {"vcov": "hetero"}),
    ],
)
def test_dummies_as_codes_equal_stored_dummies(formula, options, estimator, monkeypatch):
    data = events()
    stored = estimator(f"y ~ {formula}", data, **options)
    expected = stored.predict(data), stored.r2, stored.r2_within, stored.resid()
    made, make = [], _residuals.DummyCells.__init__
    monkeypatch.setattr(_terms, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(_panel, "_COLUMNS_AT_ONCE", 3)
    monkeypatch.setattr(_residuals.DummyCells, "__init__", lambda *a: made.append(1) or make(*a))
    coded = estimator(f"y ~ {formula}", data, **options)
    assert made or coded.structure == "general"
    assert coded.notes == stored.notes
    assert_allclose(coded.coef(), stored.coef(), rtol=1e-8, atol=1e-10)
    assert_allclose(coded.se(), stored.se(), rtol=1e-8)
    found = coded.predict(data), coded.r2, coded.r2_within, coded.resid()
    for own, right in zip(found, expected, strict=True):
        assert_allclose(own, right, rtol=1e-7, atol=1e-7)
