import itertools

import numpy as np
import pandas as pd
import pytest

import gravest as gv

KEYS = ["origin", "destination", "year", "sector"]
BY_SECTOR = "flow ~ log(distance) | origin^sector + destination^sector"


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


def test_descriptions_are_by_period_and_sector(flows, full):
    totals = full.groupby(["year", "sector"]).flow.sum()
    assert flows.describe().loc["total_flow"].to_dict() == totals.to_dict()
    residents = full.groupby(["year", "sector", "origin"]).flow.sum()
    assert flows.by_location().residents.to_dict() == residents.to_dict()
    assert flows.filter(sectors=["oil", "cars"]).sectors == ["cars", "oil"]
    assert flows.distances().loc["A", "B"] == full.distance[6]
    assert "2000, cars" in str(gv.table(flows.describe()))


@pytest.mark.parametrize(
    "use",
    [
        lambda flows: flows.to_matrix(),
        lambda flows: flows.head_ries(),
        lambda flows: flows.decompose_employment(),
        lambda flows: gv.baseline(flows, "low_rank", rank=2),
        lambda flows: gv.UrbanCommuting(flows, epsilon=5),
        lambda flows: gv.UrbanCommuting(
            gv.ppml("flow ~ rta | origin + destination", flows), epsilon=5
        ),
        lambda flows: gv.plot.distribution(flows),
    ],
)
def test_what_needs_one_sector_refuses_several_and_takes_either_remedy(flows, use):
    year = flows.filter(periods=2000)
    with pytest.raises(gv.DataError, match=r"one sector.*filter\(sectors=.*sum_sectors"):
        use(year)
    use(year.filter(sectors="food"))
    use(year.sum_sectors())


def test_fits_use_every_row_and_keep_the_sectors_when_saved(flows, full, tmp_path):
    fit = gv.ppml(BY_SECTOR, flows)
    assert fit.coef().iloc[0] == pytest.approx(gv.ppml(BY_SECTOR, full).coef().iloc[0], rel=1e-9)
    fit.save(tmp_path / "fit.gravest")
    with pytest.raises(gv.DataError, match="one sector"):
        gv.UrbanCommuting(gv.load(tmp_path / "fit.gravest"), epsilon=5, period=2000)
    assert list(gv.fit_by(gv.ppml, BY_SECTOR, flows, "sector")) == flows.sectors
    effects = gv.compare_zeros(flows)["PPML"].fixef()
    assert list(effects) == ["origin^year^sector", "destination^year^sector"]


@pytest.mark.parametrize(("name", "options"), [("industry", {}), ("hs", {"sector": "hs"})])
def test_a_join_matches_on_the_sector(flows, full, name, options):
    rates = full[[*KEYS, "tariff"]].rename(columns={"sector": name, "tariff": "rate"})
    joined = flows.join(rates.sample(frac=1, random_state=2), **options).to_frame()
    assert by_keys(joined, "rate") == by_keys(full, "tariff")


def test_a_sector_without_own_pairs_takes_none_from_the_sum(full):
    rows = full[(full.sector != "oil") | (full.origin != full.destination)][[*KEYS, "flow"]]
    with pytest.warns(gv.GravestWarning, match="12 own pairs in '2000, oil', '2001, oil'"):
        flows = gv.read_flows(rows, period="year", sector="sector")
    with pytest.warns(gv.GravestWarning, match="own pair lacks 'oil'"):
        summed = flows.sum_sectors().to_frame()
    assert by_keys(summed, keys=KEYS[:3]) == by_keys(rows, keys=KEYS[:3])
