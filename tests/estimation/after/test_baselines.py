"""Baselines against known truth and other libraries, and the event study on Detroit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import gravest as gv
from tests import real_samples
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
def test_the_baseline_that_made_the_data_is_recommended(truth, best, periods):
    table = gv.compare_baselines(panel(periods=periods, **truth)[0], rank=1, seed=0)
    assert table.rmse[best] <= 1.001 * table.rmse[table.recommended].item()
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


def test_low_rank_and_pooled():
    flows = panel(factors=0.5)[0]
    counts = [flows.filter(periods=year).to_matrix().to_numpy() for year in range(3)]
    left, values, right = np.linalg.svd(counts[2])
    expected = np.maximum(left[:, :3] * values[:3] @ right[:3], 0)
    assert_allclose(
        gv.baseline(flows, "low_rank", rank=3).to_matrix(),
        expected * counts[2].sum() / expected.sum(),
        atol=1e-8,
    )
    assert_allclose(gv.baseline(flows, "pooled", period=1).to_matrix(), np.mean(counts[:2], axis=0))
    with pytest.raises(gv.DataError, match="periods before"):
        gv.baseline(flows, "pooled", period=0)


def test_interactive_effects_recover_the_mean_of_large_counts():
    flows, mean = panel(factors=0.5, level=1e5, periods=1)
    assert_allclose(gv.baseline(flows, "interactive", rank=1).to_matrix(), mean, rtol=0.03)


@pytest.mark.parametrize(
    "kind", ["observed", "fitted", "pooled", "low_rank", "interactive", "shrinkage"]
)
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
