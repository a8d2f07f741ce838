"""The trip-chain city against its equations in levels, and its estimates against the truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gravest as gv
from gravest.models.trip_chains import _routes
from tests.models.economies import labelled, root, unit_mean
from tests.models.trip_chains.chains import (
    DEFAULTS,
    ROUTES,
    SERVICES,
    Metro,
    random_times,
    route_odds,
    simulated_trips,
)

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
OPTIONS = {
    "plain": {},
    "spillovers": {"agglomeration": 0.08, "amenity_spillover": 0.1},
    "fixed floor space": {"housing_supply": 0.0, "agglomeration": 0.05},
}
each_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
SHARES = {name: service[0] for name, service in SERVICES.items()}
TRUTH = pd.Series(
    {
        (name, key): value
        for name, (_, decay, route_decay, weights) in SERVICES.items()
        for key, value in zip(
            ["decay", "route_decay", *ROUTES], [decay, route_decay, *weights], strict=True
        )
    }
    | {("commuting", "decay"): 0.6}
)


def random_shocks(seed, size=5):
    rng = np.random.default_rng(seed)
    shocks = {
        k: labelled(rng.lognormal(0, 0.05, size))
        for k in ("productivity", "amenity", "floor_space")
    }
    return shocks | {
        "times": labelled(random_times(rng, size)),
        "commuting_time": 0.8,
        "consumption_time": 0.6,
    }


@cache
def estimate(seed, routes=True, **options):
    trips, commuting, times = simulated_trips(seed)
    return gv.estimate_trip_chains(
        trips if routes else trips.drop(columns="route"),
        commuting,
        times=times,
        shares=SHARES,
        **options,
    )


@each_option
def test_no_shock_changes_nothing(options):
    assert_allclose(Metro.random(0, **options).city().counterfactual().changes, 1, atol=1e-10)


@each_option
def test_inversion_returns_the_fundamentals(options):
    metro = Metro.random(1, **options)
    city, table = metro.city(), metro.solve()[0]
    assert_allclose(city.fundamentals.amenity, unit_mean(metro.amenity), rtol=1e-8)
    assert_allclose(
        city.sectors["productivity"].T, [unit_mean(row) for row in metro.productivity], rtol=1e-8
    )
    for name in ("income", "travel_access"):
        assert_allclose(city.fundamentals[name], unit_mean(table[name]), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "city"),
    [*((name, "closed") for name in OPTIONS), ("plain", "open"), ("fixed floor space", "open")],
)
def test_changes_equal_the_ratio_of_levels(name, city):
    metro, shocks = Metro.random(2, **OPTIONS[name]), random_shocks(2)
    old, _, before = metro.solve()
    new, flows, after = metro.shocked(**shocks).solve(before if city == "open" else None)
    result = metro.city(city=city).counterfactual(**shocks)
    assert_allclose(result.changes, (new / old)[result.changes.columns], rtol=1e-8)
    assert_allclose(result.flows.to_matrix(), flows, rtol=1e-8)
    assert result.welfare == pytest.approx(after / before, rel=1e-8)
    undo = {k: labelled(metro.times) if k == "times" else 1 / v for k, v in shocks.items()}
    assert_allclose(result.model.counterfactual(**undo).changes * result.changes, 1, rtol=1e-8)


@each_option
def test_markets_clear_after_random_shocks(options):
    metro = Metro.random(3, size=8, **options)
    city, old = metro.city(), metro.solve()[0]
    for seed in range(40):
        shocks = random_shocks(seed, 8)
        new = (
            (old * city.counterfactual(**shocks).changes)[
                ["price_shops", "price_food", "rent", "employment", "residents"]
            ]
            .to_numpy()
            .T
        )
        assert_allclose(metro.shocked(**shocks).conditions(new[:2], *new[2:])[0], 0, atol=1e-8)


def test_without_services_it_is_a_commuting_model():
    rng = np.random.default_rng(4)
    (a, b), times = rng.lognormal(0, 0.1, (2, 6)), random_times(rng, 6)

    def solve(times):
        def implied(logs):
            rent, jobs = np.exp(logs).reshape(2, 6)
            wage = (a * jobs**0.05 / rent**0.2) ** (1 / 0.8)
            odds = wage**6 * np.exp(-0.6 * (times + times.T))
            income = odds.sum(axis=1) ** (1 / 6)
            appeal = (b * income / rent**0.25) ** 6
            flows = (appeal / appeal.sum() / odds.sum(axis=1))[:, None] * odds
            spent = 0.25 * income * flows.sum(axis=1) + 0.25 * income @ flows
            return (
                np.log([spent ** (1 / 4), flows.sum(axis=0)]).ravel(),
                flows,
                appeal.sum() ** (1 / 6),
            )

        solution = root(lambda logs: implied(logs)[0] - logs, 12)
        return solution[:6], *implied(np.log(solution))[1:]

    (rent, flows, before), (new_rent, new_flows, after) = solve(times), solve(times**0.7)
    city = gv.TripChainCity(
        gv.Flows.from_matrix(labelled(flows)),
        times=labelled(times),
        commuting_decay=0.6,
        agglomeration=0.05,
    )
    result = city.counterfactual(times=labelled(times**0.7))
    assert_allclose(result.flows.to_matrix(), new_flows, rtol=1e-8)
    assert_allclose(
        [*result.changes.rent, result.welfare], [*(new_rent / rent), after / before], rtol=1e-8
    )


def test_single_precision_tiles_change_little(monkeypatch):
    metro, shocks = Metro.random(5), random_shocks(5)
    exact = metro.city().counterfactual(**shocks).changes
    monkeypatch.setattr(_routes, "_DOUBLE_UP_TO", 0)
    gap = np.abs(metro.city().counterfactual(**shocks).changes / exact - 1).max().max()
    assert 1e-12 < gap < 1e-7


def test_expected_counts_give_the_true_parameters_and_baselines_agree():
    assert_allclose(estimate(None).coef()[TRUTH.index], TRUTH, rtol=1e-7)
    fitted, observed = (
        gv.TripChainCity(estimate(None), observed=each).counterfactual(consumption_time=0.5)
        for each in (False, True)
    )
    assert_allclose(fitted.changes, observed.changes, rtol=1e-7)


def test_observed_shares_keep_their_zeros():
    trips, commuting, times = simulated_trips(0, size=6, people=400)
    fit = gv.estimate_trip_chains(trips, commuting, times=times, shares=SHARES)
    city = gv.TripChainCity(fit, observed=True)
    chains = city._chains
    counts = (
        trips.query("sector == 'shops'")
        .groupby(["home", "work", "destination"])
        .trips.sum()
        .to_numpy()
        .reshape(6, 6, 6)
    )
    amounts = np.random.default_rng(0).random((6, 6)) * counts.any(axis=2)
    found = chains.travel.kernel().spread(amounts, chains.pull, chains.log_sums)[0]
    assert_allclose(
        found, np.einsum("ni,nij->j", amounts / np.maximum(counts.sum(axis=2), 1), counts)
    )
    assert_allclose(city.counterfactual().changes, 1, atol=1e-10)


def test_the_steps_recover_the_truth_within_their_intervals():
    errors = estimate(0).bootstrap(reps=30, by="trips", seed=0).std()
    scores = np.array([((estimate(seed).coef() - TRUTH) / errors).to_numpy() for seed in range(12)])
    assert 0.88 < np.mean(np.abs(scores) < 1.96) <= 1
    assert 0.7 < scores.std() < 1.3
    by_home = estimate(0).bootstrap(reps=20, seed=0).std()
    assert (by_home / errors).median() == pytest.approx(1, abs=0.3)


def test_leaving_out_chains_biases_the_decay_toward_zero():
    table = estimate(0).compare().loc[list(SERVICES)]
    assert (table["from home", "decay"] < 0.75 * TRUTH.xs("decay", level=1)[table.index]).all()
    assert (table["chains"][["aic", "bic"]] < table["from home"][["aic", "bic"]]).all().all()


def test_routes_that_are_not_observed():
    found = estimate(None, routes=False)
    assert_allclose(found.coef()["food"], TRUTH["food"][found.coef()["food"].index], rtol=5e-3)
    assert "not observed" in found.notes[1]
    trips, _, times = simulated_trips(None)
    weights = dict(zip(ROUTES, SERVICES["shops"][3], strict=True))
    given = gv.estimate_trip_chains(
        trips.query("sector == 'shops'"),
        times=times,
        shares=0.2,
        route_weights=weights,
        route_decay=2,
    )
    assert given.services["shops"].decay == pytest.approx(1.1)
    assert "as given" in given.notes[0]


def test_routes_chosen_to_fit_count_as_parameters():
    trips, _, times = simulated_trips(0, size=6, people=3000)
    trips = trips.query("sector == 'food'").drop(columns="route")
    found = gv.estimate_trip_chains(trips, times=times, shares=0.1)
    service = found.services["food"]
    odds = route_odds(times.to_numpy(), service.route_weights.to_numpy(), service.route_decay)
    cells = trips.groupby(["home", "work", "destination"], as_index=False).trips.sum()
    cells["time"] = -np.log(odds.sum(axis=0)).ravel() / service.route_decay
    cells["pair"] = cells.home + cells.work
    cells = cells[cells.groupby("pair").trips.transform("sum") > 0]
    poisson = smf.poisson("trips ~ time + pair + destination", cells).fit(disp=False)
    # Two route weights and the routes' decay.
    count = len(poisson.params) + 3
    assert_allclose(
        found.compare().loc["food", "chains"][["aic", "bic"]],
        -2 * poisson.llf + count * np.array([2, np.log(len(cells))]),
        rtol=1e-8,
    )


def test_without_services_the_decay_is_that_of_round_trips():
    metro = Metro.random(9)
    city = metro.city()
    pairs = pd.DataFrame(
        {
            "flow": city.flows.to_matrix().to_numpy().ravel(),
            "time": (metro.times + metro.times.T).ravel(),
            "home": np.repeat(range(5), 5),
            "work": np.tile(range(5), 5),
        }
    )
    poisson = smf.poisson("flow ~ time + C(home) + C(work)", pairs).fit(disp=False)
    decay = city.without_services().parameters["commuting_decay"]
    assert decay == pytest.approx(-poisson.params["time"], rel=1e-7)


def test_both_sets_of_effects_give_the_same_access():
    fit = estimate(1)
    ratio = (fit.consumption_access("origin") / fit.consumption_access()).dropna()
    assert_allclose(ratio, ratio.iloc[0], rtol=1e-8)
    city = gv.TripChainCity(fit)
    assert_allclose(city.consumption_access.stack(), fit.consumption_access(), rtol=1e-8)
    for effects in ("origin", "destination"):
        assert_allclose(fit.travel_access(effects), city.fundamentals.travel_access, rtol=1e-8)
    assert all(each.coef().is_monotonic_decreasing for each in fit.binned(5).values())


def test_mode_choice():
    rng = np.random.default_rng(0)
    times = {mode: labelled(random_times(rng, 8)) for mode in ("car", "bus")}
    times["bus"].iloc[0, 1] = np.inf
    odds = {"car": 0.7 * np.exp(-1.5 * times["car"]), "bus": 0.3 * np.exp(-1.5 * times["bus"])}
    trips = pd.concat(
        {mode: each.stack() for mode, each in odds.items()}, names=["mode", "origin", "destination"]
    )
    choice = gv.estimate_mode_choice(trips.rename("trips").reset_index(), times)
    assert_allclose([choice.decay, *choice.weights], [1.5, 0.7, 0.3])
    assert_allclose(choice.adjusted_times(times), -np.log(sum(odds.values())) / 1.5)


def test_a_new_line_reveals_the_amenity_spillover_and_is_summarised():
    metro = Metro.random(6, size=12, amenity_spillover=0.1)
    city, stations = metro.city(), ["000", "003", "007"]
    times = labelled(metro.times)
    times.loc[stations] *= 0.7
    result = city.counterfactual(
        times=times, amenity=labelled(np.random.default_rng(0).lognormal(0, 1e-4, 12))
    )
    found = gv.estimate_amenity_spillover(city, result.model, stations)
    assert found.fit.coef()["log(residents)"] == pytest.approx(0.1, abs=1e-3)
    assert any(low < 0.1 < high for low, high in found.anderson_rubin)
    logs = np.log(result.changes.rent)
    assert gv.treatment_effects(result, stations)["rent"].coef()["treated"] == pytest.approx(
        logs[stations].mean() - logs.drop(stations).mean()
    )
    before, after = (np.log(each.fundamentals.residents) for each in (city, result.model))
    slope = gv.concentration_slopes(result).residents.item()
    assert slope == pytest.approx(after.cov(before) / before.var())
    assert f"{slope:.2f}" in gv.plot.concentration(result).get_legend().get_texts()[0].get_text()
    assert len(gv.plot.treatment(result, stations).collections[2].get_offsets()) == 3
    slopes = [fit.coef().iloc[1] for fit in city.decompose_attractiveness().values()]
    assert_allclose([sum(slopes[:2]), sum(slopes[2:])], 1)
    table = np.log(city.fundamentals)
    assert slopes[0] == pytest.approx(
        table.travel_access.cov(table.attractiveness) / table.attractiveness.var()
    )


def test_given_employment_shares_that_match_the_model_change_nothing():
    metro, shocks = Metro.random(7), random_shocks(7)
    plain = metro.city()
    floor = plain._chains.floor
    given = metro.city(
        employment_shares=plain.sectors["employment"],
        residential_share=labelled(floor[-1] / floor.sum(axis=0)),
    )
    assert_allclose(
        given.counterfactual(**shocks).changes, plain.counterfactual(**shocks).changes, rtol=1e-9
    )
    for options, message in (
        ({"goods_share": 0.2}, "total share"),
        ({"amenity_spillover": 1 / DEFAULTS["residence_elasticity"]}, "amenity_spillover"),
        ({"city": "open", "amenity_spillover": 0.15}, "stable size"),
    ):
        with pytest.raises(gv.OptionError, match=message):
            metro.city(**options)


def test_restaurant_visits_in_new_york(data_folder):
    visits = gv.read_table(data_folder / "nyc_visits/visits.csv", ids=["home", "work", "venue"])
    points = gv.read_locations(data_folder / "nyc_visits/tracts.csv", unit="m")
    km = pd.DataFrame(
        np.hypot(*(points.to_numpy()[:, None] - points.to_numpy()).T), points.index, points.index
    )
    fit = gv.estimate_trip_chains(
        visits.rename(columns={"venue": "destination", "visits": "trips"}), times=km, shares=0.05
    )
    table = fit.compare().loc["services"]
    assert fit.consumption["services"].nobs == 314_358
    assert table["chains", "decay"] > table["from home", "decay"] > 0
    assert table["chains", "bic"] < table["from home", "bic"]
    access = fit.consumption_access()
    assert_allclose(access, fit.consumption_access("origin"), rtol=1e-8)
    manhattan = access.index.get_level_values("home").str.startswith("36061")
    assert access[manhattan].mean() > access[~manhattan].mean()


def test_mistakes_are_caught():
    metro = Metro.random(8)
    city, ids = metro.city(), labelled(metro.times).index
    changes = city.counterfactual(commuting_time=0.5).changes.set_axis(range(5))
    by_list, by_dummy = (
        gv.treatment_effects(changes, each)["rent"] for each in ([3, 4], pd.Series([0, 0, 0, 1, 1]))
    )
    assert_allclose(by_dummy.coef(), by_list.coef())
    with pytest.warns(gv.GravestWarning, match="same unit"):
        city.counterfactual(times=labelled(metro.times / 60))
    with pytest.warns(gv.GravestWarning, match="unit of the decays"):
        gv.TripChainCity(city.flows, times=labelled(metro.times * 60), commuting_decay=0.6)
    service = gv.Service(0.1, pd.Series(1.0, ids), 1, 1, {"HH": 1})
    with pytest.warns(gv.GravestWarning, match="20.0% of the attractiveness"):
        gv.TripChainCity(
            city.flows.filter(locations=ids[:4]),
            times=labelled(metro.times),
            commuting_decay=0.6,
            services={"all": service},
        )
    with pytest.raises(gv.OptionError, match="Known routes"):
        estimate(0, route_decay=5.0)
