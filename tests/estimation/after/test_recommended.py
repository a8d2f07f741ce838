"""The recommended baseline and its forecast, on simulated cities whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.numerics.poisson._grid import PairGrid
from gravest.numerics.poisson._interactive import Interactive
from gravest.numerics.smoothing._counts import unit_of
from tests import real_samples
from tests.models.economies import labelled

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
SIZE = 60
IDS = labelled(np.eye(SIZE)).index
BOOMS = list(IDS[::6])


def city(years=(0, 1), links=None, factors=0, staying=0.0, seed=0):
    """Counts by year, places, and the mean. The booms grow by 40% in the last year, and a share
    `staying` of the people keep their pair from one year to the next.
    """
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 10, (SIZE, 2))
    km = np.hypot(*(points[:, None] - points).T) + 0.5 * np.eye(SIZE)
    mean = 20 * np.outer(*rng.lognormal(0, 0.4, (2, SIZE))) / (1 * km)
    mean *= np.exp(0.4 * rng.normal(size=(SIZE, factors)) @ rng.normal(size=(factors, SIZE)))
    mean *= 1 if links is None else rng.gamma(links, 1 / links, mean.shape)
    counts, people = {}, rng.poisson(mean)
    for year in years:
        people = rng.binomial(people, staying) + rng.poisson((1 - staying) * mean)
        counts[year] = people
    counts[years[-1]] = people + rng.poisson(0.4 * mean * IDS.isin(BOOMS))
    return counts, pd.DataFrame(points, IDS.rename("id"), ["x", "y"]), mean


def read(counts, places):
    matrices = {year: labelled(each) for year, each in counts.items()}
    if places is None:
        return gv.read_flows(matrices, rows="origin")
    return gv.read_flows(matrices, rows="origin", locations=places, own_distance=0.5)


def setting(flows, name):
    return float(re.search(rf"{name} (\d+\.?\d*)", flows.notes[-1])[1])


def study_of(flows, before, after, baselines=("recommended",)):
    return gv.event_study(flows, before, after, events=BOOMS, epsilon=5, baselines=baselines)


@pytest.mark.parametrize("period", [0, 1])
@pytest.mark.parametrize(("factors", "ranks"), [(0, [0]), (1, [1]), (2, [2]), (4, [4, 6])])
def test_the_rank_is_found(period, factors, ranks):
    flows = read(*city((0, 1, 2), factors=factors)[:2])
    assert setting(gv.baseline(flows, "recommended", period=period), "rank") in ranks


@pytest.mark.parametrize("staying", [0, 0.6])
def test_earlier_years_show_how_many_people_stay(staying):
    flows = read(*city((0, 1, 2), staying=staying)[:2])
    found = setting(gv.baseline(flows, "recommended", period=1), "sticky share")
    assert found == pytest.approx(staying, abs=0.1)


def test_it_is_nearly_as_close_to_the_truth_as_the_true_posterior():
    counts, places, mean = city(links=4)
    flows = read(counts, places)
    errors = {
        kind: np.std(gv.baseline(flows, kind, period=0, strength=4).to_matrix().to_numpy() - mean)
        for kind in ("recommended", "shrinkage", "observed")
    }
    assert errors["recommended"] < 1.05 * errors["shrinkage"] < errors["observed"]


@pytest.mark.parametrize("years", [(0, 2), (-1, 0, 1, 2)])
def test_only_the_size_of_the_shock_comes_from_later_years(years):
    counts, places, _ = city(years, links=4, factors=1)
    rng = np.random.default_rng(1)
    scrambled = {y: each if y <= 0 else 3 * rng.permutation(each) for y, each in counts.items()}
    scrambled[2][:, IDS.isin(BOOMS)] = rng.permutation(counts[2][:, IDS.isin(BOOMS)])
    first, second = (study_of(read(each, places), 0, 2).changes for each in (counts, scrambled))
    assert (first.actual != second.actual).mean() > 0.5
    assert_allclose(first.recommended, second.recommended, rtol=0, atol=1e-10)


def test_the_forecast_wins_and_is_kept_apart_from_the_effect():
    flows = read(*city(links=8, factors=2)[:2])
    study = study_of(flows, 0, 1, ["observed", "fitted", "interactive", "recommended"])
    assert study.summary().rmse.idxmin() == "recommended"
    pd.testing.assert_series_equal(study.effects.fitted, study.changes.fitted)
    alone = study_of(flows, 0, 1, {"recommended": gv.baseline(flows, "recommended", period=0)})
    assert_allclose(study.effects.recommended, alone.changes.recommended)
    assert_allclose(study.results.effect_rmse["recommended"], alone.results.rmse)
    totals = study.changes.groupby("event").sum()
    assert_allclose(totals.recommended, totals.actual)
    assert "recommended is scored on its forecast" in repr(study)

    jobs = gv.find_booms(flows, employment=0, increase=0, growth=0).loc[BOOMS]
    parts = gv.forecast_flows(flows, jobs.after / jobs.before, period=0)
    assert_allclose(parts.forecast, parts.effect + parts.drift + parts.district)
    added = study.changes.recommended - study.effects.recommended
    assert_allclose(parts.drift + parts.district, added, atol=1e-8)
    assert_allclose(parts.effect.groupby("destination").sum(), totals.actual)


def test_the_yardsticks_by_hand_and_the_floors_against_the_truth():
    counts, places, mean = city()
    study = study_of(read(counts, places), 0, 1, ["fitted"])
    old, new, mean = (each[:, IDS.isin(BOOMS)] for each in (counts[0], counts[1], mean))
    shared = np.outer(counts[0].sum(axis=1) / counts[0].sum(), (new - old).sum(axis=0))

    def rmse(errors):
        return np.sqrt((errors**2).mean(axis=0))

    assert_allclose(study.yardsticks["no change"], rmse(new - old))
    assert_allclose(study.yardsticks["by residents"], rmse(new - old - shared))
    floors = study.yardsticks[["noise floor", "noise floor of forecasts"]].mean()
    oracles = [rmse(new - old - 0.4 * mean).mean(), rmse(new - 1.4 * mean).mean()]
    assert_allclose(floors, oracles, rtol=0.1)
    assert all(name in repr(study) for name in study.yardsticks)
    assert study.summary().loc["fitted", "beats no change"] == len(BOOMS)
    assert "by residents" in gv.plot.events(study, "rmse", against="by residents").get_xlabel()


@pytest.mark.parametrize("weight", [20, 17.3, 1e-3])
def test_a_common_weight_changes_nothing(weight):
    counts, places, _ = city(links=4)
    plain, weighted = (
        gv.baseline(read({0: counts[0] * each}, places), "recommended").to_matrix()
        for each in (1, weight)
    )
    assert_allclose(weighted, weight * plain, rtol=1e-4)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_survey_with_unequal_weights_is_smoothed(rounded):
    _, places, mean = city()
    rng = np.random.default_rng(2)
    survey = rng.gamma(6 * rng.poisson(mean / 10), 25 / 6)
    survey = survey.round() if rounded else survey
    assert 15 < unit_of(survey.ravel()) < 35
    smooth = gv.baseline(read({0: survey}, places), "recommended").to_matrix().to_numpy()
    assert np.std(smooth - 2.5 * mean) < 0.5 * np.std(survey - 2.5 * mean)


def test_counts_with_the_small_ones_suppressed_are_still_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(1, 2.5, 20_000)) * 1.0
    assert unit_of(np.where(counts < 10, 0, counts)) == 1
    survey = [rng.integers(10, 21, n).sum() for n in rng.poisson(rng.lognormal(-1, 1.5, 5000))]
    assert 10 <= unit_of(np.array(survey, float)) <= 20


def test_trade_stays_close_to_what_is_observed(data_folder):
    rows = real_samples.trade(data_folder).query("year >= 2005")
    ends = {"origin": "exporter", "destination": "importer", "flow": "trade", "period": "year"}
    flows = gv.read_flows(rows, **ends, distance="dist", columns=[])
    for year in (2005, 2006):
        observed = flows.filter(periods=year).to_frame().flow
        smooth = gv.baseline(flows, "recommended", period=year).to_frame().flow
        assert abs(smooth - observed).sum() < 0.02 * observed.sum()


def test_it_needs_no_distances():
    counts, _, mean = city(factors=2)
    flows = read(counts, None)
    smooth = gv.baseline(flows, "recommended", period=0).to_matrix().to_numpy()
    assert np.std(smooth - mean) < np.std(counts[0] - mean)
    errors = study_of(flows, 0, 1, ["recommended", "observed"]).summary().rmse
    assert errors["recommended"] < errors["observed"]


def test_neighbours_help_where_departures_from_gravity_are_local():
    _, places, mean = city()
    x, y = places.to_numpy().T
    mean = mean / 4 * np.exp(0.8 * np.sin(np.outer(x, y) / 4))
    flows = read({0: np.random.default_rng(0).poisson(mean)}, places)
    blind = gv.Flows.from_matrix(flows.to_matrix(), km=flows.to_matrix("distance"))
    errors = [
        np.std(gv.baseline(each, "recommended", formula).to_matrix().to_numpy() - mean)
        for each, formula in (
            (flows, "flow ~ log(distance) | origin + destination"),
            (blind, "flow ~ log(km) | origin + destination"),
        )
    ]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("share", [0.1, 0.7])
def test_interactive_effects_meet_their_first_order_conditions(share):
    rng = np.random.default_rng(0)
    ends = tuple(rng.permutation(np.argwhere(rng.random((40, 40)) < share)).T)
    x = rng.normal(size=len(ends[0]))
    counts = rng.poisson(np.exp(2 + x / 2 + np.sin(ends[0] * ends[1]))) * 1.0
    model = Interactive(PairGrid(ends, 40), counts, np.ones(len(x)), x[None], penalty=2.0)
    found = model.fit(2, 1e-12)
    residuals = np.zeros((40, 40))
    residuals[ends] = counts - model.mean(found)
    assert_allclose([*residuals.sum(axis=0), residuals[ends] @ x], 0, atol=1e-2)
    assert_allclose(residuals @ found.destinations[:, 1:], 2 * found.origins[:, 1:], atol=1e-2)


def test_mistakes_in_a_forecast():
    counts, places, _ = city()
    counts[0][:, 1] = 0
    flows = read({0: counts[0]}, places)
    for employment, words in (
        ({"001": 1.2}, "No flow goes to '001'"),
        ({"nowhere": 1.2}, "not in the data"),
        ({"002": -1}, "ratio of '002'"),
        (1.2, "a ratio for each destination"),
    ):
        with pytest.raises(gv.GravestError, match=words):
            gv.forecast_flows(flows, employment)
