"""Bands against closed forms, models rebuilt by hand, and a small Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gravest as gv
from gravest.estimation.inference._draws import Draw
from tests.models.trip_chains.chains import simulated_trips
from tests.simulated import THREE_WAY, pairs

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
COSTS = "flow ~ log(commuting_cost) | origin + destination"


@pytest.fixture(scope="module")
def flows():
    return gv.simulate_city(15, 4000)


@pytest.fixture(scope="module")
def fit(flows):
    return gv.ppml(COSTS, flows, vcov="hetero")


def test_a_shock_to_every_pair_has_the_closed_form_band():
    """Raising a regressor by one everywhere raises welfare by exp(slope / epsilon)."""
    fit = gv.ppml("y ~ x | o + d", pairs().assign(y=lambda rows: rows.y + 0.5))
    result = gv.UrbanCommuting(fit, epsilon=4).counterfactual(
        covariates={"x": lambda rows: rows.x + 1}, draws=300, seed=0, level=0.8
    )
    draws, (estimate, error) = result.bands.draws, fit.tidy().iloc[0, :2]
    assert_allclose(draws["welfare"], np.exp(draws["x"] / 4), rtol=1e-10)
    assert stats.kstest(draws["x"], stats.norm(estimate, error).cdf).pvalue > 0.01
    assert_allclose(4 * np.log(result.bands.welfare), fit.confint(0.2).iloc[0], atol=0.25 * error)
    expected = np.quantile(draws["welfare"], [0.25, 0.75], method="weibull")
    assert_allclose(result.bands.at(0.5).welfare, expected)


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (gv.ppml, THREE_WAY),
        (gv.ppml, "y ~ x + z"),
        (gv.gamma, "y ~ x + z | o + d"),
        (gv.ols, "log(y) ~ x + z | o^t + d^t"),
        (gv.iv, "log(y) ~ z | o + d | x ~ proxy"),
    ],
)
def test_the_effects_of_a_draw_are_those_of_a_fit_with_its_slopes_as_offset(estimator, formula):
    data = pairs(periods=2, keep=0.8).eval("y = y + 0.5").eval("proxy = x + w")
    drawn = Draw(np.random.default_rng(0)).fit(estimator(formula, data, weights="w"))
    outcome, effects = formula.split("~")[0], "".join(formula.split("|")[1:2])
    data["index"] = data[["x", "z"]] @ drawn.coef()[["x", "z"]]
    plain = gv.ols if estimator is gv.iv else estimator
    held = plain(
        f"{outcome} ~ 1" + f" | {effects}" * bool(effects), data, weights="w", offset="index"
    )
    assert_allclose(drawn.predict(data), held.predict(data), rtol=1e-8, atol=1e-9)


def test_draws_repeat_the_inversion_and_all_earlier_shocks(flows):
    """The flows are declared exact, so each draw of the slope can be built by hand."""
    halves = flows.assign(flow=lambda rows: rows.flow + 0.5)
    options = {"goods_share": 0.7, "labor_share": 0.8}
    first, second = {"productivity": {"z03": 1.2}}, {"commuting_cost": 0.9}
    model = gv.UrbanCommuting(gv.ppml(COSTS, halves), **options).counterfactual(**first).model
    bands = model.counterfactual(**second, draws=3, level=0.5, seed=1, survey_weight=0).bands
    totals, inverted = halves.by_location(), []
    for number, epsilon in bands.draws["epsilon"].items():
        costs = halves.to_matrix("commuting_cost")
        own = gv.UrbanCommuting.from_totals(
            totals.residents, totals.employment, costs, epsilon=epsilon, **options
        )
        own = own.counterfactual(**first).model
        inverted.append(own.fundamentals["amenity"])
        assert_allclose(
            bands.samples("rent").loc[number],
            own.counterfactual(**second).changes["rent"],
            rtol=1e-8,
        )
    assert_allclose(
        bands.fundamentals["amenity"].T, [np.min(inverted, 0), np.max(inverted, 0)], rtol=1e-8
    )


def test_a_sweep_spans_the_models_built_by_hand(flows):
    wages, costs = flows.locations["wage"], gv.trade_costs(flows, -1.0, sigma=4)

    def model(**changed):
        return gv.TradeCommuting(
            flows, **{"wages": wages, "trade_cost": costs, "epsilon": 3.0} | changed
        )

    grid, shock = {"sigma": [3, 5], "goods_share": [0.6, 0.7, 0.8]}, {"productivity": {"z01": 1.1}}
    result = model().counterfactual(**shock, sweep=grid)
    wages[:] = 1  # The model keeps what it was given.
    wages = flows.locations["wage"]
    each = [
        model(sigma=s, goods_share=g).counterfactual(**shock)
        for s in (3, 5)
        for g in grid["goods_share"]
    ]
    assert_allclose(result.bands.draws["welfare"], [own.welfare for own in each], rtol=1e-12)
    jobs = pd.DataFrame([own.changes["employment"] for own in each])
    assert_allclose(result.bands.changes["employment"].T, [jobs.min(), jobs.max()], rtol=1e-12)
    assert result.bands.level is None and "Range over a sweep of sigma and goods_share" in repr(
        result
    )


def test_draws_and_a_sweep_together_cover_each_combination(fit):
    def band(model, **options):
        return model.counterfactual(commuting_cost=0.9, draws=5, level=0.6, seed=2, **options).bands

    both = band(gv.UrbanCommuting(fit), sweep={"agglomeration": [-0.1, 0.0]}).changes["employment"]
    each = [
        band(gv.UrbanCommuting(fit, agglomeration=a)).changes["employment"] for a in (-0.1, 0.0)
    ]
    assert_allclose(both["lower"], np.minimum(*each)["lower"])
    assert_allclose(both["upper"], np.maximum(*each)["upper"])


def test_a_bootstrap_or_a_table_gives_the_draws(fit, flows):
    model, boot = gv.GranularCity(fit), gv.bootstrap(fit, "commuters", reps=5, seed=0)
    for draws in (boot, boot.draws):
        bands = model.counterfactual(land={"z02": 1.5}, draws=draws, seed=0).bands
        assert_allclose(bands.draws["epsilon"], -boot.draws.iloc[:, 0])
    given = pd.DataFrame({"sigma": [3.0, 4.0, 6.0]})
    assert list(model.counterfactual(land=1.1, draws=given).bands.draws["sigma"]) == [3, 4, 6]
    with pytest.raises(gv.OptionError, match="not of the fit"):
        gv.GranularCity(gv.ppml(COSTS, flows.filter(own=False))).counterfactual(land=2, draws=boot)


def test_an_estimate_in_place_of_a_parameter_is_drawn_too(flows):
    inputs = {"wages": "wage", "trade_cost": gv.trade_costs(flows, -1.0, sigma=4), "sigma": 4}
    estimate = gv.estimate_epsilon(flows, **inputs)
    model = gv.TradeCommuting(flows, epsilon=estimate, **inputs)
    assert model.parameters["epsilon"] == estimate.epsilon
    drawn = model.counterfactual(productivity={"z01": 1.1}, draws=60, seed=0).bands.draws["epsilon"]
    assert drawn.std() == pytest.approx(estimate.fit.se().iloc[0], rel=0.35)
    with pytest.raises(gv.OptionError, match="gives 'epsilon', not 'sigma'"):
        gv.StructuralTrade(flows, sigma=estimate)


def test_trip_chains_draw_every_step():
    trips, commuting, times = simulated_trips(0, size=7, people=20_000)
    estimate = gv.estimate_trip_chains(
        trips, commuting, times=times, shares={"shops": 0.2, "food": 0.1}
    )
    city, replications = gv.TripChainCity(estimate), estimate.bootstrap(reps=3, by="trips", seed=0)
    result = city.counterfactual(consumption_time=0.8, draws=8, seed=0, level=0.7)
    assert (
        result.bands.draws[["shops_decay", "food_route_decay", "commuting_decay"]].std() > 0
    ).all()
    assert result.bands.welfare["lower"] < result.welfare < result.bands.welfare["upper"]
    given = city.counterfactual(consumption_time=0.8, draws=replications, seed=0).bands.draws
    assert_allclose(given["shops_decay"], replications["shops", "decay"])
    assert_allclose(given["commuting_decay"], replications["commuting", "decay"])


def test_draws_without_a_solution_are_counted_and_a_swept_value_must_have_one(fit):
    model = gv.UrbanCommuting(fit)
    with pytest.warns(gv.GravestWarning, match="1 of 4 draws have no solution.*epsilon must be"):
        result = model.counterfactual(
            amenity=1.1, draws=pd.DataFrame({"epsilon": [3.0, -1, 4, 5]}), level=0.5
        )
    assert len(result.bands.draws) == 3
    with pytest.raises(gv.GravestError, match=r"at \{'epsilon': -1\}"):
        model.counterfactual(amenity=1.1, sweep={"epsilon": [3, -1]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "draws must be"),
        ({"draws": "many"}, "draws is a number"),
        ({"draws": 50, "level": 95}, "level must be"),
        ({"draws": pd.DataFrame({"theta": [1.0, 2.0]})}, "The draws have 'theta'"),
        ({"sweep": {"theta": [1]}}, "no parameter 'theta'"),
        ({"sweep": {"epsilon": 4}}, "a list of values"),
        ({"seed": 1}, "go with draws="),
        ({"draw": 50}, "no shock or option 'draw'"),
    ],
)
def test_mistakes(fit, options, message):
    with pytest.raises(gv.OptionError, match=message):
        gv.UrbanCommuting(fit).counterfactual(amenity=1.1, **options)


def test_observed_flows_have_nothing_to_draw(flows):
    with pytest.raises(gv.OptionError, match="built from a fit"):
        gv.UrbanCommuting(flows, epsilon=5).counterfactual(amenity=1.1, draws=50)


def test_bands_cover_the_truth(fit):
    """The fitted city is the truth, and each sample draws its people anew. Nine draws span 80%.

    Locations miss together, so it takes 120 samples for the limits to be three errors wide.
    """
    truth, shock = gv.GranularCity(fit), {"productivity": {"z05": 1.2}}
    changes, inside = truth.counterfactual(**shock).changes, []
    for seed in range(120):
        model = gv.GranularCity(gv.ppml(COSTS, truth.draw(seed=seed), vcov="hetero"))
        bands = model.counterfactual(**shock, draws=9, level=0.8, seed=seed).bands.changes
        inside += [changes[v].between(*bands[v].to_numpy().T) for v in ("rent", "employment")]
    assert 0.7 < np.mean(inside) < 0.9


def test_plots_and_tables_show_the_bands(fit):
    model = gv.UrbanCommuting(fit)
    result = model.counterfactual(
        commuting_cost=0.9, draws=5, level=0.6, seed=0, sweep={"agglomeration": [-0.1, 0]}
    )
    ends = 100 * (result.bands.changes["residents"] - 1)
    segments = gv.plot.changes(result).collections[0].get_segments()
    order = result.changes["residents"].sort_values().index
    assert_allclose([segment[:, 0] for segment in segments], ends.loc[order])
    lower, upper, width = (
        ax.collections[-1].get_array() for ax in gv.plot.change_map(result).child_axes[1:4]
    )
    assert_allclose([lower, upper], ends.T)
    assert_allclose(width, ends["upper"] - ends["lower"])
    welfare = 100 * (result.bands.welfare - 1)
    assert_allclose(gv.plot.welfare(result).collections[0].get_segments()[0][:, 0], welfare)
    bars = np.array(gv.plot.sweep(result).collections[0].get_segments())[:, :, 1]
    assert_allclose([bars.min(), bars.max()], welfare)
    assert "[{:.3f}, {:.3f}]".format(*welfare) in gv.table(result).to_text()
    assert "band" in gv.plot.concentration(result).get_legend().get_texts()[0].get_text()
    assert len(gv.plot.density_gradient(result, "z00").collections) == 1
    plain = model.counterfactual(commuting_cost=0.9)
    assert not gv.plot.change_map(plain).child_axes and "[" not in gv.table(plain).to_text()
    assert len(gv.plot.treatment(result, ["z01"], "wage").collections) == 6


def test_given_draws_add_no_noise_of_their_own(fit):
    model = gv.UrbanCommuting(fit, goods_share=np.float64(0.7))
    same = model.counterfactual(commuting_cost=0.9, draws=pd.DataFrame({"goods_share": [0.7] * 3}))
    assert_allclose(same.bands.welfare, same.welfare, rtol=1e-12)
    boot = gv.bootstrap(fit, reps=3, seed=0)
    first, second = (model.counterfactual(commuting_cost=0.9, draws=boot).bands for _ in range(2))
    assert first.draws.equals(second.draws)


def test_swept_values_have_labels_and_should_span_the_models_own(flows):
    wages = flows.locations["wage"]
    model = gv.UrbanCommuting(flows, epsilon=5, goods_share=0.7, wages=wages)
    for values, labels in (
        ([wages, wages**2], ["value 1", "value 2"]),
        ({"survey": wages, "tax": wages**2}, ["survey", "tax"]),
    ):
        result = model.counterfactual(commuting_cost=0.9, sweep={"wages": values})
        assert [tick.get_text() for tick in gv.plot.sweep(result).get_xticklabels()] == labels
    with pytest.warns(gv.GravestWarning, match="does not span the model's own 5"):
        model.counterfactual(commuting_cost=0.9, sweep={"epsilon": np.linspace(2, 3, 2)})


def test_a_service_is_out_of_reach_of_later_changes(flows):
    pull = flows.locations["wage"] ** 6
    services = {"shops": gv.Service(0.1, pull, 2.0, 4.0, {"HH": 1})}
    hours = flows.to_matrix("minutes") / 60
    city = gv.TripChainCity(flows, times=hours, commuting_decay=1.0, services=services)
    pull.iloc[:5] *= 10
    result = city.counterfactual(consumption_time=0.5, sweep={"agglomeration": [0.0]})
    assert_allclose(result.bands.welfare, result.welfare, rtol=1e-12)
