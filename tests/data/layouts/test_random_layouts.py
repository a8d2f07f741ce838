"""One set of flows, written in random combinations of layouts, comes back or is refused."""

from types import SimpleNamespace

import numpy as np
import pytest

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
NAMES = ["Århus", "Bad Ems", "Cádiz", "Dún Laoghaire", "Évry", "福岡"]
CODES = ["011", "012", "013", "021", "022", "023"]
YEARS = [2018, 2019, 2020]
FLOWS = np.random.default_rng(0).lognormal(6.5, 1, (3, 6, 6)).round()
HIDDEN = (2, 1, 4)
CHOICES = {
    "shape": ["list", "years across", "matrix", "stacked"],
    "totals": ["none", "first", "last"],
    "sides": ["both", "rows", "columns"],
    "word": ["Yhteensä", "総数", "Total", "Whole country"],
    "subtotals": [False, False, True],
    "net": [False, False, True],
    "unit": [1, 1, 10],
    "codes": [False, True],
    "second_header": [False, True],
    "merged": [False, False, True],
    "positions": [False, True],
    "titles": [[], [["Table 3. Movers"], []], [["Region", "All"], ["As of", "June 2023"], []]],
    "footer": [
        [],
        [[], ["Exported: ", "15072024", "23:9:14"], ["© An office"]],
        [["Stand", "1.2.2024"]],
    ],
    "mark": [None, None, "-1", ":", "X", "-", ": c"],
    "mark_is_named": [True, True, True, False],
    "flags": [False, False, True],
    "grouped": [False, True],
    "file": [",", ";", "\t", ",", ";", "xlsx"],
}


def side(layout, has_margins):
    """Each label as its code, its name, and the places that it sums."""
    labels = [(CODES[n], NAMES[n], [n]) for n in range(6)]
    if not has_margins:
        return labels
    if layout.subtotals:
        labels = [("010", "Nord", [0, 1, 2]), *labels[:3], ("020", "Sud", [3, 4, 5]), *labels[3:]]
    total = [("000", layout.word, list(range(6)))]
    return {"none": labels, "first": total + labels, "last": labels + total}[layout.totals]


def rounded(layout, value):
    return np.round(value / layout.unit) * layout.unit


def cell(layout, year, origins, destinations):
    flows = FLOWS[year]
    if (origins, destinations) == ([HIDDEN[1]], [HIDDEN[2]]) and year == HIDDEN[0] and layout.mark:
        return layout.mark
    if destinations is None:
        value = flows[:, origins].sum() - flows[origins].sum()
    else:
        value = flows[np.ix_(origins, destinations)].sum()
    value = int(rounded(layout, value))
    text = (
        f"{value:,}".replace(",", "," if layout.file == "," else " ") if layout.grouped else value
    )
    return f"{text} p" if layout.flags and value % 7 == 0 else text


def label(layout, place, is_shown=True):
    cells = list(place[:2]) if layout.codes else [place[1]]
    return cells if is_shown else [""] * len(cells)


def as_list(layout, rows, columns):
    ends = ["code", "from", "code", "to"] if layout.codes else ["from", "to"]
    is_across = layout.shape == "years across"
    header = [ends + ([f"Y{year}" for year in YEARS] if is_across else ["year", "movers"])]
    if layout.second_header:
        header.append([""] * len(ends) + (["Persons"] * 3 if is_across else ["", "Persons"]))
    body = []
    for years in [range(3)] if is_across else [[0], [1], [2]]:
        for row in rows:
            for n, column in enumerate(columns):
                labels = label(layout, row, n == 0 or not layout.merged) + label(layout, column)
                values = [cell(layout, year, row[2], column[2]) for year in years]
                body.append(labels + ([] if is_across else [YEARS[years[0]]]) + values)
    options = {"origin": "from", "destination": "to"}
    if layout.positions:
        options = {"origin": ends.index("from"), "destination": ends.index("to")}
    return header + body, options | ({} if is_across else {"flow": "movers", "period": "year"})


def as_matrix(layout, rows, columns):
    is_stacked = layout.shape == "stacked"
    corner = ["year"] * is_stacked + (["code", "name"] if layout.codes else ["name"])
    table = [corner + [column[1] for column in columns]]
    if layout.second_header:
        above = [column[0] for column in columns] if layout.codes else ["Destination"]
        table.insert(0, [""] * len(corner) + above)
    for year in range(3) if is_stacked else [2]:
        for n, row in enumerate(rows):
            key = [YEARS[year] if n == 0 or not layout.merged else ""] * is_stacked
            values = [cell(layout, year, row[2], column[2]) for column in columns]
            table.append(key + label(layout, row) + values)
    return table, {"rows": "origin", "origin": "name"}


@pytest.mark.parametrize("seed", range(40))
def test_flows_come_back(seed, saved):
    rng = np.random.default_rng(seed)
    layout = SimpleNamespace(**{name: of[rng.integers(len(of))] for name, of in CHOICES.items()})
    rows = side(layout, layout.sides != "columns")
    columns = side(layout, layout.sides != "rows") + [("999", "Saldo", None)] * layout.net
    write = as_matrix if layout.shape in ("matrix", "stacked") else as_list
    table, options = write(layout, rows, columns)
    name = "flows.xlsx" if layout.file == "xlsx" else "flows.csv"
    path = saved(layout.titles + table + layout.footer, name, layout.file)
    expected = rounded(layout, FLOWS)
    if layout.mark:
        expected[HIDDEN] = np.nan
        if not layout.mark_is_named:
            with pytest.raises(gv.DataError) as caught:
                gv.read_flows(path, **options)
            # While -1 counts as a flow, a net column does not add up, and its error may be first.
            if "to Saldo is negative" in str(caught.value) and layout.mark == "-1":
                with pytest.raises(gv.DataError) as caught:
                    gv.read_flows(path, **options, margins=["Saldo"])
            caught.match(r"Bad Ems to Évry is (negative|.*not a number)")
        options["missing_value"] = layout.mark.split()[0]
    flows = gv.read_flows(path, **options)
    assert sorted(flows.locations.index) == sorted(NAMES), layout
    assert flows.periods == ([] if layout.shape == "matrix" else YEARS), layout
    for year in flows.periods or [None]:
        found = flows.filter(periods=year).to_matrix().loc[NAMES, NAMES]
        np.testing.assert_array_equal(found, expected[YEARS.index(year or 2020)], str(layout))
