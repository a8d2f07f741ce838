"""The IRS's county-to-county and state-to-state migration data, without its subtotals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing, require_choice, warn
from gravest._base._keywords import shows_keywords
from gravest._base._messages import Keyword, Message
from gravest.data.flows._flows import Flows
from gravest.data.flows.reading._gather import RuleOptions, Rules
from gravest.data.flows.reading._listing import Listing
from gravest.data.flows.reading._read_flows import list_sources, make_flows
from gravest.data.parse._ids import as_ids
from gravest.data.parse._tables import Source, Sources
from gravest.data.places._locations import locations_of_flows

from ._cells import Suppressing, counts_in, list_counts, read_cells
from ._irs_sheets import WITHHELD, Sheet, parse_sheet

# Higher codes are totals, "other flows" and places abroad.
_LAST_STATE = 56
# Before 1995, a county's non-migrants have this state and county code.
_OLD_NON_MIGRANTS = (63, 50)
_ENDS = ["origin", "destination"]


@dataclass
class _File:
    """The pairs that a file lists, and the places whose moves out, or in, it covers."""

    listed: Listing
    end: str
    subjects: set[str]


@shows_keywords(Suppressing)
def read_irs_migration(
    source: Sources,
    locations: Source | None = None,
    *,
    sheet: str | int | None = None,
    direction: str | None = None,
    **rules: Unpack[RuleOptions],
) -> Flows:
    """Migration between US counties or states, from the IRS's workbooks or CSV files.

        flows = gv.read_irs_migration("countyoutflow1718.csv", counties, own=False)

    The flow is the number of tax returns, and `exemptions` (people) and `agi` (thousands of
    dollars) are columns. Ids are FIPS codes. Totals, "other flows" and moves abroad are left out.
    A place's own flow counts all who stayed in it.

    The IRS lists a pair only above a threshold, so unlisted and suppressed pairs are unobserved.
    `absent="zero"` counts the unlisted as zero, for the places that the files cover.

    Args:
        source: A file, a list of them (several states, or inflows and outflows), or
            `{year: file or list}`.
        locations: Coordinates and areas, as from `read_gazetteer`.
        sheet: A workbook's sheet. The default prefers counties to states, and outflows to inflows.
        direction: "outflow" or "inflow": which to take, or what a file is that does not say.
        rules: As in `read_flows`: `own`, `absent`, `missing`, `max_distance`, `unlocated`, ...
    """
    settled = Rules.of({"absent": "unobserved", **rules})
    if direction is not None:
        require_choice("direction", direction, ["outflow", "inflow"])
    files: list[_File] = []

    def list_one(one: Source) -> Listing:
        files.append(_read(one, sheet, direction, rules.get("missing")))
        return files[-1].listed

    listings, period = list_sources(source, None, list_one)
    places = sorted({p for each in listings for end in _ENDS for p in each.pairs[end].unique()})
    if len(set(map(len, places))) > 1:
        raise DataError("Some of the files are of counties and some of states. Read them apart.")
    for label in source if isinstance(source, Mapping) else [None]:
        same = [f for f in files if period is None or f.listed.pairs[period].iloc[0] == label]
        _drop_copies([file.listed for file in same])
        if settled.absent == "zero":
            uncovered = _uncovered(same, places)
            uncovered.pairs = uncovered.pairs.assign(**{period: label} if period else {})
            listings += [uncovered] if len(uncovered.pairs) else []
    if "absent" not in rules:
        listings[-1].notes.append(
            Message(
                "The IRS lists no pair with few returns, so unlisted pairs are unobserved. As they "
                "are the small flows, an elasticity from the rest is too near zero. {} counts "
                "them as zero, which errs the other way.",
                Keyword("absent", "zero"),
            )
        )
        if len(places[0]) > 2:
            warn(listings[-1].notes[-1])
    return make_flows(listings, locations_of_flows(locations), period, settled)


def _read(
    source: Source, sheet: str | int | None, direction: str | None, missing: str | None
) -> _File:
    name, sheets = read_cells(source, sheet)
    parsed = {t: found for t, cells in sheets.items() if (found := parse_sheet(cells, t, name))}
    title = _choose(parsed, direction, name)
    chosen = parsed[title]
    notes = [f"{name}: read the sheet {title!r}, of {listing(parsed)}."] * (len(parsed) > 1)
    rows = _between_places(chosen)
    if rows.empty:
        raise DataError(f"{name} has no flows between counties or states, only totals.")
    if skipped := len(chosen.rows) - len(rows):
        notes.append(
            f"{name}: left out {counted(skipped, 'row')} of totals, other flows and moves abroad."
        )
    subject, other = _ENDS if (chosen.direction or direction) == "outflow" else _ENDS[::-1]
    digits = 5 if chosen.of_counties else 2
    pairs = pd.DataFrame(index=rows.index)
    for end, side in ((subject, ""), (other, "other_")):
        state, county = rows[f"{side}state"], rows[f"{side}county"]
        pairs[end] = (
            (1000 * state + county if chosen.of_counties else state).astype("str").str.zfill(digits)
        )
    pairs = pairs[_ENDS].assign(flow=rows["returns"])
    is_withheld = rows["returns"].str.fullmatch(WITHHELD, case=False)
    for measure in ("exemptions", "agi"):
        if (rows[measure] != "").any():
            pairs[measure] = np.where(is_withheld, np.nan, counts_in(rows[measure]))
    listed = list_counts(name, pairs, WITHHELD, missing, notes)
    if not chosen.of_counties:
        _add_moves_within(listed, chosen.rows)
    return _File(listed, subject, set(pairs[subject].unique()))


def _choose(sheets: dict[str, Sheet], direction: str | None, name: str) -> str:
    if not sheets:
        raise DataError(
            f"{name} is not a table of IRS migration data: its rows do not have FIPS codes, names "
            "and counts, as the IRS's workbooks and CSV files do."
        )
    fitting = [
        t for t, each in sheets.items() if direction is None or each.direction in (direction, None)
    ]
    if not fitting:
        problem = f"{name} has no {direction}s."
        raise OptionError(Message("{} Leave out {}.", problem, Keyword("direction", bare=True)))

    def merit(title: str) -> tuple[bool, bool]:
        return sheets[title].of_counties, sheets[title].direction == "outflow"

    best = [title for title in fitting if merit(title) == max(map(merit, fitting))]
    if len(best) > 1:
        problem = f"{name} has several sheets that could be meant: {listing(best)}."
        raise DataError(Message("{} Pass {}.", problem, Keyword("sheet")))
    if (sheets[best[0]].direction or direction) is None:
        outflow, inflow = (Keyword("direction", each) for each in ("outflow", "inflow"))
        problem = f"{name} does not say which way its moves go."
        remedy = Message("Pass {} if its first codes are the origin, or else {}.", outflow, inflow)
        raise DataError(Message("{} {}", problem, remedy))
    return best[0]


def _between_places(sheet: Sheet) -> pd.DataFrame:
    rows = sheet.rows.copy()
    stayed = (rows[["other_state", "other_county"]] == list(_OLD_NON_MIGRANTS)).all(axis=1)
    rows.loc[stayed, ["other_state", "other_county"]] = rows.loc[
        stayed, ["state", "county"]
    ].to_numpy()
    are_places = rows["state"].between(1, _LAST_STATE) & rows["other_state"].between(1, _LAST_STATE)
    if sheet.of_counties:
        are_places &= (rows["county"] > 0) & (rows["other_county"] > 0)
    # In one year, a place's total has the place's own code.
    is_own = (rows["state"] == rows["other_state"]) & (rows["county"] == rows["other_county"])
    return rows[are_places & ~(is_own & rows["label"].str.contains(r"(?i)\btot(?:al)?\b"))]


def _add_moves_within(listed: Listing, rows: pd.DataFrame) -> None:
    """From 2011, a state's non-migrants are only those who stayed in their county."""
    within = rows[
        (rows["other_state"] > _LAST_STATE) & rows["label"].str.contains(r"(?i)tot.*same st")
    ]
    within = within.drop_duplicates("state")
    if within.empty:
        return
    pairs = listed.pairs
    states = pairs["origin"].astype("str").astype(np.int64)
    own = (pairs["origin"].astype("str") == pairs["destination"].astype("str")) & states.isin(
        within["state"]
    )
    is_withheld = within["returns"].str.fullmatch(WITHHELD, case=False)
    for column, measure in (("flow", "returns"), ("exemptions", "exemptions"), ("agi", "agi")):
        if column in pairs:
            moved = np.where(is_withheld, 0.0, counts_in(within[measure]))
            pairs.loc[own, column] += states[own].map(pd.Series(moved, within["state"]))
    listed.notes.append(
        f"{listed.name}: a state's own flow includes the moves between its counties."
    )


def _drop_copies(listings: list[Listing]) -> None:
    """A move is in its origin's outflows and its destination's inflows, and some files repeat rows.

    A count that one file suppresses and another gives is taken from the second.
    """
    rows = pd.concat([each.pairs[[*_ENDS, "flow"]] for each in listings], ignore_index=True)
    known = rows["flow"].notna().groupby([rows[end] for end in _ENDS]).transform("any")
    copies = (rows.duplicated() | (rows["flow"].isna() & known)).to_numpy()
    ends = np.cumsum([len(each.pairs) for each in listings])
    for each, own in zip(listings, np.split(copies, ends[:-1]), strict=True):
        if own.any():
            each.pairs = each.pairs[~own]
            each.notes.append(
                f"{each.name}: skipped {counted(int(own.sum()), 'row')} listed before."
            )


def _uncovered(files: list[_File], places: list[str]) -> Listing:
    """The pairs that no file is about, which stay unobserved: Idaho's outflows say nothing of
    moves from Utah.
    """
    sides = [
        sorted(set(places).difference(*(file.subjects for file in files if file.end == end)))
        for end in _ENDS
    ]
    pairs = pd.MultiIndex.from_product(sides, names=_ENDS).to_frame(index=False)
    pairs = pairs.assign(**{end: as_ids(pairs[end]) for end in _ENDS}, flow=np.nan)
    note = f"Left unobserved {counted(len(pairs), 'pair')} that the files do not cover."
    return Listing("The pairs that the files do not cover", pairs, [note])
