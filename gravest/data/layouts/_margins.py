"""Tell margins from places by their numbers: totals, subtotals and net flows, in any language."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from gravest._base._errors import OptionError, counted, listing, warn
from gravest._base._messages import Keyword, Message
from gravest.data.parse._ids import id_text
from gravest.data.parse._tidy import may_name_a_total
from gravest.numerics._types import Codes, Floats, Mask

from ._evidence import LARGE, NO_FIT, SLIGHT
from ._lines import Lines, Rows, Side, sample_lines
from ._subtotals import subtotals
from ._totals import balance_candidates, balance_evidence, line_totals, lone_total

# "auto", "none", or the margins' labels.
Margins: TypeAlias = str | Sequence[str | int]
# Logs of odds: about 1,000 to 1 leaves a label out, and 100 to 1 deserves a warning.
_CONVINCING = 7.0
_SUSPICIOUS = 4.5
_MOST_NETS = 4


class Found(NamedTuple):
    certain: list[str]
    doubtful: list[str]


def layer_codes(columns: Sequence[ExtensionArray]) -> Codes | None:
    """One number for each combination of period and sector."""
    layers = None
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        layers = codes if layers is None else layers * len(values) + codes
    return layers


def margin_rows(
    name: str,
    ends: Sequence[pd.Categorical],
    flows: Floats,
    layers: Codes | None,
    margins: Margins,
    notes: list[str],
    known: Sequence[str] = (),
) -> tuple[Mask, list[str]]:
    """Which rows are margins, and their labels. Adds to `notes`, and warns.

    `known` are margins that a larger table has shown, of which these rows are a part.
    """
    named = named_margins(margins)
    if named == [] or not len(flows):
        return np.zeros(len(flows), dtype=bool), []
    rows = Rows(Side.of(ends[0]), Side.of(ends[1]), layers, flows)
    if named is None:
        known = [label for label in known if label in rows.along.used or label in rows.across.used]
        found = find_margins(rows.without(known))
        left_out, doubtful = known + found.certain, found.doubtful
    else:
        if unknown := set(named) - {*rows.along.labels, *rows.across.labels}:
            problem = Message(
                "{} names {}", Keyword("margins", bare=True), listing(sorted(unknown))
            )
            notes.append(Message("{}, which is no origin or destination in {}.", problem, name))
            warn(notes[-1])
        named = [label for label in named if label not in unknown]
        found = find_margins(rows.without(named))
        left_out, doubtful = named, found.certain + found.doubtful
    if doubtful:
        doubt = f"{name}: kept {listing(doubtful)} among the places, but it may be a sum of others."
        drop = Keyword("margins", (*left_out, *doubtful))
        keep = "" if left_out else Message(" If not, pass {}.", Keyword("margins", "none"))
        notes.append(Message("{} If so, pass {}.{}", doubt, drop, keep))
        warn(notes[-1])
    if not left_out:
        return np.zeros(len(flows), dtype=bool), []
    is_margin = rows.naming(left_out)
    shown = listing(label or "(empty)" for label in left_out)
    said = f"{name}: left out {shown} ({counted(int(is_margin.sum()), 'number')}) as margins"
    if named is None:
        overrule = Message("pass {}, or list the true ones there", Keyword("margins", "none"))
        notes.append(Message("{}: sums or balances of other flows. If not, {}.", said, overrule))
        if not all(map(may_name_a_total, left_out)):
            warn(notes[-1])
    else:
        notes.append(f"{said}.")
    return is_margin, left_out


def named_margins(margins: Margins) -> list[str] | None:
    """The labels that the user has given, or None if they are to be found."""
    given = [margins] if isinstance(margins, str | int | float) else list(margins)
    if any(isinstance(label, bool) for label in given):
        raise OptionError(f"margins must be 'auto', 'none' or the margins' labels, not {margins}.")
    labels = [id_text(label) for label in given]
    return None if labels == ["auto"] else [] if labels == ["none"] else labels


def find_margins(rows: Rows) -> Found:
    """Peel margins off from the inside: without its subtotals, a total is the sum of the rest."""
    if not len(rows.flows):
        return Found([], [])
    signed = _signed_labels(rows)
    certain: list[str] = []
    doubtful: list[str] = []
    while len((rest := rows.without(certain + signed)).flows) > 2:
        odds = _weigh(rest)
        doubtful = [label for label, each in odds.items() if _SUSPICIOUS <= each < _CONVINCING]
        if not (more := [label for label, each in odds.items() if each >= _CONVINCING]):
            break
        if len(rest.without(more).flows) == 0:
            doubtful = more
            break
        certain += more
    # Negative flows are an error anyway, so a net column needs only to fit.
    if all(_net_evidence(rows, label, rest) > NO_FIT for label in signed):
        return Found(certain + signed, doubtful)
    return find_margins(replace(rows, flows=np.where(rows.flows < 0, np.nan, rows.flows)))


def _weigh(rows: Rows) -> dict[str, float]:
    """The evidence for each label that may be a margin."""
    views = [rows, rows.turned()]
    samples = [sample_lines(view) for view in views]
    # Only a label that fits loosely can fit closely.
    loose = [_by_label(lines, line_totals(lines, LARGE)) for lines in samples]
    sides = [_sums(samples[0], bool(loose[0]))]
    # In a square table, what is a sum on one side is so on the other.
    is_settled = not (sides[0] or loose[1]) and samples[1].is_shared.all()
    sides.append({} if is_settled else _sums(samples[1], bool(loose[1])))
    odds = _both_sides(sides, rows)
    if max(odds.values(), default=NO_FIT) >= _CONVINCING:
        return odds
    lone = [balance_candidates(lines) for lines in samples]
    for lines, view, labels in zip(samples, views, lone, strict=True):
        places = view.without([*lone[0], *lone[1]]) if labels else view
        for label in labels if len(places.flows) else []:
            odds[label] = max(odds.get(label, NO_FIT), balance_evidence(lines, label, places))
    labels, evidence = lone_total(rows)
    odds |= {label: max(odds.get(label, NO_FIT), evidence) for label in labels}
    # A total that also counts flows which the file omits cannot be told from a large place.
    suspects = [label for label, each in _both_sides(loose, rows).items() if each >= _SUSPICIOUS]
    return odds | {label: max(odds.get(label, NO_FIT), _SUSPICIOUS) for label in suspects}


def _by_label(lines: Lines, found: Iterable[tuple[int, float]]) -> dict[str, float]:
    odds: dict[str, float] = {}
    for column, each in found:
        if each > NO_FIT:
            odds[lines.labels[column]] = max(odds.get(lines.labels[column], NO_FIT), each)
    return odds


def _sums(lines: Lines, may_have_total: bool) -> dict[str, float]:
    totals = []
    for column, odds in line_totals(lines, SLIGHT) if may_have_total else []:
        # A name such as Total confirms what the numbers of a small table only suggest.
        is_large = lines.sums[column] > 0.45 * lines.sums.max()
        is_confirmed = is_large and may_name_a_total(lines.labels[column])
        totals.append((column, max(odds, 2 * _CONVINCING) if is_confirmed else odds))
    return _by_label(lines, [*totals, *subtotals(lines)])


def _both_sides(sides: list[dict[str, float]], rows: Rows) -> dict[str, float]:
    """A label that is an origin and a destination should be a sum as both."""
    odds = {}
    for label in sides[0] | sides[1]:
        found = [side[label] for side in sides if label in side]
        if len(found) == 2:
            # A symmetric table shows the same coincidence twice.
            is_twice = np.isclose(found[0], found[1])
            odds[label] = found[0] if is_twice else max(sum(found), max(found) / 2)
        elif label in rows.along.used and label in rows.across.used:
            odds[label] = found[0] / 2
        else:
            odds[label] = found[0]
    return odds


def _signed_labels(rows: Rows) -> list[str]:
    """The fewest labels that hold all negative numbers, if they are few."""
    negative = np.flatnonzero(rows.flows < 0)
    ends = [side.labels[side.codes[negative]] for side in (rows.along, rows.across)]
    signed: list[str] = []
    while len(ends[0]) and len(signed) < _MOST_NETS:
        counts = ends[0].append(ends[1]).value_counts()
        tied = counts.index[counts == counts.max()][:_MOST_NETS]
        # With one negative cell, the net column is the label that fits.
        label = max(tied, key=lambda each: _net_rank(rows, each)) if len(tied) > 1 else tied[0]
        signed.append(label)
        ends = [end[(ends[0] != label) & (ends[1] != label)] for end in ends]
    return [] if len(ends[0]) else signed


def _net_rank(rows: Rows, label: str) -> float:
    """Net flows add up to about nothing."""
    flows = rows.flows[rows.naming([label])]
    return -abs(np.nansum(flows)) / np.nansum(np.abs(flows))


def _net_evidence(rows: Rows, label: str, places: Rows) -> float:
    odds = NO_FIT
    for view, among in ((rows, places), (rows.turned(), places.turned())):
        if label in view.across.used and len(among.flows):
            lines = sample_lines(view)
            if label in lines.labels:
                odds = max(odds, balance_evidence(lines, label, among))
    return odds
