"""The US Census Bureau's gazetteer, and its ACS tables of commuting and migration."""

from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing
from gravest._base._keywords import shows_keywords
from gravest.data.flows._flows import Flows
from gravest.data.flows._gather import RuleOptions, Rules
from gravest.data.flows._listing import list_long
from gravest.data.flows._read_flows import make_flows
from gravest.data.parse._bytes import read_bytes
from gravest.data.parse._grids import header_key, read_sheets
from gravest.data.parse._tables import FileOptions, Source, Table, is_path, load_table
from gravest.data.places._locations import as_locations, read_locations

_PARTS = ("h_state_fips", "h_county_fips", "w_state_fips", "w_county_fips")
_PUBLISHED = ("State FIPS Code", "County FIPS Code")
_COUNTS = ("flow", "Workers in Commuting Flow", "Number")
_MARGINS = ("moe", "Margin of Error")
_LAST_STATE_CODE = 78


@shows_keywords()
def read_gazetteer(source: Source, **options: Unpack[FileOptions]) -> pd.DataFrame:
    """Locations from a Census gazetteer of counties, tracts or places, with land areas in km²."""
    return read_locations(
        source, id="GEOID", lat="INTPTLAT", lon="INTPTLONG", area="ALAND", area_unit="m2", **options
    )


@shows_keywords(Rules)
def read_acs_commuting(
    source: Source,
    locations: Source | None = None,
    *,
    encoding: str | None = None,
    **rules: Unpack[RuleOptions],
) -> Flows:
    """County-to-county commuting from the American Community Survey, with homes as origins.

        flows = gv.read_acs_commuting("jtw.csv", gv.read_gazetteer("Gaz_counties.txt"))

    It reads the Bureau's table, or a file with the columns `h_state_fips`, `h_county_fips`,
    `w_state_fips`, `w_county_fips` and `flow`. Workplaces abroad are left out, with a note.
    `rules` are as in `read_flows`: `own`, `max_distance`, `unlocated`, ...
    """
    settled = Rules.of(rules)
    table = load_table(source, [*_PARTS, *_PUBLISHED], {"encoding": encoding})
    _name_acs_columns(table)
    state = table.complete_numbers("w_state_fips")
    abroad = ~(state <= _LAST_STATE_CODE)
    if abroad.any():
        workers = table.numbers("flow").values
        table.notes.append(
            f"{table.name}: left out {counted(int(abroad.sum()), 'row')} with a workplace abroad "
            f"({np.nansum(workers[abroad]) / np.nansum(workers):.2%} of the workers)."
        )
        table.frame = table.frame[~abroad]
    home, work = ({f"{end}_state_fips": 2, f"{end}_county_fips": 3} for end in "hw")
    margin = ["moe"] if table.find("moe") else []
    listed = list_long(table, home, work, "flow", {}, margin, settled.missing, {})
    return make_flows(
        [listed], None if locations is None else as_locations(locations), None, settled
    )


def _name_acs_columns(table: Table) -> None:
    """The published table has the same two headings for the residence and the workplace."""
    keys = [header_key(name) for name in table.frame.columns]
    names = list(table.frame.columns)
    repeated = [n for n, key in enumerate(keys) if key in map(header_key, _PUBLISHED)]
    if len(repeated) == len(_PARTS):
        for position, part in zip(repeated, _PARTS, strict=True):
            names[position] = part
    for spellings in (_COUNTS, _MARGINS):
        if found := [n for n, key in enumerate(keys) if key in map(header_key, spellings)]:
            names[found[0]] = spellings[0]
    table.frame = table.frame.set_axis(names, axis=1)


@shows_keywords(Rules)
def read_acs_migration(
    source: Source,
    locations: Source | None = None,
    *,
    stayers: bool = True,
    **rules: Unpack[RuleOptions],
) -> Flows:
    """The ACS state-to-state migration workbook. The origin is the state a year earlier.

    Ids are the names of the states, the District of Columbia and Puerto Rico. A state's flow to
    itself counts those who moved within it and, unless `stayers=False`, those in the same
    house. Arrivals from abroad are left out. `moe` is the margin of error between states.
    """
    if not is_path(source):
        raise OptionError(f"Expected the path of the workbook, not {type(source).__name__}.")
    path, settled = Path(source).expanduser(), Rules.of(rules)
    sheets = read_sheets(read_bytes(path), path.name, None)
    fitting = [
        rows for rows in sheets.values() if any("estimate" in map(header_key, row) for row in rows)
    ]
    cells = pd.DataFrame((fitting or [[[""]]])[0], dtype="str")
    cells = cells.loc[:, (cells != "").any().cummax()].T.reset_index(drop=True).T
    cells = cells.apply(lambda column: column.str.split().str.join(" "))
    is_estimate = cells.apply(lambda column: column.str.lower() == "estimate")
    if not is_estimate.any(axis=None) or (top := int(is_estimate.any(axis=1).argmax())) < 2:
        raise DataError(f"{path.name} is not the state-to-state table: no row says 'Estimate'.")
    # Footnote marks follow some names, and a heading stands one or two rows above its column.
    headings = cells.iloc[top - 1].where(cells.iloc[top - 1] != "", cells.iloc[top - 2])
    headings, labels = (
        each.str.replace(r"(?<=\D)\d$", "", regex=True) for each in (headings, cells[0])
    )
    columns = {name: number for number, name in headings[is_estimate.iloc[top]].items()}
    rows = {name: number for number, name in labels[top + 1 :].items() if name in columns}
    within = [
        n
        for name, n in columns.items()
        if name.lower().startswith(("same state", "same house")[: 1 + stayers])
    ]
    if not rows or len(within) != 1 + stayers:
        raise DataError(f"{path.name} lacks the states, or the columns of people who stayed.")
    counts = cells[list(columns.values())].apply(lambda column: column.str.fullmatch(r"[\d,. ]+"))
    if strangers := set(labels[counts.sum(axis=1) > 1]) - {*rows, "United States"}:
        raise DataError(f"{path.name} has a row but no column for {listing(strangers)}.")
    # Counts are whole numbers, so a point can only separate thousands.
    grouped = cells.apply(lambda column: column.str.fullmatch(r"\d{1,3}(\.\d{3})+")).any(axis=None)
    decimal = "," if grouped else "."
    table = Table(path.name, cells.set_axis(cells.index + 1), is_text=True, decimal=decimal)
    table.frame = table.frame.iloc[list(rows.values())].rename(columns=str)
    own = sum(table.complete_numbers(str(number)) for number in within)
    parts = []
    for origin in rows:
        moved, margin = (table.numbers(str(columns[origin] + step)).values for step in (0, 1))
        is_own = np.array(list(rows)) == origin
        values = {"flow": np.where(is_own, own, moved), "moe": np.where(is_own, np.nan, margin)}
        parts.append(
            pd.DataFrame({"origin": origin, "destination": list(rows), **values}, table.frame.index)
        )
    long = Table(
        path.name, pd.concat(parts), notes=[f"{path.name}: left out arrivals from abroad."]
    )
    listed = list_long(long, "origin", "destination", "flow", {}, None, settled.missing, {})
    return make_flows(
        [listed], None if locations is None else as_locations(locations), None, settled
    )
