"""Samples whose respondents carry weights: the noise drawn is that of the respondents."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.estimation.inference._survey import counts_of

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
COSTS = "flow ~ log(commuting_cost) | origin + destination"
WEIGHTS = {
    "equal": lambda rng, n: np.full(n, 12.0),
    "whole": lambda rng, n: rng.integers(1, 24, n) * 1.0,
    "decimal": lambda rng, n: rng.lognormal(2.3, 0.6, n),
    "two strata": lambda rng, n: rng.choice([1.0, 20.0], n),
}


class Town:
    def __init__(self, size, respondents, misfit=0.0):
        self.rng = rng = np.random.default_rng(0)
        self.ids = [f"p{n:02d}" for n in range(size)]
        points = rng.uniform(0, 30, (size, 2))
        self.cost = np.exp(0.03 * np.hypot(*(points[:, None] - points).T))
        mean = np.outer(*rng.lognormal(0, 0.4, (2, size))) * self.cost**-4
        mean *= rng.lognormal(0, misfit, mean.shape)
        self.mean = mean * respondents / mean.sum()

    def flows(self, counts, **columns):
        matrices = {"flow": counts, "commuting_cost": self.cost, **columns}
        labelled = {n: pd.DataFrame(v, self.ids, self.ids) for n, v in matrices.items()}
        return gv.Flows.from_matrix(labelled.pop("flow"), **labelled)

    def survey(self, kind):
        """The weighted counts, and their variance over their mean."""
        cells = np.repeat(np.arange(self.mean.size), self.rng.poisson(self.mean).ravel())
        weights = WEIGHTS[kind](self.rng, len(cells))
        counts = np.bincount(cells, weights, self.mean.size).reshape(self.mean.shape)
        return counts, weights @ weights / weights.sum()


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize(("respondents", "misfit"), [(1500, 0.4), (100_000, 0)])
def test_the_dispersion_gives_the_weight(kind, respondents, misfit):
    town = Town(40, respondents, misfit)
    surveys = [town.survey(kind) for _ in range(8)]
    found = [counts_of(gv.ppml(COSTS, town.flows(n))).mean_weight / true for n, true in surveys]
    # With 1,500 respondents, one survey's estimate has a standard deviation of up to 9%.
    assert np.mean(found) == pytest.approx(1, abs=0.1)


def test_misfit_does_not_turn_people_into_a_weighted_sample():
    town = Town(40, 5000, misfit=1)
    assert counts_of(gv.ppml(COSTS, town.flows(town.rng.poisson(town.mean)))).mean_weight == 1


def test_bands_cover_the_truth_in_weighted_samples():
    town, covered = Town(20, 5000), []

    def city(counts):
        return gv.UrbanCommuting(gv.ppml(COSTS, town.flows(counts), vcov="hetero"))

    truth = city(town.mean).fundamentals["amenity"]
    for seed, kind in enumerate([*WEIGHTS] * 2):
        result = city(town.survey(kind)[0]).counterfactual(draws=9, level=0.8, seed=seed)
        band = result.bands.fundamentals["amenity"]
        covered.append(truth.between(band["lower"], band["upper"]).mean())
    assert np.mean(covered) == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("source", ["dispersion", "number", "column", "margins"])
def test_every_source_of_the_weight_draws_the_respondents(source):
    town = Town(10, 3000)
    people = town.rng.poisson(town.mean)
    columns = {"margins": {"moe": 1.645 * 12 * np.sqrt(people)}, "column": {"w": 12 + 0 * people}}
    options = {"survey_weight": {"number": 12, "column": "w"}.get(source)}
    plain = gv.ppml(COSTS, town.flows(people), vcov="iid")
    weighted = gv.ppml(COSTS, town.flows(12 * people, **columns.get(source, {})), vcov="iid")
    drawn = [
        gv.bootstrap(fit, "commuters", reps=3, seed=0, **own)
        for fit, own in ((plain, {}), (weighted, options))
    ]
    assert_allclose(drawn[1].draws, drawn[0].draws, rtol=1e-6)
    assert "12 to an observation" in repr(drawn[1])
    rents = [
        gv.UrbanCommuting(fit, goods_share=0.7)
        .counterfactual(draws=drawn[0].draws, **own)
        .bands.fundamentals["rent"]
        for fit, own in ((plain, {}), (weighted, options))
    ]
    assert_allclose(*rents, rtol=1e-6)


def test_a_weight_of_zero_holds_the_totals_and_mistakes_are_named():
    town = Town(8, 2000)
    fit = gv.ppml(COSTS, town.flows(town.rng.poisson(town.mean), w=-town.cost))
    city = gv.UrbanCommuting(fit)
    band = city.counterfactual(draws=2, survey_weight=0).bands.fundamentals["residents"]
    assert_allclose(band["lower"], band["upper"], rtol=1e-7)
    for weight, message in ((-1, "must be a number"), ("w", "negative"), ("none", "none")):
        with pytest.raises(gv.GravestError, match=message):
            city.counterfactual(draws=2, survey_weight=weight)
    with pytest.raises(gv.OptionError, match="goes with"):
        gv.bootstrap(fit, "origin", survey_weight=12)


def test_linear_fits_and_epsilon_redraw_respondents():
    flows = gv.simulate_city(10, 3000)
    inputs = {"wages": "wage", "trade_cost": 1 + flows.distances() / 20, "sigma": 4}
    found = []
    for each in (flows, flows.assign(flow=lambda rows: 12 * rows.flow)):
        fit = gv.ols("log(flow) ~ log(distance) | origin + destination", each)
        epsilon = gv.estimate_epsilon(each, reps=2, by="commuters", seed=0, **inputs)
        slopes = gv.bootstrap(fit, "commuters", reps=2, seed=0).draws
        found.append(np.hstack([slopes, epsilon.draws]))
    assert_allclose(*found, rtol=1e-6)


def test_margins_of_error_add_up_in_squares():
    town = Town(4, 2000)
    flows = town.flows(np.ones((4, 4)), moe=np.full((4, 4), 3.0))
    zones = flows.aggregate(dict(zip(town.ids, "aabb", strict=True)))
    assert_allclose(zones.to_matrix("moe"), 6)


def test_the_weight_does_not_depend_on_how_a_term_is_spelt():
    town = Town(20, 20_000)
    counts, weight = town.survey("decimal")
    flows, found = town.flows(counts).filter(positive=True), []
    for term in ("I(commuting_cost > 1.5)", "I(~(commuting_cost <= 1.5))"):
        fit = gv.ols(f"log(flow) ~ log(commuting_cost) + {term} | origin + destination", flows)
        found.append(counts_of(fit).mean_weight)
    assert found[1] == pytest.approx(found[0], rel=1e-9)
    assert weight / 1.5 < found[0] < 1.5 * weight
