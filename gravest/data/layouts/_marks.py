"""Flows among marks for suppression, and flags such as Eurostat's `123 p` and `: c`."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import counted, listing, warn
from gravest._base._messages import Keyword, Message
from gravest.data.parse._ids import id_text
from gravest.data.parse._numbers import are_whole
from gravest.data.parse._tables import Table
from gravest.numerics._types import Floats, Mask

MissingValue: TypeAlias = float | str | list[float | str] | list[str] | None
# Eurostat's letters, bare or in brackets, or a footnote's sign. An m or a bn may be a unit.
_FLAG = r"(?: ?[bcdefnprsuz]{1,4}| ?[(\[][A-Za-z]{1,3}[)\]]| [EPR]| ?[*†‡]{1,3})"
_FLAGGED = rf"(?:.*[0-9]|:){_FLAG}"
_FIRST_CELLS = 20_000
_UNITS = r".*[0-9] ?(?:bn|pc|pp|ppb|sec|s)"


class Marked(NamedTuple):
    """`values` is NaN where a cell is `unreadable`, is `suppressed` or marks a gap."""

    values: Floats
    unreadable: Mask
    suppressed: Mask


def read_marked(table: Table, cells: pd.Series, subject: str, marks: MissingValue) -> Marked:
    """Numbers without their flags. Cells equal to one of the `marks` are suppressed."""
    cells = cells.infer_objects()
    values, unreadable = table.parse(cells, subject)
    is_text = not pd.api.types.is_numeric_dtype(cells)
    if is_text and unreadable.any():
        text = cells.astype("str").fillna("").str.strip()
        flagged = (text.str.fullmatch(_FLAGGED) & ~text.str.fullmatch(_UNITS)).to_numpy(bool)
        if flagged.any():
            cells = text.mask(flagged, text.str.replace(f"{_FLAG}$", "", regex=True))
            values, unreadable = table.parse(cells, subject)
            _note_flags(table, text[flagged & ~np.isnan(values)])
    if table.is_text and is_text and not table.decimal:
        _warn_of_mixed_points(table, cells.iloc[:_FIRST_CELLS], values[:_FIRST_CELLS])
    suppressed = np.zeros(len(values), dtype=bool)
    for mark in _each(marks):
        number = pd.to_numeric(mark, errors="coerce")
        suppressed |= values == number
        if is_text:
            suppressed |= (cells.astype("str").str.strip().str.lower() == mark.lower()).to_numpy()
    if suppressed.any():
        values, unreadable = np.where(suppressed, np.nan, values), unreadable & ~suppressed
    return Marked(values, unreadable, suppressed)


def _each(marks: MissingValue) -> list[str]:
    if marks is None:
        return []
    return [id_text(mark) for mark in (marks if isinstance(marks, list | tuple) else [marks])]


def _note_flags(table: Table, flagged: pd.Series) -> None:
    if len(flagged):
        table.notes.append(
            f"{table.name}: read numbers with a flag as they stand, such as "
            f"{listing(flagged.iloc[:2])} ({counted(len(flagged), 'cell')})."
        )
        warn(table.notes[-1])


def _warn_of_mixed_points(table: Table, text: pd.Series, values: Floats) -> None:
    """Among 12.5 and 987, a cell such as 1.234 may well be a thousand times what it reads as."""
    finite = np.isfinite(values)
    if are_whole(values[finite]):
        return
    text = text.reset_index(drop=True)[finite & (values != 0)]
    # A workbook's stored 1.234 comes with a zero appended.
    grouped = text.str.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}" + ("" if table.delimiter else "0?"))
    grouped &= np.abs(values[text.index]) < 1_000
    short = text.str.fullmatch(r"[0-9]+(?:[.,][0-9]{1,2})?")
    if grouped.any() and (grouped | short).all() and short.mean() >= 0.25:
        example = text[grouped].iloc[0]
        doubt = (
            f"{table.name} may mix decimal marks and thousands separators: {example} was read as "
            f"{values[text[grouped].index[0]]:g}, beside cells such as {text[short].iloc[0]}."
        )
        mark = "." if "." in example else ","
        remedy = Message(
            "If that is right, pass {}. If all such marks separate thousands, pass {}; if only "
            "some do, correct the file.",
            Keyword("decimal", mark),
            Keyword("decimal", "," if mark == "." else "."),
        )
        table.notes.append(Message("{} {}", doubt, remedy))
        warn(table.notes[-1])
