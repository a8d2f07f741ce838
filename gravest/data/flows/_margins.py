"""Totals by origin and by destination: read them, and scale values by pair to add up to them."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_choice
from gravest.data._storage_types import match_levels, numbers_in
from gravest.data.parse._ids import id_text, positions_of
from gravest.numerics._kernel import log_sum_by
from gravest.numerics._pairs import ListedPairs, Pairs
from gravest.numerics._types import Floats
from gravest.numerics.tiles._tiled import Tiled

from ._table import ENDS, FlowTable

Totals: TypeAlias = Mapping[str, pd.Series | Mapping[Hashable, float]]
# The two ends' sums may differ by rounding to single precision.
_ROUNDING = 1e-6


class Margin(NamedTuple):
    """The total of each place at one end: 0 for origins, 1 for destinations."""

    axis: int
    labels: pd.Index
    values: Floats


def totals_listed(totals: Totals) -> dict[str, pd.Series]:
    example = "as in totals={'origin': residents, 'destination': jobs}"
    if not isinstance(totals, Mapping) or len(totals) not in (1, 2):
        raise OptionError(f"totals maps one end or both to a Series by location, {example}.")
    for name, values in totals.items():
        if not isinstance(values, Mapping | pd.Series):
            raise OptionError(
                f"totals[{name!r}] must be a Series or a mapping by location, {example}, not "
                f"{type(values).__name__}: inputs align by label, never by position."
            )
    return {name: pd.Series(values) for name, values in totals.items()}


def aligned_totals(given: pd.Series, labels: pd.Index, name: str) -> Floats:
    """One for each label. Other places may be listed only if they have nothing to place."""
    what = f"totals[{name!r}]"
    if (numbers := numbers_in(given.infer_objects())) is None:
        raise DataError(f"{what} must hold numbers.")
    if isinstance(labels, pd.MultiIndex):
        if given.index.has_duplicates:
            raise DataError(f"{what} lists {listing(given.index[given.index.duplicated()])} twice.")
        positions = match_levels(given.index, labels)
        if (positions < 0).any():
            raise DataError(f"{what} has no value for {listing(labels[positions < 0])}.")
    else:
        positions = positions_of(given.index, pd.Index(labels.map(id_text), dtype="str"), what)
    values = numbers[positions]
    if (invalid := ~(np.isfinite(values) & (values >= 0))).any():
        raise DataError(f"{what} is missing, negative or infinite for {listing(labels[invalid])}.")
    if (unplaced := np.delete(numbers, positions) > 0).any():
        raise DataError(
            f"{what} has a total for {listing(given.index.delete(positions)[unplaced])}, but the "
            "data has no such pair. Add their pairs, or leave them out of the totals."
        )
    if not values.any():
        raise DataError(f"{what} is zero everywhere.")
    return values


def margin_of(table: FlowTable, end: str, given: pd.Series) -> Margin:
    """For all the table's locations: zero for those that are never at that end."""
    require_choice("A key of totals", end, ENDS)
    axis = ENDS.index(end)
    pairs = table.pairs
    counts = pairs.counts[axis] if table.tiled else pairs.sum_by(axis, None)
    values = np.zeros(len(table.ids))
    values[counts > 0] = aligned_totals(given, table.ids[counts > 0], end)
    return Margin(axis, table.ids, values)


def scaled_to(pairs: Pairs, logs: Floats | Tiled, margins: list[Margin]) -> Floats | Tiled:
    """`logs` plus a term for each place in the margins, so that the levels have those totals."""
    for margin in margins:
        logs = logs + pairs.spread(margin.axis, np.where(margin.values > 0, 0.0, -np.inf))
    for margin in margins:
        reached = pairs.sum_by(margin.axis, logs > -np.inf) > 0
        if (stranded := (margin.values > 0) & ~reached).any():
            raise DataError(
                f"No pair can carry the total of {listing(margin.labels[np.flatnonzero(stranded)])}"
                ": each partner has a total or a prediction of zero. Add pairs, or set it to zero."
            )
    if len(margins) == 1:
        ((axis, _, values),) = margins
        terms = np.zeros(pairs.size)
        used = values > 0
        terms[used] = np.log(values[used]) - _log_sums(pairs, logs, axis)[used]
        return logs + pairs.spread(axis, terms)
    sent, received = (each.values for each in sorted(margins, key=lambda each: each.axis))
    if abs(sent.sum() / received.sum() - 1) > _ROUNDING:
        raise DataError(
            f"The totals add up to {sent.sum():,.10g} at one end and {received.sum():,.10g} at the "
            "other, and no flows can match both. Rescale one, as in jobs * residents.sum() / "
            "jobs.sum(), or give only one."
        )
    rows, columns, _ = pairs.balance(logs, (sent, received * sent.sum() / received.sum()))
    return logs + pairs.spread(0, rows) + pairs.spread(1, columns)


def _log_sums(pairs: Pairs, logs: Floats | Tiled, axis: int) -> Floats:
    if isinstance(pairs, ListedPairs):
        return log_sum_by(np.asarray(logs), pairs.ends[axis], pairs.size)
    return pairs.kernel(logs).log_product(np.zeros((1, pairs.size)), axis)[0]
