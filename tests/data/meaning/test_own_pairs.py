import numpy as np
import pandas as pd
import pytest

import gravest as gv

GRAVITY = "flow ~ log(distance) | origin + destination"
IDS = list("ABCDEFGH")
RNG = np.random.default_rng(0)
PLACES = pd.DataFrame({"id": IDS, "x": RNG.random(8) * 400, "y": RNG.random(8) * 400, "area": 9.0})
KM = np.hypot(*(PLACES[axis].to_numpy()[:, None] - PLACES[axis].to_numpy() for axis in "xy"))
# The elasticity is exactly -1.
MOVERS = pd.DataFrame(1e6 / (KM + np.eye(8)) * (1 - np.eye(8)), IDS, IDS)
BLANK = MOVERS.where(MOVERS > 0)


def listed(matrix):
    return matrix.rename_axis("origin").reset_index().melt("origin", None, "destination", "flow")


READERS = {
    "zeros": lambda **options: gv.read_flows(listed(MOVERS), **options),
    "blanks": lambda **options: gv.read_flows(listed(BLANK), **options),
    "dashes": lambda **options: gv.read_flows(listed(BLANK).astype("str").fillna("-"), **options),
    "no rows": lambda **options: gv.read_flows(listed(BLANK).dropna(), **options),
    "matrix": lambda **options: gv.read_flows(BLANK, rows="origin", **options),
    "from_matrix": lambda **options: gv.Flows.from_matrix(MOVERS, **options),
}


@pytest.mark.parametrize("memory", [None, "5kB"])
@pytest.mark.parametrize("form", READERS)
def test_own_pairs_without_any_flow_are_left_out_unless_wanted(form, memory):
    with gv.resources(memory=memory):
        with pytest.warns(gv.GravestWarning, match="Left out 8 own pairs.*own=True"):
            flows = READERS[form](locations=PLACES)
        kept = READERS[form](locations=PLACES, own=True)
    assert flows.tiled == (bool(memory) and form != "from_matrix")
    assert (len(flows), len(kept)) == (56, 64)
    assert kept.to_frame().flow.sum() == pytest.approx(MOVERS.sum(axis=None))
    assert gv.ppml(GRAVITY, flows, vcov="iid").coef().iloc[0] == pytest.approx(-1)


def test_each_period_is_judged_alone_and_one_own_flow_keeps_the_zeros():
    stayers = MOVERS.copy()
    stayers.iloc[0, 0] = 5
    rows = pd.concat([listed(BLANK).assign(year=2000), listed(stayers).assign(year=2001)])
    with pytest.warns(gv.GravestWarning, match="8 own pairs in '2000'"):
        flows = gv.read_flows(rows, period="year")
    assert flows.to_frame().groupby("year").size().to_dict() == {2000: 56, 2001: 64}
    with pytest.raises(gv.DataError, match="from B to B is empty"):
        gv.read_flows(listed(stayers.where(stayers > 0)))


def test_a_matrix_called_own_is_still_a_column():
    flows = gv.Flows.from_matrix(MOVERS + 1, own=pd.DataFrame(np.eye(8), IDS, IDS))
    assert flows.to_frame().own.sum() == 8


def test_zones_of_movers():
    zones = dict(zip(IDS, "XXXXYYYY", strict=True))
    with pytest.warns(gv.GravestWarning, match="only moves between its locations"):
        flows = gv.Flows.from_matrix(MOVERS, own=False).aggregate(zones)
    assert flows.to_matrix().loc["X", "X"] == pytest.approx(MOVERS.iloc[:4, :4].sum(axis=None))
    across = MOVERS * (1 - np.kron(np.eye(2), np.ones((4, 4))))
    assert len(gv.Flows.from_matrix(across, own=False).aggregate(zones)) == 2


def test_tiled_flows_sum_to_zones_as_rows_do():
    city = gv.simulate_city(60, 3_000)
    rows = city.filter(positive=True).to_frame()[["origin", "destination", "flow"]]

    def zoned():
        flows = gv.read_flows(rows, locations=city.locations, max_distance=30)
        flows = flows.assign(minutes=city.to_matrix("minutes")).join_locations(["wage", "district"])
        total = np.nansum(np.asarray(flows.to_matrix()))
        return flows.tiled, total, flows.aggregate(city.locations.district).to_frame()

    with gv.resources(memory="100kB"):
        tiled, total, frame = zoned()
    assert tiled
    assert total == frame.flow.sum()
    pd.testing.assert_frame_equal(frame, zoned()[2], rtol=1e-12)


def test_a_plain_frame_of_movers_gets_a_warning():
    rows = listed(MOVERS).assign(distance=(KM + np.eye(8)).ravel())
    with pytest.warns(gv.GravestWarning, match="zero wherever origin equals destination"):
        gv.ppml(GRAVITY, rows)
    panel = pd.concat([rows.assign(year=1), rows.assign(year=2, flow=rows.flow + 1)])
    with pytest.warns(gv.GravestWarning, match="for some values of year"):
        gv.ppml("flow ~ log(distance) | origin^year + destination^year", panel)
    rows.loc[0, "flow"] = 1
    assert not gv.ppml(GRAVITY, rows).notes
