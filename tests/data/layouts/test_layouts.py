"""Headers, labels, years, footers and marks as agencies write them."""

import warnings

import pandas as pd
import pytest

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
BODY = "A,A,5\nA,B,11\nB,A,3\nB,B,70\n"
CODED = "01,A,01,A,5\n01,A,02,B,11\n02,B,01,A,3\n02,B,02,B,70\n"
YEARS = "A,A,1,5\nA,B,2,11\nB,A,8,3\nB,B,4,70\n"
RIGHT = [[5, 11], [3, 70]]
ENDS = {"origin": "from", "destination": "to"}


def cells(flows):
    return flows.to_matrix().to_numpy().tolist()


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("from,to,n\nfrom,to,Movers (persons)\n" + BODY, ("from", "to", "n")),
        ("from,to,n\nWohnort,Arbeitsort,Anzahl\n" + BODY, ("from", "to", "Anzahl")),
        ("Home,,Work,,n\ncode,name,code,name,\n" + CODED, ("Home name", "Work name", "n")),
        ("Title\nHome,,Work,,\ncode,name,code,name,n\n" + CODED, ("Home code", "Work code", "n")),
        ("code,from,code,to,n\n" + CODED, ("from", "to", "n")),
        ("code,from,code,to,n\n" + CODED, ("code_1", "code_2", "n")),
        ("code,from,code,to,n\n" + CODED, (0, "#2", 4)),
        (BODY, (0, 1, 2)),
        ("from,to,Movers,\n,,2019,2020\n" + YEARS, ("from", "to", "Movers 2020")),
        ("from,to,2019,2020\n" + YEARS, (0, 1, 2020)),
        ("from,to,n\nA,A,5\n,B,11\nB,A,3\n,B,70\n", ("from", "to", "n")),
        ("from,to,n\n" + BODY + "Stand,31.12.2023,\n", ("from", "to", "n")),
        ("from,to,n\n" + BODY + "\nExported: ,15072024,23:9:14\nAn office\n", ("from", "to", "n")),
        ("from,to,n\n" + BODY + "\nLegend\n:,not available\np,provisional\n", ("from", "to", "n")),
        ("from,to,n\nA,A,5 p\nA,B,11 bep\nB,A,3*\nB,B,70 (e)\n", ("from", "to", "n")),
    ],
)
def test_lists(text, columns, saved):
    origin, destination, flow = columns
    flows = gv.read_flows(saved(text), origin=origin, destination=destination, flow=flow)
    assert cells(flows) == RIGHT


@pytest.mark.parametrize(
    "text",
    [
        ",,01,02\n,,A,B\n01,A,5,11\n02,B,3,70\n",
        "Title\n\ncode,name,A,B\n01,A,5,11\n02,B,3,70\n",
        "name,code,A,B\nA,01,5,11\nB,02,3,70\n",
        ",Workplace,\nResidence,A,B\nA,5,11\nB,3,70\n",
        ",,Workplace,\n,,A,B\nResidence,A,5,11\n,B,3,70\n",
        "to,A,B\nfrom,,\nA,5,11\nB,3,70\n",
        ",A,B\n,persons,persons\nA,5,11\nB,3,70\n",
        ",01,02\n01 Ayr,5,11\n02 Bex,3,70\n",
    ],
)
def test_matrices(text, saved):
    flows = gv.read_flows(saved(text), rows="origin")
    assert cells(flows) == RIGHT and flows.columns == ["origin", "destination", "flow"]
    assert gv.read_matrix(saved(text)).to_numpy().tolist() == RIGHT


def test_the_locations_or_the_user_choose_between_code_and_name(saved):
    path = saved("code,name,Ayr,Bex\n01,Ayr,5,11\n02,Bex,3,70\n")
    for ids in (["01", "02"], ["Ayr", "Bex"]):
        places = pd.DataFrame({"id": ids, "x": [0, 900], "y": 0})
        assert list(gv.read_flows(path, rows="origin", locations=places).locations.index) == ids
        both = saved("origin,destination,flow\n01 Ayr,02 Bex,4\n02 Bex,01 Ayr,6\n", "both.csv")
        assert list(gv.read_flows(both, locations=places).locations.index) == ids
    assert list(gv.read_flows(path, rows="origin", origin="code").locations.index) == ["01", "02"]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("from,to,2019,2020\n" + YEARS, ENDS),
        ("from,to,Y2019,Y2020\nfrom,to,Movers,Movers\n" + YEARS, ENDS | {"period": "t"}),
        ("from,to,Movers,\n,,2019,2020\n" + YEARS, ENDS | {"flow": "Movers"}),
        (
            "from,to,n_2019,n_2020,km_2019,km_2020\n" + YEARS.replace("\n", ",9,9\n"),
            ENDS | {"flow": "n"},
        ),
        ("year,from,A,B\n2019,A,1,2\n2019,B,8,4\n2020,A,5,11\n2020,B,3,70\n", {"rows": "origin"}),
        (
            "to,A,B,t\nA,1,8,2019\nB,2,4,\nto,A,B,t\nA,5,3,2020\nB,11,70,\n",
            {"rows": "destination", "period": "t"},
        ),
        (",2019,,2020,\n,A,B,A,B\nA,1,2,5,11\nB,8,4,3,70\n", {"rows": "origin"}),
    ],
)
def test_panels(text, options, saved):
    flows = gv.read_flows(saved(text), **options)
    assert flows.periods == [2019, 2020] and flows.period == options.get("period", "year")
    assert cells(flows.filter(periods=2019)) == [[1, 2], [8, 4]]
    assert cells(flows.filter(periods=2020)) == RIGHT


def test_stacked_matrices_by_group(saved):
    path = saved("sex,from,A,B\nMen,A,1,2\nMen,B,8,4\nWomen,A,5,11\nWomen,B,3,70\n")
    assert cells(gv.read_flows(path, rows="origin", where="sex == 'Women'")) == RIGHT
    assert cells(gv.read_flows(path, rows="origin", sector="sex").filter(sectors="Women")) == RIGHT
    with pytest.raises(gv.DataError, match="sex"):
        gv.read_flows(path, rows="origin")


@pytest.mark.parametrize(
    ("cell", "mark"), [("-1", -1), ("-1.0", "-1"), (": c", ":"), ("x", ["X", 9])]
)
def test_suppressed_flows_are_unobserved(cell, mark, saved):
    path = saved(f"origin,destination,flow\nA,A,5\nA,B,{cell}\nB,A,\nB,B,70\n")
    found = gv.read_flows(path, missing_value=mark, missing="zero").to_frame()
    assert (found.origin + found.destination).tolist() == ["AA", "BA", "BB"]
    assert found.flow.tolist() == [5, 0, 70]
    with pytest.raises(gv.DataError, match="from B to A is empty"):
        gv.read_flows(path, missing_value=mark)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("from,to,flow\nA,B,-1\nB,A,2\n", ENDS, "pass missing_value=-1"),
        ("from,to,flow\nA,B,2 bn\nB,A,2\n", ENDS, "'2 bn', not a number"),
        ("from,to,flow\nA,B,withheld\nB,A,2\nA,A,3\n", ENDS, "'withheld', not a number"),
        ("from,to,flow\n" + BODY + "\nA,C,\n", ENDS, "from A to C is empty"),
        ("c,from,c,to,flow\n" + CODED, {"origin": "c", "destination": "to"}, "'c_1', 'c_2'"),
        ("from,to,a2019,a2020,b2019,b2020\nA,B,1,2,3,4\n", ENDS, "several series.*flow='a'"),
        ("from,to,n,pop_2010,pop_2020\nA,B,1,2,3\n", ENDS, "no column 'flow'"),
        (",A,B\nA,1.234.567,12.5\nB,3,4\n", {"rows": "origin"}, "decimal points and thousands"),
        (",A,B,B\nA,1,20,7\nB,3,4,9\n", {"rows": "origin"}, "more than one column for 'B'"),
    ],
)
def test_refusals(text, options, message, saved):
    with pytest.raises(gv.DataError, match=message):
        gv.read_flows(saved(text), **options)


def test_points_that_may_be_of_both_kinds(saved):
    path = saved(",A,B\nA,1.234,12.5\nB,987,2.100\n")
    with pytest.warns(gv.GravestWarning, match="may mix decimal marks and thousands"):
        gv.read_flows(path, rows="origin")
    with warnings.catch_warnings(action="error"):
        gv.read_flows(path, rows="origin", decimal=".")


def test_a_panel_of_flows_keeps_their_pairs_and_places(saved):
    places = pd.DataFrame({"id": ["A", "B"], "x": [0, 900], "y": 0})
    flows = gv.read_flows(saved("from,to,flow\n" + BODY), **ENDS, locations=places, own=False)
    panel = gv.read_flows({2017: flows, 2018: flows})
    assert panel.to_frame().flow.tolist() == [11, 3, 11, 3]
    assert panel.to_frame().distance.tolist() == [900] * 4 and "x" in panel.locations


def test_published_korean_migration(data_folder):
    path = data_folder / "published" / "kosis.xlsx"
    flows = gv.read_flows(path, origin=0, destination=1, missing_value="-")
    assert len(flows.locations) == 17 and flows.periods == list(range(1970, 2021))
    assert flows.filter(periods=2020).to_frame().flow.sum() == 7_735_491
    assert "36 Sejong" not in set(flows.filter(periods=1970).to_frame().origin)


def test_published_berlin_commuters(data_folder):
    path = data_folder / "published" / "pendler.csv"
    flows = gv.read_flows(path, origin=1, destination="Regionalschlüssel_2", flow="Insgesamt")
    assert flows.to_frame().flow.sum() == 220_080
    women = gv.read_flows(path, origin=1, destination=3, flow="Frauen", columns=[])
    assert "0" not in women.locations.index


def test_published_regional_migration(data_folder):
    flows = gv.read_flows(data_folder / "published" / "plane1981-tab1.csv", rows="origin")
    assert (len(flows.locations), len(flows)) == (9, 72)
    assert flows.to_frame().flow.sum() == 10_122_578
