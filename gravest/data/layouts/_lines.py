"""A sample of a table's lines as a small dense matrix, so that the search costs little."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gravest.numerics._types import Codes, Floats, Mask

from ._evidence import NO_FIT, compare, rounding_error, unit_of

_CELLS = 100_000
_FEWEST_LINES = 8
_MOST_LINES = 200


@dataclass(frozen=True)
class Side:
    """The origins or the destinations of the rows. An empty id is the label ""."""

    codes: Codes
    labels: pd.Index

    @classmethod
    def of(cls, ids: pd.Categorical) -> "Side":
        labels = pd.Index([*ids.categories.tolist(), ""], dtype=object)
        return cls(np.where(ids.codes < 0, np.intp(len(labels) - 1), ids.codes), labels)

    @cached_property
    def used(self) -> pd.Index:
        return self.labels[np.bincount(self.codes, minlength=len(self.labels)) > 0]

    def rows_of(self, labels: list[str]) -> Mask:
        return np.asarray(self.labels.isin(labels))[self.codes]


@dataclass(frozen=True)
class Rows:
    """Flows, which are NaN if suppressed. `layers` numbers the periods and sectors."""

    along: Side
    across: Side
    layers: Codes | None
    flows: Floats

    def turned(self) -> "Rows":
        return Rows(self.across, self.along, self.layers, self.flows)

    def naming(self, labels: list[str]) -> Mask:
        return self.along.rows_of(labels) | self.across.rows_of(labels)

    def without(self, labels: list[str]) -> "Rows":
        if not labels:
            return self
        keep = ~self.naming(labels)
        along, across = (Side(side.codes[keep], side.labels) for side in (self.along, self.across))
        layers = None if self.layers is None else self.layers[keep]
        return Rows(along, across, layers, self.flows[keep])


@dataclass(frozen=True)
class Lines:
    """A row for each line, and a column for each label, in the order of the fullest line."""

    labels: pd.Index
    places: pd.Index
    layers: Codes
    cells: Floats
    is_own: Mask
    suppressed: Mask
    # Where a margin would have to show its sum.
    telling: Mask
    # Which labels are also on the other side of the table.
    is_shared: Mask
    first_rows: Codes
    unit: float

    @cached_property
    def sums(self) -> Floats:
        return self.cells.sum(axis=0)

    def evidence(self, label: int, members: Codes, own: bool = True, lacking: float = 0) -> float:
        """That a label is the sum of others, with or without the line's own flow."""
        lines, parts = self.telling[:, label], self.cells[:, members]
        parts = (parts if own else np.where(self.is_own[:, members], 0, parts))[lines]
        stated, suppressed = (
            self.cells[lines, label],
            np.any(self.suppressed[lines][:, members], axis=1),
        )
        # Nearly every place fails this, which is far quicker than the evidence itself.
        summed = parts.sum(axis=1)
        gap = stated - summed
        slack = rounding_error((parts != 0).sum(axis=1), self.unit) + 0.01 * stated
        close = (gap >= -slack) & ((gap <= slack + lacking * stated) | suppressed)
        weight = np.maximum(stated, summed)
        if weight @ close <= 0.6 * weight.sum():
            return NO_FIT
        return compare(stated, parts, suppressed, self.unit).evidence(lacking)


def sample_lines(rows: Rows) -> Lines:
    """Whole lines: a line is a label `along`, and holds a flow for the labels `across`."""
    keys = rows.along.codes
    if rows.layers is not None:
        keys = rows.layers * len(rows.along.labels) + keys
        keys = pd.factorize(keys)[0] if keys.max() > 4 * len(keys) else keys
    lengths = np.bincount(keys)
    chosen = _choose(lengths, len(rows.across.labels))
    is_chosen = np.zeros(len(lengths), dtype=bool)
    is_chosen[chosen] = True
    taken = np.flatnonzero(is_chosen[keys])
    taken = taken[np.argsort(-lengths[keys[taken]], kind="stable")]
    line = pd.factorize(keys[taken])[0]
    column, codes = pd.factorize(rows.across.codes[taken])
    shape, flows = (len(chosen), len(codes)), rows.flows[taken]

    def table(weights: Floats | None) -> Floats:
        sums = np.bincount(line * shape[1] + column, weights, shape[0] * shape[1])
        return np.asarray(sums, np.float64).reshape(shape)

    examples = np.zeros(shape[0], dtype=np.intp)
    examples[line] = taken
    labels, places = rows.across.labels[codes], rows.along.labels[rows.along.codes[examples]]
    layers = np.zeros(shape[0], np.intp) if rows.layers is None else rows.layers[examples]
    is_own = labels.get_indexer(places)[:, None] == np.arange(shape[1])
    known = np.isfinite(flows)
    listed, blank = table(None) > 0, table(1.0 * ~known) > 0
    in_layer = (layers[:, None] == layers).astype(np.float32) @ listed.astype(np.float32) > 0
    first_rows = np.full(shape[1], len(keys))
    np.minimum.at(first_rows, column, taken)
    return Lines(
        labels=labels,
        places=places,
        layers=layers,
        cells=table(np.where(known, flows, 0.0)),
        is_own=is_own,
        suppressed=blank & ~is_own,
        telling=in_layer & ~blank & (listed | ~is_own),
        is_shared=np.asarray(labels.isin(rows.along.used)),
        first_rows=first_rows,
        unit=unit_of(flows),
    )


def _choose(lengths: Codes, width: int) -> Codes:
    """All lines if they are few. Otherwise the fullest, and others spread over the fuller half."""
    count = int(np.clip(_CELLS // width, _FEWEST_LINES, _MOST_LINES))
    lines = np.flatnonzero(lengths)
    if len(lines) <= count:
        return lines
    lines = lines[lengths[lines] >= np.median(lengths[lines])]
    spaced = lines[np.linspace(0, len(lines) - 1, count).astype(np.intp)]
    return np.union1d(spaced, [lengths.argmax()])
