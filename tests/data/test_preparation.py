"""Aggregation, travel times, networks and business trips."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv

IDS = list("abcd")
COUNTS = pd.DataFrame(np.arange(1.0, 17).reshape(4, 4), IDS, IDS)
PLACES = pd.DataFrame({"x": [0.0, 1, 10, 12], "y": 0.0, "area": 1.0, "side": list("WWEE")}, IDS)


def test_aggregation_with_weights_is_the_matrix_product():
    flows = gv.Flows.from_matrix(COUNTS, locations=PLACES, toll=COUNTS * 0 + 2, freight=COUNTS * 3)
    crosswalk = pd.DataFrame(
        {"id": list("abbcd"), "zone": list("XXYYY"), "people": [7, 30, 10, 2, 5]}
    )
    zones = flows.aggregate(
        crosswalk, source="id", target="zone", weight="people", summed="freight"
    )
    shares = np.array([[1, 0], [0.75, 0.25], [0, 1], [0, 1]])
    assert_allclose(zones.to_matrix(), shares.T @ COUNTS.to_numpy() @ shares)
    assert_allclose(zones.to_matrix("freight"), 3 * zones.to_matrix())
    assert_allclose(zones.to_matrix("toll"), 2)
    assert_allclose(zones.locations["area"], [1.75, 2.25])
    size = (COUNTS.sum() + COUNTS.sum(axis=1)).to_numpy()
    centres = shares.T @ (size * PLACES.x) / (shares.T @ size)
    assert zones.to_matrix("distance").iloc[0, 1] == pytest.approx(centres[1] - centres[0])
    with pytest.raises(gv.DataError, match="puts 'b' in several zones"):
        flows.aggregate(crosswalk, source="id", target="zone")
    with pytest.raises(gv.DataError, match=r"lacks 1 location \(.*\): 'd'"):
        flows.aggregate({"a": 1, "b": 1, "c": 2})


def test_panels_aggregate_by_period_and_pool():
    panel = gv.read_flows({2010: COUNTS, 2011: COUNTS * 3}, rows="origin", locations=PLACES)
    sides = panel.aggregate("side")
    assert sides.filter(periods=2011).to_matrix().loc["W", "E"] == 3 * (3 + 4 + 7 + 8)
    assert_allclose(panel.pool().to_matrix(), 4 * COUNTS)
    assert_allclose(
        panel.pool(how="mean").to_matrix("distance"),
        panel.filter(periods=2010).to_matrix("distance"),
    )
    unbalanced = panel.filter(where=lambda f: (f.year == 2010) | (f.origin != "a"))
    with pytest.warns(gv.GravestWarning, match="4 pairs not observed in every period"):
        assert len(unbalanced.pool()) == 12


def test_commuting_cost_counts_both_directions():
    flows = gv.Flows.from_matrix(COUNTS, minutes=COUNTS * 10)
    cost = flows.with_commuting_cost("minutes").to_matrix("commuting_cost")
    assert cost.loc["a", "b"] == cost.loc["b", "a"] == pytest.approx(9 / (9 - (20 + 50) / 60))
    with pytest.raises(gv.DataError, match="takes 5 hours or more for 1 pair, such as d to d"):
        flows.with_commuting_cost("minutes", hours=5)


def test_imputed_times_follow_the_law_of_the_known_ones():
    flows = gv.Flows.from_matrix(COUNTS, locations=PLACES).assign(
        true=lambda f: 4 * f.distance**0.7
    )
    filled = flows.assign(minutes=lambda f: f["true"].where(f.flow % 3 > 0)).impute_times("minutes")
    frame = filled.to_frame()
    assert_allclose(frame.minutes, frame["true"])
    assert frame.minutes_imputed.sum() == 5 and "for 5 pairs" in filled.notes[-1]


def test_shortest_times_match_floyd_warshall():
    rng = np.random.default_rng(0)
    links = pd.DataFrame(rng.integers(10, size=(30, 2)), columns=["origin", "destination"])
    links["time"] = rng.integers(0, 20, size=30)
    for directed in (True, False):
        expected = np.where(np.eye(10), 0, np.inf)
        for start, end, minutes in links.to_numpy():
            for pair in [(start, end)] if directed else [(start, end), (end, start)]:
                expected[pair] = min(expected[pair], minutes)
        for via in range(10):
            expected = np.minimum(expected, expected[:, [via]] + expected[[via]])
        assert_allclose(gv.Network(links, directed=directed).times(range(10)), expected)


def test_a_line_opened_or_closed_becomes_a_shock():
    roads = pd.DataFrame(
        {"origin": list("abc"), "destination": list("bcd"), "time": 30, "line": ["A", "A", "B"]}
    )
    network = gv.Network(roads, line="line")
    rail = pd.DataFrame({"origin": ["a", "halt"], "destination": ["halt", "d"], "time": 10})
    opened = network.with_links(rail, "rail")
    shock = network.shock(opened, decay=0.01)
    assert list(shock.index) == IDS and opened.lines == ["A", "B", "rail"]
    assert_allclose(shock.loc["a"], np.exp([0, 0, -0.1, -0.7]))
    assert_allclose(opened.shock(opened.without("rail"), IDS, decay=0.01), 1 / shock)
    assert network.shock(opened, hours=9).loc["a", "d"] == pytest.approx((9 - 3) / (9 - 40 / 60))
    assert network.shock(network.without("B"), decay=0.01).loc["a", "d"] == np.inf
    with pytest.raises(gv.DataError, match="cannot reach d before the change"):
        network.without("B").shock(network, decay=0.01)


def test_business_trips_are_recovered_when_the_model_is_exact():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 400, size=(40, 2))
    km = np.hypot(*(points[:, None] - points).T) + np.eye(40)
    business = np.outer(*rng.lognormal(size=(2, 40))) * km**-0.6 * (1 - np.eye(40))
    commutes = np.where(km <= 120, business * ((km / 150) ** -2.5 - 1), 0) + 500 * np.eye(40)
    flows = gv.Flows.from_matrix(pd.DataFrame(business + commutes), distance=pd.DataFrame(km))
    order = [str(number) for number in range(40)]
    split = gv.split_business_trips(flows, reallocate=False)
    assert_allclose(split.to_matrix().loc[order, order], commutes, atol=1e-9)
    assert_allclose(split.to_matrix("business_trips").loc[order, order], business, atol=1e-9)
    assert_allclose(
        gv.split_business_trips(flows).by_location().residents, flows.by_location().residents
    )
