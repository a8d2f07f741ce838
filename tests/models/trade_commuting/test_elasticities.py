"""Estimating epsilon, the plain inversions, and what explains local elasticities."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gravest as gv
from tests.models.economies import labelled, unit_mean
from tests.models.regions import DEFICITS, SIZE, Region, simulated_commuters

commuters = cache(simulated_commuters)


@cache
def small_model():
    flows, inputs = commuters(0, 40)
    land = labelled(np.random.default_rng(0).lognormal(size=40))
    return gv.TradeCommuting(flows, epsilon=3.3, land=land, **inputs)


@pytest.mark.parametrize("steps", [1, 2])
def test_epsilon_is_recovered_where_ols_is_biased(steps):
    estimates = [
        gv.estimate_epsilon(commuters(s)[0], steps=steps, **commuters(s)[1]) for s in range(60)
    ]
    found = np.array([each.epsilon for each in estimates])
    assert abs(found.mean() - 3.3) < 2.5 * stats.sem(found) < 0.5
    assert np.mean([each.ols.coef()["log(wage)"] for each in estimates]) < 2.3
    assert np.mean([each.tidy().Estimate["distance"] for each in estimates]) == pytest.approx(
        -2, abs=0.03
    )


def test_bootstraps_of_epsilon():
    flows, inputs = commuters(1, 60)
    table = gv.estimate_epsilon(flows, reps=60, seed=0, **inputs).tidy()
    assert_allclose(table["Bootstrap error"], table["Std. Error"], rtol=0.35)
    redrawn = gv.estimate_epsilon(flows, reps=10, by="commuters", seed=0, **inputs)
    assert 0 < redrawn.draws.epsilon.std() < table["Std. Error"]["epsilon"]
    assert redrawn.draws.epsilon.mean() == pytest.approx(redrawn.epsilon, abs=0.1)


def test_inversions_without_the_model():
    region = Region.random(0, deficits=DEFICITS)
    table, counts, _ = region.solve()
    flows = gv.Flows.from_matrix(counts)
    goods = gv.invert_productivity(
        flows,
        wages=table.wage,
        trade_cost=labelled(region.trade_cost),
        sigma=4,
        deficits=labelled(DEFICITS),
    )
    assert_allclose(goods.productivity, unit_mean(region.productivity), rtol=1e-9)
    assert_allclose(goods.price_index, unit_mean(table.price_index), rtol=1e-9)
    ease = gv.invert_ease(flows, wages=table.wage, living_cost=table.living_cost, epsilon=3.3)
    assert_allclose(ease.to_matrix("ease"), unit_mean(region.ease().to_numpy()), rtol=1e-9)
    assert gv.decompose_ease(small_model().ease).coef().item() == pytest.approx(-2, abs=0.05)


def test_goods_gravity_gives_trade_costs():
    flows, inputs = commuters(0, 40)
    trade = gv.Flows.from_matrix(small_model().trade, distance=flows.distances())
    fit = gv.ppml("flow ~ log(distance) | origin + destination", trade, vcov="hetero")
    assert_allclose(gv.trade_costs(flows, fit, sigma=4), inputs["trade_cost"], rtol=1e-7)
    near = flows.filter(max_distance=30).distances()
    assert_allclose(
        near, flows.distances().where(lambda km: km <= 30, flows.distances() - 2), rtol=1e-12
    )


def test_deficits_are_apportioned_by_income():
    flows = gv.Flows.from_matrix(labelled(np.diag([1.0, 1, 2])))
    trade = gv.Flows.from_matrix(pd.DataFrame([[3, 1], [1, 1]], list("ab"), list("ab")))
    regions = labelled(np.array(list("aab")))
    # Region a earns 4 and sells 1 to b; b earns 8 and sells 4 to a.
    deficits = gv.apportion_deficits(
        flows, wages=labelled(np.array([1, 3, 4])), trade=trade, regions=regions
    )
    assert_allclose(deficits, [0.75, 2.25, -3])


def test_partial_elasticities_are_derivatives_with_other_places_fixed():
    model, step = Region.random(1).model(), 1e-6
    flows, trade, found = (
        model.flows.to_matrix().to_numpy(),
        model.trade.to_numpy(),
        model.partial_elasticities(),
    )

    def respond(place, wage):
        """Residents by (B.9) and jobs by (B.13), with other places' residents as they were."""
        own = np.arange(SIZE) == place
        pulled = flows * wage ** (3.3 * own)
        residents = np.where(own, pulled.sum(axis=1) / pulled.sum(), flows.sum(axis=1))
        jobs = residents @ (pulled[:, place] / pulled.sum(axis=1))
        return jobs / flows[:, place].sum(), residents[place] / flows[place].sum()

    def excess(wage, place):
        own, (jobs, residents) = np.arange(SIZE) == place, respond(place, wage)
        terms = trade * (jobs * (wage / (1 + step)) ** -3) ** own[:, None]
        sales = terms[place] / terms.sum(axis=0) @ (trade.sum(axis=0) * residents**own)
        return sales / trade[place].sum() - wage * jobs

    for place in range(SIZE):
        wage = optimize.brentq(excess, 0.99, 1.01, args=(place,), xtol=1e-15)
        expected = np.log([*respond(place, 1 + step), wage]) / np.log1p(step)
        assert_allclose(found[["employment", "residents", "wage"]].iloc[place], expected, rtol=1e-5)


def test_armington_with_scale_economies_has_krugmans_partial_elasticities():
    """The isomorphism of Section B.4.3, where agglomeration is 1 / (sigma - 1)."""
    region = Region.random(1)
    krugman = region.model()
    options = region.options() | {"trade_model": "armington", "agglomeration": 1 / 3}
    armington = gv.TradeCommuting(krugman.flows, wages=krugman.fundamentals.wage, **options)
    assert_allclose(armington.partial_elasticities(), krugman.partial_elasticities(), rtol=1e-9)


def test_worker_types_are_weighted_by_jobs_and_wages():
    flows = {kind: Region.random(kind).model().flows for kind in (0, 1)}
    epsilon, wages = {0: 2, 1: 5}, {0: 1.0, 1: 3.0}
    jobs = [flows[k].by_location().employment for k in flows]
    single = [gv.partial_elasticities(flows[k], epsilon=epsilon[k]).employment for k in flows]
    mean_wage = (jobs[0] + 3 * jobs[1]) / sum(jobs)
    expected = sum(single[k] * jobs[k] / sum(jobs) / (wages[k] / mean_wage) for k in flows)
    assert_allclose(
        gv.partial_elasticities(flows, epsilon=epsilon, wages=wages).employment, expected
    )


@pytest.mark.parametrize("controls", ["closest", "neighbors", "non-neighbors", "all"])
def test_difference_in_differences_is_the_pooled_regression(controls):
    model = small_model()
    km, partial = (
        model.flows.distances() + np.diag(np.full(40, np.inf)),
        model.partial_elasticities(),
    )
    x = pd.DataFrame({"a": partial.commuting * partial.wage, "b": partial.migration * partial.wage})
    chosen = {
        "closest": km.eq(km.min(axis=1), axis=0),
        "neighbors": km <= 40,
        "non-neighbors": (km > 40) & (km <= 80),
        "all": km < np.inf,
    }[controls]
    parts = []
    for place, result in model.counterfactuals(
        {p: {"productivity": {p: 1.05}} for p in x.index}
    ).items():
        rows = x.assign(
            y=np.log(result.changes.employment) / np.log(1.05), t=1.0 * (x.index == place)
        )
        parts.append(rows[chosen.loc[place].to_numpy() | (rows.t == 1)])
    b = smf.ols("y ~ t * (a + b)", pd.concat(parts, ignore_index=True)).fit().params
    found = model.difference_in_differences(within=40, seed=0).loc["model", controls]
    assert_allclose(found.estimate, b["t"] + b["t:a"] * x.a + b["t:b"] * x.b, atol=1e-8)


def test_figures_of_elasticities():
    model = small_model()
    table = model.local_elasticities()
    x, heights = gv.plot.elasticities(table).lines[0].get_data()
    assert_allclose(heights, stats.gaussian_kde(table.employment)(x), atol=1e-12)
    ax = gv.plot.deviations(model.difference_in_differences(within=40, seed=0), "model")
    assert len(ax.get_legend().get_texts()) == 5
