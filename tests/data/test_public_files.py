"""Readers for published layouts, on simulated files and on the real ones."""

from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.data.sources import _lodes

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.fixture
def lodes(tmp_path):
    rng = np.random.default_rng(0)
    blocks = [
        f"01{c:03}{t:06}{b}00{n}"
        for c in (1, 3)
        for t in (100, 200)
        for b in (1, 2)
        for n in range(6)
    ]
    crosswalk = pd.DataFrame(
        {"tabblk2020": blocks, "blklatdd": rng.uniform(32, 33, 48), "blklondd": -86.0}
    )
    pairs = pd.MultiIndex.from_product([blocks, blocks], names=["w_geocode", "h_geocode"])
    jobs = pd.DataFrame({"S000": rng.integers(1, 9, len(pairs)), "SE03": 1}, pairs).reset_index()
    jobs = jobs.sample(frac=0.4, random_state=0)
    jobs.to_csv(tmp_path / "od.csv.gz", index=False)
    return tmp_path / "od.csv.gz", jobs, crosswalk


@pytest.mark.parametrize(
    ("level", "digits"), [("block", 15), ("block_group", 12), (None, 11), ("county", 5)]
)
def test_lodes_blocks_sum_to_each_level_while_streaming(lodes, level, digits, monkeypatch):
    path, jobs, crosswalk = lodes
    monkeypatch.setattr(_lodes, "_BATCH_BYTES", 4_000)
    monkeypatch.setattr(_lodes, "_MERGE_ABOVE", 200)
    if level != "block":
        monkeypatch.setattr(_lodes, "_list_whole", None)
    expected = jobs.groupby([jobs.h_geocode.str[:digits], jobs.w_geocode.str[:digits]]).S000.sum()
    for geography in (None, crosswalk):
        flows = gv.read_lodes(path, geography, level=level)
        assert_allclose(flows.to_matrix(), expected.unstack(fill_value=0))
    centres = crosswalk.groupby(crosswalk.tabblk2020.str[:digits]).blklatdd.mean()
    assert_allclose(flows.locations["lat"], centres)


def test_lodes_follows_the_crosswalk_and_reports_what_it_lacks(lodes, tmp_path):
    path, jobs, crosswalk = lodes
    moved = crosswalk.assign(cty=np.where(crosswalk.index < 5, "09110", "09120"))
    flows = gv.read_lodes({2020: path}, moved, level="county", jobs="SE03")
    assert (
        flows.by_location().residents["09110"]
        == jobs.h_geocode.isin(crosswalk.tabblk2020[:5]).sum()
    )
    with pytest.raises(gv.DataError, match=f"unknown location: '{crosswalk.tabblk2020[0]}'"):
        gv.read_lodes(path, crosswalk[1:])
    resaved = jobs.astype({"h_geocode": int}).rename(columns=str.upper)
    resaved.to_csv(tmp_path / "resaved.csv", sep=";", index=False)
    assert (
        gv.read_lodes(tmp_path / "resaved.csv", crosswalk)
        .to_frame()
        .equals(gv.read_lodes(path, crosswalk).to_frame())
    )
    with pytest.raises(gv.DataError, match="pair of blocks twice"):
        gv.read_lodes(pd.concat([jobs, jobs[:1]]))


def test_acs_commuting_with_the_bureaus_two_header_rows(tmp_path):
    names = ["State FIPS Code", "County FIPS Code", "County Name"]
    rows = [
        ["Table 1. Residence County to Workplace County Commuting Flows"],
        ["Residence", None, None, "Place of Work", None, None, "Commuting Flow"],
        [*names, *names, "Workers in Commuting Flow", "Margin of Error"],
        ["01", "001", "A", "001", "001", "A", 80, 5],
        ["01", "001", "A", "013", "121", "B", 7, 3],
        ["01", "001", "A", None, None, "Canada", 2, 4],
        ["13", "121", "B", "013", "121", "B", 11, 2],
        [],
        ["Source: simulated for this test."],
    ]
    pd.DataFrame(zip_longest(*rows)).T.to_excel(tmp_path / "acs.xlsx", header=False, index=False)
    flows = gv.read_acs_commuting(tmp_path / "acs.xlsx")
    assert flows.to_matrix().to_dict("index") == {
        "01001": {"01001": 80, "13121": 7},
        "13121": {"01001": 0, "13121": 11},
    }
    assert "1 row with a workplace abroad (2.00%" in repr(flows)


def test_us_counties(data_folder):
    places = gv.read_gazetteer(data_folder / "us_counties/Gaz_counties_national.txt")
    assert places.loc["01001", "area"] == pytest.approx(594.436 * 2.589988, rel=1e-5)
    flows = gv.read_acs_commuting(
        data_folder / "us_counties/jtw2009_2013.csv", places[places.USPS != "PR"], unlocated="drop"
    )
    near = flows.filter(own=False, max_distance=120).describe()["value"]
    # Dingel and Tintelnot: Table 1 for 2009-13, and 22% of asymmetric zeros in 2006-10.
    assert round(near["pairs"] * near["zero_share"]) == 35_547
    assert near["asymmetric_zero_share"] == pytest.approx(0.22, abs=0.02)
    commutes = gv.split_business_trips(flows).filter(max_distance=120)
    # Monte, Redding and Rossi-Hansberg's Table B.3, for 2006-10.
    assert_allclose(
        commutes.by_location().grubel_lloyd.quantile([0.25, 0.5, 0.75]),
        [0.537, 0.696, 0.843],
        atol=0.03,
    )
    zones = commutes.aggregate(
        data_folder / "us_counties/czlma903.xls",
        source="County FIPS Code",
        target="CZ90",
        unlocated="drop",
    )
    assert len(zones.locations) == 741


def test_state_to_state_workbook_adds_up_to_its_own_totals(data_folder):
    path = data_folder / "migration/State_to_State_Migrations_Table_2019.xls"
    matrix = gv.read_acs_migration(path).to_matrix()
    cells = pd.read_excel(path, header=None, engine="calamine")
    published = cells.set_index(cells[0].str.strip()).loc[matrix.index]
    assert matrix.shape == (52, 52)
    assert list(np.diag(matrix)) == list(published[3] + published[5])
    arrivals = matrix.drop("Puerto Rico").sum() - np.diag(matrix) * (matrix.index != "Puerto Rico")
    assert list(arrivals) == list(published[7])
    assert list(np.diag(gv.read_acs_migration(path, stayers=False).to_matrix())) == list(
        published[5]
    )


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (
            "trade/agtpa.csv.gz",
            {
                "origin": "exporter",
                "destination": "importer",
                "flow": "trade",
                "period": "year",
                "distance": "dist",
            },
        ),
        ("trade/Log of Gravity.dta", {"origin": "s2_ex", "destination": "s1_im", "flow": "trade"}),
        (
            "nyc_visits/visits.csv",
            {"origin": ["home", "work"], "destination": "venue", "flow": "visits"},
        ),
        (
            "migration/state_birthplace_summary.csv",
            {"origin": "BPL", "destination": "STATEFIP", "flow": "Total_Pop", "period": "YEAR"},
        ),
    ],
)
def test_long_files_load_with_nothing_lost(file, options, data_folder):
    raw = (pd.read_stata if file.endswith(".dta") else pd.read_csv)(data_folder / file)
    flows = gv.read_flows(data_folder / file, **options)
    assert len(flows) - flows.zeros_added == len(raw)
    assert flows.to_frame().flow.sum() == pytest.approx(
        raw[options["flow"]].astype(float).sum(), rel=1e-12
    )


def test_germany_has_workplaces_in_its_rows(data_folder):
    flows = gv.read_flows(data_folder / "germany/commuting_wide.csv", rows="destination")
    labour = gv.read_table(data_folder / "germany/labor_tidy.csv", ids="region_id").set_index(
        "region_id"
    )
    table = flows.by_location()
    ratio = labour.employment_workplace / labour.employment_residence
    assert table.employment_over_residents.corr(ratio) > 0.95


def test_detroit_panel(data_folder):
    files = {y: data_folder / f"detroit/mi_od_main_JT00_{y}.csv.gz" for y in range(2010, 2015)}
    flows = gv.read_lodes(
        files, data_folder / "detroit/tri_county_hex_xwalk.csv.gz", unlocated="drop"
    )
    raw = pd.read_csv(files[2012]).query("w_geocode != 'rest_of_usa'")
    residents = flows.by_location().residents[2012]
    assert residents[residents > 0].to_dict() == raw.groupby("h_geocode").S000.sum().to_dict()
