"""Ids, locations, zeros and distances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv

PLACES = pd.DataFrame(
    {
        "GEOID": ["01001", "01003", "36061", "99999"],
        "Latitude": [0.0, 0.0, 60.0, 10.0],
        "Longitude": [0.0, 90.0, 90.0, 10.0],
        "size": [np.pi * 9, np.pi * 36, np.pi, 1.0],
    }
)
PAIRS = pd.DataFrame(
    {
        "origin": ["01001", "01003", "36061"],
        "destination": ["01003", "36061", "36061"],
        "flow": [5, 3, 9],
    }
)
GRAVITY = "flow ~ log(distance) | origin + destination"


def test_zeros_are_added_and_counted_and_distances_are_great_circles():
    flows = gv.read_flows(PAIRS, locations=PLACES)
    assert (len(flows), flows.zeros_added) == (9, 6) and "Added 6 pairs with zero flow" in repr(
        flows
    )
    distance = flows.to_matrix("distance")
    assert_allclose(
        [distance.iloc[0, 1], distance.iloc[1, 2], distance.iloc[2, 0]],
        6371 * np.pi / np.array([2, 3, 2]),
    )
    assert len(gv.read_flows(PAIRS, absent="unobserved")) == 3


def test_own_pairs_need_a_distance():
    flows = gv.read_flows(PAIRS, locations=PLACES)
    with pytest.raises(gv.DataError, match=r"3 own pairs.*area=.*own_distance=.*own=False"):
        gv.ppml(GRAVITY, flows)
    by_area = gv.read_flows(PAIRS, locations=gv.read_locations(PLACES, area="size"))
    assert_allclose(np.diag(by_area.to_matrix("distance")), [2, 4, 2 / 3])
    given = flows.with_own_distance({"36061": 3, "01001": 1, "01003": 2})
    assert list(np.diag(given.to_matrix("distance"))) == [1, 2, 3]
    assert len(flows.filter(own=False)) == 6 and len(flows.filter(max_distance=7000)) == 5
    with pytest.raises(gv.DataError, match="own_distance has no value for '01003'"):
        flows.with_own_distance({"36061": 3, "01001": 1})
    with pytest.raises(gv.DataError, match="their unit is wrong"):
        gv.read_flows(PAIRS, locations=PLACES.assign(area=1e12))


def test_projected_coordinates_and_units():
    places = pd.DataFrame({"id": ["a", "b"], "x": [0, 3000], "y": [0, 4000], "land": np.pi * 9e6})
    pairs = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "b"], "flow": 1})
    assert gv.read_flows(pairs, locations=places).to_matrix("distance").iloc[0, 1] == 5000
    in_km = gv.read_locations(places, unit="m", area="land", area_unit="m2")
    assert_allclose(gv.read_flows(pairs, locations=in_km).to_matrix("distance"), [[2, 5], [5, 2]])


@pytest.mark.parametrize("spell", [int, float, lambda text: f"{int(text)}.0"])
def test_ids_that_lost_their_zero_are_found_with_a_note(spell):
    pairs = PAIRS.assign(origin=PAIRS.origin.map(spell))
    for locations in (PLACES, None):
        with pytest.warns(
            gv.GravestWarning,
            match="different spelling, such as '1001(.0)?' to '01001'|'1003(.0)?' to '01003'",
        ):
            flows = gv.read_flows(pairs, locations=locations)
        assert flows.to_matrix().loc["01003", "36061"] == 3


def test_an_ambiguous_id_is_refused():
    with pytest.raises(gv.DataError, match="'1001' could be any of '001001', '01001'"):
        gv.read_flows(
            PAIRS.assign(origin=[1001, 1003, 36061]), locations=PLACES.replace("99999", "001001")
        )


def test_ids_from_several_columns():
    pairs = PAIRS.assign(state=[1, 1, 36], county=[1, 3, 61]).drop(columns="origin")
    flows = gv.read_flows(pairs, origin={"state": 2, "county": 3}, locations=PLACES)
    assert flows.to_frame().equals(gv.read_flows(PAIRS, locations=PLACES).to_frame())
    with pytest.raises(gv.DataError, match="codes in 'county' differ in length"):
        gv.read_flows(pairs, origin=["state", "county"])


def test_duplicates_gaps_and_unknown_places_need_a_decision():
    twice = pd.concat([PAIRS.assign(year=2010), PAIRS.head(1).assign(year=2011)], ignore_index=True)
    with pytest.raises(
        gv.DataError, match=r"row 3: the pair from 01001 to 01003 is also in .*row 0.*period='year'"
    ):
        gv.read_flows(twice)
    summed = gv.read_flows(twice, duplicates="sum")
    assert summed.to_matrix().iloc[0, 1] == 10 and "Summed 1 repeated row" in repr(summed)
    gap = PAIRS.assign(flow=["5", "*", "9"])
    assert np.isnan(gv.read_flows(gap, missing="unobserved").to_matrix().iloc[1, 2])
    assert gv.read_flows(gap, missing="zero").to_matrix().iloc[1, 2] == 0
    for places in (PLACES.drop(0), PLACES.assign(Latitude=[None, 0, 60, 10])):
        with pytest.raises(
            gv.DataError, match=r"1 row \(29.41% of the flow\) with 1 unknown location: '01001'"
        ):
            gv.read_flows(PAIRS, locations=places)
        assert gv.read_flows(PAIRS, locations=places, unlocated="drop").to_frame().flow.sum() == 12


def test_the_wrong_id_column_is_pointed_out():
    places = PLACES.rename(columns={"GEOID": "county"}).assign(id=list("abcd"))
    with pytest.raises(gv.DataError, match="pass id='county'"):
        gv.read_flows(PAIRS, locations=places)


def test_swapped_coordinates_are_caught():
    west = pd.DataFrame({"id": ["a", "b"], "p": [34.0, 37.8], "q": [-118.2, -122.4]})
    with pytest.raises(gv.DataError, match="swapped: try lat='p', lon='q'"):
        gv.read_locations(west, lat="q", lon="p")
    with pytest.warns(gv.GravestWarning, match="polar regions.*swapped"):
        gv.read_locations(west.assign(q=[-74.0, -73.9]), lat="q", lon="p")
    with pytest.warns(gv.GravestWarning, match="swapped"):
        gv.read_locations(PLACES, lat="Longitude", lon="Latitude")
    with pytest.raises(gv.DataError, match="use x and y"):
        gv.read_locations(west.assign(p=5e5, q=4e6), lat="p", lon="q")


def test_several_files_make_a_panel():
    by_file = gv.read_flows({2011: PAIRS.head(2), 2010: PAIRS}, own=True)
    long = pd.concat([PAIRS.assign(year=2010), PAIRS.head(2).assign(year=2011)])
    assert by_file.to_frame().equals(gv.read_flows(long, period="year", own=True).to_frame())
    assert (by_file.periods, len(by_file), by_file.zeros_added) == ([2010, 2011], 18, 13)
    assert by_file.filter(periods=2011).to_matrix().to_numpy().sum() == 8


def test_matrices_align_by_label():
    counts = pd.DataFrame([[1, 2], [3, 4]], ["b", "a"], ["a", "b"])
    km = pd.DataFrame([[1, 7, 0], [8, 2, 0], [0, 0, 0]], list("abc"), list("abc"))
    frame = gv.Flows.from_matrix(counts, distance=km).to_frame()
    assert frame.to_numpy().tolist() == [
        ["a", "a", 3, 1],
        ["a", "b", 4, 7],
        ["b", "a", 1, 8],
        ["b", "b", 2, 2],
    ]
    with pytest.raises(gv.DataError, match="distance has no value for 'b'"):
        gv.Flows.from_matrix(counts, distance=km.drop("b"))
    with pytest.raises(gv.DataError, match="labelled DataFrame"):
        gv.Flows.from_matrix(counts.to_numpy())


def test_pair_and_location_columns():
    flows = gv.read_flows(PAIRS.assign(toll=[1.0, 2, 3]), locations=PLACES)
    assert "no value for 'toll'" in repr(flows)
    times = pd.DataFrame(
        {"a": ["01001", "36061", "77"], "b": ["01003", "01001", "77"], "minutes": [10, 20, 5]}
    )
    with pytest.warns(gv.GravestWarning, match="no row for 5 pairs"):
        joined = flows.join(times, origin="a", destination="b", symmetric=True)
    minutes = joined.to_matrix("minutes")
    assert [minutes.iloc[0, 1], minutes.iloc[1, 0], minutes.iloc[0, 2]] == [10, 10, 20]
    sized = flows.join_locations("size").assign(ratio=lambda f: f.origin_size / f.destination_size)
    assert sized.to_matrix("ratio").iloc[1, 0] == pytest.approx(4)
    assert flows.columns == ["origin", "destination", "flow", "distance", "toll"]


def test_subsets():
    flows = gv.read_flows(PAIRS, locations=PLACES)
    assert list(flows.filter(locations=["01003", "36061"]).locations.index) == ["01003", "36061"]
    assert len(flows.filter(origins="01001")) == 3
    assert flows.filter(where=lambda f: f.flow > 4).to_frame().flow.tolist() == [5, 9]
    with pytest.raises(gv.DataError, match="not in the data: 'Mars'"):
        flows.filter(destinations=["Mars"])
