"""The ACS state-to-state migration workbooks, whose layout is told from their structure.

All have a row that says "Estimate" above each column of counts, with its margin of error beside it.
To 2023 they are matrices with the current residence in rows, and from 2024 lists of pairs. Those
who stayed in their state are on the diagonal (movers only, to 2009), in leading columns, or in a
sheet of their own.
"""

import re
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, warn
from gravest._base._keywords import shows_keywords
from gravest._base._messages import Keyword, Message
from gravest.data.flows._flows import Flows
from gravest.data.flows.reading._gather import RuleOptions, Rules
from gravest.data.flows.reading._listing import Listing
from gravest.data.flows.reading._read_flows import list_sources, make_flows
from gravest.data.parse._tables import Source, Sources
from gravest.data.places._locations import locations_of_flows

from ._cells import Suppressing, counts_in, list_counts, read_cells

_FOOTNOTE = r"[\d*†¹²³⁴⁵⁶⁷⁸⁹, ]+$"
_WITHHELD = r"\(?(N|X|N/A)\)?\d?"
_NO_STATE = r"(?i)^$|total|united states|abroad|foreign|island area|outside|different|year"
_NATION = r"(?i)united states.*|total.*"


@shows_keywords(Suppressing)
def read_acs_migration(
    source: Sources,
    locations: Source | None = None,
    *,
    stayers: bool = True,
    **rules: Unpack[RuleOptions],
) -> Flows:
    """An ACS state-to-state migration workbook of 2005 or later, or `{year: workbook}`.

    The origin is the state a year earlier. Ids are the names of the states, the District of
    Columbia and Puerto Rico. A state's flow to itself counts those who moved within it and, unless
    `stayers=False`, those in the same house, whom the workbooks before 2010 lack. Arrivals from
    abroad are left out, and suppressed flows are unobserved. `moe` is the margin of error.
    """
    # A workbook has every pair, so one that is not listed is unknown.
    settled = Rules.of({"absent": "unobserved", **rules})
    wants_own = rules.get("own") is not False

    def list_one(one: Source) -> Listing:
        name, sheets = read_cells(one)
        tables = [table for cells in sheets.values() if (table := _estimates(cells))]
        if not tables:
            raise DataError(f"{name} is not the state-to-state table: no row says 'Estimate'.")
        pairs, notes = _pairs(tables, name)
        is_own = (pairs["origin"] == pairs["destination"]).to_numpy()
        own = pairs[is_own]
        own = _own_flows(own, tables, stayers, name, notes) if wants_own else own[:0]
        pairs = pd.concat([pairs[~is_own], own])
        pairs["moe"] = counts_in(pairs["moe"].str.replace(r"^(\+/-|±) ?", "", regex=True))
        return list_counts(name, pairs, _WITHHELD, rules.get("missing"), notes)

    listings, period = list_sources(source, None, list_one)
    places = locations_of_flows(locations)
    return make_flows(listings, places, period, settled)


@dataclass
class _Estimates:
    """A sheet's rows of data: the places on their left, and the counts and margins as text."""

    labels: pd.DataFrame
    label_headings: list[str]
    headings: list[str]
    counts: pd.DataFrame
    margins: pd.DataFrame


def _estimates(cells: pd.DataFrame) -> _Estimates | None:
    text = cells.to_numpy(str)
    is_estimate = np.strings.rstrip(np.strings.lower(text), "0123456789*") == "estimate"
    if not is_estimate.any():
        return None
    top = int(is_estimate.any(axis=1).argmax())
    columns = np.flatnonzero(is_estimate[top])
    if top + 1 == len(cells) or columns[0] == 0:
        return None
    # A heading is the nearest text above its column.
    above = cells.iloc[: top + 1].mask(is_estimate[: top + 1]).replace("", np.nan).ffill().iloc[-1]
    headings = _without_footnotes(above.fillna(""))
    is_margin = np.append(~is_estimate[top] & (text[top] != ""), False)
    body = cells.iloc[top + 1 :].assign(none="")
    counts = body[list(columns)]
    stacked = pd.Series(counts.to_numpy().ravel(), dtype="str")
    is_count = np.isfinite(counts_in(stacked)) | stacked.str.fullmatch(_WITHHELD).to_numpy(bool)
    labels = body[list(range(columns[0]))].apply(_without_footnotes)
    is_label = (labels.iloc[:, -1] != "").to_numpy()
    # A list's row stays whatever its count reads, unless it is the header again.
    is_pair = (labels != "").sum(axis=1).to_numpy() > 1
    is_pair &= (body.iloc[:, columns[0] :] != "").any(axis=1).to_numpy()
    is_pair &= (
        ~body[columns[0]]
        .isin(text[: top + 1, columns[0]][text[: top + 1, columns[0]] != ""])
        .to_numpy()
    )
    rows = is_label & (is_count.reshape(counts.shape).any(axis=1) | is_pair)
    used = [number for number in labels if (labels[number][rows] != "").any()]
    if not used:
        return None
    return _Estimates(
        labels=labels.loc[rows, used].replace("", np.nan).ffill(),
        label_headings=headings[used].tolist(),
        headings=headings[columns].tolist(),
        counts=counts[rows],
        margins=body.loc[rows, [n + 1 if is_margin[n + 1] else "none" for n in columns]],
    )


def _without_footnotes(text: pd.Series) -> pd.Series:
    return text.astype("str").str.replace(_FOOTNOTE, "", regex=True)


def _pairs(tables: list[_Estimates], name: str) -> tuple[pd.DataFrame, list[str]]:
    """From the first sheet that has states on both sides."""
    for table in tables:
        pairs = _from_list(table) if table.labels.shape[1] > 1 else _from_matrix(table)
        pairs = pairs[~pairs["destination"].str.fullmatch(_NATION)]
        origins, destinations = (set(pairs[end].unique()) for end in ("origin", "destination"))
        if len(origins & destinations) < 2:
            continue
        if strangers := destinations - origins - {"Puerto Rico"}:
            raise DataError(
                f"{name} has moves to {listing(sorted(strangers))} but none from there."
            )
        outside = sorted(origins - destinations - {"Puerto Rico"})
        # The columns before the first state sum the population up.
        after = pairs["origin"][pairs["origin"].isin(destinations).cummax().to_numpy()]
        leading = set(pairs["origin"].iloc[: len(pairs) - len(after)])
        if lost := [p for p in outside if p not in leading and not re.search(_NO_STATE, p)]:
            raise DataError(
                f"{name} has moves from {listing(lost)} but none to there. Is a row missing, or "
                "a name misspelt?"
            )
        notes = [f"{name}: left out totals and arrivals from abroad: {listing(outside, 8)}."]
        return pairs[~pairs["origin"].isin(outside)], notes if outside else []
    raise DataError(f"{name} is not the state-to-state table: no sheet has states on both sides.")


def _from_list(table: _Estimates) -> pd.DataFrame:
    """The current residence comes first, unless the headings say otherwise."""
    first = pd.Series(table.label_headings[-2]).str.contains(r"(?i)\bago\b|previous|origin|from")
    origin, destination = (-2, -1) if first.item() else (-1, -2)
    return pd.DataFrame(
        {
            "origin": table.labels.iloc[:, origin],
            "destination": table.labels.iloc[:, destination],
            "flow": table.counts.iloc[:, 0],
            "moe": table.margins.iloc[:, 0],
        }
    ).dropna()


def _from_matrix(table: _Estimates) -> pd.DataFrame:
    height, width = table.counts.shape
    columns = {
        "origin": np.tile(table.headings, height),
        "destination": np.repeat(table.labels.iloc[:, 0].to_numpy(), width),
        "flow": table.counts.to_numpy().ravel(),
        "moe": table.margins.to_numpy().ravel(),
    }
    return pd.DataFrame(columns, table.counts.index.repeat(width), dtype="str")


def _own_flows(
    own: pd.DataFrame, tables: list[_Estimates], stayers: bool, name: str, notes: list[str]
) -> pd.DataFrame:
    """`own` is the diagonal as published."""
    found = (_within_states(table, set(own["origin"])) for table in tables)
    within = next((each for each in found if each is not None), None)
    if within is None:
        if np.isnan(counts_in(own["flow"])).all():
            notes.append(
                f"{name} does not count those who stayed in a state: own flows are unobserved."
            )
            warn(notes[-1])
            return own[:0]
        if stayers:
            problem = f"{name} counts only movers, so own flows lack those in the same house."
            notes.append(
                Message("{} Other years match it with {}.", problem, Keyword("stayers", False))
            )
            warn(notes[-1])
        return own
    if not stayers:
        return within.drop(columns="stayers")
    total = pd.Series(counts_in(within["flow"]) + counts_in(within["stayers"]), within.index)
    unreadable = within["flow"].where(np.isnan(counts_in(within["flow"])), within["stayers"])
    flow = total.map("{:.0f}".format).where(total.notna(), unreadable)
    # The Bureau gives no margin for the sum.
    return within.drop(columns="stayers").assign(flow=flow, moe="")


def _within_states(table: _Estimates, states: set[str]) -> pd.DataFrame | None:
    """A table by state begins with the population, those in the same house, and those who moved
    within the state. Their headings vary, but their sizes show them.
    """
    if table.labels.shape[1] > 1 or len(table.headings) < 3:
        return None
    labels = table.labels.iloc[:, 0]
    if labels.isin(table.headings[:3]).any():
        return None
    rows = ~labels.str.fullmatch(_NATION) & (labels.isin(states) | (not states))
    counts = table.counts[rows]
    people, stayed, moved = (counts_in(counts.iloc[:, number]) for number in range(3))
    fits = (stayed > moved) & (people >= stayed + moved) & (people < 2 * (stayed + moved))
    if fits.sum() <= len(fits) / 2:
        return None
    return pd.DataFrame(
        {
            "origin": labels[rows],
            "destination": labels[rows],
            "flow": counts.iloc[:, 2],
            "moe": table.margins[rows].iloc[:, 2],
            "stayers": counts.iloc[:, 1],
        }
    )
