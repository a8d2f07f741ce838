import itertools

import numpy as np
import pandas as pd
import pytest

import gravest as gv

NUMBERS = [str(number) for number in range(1, 13)]
NAMES = [f"place {letter}" for letter in "lkjihgfedcba"]


def encoded(path, frame, columns, extra=()):
    """As Stata's encode does it. `extra` are labels of rows that were dropped afterwards."""
    labels = {name: dict(enumerate(sorted({*frame[name], *extra}), 1)) for name in columns}
    codes = {name: frame[name].map({v: k for k, v in labels[name].items()}) for name in columns}
    frame.assign(**codes).to_stata(path, write_index=False, value_labels=labels)
    return path


def city(ids):
    """The flow is one more than the distance, which shows whether ids were matched."""
    places = pd.DataFrame({"id": ids, "x": 1000.0 + np.arange(12) ** 2, "y": 0.0})
    rows = pd.DataFrame(itertools.product(ids, repeat=2), columns=["origin", "destination"])
    x = places.x.to_numpy()
    return rows.assign(flow=1 + np.abs(x[:, None] - x).ravel()), places


def assert_matched(flows):
    frame = flows.filter(own=False).to_frame()
    assert len(frame) == 132
    assert (frame.flow == frame.distance + 1).all()


@pytest.mark.parametrize("ids", [NUMBERS, NAMES])
@pytest.mark.parametrize("in_stata", ["flows", "places", "both", "both, differently"])
def test_flows_and_locations_meet_however_they_are_encoded(tmp_path, ids, in_stata):
    rows, places = city(ids)
    if in_stata != "places":
        rows = encoded(tmp_path / "f.dta", rows, ["origin", "destination"])
    if in_stata != "flows":
        extra = ["0"] if "differently" in in_stata else []
        places = gv.read_locations(encoded(tmp_path / "p.dta", places, ["id"], extra))
    assert_matched(gv.read_flows(rows, locations=places))


def test_when_both_fit_the_choice_is_told_and_can_be_reversed(tmp_path):
    rows, places = city(NUMBERS)
    path = encoded(tmp_path / "f.dta", rows, ["origin", "destination"])
    with pytest.warns(gv.GravestWarning, match="both fit.*value_labels=False"):
        assert gv.read_flows(path, locations=places).to_matrix().loc["1", "2"] == 2
    assert gv.read_flows(path, value_labels=False).to_matrix().loc["1", "2"] == 82
    assert gv.read_flows(path, where="origin == 2").to_frame().flow.max() == 121


def test_official_codes_stay_the_ids(tmp_path):
    rows, places = city(list(range(1, 13)))
    names = dict(enumerate(NAMES, 1))
    labels = {"origin": names, "destination": names}
    rows.to_stata(path := tmp_path / "f.dta", write_index=False, value_labels=labels)
    assert_matched(gv.read_flows(path, locations=places))
    assert gv.read_flows(path).locations.id_label["1"] == NAMES[0]
    renamed = dict.fromkeys(labels, names | {1: "new name"})
    rows.to_stata(later := tmp_path / "later.dta", write_index=False, value_labels=renamed)
    assert set(gv.read_flows({1: path, 2: later}).locations.index) == set(NUMBERS)


@pytest.mark.parametrize("ids", [NUMBERS, NAMES])
@pytest.mark.parametrize("flows_in_stata", [False, True])
def test_pair_files_and_crosswalks_encoded_on_their_own(tmp_path, ids, flows_in_stata):
    rows, _ = city(ids)
    ends = ["origin", "destination"]
    flows = gv.read_flows(encoded(tmp_path / "f.dta", rows, ends) if flows_in_stata else rows)
    times = encoded(tmp_path / "t.dta", rows.rename(columns={"flow": "minutes"}), ends, ["0"])
    joined = flows.join(times).to_frame()
    assert (joined.flow == joined.minutes).all()
    zones = pd.DataFrame({"id": ids, "zone": ["near"] * 2 + ["far"] * 10})
    crosswalk = encoded(tmp_path / "z.dta", zones, ["id"], ["0"])
    assert (
        flows.aggregate(crosswalk, source="id", target="zone").to_matrix().loc["near", "near"] == 6
    )


def test_periods_sectors_and_conditions_go_by_labels(tmp_path):
    rows, _ = city(NAMES)
    layers = itertools.product(["2010", "2015"], ["food", "cars"])
    panel = pd.concat(
        [rows.assign(year=y, good=g, flow=int(y) + len(g) * (g == "food")) for y, g in layers]
    )
    path = encoded(tmp_path / "f.dta", panel.reset_index(drop=True), ["year", "good"])
    with pytest.warns(gv.GravestWarning, match="year is read by its value labels"):
        flows = gv.read_flows(path, period="year", sector="good")
    assert (flows.periods, flows.sectors) == ([2010, 2015], ["cars", "food"])
    assert flows.filter(periods=2015, sectors="food").to_frame().flow[0] == 2019
    with pytest.raises(gv.DataError, match="good == 'food'\" with period='year'"):
        gv.read_flows(path)
    chosen = gv.read_flows(path, where="(good == 'food') & (year == 2015)")
    assert chosen.to_frame().flow[0] == 2019


def test_yearly_files_that_number_their_places_differently(tmp_path):
    rows, _ = city(NAMES)
    ends = ["origin", "destination"]
    files = {k: encoded(tmp_path / f"{k}.dta", rows, ends, ["a"] * k) for k in (0, 1)}
    flows = gv.read_flows(files)
    assert flows.filter(periods=0).to_matrix().equals(flows.filter(periods=1).to_matrix())
