"""Leads and lags go by the period's value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gravest as gv
from tests.simulated import pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
NAN = np.nan


def one_pair(periods):
    return pd.DataFrame({"exporter": "A", "importer": "B", "year": periods}).assign(
        x=np.arange(1.0, len(periods) + 1)
    )


def test_lags_equal_a_merge_on_shuffled_sectors_with_gaps():
    parts = [pairs(seed, 5, 6, keep=0.8).assign(s=f"s{seed}") for seed in range(2)]
    data = pd.concat(parts).assign(t=lambda d: 1990 + 4 * d.t).sample(frac=1, random_state=0)
    found = gv.add_lags(
        data, ["x", "z"], [4, 8], leads=4, origin="o", destination="d", period="t", sector="s"
    )
    assert found.index.equals(data.index) and "x_lag4" not in data
    keys = ["o", "d", "s", "t"]
    for suffix, shift in {"lag4": 4, "lag8": 8, "lead4": -4}.items():
        expected = data[keys].merge(data.assign(t=data.t + shift), how="left", on=keys)
        assert_array_equal(found[[f"x_{suffix}", f"z_{suffix}"]], expected[["x", "z"]])
    with pytest.raises(gv.DataError, match="sector="):
        gv.add_lags(data, "x", 4, origin="o", destination="d", period="t")


@pytest.mark.parametrize(
    ("ends", "lag", "lead"),
    [
        (None, [NAN, 1, NAN, 3], [2, NAN, 4, NAN]),
        (0, [0, 1, NAN, 3], [2, NAN, 4, 0]),
        ("nearest", [1, 1, NAN, 3], [2, NAN, 4, 4]),
    ],
)
def test_ends_are_filled_on_request_and_gaps_never(ends, lag, lead):
    with pytest.warns(gv.GravestWarning, match="1 row whose pair has no value") as caught:
        found = gv.add_lags(one_pair([2000, 2001, 2003, 2004]), "x", 1, leads=1, ends=ends)
    assert ("1 row that look" in str(caught[0].message)) == (ends is None)
    assert_array_equal(found[["x_lag1", "x_lead1"]].T, [lag, lead])


@pytest.mark.parametrize(
    ("periods", "lag"),
    [
        (["1999", "2000", "2002"], 1),
        (pd.Categorical([1999, 2000, 2002], [2002, 1999, 2000]), 1),
        ([2000.2, 2000.3, 2000.5], 0.1),
        (["2019m12", "2020m1", "2020m3"], 1),
        (["2019Q4", "2020Q1", "2020Q3"], 1),
        (["2020-01-31", "2020-02-29", "2020-04-30"], 1),
        (pd.to_datetime(["1999-01-01", "2000-01-01", "2002-01-01"]), 1),
        (pd.to_datetime(["2020-01-01", "2020-01-08", "2020-01-22"]), 7),
        (pd.PeriodIndex(["2019Q4", "2020Q1", "2020Q3"], freq="Q"), 1),
    ],
)
def test_periods_of_any_type(periods, lag):
    assert_array_equal(gv.add_lags(one_pair(periods), "x", lag)[f"x_lag{lag}"], [NAN, 1, NAN])


@pytest.mark.parametrize(
    ("periods", "options", "message"),
    [
        ([2000, 2004], {"lags": 1}, "These do: '4'"),
        ([2000, 2004], {"lags": -4}, "lags"),
        ([2000, 2004], {}, "Give lags or leads"),
        ([2000, 2004], {"lags": 4, "ends": "zero"}, "nearest"),
        ([2000, NAN], {"lags": 4}, "year is missing"),
        (["early", "late"], {"lags": 1}, "numbers or dates"),
    ],
)
def test_mistakes_are_named(periods, options, message):
    with pytest.raises(gv.GravestError, match=message):
        gv.add_lags(one_pair(periods), "x", **options)


def test_lags_of_flows_survive_saving_and_prediction(tmp_path):
    data = pd.concat([pairs(seed, 6, 4, level=3).assign(s=seed) for seed in range(2)])
    flows = gv.read_flows(data, origin="o", destination="d", flow="y", period="t", sector="s")
    lagged = gv.add_lags(flows, "x", 1)
    fit = gv.ppml("flow ~ x + x_lag1 | origin^sector^t + destination^sector^t", lagged)
    by_hand = data.assign(x_lag1=data.groupby(["o", "d", "s"]).x.shift().to_numpy())
    assert_allclose(fit.coef(), gv.ppml("y ~ x + x_lag1 | o^s^t + d^s^t", by_hand).coef())
    loaded = gv.load(fit.save(tmp_path / "fit.gravest"))
    assert_allclose(loaded.predict(lagged.filter(periods=3)).sum(), data.y[data.t == 3].sum())
