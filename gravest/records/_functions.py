"""A function of the rows is saved as the values that it gave. No code goes into a file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError

_ROWS_COMPARED = 50


@dataclass(frozen=True, eq=False)
class RowValues:
    """What a function gave for `size` rows. `labels` has a sample of those, to know them again."""

    values: object
    size: int
    labels: dict[str, list[str]]

    def __call__(self, rows: pd.DataFrame) -> object:
        found = _labels_of(rows)
        if len(rows) != self.size or any(
            found.get(n, own) != own for n, own in self.labels.items()
        ):
            raise OptionError(
                "This model was saved with the values of a function, which fit only the rows that "
                "it had then. For another period or other pairs, build it again with the function."
            )
        return self.values


class Remembering:
    """Keeps the first values, as the function may give others by the time its result is saved."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.identity = function  # By this name, a checkpoint looks at nothing else.
        self.first: RowValues | None = None

    def __call__(self, *arguments: object) -> object:
        rows = arguments[0] if len(arguments) == 1 else None
        if self.first is not None or not isinstance(rows, pd.DataFrame):
            return self.identity(*arguments)
        size, labels = len(rows), _labels_of(rows)
        values = self.identity(rows)
        kept = values.copy() if isinstance(values, np.ndarray | pd.Series) else values
        self.first = RowValues(kept, size, labels)
        return values

    def __repr__(self) -> str:
        return repr(self.identity)


def remembering(given: Any, made: dict[int, Remembering] | None = None) -> Any:
    """The same keywords, with each function wrapped once."""
    made = {} if made is None else made
    if isinstance(given, Mapping):
        return {key: remembering(each, made) for key, each in given.items()}
    if isinstance(given, FunctionType | MethodType | partial):
        return made.setdefault(id(given), Remembering(given))
    return given


def _labels_of(rows: pd.DataFrame) -> dict[str, list[str]]:
    """Columns of decimals are left out: a draw or another machine changes them."""
    sample = rows.iloc[:: len(rows) // _ROWS_COMPARED + 1]
    return {
        str(name): [str(each) for each in column.dropna()]
        for name, column in sample.items()
        if column.dtype.kind != "f"
    }
