"""Descriptive statistics, on a case small enough to do by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv

IDS = list("abc")
BEFORE = pd.DataFrame([[6, 1, 0], [3, 8, 1], [1, 0, 20]], IDS, IDS)
AFTER = pd.DataFrame([[7, 0, 2], [3, 9, 1], [0, 0, 25]], IDS, IDS)
PLACES = pd.DataFrame({"x": [0.0, 1, 3], "y": 0.0, "wage": [10.0, 20, 40]}, IDS)


@pytest.fixture
def panel():
    return gv.read_flows({2010: BEFORE, 2015: AFTER}, rows="origin", locations=PLACES)


def test_granularity(panel):
    with pytest.warns(gv.GravestWarning, match="too granular to use as observed shares"):
        summary = panel.describe()[2010]
    expected = {
        "zero_share": 2 / 9,
        "single_share": 3 / 7,
        "small_share": 4 / 7,
        "small_flow_share": 6 / 40,
        "asymmetric_zero_share": 2 / 4,
        "own_share": 34 / 40,
    }
    assert_allclose(summary[list(expected)], list(expected.values()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = gv.Flows.from_matrix(BEFORE + 0.5).describe()["value"]
    assert np.isnan(values["single_share"])


def test_transitions(panel):
    table = panel.transitions(bins=[1, 5])
    assert list(table.columns) == ["0", "1", "2–5", "6+"]
    assert_allclose(table, [[0.5, 0, 0.5, 0], [2 / 3, 1 / 3, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def test_openness(panel):
    first = panel.filter(periods=2010)
    assert_allclose(panel.by_location().loc[2010, "a"], [7, 10, 6 / 7, 6 / 10, 10 / 7, 1 - 3 / 5])
    assert first.head_ries().loc["a", "b"] == pytest.approx(np.sqrt(1 * 3 / (6 * 8)))
    assert first.neighbors(within=2).tolist() == [9, 10 + 21, 9]
    wages = first.neighbors("wage", within=2, weights="employment")
    assert wages["b"] == pytest.approx((10 * 10 + 21 * 40) / 31)


def test_decompositions_equal_their_definitions_and_add_up(panel):
    (old, old_shares), (new, shares) = (
        (m.sum(axis=1).to_numpy(), m.div(m.sum(axis=1), axis=0).to_numpy()) for m in (BEFORE, AFTER)
    )
    across, over_time = (
        panel.filter(periods=2015).decompose_employment(),
        panel.decompose_employment_change(),
    )
    assert across.attrs["base"] == "a"
    for i in range(3):
        others, not_base = np.arange(3) != i, np.arange(3) != 0
        expected = [
            shares[i, i] * (new[i] - new[0]),
            new[0] * (shares[i, i] - shares[0, 0]),
            shares[others, i] @ new[others] - shares[not_base, i] @ new[not_base],
            (shares[not_base, i] - shares[not_base, 0]) @ new[not_base],
        ]
        assert_allclose(across.iloc[i], [*expected, sum(expected)], atol=1e-12)
        expected = [
            shares[i, i] * (new[i] - old[i]),
            old[i] * (shares[i, i] - old_shares[i, i]),
            shares[others, i] @ (new - old)[others],
            old[others] @ (shares - old_shares)[others, i],
        ]
        assert_allclose(over_time.iloc[i], [*expected, sum(expected)], atol=1e-12)
