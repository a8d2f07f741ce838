"""What a user might give a model by mistake."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.models.economies import City, labelled
from tests.simulated import pairs

DATA = (
    pairs(level=4).rename(columns={"o": "exporter", "d": "importer"}).sample(frac=1, random_state=0)
)


def world(formula="y ~ x + z | exporter + importer", data=DATA, **options):
    return gv.StructuralTrade(gv.ppml(formula, data), sigma=5, **options)


def test_the_ends_follow_their_names_not_their_order():
    output = world("y ~ x + z | importer + exporter").fundamentals["output"]
    assert_allclose(output.rename(int).sort_index(), DATA.groupby("exporter").y.sum())
    with pytest.warns(gv.GravestWarning, match="'a' is taken as the origin"):
        world("y ~ x | a + b", DATA.rename(columns={"exporter": "a", "importer": "b"}))


def test_covariates_keep_the_types_of_the_data_and_never_align_by_position():
    data = DATA.rename(columns={"exporter": "origin", "importer": "destination"})
    model = world("y ~ x + z | origin + destination", data)
    cheaper = {"x": lambda rows: rows.x - (rows.origin == 1) * (rows.destination != 1)}
    assert model.counterfactual(covariates=cheaper).welfare["1"] > 1.01
    with pytest.raises(gv.OptionError, match="order of your data"):
        model.counterfactual(covariates={"z": data.z})
    with pytest.warns(gv.GravestWarning, match="change no pair"):
        model.counterfactual(covariates={"z": lambda rows: rows.z})


def test_baselines_that_are_not_what_the_model_needs():
    with pytest.warns(gv.GravestWarning, match="no domestic sales in '1'"):
        world(data=DATA.query("exporter != 1 or importer != 1"))
    with pytest.raises(gv.OptionError, match="fit of flows"):
        world("I(y / w) ~ x | exporter + importer")
    with pytest.raises(gv.DataError, match="several rows for a pair"):
        world(data=pd.concat([DATA, DATA]))
    flows = City.random(0).model().flows
    with pytest.warns(gv.GravestWarning, match="live and work"):
        gv.UrbanCommuting(flows.filter(own=False), epsilon=5)
    with pytest.raises(gv.OptionError, match="not a panel"):
        gv.UrbanCommuting(flows, epsilon=5, period=2000)


@pytest.mark.parametrize("spillovers", [(0.2, 0), (0.12, 0.14)])
def test_spillovers_that_can_make_the_city_unstable(spillovers):
    flows = City.random(0).model().flows
    with pytest.warns(gv.GravestWarning, match="unstable"):
        gv.UrbanCommuting(
            flows, epsilon=6.83, agglomeration=spillovers[0], amenity_spillover=spillovers[1]
        )


def test_shocks_that_can_do_nothing():
    city = City.random(0).model()
    closed = city.counterfactual(commuting_cost={("000", "001"): np.inf}).model
    with pytest.warns(gv.GravestWarning, match="without flow"):
        closed.counterfactual(commuting_cost={("000", "001"): 0.5})
    with pytest.raises(gv.OptionError, match="no floor space"):
        city.effects_by_degree(floor_space=2)
    with pytest.raises(gv.OptionError, match="A scenario is a mapping"):
        city.counterfactuals({"productivity": 1.1})
    with pytest.raises(gv.OptionError, match="whole number"):
        city.effects_by_degree(degrees=-1, amenity=1.1)


def test_labelled_exponents_align_by_name():
    shares = dict.fromkeys("ab", labelled(np.random.default_rng(0).random((4, 4))))
    left = pd.DataFrame([[2.0, 0.3], [0.1, 1.0]], list("ab"), list("ab"))
    first, second = (
        gv.ElasticitySystem(shares, left=each, partner=np.eye(2) / 5).counterfactuals(
            {1: {"a": 1.1}}
        )[1]
        for each in (left.to_numpy(), left.iloc[::-1, ::-1])
    )
    assert_allclose(first.changes, second.changes)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("TripChainCity", {"commuting_decay": 1.0}),
        ("UrbanCommuting", {"epsilon": 4, "time_decay": 1}),
    ],
)
def test_ratios_given_as_new_times(model, options):
    flows = gv.simulate_city(12, 20_000, seed=0)
    hours = flows.to_matrix("minutes") / 60
    city = getattr(gv, model)(flows, times=hours, **options)
    with pytest.warns(gv.GravestWarning, match="times takes new values, and not ratios"):
        city.counterfactual(times=0 * hours + 0.9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        city.counterfactual(times=0.9 * hours)
