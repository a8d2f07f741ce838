"""Taxes and sorting against the model in levels, other libraries and known parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit

import gravest as gv
from gravest.models.tax_sorting._losses import mean_equivalent_variation
from tests import real_samples
from tests.models.economies import labelled, unit_mean
from tests.models.tax_sorting.nations import (
    BIRTHPLACE,
    CODE,
    GROUPS,
    INCOME,
    RENT,
    RHO,
    SIZES,
    Nation,
    simulated_panel,
)

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
REFORMS = ["flat", "lump_sum", "cost_of_living", "wage", "wage_rate"]


def rows(table, name):
    return table[[f"{name}_{group}" for group in GROUPS]].to_numpy().T


def reformed(nation, reform, old):
    """The reform's taxes, with the scalar that is left to find."""
    share = old["spending"].sum() / np.vdot(old["people"], old["income"] - old["paid"])

    def taxes(income, rent, wages, scalar):
        state = nation.taxes(income) - nation.code(income)
        if reform == "lump_sum":
            return (
                np.average(old["paid"], axis=1, weights=old["people"])[:, None]
                + 0 * income
                + scalar
            )
        if reform == "flat":
            return (0.2 + scalar) * income + state
        if reform == "wage":
            national = np.average(old["wages"], axis=1, weights=old["people"])[:, None]
            return nation.code(income * national / (np.exp(scalar) * wages)) + state
        index = np.exp(scalar) * (
            rent**share if reform == "cost_of_living" else SIZES @ wages / 1.5
        )
        return index * nation.code(income / index) + state

    return taxes


def test_no_shock_changes_nothing():
    result = Nation.random(0).model().counterfactual()
    assert_allclose([*result.changes.to_numpy().ravel(), *result.welfare], 1, atol=1e-10)


def test_inversion_returns_the_fundamentals():
    nation = Nation.random(1)
    table = nation.model().fundamentals
    expected = [nation.productivity, nation.intensity, nation.housing_cost]
    assert_allclose(
        table[["productivity", "skill_intensity", "housing_cost"]].T, expected, rtol=1e-8
    )
    assert_allclose(rows(table, "amenity"), [unit_mean(row) for row in nation.amenity], rtol=1e-8)


@pytest.mark.parametrize("reform", [None, *REFORMS])
def test_changes_equal_the_ratio_of_levels(reform):
    nation, rng = Nation.random(2), np.random.default_rng(2)
    shocks = {
        name: labelled(rng.lognormal(0, 0.04, 6))
        for name in ("productivity", "amenity", "housing_cost")
    }
    old = nation.solve()
    rule = (
        ()
        if reform is None
        else (reformed(nation, reform, old), np.vdot(old["people"], old["paid"]))
    )
    new, result = (
        nation.shocked(**shocks).solve(*rule),
        nation.model().counterfactual(tax=reform, **shocks),
    )
    assert_allclose(rows(result.changes, "residents"), new["people"] / old["people"], rtol=1e-8)
    assert_allclose(rows(result.changes, "wage"), new["wages"] / old["wages"], rtol=1e-8)
    assert_allclose(result.changes.rent, new["rent"] / old["rent"], rtol=1e-8)
    assert_allclose([result.flows[group].to_matrix() for group in GROUPS], new["flows"], rtol=1e-8)
    before, after = (
        np.log(np.exp(v["utility"][:, None] + v["ties"]).sum(axis=2)).mean(axis=1)
        for v in (old, new)
    )
    assert_allclose(result.welfare, np.exp((after - before) / INCOME[:, 0]), rtol=1e-8)
    assert_allclose(result.model.counterfactual().changes, 1, atol=1e-9)


@pytest.mark.parametrize(
    "code", [CODE, gv.BracketTax({0.1: 0.1, 0.4: 0.25, 0.8: 0.4}), lambda income: 0.2 * income**1.3]
)
def test_markets_clear_budgets_balance_and_only_lump_sums_lose_nothing(code):
    for seed in range(15):
        nation = replace(Nation.random(seed), code=code)
        model = nation.model()
        revenue = np.vdot(rows(model.fundamentals, "residents"), rows(model.fundamentals, "tax"))
        assert model.deadweight_loss() > 1e-6
        for reform in REFORMS:
            new = model.counterfactual(tax=reform).model
            people, wages, income, paid = (
                rows(new.fundamentals, name) for name in ("residents", "wage", "income", "tax")
            )
            gaps, values = nation.conditions(
                people,
                new.fundamentals.rent.to_numpy(),
                np.vdot(people, income - wages),
                lambda *_, paid=paid: paid,
            )
            assert_allclose(gaps, 0, atol=1e-9)
            assert np.vdot(people, paid) == pytest.approx(revenue, rel=1e-9)
            goods = np.vdot(people, income - paid) - values["spending"].sum()
            assert goods + revenue + values["spending"] @ (1 / (1 + nation.k)) == pytest.approx(
                np.vdot(people, wages), rel=1e-9
            )
            if reform == "lump_sum":
                assert new.deadweight_loss() == pytest.approx(0, abs=1e-10)


def test_cobb_douglas_pays_each_group_a_fixed_share_of_output():
    model = Nation.random(4).model(substitution=1)
    old, new = model.fundamentals, model.counterfactual(tax="lump_sum").model.fundamentals
    bills, people = rows(old, "wage") * rows(old, "residents"), rows(new, "residents")
    shares = bills / bills.sum(axis=0)
    output = bills.sum(axis=0) * ((people / rows(old, "residents")) ** shares).prod(axis=0)
    assert_allclose(rows(new, "wage"), shares * output / people, rtol=1e-10)
    assert_allclose(new.productivity, output / (people**shares).prod(axis=0), rtol=1e-10)


def test_losses_and_profits_are_shares_of_baseline_output_with_capital():
    nation = Nation.random(5)

    def solve(reform, old):
        return nation.solve(reformed(nation, reform, old), np.vdot(old["people"], old["paid"]))

    def loss(old):
        gains = solve("lump_sum", old)["utility"] - old["utility"]
        groups = zip(old["flows"], old["income"] - old["paid"], INCOME[:, 0], gains, strict=True)
        return old["people"].sum(axis=1) @ [mean_equivalent_variation(*each) for each in groups]

    baseline = nation.solve()
    output = np.vdot(baseline["people"], baseline["wages"]) / 0.62
    table = nation.model(labor_share=0.62).compare_taxes("flat")
    for name, values in (("baseline", baseline), ("flat", solve("flat", baseline))):
        assert_allclose(
            table.loc[["deadweight loss", "landowners' profits"], name],
            100 * np.array([loss(values), values["profits"]]) / output,
            rtol=1e-6,
        )


def test_equivalent_variation_is_the_mean_over_simulated_people():
    rng = np.random.default_rng(0)
    people, income, change = rng.random((2, 5)), rng.uniform(1, 2, 5), rng.normal(0, 0.6, 5)
    kinds = rng.choice(2, 400_000, p=people.sum(axis=1) / people.sum())
    utility = np.log(people)[kinds] + rng.gumbel(size=(len(kinds), 5))
    needed = income * np.expm1(((utility + change).max(axis=1, keepdims=True) - utility) / 7)
    sums = needed.min(axis=1)
    assert mean_equivalent_variation(people, income, 7, change) == pytest.approx(
        sums.mean(), abs=3 * stats.sem(sums)
    )


def test_the_parts_of_the_equivalent_variation():
    model = Nation.random(3).model()
    result, table = model.counterfactual(tax=lambda income: 0.25 * income), model.fundamentals
    parts, (people, income, paid) = (
        model.equivalent_variation(result),
        (rows(table, name) for name in ("residents", "income", "tax")),
    )
    expected = (people * (CODE(income) - 0.25 * income)).sum(axis=1) / (
        people * (income - paid)
    ).sum(axis=1)
    assert_allclose(parts.mechanical, expected)
    assert (parts.sorting > 0).all()
    assert_allclose(parts.total, result.welfare - 1, atol=2e-3)
    with pytest.raises(gv.OptionError, match="this very model"):
        result.model.equivalent_variation(result)


def test_step_one_is_the_conditional_logit():
    rng, nation = np.random.default_rng(0), Nation.random(0, 5)
    born, terms = (
        rng.integers(5, size=300),
        np.array([np.eye(5), nation.distance, nation.distance**2]),
    )
    city = (np.tensordot(BIRTHPLACE, terms, 1)[born] + rng.gumbel(size=(300, 5))).argmax(axis=1)
    found = gv.estimate_location_choice(
        pd.DataFrame({"birthplace": born, "city": city}), distance=pd.DataFrame(nation.distance)
    )
    design = np.column_stack([terms[:, born].reshape(3, -1).T, np.tile(np.eye(5)[:, 1:], (300, 1))])
    logit = ConditionalLogit(
        np.eye(5)[city].ravel(), design, groups=np.repeat(np.arange(300), 5)
    ).fit(method="newton")
    assert_allclose(found.fits["all"].coef(), logit.params[:3], atol=1e-7)
    assert_allclose(found.fits["all"].se(), logit.bse[:3], rtol=1e-4)
    assert_allclose(
        found.utilities.utility[1:] - found.utilities.utility[0], logit.params[3:], atol=1e-7
    )


def test_all_steps_recover_the_parameters_of_a_simulated_panel():
    truth, scores, naive = (
        [*INCOME[:, 0], *RENT[:, 0], *(-RENT / INCOME)[:, 0], 1 / (1 - RHO), 0.35, 0.2],
        [],
        [],
    )
    for seed in range(6):
        people, panel, nation = simulated_panel(seed)
        choice = gv.estimate_location_choice(people, distance=labelled(nation.distance))
        assert_allclose(choice.fits["skilled", 2000].coef(), BIRTHPLACE, atol=0.02)
        panel = panel.merge(choice.utilities)
        table, demand = (
            gv.estimate_sorting(panel).tidy().loc["all"],
            gv.estimate_labor_demand(panel),
        )
        supply = gv.estimate_housing_supply(panel.query("group == 'skilled'"))
        names = ["income", "rent", "housing share"]
        estimates = [*table.loc[names].to_numpy().ravel(), demand.substitution, *supply.fit.coef()]
        errors = [
            *table.loc[[f"{name}, error" for name in names]].to_numpy().ravel(),
            demand.se,
            *supply.fit.se(),
        ]
        scores.append((np.array(estimates) - truth) / errors)
        assert_allclose(supply.housing_supply, 1 / nation.k, rtol=0.25)
        naive.append(
            gv.ols(
                "utility ~ log(income) + log(rent) | city + year", panel.query("group == 'skilled'")
            )
            .coef()
            .iloc[1]
        )
    assert np.mean(np.abs(scores) < 1.96) > 0.85
    assert np.abs(np.mean(scores, axis=0)).max() < 1.3
    assert np.mean(naive) > RENT[1, 0] + 1


def microdata():
    rng, size = np.random.default_rng(0), 4000
    people = pd.DataFrame(
        {
            "city": rng.integers(2, size=size),
            "year": rng.choice([1980, 1990], size),
            "female": rng.integers(2, size=size),
            "hours": rng.uniform(1, 2, size),
        }
    )
    people["group"] = np.where(rng.random(size) < 0.3 + 0.3 * people.city, "skilled", "unskilled")
    people["experience"] = rng.integers(0, 20, size) + 15 * people.city
    logs = (
        0.2 * people.city
        + 0.5 * (people.group == "skilled")
        + people.experience * (0.02 - 0.01 * people.female)
    )
    return people.assign(wage=np.exp(logs))


def test_adjusted_wages_hold_the_workforce_fixed():
    people = microdata()
    wages = gv.adjusted_wages(
        people, "group + experience", separate=["female"], at={"experience": [5, 15, 25]}
    )
    assert_allclose(np.log(wages["1"] / wages["0"]), 0.2)
    base = people.query("year == 1980 and group == 'skilled'")
    binned = np.select([base.experience <= 10, base.experience <= 20], [5, 15], 25)
    assert np.log(wages["0", 1990, "skilled"]) == pytest.approx(
        0.5 + np.average(binned * (0.02 - 0.01 * base.female), weights=base.hours)
    )


def test_efficiency_units_price_hours_by_cell():
    people = microdata().assign(
        wage=lambda p: (1 + p.female) * (p.year - 1900), full=lambda p: p.hours > 1.3
    )
    labor = gv.efficiency_units(
        people.assign(wage=people.wage.where(people.full)), ["female"], priced="full"
    )
    expected = (
        (people.hours * (1 + people.female)).groupby([people.city, people.year, people.group]).sum()
    )
    assert_allclose(labor / labor.iloc[0], expected / expected.iloc[0])


def test_tax_codes_and_instruments_by_hand():
    assert_allclose(gv.BracketTax({40: 0.3, 10: 0.1})(np.array([5, 20, 50])), [0, 1, 6])
    assert_allclose(gv.ProgressiveTax(0.5, 0.2, at=100)(np.array([100, 400])), [20, 240])
    with pytest.raises(gv.OptionError, match="which is a share"):
        gv.BracketTax({0: 25})
    base, national = (
        pd.DataFrame([[1, 3], [3, 1]], list("ab"), list("xy")),
        pd.DataFrame([[8, 16], [4, 4]], list("yx"), [1, 2]),
    )
    assert_allclose(np.exp(gv.bartik_instrument(base, national)), [7, 13, 5, 7])
    assert_allclose(
        np.exp(gv.enclave_instrument(base, national, population=pd.Series({"b": 20, "a": 10}))),
        [17, 30, 25, 32],
    )


def test_step_one_on_the_real_birthplaces(data_folder):
    table = gv.read_table(data_folder / "migration/state_birthplace_summary.csv").query(
        "YEAR in (1980, 2000) and BPL <= 56 and STATEFIP <= 56"
    )
    counties = gv.read_gazetteer(data_folder / "us_counties/Gaz_counties_national.txt").query(
        "USPS != 'PR'"
    )
    states = (
        counties.groupby(counties.index.str[:2].astype(int))[["lat", "lon"]]
        .median()
        .rename_axis("id")
    )
    km = (
        gv.Flows.from_matrix(pd.DataFrame(1.0, states.index, states.index), locations=states)
        .distances()
        .fillna(0)
    )
    people = table.rename(
        columns={"BPL": "birthplace", "STATEFIP": "city", "Total_Pop": "count", "YEAR": "year"}
    )
    choice = gv.estimate_location_choice(people, distance=km / 1000)
    home, near, far = choice.fits[2000].coef()
    assert home > 2 and near < 0 < far
    points = gv.plot.distance_fit(choice.fits[2000]).collections[0].get_offsets()
    assert len(points) == 51 and np.corrcoef(points.T)[0, 1] > 0.9


def test_the_four_codes_on_us_metros(data_folder):
    model = real_samples.metros(data_folder)
    table = model.compare_taxes(REFORMS)
    loss = table.loc["deadweight loss"]
    assert loss["baseline"] > loss["flat"] > 0
    assert loss["lump_sum"] == pytest.approx(0, abs=1e-8)
    assert table.loc["skilled in high-income cities"].idxmin() == "baseline"
    assert len(gv.plot.tax_sorting(model).collections) == 4
    assert len(gv.plot.housing_supply(model).collections[0].get_offsets()) == 220


def test_mistakes_are_caught():
    people, nation = microdata(), Nation.random(0)
    wages = gv.adjusted_wages(people, "experience", separate="female")
    expected = gv.adjusted_wages(people, "experience + group", separate="female")
    assert_allclose(wages, expected)
    with pytest.raises(gv.DataError, match="true or false"):
        gv.efficiency_units(people.assign(full=people.female + 1), "female", priced="full")
    born = pd.DataFrame(
        {"birthplace": np.arange(360) % 6, "city": np.random.default_rng(0).integers(6, size=360)}
    )
    distance = pd.DataFrame(nation.distance).rename_axis("birthplace")
    with pytest.warns(gv.GravestWarning, match="'Texas' are no birthplaces"):
        found = gv.estimate_location_choice(
            born, distance=distance, home=dict(enumerate(["Texas", 1, 2, 3, 4, 5]))
        )
    assert len(found.utilities.merge(born)) == 360
    with pytest.raises(gv.DataError, match="lie in no birthplace"):
        gv.estimate_location_choice(
            born.assign(city=born.city + 3), distance=distance.rename(columns=lambda c: c + 3)
        )
    model = nation.model()
    kept, harmonised = (
        model.compare_taxes("flat", state_tax=code).flat for code in (None, np.zeros_like)
    )
    assert 0 < harmonised["deadweight loss"] != kept["deadweight loss"]
    assert kept["skilled in high-income cities"] < 100
