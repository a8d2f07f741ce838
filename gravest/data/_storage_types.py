"""Make the way that a column is stored irrelevant: Arrow, decimal, sparse or boxed values."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")
_DATES = ("date", "datetime", "datetime64")
_DURATIONS = ("timedelta", "timedelta64")
FLAG_WORDS = {"True": 1, "TRUE": 1, "true": 1, "False": 0, "FALSE": 0, "false": 0}
_LONGEST_INTEGER = 2**63


def plain(column: pd.Series) -> pd.Series:
    """The same values, as NumPy's or pandas' own numbers, flags, text, dates or categories."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        values = from_arrow(pa.chunked_array(pa.array(column.array)))
        return values.set_axis(column.index).rename(column.name)
    if isinstance(dtype, pd.CategoricalDtype):
        before = pd.Series(dtype.categories)
        after = plain(before)
        if after is before or not after.is_unique:
            return column
        return column.cat.rename_categories(pd.Index(after))
    return _unboxed(column) if dtype == np.object_ else column


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, np.dtype) or dtype == np.object_:
            column = frame.iloc[:, position]
            if (changed := plain(column)) is not column:
                frame.isetitem(position, changed)
    return frame


def with_columns(frame: pd.DataFrame, columns: dict[Any, Any]) -> pd.DataFrame:
    """New columns at once. Many are copied into blocks, as pandas warns of a hundred loose ones."""
    added = pd.DataFrame(columns, frame.index, copy=frame.shape[1] + len(columns) > 50)
    return pd.concat([frame, added], axis=1) if columns else frame


def from_arrow(values: pa.ChunkedArray) -> pd.Series:
    """A dictionary without an order is only a way to save space, so its order means nothing."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        # pandas reads neither unsigned positions nor views of strings.
        is_text = pa.types.is_string_view(kind.value_type)
        inner = pa.large_string() if is_text else kind.value_type
        column = plain(values.cast(pa.dictionary(pa.int32(), inner, kind.ordered)).to_pandas())
        if kind.ordered:
            return column
        if holds_numbers(column.cat.categories):
            return from_arrow(values.cast(inner))
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    if pa.types.is_string_view(kind):
        values = values.cast(pa.large_string())
    if pa.types.is_integer(kind) and values.null_count:
        nullable = pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        return values.to_pandas(types_mapper=lambda _: nullable)
    return plain(values.to_pandas())


def _unboxed(column: pd.Series) -> pd.Series:
    first = next((each for each in column.to_numpy()[:100] if each is not None), None)
    if isinstance(first, str | tuple):
        return column
    known = column.notna().to_numpy()
    values = column.to_numpy()[known]
    kind = pd.api.types.infer_dtype(values)
    if kind in ("datetime", "datetime64", *_DURATIONS):
        return column.infer_objects()
    if kind not in _NUMBERS and not (kind.startswith("mixed") and holds_numbers(values)):
        return column
    is_whole = kind == "integer" or (
        kind == "decimal" and all(v.is_finite() and v.as_tuple().exponent >= 0 for v in values)
    )
    if is_whole and max(abs(values.min()), abs(values.max())) >= _LONGEST_INTEGER:
        return column
    filled = np.zeros(len(column), bool if kind == "boolean" else np.int64 if is_whole else float)
    filled[known] = values
    unboxed = pd.Series(filled, column.index, name=column.name)
    if known.all():
        return unboxed
    nullable = "boolean" if kind == "boolean" else "Int64" if is_whole else np.float64
    return unboxed.astype(nullable).where(known)


def numbers_in(column: pd.Series) -> np.ndarray | None:
    """As floats, with NaN where a value is missing. None if it holds anything but numbers."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = numbers_in(pd.Series(column.dtype.categories))
        return None if levels is None else np.append(levels, np.nan)[column.array.codes]
    if column.dtype.kind not in "biuf":
        if (flags := written_flags(column)) is not None:
            return flags
        return np.full(len(column), np.nan) if column.isna().all() else None
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy().astype(np.float64, copy=False)
    return column.to_numpy(np.float64, na_value=np.nan)


def written_flags(values: pd.Series | pd.Index) -> np.ndarray | None:
    """1, 0 and NaN, if all the values are True and False as text, which is how CSV has them."""
    if not len(values) or not pd.api.types.is_string_dtype(values.dtype):
        return None
    if isinstance(first := values.array[0], str) and first not in FLAG_WORDS:
        return None
    column = pd.Series(values.array)
    if not (column.isin(FLAG_WORDS) | column.isna()).all() or column.isna().all():
        return None
    return column.map(FLAG_WORDS).to_numpy(np.float64, na_value=np.nan)


def holds_numbers(values: pd.Index | np.ndarray) -> bool:
    """Flags count as numbers."""
    kind = pd.api.types.infer_dtype(values)
    if kind.startswith("mixed") and kind not in _NUMBERS:
        return all(pd.api.types.is_number(each) or isinstance(each, np.bool_) for each in values)
    return kind in _NUMBERS


def as_times(levels: pd.Index) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """Dates, times and periods as instants (in UTC if they have a zone), or durations."""
    kind = levels.inferred_type
    if kind in _DURATIONS:
        return pd.TimedeltaIndex(levels)
    if kind == "period":
        return pd.PeriodIndex(levels).to_timestamp()
    if kind in _DATES:
        return pd.to_datetime(levels, utc=True).tz_localize(None)
    return None


def comparable(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """Both in one type, in which True is 1, and a date is the same however it is written.

    None if only one holds dates.
    """
    flags = [own if holds_numbers(own) else written_flags(own) for own in (first, second)]
    if flags[0] is not None and flags[1] is not None:
        first, second = pd.Index(flags[0]), pd.Index(flags[1])
    if first.dtype == second.dtype != np.object_:
        return first, second
    zones = sum(getattr(own, "tz", None) is not None for own in (first, second))
    if zones == 1 and "string" not in (first.inferred_type, second.inferred_type):
        # A time without a zone is read on the other's clock.
        first, second = (_on_its_clock(own) for own in (first, second))
    times = [as_times(first), as_times(second)]
    if (times[0] is None and times[1] is None) or not (len(first) and len(second)):
        return _boxed(first), _boxed(second)
    for side, (own, other) in enumerate([(first, second), (second, first)]):
        if times[side] is None and own.inferred_type == "string":
            times[side] = _read_times(own, other)
    if times[0] is None or times[1] is None or type(times[0]) is not type(times[1]):
        return None
    return times[0].as_unit("us"), times[1].as_unit("us")


def _on_its_clock(levels: pd.Index) -> pd.Index:
    return levels.tz_localize(None) if isinstance(levels, pd.DatetimeIndex) else levels


def _boxed(levels: pd.Index) -> pd.Index:
    """Python's numbers compare exactly, whatever their types."""
    values = [int(each) if isinstance(each, bool) else each for each in levels.tolist()]
    return pd.Index(values, dtype=object, tupleize_cols=False)


def _read_times(texts: pd.Index, like: pd.Index) -> Any:
    """Only ISO dates, as other spellings leave open which number is the month."""
    zone: datetime.tzinfo | None = getattr(like[0], "tzinfo", None)
    try:
        if like.inferred_type in _DURATIONS:
            times = pd.to_timedelta(texts)
        elif like.inferred_type == "period":
            times = as_times(pd.PeriodIndex(texts, freq=like[0].freq))
        else:
            times = pd.to_datetime(texts, format="ISO8601")
            times = as_times(times.tz_localize(zone) if times.tz is None else times)
    except (ValueError, OverflowError):
        return None
    return None if times is None or times.hasnans else times


def match_levels(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The position of each wanted level among the known ones, or -1, however each is stored."""
    if isinstance(known, pd.MultiIndex) and isinstance(wanted, pd.MultiIndex):
        codes = [
            np.append(match_levels(own, other), -1)[positions]
            for own, other, positions in zip(known.levels, wanted.levels, wanted.codes, strict=True)
        ]
        own = pd.MultiIndex.from_arrays([each.astype(np.intp) for each in known.codes])
        return own.get_indexer(pd.MultiIndex.from_arrays(codes))
    both = comparable(known, wanted)
    positions = np.full(len(wanted), -1) if both is None else _positions(*both)
    if (positions < 0).all() and holds_numbers(known) != holds_numbers(wanted):
        # Ids are text, so a column of numbers finds the same ids stored as text.
        positions = _positions(known.map(_id_text), wanted.map(_id_text))
    if (positions < 0).any() and known.dtype.kind == wanted.dtype.kind == "f":
        with np.errstate(over="ignore"):
            short = [own.to_numpy(np.float32) for own in (known, wanted)]
        if (short[0] == known).all() or (short[1] == wanted).all():
            positions = np.where(positions < 0, _positions(*map(pd.Index, short)), positions)
    return positions


def _positions(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    first = np.flatnonzero(~known.duplicated())
    return np.append(first, -1)[known[first].get_indexer(wanted)]


def _id_text(value: Any) -> str:
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else str(value).strip()
