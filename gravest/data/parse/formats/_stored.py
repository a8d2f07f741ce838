"""What the formats' readers give, and the steps that they share."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message
from gravest._base._settings import require_pairs

from .._grids import header_key
from .._ids import as_ids
from .._sizes import require_columns

# Peak bytes for each cell of a matrix that is read whole.
_CELL_BYTES = 32


@dataclass
class Stored:
    """A table, or with `is_matrix` a labelled matrix. `labelled` has value labels for codes.

    A text file's table has an index named "line".
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    is_matrix: bool = False
    is_text: bool = False
    labelled: pd.DataFrame | None = None


@dataclass(frozen=True)
class Request:
    """The columns that the caller will ask for, or that it wants a matrix, and its options."""

    wanted: Sequence[str] = ()
    as_matrix: bool = False
    sheet: str | int | None = None
    encoding: str | None = None


def optional_library(module: str, extra: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {name} needs {module}: install gravest with its extra [{extra}], or run "
            f"pip install {module}."
        ) from None


def choose_part(
    parts: Mapping[str, Sequence[str]], request: Request, name: str, plural: str
) -> str:
    """The object, matrix or layer that `sheet` names, or the only one with the wanted columns."""
    titles, sheet = list(parts), request.sheet
    if not titles:
        raise DataError(f"{name} holds no {plural}.")
    if sheet is None:
        wanted = set(map(header_key, request.wanted))
        found = {title: len(wanted & set(map(header_key, parts[title]))) for title in titles}
        fitting = [title for title in titles if found[title] == max(found.values())]
    elif isinstance(sheet, int):
        fitting = titles[sheet : sheet + 1] if sheet >= 0 else []
    elif sheet in titles:
        fitting = [sheet]
    else:
        fitting = [t for t in titles if header_key(t.rpartition("$")[2]) == header_key(sheet)]
    if not fitting:
        raise DataError(f"{name} has no {sheet!r}. Its {plural} are {listing(titles, 20)}.")
    if len(fitting) > 1:
        problem = f"{name} has several {plural} that could be meant: {listing(fitting, 20)}."
        example = Keyword("sheet", fitting[0])
        raise DataError(Message("{} Choose one, as with {}.", problem, example))
    return fitting[0]


def require_modest_matrix(rows: int, columns: int, name: str) -> None:
    require_columns(columns, name)
    require_pairs(rows * columns, f"{name} has")
    way_out = "Save it as .npy, and use gv.open_matrix."
    require_memory(_CELL_BYTES * rows * columns, f"Reading {name}", way_out)


def labelled_matrix(
    values: np.ndarray, rows: Sequence[object], columns: Sequence[object]
) -> pd.DataFrame:
    index, header = (pd.Index(as_ids(pd.Series(side)).astype("str")) for side in (rows, columns))
    return pd.DataFrame(values.astype(np.float64, copy=False), index, header, copy=False)


def needs_rows(name: str) -> DataError:
    """For a matrix whose format does not say which side is which."""
    origins, destinations = (Keyword("rows", end) for end in ("origin", "destination"))
    return DataError(
        Message("{} is a matrix. Say what its rows are: {} or {}.", name, origins, destinations)
    )
