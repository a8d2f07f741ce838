"""Predictions from totals, their scores, the radiation model and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests import real_samples
from tests.tiled.cities import GRAVITY, SMALL, both, city

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
ENDS = ["origin", "destination"]


def totals_of(rows, ends=ENDS):
    return {end: rows.groupby(end).flow.sum().iloc[::-1] for end in ends}


@pytest.fixture(scope="module")
def fit():
    return gv.ppml(GRAVITY, both()[0])


@pytest.fixture(scope="module")
def new_city():
    """In memory and tiled, with ids that the fit has not seen."""
    listed, places = city(30, 4000, seed=5)
    listed[ENDS] = "new-" + listed[ENDS]
    return both(listed, places.set_axis("new-" + places.index))


def test_both_totals_give_proportional_fitting(fit, new_city):
    rows = new_city[0].to_frame().sample(frac=0.8, random_state=0)
    expected = rows.distance ** fit.coef().item()
    for end in ENDS * 300:
        sums = [each.groupby(rows[end]).transform("sum") for each in (rows.flow, expected)]
        expected = (expected * sums[0] / sums[1]).fillna(0)
    found = fit.predict(rows.drop(columns="flow"), totals=totals_of(rows))
    pd.testing.assert_series_equal(found, expected, check_names=False, rtol=1e-8)
    assert_allclose(np.exp(fit.predict(rows, totals=totals_of(rows), type="link")), found)


@pytest.mark.parametrize("ends", [ENDS, ENDS[:1], ENDS[1:]])
def test_a_fits_own_totals_give_its_fitted_values(fit, ends):
    for flows in both():
        found = fit.predict(flows, totals=totals_of(both()[0].to_frame(), ends))
        found = found.to_frame().to_numpy().ravel() if flows.tiled else found
        assert_allclose(found, fit.predict(both()[0]), rtol=1e-7)


def test_one_total_is_shared_out_by_the_regressors(new_city):
    sized = gv.ppml(
        "flow ~ log(distance) + destination_wage | origin", both()[0].join_locations("wage")
    )
    flows = new_city[0].join_locations("wage")
    rows = flows.to_frame()
    odds = np.exp(np.column_stack([np.log(rows.distance), rows.destination_wage]) @ sized.coef())
    sums = rows.assign(odds=odds).groupby("origin")[["flow", "odds"]].transform("sum")
    found = sized.predict(flows, totals=totals_of(rows, ["origin"]))
    assert_allclose(found, odds * sums.flow / sums.odds)


@pytest.mark.parametrize("ends", [ENDS, ENDS[:1], ENDS[1:]])
@pytest.mark.parametrize("limits", [{}, {"own": False, "max_distance": 15}])
def test_tiles_agree_with_rows(new_city, ends, limits):
    stored = new_city[0].filter(**limits)
    totals = totals_of(stored.to_frame(), ends)
    expected = gv.ppml(GRAVITY, both()[0]).predict(stored, totals=totals)
    with gv.resources(1, memory=SMALL):
        tiled = new_city[1].filter(**limits)
        found = gv.ppml(GRAVITY, both()[1]).predict(tiled, totals=totals)
        scores = gv.score_flows(tiled, found)
    assert isinstance(found, gv.PairMatrix)
    assert_allclose(found.to_frame(), stored.assign(p=lambda _: expected).to_matrix("p"), 1e-7)
    assert_allclose(scores, gv.score_flows(stored, expected), 1e-7)


def test_places_with_no_flows_at_all(fit, new_city):
    flows = new_city[0]
    totals = totals_of(flows.to_frame())
    pairs = gv.all_pairs(flows.locations, own_distance=0.4)
    assert_allclose(fit.predict(pairs, totals=totals), fit.predict(flows, totals=totals))
    with gv.resources(1, memory=SMALL):
        tiled = fit.predict(gv.all_pairs(flows.locations, own_distance=0.4), totals=totals)
    assert_allclose(tiled.to_frame().to_numpy().ravel(), fit.predict(flows, totals=totals), 1e-7)


def test_a_new_year_of_trade_keeps_the_pair_effects(data_folder):
    rows = real_samples.trade(data_folder).query("year >= 2003").rename(columns={"trade": "flow"})
    effects = "exporter^year + importer^year + exporter^importer"
    fit = gv.ppml(f"flow ~ rta | {effects}", rows)
    totals = {end: rows.groupby([end, "year"]).flow.sum() for end in ("exporter", "importer")}
    fitted = fit.predict()
    assert_allclose(fit.predict(rows, totals=totals)[fitted.index], fitted, rtol=1e-5)
    last = rows.query("year == 2006").assign(year=2007)
    named = dict(zip(ENDS, totals_of(last, ["exporter", "importer"]).values(), strict=True))
    found = fit.predict(last, totals=named)
    assert_allclose(found, fitted.reindex(last.index, fill_value=0), rtol=1e-5)


def test_mistakes_in_totals(fit, new_city):
    rows = new_city[0].to_frame()
    homes, jobs = totals_of(rows).values()
    for totals, words in (
        ({"origin": homes, "destination": 2 * jobs}, "Rescale one"),
        ({"origin": homes.iloc[1:]}, "has no value for"),
        ({"origin": pd.concat([homes, pd.Series({"far": 3.0})])}, "has a total for 'far'"),
        ({"origin": -homes}, "negative"),
        ({"origin": homes.to_numpy()}, "never by position"),
        ({"home": homes}, "no column 'home'"),
        (homes, "maps one end or both"),
    ):
        with pytest.raises(gv.GravestError, match=words):
            fit.predict(rows, totals=totals)
    with pytest.raises(gv.DataError, match="no finite prediction for 1 row"):
        fit.predict(rows.assign(distance=rows.distance.shift()), totals={"origin": homes})
    with pytest.warns(gv.GravestWarning, match="equally attractive"):
        fit.predict(rows, totals={"origin": homes})
    with pytest.raises(gv.DataError, match="no effect of destination for 'new-b0000'"):
        fit.predict(rows.replace({"destination": {"new-b0009": "b0009"}}), totals={"origin": homes})


def test_varying_slopes_are_kept_for_known_places_and_refused_for_new_ones(new_city):
    rows = both()[0].to_frame()
    sloped = gv.ppml("flow ~ 1 | origin[distance] + destination", rows)
    found = sloped.predict(rows, totals=totals_of(rows))
    assert_allclose(found, sloped.predict(rows), rtol=1e-6)
    with pytest.raises(gv.DataError, match="estimate one slope for all"):
        sloped.predict(new_city[0], totals=totals_of(new_city[0].to_frame()))


def test_totals_by_place_are_not_spread_over_sectors(fit, new_city):
    rows = new_city[0].to_frame()[[*ENDS, "flow", "distance"]]
    rows = pd.concat([rows.assign(sector="a"), rows.assign(sector="b", flow=2 * rows.flow)])
    flows = gv.read_flows(rows, sector="sector", distance="distance")
    with pytest.raises(gv.DataError, match=r"groupby\(\['origin', 'sector'\]\)"):
        fit.predict(flows, totals=totals_of(rows))
    found = fit.predict(flows, totals={e: rows.groupby([e, "sector"]).flow.sum() for e in ENDS})
    alone = fit.predict(new_city[0], totals=totals_of(new_city[0].to_frame()))
    assert_allclose(found[flows.to_frame().sector == "b"], 2 * alone, rtol=1e-7)


def test_new_places_without_totals_are_pointed_to_them(fit, new_city):
    with pytest.warns(gv.GravestWarning, match="give their totals with totals="):
        assert fit.predict(new_city[0]).isna().all()


def test_a_fit_is_scored_on_its_prediction(fit):
    flows = both()[0]
    pd.testing.assert_series_equal(
        gv.score_flows(flows, fit), gv.score_flows(flows, fit.predict(flows))
    )


def test_scores_by_hand():
    rows = pd.DataFrame({"origin": list("aab"), "destination": list("abb"), "flow": [4, 2, 0]})
    flows = gv.read_flows(rows.assign(km=[1, 4, 2]), distance="km", absent="unobserved")
    scores = gv.score_flows(flows, pd.Series([1.0, 5, 3], [2, 1, 0]))
    assert_allclose(scores, [2 * 5 / 15, np.sqrt(11 / 3), 25 / 9, 2])
    with pytest.raises(gv.DataError, match="missing, negative or infinite for 1 pair"):
        gv.score_flows(flows, pd.Series([1.0, 5]))


def test_radiation_is_the_published_formula(new_city):
    flows = new_city[0].filter(own=False)
    rows = flows.to_frame()
    homes, jobs = totals_of(rows).values()
    rows = rows.assign(m=rows.origin.map(homes), n=rows.destination.map(jobs))
    s = rows.groupby("origin").apply(
        lambda g: (g.distance.values[:, None] > g.distance.values) @ g.n
    )
    s = np.concatenate(s.tolist())
    odds = rows.m * rows.n / ((rows.m + s) * (rows.m + rows.n + s))
    expected = (rows.m * odds / odds.groupby(rows.origin).transform("sum")).fillna(0)
    assert_allclose(gv.radiation(flows, match="origin"), expected)
    assert_allclose(gv.radiation(flows).groupby(rows.destination).sum(), jobs.sort_index())


def test_radiation_treats_equal_distances_alike():
    places = pd.DataFrame({"id": list("abc"), "x": [-1.0, 0, 1], "y": 0.0})
    totals = {"origin": {"a": 0, "b": 8, "c": 0}, "destination": {"a": 1, "b": 0, "c": 3}}
    found = gv.radiation(gv.all_pairs(places, own=False), totals, match="origin")
    assert_allclose(found, [0, 0, 2, 6, 0, 0])


def test_cross_validation_holds_out_whole_regions():
    flows, tiled = both()
    side = flows.locations.x > 0
    logs = GRAVITY.replace("flow", "log(flow)")
    table = gv.cross_validate(
        flows, {"gravity": GRAVITY, "logs": logs}, by=side.map({True: "e", False: "w"})
    )
    east, west = (flows.filter(locations=side.index[side == each]) for each in (True, False))
    predicted = gv.ppml(GRAVITY, west).predict(east, totals=totals_of(east.to_frame()))
    assert_allclose(table.loc["gravity", "e"].iloc[:4], gv.score_flows(east, predicted))
    in_logs = gv.ols(logs, west.filter(positive=True))
    predicted = in_logs.predict(east, totals=totals_of(east.to_frame()))
    assert_allclose(table.loc["logs", "e"].iloc[:4], gv.score_flows(east, predicted))
    means = table.groupby("model").common_part.mean()
    assert means["gravity"] > means["radiation"]
    with gv.resources(1, memory=SMALL):
        on_tiles = gv.cross_validate(tiled, folds=2)
    assert_allclose(on_tiles.loc[GRAVITY], gv.cross_validate(flows, folds=2).loc[GRAVITY], 1e-6)
