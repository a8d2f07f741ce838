"""Totals, subtotals and net flows are never places, and places are never taken for them."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
PLACES = ["Ayr", "Bex", "Cam", "Dol", "Ely", "Fez", "Gap"]


def simulated(size=7, scale=300, seed=0):
    rng = np.random.default_rng(seed)
    names = PLACES if size == 7 else [f"p{n}" for n in range(size)]
    return pd.DataFrame(rng.poisson(scale * rng.lognormal(0, 1, (size, size))), names, names)


def with_sums(matrix, groups, order):
    for label, members in groups.items():
        matrix = matrix.assign(**{label: matrix[members].sum(axis=1)})
        matrix.loc[label] = matrix.loc[members].sum()
    return matrix.loc[order, order]


def as_list(matrix):
    return (
        matrix.rename_axis(index="origin", columns="destination")
        .stack()
        .rename("flow")
        .reset_index()
    )


def assert_is(flows, matrix):
    pd.testing.assert_frame_equal(
        flows.to_matrix(),
        matrix.sort_index().sort_index(axis=1).astype(float),
        check_names=False,
    )


@pytest.mark.parametrize("word", ["Totaal", "合計", "0", "Whole country"])
def test_a_total_has_any_name_and_the_user_can_overrule(word, saved):
    path = saved(f"from,A,B,C,{word}\nA,10,2,3,15\nB,4,20,5,29\nC,1,6,30,37\n{word},15,28,38,81\n")
    with pytest.warns(gv.GravestWarning, match=f"left out '{word}'.*margins='none'"):
        assert gv.read_flows(path, rows="origin").to_frame().flow.sum() == 81
    assert gv.read_matrix(path).shape == (3, 3)
    assert len(gv.read_flows(path, rows="origin", margins="none")) == 16
    assert len(gv.Flows.from_matrix(gv.read_matrix(path, margins="none"))) == 9
    with pytest.warns(gv.GravestWarning, match="names 'Z', which is no origin"):
        assert len(gv.read_flows(path, rows="origin", margins=[word, "Z"])) == 9


def test_a_small_list(saved):
    text = "origin;destination;flow\nA;Alle;30\nA;B;10\nA;C;20\nB;Alle;9\nB;A;4\nB;C;5\n"
    assert gv.read_flows(saved(text)).to_frame().flow.sum() == 39
    assert gv.read_flows(saved(text.replace("Alle", ""))).to_frame().flow.sum() == 39


@pytest.mark.parametrize("last", ["Razem,,{}", "Razem,Razem,{}"])
def test_one_closing_total(last, saved):
    matrix = simulated()
    text = as_list(matrix).to_csv(index=False) + last.format(matrix.sum(axis=None))
    assert_is(gv.read_flows(saved(text)), matrix)


NORTH, SOUTH = PLACES[:3], PLACES[3:]
HALVES = {"N": NORTH, "S": SOUTH, "Z": PLACES}
GROUPS = {
    "before": (HALVES, ["Z", "N", *NORTH, "S", *SOUTH]),
    "after": (HALVES, [*NORTH, "N", *SOUTH, "S", "Z"]),
    "at the end": (HALVES, [*PLACES, "N", "S", "Z"]),
    "scattered": ({"Bloc": ["Ayr", "Dol", "Gap"], "Z": PLACES}, sorted([*PLACES, "Bloc", "Z"])),
    "nested": (HALVES | {"SW": SOUTH[:2]}, ["Z", "N", *NORTH, "S", "SW", *SOUTH]),
    "one member": (
        {"N": NORTH, "M": ["Dol"], "S": SOUTH[1:], "Z": PLACES},
        ["Z", "N", *NORTH, "M", "Dol", "S", *SOUTH[1:]],
    ),
}


@pytest.mark.parametrize("kind", GROUPS)
@pytest.mark.parametrize("unit", [1, 10])
def test_subtotals(kind, unit):
    published = (with_sums(simulated(), *GROUPS[kind]) / unit).round() * unit
    assert_is(gv.read_flows(as_list(published)), published.loc[PLACES, PLACES])


def test_subtotals_of_a_single_origin_by_their_codes():
    counties = {"01001": 412, "01003": 95, "01005": 1730, "02010": 260, "02020": 77, "04001": 58}
    listed = counties | {"01000": 2237, "02000": 337, "04000": 58, "00000": 2632}
    rows = pd.DataFrame({"origin": "09001", "destination": listed.keys(), "flow": listed.values()})
    found = gv.read_flows(rows).to_frame()
    assert dict(zip(found.destination, found.flow, strict=True)) == counties


def test_movers_inflow_and_net_beside_a_matrix_with_stayers(saved):
    matrix = simulated()
    leaving, arriving = (matrix.sum(axis=axis) - np.diag(matrix) for axis in (1, 0))
    published = matrix.assign(Zu=arriving, Fort=leaving, Saldo=arriving - leaving)
    assert_is(gv.read_flows(saved(published.to_csv()), rows="origin"), matrix)
    assert_is(gv.read_flows(as_list(published.T)), matrix.T)


def test_totals_that_count_suppressed_cells():
    matrix = simulated(12, scale=20)
    published = with_sums(matrix, {"Z": list(matrix)}, [*matrix, "Z"])
    flows = gv.read_flows(as_list(published.mask(published < 8, -1)), missing_value=-1)
    assert_is(flows, matrix.mask(matrix < 8))


def test_margins_within_periods_and_sectors_and_under_a_condition():
    keys = [(year, mode, sex) for year in (2010, 2011) for mode in "ab" for sex in "FM"]
    matrices = {key: simulated(seed=seed) for seed, key in enumerate(keys)}
    rows = pd.concat(
        as_list(with_sums(each, {"Z": PLACES}, [*PLACES, "Z"])).assign(
            year=year, mode=mode, sex=sex
        )
        for (year, mode, sex), each in matrices.items()
    )
    # One year has no totals, and those of the men are wrong.
    rows = rows[(rows.year == 2010) | ((rows.origin != "Z") & (rows.destination != "Z"))]
    options = {"period": "year", "sector": "mode"}
    spoilt = rows.assign(flow=rows.flow.mask(rows.sex == "M", 1000))
    flows = gv.read_flows(spoilt, where="sex == 'F'", **options)
    for year, mode, sex in keys[::2]:
        assert_is(flows.filter(periods=year, sectors=mode), matrices[year, mode, sex])
    some = "(sex == 'F') & (origin != 'Ayr') & (destination != 'Bex') & (destination != 'Cam')"
    assert "Z" not in gv.read_flows(rows, where=some, **options).locations.index


def test_a_total_of_more_than_is_listed_is_a_doubt_whose_remedy_works():
    matrix = simulated(15)
    rows = as_list(matrix.assign(Z=(1.1 * matrix.sum(axis=1)).round()))
    with pytest.warns(gv.GravestWarning, match="may be a sum") as said:
        assert "Z" in gv.read_flows(rows).locations.index
    remedy = re.search(r"margins=(\[.*?\])", str(said[0].message))[1]
    assert_is(gv.read_flows(rows, margins=ast.literal_eval(remedy)), matrix)


def test_places_are_not_margins_by_chance():
    rng = np.random.default_rng(1)
    tables = [np.outer([1, 2, 3], [1, 2, 3]), np.outer([10, 25, 35], [3, 4, 7]), np.eye(4)]
    tables += [np.pi * (1 - np.eye(3)), np.ones((3, 3))]
    for size in rng.integers(3, 9, 40):
        tables.append(rng.poisson(rng.choice([0.5, 3, 20]) * rng.lognormal(0, 1, (size, size))))
    # One place draws half of every origin's commuters, on average.
    tables.append(rng.poisson(np.r_[39 * 5, np.full(39, 5)], (40, 40)))
    for table in tables:
        names = [f"p{n}" for n in range(len(table))]
        rows = as_list(pd.DataFrame(table, names, names)).query("flow > 0")
        assert gv.read_flows(rows).to_frame().flow.sum() == pytest.approx(table.sum())


def test_a_sample_of_a_large_list_finds_its_margins():
    matrix = simulated(420, scale=0.5)
    names = list(matrix)
    groups = {"N": names[:150], "S": names[150:], "Z": names}
    rows = as_list(with_sums(matrix, groups, ["Z", "N", *names[:150], "S", *names[150:]]))
    assert_is(gv.read_flows(rows.query("flow > 0")), matrix)
