"""Separation against known answers and an exact linear program."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

import gravest as gv
from gravest.numerics import _cone
from gravest.numerics.absorb import _panel, _sparse_panel
from tests.simulated import THREE_WAY, TWO_WAY, glm, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


def by_linear_program(frame, terms, effects):
    """Maximise the number of zeros on which an index that is zero elsewhere reaches one."""
    blocks = [sparse.csr_array(frame[terms].assign(one=1).to_numpy(float))]
    for effect in effects:
        codes = frame.groupby(effect.split("^")).ngroup().to_numpy()
        blocks.append(sparse.eye_array(codes.max() + 1, format="csr")[codes])
    design, zero = sparse.hstack(blocks, format="csr"), frame["y"].to_numpy() == 0
    size, count = design.shape[1], int(zero.sum())
    solved = linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=sparse.hstack([-design[zero], sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=sparse.hstack([design[~zero], sparse.csr_array((len(frame) - count, count))]),
        b_eq=np.zeros(len(frame) - count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    assert solved.success
    separated = np.zeros(len(frame), dtype=bool)
    separated[zero] = solved.x[size:] > 0.5
    return separated


def formula_of(terms, effects):
    return f"y ~ {' + '.join(terms) or 1}" + (f" | {' + '.join(effects)}" if effects else "")


@pytest.mark.parametrize("number", range(1, 19))
def test_ppmlhdfes_collection(number, data_folder):
    data = pd.read_csv(data_folder / f"separation/{number:02}.csv")
    terms, effects = (list(data.filter(regex=f"^{start}")) for start in ("x", "id"))
    formula = formula_of(terms, effects)
    assert_array_equal(gv.separated(formula, data), data["separated"].astype(bool))


def random_design(seed):
    rng = np.random.default_rng(seed)
    rows, n_terms, n_effects = rng.integers(8, 70), rng.integers(0, 5), seed % 5
    data = pd.DataFrame(
        {"y": rng.integers(1, 9, rows) * (rng.random(rows) < rng.uniform(0.15, 0.8))}
    )
    data.loc[0, "y"] = 1
    for number in range(n_terms):
        kinds = [rng.integers(-2, 3, rows), rng.random(rows) < 0.15, rng.normal(size=rows).round(1)]
        data[f"x{number}"] = kinds[rng.integers(3)].astype(float)
    for number in range(n_effects):
        data[f"id{number}"] = rng.integers(rng.integers(2, 10), size=rows)
    if n_terms > 1 and rng.random() < 0.5:
        # Plant a combination that vanishes on the positive flows, with one sign or both.
        deviation = rng.integers(-(rng.random() < 0.4), 3, rows) * (rng.random(rows) < 0.4)
        data["x0"] = 2 * data["x1"] + data.get("id0", 0) + deviation * (data["y"] == 0)
    return data, list(data.filter(regex="^x")), list(data.filter(regex="^id"))


def test_random_designs_match_the_linear_program():
    with_separation = 0
    for seed in range(400):
        data, terms, effects = random_design(seed)
        expected = by_linear_program(data, terms, effects)
        assert_array_equal(gv.separated(formula_of(terms, effects), data), expected, f"seed {seed}")
        with_separation += expected.any()
    assert 150 < with_separation < 380


@pytest.mark.parametrize("seed", range(30))
def test_sparse_panels_match_the_linear_program(seed):
    data = pairs(seed, n=9, periods=4, keep=1 - seed % 3 * 0.1, level=-1 + seed % 2)
    data["pair"] = np.minimum(data.o, data.d) * 100 + np.maximum(data.o, data.d)
    effects = ["o^t", "d^t", "pair" if seed % 5 == 0 else "o^d"]
    expected = by_linear_program(data, ["z"], effects)
    assert_array_equal(gv.separated(formula_of(["z"], effects), data), expected)


def test_a_large_panel_is_settled_by_counting_and_a_small_problem():
    data = pairs(5, n=22, periods=6, level=1)
    # Origin 0 in period 0 has one positive flow, on a pair with no other: a free direction.
    data.loc[(data.o == 0) & ((data.t == 0) | (data.d == 1)), "y"] = 0
    data.loc[(data.o == 0) & (data.t == 0) & (data.d == 1), "y"] = 3
    for frame in (data, data[~((data.o == 0) & (data.d == 1) & (data.t > 0))]):
        expected = by_linear_program(frame, ["x", "z"], ["o^t", "d^t", "o^d"])
        assert_array_equal(gv.separated(THREE_WAY, frame), expected)
    assert expected[(frame.o == 0) & (frame.t == 0) & (frame.d != 1)].all()


def test_what_remains_after_separation_has_an_estimate():
    checked = 0
    for seed in range(150):
        data, terms, effects = random_design(seed)
        try:
            fit = gv.ppml(formula_of(terms, effects), data, keep_singletons=True)
        except gv.DataError as error:
            assert "leaves nothing to estimate standard errors" in str(error)
            continue
        kept = data.drop(fit.dropped.index)
        residuals = kept.y - fit.predict()
        assert np.abs(residuals @ kept[terms].assign(one=1)).max() < 1e-7, seed
        assert all(residuals.groupby(kept[e]).sum().abs().max() < 1e-7 for e in effects), seed
        checked += 1
    assert checked > 100


def test_a_dummy_that_is_one_only_on_zeros_gets_no_coefficient():
    data = pairs(level=0)
    data["embargo"] = ((data.y == 0) & (data.g == 1)).astype(float)
    with pytest.warns(gv.GravestWarning, match="embargo has no finite coefficient"):
        fit = gv.ppml("y ~ embargo + x + z | o + d", data)
    assert fit.omitted.to_dict() == {"embargo": "separated"}
    assert fit.unidentified == ["embargo"]
    assert fit.dropped.to_dict() == dict.fromkeys(data.index[data.embargo == 1], "separated")
    assert_allclose(fit.coef(), glm(data[data.embargo == 0], ["x", "z"], "o", "d").params[:2])
    assert (fit.predict(data)[data.embargo == 1] == 0).all()


def test_a_separating_combination_names_all_its_terms():
    data = pairs(level=0)
    data["twin"] = data.x + data.o + ((data.y == 0) & (data.g == 1))
    fit = gv.ppml("y ~ x + z + twin | o + d", data)
    assert set(fit.unidentified) == {"x", "twin"}
    assert "separation leaves unidentified" in gv.table(fit).to_text()


def test_a_rare_separating_dummy_is_found_in_large_data():
    data = pairs(n=300, level=0.5)
    rows = data.index[data.y == 0][-3:]
    data["rare"] = data.index.isin(rows).astype(float)
    assert list(data.index[gv.separated("y ~ x + rare | o + d", data)]) == list(rows)
    assert not gv.separated(TWO_WAY, data).any()


def test_data_without_zeros_loses_no_row():
    data = pairs(n=20, keep=0.3).assign(y=lambda d: d.y + 1e-12)
    data["own"] = (data.index == 3).astype(float)
    assert not gv.separated("y ~ x + own | o + d", data).any()
    assert gv.ppml("y ~ x + own | o + d", data, keep_singletons=True).nobs == len(data)


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_units_do_not_change_what_is_separated(scale):
    for seed in range(40):
        data, terms, effects = random_design(seed)
        formula = formula_of(terms, effects)
        scaled = data.assign(**{name: data[name] * scale for name in ["y", *terms[:1]]})
        assert gv.separated(formula, scaled).equals(gv.separated(formula, data)), seed


@pytest.mark.parametrize(
    ("module", "share", "level"), [(_sparse_panel, 0.25, 0.0), (_panel, 0.9, -1.8)]
)
def test_a_thin_panel_is_factorised_exactly(module, share, level, monkeypatch):
    rng, calls, exact = np.random.default_rng(0), [], module.exact_inverse
    monkeypatch.setattr(module, "exact_inverse", lambda *given: calls.append(1) or exact(*given))
    rows = pd.DataFrame(np.indices((26, 26, 8)).reshape(3, -1).T, columns=["o", "d", "t"])
    rows = rows.sample(frac=share, random_state=0)
    rows["x"] = rng.normal(size=len(rows))
    rows["y"] = rng.poisson(np.exp(level + 0.3 * rows.x))
    found = gv.separated("y ~ x | o^t + d^t + o^d", rows)
    assert calls
    assert_array_equal(found, by_linear_program(rows, ["x"], ["o^t", "d^t", "o^d"]))


def test_a_program_that_the_presolver_gives_up_on(monkeypatch):
    def fragile(*given, options, **more):
        program = linprog(*given, options=options, **more)
        program.success &= not options["presolve"]
        return program

    monkeypatch.setattr("scipy.optimize.linprog", fragile)
    # Only the line x = y is feasible.
    constraints = sparse.csr_array([[1.0, -1], [-1, 1], [1, 0]])
    assert_allclose(_cone.most_positive(constraints, lowest=-1, slack=1e-10), 1)


def test_a_quantity_among_interacted_effects_gets_a_hint():
    rows = pairs().assign(size=lambda d: d.d % 2 + 0.5)
    with pytest.warns(gv.GravestWarning, match=r"size has fractions.*o\[size\]"):
        gv.ppml("y ~ x | o:size", rows)
