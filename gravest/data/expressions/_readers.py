"""Where an expression finds its columns: in a data frame, or by location and over all pairs."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, FormulaError, listing, unknown_column
from gravest._base._messages import Message
from gravest.data._storage_types import as_times, written_flags
from gravest.numerics.tiles._tiled import ByLocation

from ._interpreter import Reader, evaluate, options_of
from ._parser import parse_expression, shortened
from ._tree import Node
from ._values import Labels, Value, as_numbers, of_column


def column_of(frame: pd.DataFrame, name: str, where: str = "The data") -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(name, frame.columns, where)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{where} has {column.shape[1]} columns named {name!r}. Rename them.")
    return column


def frame_reader(frame: pd.DataFrame, where: str = "The data") -> Reader:
    return cache(lambda name: of_column(column_of(frame, name, where)))


def at_one_end(name: str, values: Any, axis: int) -> Value:
    """A column by location, as the value of each pair's origin (axis 0) or destination."""
    shape = len(values), len(values)
    return of_column(pd.Series(values, name=name), lambda own: ByLocation(own, axis, shape))


def numbers_from(text: str, read: Reader, unit: str = "row") -> Any:
    """The floats of an expression that stands alone, as a shock or a filter does."""
    root = parse_expression(text)
    columns = {name: read(name) for name in root.columns}
    _require_known_text(text, root, [c.levels for c in columns.values() if isinstance(c, Labels)])
    try:
        value = evaluate(root, columns.__getitem__)
    except FormulaError as error:
        raise FormulaError(Message("Cannot evaluate {}. {}", shortened(text), error)) from None
    if isinstance(value, Labels) and not value.gives_numbers:
        raise FormulaError(f"{shortened(text)} does not give a number for each {unit}.")
    return as_numbers(value).values


def _require_known_text(text: str, root: Node, levels: list[pd.Index]) -> None:
    """Text that no column holds is most likely misspelt."""
    sought: list[Any] = []
    for node in root.walk():
        if node.kind == "operator" and node.value in ("==", "!="):
            if any(part.kind == "column" for part in node.parts):
                sought += [part.value for part in node.parts if part.kind == "constant"]
        elif node.function == "isin" and node.parts[0].kind == "column":
            values = options_of(node)["values"]
            sought += values if isinstance(values, list | tuple) else [values]
    if any(as_times(own) is not None or written_flags(own) is not None for own in levels):
        return
    held = {level for each in levels for level in each if isinstance(level, str)}
    for value in sought:
        if isinstance(value, str) and value not in held:
            known = f"They have {listing(sorted(held))}." if held else "They hold no text."
            raise FormulaError(
                f"None of the columns in {shortened(text)} has the value {value!r}. {known}"
            )


def rows_where(text: str, frame: pd.DataFrame, where: str) -> pd.Series:
    """True, False, or missing where the condition has no value."""
    truth = np.broadcast_to(numbers_from(text, frame_reader(frame, where)), len(frame))
    return pd.Series(pd.arrays.BooleanArray(truth != 0, np.isnan(truth)), frame.index)
