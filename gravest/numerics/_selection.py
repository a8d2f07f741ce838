"""Some of the rows, copied stretch by stretch so that nothing large is made on the way."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gravest._base._threads import chunks, in_threads

from ._types import Codes, Mask

# A mask is the faster index only while the processor can guess each of its entries.
_FEW_DROPPED = 0.02


class Stretch(NamedTuple):
    """A run of all rows, the `chosen` ones in it, and where those stand among all chosen."""

    source: slice
    chosen: Mask | Codes | None
    target: slice

    def of(self, values: np.ndarray) -> np.ndarray:
        own = values[self.source]
        if self.chosen is None:
            return own
        return own[self.chosen] if self.chosen.dtype == bool else own.take(self.chosen)


class Selection:
    def __init__(self, kept: Mask) -> None:
        self.kept = kept
        self.count = int(np.count_nonzero(kept))
        self.is_whole = self.count == len(kept)

    @cached_property
    def stretches(self) -> list[Stretch]:
        sources = chunks(len(self.kept))
        ends = np.cumsum([0, *(np.count_nonzero(self.kept[each]) for each in sources)]).tolist()
        return [
            Stretch(source, _index(self.kept[source], stop - start), slice(start, stop))
            for source, (start, stop) in zip(sources, pairwise(ends), strict=True)
        ]

    def take(self, values: np.ndarray) -> np.ndarray:
        """The chosen entries of the last dimension."""
        if self.is_whole:
            return values
        taken = np.empty((*values.shape[:-1], self.count), values.dtype)

        def copy(stretch: Stretch) -> None:
            # Row by row, because a mask on the last of two dimensions is several times slower.
            for row in np.ndindex(values.shape[:-1]):
                taken[row][stretch.target] = stretch.of(values[row])

        in_threads(copy, self.stretches)
        return taken


def _index(kept: Mask, count: int) -> Mask | Codes | None:
    if count == len(kept):
        return None
    return kept if count > (1 - _FEW_DROPPED) * len(kept) else np.flatnonzero(kept).astype(np.int32)
