"""The models behave alike, and nothing is public by accident."""

import dataclasses
import inspect
import pkgutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from docs.write_api import members, public
from gravest.cli.study._values import public_models

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
BOOM = {"productivity": {"z03": 1.1}}


@cache
def model_of(kind):
    flows = gv.simulate_city(10, 20_000)
    fit = gv.ppml("flow ~ log(commuting_cost) | origin + destination", flows, vcov="iid")
    wages, hours = flows.locations["wage"], flows.to_matrix("minutes") / 60
    shops = gv.Service(0.1, wages**6, 2.0, 4.0, {"HH": 0.6, "WH": 0.4})
    if kind == "TaxSorting":
        return gv.TaxSorting(
            {"unskilled": fit, "skilled": fit},
            wages={"unskilled": 3e4 * wages, "skilled": 6e4 * wages**2},
            rents=wages,
            housing_supply=2.0,
            tax=gv.BracketTax({1e4: 0.2}),
            income_elasticity={"unskilled": 7, "skilled": 12},
            rent_elasticity={"unskilled": -2, "skilled": -3},
            substitution=1.6,
        )
    keywords = {
        "UrbanCommuting": {"goods_share": 0.7},
        "StructuralTrade": {"sigma": 5},
        "TradeCommuting": {"wages": wages, "trade_cost": flows.distances() ** 0.4},
        "TripChainCity": {"times": hours, "commuting_decay": 1.0, "services": {"shops": shops}},
    }
    return getattr(gv, kind)(fit, **keywords.get(kind, {}))


@pytest.fixture(params=list(public_models()))
def model(request):
    return model_of(request.param)


def test_models_are_built_alike(model):
    source, *keywords = inspect.signature(type(model)).parameters.values()
    assert source.name == "source" and {each.kind for each in keywords} == {source.KEYWORD_ONLY}
    assert set(model.parameters) <= {each.name for each in keywords}
    assert model.fundamentals.index.name == "id"
    assert repr(model).startswith(f"<{type(model).__name__} of 10 locations")
    with pytest.raises(AttributeError, match="immutable"):
        model.sigma = 3
    with pytest.raises(gv.OptionError, match="no keyword 'theta'"):
        type(model)(None, theta=3)


def test_results_are_alike(model):
    result = model.counterfactual(**BOOM)
    assert type(result) is gv.Counterfactual and type(result.model) is type(model)
    assert result.changes.index.equals(model.fundamentals.index)
    assert any(column.startswith("wage") for column in result.changes)
    assert type(result.flows) is type(model.flows)
    assert result.residual <= 1e-12 and result.iterations > 0 and result.totals
    assert np.mean(result.welfare) > 1
    assert_allclose(model.counterfactual().changes, 1, atol=1e-11)
    assert_allclose(model.counterfactuals({"a": BOOM})["a"].changes, result.changes, rtol=1e-10)
    assert len(gv.table(result).to_frame())


def test_a_chain_that_undoes_a_shock_returns_to_the_baseline(model):
    there = model.counterfactual(**BOOM)
    back = there.model.counterfactual(productivity={"z03": 1 / 1.1})
    assert_allclose(there.changes * back.changes, 1, rtol=1e-9)
    assert_allclose(there.welfare * back.welfare, 1, rtol=1e-9)


def test_bands_are_alike_on_any_executor(model):
    first, second = (
        model.counterfactual(**BOOM, draws=7, level=0.7, seed=0, executor=threads)
        for threads in (1, 2)
    )
    bands = first.bands
    pd.testing.assert_frame_equal(bands.changes, second.bands.changes, check_exact=True)
    assert list(bands.changes.columns.unique(0)) == list(first.changes)
    assert list(bands.fundamentals.columns.unique(0)) == list(model.fundamentals)
    assert np.all(bands.welfare["upper"] > bands.welfare["lower"])
    assert gv.plot.changes(first).collections and gv.plot.welfare(first).collections


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        ({"productivity": {"nowhere": 1.1}}, "'nowhere'"),
        ({"productivity": -1}, "productivity"),
        ({"productivity": np.ones(10)}, "productivity"),
        ({"productivty": 1.1}, "no shock or option 'productivty'"),
    ],
)
def test_mistakes_are_reported_alike(model, shock, message):
    with pytest.raises(gv.GravestError, match=message):
        model.counterfactual(**shock)


def test_modules_are_private():
    names = [each.name for each in pkgutil.walk_packages(gv.__path__, "gravest.") if not each.ispkg]
    assert [name for name in names if "._" not in name] == ["gravest.plot"]
    assert {name for name in vars(gv.plot) if name[0] != "_"} == set(gv.plot.__all__)


def test_all_that_is_public_is_described():
    for name, thing in public().items():
        assert thing.__doc__ and not thing.__doc__.startswith(f"{name}("), name
        if isinstance(thing, type) and not issubclass(thing, Exception):
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
            described = {own for own, member in members(thing).items() if inspect.getdoc(member)}
            for own in {*dir(thing), *(each.name for each in fields)} - described:
                assert own.startswith("_") or own in thing.__doc__, f"{name}.{own}"


def test_models_have_no_other_attributes(model):
    assert {name for name in vars(model) if name[0] != "_"} <= set(members(type(model)))


@pytest.mark.parametrize("name", gv.plot.__all__)
def test_every_plot_takes_axes(name):
    assert inspect.signature(getattr(gv.plot, name)).parameters["ax"].default is None


@pytest.mark.parametrize(
    "call",
    [
        *(gv.first_stages, gv.instrument_tests, gv.bootstrap, gv.market_access, gv.reset_test),
        *(gv.correct_bias, gv.split_business_trips, gv.decompose_ease, gv.read_acs_migration),
        *(gv.plot.flow_sizes, gv.plot.flow_map, gv.plot.gravity, gv.plot.changes),
        lambda wrong: gv.wald_test(wrong, "x"),
        lambda wrong: gv.effects_frame(wrong, "origin"),
    ],
)
def test_a_wrong_first_argument_is_named(call):
    with pytest.raises(gv.OptionError, match="DataFrame"):
        call(pd.DataFrame({"x": [1]}))


def test_readers_show_the_keywords_that_they_share():
    assert inspect.signature(gv.read_flows).parameters["sheet"].default is None
    assert inspect.signature(gv.read_lodes).parameters["missing"].default == "error"
    assert list(inspect.signature(gv.Network).parameters)[-4:-1] == ["encoding", "decimal", "sheet"]
