"""R's `.rda`, `.RData` and `.rds` files: data frames, matrices and tables, also within lists."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, GravestError, listing, warn
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message
from gravest._base._progress import announce

from .._bytes import read_bytes
from .._sizes import require_columns, require_expansion
from ._stored import (
    Request,
    Stored,
    choose_part,
    labelled_matrix,
    needs_rows,
    require_modest_matrix,
)

if TYPE_CHECKING:
    from rdata.parser import RObject
    from xarray import DataArray

Attributes: TypeAlias = Mapping[str, np.ndarray]
# Roughly, for a file that is mostly text, which is the slowest.
_BYTES_A_SECOND = 3e5
_SEQUENCES = (b"compact_intseq", b"compact_realseq")


def read_r(path: Path, request: Request) -> Stored:
    name = path.name
    objects = dict(_tables_in(load_r(path, request.encoding), ""))
    parts = {title: _names_in(each) for title, each in objects.items()}
    title = choose_part(parts, request, name, "data frames or matrices")
    value = objects[title]
    notes = [f"{name}: read {title!r}, of its {len(objects)} objects."] * (len(objects) > 1)
    if isinstance(value, pd.DataFrame):
        require_columns(value.shape[1], name)
        if nested := value.attrs.pop("nested", None):
            notes.append(f"{name}: left out {listing(nested)}, which hold lists or matrices.")
        return Stored(_with_text(value, name), notes)
    if request.as_matrix:
        return _as_matrix(value, name, notes)
    if not _names_in(value):
        raise needs_rows(name)
    require_memory(16 * value.size * value.ndim, f"Reading {name}", "Save a part of it.")
    return Stored(value.to_series().rename("flow").reset_index(), notes)


def load_r(path: Path, encoding: str | None = None) -> object:
    """The objects by name, or the one of an `.rds` file. No R code is run."""
    import rdata

    content = read_bytes(path)
    announce(f"Reading {path.name}", len(content) / _BYTES_A_SECOND)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _data_frame,
        "factor": _factor,
        "ordered": _factor,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s").array,
        "integer64": _long_integers,
    }
    try:
        with warnings.catch_warnings():
            # Of classes such as tibble, which are read as the data frames they extend.
            warnings.simplefilter("ignore", UserWarning)
            parsed = rdata.parser.parse_data(content, altrep_constructor_dict=_sequences(path))
            return rdata.conversion.convert(
                parsed,
                constructor_dict=classes,
                default_encoding=encoding or parsed.extra.encoding or "utf-8",
            )
    except GravestError:
        raise
    except Exception as error:  # The parser meets damage with errors of every kind.
        reason = str(error) or type(error).__name__
        raise DataError(
            f"{path.name} is not a readable R file: {reason}. If R opens it, save the one table "
            "with saveRDS or write.csv."
        ) from None


def _sequences(path: Path) -> dict[bytes, Callable[["RObject"], object]]:
    """R stores 1:n as three numbers, so its length counts towards the limit on expansion."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    lengths: list[int] = []

    def checked(kind: bytes) -> Callable[["RObject"], object]:
        def expand(state: "RObject") -> object:
            lengths.append(max(int(state.value[0]), 0))
            require_expansion(8 * sum(lengths), path.stat().st_size, path.name)
            return DEFAULT_ALTREP_MAP[kind](state)

        return expand

    return {**DEFAULT_ALTREP_MAP, **{kind: checked(kind) for kind in _SEQUENCES}}


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _factor(codes: np.ndarray, attributes: Attributes) -> pd.Categorical:
    numbers, levels = pd.factorize(np.asarray(attributes["levels"], dtype=object))
    return pd.Categorical.from_codes(
        np.append(-1, numbers)[np.ma.filled(np.ma.asarray(codes), 0)], levels
    )


def _long_integers(values: np.ndarray, _: Attributes) -> pd.arrays.IntegerArray:
    """The package bit64 keeps long ids in the bits of doubles."""
    numbers = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _data_frame(columns: Mapping[str, object], attributes: Attributes) -> pd.DataFrame:
    from rdata.conversion import dataframe_constructor

    plain = {
        str(name): np.asarray(cells) if hasattr(cells, "coords") else cells
        for name, cells in dict(columns).items()
        if getattr(cells, "ndim", 0) == 1
    }
    frame = dataframe_constructor(plain, attributes)
    frame.attrs["nested"] = [str(name) for name in columns if name not in plain]
    return frame


def _tables_in(value: object, title: str) -> Iterator[tuple[str, "pd.DataFrame | DataArray"]]:
    """Each under the name that R would call it by, such as `study$flows`."""
    import xarray

    if isinstance(value, pd.DataFrame):
        yield title, value
    elif isinstance(value, np.ndarray | xarray.DataArray):
        if value.ndim >= 2 and value.dtype.kind in "biuf":
            yield (
                title,
                xarray.DataArray(_floats(value)) if isinstance(value, np.ndarray) else value,
            )
    elif isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _tables_in(each, f"{title}${key}" if title else str(key))


def _names_in(value: "pd.DataFrame | DataArray") -> list[str]:
    """The columns; or an array's dimensions, if they have names and labels."""
    if isinstance(value, pd.DataFrame):
        return list(value.columns)
    names = list(map(str, value.dims))
    is_named = all(name and not name.startswith("dim_") and name in value.coords for name in names)
    return names if is_named else []


def _with_text(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Row names become the first column, unless they are row numbers."""
    if (
        frame.index.dtype.kind not in "iu" and not frame.index.astype("str").str.isdigit().all()
    ) or set(frame.index.astype("str")) == set(frame.columns):
        frame = frame.reset_index(names="row_names")
    for column, cells in frame.items():
        is_factor = isinstance(cells.dtype, pd.CategoricalDtype)
        texts = cells.cat.categories if is_factor else cells
        if texts.dtype.kind in "OS" and any(isinstance(text, bytes) for text in texts.unique()):
            problem = f"{name}: the text in {column!r} is not UTF-8."
            raise DataError(Message("{} Pass {}.", problem, Keyword("encoding")))
        if isinstance(cells.dtype, pd.StringDtype):
            frame[column] = cells.astype("str")
        elif not is_factor and cells.dtype.kind in "biu":
            whole = bool if cells.dtype.kind == "b" else np.int64
            is_long = cells.dtype == "Int64"
            if not (cells.hasnans and is_long):
                frame[column] = cells.astype(np.float64 if cells.hasnans else whole)
    return frame


def _as_matrix(value: "DataArray", name: str, notes: list[str]) -> Stored:
    if value.ndim > 2:
        raise DataError(
            f"{name} has {value.ndim} dimensions, {listing(value.dims)}. Read it as a list of "
            "pairs, with those as its columns."
        )
    require_modest_matrix(value.shape[0], value.shape[1], name)
    sides = [value[side].to_numpy().tolist() for side in value.dims if side in value.coords]
    if len(sides) == 1 and value.shape[0] == value.shape[1]:
        sides *= 2
    elif len(sides) < 2:
        sides = [list(range(1, size + 1)) for size in value.shape]
        notes.append(f"{name} has no dimnames, so its locations are numbered from 1.")
        warn(notes[-1])
    return Stored(labelled_matrix(value.to_numpy(), sides[0], sides[1]), notes, is_matrix=True)
