"""Labels that sum a whole line, a place's inflow or net flow, or the whole table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gravest.numerics._types import Floats

from ._evidence import LARGE, NO_FIT, SLIGHT, Comparison, unit_of
from ._lines import Lines, Rows

_CANDIDATES = 3
_MOST_BALANCES = 6


def line_totals(lines: Lines, lacking: float) -> Iterator[tuple[int, float]]:
    """The largest columns, with the evidence that each is the sum of the others.

    The others may leave out further margins, which are larger or are on one side only.
    """
    width = len(lines.labels)
    ranking = np.argsort(-lines.sums, kind="stable")
    is_shared, staying = lines.is_shared, lines.cells[lines.is_own].sum()
    # Even among subtotals and with a blank corner, a total holds this much.
    large = lines.sums[ranking[:_CANDIDATES]] > 0.15 * (lines.sums.sum() - staying)
    # In a list sorted by size, the largest place stands at the edge too.
    steps = np.diff(lines.cells[0])
    luck = 8 if (steps <= 0).all() or (steps >= 0).all() else 200
    for rank, label in enumerate(ranking[: large.sum()]):
        others = np.delete(ranking, rank)
        choices = (others, ranking[rank + 1 :], others[is_shared[others]])
        odds = NO_FIT
        for members in {each.tobytes(): each for each in choices}.values():
            if np.count_nonzero(lines.sums[members]) < 2 or 2 * len(members) < width - 2:
                continue
            for own in (True, False) if staying else (True,):
                odds = max(odds, lines.evidence(label, members, own, lacking))
        # Margins stand at the edge, and are often the only labels on one side alone.
        at_edge = np.log(np.clip(width / 2, 1, luck)) * (label == 0 or label >= width - 2)
        stands_out = 1.0 * (not is_shared[label] and 2 * is_shared.sum() >= width)
        if odds > NO_FIT:
            yield label, odds + at_edge + stands_out


def balance_candidates(lines: Lines) -> list[str]:
    """The few labels that are on one side only and in most lines, if the table is square."""
    is_lone = ~lines.is_shared & ((lines.cells != 0).mean(axis=0) > 0.5)
    is_square = 0 < is_lone.sum() <= _MOST_BALANCES and lines.is_shared.sum() > 1
    return list(lines.labels[is_lone]) if is_square else []


def balance_evidence(lines: Lines, label: str, places: Rows) -> float:
    """That a label is its line's inflow, net flow or turnover among the rows of `places`."""
    column = lines.labels.get_loc(label)
    telling = lines.telling[:, column] & np.asarray(lines.places.isin(places.along.used))
    along, across = places.along, places.across
    is_own = across.labels.get_indexer(along.labels)[along.codes] == across.codes
    layers = np.zeros(len(is_own), np.intp) if places.layers is None else places.layers
    size = len(along.labels) + 1
    wanted = pd.Index(
        lines.layers[telling] * size + along.labels.get_indexer(lines.places[telling])
    )

    def by_line(rows: Rows, values: Floats) -> Floats:
        codes = along.labels.get_indexer(rows.along.labels)[rows.along.codes]
        line = wanted.get_indexer(layers * size + codes)
        return np.asarray(np.bincount(line + 1, np.nan_to_num(values), len(wanted) + 1)[1:], float)

    def both_ways(values: Floats) -> Floats:
        return by_line(places, values) + by_line(places.turned(), values)

    between = np.where(is_own, 0, places.flows)
    leaving, arriving = by_line(places, between), by_line(places.turned(), between)
    staying = by_line(places, places.flows) - leaving
    parts, suppressed = (
        both_ways((between > 0).astype(float)),
        both_ways(np.isnan(between).astype(float)) > 0,
    )
    stated = lines.cells[telling, column]
    sums = (
        arriving,
        arriving + staying,
        arriving + leaving,
        arriving - leaving,
        leaving - arriving,
    )
    return max(
        Comparison(stated, summed, parts, np.abs(stated), suppressed, lines.unit).evidence(SLIGHT)
        for summed in sums
    ) - np.log(len(sums))


def lone_total(rows: Rows) -> tuple[list[str], float]:
    """The labels of the largest row, and the evidence that it sums its layer's other rows."""
    flows = np.nan_to_num(rows.flows, posinf=0) if not np.isfinite(rows.flows).all() else rows.flows
    top = int(flows.argmax())
    layers = np.zeros(1, np.intp) if rows.layers is None else rows.layers
    whole = flows.sum() if rows.layers is None else flows.sum(where=layers == layers[top])
    if not 0.4 * whole < flows[top] < whole * (0.5 + LARGE):
        return [], NO_FIT
    labels = [side.labels[side.codes[top]] for side in (rows.along, rows.across)]
    is_total = rows.naming(labels)
    layers = np.broadcast_to(layers, len(flows))
    totals = np.bincount(layers, is_total)
    if totals.max() > 1:
        return [], NO_FIT

    def by_layer(values: Floats) -> Floats:
        return np.asarray(np.bincount(layers, values)[totals > 0], float)

    stated = by_layer(flows * is_total)
    odds = Comparison(
        stated=stated,
        summed=by_layer(flows * ~is_total),
        parts=by_layer((flows > 0).astype(float)) - 1,
        spread=stated,
        has_suppressed=by_layer(1.0 * np.isnan(rows.flows)) > 0,
        unit=unit_of(flows),
    ).evidence(SLIGHT)
    at_edge = np.log(np.clip(len(flows) / 2, 1, 50)) * (is_total[0] or is_total[-1])
    return labels, odds + at_edge
