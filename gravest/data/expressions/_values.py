"""What an expression computes with: numbers, or labels such as text and dates.

A value is one constant, an array with an entry for each row, or a tiled matrix over pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, FormulaError
from gravest.data._storage_types import as_times, holds_numbers, numbers_in, plain, written_flags

# Beyond this, floats cannot tell all whole numbers apart.
_EXACT = 2**53

Kind = Literal["flag", "whole", "real"]


class NotNumbersError(DataError, FormulaError):
    """Text stands where a number is meant. The data or the formula may be at fault."""


@dataclass(frozen=True, eq=False)
class Numbers:
    """Floats, with NaN where there is no value. `kind` only says how to name them as levels.

    A basis has a row of `values` for each of its `fields`. A column that was stored in `single`
    precision is compared with constants in that precision.
    """

    values: Any
    kind: Kind = "real"
    fields: tuple[str, ...] | None = None
    single: bool = False

    def like(self, constants: Any) -> Any:
        """What the column would hold in their place, as 0.1 has no exact float."""
        return np.asarray(constants, np.float32 if self.single else np.float64).astype(float)[()]


def _as_it_is(values: np.ndarray) -> Any:
    return values


@dataclass(frozen=True, eq=False)
class Labels:
    """Positions in `levels`, with -1 for no value. `spread` turns locations' values into pairs'.

    They are `declared` if the data calls them categories, which fixes their order.
    """

    codes: np.ndarray
    levels: pd.Index
    source: str
    declared: bool = False
    ordered: bool = False
    spread: Callable[[Any], Any] = _as_it_is

    def through(self, by_level: Any) -> Any:
        """From a number for each level to a number for each row."""
        return self.spread(np.append(np.asarray(by_level, dtype=np.float64), np.nan)[self.codes])

    @property
    def is_numeric(self) -> bool:
        return not len(self.levels) or holds_numbers(self.levels)

    @property
    def is_flag(self) -> bool:
        """Whether it holds True and False, perhaps as text."""
        return self.levels.inferred_type == "boolean" or written_flags(self.levels) is not None

    @property
    def gives_numbers(self) -> bool:
        return self.is_numeric or self.is_flag


Value = Numbers | Labels


def of_constant(value: Any) -> Value:
    if isinstance(value, str) or (isinstance(value, int) and abs(value) > _EXACT):
        return Labels(np.array(0), pd.Index([value], dtype=object), repr(value))
    kinds: dict[type, Kind] = {bool: "flag", int: "whole", float: "real"}
    return Numbers(np.float64(value), kinds[type(value)])


def of_column(column: pd.Series, spread: Callable[[Any], Any] = _as_it_is) -> Value:
    column, name = plain(column), str(column.name)
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        return Labels(codes, dtype.categories, name, True, bool(dtype.ordered), spread)
    is_long = dtype.kind in "iu" and column.count() and _exceeds_floats(column)
    if dtype.kind in "biuf" and not is_long:
        kind: Kind = "flag" if dtype.kind == "b" else "real" if dtype.kind == "f" else "whole"
        return Numbers(spread(numbers_in(column)), kind, single=str(dtype).lower() == "float32")
    try:
        codes, levels = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError):
        raise NotNumbersError(
            f"Column {name!r} holds values that are neither numbers, text nor dates."
        ) from None
    return Labels(codes, levels, name, spread=spread)


def _exceeds_floats(column: pd.Series) -> bool:
    return int(column.max()) > _EXACT or int(column.min()) < -_EXACT


def as_numbers(value: Value) -> Numbers:
    """Dates count days from 1970, and durations days."""
    if isinstance(value, Numbers):
        return value
    if value.gives_numbers:
        by_level = value.levels if value.is_numeric else written_flags(value.levels)
        return Numbers(value.through(by_level), "flag" if value.is_flag else "real")
    if (times := as_times(value.levels)) is None:
        if value.codes.ndim == 0:
            raise NotNumbersError(f"{value.source} is text, where a number is meant.")
        raise NotNumbersError(
            f"These columns hold text, not numbers: {value.source}. Text can only be compared, "
            "or used as a category."
        )
    spans = times - pd.Timestamp(0) if isinstance(times, pd.DatetimeIndex) else times
    return Numbers(value.through(spans / pd.Timedelta(days=1)))


def as_labels(value: Value, source: str) -> Labels:
    """The distinct values of an array, in order."""
    if isinstance(value, Labels):
        return value
    if not isinstance(value.values, np.ndarray | np.float64) or np.ndim(value.values) > 1:
        raise FormulaError(f"{source} cannot serve as a category here.")
    codes, levels = pd.factorize(np.atleast_1d(value.values), sort=True)
    is_whole = ((np.abs(levels) <= _EXACT) & (levels == np.floor(levels))).all()
    if value.kind != "real" and is_whole:
        levels = levels.astype(bool if value.kind == "flag" else np.int64)
    return Labels(codes.reshape(np.shape(value.values)), pd.Index(levels), source)


def is_unknown(value: Value) -> Any:
    if isinstance(value, Labels):
        return value.spread(value.codes < 0)
    unknown = np.isnan(value.values)
    return unknown.any(axis=0) if isinstance(unknown, np.ndarray) and unknown.ndim > 1 else unknown
