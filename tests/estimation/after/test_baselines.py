"""Baselines against known truth and other libraries, and the event study on Detroit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import gravest as gv
from gravest.estimation.after._baselines import KINDS
from tests import real_samples
from tests.flow_samples import FLOWS, GRAVITY
from tests.models.economies import labelled

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
SIZE = 60


def panel(links=None, factors=0.0, level=3.0, periods=3):
    """Counts around a mean with lasting gamma `links` or one interactive effect, and that mean."""
    rng = np.random.default_rng(0)
    distance = rng.uniform(1, 5, (SIZE, SIZE))
    mean = level * np.outer(*rng.lognormal(0, 0.5, (2, SIZE))) / distance
    mean *= np.exp(factors * np.outer(*rng.normal(size=(2, SIZE))))
    mean *= 1 if links is None else rng.gamma(links, 1 / links, mean.shape)
    counts = {year: labelled(rng.poisson(mean)) for year in range(periods)}
    return gv.read_flows(counts, rows="origin").assign(distance=labelled(distance)), mean


@pytest.mark.parametrize(
    ("truth", "best"),
    [
        ({}, "fitted"),
        ({"links": 2}, "shrinkage"),
        ({"factors": 0.5}, "interactive"),
    ],
)
@pytest.mark.parametrize("periods", [1, 2])
def test_the_baseline_that_made_the_data_is_best_and_the_recommended_one_is_close(
    truth, best, periods
):
    table = gv.compare_baselines(panel(periods=periods, **truth)[0], rank=1, seed=0)
    assert table.rmse[best] <= 1.001 * table.rmse.drop(["recommended"]).min()
    assert table.rmse["recommended"] <= 1.03 * table.rmse[best]
    assert table.index[table.best_for_levels].item() == table.rmse.idxmin()
    assert table.index[table.recommended].item() == table.change_rmse.idxmin() == table.index[0]
    assert table.rmse["observed"] > 1.03 * table.rmse[best]


def test_shrinkage_is_the_negative_binomial_posterior():
    flows = panel(links=2, periods=1)[0]
    counts, mean = flows.to_frame().flow, gv.baseline(flows, "fitted").to_frame().flow
    shapes = np.linspace(1.5, 3, 301)
    shape = shapes[
        np.argmax([stats.nbinom.logpmf(counts, k, k / (k + mean)).sum() for k in shapes])
    ]
    shrunk = gv.baseline(flows, "shrinkage")
    assert float(shrunk.notes[-1].split()[-1][:-1]) == pytest.approx(shape, abs=0.01)
    assert_allclose(shrunk.by_location().employment, flows.by_location().employment)
    for strength, limit in ((1e-9, counts), (1e12, mean)):
        assert_allclose(
            gv.baseline(flows, "shrinkage", strength=strength).to_frame().flow, limit, atol=1e-5
        )


def proportionally_fitted(matrix, target):
    for _ in range(500):
        matrix = matrix * (target.sum(axis=1) / matrix.sum(axis=1))[:, None]
        matrix = matrix * target.sum(axis=0) / matrix.sum(axis=0)
    return matrix


def test_low_rank_recovers_a_low_rank_matrix_from_the_observed_pairs():
    rng = np.random.default_rng(0)
    truth = rng.gamma(2, size=(SIZE, 2)) @ rng.gamma(2, size=(2, SIZE)) + 1e5 * np.eye(SIZE)
    truth[rng.random(truth.shape) < 0.2] = np.nan
    flows = gv.Flows.from_matrix(labelled(truth), missing="unobserved")
    assert_allclose(gv.baseline(flows, "low_rank", rank=2).to_matrix(), truth, rtol=0.02)


def test_pooled_is_the_mean_so_far_with_the_periods_totals():
    flows = panel(factors=0.5)[0]
    counts = [flows.filter(periods=year).to_matrix().to_numpy() for year in range(2)]
    assert_allclose(
        gv.baseline(flows, "pooled", period=1).to_matrix(),
        proportionally_fitted(np.mean(counts, axis=0), counts[1]),
    )
    with pytest.raises(gv.DataError, match="periods before"):
        gv.baseline(flows, "pooled", period=0)


def assert_keeps_pairs_and_totals(flows, kind, formula):
    last = flows.filter(periods=flows.periods[-1]) if flows.periods else flows
    old, new = last.to_frame(), gv.baseline(flows, kind, formula).to_frame()
    pd.testing.assert_frame_equal(new[["origin", "destination"]], old[["origin", "destination"]])
    assert (new.flow >= 0).all()
    for end in ("origin", "destination"):
        assert_allclose(new.groupby(end).flow.sum(), old.groupby(end).flow.sum(), rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("formula", [GRAVITY, "flow ~ log(distance)"])
def test_totals_are_kept_with_unobserved_pairs_and_empty_places(kind, formula):
    rows = panel(links=2, periods=2)[0].filter(locations=labelled(np.eye(25)).index).to_frame()
    rows.loc[rows.origin == rows.destination, "flow"] *= 1000
    rows.loc[(rows.origin == "003") | ((rows.destination == "004") & (rows.year == 0)), "flow"] = 0
    rows = rows.sample(frac=0.7, random_state=0)
    flows = gv.read_flows(rows, period="year", distance="distance", absent="unobserved")
    assert_keeps_pairs_and_totals(flows, kind, formula)


@pytest.mark.parametrize("name", ["trade", "states", "eu_migration", "regional_trade", "berlin"])
def test_every_baseline_converges_on_real_flows(name, data_folder):
    flows, formula = FLOWS[name](data_folder)
    for kind in KINDS:
        if kind != "pooled" or flows.periods:
            assert_keeps_pairs_and_totals(flows, kind, formula)


def test_a_baseline_that_fails_costs_the_others_nothing():
    flows = panel(periods=2)[0]
    kinds = ["low_rank", "observed", "fitted"]
    with pytest.warns(gv.GravestWarning, match="'low_rank' failed.*rank must be"):
        table = gv.compare_baselines(flows, baselines=kinds, rank=SIZE)
    assert list(table.index) == kinds[::-1] and table.rmse.isna().tolist() == [False, False, True]
    with pytest.warns(gv.GravestWarning, match="'low_rank' failed"):
        study = gv.event_study(flows, events="001", baselines=kinds, rank=SIZE, epsilon=5)
    assert list(study.summary().index) == kinds[1:]
    with pytest.raises(gv.OptionError, match="rank must be"):
        gv.compare_baselines(flows, baselines=["low_rank"], rank=SIZE)
    with pytest.raises(gv.OptionError, match="must be one of"):
        gv.compare_baselines(flows, baselines=["fitted", "lowrank"])


def test_interactive_effects_recover_the_mean_of_large_counts():
    flows, mean = panel(factors=0.5, level=1e5, periods=1)
    assert_allclose(gv.baseline(flows, "interactive", rank=1).to_matrix(), mean, rtol=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_takes_every_baseline(kind):
    flows = gv.baseline(panel(links=2, level=20)[0], kind, rank=2)
    models = [
        gv.GranularCity(flows, epsilon=5, wages=1),
        gv.UrbanCommuting(flows, epsilon=5, agglomeration=-0.1),
        gv.StructuralTrade(flows, sigma=5),
        gv.TradeCommuting(flows, epsilon=3, wages=1, trade_cost=flows.distances() ** 0.3),
    ]
    for model in models:
        assert model.counterfactual(productivity={"001": 1.1}).changes.wage["001"] > 1


def test_small_counts_are_compared_by_regression():
    flows = panel(links=2)[0]
    old, new = (flows.filter(periods=year).to_frame().flow for year in (1, 2))
    row = gv.compare_small_counts(flows).loc[5]
    assert row.share == (old <= 5).mean()
    assert row.observed == pytest.approx(
        sm.OLS(new[old <= 5], sm.add_constant(old[old <= 5])).fit().rsquared
    )


def test_detroit_booms_land_near_the_reference(data_folder):
    flows = real_samples.detroit_panel(data_folder, (2010, 2012))
    study = gv.event_study(flows, epsilon=8, baselines=["fitted", "observed", "shrinkage"])
    summary = study.summary()
    assert len(gv.find_booms(flows)) == 101
    assert summary.loc["fitted", "beats observed"] == pytest.approx(87, abs=8)
    assert_allclose(summary.slope[["fitted", "observed"]], [0.64, 0.44], atol=0.04)
    assert summary.rmse.idxmin() == "shrinkage"
    event = study.results.index[0][1]
    rows = study.changes.loc[event]
    line = sm.OLS(rows.actual, sm.add_constant(rows.fitted)).fit()
    found = study.results.loc["fitted", event][["intercept", "slope", "intercept_se", "slope_se"]]
    assert_allclose(found, pd.concat([line.params, line.bse]))


def test_a_baseline_is_never_scored_on_its_own_data():
    for before, after in ((2, 0), (1, 1)):
        with pytest.raises(gv.OptionError, match="must come before"):
            gv.compare_baselines(panel()[0], before=before, after=after)
    with pytest.warns(gv.GravestWarning, match="not whole"):
        gv.baseline(panel()[0].assign(flow=lambda rows: rows.flow / 7), "shrinkage")
