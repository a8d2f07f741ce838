"""What is loaded does what the original did, and a file can only describe a model."""

import dataclasses
import datetime
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import gravest as gv
from gravest.cli.study._values import public_models
from gravest.data.flows.reading._assemble import Assembled
from gravest.equilibrium._bands import FURTHER_TABLES
from gravest.records import _file, _names, _recipes
from gravest.records._record import Saveable
from tests.records import examples
from tests.records.examples import BOOM, EXAMPLES, SAVED, figures

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")


@pytest.fixture
def again(tmp_path):
    return lambda value, **options: gv.load(value.save(tmp_path / "saved.gravest", **options))


def edited(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(manifest := json.loads(members["record.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"record.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_result_keeps_its_tables_and_its_model(name, again):
    model, shocks = EXAMPLES[name]()
    result = model.counterfactual(**shocks)
    loaded = again(result)
    assert type(loaded) is gv.Counterfactual and type(loaded.model) is type(model)
    for table in ("changes", *FURTHER_TABLES):
        if getattr(result, table) is not None:
            assert_frame_equal(getattr(loaded, table), getattr(result, table), check_exact=True)
    assert loaded.totals == result.totals and loaded.summary() == result.summary()
    assert str(gv.table(loaded)) == str(gv.table(result))
    assert loaded.model.summary() == result.model.summary()
    for found, expected in zip(figures(loaded), figures(result), strict=True):
        assert_allclose(found, expected, rtol=1e-13)
    assert name != "tiled" or loaded.flows.tiled


@pytest.mark.parametrize("name", ["urban", "trip_chains"])
def test_a_loaded_model_draws_the_same_bands(name, again):
    model, shocks = EXAMPLES[name]()
    chained = model.counterfactual(**shocks).model
    first, second = (
        each.counterfactual(**BOOM, draws=3, level=0.5, seed=1)
        for each in (chained, again(chained))
    )
    if name == "urban":
        assert gv.plot.changes(again(first)).collections
    assert_frame_equal(first.bands.draws, second.bands.draws, rtol=1e-12)
    bands = again(first.bands)
    assert_frame_equal(bands.at(0.4).changes, first.bands.at(0.4).changes, check_exact=True)
    assert bands.summary() == first.bands.summary()


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.gravest")), ids=lambda path: path.stem)
def test_files_of_every_version_open(path, recwarn):
    expected = json.loads(path.with_suffix(".json").read_text())
    results = gv.load(path)
    assert_allclose(results["bands"].bands.welfare, expected["bands"].pop(), rtol=1e-14)
    for name, own in expected.items():
        for found, values in zip(figures(results[name]), own, strict=True):
            assert_allclose(found, values, rtol=1e-9)
    assert not [each for each in recwarn if "differs from the saved" in str(each.message)]


def test_the_table_of_names_is_complete():
    assert (SAVED / f"version_{_file.VERSION}.gravest").exists()
    assert set(public_models()) < set(_names.MODELS)
    assert set(_names.FLOWS.values()) == set(Assembled._fields)
    for name, kind in _names.RECORDS.items():
        record = kind.resolve()
        fields = getattr(record, "_fields", None) or [
            each.name for each in dataclasses.fields(record) if each.init
        ]
        assert set(kind.members.values()) == set(fields), name
    listed = {kind.resolve() for kind in (_names.MODELS | _names.RECORDS).values()}
    for name in gv.__all__:
        thing = getattr(gv, name)
        if isinstance(thing, type) and thing.__module__.startswith("gravest.models"):
            assert thing in listed, name
            assert issubclass(thing, Saveable) or not name.endswith("Estimate"), name


def test_other_results_and_systems(again):
    simulation = examples.granular()[0].simulate(4, seed=0, **BOOM)
    assert_frame_equal(again(simulation).changes(), simulation.changes(), check_exact=True)
    assert "p95" in simulation.summary()
    estimate = examples.trip_estimate()
    assert_series_equal(again(estimate).travel_access(), estimate.travel_access())
    system, shock = gv.UrbanCommuting(examples.fit(), agglomeration=-0.1).system, {"residents": 1.1}
    moved = system.counterfactual({"residents": {("z1", "z2"): 1.5}})
    assert_frame_equal(again(moved).model.first_order(shock), moved.model.first_order(shock))
    assert "radius" in system.summary() and "residents" in moved.summary()


def test_the_summary_states_the_shock_and_its_effect(capsys):
    model, _ = EXAMPLES["granular"]()
    result = model.counterfactual(productivity=1.1)
    text = result.summary()
    assert capsys.readouterr().out == text + "\n"
    assert "Shock: productivity=1.1\n" in text and "GranularCity" in text
    assert f"{100 * (result.welfare - 1):+.3f}" in text
    assert "sigma=4," in model.summary() and examples.GRAVITY in model.summary()


def test_a_function_is_saved_as_what_it_gave_at_the_time(again):
    model, results = EXAMPLES["granular"]()[0], {}
    for place in ("z1", "z2"):
        results[place] = model.counterfactual(
            commuting_cost=lambda rows: 1 - 0.2 * (rows.origin == place)  # noqa: B023 (the point)
        )
    loaded = again(results["z1"]).model
    assert_frame_equal(loaded.fundamentals, results["z1"].model.fundamentals)
    assert_frame_equal(again(loaded).fundamentals, loaded.fundamentals)


def test_a_panel_on_a_frame_keeps_its_other_columns_but_no_function_for_other_years(again):
    rows = examples.flows().to_frame().rename(columns={"origin": "exporter"})
    rows = rows.rename(columns={"destination": "importer"})
    rows["new"] = 0.1 * (rows.exporter != rows.importer)
    panel = pd.concat([rows.assign(year=1), rows.assign(year=2)], ignore_index=True)
    fit = gv.ppml("flow ~ log(distance) | exporter^year + importer^year", panel)
    world = gv.StructuralTrade(fit, sigma=5, period=1, tariff_rate=lambda rows: rows.new / 2)
    loaded = again(world)
    assert_series_equal(*(own.counterfactual(tariff_rate="new").welfare for own in (loaded, world)))
    with pytest.raises(gv.GravestError, match="build it again with the function"):
        loaded.counterfactual(tariff_rate="new", sweep={"period": [1, 2]})


def test_code_is_refused_and_the_tables_can_be_saved_alone(again, tmp_path):
    model, shocks = examples.taxes(lambda income: 0.2 * income)
    result = model.counterfactual(**shocks)
    with pytest.raises(gv.OptionError, match=r"Cannot save tax: .*BracketTax.*model=False"):
        again(result)
    assert not list(tmp_path.iterdir())
    loaded = again(result, model=False)
    assert_series_equal(loaded.welfare, result.welfare)
    assert "welfare, skilled" in loaded.summary()
    with pytest.raises(gv.OptionError, match="model=False"):
        loaded.flows  # noqa: B018

    class Mine(gv.GranularCity):
        pass

    with pytest.raises(gv.OptionError, match="which is a Mine"):
        again(Mine(examples.fit()))


def test_files_that_were_inputs_are_saved_by_value(tmp_path):
    places, zones = tmp_path / "places.csv", tmp_path / "zones.csv"
    examples.flows().locations.to_csv(places)
    zones.write_text("id,zone\n" + "".join(f"z{n},0{n // 2}\n" for n in range(6)))
    model = gv.TradeCommuting.from_fundamentals(
        productivity=1.0,
        ease=examples.hours() ** -2,
        trade_cost=examples.hours() ** 0.3,
        epsilon=3,
        locations=str(places),
    ).aggregate(zones, source="id", target="zone")
    path = model.save(tmp_path / "model.gravest")
    places.unlink()
    zones.unlink()
    assert_frame_equal(gv.load(path).fundamentals, model.fundamentals)


def test_a_matrix_on_disk_goes_into_the_file(again, tmp_path):
    model, _ = EXAMPLES["tiled"]()
    np.save(file := tmp_path / "ratios.npy", 1 - 0.01 * np.arange(36.0).reshape(6, 6))
    ratios = gv.open_matrix(file, ids=list(examples.wages().index))
    result = model.counterfactual(commuting_cost=ratios)
    expected = result.model.fundamentals
    path = result.save(tmp_path / "saved.gravest")
    file.unlink()
    assert_frame_equal(again(gv.load(path)).model.fundamentals, expected)  # Over its own file.


def test_tables_keep_their_types(tmp_path):
    frame = pd.DataFrame(
        {
            "text": pd.array(["a", None], "str"),
            ("a", 1): pd.Categorical([2, 1], [2, 1], ordered=True),
            3: pd.array([1, None], "Int64"),
            "mixed": [1, "x"],
            "objects": pd.Series(["a", None], dtype=object),
            "day": [datetime.date(2020, 1, 1), None],
            "time": pd.to_datetime(["2020-01-01", None], utc=True),
            "flag": [True, False],
        }
    ).set_axis(pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["id", None]))
    others = [pd.Period("2020Q1"), pd.Timestamp("2020"), {(1, "a"): -np.inf}, np.int8(3), b"\0"]
    loaded = gv.load(_file.save([frame, frame.iloc[:0], others], tmp_path / "values.gravest"))
    assert_frame_equal(loaded[0], frame, check_exact=True)
    assert_frame_equal(loaded[1], frame.iloc[:0])
    assert loaded[2] == others


def test_a_result_opens_without_solving(again, monkeypatch):
    result = EXAMPLES["granular"]()[0].counterfactual(**BOOM)
    monkeypatch.delattr(_recipes.Calls, "model")
    assert again(again(result)).summary() == result.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file, model: file.update(version=99), "Upgrade"),
        (lambda file, model: model.update({"class": "write_results"}), "does not know"),
        (lambda file, model: model.update(start="save"), "damaged"),
        (lambda file, model: model["steps"].append(["save", {"path": "x"}]), "damaged"),
        (lambda file, model: model["steps"][0][1].update(checkpoint="x"), "does not take"),
        (lambda file, model: model["arguments"].update(locations="x.csv"), "names a file"),
        (lambda file, model: file["members"].append("gone.npy"), "damaged"),
    ],
)
def test_a_file_can_only_describe_a_model(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = EXAMPLES["from_totals"]()[0].counterfactual(**BOOM).model.save("model.gravest")
    with pytest.raises(gv.DataError, match=message):
        gv.load(edited(path, lambda file: change(file, file["objects"][-1])))
    assert [each.name for each in tmp_path.iterdir()] == ["model.gravest"]


def test_a_model_that_comes_out_otherwise_warns(tmp_path):
    path = EXAMPLES["granular"]()[0].counterfactual(**BOOM).model.save(tmp_path / "model.gravest")
    edited(path, lambda file: file["objects"][-1]["arguments"].update(sigma=5))
    with pytest.warns(gv.GravestWarning, match="differs from the saved one in 'sigma', 'flows'"):
        gv.load(path)
