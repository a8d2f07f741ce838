"""Read numbers as people write them, and refuse the ones that could mean two things."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gravest.numerics._types import Floats, Mask

MISSING_MARKS = (
    *("", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"),
    *(".", "..", "...", "…", ":", "-", "–", "—"),
)
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_SPACED = r"[+-]?[0-9]{1,3}(?:[ \x{00a0}\x{202f}\x{2009}'’][0-9]{3})+(?:[.,][0-9]*)?"
# Groups of two allow for the Indian 1,23,456.
_COMMA_GROUPED = r"[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3}"
_STYLES = {
    ".": rf"[+-]?(?:(?:[0-9]+|{_COMMA_GROUPED})(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}",
    ",": rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:\.[0-9]{{3}})+)(?:,[0-9]*)?|,[0-9]+){_EXPONENT}",
}
# Valid in both styles, with values a thousand times apart.
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_TYPOGRAPHY = {**{0xFF00 + n: 0x20 + n for n in range(0x0B, 0x1A)}, ord("−"): ord("-")}


class Numbers(NamedTuple):
    """`values` is NaN where a cell is marked as missing, and where it is `unreadable`."""

    values: Floats
    unreadable: Mask


class AmbiguousNumberError(Exception):
    def __init__(self, position: int) -> None:
        self.position = position


def decimal_evidence(text: pd.Series) -> set[str]:
    """The decimal marks that some cell is unmistakably written with."""
    cleaned = _clean(text[text.str.contains(r"[.,]")].drop_duplicates())
    valid = {mark: cleaned.str.fullmatch(pattern) for mark, pattern in _STYLES.items()}
    return {mark for mark, other in (".,", ",.") if (valid[mark] & ~valid[other]).any()}


def grouping_mark(text: pd.Series) -> str | None:
    """The mark, if the column holds just numbers like 12.345 and whole ones below 1,000."""
    pattern = rf"{_EITHER}|[+-]?[0-9]{{0,3}}"
    if not text.iloc[:1000].str.fullmatch(pattern).all():
        return None
    marks = [mark for mark in ".," if text.str.contains(mark, regex=False).any()]
    if len(marks) != 1 or not text.str.fullmatch(pattern).all():
        return None
    return marks[0] if text.str.fullmatch(r"[1-9][0-9]*").any() else None


def parse_numbers(text: pd.Series, decimal: str | None) -> Numbers:
    """With no `decimal`, a cell such as 1,234 raises `AmbiguousNumberError`."""
    if decimal == "." and (plain := parse_plain(text)) is not None:
        return Numbers(plain, np.isinf(plain))
    codes, unique = pd.factorize(text)
    cleaned = _clean(pd.Series(unique))
    if decimal is None and (either := cleaned.str.fullmatch(_EITHER).to_numpy()).any():
        raise AmbiguousNumberError(int(either[codes].argmax()))
    decimal = decimal or "."
    valid = cleaned.str.fullmatch(_STYLES[decimal]).to_numpy()
    digits = cleaned[valid].str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    values = np.full(len(unique), np.nan)
    values[valid] = pc.cast(pa.array(digits.str.lstrip("+")), pa.float64()).to_numpy()
    unreadable = (~valid & ~cleaned.str.lower().isin(MISSING_MARKS).to_numpy()) | np.isinf(values)
    return Numbers(values[codes], unreadable[codes])


def parse_plain(text: pd.Series) -> Floats | None:
    """The fast way, for a column in which every cell is a number as programs write them."""
    try:
        return pc.cast(pa.array(text), pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def looks_numeric(cell: str) -> bool:
    return any(ch.isdigit() for ch in cell) and not set(cell) - set("0123456789.,+-eE '’\xa0")


def _clean(text: pd.Series) -> pd.Series:
    """Undo the typography: spaces between digits, minus signs, brackets and currency signs."""
    text = text.str.strip().str.translate(_TYPOGRAPHY)
    for negative in (r"^\((\d[\d.,]*)\)$", r"^(\d[\d.,]*)-$"):
        text = text.str.replace(negative, r"-\1", regex=True)
    if text.str.extract(r"([$€£¥])", expand=False).nunique() == 1:
        text = text.str.replace(r"[$€£¥]", "", regex=True).str.strip()
    spaced = text.str.fullmatch(_SPACED)
    return text.where(~spaced, text.str.replace(r"[^\d.,+-]", "", regex=True))


def are_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())
