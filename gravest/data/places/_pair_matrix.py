"""A labelled matrix that is too large to hold, and is read or computed a tile at a time."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from gravest._base._errors import DataError, OptionError
from gravest._base._memory import require_memory
from gravest.data.parse._ids import Labels, find_ids, positions_of
from gravest.data.parse._tables import is_path
from gravest.numerics.tiles._tiled import ELEMENTWISE, Stored, Tiled

from ._matrices import LazyMatrix, read_matrix


class PairMatrix(NDArrayOperatorsMixin, LazyMatrix):
    """It stands in wherever a labelled matrix is expected, with origins in its rows.

    `gv.open_matrix` gives one, and so do `distances` and `to_matrix` of flows beyond the memory
    budget. Arithmetic, comparisons, `np.where` and NumPy's elementwise functions give another,
    aligned by label, and compute nothing yet:

        ratios = np.exp(0.01 * (gv.open_matrix("new.npy") - gv.open_matrix("old.npy")))
    """

    # Makes pandas leave arithmetic with a DataFrame to this class.
    __pandas_priority__ = 5000

    def __init__(self, values: Tiled, index: pd.Index, columns: pd.Index) -> None:
        if not isinstance(values, Tiled):
            raise OptionError("Make a PairMatrix with gv.open_matrix(...).")
        self._values = values
        self.index, self.columns = index.rename("origin"), columns.rename("destination")
        self.attrs: dict[str, float] = {}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of origins and of destinations."""
        return self._values.shape

    def to_frame(self, origins: Labels = None, destinations: Labels = None) -> pd.DataFrame:
        """The values for some origins and destinations; by default, for all."""
        rows, columns = (
            side
            if given is None
            else pd.Index(find_ids(given, side, name), name=side.name).unique()
            for given, side, name in (
                (origins, self.index, "origins"),
                (destinations, self.columns, "destinations"),
            )
        )
        job = f"A matrix of {len(rows):,} by {len(columns):,}"
        require_memory(24 * len(rows) * len(columns), job, "Choose fewer origins.")
        return pd.DataFrame(tiled_values(self, rows, columns, job).to_array(), rows, columns)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self.to_frame().to_numpy(dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or set(options) - {"out"}:
            return NotImplemented
        return self._elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function not in ELEMENTWISE:
            return NotImplemented
        if options:
            raise OptionError(f"On a PairMatrix, give np.{function.__name__} no keywords.")
        return self._elementwise(function, inputs)

    def _elementwise(self, function: Any, inputs: tuple[Any, ...]) -> "PairMatrix":
        def aligned(value: Any) -> Any:
            if is_matrix(value):
                return tiled_values(value, self.index, self.columns, "The other matrix")
            if isinstance(value, np.ndarray | pd.Series) and np.ndim(value):
                raise DataError("A PairMatrix combines with numbers and labelled matrices only.")
            return value

        return PairMatrix(function(*map(aligned, inputs)), self.index, self.columns)

    def __bool__(self) -> bool:
        return bool(self._values)

    def __repr__(self) -> str:
        return f"<PairMatrix of {self.shape[0]:,} origins by {self.shape[1]:,} destinations>"


def is_matrix(value: object) -> bool:
    return isinstance(value, pd.DataFrame | PairMatrix)


def tiled_values(
    matrix: pd.DataFrame | PairMatrix, origins: pd.Index, destinations: pd.Index, what: str
) -> Tiled:
    """A labelled matrix of either kind, or a file of one, with its sides in a given order."""
    if not isinstance(matrix, PairMatrix):
        frame = read_matrix(matrix)
        matrix = PairMatrix(Stored(frame.to_numpy()), frame.index, frame.columns)
    rows, columns = (
        np.arange(len(ids)) if side.equals(ids) else positions_of(side, ids, what)
        for side, ids in ((matrix.index, origins), (matrix.columns, destinations))
    )
    return tiles_of(matrix).take(rows, columns)


def tiles_of(matrix: PairMatrix) -> Tiled:
    return matrix._values  # noqa: SLF001 (the one way behind `PairMatrix`)


def values_by_pair(
    matrix: pd.DataFrame | PairMatrix,
    origins: pd.Categorical,
    destinations: pd.Categorical,
    what: str,
) -> np.ndarray:
    """Look up a labelled matrix at each pair."""
    if not (is_matrix(matrix) or is_path(matrix)):
        raise DataError(f"{what} must be a labelled DataFrame, not {type(matrix).__name__}.")
    first, second = origins.remove_unused_categories(), destinations.remove_unused_categories()
    values = tiled_values(matrix, first.categories, second.categories, what)
    return values.at(first.codes.astype(np.intp), second.codes.astype(np.intp)) * 1.0


def labelled(values: Any, ids: pd.Index) -> pd.DataFrame | PairMatrix:
    """A square matrix of either kind, with its labels."""
    if isinstance(values, Tiled):
        return PairMatrix(values, ids, ids)
    return pd.DataFrame(values, ids.rename("origin"), ids.rename("destination"))
