"""Columns of regressors, of which dummies are kept as codes and the others as numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._types import Codes, Floats, Mask


class Dummies(NamedTuple):
    """Columns of which at most one is not zero in any row.

    `columns` says which, or is -1 for none. Its entry is in `values`, or without those is one.
    """

    columns: Codes
    values: Floats | None = None

    def column(self, position: int) -> Floats:
        is_on = self.columns == position
        return is_on * 1.0 if self.values is None else np.where(is_on, self.values, 0.0)

    def renumbered(self, positions: Codes) -> "Dummies":
        """`positions` has the new place of each column, or -1."""
        return self._replace(columns=np.append(positions, -1).astype(np.int32)[self.columns])


@dataclass(frozen=True, eq=False)
class Regressors:
    """`count` columns: the `stored` ones, which stand at `positions`, and those in `dummies`."""

    count: int
    stored: Floats
    positions: Codes
    dummies: tuple[Dummies, ...] = ()

    @classmethod
    def of(cls, stored: Floats) -> "Regressors":
        return cls(len(stored), stored, np.arange(len(stored)))

    def __len__(self) -> int:
        return self.count

    @property
    def n_rows(self) -> int:
        return self.stored.shape[1]

    def followed_by(self, other: "Regressors") -> "Regressors":
        if not other.count:
            return self
        shifted = [each.renumbered(np.arange(other.count) + self.count) for each in other.dummies]
        return Regressors(
            self.count + other.count,
            np.vstack([self.stored, other.stored]),
            np.append(self.positions, other.positions + self.count),
            (*self.dummies, *shifted),
        )

    def only(self, columns: Sequence[int] | Codes) -> "Regressors":
        """Some of the columns, in their order."""
        if len(columns) == self.count:
            return self
        new = np.full(self.count, -1)
        new[list(columns)] = np.arange(len(columns))
        stays = new[self.positions] >= 0
        dummies = [each.renumbered(new) for each in self.dummies]
        used = tuple(each for each in dummies if each.columns.max(initial=-1) >= 0)
        return Regressors(len(columns), self.stored[stays], new[self.positions][stays], used)

    def on_rows(self, choose: Callable[[np.ndarray], np.ndarray]) -> "Regressors":
        """`choose` takes some entries of an array's last dimension."""
        dummies = tuple(
            Dummies(choose(each.columns), None if each.values is None else choose(each.values))
            for each in self.dummies
        )
        return Regressors(self.count, choose(self.stored), self.positions, dummies)

    def spread(self, given: Mask) -> "Regressors":
        """From the `given` rows to all. In the others, what is stored is NaN."""

        def spread(values: np.ndarray) -> np.ndarray:
            absent = np.nan if values.dtype.kind == "f" else -1
            whole = np.full((*values.shape[:-1], len(given)), absent, values.dtype)
            whole[..., given] = values
            return whole

        return self.on_rows(spread)

    def at(self, rows: Codes) -> Floats:
        return self.on_rows(lambda values: values.take(rows, axis=-1)).to_array()

    def column(self, position: int) -> Floats:
        return self.only([position]).to_array()[0]

    def to_array(self) -> Floats:
        """A row for each column. It may be the stored array itself."""
        if len(self.stored) == self.count:
            return self.stored
        array = np.zeros((self.count, self.n_rows))
        array[self.positions] = self.stored
        for columns, values in self.dummies:
            rows = np.flatnonzero(columns >= 0)
            array[columns[rows], rows] = 1 if values is None else values[rows]
        return array

    def times(self, slopes: Floats) -> Floats:
        total = slopes[self.positions] @ self.stored
        for columns, values in self.dummies:
            own = np.append(slopes, 0.0)[columns]
            total += own if values is None else own * values
        return total
