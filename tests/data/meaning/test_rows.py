"""Conditions, counted rows and repeated pairs. Remedies are tested by following them."""

import ast
import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import gravest as gv

PAIRS = pd.DataFrame(itertools.product("ABCDE", repeat=2), columns=["origin", "destination"])
OPTION = r"""(\w+)=("[^"]*"|'[^']*')"""


def total(flows):
    return flows.to_frame().flow.sum()


def broken_down(column, parts, sums, seed=0, unit=1):
    """Random flows of the `parts`, and `sums` of those, each rounded on its own."""
    rng = np.random.default_rng(seed)
    wide = pd.DataFrame(rng.integers(50, 900, (len(PAIRS), len(parts))), columns=parts)
    wide = pd.concat([wide, *(wide[own].sum(axis=1).rename(n) for n, own in sums.items())], axis=1)
    wide = (wide / unit).round() * unit
    rows = pd.concat([PAIRS.assign(**{column: name}, flow=flow) for name, flow in wide.items()])
    return rows.assign(moe=rng.integers(0, 500, len(rows))), wide


def remedy(message, opening):
    sentence = re.search(rf"{opening}.*?['\"]\.( |$)", str(message))[0]
    return {name: ast.literal_eval(value) for name, value in re.findall(OPTION, sentence)}


def refusal(source, **options):
    with pytest.raises(gv.DataError, match="is also in") as caught:
        gv.read_flows(source, **options)
    return str(caught.value)


def quietly(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", gv.GravestWarning)
        return gv.read_flows(source, **options)


@pytest.mark.parametrize("unit", [1, 10])
@pytest.mark.parametrize("whole", ["Yhteensä", "合計", "0", ""])
def test_a_total_under_any_name_is_found_and_each_remedy_is_right(tmp_path, whole, unit):
    rows, wide = broken_down("age group", ["1", "2", "3"], {whole: ["1", "2", "3"]}, unit=unit)
    rows.to_csv(path := tmp_path / "f.csv", index=False)
    message = refusal(path)
    assert "differ in 'age group'" in message
    assert "duplicates" not in message
    assert total(quietly(path, **remedy(message, "To count all"))) == wide[whole].sum()
    assert total(quietly(path, **remedy(message, "To read one"))) == wide["1"].sum()
    apart = quietly(path, **remedy(message, "To keep the groups"))
    assert apart.to_frame().groupby("sector").flow.sum().tolist() == wide.sum().tolist()[:3]
    for columns in (None, []):
        with pytest.warns(gv.GravestWarning, match="counts some flow twice") as caught:
            gv.read_flows(path, duplicates="sum", columns=columns)
        followed = quietly(path, columns=columns, **remedy(caught[0].message, "To count all"))
        assert total(followed) == wide[whole].sum()


def test_subtotals_in_two_breakdowns_of_a_panel_under_an_earlier_condition():
    parts = []
    expected = 0
    for year in (2019, 2020):
        sums = {"young": ["a", "b"], "old": ["d", "e"]}
        men, women = (broken_down("age", list("abcde"), sums, year + k)[0] for k in (0, 9))
        both = men.assign(flow=men.flow + women.flow)
        expected += both.flow[both.age.isin(list("abcde"))].sum()
        for sex, rows in {"m": men, "w": women, "x": both}.items():
            parts += [rows.assign(sex=sex, year=year, unit=unit) for unit in ("people", "tons")]
    rows = pd.concat(parts)
    options = remedy(refusal(rows, where="unit == 'people'"), "If the groups are parts")
    flows = quietly(rows, **options)
    assert flows.periods == [2019, 2020]
    assert total(flows) == expected


def test_a_total_that_some_pairs_lack_is_not_offered():
    rows, wide = broken_down("sex", ["F", "M"], {"T": ["F", "M"]})
    rows = rows[(rows.sex != "T") | (rows.origin != "A")]
    assert total(quietly(rows, **remedy(refusal(rows), "If the groups"))) == wide["T"].sum()


def test_overlaps_that_no_sum_proves():
    ranges = broken_down("age", ["15-64", "20-24"], {})[0]
    assert "duplicates" not in refusal(ranges)
    with pytest.warns(gv.GravestWarning, match="'15-64' and '20-24' overlap"):
        gv.read_flows(ranges, duplicates="sum")
    rows, wide = broken_down("sex", ["F", "M"], {"Total": ["F", "M"]})
    withheld = rows[rows.sex != "M"]
    assert total(quietly(withheld, **remedy(refusal(withheld), "To count"))) == wide.Total.sum()
    with pytest.warns(gv.GravestWarning, match="exact copies"):
        gv.read_flows([rows[rows.sex == "F"]] * 2, duplicates="sum")


def test_codes_that_add_up_longer_codes():
    chapters = {f"{c:02}": [f"{c:02}{h:02}" for h in range(8)] for c in range(20)}
    rows = broken_down("hs", [code for own in chapters.values() for code in own], chapters)[0]
    expected = rows.flow[rows.hs.str.len() == 4].sum()
    assert total(quietly(rows, **remedy(refusal(rows), "If the groups"))) == expected
    with pytest.warns(gv.GravestWarning, match="is the sum of"):
        flows = gv.read_flows(rows, sector="hs")
    with pytest.warns(gv.GravestWarning, match="is the sum of"):
        flows.sum_sectors()


@pytest.mark.parametrize("means", [(0.5, 0.5, 1), (2, 3, 5), (20, 30, 50), (900, 40, 30), (50, 50)])
def test_groups_that_do_not_overlap_are_summed_without_a_doubt(means):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        parts = [PAIRS.assign(mode=f"m{k}", flow=rng.poisson(m, 25)) for k, m in enumerate(means)]
        rows = pd.concat(parts)
        assert total(quietly(rows, duplicates="sum", own=True)) == rows.flow.sum()


def test_a_condition_on_groups_gives_zeros_and_one_on_pairs_does_not():
    rows = broken_down("sex", ["F", "M"], {})[0].assign(km=np.tile(np.arange(25), 2))
    rows = rows[(rows.sex == "M") | ~rows.km.isin([1, 22])]
    women = quietly(rows, where="sex == 'F'").to_matrix()
    assert women.loc["A", "B"] == women.loc["E", "C"] == 0
    near = gv.read_flows(rows, where="(SEX == 'F') & (km < 18)").to_frame()
    assert len(near) == 18
    assert near.flow.sum() == rows.flow[(rows.sex == "F") & (rows.km < 18)].sum()
    large = quietly(rows, where="(sex == 'M') & (flow > 300)").to_frame()
    assert large.flow.min() > 300
    with pytest.warns(gv.GravestWarning, match="cannot be tried"):
        gv.read_flows(rows[rows.sex == "F"], where="km != 7")


def test_a_condition_comes_before_the_checks_and_takes_ids_either_way(tmp_path):
    path = tmp_path / "f.csv"
    path.write_text("i;j;n\n1;1;1,234\n1;2;2\n2;1;3\n2;2;4\nTotal;2;6,5\nTotal;1;x\n")
    options = {"origin": "i", "destination": "j", "flow": "n"}
    assert total(quietly(path, where="i != 'Total'", **options)) == pytest.approx(10.234)
    for where in ("(i != 'Total') & (j == 2)", "(i != 'Total') & (j == '2')"):
        assert quietly(path, where=where, **options).to_frame().flow.tolist() == [2, 4]
    between = quietly(path, where="(i != j) & (i != 'Total')", own=False, **options)
    assert between.to_frame().flow.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("sex == 'f'", "They have 'F', 'M'"),
        ("gender == 'F'", "no column 'gender'"),
        ("flow < 0", "no row meets"),
        ("gap > 0", r"write ~isnan\(gap\) & \(gap > 0\)"),
        ("open('f')", "open"),
        (True, "a condition in quotes"),
    ],
)
def test_bad_conditions(where, message):
    rows = broken_down("sex", ["F", "M"], {})[0].assign(gap=[np.nan, 1] * 25)
    with pytest.raises(gv.GravestError, match=message):
        gv.read_flows(rows, where=where)


def test_rows_are_counted_only_when_asked():
    rng = np.random.default_rng(0)
    trips = PAIRS.sample(60, replace=True, random_state=0).assign(mode=rng.choice(["a", "b"], 60))
    with pytest.raises(gv.DataError, match="flow=None"):
        gv.read_flows(trips)
    counted = quietly(trips.assign(flow=7), flow=None, sector="mode").filter(sectors="a")
    expected = pd.crosstab(*(trips[trips["mode"] == "a"][end].array for end in PAIRS))
    expected = expected.reindex(index=list("ABCDE"), columns=list("ABCDE"), fill_value=0)
    assert counted.to_matrix().to_numpy().tolist() == expected.to_numpy().tolist()


def test_published_lists(data_folder):
    folder = data_folder / "published"
    commuters = gv.read_flows(folder / "nav.csv", origin="i", destination="j", flow="fij")
    assert total(commuters) == 2_306_577
    options = {"origin": "partner", "destination": "geo", "flow": "value", "period": "year"}
    young = gv.read_flows(folder / "eu_age.csv", where="age == 'Y20-24'", **options)
    assert total(young) == 4_930_359
    message = refusal(folder / "eu_age.csv", **options)
    assert "'Y15-64' is the sum of" in message
    assert "duplicates" not in message
