"""The ACS's and the IRS's migration tables, and LODES, on simulated files and on the real ones."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
STATES = ["Alabama", "Alaska", "Arizona"]
MOVED = pd.DataFrame([[70, 11, 12], [21, 80, 23], [31, 32, 90]], STATES, STATES)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def text_file(path, rows, delimiter=","):
    with path.open("w", newline="", encoding="latin-1") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def pairs_of(flows):
    return flows.to_frame().set_index(["origin", "destination"])["flow"].to_dict()


@pytest.mark.parametrize(("year", "moved", "states"), [(2005, 74_777, 52), (2012, 62_702, 52)])
def test_published_acs_workbooks(year, moved, states, data_folder):
    path = data_folder / f"published/state_to_state_migrations_table_{year}.xls"
    flows = gv.read_acs_migration(path)
    assert flows.to_matrix().loc["California", "Texas"] == moved
    assert len(flows) == states**2
    cells = pd.read_excel(path, header=None, engine="calamine")
    texas = cells[cells[0] == "Texas"].iloc[0]
    column = cells.iloc[6].tolist().index("California")
    assert flows.to_matrix("moe").loc["California", "Texas"] == texas[column + 1]
    own = texas[3] + texas[5] if year == 2012 else texas[cells.iloc[6].tolist().index("Texas")]
    assert flows.to_matrix().loc["Texas", "Texas"] == own


def test_acs_years_make_a_panel_and_the_early_ones_say_that_they_lack_stayers(data_folder):
    files = {
        year: data_folder / f"published/state_to_state_migrations_table_{year}.xls"
        for year in (2005, 2012)
    }
    with pytest.warns(gv.GravestWarning, match="2005.xls counts only movers.*stayers=False"):
        gv.read_acs_migration(files)
    movers = gv.read_acs_migration(files, stayers=False).to_frame()
    own = movers.query("origin == 'Alaska' and destination == 'Alaska'")
    assert own[["year", "flow", "moe"]].to_numpy().tolist() == [
        [2005, 84_150, 6_528],
        [2012, 90_613, 7_239],
    ]


def acs_list(suppressed="N"):
    rows = [
        ["Table 1. Simulated moves"],
        ["Current residence", "Residence 1 year ago1", "Movers"],
        [None, None, "Estimate", "Margin of error3"],
    ]
    for now in STATES:
        for before in STATES:
            count = "X" if now == before else int(MOVED.loc[before, now])
            rows.append([now, before, suppressed if count == 12 else count, "+/- 9"])
        rows += [[now, "U.S. Island Areas", "N", "N"], [now, "Foreign country", 500, 9]]
    by_state = [
        ["Current residence", "Population", None, "Nonmovers", None, "Movers within state"],
        [None, *["Estimate", "Margin of error"] * 3],
        ["United States5", 4000, 1, 3000, 1, 240, 1],
        *([s, 1200, 1, 1000, 1, int(MOVED.loc[s, s]), 4] for s in STATES),
    ]
    return {"Table": [*rows, ["Source: simulated"]], "Supplemental": by_state}


def test_the_acs_list_takes_own_flows_from_its_other_sheet(tmp_path):
    path = workbook(tmp_path / "2024.xlsx", acs_list())
    expected = MOVED.mask(MOVED == 12).to_numpy()
    with pytest.warns(gv.GravestWarning, match="1 suppressed flow as unobserved"):
        flows = gv.read_acs_migration(path, stayers=False)
    np.testing.assert_array_equal(flows.to_matrix(), expected)
    assert flows.to_matrix("moe").loc["Alaska"].tolist() == [9, 4, 9]
    np.testing.assert_array_equal(
        gv.read_acs_migration(path).to_matrix(), expected + 1000 * np.eye(3)
    )
    assert pairs_of(gv.read_acs_migration(path, missing="zero"))["Alabama", "Arizona"] == 0
    alone = text_file(tmp_path / "2024.csv", acs_list()["Table"], ";")
    assert len(gv.read_acs_migration(alone)) == 5
    with pytest.raises(gv.DataError, match="row 14: the flow from Alabama to Arizona is '1o'"):
        gv.read_acs_migration(workbook(path, acs_list("1o")))


@pytest.mark.parametrize("sheet", [None, "County Outflow"])
def test_the_published_irs_workbook(sheet, data_folder):
    path = data_folder / "published/1718id.xls"
    rows = gv.read_irs_migration(path, own=False, sheet=sheet).to_frame()
    assert ((rows.flow > 0).sum(), rows.flow.sum()) == (307, 26_690)
    first = rows.set_index(["origin", "destination"]).loc["16001", "04013"]
    assert first.tolist() == [241, 466, 18_112]


def test_irs_states_agree_with_the_workbooks_own_totals(data_folder):
    path = data_folder / "published/1718id.xls"
    out, into = (
        gv.read_irs_migration(path, sheet=f"State {way}").to_matrix()
        for way in ("Outflow", "Inflow")
    )
    assert out.loc["16"].drop("16").sum() == 23_524
    assert into["16"].drop("16").sum() == 33_265
    counties = gv.read_irs_migration(path, direction="inflow").to_frame()
    stayed = counties.query("origin == destination").flow.sum()
    assert out.loc["16", "16"] == stayed + 21_961
    assert counties.destination.str.startswith("16").all()


IRS_ROWS = [
    [1, 0, 96, 0, "AL", "Total Migration-US and Foreign", 900, 1800, 9000],
    [1, 1, 96, 0, "AL", "A County Total Migration-US and Foreign", 400, 800, 4000],
    [1, 1, 1, 1, "AL", "A County Non-migrants", 5000, 9000, 50000],
    [1, 1, 1, 3, "AL", "B County", 30, 60, -1],
    [1, 1, 35, 13, "NM", "Doña Ana County", 25, 50, 250],
    [1, 1, 58, 0, "SS", "Other flows - Same State", 40, 80, 400],
    [1, 1, 57, 9, "FR", "Foreign - Other flows", -1, -1, -1],
    [1, 3, 63, 50, "AL", "County Non-Migrants", 7000, 9900, 70000],
    [1, 3, 1, 1, "AL", "A County", -1, -1, -1],
]
IRS_PAIRS = {
    ("01001", "01001"): 5000,
    ("01001", "01003"): 30,
    ("01001", "35013"): 25,
    ("01003", "01003"): 7000,
}
NEW = (
    "y{0}_statefips y{0}_countyfips y{1}_statefips y{1}_countyfips "
    "y{1}_state y{1}_countyname n1 n2 agi"
)
OLD = (
    "State_Code_{0} County_Code_{0} State_Code_{1} County_Code_{1} "
    "State_Abbrv County_Name Return_Num Exmpt_Num Aggr_AGI"
)


@pytest.mark.parametrize(
    ("header", "is_outflow"),
    [
        (NEW.format(1, 2).split(), True),
        (NEW.format(2, 1).split(), False),
        (OLD.format("Origin", "Dest").split(), True),
        (OLD.format("Dest", "Origin").split(), False),
        (["County-to-county migration outflow"], True),
        (["Migration into", "", "Migration from"], False),
    ],
)
def test_irs_layouts_and_directions(header, is_outflow, tmp_path):
    expected = {pair if is_outflow else pair[::-1]: n for pair, n in IRS_PAIRS.items()}
    marked = [["d" if row[6] == cell == -1 else cell for cell in row] for row in IRS_ROWS]
    for path in (
        text_file(tmp_path / "moves.csv", [header, *IRS_ROWS]),
        workbook(tmp_path / "moves.xlsx", {"Sheet": [header, *marked, ["d - suppressed"]]}),
    ):
        flows = gv.read_irs_migration(path)
        assert pairs_of(flows) == expected
        assert flows.to_frame().query("flow == 30").agi.item() == -1


def test_irs_zeros_are_added_only_where_the_files_look(tmp_path):
    out = text_file(tmp_path / "out.csv", [NEW.format(1, 2).split(), *IRS_ROWS])
    with pytest.warns(gv.GravestWarning, match="unlisted pairs are unobserved"):
        gv.read_irs_migration(out)
    zeros = {("01003", "35013"): 0}
    assert pairs_of(gv.read_irs_migration(out, absent="zero")) == IRS_PAIRS | zeros
    arrivals = [[1, 3, 1, 1, "AL", "A", 30, 60, -1], [1, 1, 1, 3, "AL", "B", 21, 40, 9]]
    into = text_file(tmp_path / "in.csv", [NEW.format(2, 1).split(), *arrivals])
    zeros |= {("35013", "01001"): 0, ("35013", "01003"): 0}
    panel = gv.read_irs_migration({2017: [out, into], 2018: out}, absent="zero")
    assert pairs_of(panel.filter(periods=2017)) == IRS_PAIRS | zeros | {("01003", "01001"): 21}
    assert len(panel.filter(periods=2018)) == 5


def test_old_irs_state_tables(tmp_path):
    rows = [
        [96, "XX", "Total Mig - US & For", 90, 180, 900],
        [16, "ID", "Total Inflow", 90, 180, 900],
        [16, "ID", "State Non-Migrants", 500, 900, 5000],
        [6, "CA", "California", 60, 120, 600],
        [57, "FR", "Foreign", 30, 60, 300],
    ]
    expected = {("06", "16"): 60, ("16", "16"): 500}
    path = workbook(tmp_path / "old.xlsx", {"Sheet": [["TO: 16-IDAHO"], *rows]})
    assert pairs_of(gv.read_irs_migration(path)) == expected
    wide = [[16, "000", row[0], "000", *row[1:]] for row in rows]
    path = text_file(tmp_path / "old.csv", [OLD.format("Dest", "Origin").split(), *wide])
    assert pairs_of(gv.read_irs_migration(path)) == expected
    with pytest.raises(gv.DataError, match=r"which way.*direction='outflow'"):
        gv.read_irs_migration(text_file(path, wide))
    assert pairs_of(gv.read_irs_migration(path, direction="inflow")) == expected


def test_lodes_main_and_aux_with_several_crosswalks(tmp_path):
    a, b, far = "260010001001000", "260010002001000", "390010001001000"
    header = ["tabblk2020", "trct", "blklatdd", "blklondd"]
    mi = text_file(tmp_path / "mi.csv", [header, [a, a[:11], 44.1, -83], [b, b[:11], 44.2, -83]])
    oh = text_file(tmp_path / "oh.csv", [header, [far, far[:11], 41.1, -83]])
    header = ["w_geocode", "h_geocode", "S000"]
    main = text_file(tmp_path / "main.csv", [header, [a, b, 2], [b, a, 3]])
    aux = text_file(tmp_path / "aux_.csv", [header, [a, far, 7]])
    assert gv.read_lodes([main, aux], mi, unlocated="drop").to_frame().flow.sum() == 5
    with pytest.raises(gv.DataError, match=f"unknown location: '{far[:11]}'"):
        gv.read_lodes([main, aux], mi)
    both = gv.read_lodes({2020: [main, aux]}, [mi, oh], own=True)
    # These files say nothing of jobs in the other state.
    np.testing.assert_array_equal(
        both.to_matrix(), [[0, 3, np.nan], [2, 0, np.nan], [7, 0, np.nan]]
    )
    placed = gv.read_lodes([main, aux], mi, locations=both.locations, own=True)
    assert pairs_of(placed) == pairs_of(both)
    other = text_file(tmp_path / "other.csv", [header, [far, far, 4]])
    with pytest.warns(gv.GravestWarning, match="No job in state '39'.*aux files"):
        gv.read_lodes([main, aux, other], [mi, oh])
