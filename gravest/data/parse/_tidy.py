"""Set aside what surrounds a table: titles, empty rows, repeated headers, totals and footers."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted

from ._grids import Grid
from ._numbers import looks_numeric

_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|insgesamt|gesamt", re.IGNORECASE)
_PERHAPS_TOTAL = r"(?i)sum|wld|(all|world|total|totale|ensemble|gesamt\w*)\b.*"
_REMARK = re.compile(r"[#*†©]|(sources?|notes?|footnotes?|quelle|fuente)\b.*[: ]", re.IGNORECASE)
_DATE = re.compile(
    r".*\b(\d{4}([-./])\d\d?\2\d\d?|\d\d?([-./])\d\d?\3\d\d(\d\d)?|\d\d?:\d\d?:\d\d?)(\b|T).*"
)
_MAX_FOOTER = 100
_FIRST_ROWS = 20


def tidy(grid: Grid, name: str) -> tuple[pd.DataFrame, list[str]]:
    """The table under its column names, and notes on each kind of line that was skipped."""
    header = [" ".join(cell.split()) for cell in grid.header]
    body = grid.body.reindex(columns=range(max(len(header), grid.body.shape[1])), fill_value="")
    body = pd.DataFrame({number: cells.astype("str").str.strip() for number, cells in body.items()})
    filled = sum((cells != "").to_numpy(np.int32) for _, cells in body.items())
    filled = np.broadcast_to(filled, len(body))
    levels = [level for level in grid.levels if any(level)]
    repeated = [np.zeros(len(body), dtype=bool), *(_equals_row(body, level) for level in levels)]
    footer = np.arange(len(body)) >= _footer_start(body, filled)
    skipped = {
        "footer line": footer & (filled > 0),
        "comment line": ~footer & _are_comments(body[0]),
        "row of units": (np.arange(len(body)) == 0) & _begins_with_units(body),
        "repeated header": np.logical_or.reduce(repeated),
    }
    notes = (
        [_skip_note(name, "title line", len(grid.titles), grid.titles[0])] if grid.titles else []
    )
    if len(levels) > 1:
        notes.append(f"{name}: read {len(levels)} rows as the header.")
    for kind, rows in skipped.items():
        if rows.any():
            example = " ".join(filter(None, body.iloc[int(rows.argmax())]))
            notes.append(_skip_note(name, kind, int(rows.sum()), example))
    keep = (filled > 0) & ~np.logical_or.reduce(list(skipped.values()))
    return _name_columns(body if keep.all() else body[keep], header, name, notes), notes


def are_totals(labels: pd.Index, find_sums: Callable[[], np.ndarray]) -> np.ndarray:
    """Which labels name a total. SUM and ALL are also places, so their size must fit too."""
    certain = labels.str.fullmatch(_TOTAL.pattern, case=False) & (labels.str.len() > 3)
    perhaps = labels.str.fullmatch(_PERHAPS_TOTAL)
    if not perhaps.any():
        return certain
    sums = find_sums()
    others = sums[~certain & ~perhaps].sum()
    return certain | (perhaps & (sums >= 0.999 * others) & (others > 0))


def may_name_a_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label) or re.fullmatch(_PERHAPS_TOTAL, label))


def _are_comments(cells: pd.Series) -> np.ndarray:
    # pandas would match this pattern in Python, cell by cell.
    marked = cells.str.startswith("#").to_numpy(bool, copy=True)
    marked[marked] = cells[marked].str.match(r"#(\s|$)").to_numpy(bool)
    return marked


def _skip_note(name: str, kind: str, count: int, example: str) -> str:
    shortened = example if len(example) <= 40 else example[:37] + "..."
    return f"{name}: skipped {counted(count, kind)} ({shortened!r})."


def _begins_with_units(body: pd.DataFrame) -> bool:
    cells = [cell for row in body.iloc[:1].to_numpy() for cell in row if cell]
    return bool(cells) and all(re.fullmatch(r"-|%|[(\[]\D.*[)\]]", cell) for cell in cells)


def _equals_row(body: pd.DataFrame, header: list[str]) -> np.ndarray:
    lead = next(number for number, cell in enumerate(header) if cell)
    rows = (body[lead] == header[lead]).to_numpy(bool, copy=True)
    if rows.any():
        rows[rows] = (body[rows].iloc[:, : len(header)] == header).all(axis=1).to_numpy()
    return rows


def _footer_start(body: pd.DataFrame, filled: np.ndarray) -> int:
    """Where the remarks under the table begin. A row that may be data is never one."""
    start = _detached_start(body, filled)
    for position in range(start - 1, max(len(body) - _MAX_FOOTER, -1), -1):
        row = body.iloc[position].tolist()
        cells = [cell for cell in row if cell not in ("", "NA")]
        if cells:
            has_number = any(map(looks_numeric, cells[1:]))
            is_prose = " " in cells[0] and not has_number and not looks_numeric(cells[0])
            is_lone = len(cells) == 1 and body.shape[1] > 1
            set_apart = position > 0 and filled[position - 1] == 0
            is_short = len(cells) < body.shape[1]
            is_total = bool(_TOTAL.fullmatch(cells[0])) and all(map(looks_numeric, cells[1:]))
            is_rule = not set("".join(cells)) - set("-=_*`")
            marked = _REMARK.match(cells[0]) and (not has_number or ":" in cells[0] or set_apart)
            if not (
                marked
                or _is_stamp(row, body)
                or is_total
                or is_rule
                or (is_prose and (is_lone or (set_apart and is_short)))
            ):
                break
        elif any(row) and start == len(body):
            break  # With no remark below it, a row of NAs may be Namibia's own flow.
        start = position if cells or start < len(body) else start
    return start


def _is_stamp(row: list[str], body: pd.DataFrame) -> bool:
    """A short row such as `Exported: 15072024`, or one with a date where the table has none."""
    cells = list(filter(None, row))
    if len(row) < 2 or len(cells) > 4:
        return False
    dated = [number for number, cell in enumerate(row) if _DATE.fullmatch(cell)]
    first = body.iloc[: min(_FIRST_ROWS, len(body) // 2), dated]
    if dated and len(first) and not any(map(_DATE.fullmatch, first.to_numpy().ravel())):
        return True
    is_caption = len(cells[0]) > 1 and cells[0].endswith((":", "\uff1a"))
    return is_caption and not body.iloc[0, row.index(cells[0])].endswith(":")


def _detached_start(body: pd.DataFrame, filled: np.ndarray) -> int:
    """Below an empty row, a block with no numbers and none of the table's labels is a footer."""
    tail = max(len(body) - _MAX_FOOTER, 2)
    for blank in tail + np.flatnonzero(filled[tail:] == 0):
        below = body.iloc[blank:][filled[blank:] > 0]
        # Some files have an empty row after every row.
        if not (len(below) and filled[blank - 2 : blank].all()):
            continue
        if filled[blank:].max() >= filled[:blank].max():
            continue
        if any(map(looks_numeric, below.iloc[:, 1:].to_numpy().ravel())):
            continue
        labels = set(below.iloc[:, :2].to_numpy().ravel()) - {""}
        if not body.iloc[:blank, :2].isin(labels).any(axis=None):
            return int(blank)
    return len(body)


def _name_columns(
    body: pd.DataFrame, header: list[str], name: str, notes: list[str]
) -> pd.DataFrame:
    used = [(cells != "").to_numpy() for _, cells in body.items()]
    extra = np.logical_or.reduce([np.zeros(len(body), dtype=bool), *used[len(header) :]])
    one_more = len(body) and extra.all() and not any(rows.any() for rows in used[len(header) + 1 :])
    if one_more and body[0].is_unique:
        header = ["", *header]
        notes.append(f"{name}: the header is one short, so the first column is taken as row names.")
    elif extra.any():
        raise DataError(
            f"{name}, line {body.index[int(extra.argmax())]}: there are more cells than the "
            f"header's {len(header)}. Is a name missing, or a separator inside a value that is not "
            "in quotes?"
        )
    kept = [number for number, cell in enumerate(header) if cell or used[number].any()]
    return body[kept].set_axis([header[number] for number in kept], axis=1)
