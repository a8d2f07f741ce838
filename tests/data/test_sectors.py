import itertools

import numpy as np
import pandas as pd
import pytest

import gravest as gv

KEYS = ["origin", "destination", "year", "sector"]


@pytest.fixture(scope="module")
def full():
    """Every pair of 6 simulated countries in 2 years and 3 industries, with many zeros."""
    rng = np.random.default_rng(0)
    cells = itertools.product("ABCDEF", "ABCDEF", [2000, 2001], ["cars", "food", "oil"])
    frame = pd.DataFrame(cells, columns=KEYS)
    frame["distance"] = rng.uniform(1, 9, 36).repeat(6)
    frame["rta"] = rng.integers(0, 2, 72).repeat(3)
    frame["tariff"] = rng.random(len(frame))
    zero = (rng.random(len(frame)) < 0.3) & (frame.sector != "food")
    frame["flow"] = np.where(zero, 0.0, 1 + rng.poisson(90 / frame.distance))
    return frame


@pytest.fixture(scope="module")
def flows(full):
    rows = full[full.flow > 0].rename(columns={"sector": "industry"}).sample(frac=1, random_state=1)
    return gv.read_flows(rows, sector="industry", period="year", distance="distance")


def by_keys(frame, column="flow", keys=KEYS):
    return frame.groupby(keys)[column].sum(min_count=1).astype(float).to_dict()


def test_zeros_are_added_in_each_sector_with_the_columns_of_their_pair(flows, full):
    frame = flows.to_frame()
    assert flows.sectors == ["cars", "food", "oil"]
    assert flows.periods == [2000, 2001]
    assert len(frame) == len(full)
    for column in ("flow", "distance", "rta"):
        assert by_keys(frame, column) == by_keys(full, column)
    assert frame.tariff.isna().equals(frame.flow == 0)
    assert "in 2 periods and 3 sectors" in repr(flows)


def test_sums_over_places_periods_and_sectors_keep_the_other_two(flows, full):
    zones = dict(zip("ABCDEF", "XXXYYY", strict=True))
    zoned = full.assign(origin=full.origin.map(zones), destination=full.destination.map(zones))
    assert by_keys(flows.aggregate(zones).to_frame()) == by_keys(zoned)
    for summed, gone in ((flows.pool(), "year"), (flows.sum_sectors(), "sector")):
        keys = [name for name in KEYS if name != gone]
        assert summed.to_frame().set_index(keys).flow.to_dict() == by_keys(full, keys=keys)
    assert flows.sum_sectors().sectors == []
    assert flows.pool().sectors == flows.sectors


def test_an_ordinary_column_called_sector_stays_one(full):
    rows = full[(full.sector == "food") & (full.year == 2000)].drop(columns="distance")
    flows = gv.read_flows(rows).assign(sector="x")
    assert flows.sectors == []
    assert flows.to_matrix().shape == (6, 6)
    by_period = gv.read_flows(full[full.year == 2000], period="sector", distance="distance")
    assert by_period.periods == ["cars", "food", "oil"]
