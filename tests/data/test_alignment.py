"""Values end up with their own locations, periods and magnitudes, or are refused."""

import pandas as pd
import pytest

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
PAIRS = pd.DataFrame({"origin": [2, 2, 1, 1], "destination": [2, 1, 2, 1], "flow": [7, 2, 1, 5]})
HEADER = "origin,destination,flow\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="flows.csv"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return write


def test_row_numbers_are_never_ids():
    places = pd.DataFrame({"zone": [1, 2, 3], "x": [0, 10, 100], "y": 0, "wage": [5, 9, 2]})
    flows = gv.read_flows(PAIRS, locations=places)
    with pytest.raises(gv.DataError, match="row numbers"):
        gv.read_flows(PAIRS, locations=places.sort_values("wage"))
    for table in (places, places["wage"]):
        with pytest.raises(gv.DataError, match="row numbers"):
            flows.join_locations(table)
    assert flows.join_locations(places, id="zone").to_frame().origin_wage.tolist() == [5, 5, 9, 9]
    with pytest.raises(gv.DataError, match="set_index"):
        gv.Flows.from_matrix(pd.DataFrame({"id": [1, 2], "1": [5, 2], "2": [1, 7]}))


def test_a_column_of_the_unsorted_source_is_refused():
    with pytest.raises(gv.DataError, match="reorders"):
        gv.read_flows(PAIRS).assign(z=PAIRS.flow)
    with pytest.raises(gv.DataError, match="missing"):
        gv.read_flows(PAIRS).filter(where=lambda rows: rows.flow.where(rows.flow > 1))


@pytest.mark.parametrize(
    "text",
    [
        "origin\tdestination\tflow\nA\tB\t12.345\nB\tA\t987\nA\tA\t1.200\n",
        "origin;destination;flow;nace\nA;B;12.345;10.1\nB;A;987;10.1\n",
        'origin,destination,flow,lines\nA,B,"12,345","1,2"\nB,A,987,"1,2"\n',
    ],
)
def test_what_looks_like_thousands_is_not_made_a_fraction(file, text):
    with pytest.raises(gv.DataError, match="decimal="):
        gv.read_flows(file(text))


def test_a_short_header_does_not_shift_the_columns(file):
    with pytest.raises(gv.DataError, match="more cells"):
        gv.read_flows(file(HEADER + "1,1,50,2019\n1,2,7,2019\n"))


def test_full_rows_after_blank_lines_are_data(file):
    text = "county,zone\r\r\nKent,North\r\r\nLos Angeles,West\r\r\nSan Diego,West\r\r\n"
    assert len(gv.read_table(file(text))) == 3
    with pytest.raises(gv.DataError, match=r"\(D\)"):
        gv.read_flows(file(HEADER + "Boston,New York,4\n\nNew York,Boston,(D)\n"))


def test_stata_columns_encoded_separately(tmp_path):
    frame = pd.DataFrame({"origin": ["DEU", "FRA"], "destination": ["AUT", "DEU"], "flow": [3, 4]})
    frame.astype({"origin": "category", "destination": "category"}).to_stata(tmp_path / "f.dta")
    assert gv.read_flows(tmp_path / "f.dta").to_matrix().loc["DEU", "AUT"] == 3


def test_totals_are_told_from_places_by_their_size():
    margins = PAIRS.pivot_table("flow", "origin", "destination", "sum", margins=True)
    assert len(gv.Flows.from_matrix(margins)) == 4
    assert len(gv.Flows.from_matrix(PAIRS.pivot(index="origin", columns="destination"))) == 4
    names = ["A", "SUM", "ALL", "B"]
    assert len(gv.Flows.from_matrix(pd.DataFrame(1, names, names).assign(A=9).T.assign(B=9))) == 16
    world = pd.DataFrame({"origin": [1, 2], "destination": "World", "flow": [6, 9]})
    flows = gv.read_flows(pd.concat([PAIRS, world]))
    assert flows.to_frame().equals(gv.read_flows(PAIRS).to_frame()) and "'World'" in repr(flows)


def test_doubts_are_warnings(file):
    with pytest.warns(gv.GravestWarning, match="numbers with a flag"):
        gv.read_flows(file(HEADER + "A,B,5120 p\nB,A,3\n"), missing="zero")
    with pytest.warns(gv.GravestWarning, match="could be degrees"):
        gv.read_locations(file("X,Y,id\n10.75,59.91,A\n18.07,59.33,B\n"))
    flows = gv.read_flows(file(HEADER + "A,C,(D)\nB,C,1\n"), missing="unobserved")
    with pytest.warns(gv.GravestWarning, match="partial sums"):
        gv.read_flows(PAIRS, own=False).aggregate({1: "Z", 2: "Z"})
    assert "'(D)'" in flows.notes[0]


def test_periods_of_every_type(file):
    months = gv.read_flows({f"2019m{month}": PAIRS for month in (10, 9, 11)})
    assert months.periods == ["2019m9", "2019m10", "2019m11"]
    stacked = gv.read_flows([PAIRS.assign(t=2010), PAIRS.assign(t="2011p")], period="t")
    assert stacked.periods == ["2010", "2011p"]
    dated = gv.read_flows({pd.Timestamp(2020, month, 1): PAIRS for month in (1, 2)}, period="t")
    assert dated.describe().shape[1] == 2
    joined = dated.join(file("origin,destination,t,toll\n1,2,2020-02-01,3\n"))
    assert joined.filter(periods="2020-02-01").to_matrix("toll").loc["1", "2"] == 3


def test_ids_match_across_the_files_of_a_panel(file):
    files = {1: file(HEADER + "01001,02002,3\n", "a.csv"), 2: file(HEADER + "1001,2002,4\n")}
    assert list(gv.read_flows(files).locations.index) == ["01001", "02002"]


@pytest.mark.parametrize("typed", ["Bern.", "\uff22\uff45\uff52\uff4e"])
def test_a_stray_period_or_full_width_letters_are_pointed_out(typed):
    rows = pd.DataFrame({"origin": ["Bern", typed], "destination": ["Genève", "Bern"], "flow": 1})
    with pytest.warns(gv.GravestWarning, match=f"look alike .*Bern and {typed}"):
        assert len(gv.read_flows(rows).locations) == 3


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_hundreds_of_columns_are_read_and_joined_quietly():
    def wide(prefix):
        return PAIRS.join(pd.DataFrame({f"{prefix}{n}": PAIRS.flow + n for n in range(150)}))

    flows = gv.read_flows(wide("a")).join(wide("b").drop(columns="flow"))
    rows = flows.assign(last=1.0).to_frame()
    assert (rows.a149 == rows.flow + 149).all() and (rows.b149 == rows.a149).all()
