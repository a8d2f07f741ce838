"""Location ids are text. Make them so, and match them between files that spell them differently."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from gravest._base._errors import DataError, counted, listing, unknown_column, warn

# One column, several to join, or several with the width to pad each to.
# One id or period, or several.
Labels: TypeAlias = Hashable | Iterable[Hashable]
IdColumns = str | Sequence[str] | Mapping[str, int]
# Ids that `id_text` would leave as they are. Testing for them pays if there are many.
_PLAIN = r"[0-9A-Za-z_.-]+"
_MANY = 1_000
_CODE_AND_NAME = re.compile(r"(?P<code>[A-Z]*\d\w*|[A-Z]+(?=:| - ))(?:: ?| - | )(?P<name>\D.*)")


def id_column_names(columns: IdColumns) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns)


def position_as_text(column: str | int) -> str:
    """Write the column at position 2 as `#2`, as a flag or a study file would."""
    return f"#{column}" if isinstance(column, int | np.integer) else column


def positions_as_text(columns: IdColumns | int) -> IdColumns:
    if isinstance(columns, Mapping):
        return {position_as_text(name): width for name, width in columns.items()}
    if isinstance(columns, str | int | np.integer):
        return position_as_text(columns)
    return list(map(position_as_text, columns))


def id_text(value: Any) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        if abs(value) >= 2 ** (np.finfo(type(value)).nmant + 1):
            raise DataError(
                f"The id {value:.0f} is stored as a floating-point number too short to hold all "
                "its digits. Store the ids as text."
            )
        return str(int(value))
    text = unicodedata.normalize("NFC", str(value)).strip().strip("\ufeff\u200b")
    if scientific := re.fullmatch(r"\d\.(\d+)E\+(\d\d)", text):
        if len(scientific[1]) == int(scientific[2]):
            return text[0] + scientific[1]
        raise DataError(
            f"The id {text} was rounded by a spreadsheet, and its last digits are lost. Export "
            "the file again with the ids as text."
        )
    # Spreadsheet users guard leading zeros as ="01001" or '01001.
    guarded = re.fullmatch(r"=\"(.*)\"|'(\d+)", text)
    return (guarded[1] or guarded[2] or "") if guarded else text


def as_ids(values: Any) -> pd.Categorical:
    """Values as text ids; empty ones become missing."""
    codes, unique = pd.factorize(values)
    if len(unique) > _MANY and (unique.dtype.kind in "iu" or unique.dtype == "str"):
        texts = pd.Index(pa.array(unique).cast(pa.large_string()).to_pandas(), dtype="str")
        if texts.str.fullmatch(_PLAIN).all():
            return relabel(codes, texts)
    return relabel(codes, [id_text(value) or None for value in np.asarray(unique)])


def relabel(codes: np.ndarray, labels: Sequence[str | None] | pd.Index) -> pd.Categorical:
    """Give codes labels that may repeat or be missing."""
    numbers, categories = pd.factorize(pd.Index(labels, dtype="str"), sort=True)
    return pd.Categorical.from_codes(np.append(numbers, -1)[codes], categories, validate=False)


def join_ids(parts: Sequence[pd.Categorical], columns: IdColumns) -> pd.Categorical:
    """Build one id from several columns, as a county's from its state and its number."""
    if isinstance(columns, Mapping):
        parts = [
            relabel(part.codes, [_pad(label, width) for label in part.categories])
            for part, width in zip(parts, columns.values(), strict=True)
        ]
    joined = parts[0]
    for name, part in zip(id_column_names(columns)[1:], parts[1:], strict=True):
        numbers = part.categories[part.categories.str.isdigit()]
        if numbers.str.len().nunique() > 1:
            raise DataError(
                f"The codes in {name!r} differ in length, so joining them is ambiguous. "
                "Give each column's width, as in {'state': 2, 'county': 3}."
            )
        glue = "" if len(numbers) else "-"
        size = len(part.categories)
        pairs = joined.codes.astype(np.int64) * size + part.codes
        codes, unique = pd.factorize(np.where((joined.codes < 0) | (part.codes < 0), -1, pairs))
        heads, tails = joined.categories.tolist(), part.categories.tolist()
        labels = [None if u < 0 else heads[u // size] + glue + tails[u % size] for u in unique]
        joined = relabel(codes, labels)
    return joined


def _pad(label: str, width: int) -> str:
    return _loose(label).zfill(width) if re.fullmatch(r"\d+(\.0*)?", label) else label


def _loose(label: str) -> str:
    """What is left of an id after a spreadsheet or a typist has handled it."""
    if re.fullmatch(r"[1-9]\d{0,2}([., \xa0]\d{3})+", label):
        return re.sub(r"\D", "", label)
    number = re.fullmatch(r"0*(\d+?)(?:[.,]0*)?", label)
    return number[1] if number else " ".join(label.casefold().split())


def match_ids(ids: Iterable[str], known: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """Find each id among the known ones: exactly, or else loosely if only one fits.

    Ids that find none are left out. The note says what was matched loosely.
    """
    ids, exact = list(ids), set(known.tolist() if isinstance(known, pd.Index) else known)
    matches = {label: label for label in ids if label in exact}
    if len(matches) == len(ids):
        return matches, []
    candidates = defaultdict(list)
    for label in sorted(exact):
        candidates[_loose(label)].append(label)
    loose = {}
    for label in ids:
        fits = [] if label in exact else candidates.get(_loose(label), [])
        if len(fits) > 1:
            raise DataError(f"The id {label!r} could be any of {listing(fits)}. Spell it in full.")
        if fits:
            loose[label] = fits[0]
    if not (loose or matches) and len(ids) + len(exact) < 100 * _MANY:
        loose = _match_parts(ids, exact)
    if not loose:
        return matches, []
    example, meaning = next(iter(loose.items()))
    note = (
        f"Matched {counted(len(loose), 'id')} with a different spelling, such as {example!r} to "
        f"{meaning!r}."
    )
    return matches | loose, [note]


def _match_parts(ids: list[str], known: set[str]) -> dict[str, str]:
    """Match `11 Seoul` or `AT: Austria` to its code or its name, if that suits most ids."""
    for part in ("code", "name"):

        def key(label: str, part: str = part) -> str:
            both = _CODE_AND_NAME.fullmatch(label)
            return _loose(both[part] if both else label)

        by_key = {key(label): label for label in known}
        found = {label: by_key[key(label)] for label in ids if key(label) in by_key}
        is_one_to_one = len(by_key) == len(known) and len(set(found.values())) == len(found)
        if is_one_to_one and 2 * len(found) > len(ids):
            return found
    return {}


def one_spelling(*sides: pd.Index) -> tuple[pd.Index, list[str]]:
    """The list of locations, where one column may have lost leading zeros that another has."""
    spellings = defaultdict(list)
    for label in sorted(set().union(*sides)):
        spellings[_loose(label)].append(label)
    kept, alike = [], []
    for labels in spellings.values():
        if any(sum(label in side for label in labels) > 1 for side in sides):
            kept += labels
            alike.append(" and ".join(labels))
        else:
            kept.append(max(labels, key=lambda label: (label.isdigit(), len(label))))
    for label in kept:
        if label.endswith(".") or not label.isascii():
            plain = _loose(unicodedata.normalize("NFKC", label).rstrip("."))
            if label not in (others := spellings.get(plain, [label])):
                alike.append(f"{others[0]} and {label}")
    notes = [f"These ids look alike but count as different: {listing(alike)}."] if alike else []
    return pd.Index(sorted(kept), dtype="str"), notes


def are_row_numbers(labels: Any) -> bool:
    """Whether an index is pandas' default one, perhaps shuffled."""
    if not isinstance(labels, pd.Index) or labels.name is not None or labels.dtype.kind != "i":
        return False
    return len(labels) > 0 and np.array_equal(np.sort(labels), np.arange(len(labels)))


def positions_of(labels: Any, ids: pd.Index, what: str) -> np.ndarray:
    """Where each id stands among `labels`, which must have every one exactly once."""
    if are_row_numbers(labels) and "0" not in ids:
        raise DataError(
            f"{what} has row numbers for an index. Index it by location with set_index; if these "
            "numbers are the ids, name the index with rename_axis."
        )
    texts = pd.Index([id_text(label) for label in labels], dtype="str")
    if texts.has_duplicates:
        raise DataError(f"{what} lists {listing(texts[texts.duplicated()].unique())} twice.")
    matches, notes = match_ids(ids, texts)
    if len(matches) < len(ids):
        raise DataError(f"{what} has no value for {listing(ids.difference(list(matches)))}.")
    for note in notes:
        warn(f"{what}: {note}")
    return texts.get_indexer([matches[label] for label in ids])


def align_series(values: Any, ids: pd.Index, what: str) -> pd.Series:
    """One number, or a mapping by location, as a number for each id."""
    if isinstance(values, int | float | np.number):
        return pd.Series(float(values), ids)
    if not isinstance(values, Mapping | pd.Series):
        raise DataError(
            f"{what} must be a number, or a mapping or Series by location, not "
            f"{type(values).__name__}: inputs align by label, never by position."
        )
    series = pd.Series(values)
    if not pd.api.types.is_numeric_dtype(series.infer_objects()):
        raise DataError(f"{what} must hold numbers.")
    numbers = series.to_numpy(np.float64, na_value=np.nan)
    return pd.Series(numbers[positions_of(series.index, ids, what)], ids)


def nonnegative_series(values: Any, ids: pd.Index, what: str) -> pd.Series:
    """As `align_series`, where each must be finite and at least zero."""
    given = align_series(values, ids, what)
    if (invalid := ~(np.isfinite(given) & (given >= 0))).any():
        raise DataError(f"{what} is missing or negative in {listing(ids[invalid])}.")
    return given


def column_or_series(values: Any, places: pd.DataFrame) -> pd.Series:
    if isinstance(values, str) and values not in places:
        raise unknown_column(values, places.columns, "The table of locations")
    return pd.Series(places[values] if isinstance(values, str) else values)


def positive_by_location(
    values: Any, places: pd.DataFrame, name: str, needed: np.ndarray
) -> np.ndarray:
    """Positive numbers where they are `needed`, from a Series or a column of the locations."""
    values = column_or_series(values, places) if isinstance(values, str) else values
    given = align_series(values, places.index[needed], name)
    if (invalid := ~(np.isfinite(given) & (given > 0))).any():
        hint = " If these are logs, take their exponential." if (given < 0).any() else ""
        raise DataError(
            f"{name} is missing or not positive in {listing(given.index[invalid])}.{hint}"
        )
    return given.reindex(places.index).to_numpy()


def find_ids(wanted: Any, ids: pd.Index, what: str) -> list[str]:
    """The location that each wanted label names; an unknown label is an error."""
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    labels = [id_text(label) for label in ([wanted] if single else wanted)]
    if len(labels) < len(ids) / 10 and all(label in ids for label in labels):
        return labels
    matches, notes = match_ids(dict.fromkeys(labels), ids)
    if unknown := [label for label in dict.fromkeys(labels) if label not in matches]:
        raise DataError(f"{what} names locations that are not in the data: {listing(unknown)}.")
    for note in notes:
        warn(f"{what}: {note}")
    return [matches[label] for label in labels]


def same_ids(first: Any, second: Any) -> np.ndarray:
    """Where two columns name the same location, whatever their types."""
    return np.asarray(as_ids(first).astype("str") == as_ids(second).astype("str"))


def chosen(selection: Any, ids: pd.Index, what: str) -> np.ndarray:
    """A mask over `ids`, from a list of them or from a Series by location of ones and zeros."""
    if isinstance(selection, pd.Series) and selection.isin([0, 1]).all():
        selection = selection.index[selection.astype(bool)]
    labels = ids.map(id_text)
    return labels.isin(find_ids(selection, labels, what))


def find_positions(wanted: Any, ids: pd.Index, what: str) -> np.ndarray:
    """Where the location of each wanted label stands among `ids`."""
    return ids.get_indexer(find_ids(wanted, ids, what))


def direction_of(column: str) -> int:
    """1 if a column's name suggests origins, -1 if destinations, and 0 if it does not tell."""
    # "exp" must stand nearly alone, as it also begins "expenditure".
    short = r"(^|[_. ]){}(code|id|iso|name|year|time)?($|[_. \d])"
    origin = r"(?i)orig|export|home|resid|source|from|wohn|^h_|(^|_)o$|" + short.format("exp")
    destination = r"(?i)dest|import|work|target|arbeit|^w_|(^|_)(d|to)$|" + short.format("imp")
    return bool(re.search(origin, column)) - bool(re.search(destination, column))


def positions_by_row(column: pd.Series, ids: pd.Index, what: str) -> np.ndarray:
    labels = as_ids(column)
    if (labels.codes < 0).any():
        raise DataError(f"{what} is empty in some rows.")
    return find_positions(labels.categories, ids, what)[labels.codes]
