"""Headers over several rows, merged cells, and names that repeat."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from ._grids import Grid, header_key
from ._numbers import MISSING_MARKS, looks_numeric

Row: TypeAlias = list[str]
# For each column's name, its cell in each row of the header. Merged cells are repeated.
Headings: TypeAlias = dict[str, tuple[str, ...]]

POSITION = re.compile(r"#([0-9]+)")
YEAR = re.compile(r"(?:1[89]|20)[0-9]{2}")
_MOST_ROWS = 4
_LABEL_COLUMNS = 4
_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 60


def settle_header(grid: Grid, wanted: Sequence[str], is_matrix: bool) -> tuple[Grid, Headings]:
    """The grid with all of its header in `levels`, and one name for each column in `header`."""
    if is_matrix:
        grid = _matrix_header(grid)
    elif wanted and _is_data(grid, wanted):
        grid = _with_levels(grid, _adjacent(grid.above)[-2:], header_is_data=True)
    else:
        grid = _list_header(grid)
    levels = _spanned(grid.levels)
    headings = list(zip(*levels, strict=True))
    main = grid.levels.index(_clean(grid.header)) if _clean(grid.header) in grid.levels else 0
    names = _names(headings, main)
    positions = {str(name) for name in wanted if POSITION.fullmatch(str(name))}
    names = numbered([name or f"#{n}" * bool(positions) for n, name in enumerate(names)])
    return replace(grid, header=names), dict(zip(names, headings, strict=True))


def numbered(names: Sequence[str]) -> list[str]:
    """`code` and `code` become `code_1` and `code_2`."""
    counts, seen = Counter(names), Counter[str]()
    unique = []
    for name in names:
        new = name
        while name and counts[name] > 1 and new in counts:
            seen[name] += 1
            new = f"{name}_{seen[name]}"
        unique.append(new)
    return unique


def _clean(row: Sequence[str]) -> Row:
    return [" ".join(cell.split()) for cell in row]


def _names(headings: Sequence[tuple[str, ...]], main: int) -> list[str]:
    """A column keeps its cell of the `main` row, unless that is empty or shared."""
    counts = Counter(cells[main] for cells in headings)
    return [
        cells[main] if cells[main] and counts[cells[main]] == 1 else full_name(cells)
        for cells in headings
    ]


def full_name(cells: Sequence[str]) -> str:
    return " ".join(dict.fromkeys(filter(None, cells)))


def _spanned(levels: list[Row]) -> list[Row]:
    """A merged cell is stored once, and stands over the columns after it too."""
    width = max(map(len, levels))
    rows = [row + [""] * (width - len(row)) for row in levels]
    for depth, row in enumerate(rows[:-1]):
        for n in range(1, width):
            same_parent = all(higher[n] == higher[n - 1] for higher in rows[:depth])
            if not row[n] and same_parent and any(lower[n] for lower in rows[depth + 1 :]):
                row[n] = row[n - 1]
    return rows


def _with_levels(
    grid: Grid, above: list[Row], below: int = 0, header_is_data: bool = False
) -> Grid:
    """Take the last rows `above` the header, and so many `below` it, into the header."""
    titles = grid.titles[: len(grid.titles) - len(above)]
    body = grid.body.iloc[below:] if below else grid.body
    if header_is_data:
        first = pd.DataFrame([grid.header], [grid.body.index[0] - 1], dtype="str")
        levels = above or [[""] * len(grid.header)]
        body = pd.concat([first, body]).fillna("")
        return replace(grid, header=levels[-1], body=body, titles=titles, levels=levels)
    levels = [*above, _clean(grid.header), *_first_rows(grid.body, below)]
    return replace(grid, body=body, titles=titles, levels=levels)


def _first_rows(body: pd.DataFrame, count: int) -> list[Row]:
    return [_clean(row) for row in body.iloc[:count].to_numpy().tolist()] if count else []


def _adjacent(above: list[Row]) -> list[Row]:
    """The rows that touch the header. A title has one cell, at the left."""
    rows: list[Row] = []
    for row in map(_clean, above[::-1][:_MOST_ROWS]):
        if not any(row[1:]):
            break
        rows.insert(0, row)
    return rows


def _is_word(cell: str) -> bool:
    is_mark = cell.lower() in (*MISSING_MARKS, "n.a.", "inf", "-inf", "infinity")
    has_letters = sum(map(str.isalpha, cell)) > (2 if cell.isascii() else 0)
    return has_letters and not is_mark and not re.fullmatch(r"[0-9.,:]+ ?[a-z]{1,4}", cell)


def _numeric_columns(rows: list[Row]) -> list[bool]:
    return [
        sum(map(looks_numeric, cells)) > sum(not looks_numeric(c) and _is_word(c) for c in cells)
        for cells in zip(*rows, strict=True)
    ]


def _occurs(cells: Sequence[str], body: pd.DataFrame) -> bool:
    columns = body.iloc[:, :_SAMPLE_COLUMNS].items()
    return bool(cells) and any(column.str.strip().isin(cells).any() for _, column in columns)


def _is_data(grid: Grid, wanted: Sequence[str]) -> bool:
    """Whether a row of flows was taken for the header, which is sparse or is not there at all."""
    header = _clean(grid.header)
    if not set(map(header_key, wanted)).isdisjoint(map(header_key, header)):
        return False
    if min(len(header), grid.body.shape[1]) < 2:
        return False
    if not (_adjacent(grid.above) or any(POSITION.fullmatch(str(name)) for name in wanted)):
        return False
    rows = _first_rows(grid.body.iloc[:, :_SAMPLE_COLUMNS], _SAMPLE_ROWS)
    over = [cell for cell, numeric in zip(header, _numeric_columns(rows), strict=False) if numeric]
    if any(map(_is_word, over)):
        return False
    has_flow = any(looks_numeric(cell) and not YEAR.fullmatch(cell) for cell in over)
    # A second row of the header may repeat its first names.
    is_echo = (grid.body.iloc[:, :2] == header[:2]).all(axis=1)
    return has_flow or _occurs([cell for cell in header[:2] if cell], grid.body[~is_echo])


def _list_header(grid: Grid) -> Grid:
    levels = [_clean(grid.header)]
    while len(levels) < _MOST_ROWS and _continues(levels, grid.body.iloc[len(levels) - 1 :]):
        levels.append(_first_rows(grid.body, len(levels))[-1])

    def clashes(rows: list[Row]) -> int:
        names = [full_name(cells) for cells in zip(*_spanned(rows), strict=True)]
        return len(names) - len(set(names) - {""})

    # Rows above belong to the header only if they tell its columns apart.
    above: list[Row] = []
    for row in _adjacent(grid.above)[::-1]:
        if clashes([row, *above, *levels]) >= clashes([*above, *levels]):
            break
        above.insert(0, row)
    return _with_levels(grid, above, len(levels) - 1)


def _continues(levels: list[Row], body: pd.DataFrame) -> bool:
    """Whether the body's first row has words or years where the rest has numbers."""
    if len(body) < 2:
        return False
    body = body.iloc[:, :_SAMPLE_COLUMNS]
    row = _first_rows(body, 1)[0]
    numbers = [cell for cell in row if looks_numeric(cell)]
    if not any(row) or row[0].startswith("#") or not all(map(YEAR.fullmatch, numbers)):
        return False
    later = _first_rows(body.iloc[1:], _SAMPLE_ROWS)
    numeric = _numeric_columns(later)
    new = [
        "" if any(level[n : n + 1] == [cell] for level in levels) else cell
        for n, cell in enumerate(row)
    ]
    over_text = [
        cell for cell, is_number in zip(new, numeric, strict=True) if cell and not is_number
    ]
    words = [
        cell for cell, is_number in zip(new, numeric, strict=True) if is_number and _is_word(cell)
    ]
    if numbers or any(map(YEAR.search, new)):
        if not new[0] and not over_text:
            return len(numbers) > 1 or bool(words) or sum(map(bool, new)) > 1
        if numbers:
            return False
    if not words or not (over_text or all(numeric)):
        return bool(words)
    # In a list the places recur, and a header's words do not.
    recurs = any(len(set(cells)) < len(cells) for cells in list(zip(*later, strict=True))[:2])
    return recurs and not _occurs([*over_text, *words], body.iloc[1:])


def label_key(cell: str) -> str:
    return cell.casefold().removesuffix(".0").lstrip("0") or cell[:1]


def _matrix_header(grid: Grid) -> Grid:
    """The header's rows are those that repeat a column of labels, and the words around them."""
    header, above = _clean(grid.header), _adjacent(grid.above)
    lead = grid.body.iloc[:, :_LABEL_COLUMNS]
    labels = [set(map(label_key, _clean(cells.unique()))) - {""} for _, cells in lead.items()]

    def column_repeated_by(row: Row) -> int | None:
        for column, known in enumerate(labels):
            cells = set(map(label_key, row[column + 1 :])) - {""}
            known = known | {label_key(cell) for cell in header[column : column + 1]}
            if len(cells & known) >= max(2, len(cells) / 2, len(known) / 2):
                return column
        return None

    def is_place(row: Row, levels: list[Row]) -> bool:
        return any(
            label_key(row[column]) in set(map(label_key, level[column + 1 :])) - {""}
            for level in levels
            if (column := column_repeated_by(level)) is not None and column < len(row)
        )

    def is_years(row: Row) -> bool:
        return sum(bool(YEAR.fullmatch(cell)) for cell in row[1:]) > max(1, len(set(row)) / 2)

    belongs = [column_repeated_by(row) is not None or is_years(row) for row in above]
    above = above[belongs.index(True) :] if any(belongs) else []
    if is_place(header, above):
        return _with_levels(grid, above, header_is_data=True)
    levels = [*above, header]
    below = 0
    for row in _first_rows(grid.body, min(_MOST_ROWS, len(grid.body) - 1)):
        if is_place(row, levels) or not any(row):
            break
        column = column_repeated_by(row)
        values = [cell for cell in row[len(labels) - 1 :] if cell]
        repeats = column is not None and not looks_numeric(row[column])
        # Small flows may look like the labels 1, 2, 3 by chance, but they repeat.
        repeats &= not any(map(looks_numeric, values)) or len(set(values)) == len(values)
        is_words = bool(values) and all(map(_is_word, values))
        # pandas writes the name of the index in a row of its own.
        is_corner = not any(row[1:]) and any(
            column_repeated_by(each) is not None for each in levels
        )
        if not (repeats or is_words or is_corner):
            break
        levels.append(row)
        below += 1
    return _with_levels(grid, above, below)
