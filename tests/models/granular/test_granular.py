"""The granular city against the paper's equations in levels, and its simulations against theory."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.eval_measures import meanabs, rmse

import gravest as gv
from gravest.models.granular._multinomial import PairSampler
from gravest.models.granular._running import RunningDistribution
from gravest.models.granular._simulation import FiniteCity
from tests.models.economies import labelled, random_costs, root, unit_mean

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
SIZE, ALPHA, SIGMA, EPSILON, PEOPLE = 6, 0.24, 4.0, 7.0, 3000
TRADE = random_costs(np.random.default_rng(9), SIZE, 0.6)
OPTIONS = {
    "plain": {},
    "trade costs": {"trade_cost": TRADE},
    "increasing returns": {"agglomeration": 0.1},
    "land in production": {"land_share": 0.2},
    "all three": {"trade_cost": TRADE, "agglomeration": 0.1, "land_share": 0.2},
    "costs in utility": {"costs_in": "utility"},
}
each_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


@dataclass(frozen=True)
class Town:
    productivity: np.ndarray
    land: np.ndarray
    commuting_cost: np.ndarray
    options: dict

    @classmethod
    def random(cls, seed, options):
        rng = np.random.default_rng(seed)
        cost = random_costs(rng, SIZE)
        return cls(*rng.lognormal(0, 0.2, (2, SIZE)), cost / cost.min(), options)

    def markets(self, wage, rent, flows):
        """Log excess demands, by (B.1), (B.3), (B.4) and (B.5), and the price indices."""
        beta, tau = (
            self.options.get("land_share", 0),
            self.options.get("trade_cost", np.ones((SIZE, SIZE))),
        )
        units = flows if self.options.get("costs_in") else flows / self.commuting_cost
        labor, income = units.sum(axis=0), units @ wage
        cost = (
            rent**beta
            * wage ** (1 - beta)
            / (self.productivity * labor ** self.options.get("agglomeration", 0))
        )
        terms, revenue = (tau * cost[:, None]) ** (1 - SIGMA), wage * labor / (1 - beta)
        sales = terms / terms.sum(axis=0) @ (income + beta * revenue)
        gaps = np.log([sales / revenue, (ALPHA * income + beta * revenue) / (rent * self.land)])
        return gaps.ravel(), terms.sum(axis=0) ** (1 / (1 - SIGMA))

    def solve(self):
        def choices(logs):
            wage, rent, price = np.exp(logs).reshape(3, SIZE)
            odds = (
                wage / ((rent**ALPHA * price ** (1 - ALPHA))[:, None] * self.commuting_cost)
            ) ** EPSILON
            return wage, rent, price, odds / odds.sum(), odds.sum() ** (1 / EPSILON)

        def equations(logs):
            wage, rent, price, flows, _ = choices(logs)
            gaps, implied = self.markets(wage, rent, flows)
            return np.concatenate([[logs[0]], gaps[1:], np.log(implied / price)])

        wage, rent, price, flows, welfare = choices(np.log(root(equations, 3 * SIZE)))
        table = {
            "wage": wage / price,
            "rent": rent / price,
            "residents": flows.sum(axis=1),
            "employment": flows.sum(axis=0),
        }
        return pd.DataFrame(table), flows, welfare

    def city(self):
        flows = gv.Flows.from_matrix(
            labelled(PEOPLE * self.solve()[1]), commuting_cost=labelled(self.commuting_cost)
        )
        fit = gv.ppml("flow ~ log(commuting_cost) | origin + destination", flows, vcov="iid")
        return gv.GranularCity(
            fit, **{k: labelled(v) if np.ndim(v) else v for k, v in self.options.items()}
        )


def real(table):
    return table.assign(wage=table.wage / table.price_index, rent=table.rent / table.price_index)


@each_option
def test_no_shock_changes_nothing(options):
    assert_allclose(Town.random(0, options).city().counterfactual().changes, 1, atol=1e-10)


@each_option
def test_a_fit_returns_the_elasticity_and_the_fundamentals(options):
    town = Town.random(1, options)
    city = town.city()
    assert city.parameters["epsilon"] == pytest.approx(EPSILON, rel=1e-8)
    assert_allclose(city.fundamentals.productivity, unit_mean(town.productivity), rtol=1e-8)
    assert_allclose(unit_mean(city.fundamentals.land), unit_mean(town.land), rtol=1e-8)


@each_option
def test_changes_equal_the_ratio_of_levels(options):
    town, rng = Town.random(2, options), np.random.default_rng(2)
    shocks = {
        k: rng.lognormal(0, 0.1, np.shape(v)) for k, v in vars(town).items() if k != "options"
    }
    shocked = replace(town, **{k: getattr(town, k) * v for k, v in shocks.items()})
    (old, _, before), (new, _, after) = town.solve(), shocked.solve()
    result = town.city().counterfactual(**{k: labelled(v) for k, v in shocks.items()})
    assert_allclose(real(result.changes)[old.columns], new / old, rtol=1e-8)
    assert result.welfare == pytest.approx(after / before, rel=1e-8)
    assert_allclose(
        result.model.fundamentals.productivity, unit_mean(shocked.productivity), rtol=1e-8
    )


def test_the_numeraire_is_the_price_of_goods_weighted_by_income():
    town = Town.random(2, OPTIONS["trade costs"])
    city = town.city()
    income = town.solve()[1] / town.commuting_cost @ city.fundamentals.wage.to_numpy()
    prices = city.counterfactual(productivity={"000": 1.5}).changes.price_index
    assert stats.gmean(prices, weights=income) == pytest.approx(1, abs=1e-9)


def test_calibrated_shares_need_no_costs():
    fitted = Town.random(3, {"costs_in": "utility"}).city()
    shares = gv.Flows.from_matrix(fitted.flows.to_matrix())
    calibrated = gv.GranularCity(shares, epsilon=EPSILON, wages=fitted.fundamentals.wage)
    shocks = {"productivity": {"001": 1.2}, "commuting_cost": 0.9, "land": {"002": 2}}
    assert_allclose(
        *(city.counterfactual(**shocks).changes for city in (calibrated, fitted)), rtol=1e-8
    )


@each_option
def test_markets_clear_in_the_continuum_and_in_a_draw(options):
    town = Town.random(4, options)
    city = town.city()
    town = replace(town, land=city.fundamentals.land.to_numpy())
    table, drawn = city.fundamentals, city.draw(seed=0).to_matrix().to_numpy()
    assert_allclose(
        town.markets(
            table.wage.to_numpy(), table.rent.to_numpy(), city.flows.to_matrix().to_numpy()
        )[0],
        0,
        atol=1e-8,
    )
    units = drawn if options.get("costs_in") else drawn / town.commuting_cost
    wage, rent = FiniteCity(city._economy, PEOPLE).clear(sparse.csc_array(units))
    gaps, prices = town.markets(wage, rent, drawn)
    assert_allclose(gaps, 0, atol=1e-8)
    before = town.markets(
        table.wage.to_numpy(), table.rent.to_numpy(), city.flows.to_matrix().to_numpy()
    )[1]
    assert np.average(np.log(prices / before), weights=city._economy.income) == pytest.approx(
        0, abs=1e-8
    )


@pytest.mark.parametrize("name", ["plain", "all three"])
def test_simulated_means_approach_the_continuum(name):
    city, gaps = Town.random(5, OPTIONS[name]).city(), []
    for population in (300, 300_000):
        simulation = city.simulate(150, seed=0, population=population, productivity={"000": 1.2})
        means, limits = (simulation.after.xs(k, axis=1, level=1) for k in ("mean", "continuum"))
        gaps.append((means / limits - 1).abs().max().max())
    assert gaps[1] < 2e-3 < gaps[0]
    exact = city.counterfactual(productivity={"000": 1.2}).changes
    assert_allclose(simulation.changes("rent")["mean"], exact.rent, rtol=2e-3)


def test_percentiles_are_the_binomial_ones_whatever_the_workers():
    city = Town.random(6, {}).city()
    one, three = (city.simulate(2000, seed=1, executor=workers).before for workers in (1, 3))
    pd.testing.assert_frame_equal(one, three, check_exact=True)
    for name in ("residents", "employment"):
        law = stats.binom(PEOPLE, city.fundamentals[name].to_numpy()[:, None] / PEOPLE)
        assert (
            (
                np.abs(one[name][["p5", "p50", "p95"]] - law.ppf([0.05, 0.5, 0.95]))
                <= 1 + 0.15 * law.std()
            )
            .all()
            .all()
        )


def test_the_sampler_follows_very_uneven_odds():
    rng = np.random.default_rng(0)
    odds = rng.lognormal(0, 2, (30, 30)) * (rng.random((30, 30)) < 0.7)
    odds[:, 3] = 0
    ends = np.nonzero(odds)
    units, by_row, by_column = PairSampler(ends, odds[ends], np.full(len(ends[0]), 0.5), 30).draw(
        10**7, rng
    )
    counts = 2 * units.toarray()
    assert stats.chisquare(counts[ends], 10**7 * odds[ends] / odds.sum()).pvalue > 0.01
    assert_allclose([by_row, by_column], [counts.sum(axis=1), counts.sum(axis=0)])


def test_running_percentiles_match_numpy():
    values = np.random.default_rng(0).lognormal(size=(3000, 4))
    tally = RunningDistribution(np.ones(4), np.ones(4))
    for row in values:
        tally.add(row)
    assert_allclose(
        tally.quantile(0.95), np.quantile(values, 0.95, axis=0, method="inverted_cdf"), rtol=0.01
    )
    assert_allclose(tally.mean(), values.mean(axis=0))


def test_the_matched_productivity_gives_the_jobs():
    city, wanted = Town.random(7, OPTIONS["all three"]).city(), {"001": 2.0, "003": 1.0, "004": 0.5}
    for place, ratio in city.match_employment(wanted).items():
        assert city.counterfactual(productivity={place: ratio}).changes.employment[
            place
        ] == pytest.approx(wanted[place], rel=1e-9)
    with pytest.raises(gv.DataError, match="that many jobs"):
        city.match_employment({"001": 1e3})


@cache
def granular_city():
    """About one person for every two pairs, as in New York."""
    rng = np.random.default_rng(0)
    cost = random_costs(rng, 150)
    odds = np.outer(rng.lognormal(0, 0.4, 150), rng.lognormal(0, 1, 150)) * cost**-EPSILON
    flows = gv.Flows.from_matrix(labelled(12_000 * odds / odds.sum()))
    return gv.GranularCity(flows, epsilon=EPSILON, commuting_cost=labelled(cost))


def test_in_the_monte_carlo_only_fitted_shares_have_a_slope_near_one():
    city = granular_city()
    boom = city.fundamentals.employment.sort_values().index[-8]
    study = gv.simulated_event_study(city, boom, 1.18, reps=30, seed=0)
    summary = study.summary()
    assert summary.slope["fitted"] == pytest.approx(1, abs=0.15)
    assert summary.slope["observed"] < 0.2
    assert summary.loc["fitted", "beats observed"] >= 28
    assert_allclose(
        *(study.changes[name].groupby("event").sum() for name in ("observed", "actual"))
    )
    for statistic in ("slope", "intercept", "rmse"):
        assert len(gv.plot.events(study, statistic).lines) == 2 + (statistic != "rmse")


def test_an_event_is_scored_as_statsmodels_would():
    study = gv.simulated_event_study(Town.random(0, {}).city(), "001", reps=1, seed=0)
    line = smf.ols("actual ~ fitted", study.changes).fit()
    pair = study.changes.actual, study.changes.fitted
    names = ["intercept", "slope", "intercept_se", "slope_se", "r2", "rmse", "mae"]
    assert_allclose(
        study.results.loc[("fitted", 0), names],
        [*line.params, *line.bse, line.rsquared, rmse(*pair), meanabs(*pair)],
    )


def test_the_noise_plot_ranks_the_predicted_changes():
    simulation = granular_city().simulate(50, seed=0, productivity={"000": 1.2})
    heights = gv.plot.granular_noise(simulation).lines[-1].get_ydata()
    assert_allclose(
        heights,
        np.sort(100 * (granular_city().counterfactual(productivity={"000": 1.2}).changes.rent - 1)),
    )


def test_draws_after_a_cost_shock_carry_the_new_costs():
    town = Town.random(8, {})
    city, cost = town.city(), labelled(town.commuting_cost)
    for shocks in ({"commuting_cost": cost}, {"covariates": {"commuting_cost": cost**2}}):
        changed = city.counterfactual(**shocks).model
        fit = gv.ppml(
            "flow ~ log(commuting_cost) | origin + destination", changed.flows, vcov="iid"
        )
        assert fit.coef().item() == pytest.approx(-EPSILON)
        back = changed.counterfactual(covariates={"commuting_cost": cost})
        assert_allclose(back.flows.to_matrix(), city.flows.to_matrix(), rtol=1e-8)
