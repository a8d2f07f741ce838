"""A matrix in a file: which columns and header rows hold its labels, and which its periods."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, warn
from gravest.data.parse._headers import YEAR, label_key
from gravest.data.parse._ids import are_row_numbers, as_ids, id_text, match_ids, one_spelling
from gravest.data.parse._numbers import looks_numeric
from gravest.data.parse._tables import FileOptions, Source, Table, load_table, stored_matrix

from ._lists import filled_down

_LABEL_COLUMNS = 5
_SAMPLE_ROWS = 200


@dataclass
class Wide:
    """`keys` are columns that tell stacked matrices apart; `years` do so for those side by side.

    A label that repeats is numbered, as it may yet prove a subtotal. `repeats` has its meaning.
    """

    table: Table
    rows: pd.Index
    columns: pd.Index
    cells: pd.DataFrame
    keys: pd.DataFrame = field(default_factory=pd.DataFrame)
    years: list[str] | None = None
    repeats: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows = self._distinct(self.rows, "row", [each for _, each in self.keys.items()])
        self.columns = self._distinct(self.columns, "column", [self.years] if self.years else [])
        if self.table.is_text:
            self._spell_alike()

    def _distinct(self, labels: pd.Index, side: str, keys: list[Sequence[object]]) -> pd.Index:
        ids = pd.Index(as_ids(pd.Series(labels)).astype("str"))
        if ids.hasnans:
            raise DataError(
                f"{self.table.name}: {side} {int(ids.isna().argmax()) + 1} has no label."
            )
        if not ids.has_duplicates:
            return ids
        seen = Counter[tuple[object, ...]]()
        distinct = []
        for label, *key in zip(ids, *keys, strict=True):
            seen[label, *key] += 1
            distinct.append(label if seen[label, *key] == 1 else f"{label} ({seen[label, *key]})")
            if distinct[-1] != label:
                self.repeats[distinct[-1]] = f"{side} for {label!r}"
        return pd.Index(distinct, dtype="str")

    def _spell_alike(self) -> None:
        rows, columns = self.rows.unique(), self.columns.unique()
        spellings, _ = one_spelling(rows, columns)
        matches, notes = match_ids(rows.union(columns), spellings)
        if not set(map(matches.get, rows)) & set(map(matches.get, columns)):
            matches, notes = match_ids(columns, rows)
        self.table.notes += notes
        self.rows, self.columns = (
            side.map(lambda label: matches.get(label, label)) for side in (self.rows, self.columns)
        )

    def stacked_cells(self) -> pd.Series:
        """The cells, column after column."""
        if all(pd.api.types.is_numeric_dtype(dtype) for dtype in self.cells.dtypes):
            return pd.Series(self.cells.to_numpy(np.float64, na_value=np.nan).ravel("F"))
        return pd.concat([each.astype("str") for _, each in self.cells.items()], ignore_index=True)

    def stacked_ids(self) -> list[pd.Categorical]:
        """The row's and the column's label for each of those cells."""
        height, width = self.cells.shape
        return [
            as_ids(self.rows).take(np.tile(np.arange(height), width)),
            as_ids(self.columns).take(np.repeat(np.arange(width), height)),
        ]

    def check_sides(self, margins: Sequence[str], table: Table) -> None:
        """Labels that differ between the sides may mean that a row of data became the header."""
        rows, columns = (
            side.unique().difference(margins, False) for side in (self.rows, self.columns)
        )
        if repeated := [
            self.repeats[label] for label in (*rows, *columns) if label in self.repeats
        ]:
            raise DataError(
                f"{table.name} has more than one {repeated[0]}. If it is a list of pairs and not "
                "a matrix, name its origin, destination and flow."
            )
        if not table.is_text or not len(others := columns.difference(rows, False)):
            return
        if 2 * len(others) > len(columns) and self._header_may_be_data(others):
            raise DataError(
                f"{table.name}: the column labels found, {listing(others)}, are not those of the "
                "rows. Check that the header has a label for every column, and remove the lines "
                "above it."
            )
        table.notes.append(
            f"{table.name}: {listing(others)} is among the columns but not the rows."
        )
        warn(table.notes[-1])

    def _header_may_be_data(self, labels: pd.Index) -> bool:
        has_title = any("title line" in note for note in self.table.notes)
        return has_title and any(map(looks_numeric, labels))


def load_wide(
    source: Source,
    options: FileOptions,
    keys: Sequence[str] = (),
    label: str | None = None,
    known: pd.Index | None = None,
) -> Wide:
    """`keys` are columns that hold no flows. Of a code and a name, the ids are the column `label`,
    or else the one that the `known` locations use, or else the first.
    """
    if isinstance(source, np.ndarray):
        raise DataError("A matrix must be a labelled DataFrame: inputs align by label.")
    if isinstance(source, pd.DataFrame):
        if not keys:
            return _frame_as_wide(source)
        source = source if are_row_numbers(source.index) else source.reset_index()
    elif not keys and (stored := stored_matrix(source, options)):
        return Wide(stored, stored.frame.index, stored.frame.columns, stored.frame)
    return _find_wide(load_table(source, [], options, is_matrix=True), keys, label, known)


def _frame_as_wide(matrix: pd.DataFrame) -> Wide:
    """A frame whose index and columns are the labels."""
    if matrix.columns.nlevels == 2 and matrix.columns.get_level_values(0).nunique() == 1:
        matrix = matrix.droplevel(0, axis=1)  # As `pivot` leaves it.
    if matrix.columns.nlevels > 1 or matrix.index.nlevels > 1:
        raise DataError("The matrix must have one level of labels on each side.")
    if are_row_numbers(matrix.index) and str(matrix.columns[0]) != "0":
        raise DataError("The matrix's rows are numbered, not labelled. Use set_index on its ids.")
    return Wide(Table("The matrix", matrix), matrix.index, matrix.columns, matrix)


def _find_wide(
    table: Table, keys: Sequence[str], label: str | None, known: pd.Index | None
) -> Wide:
    frame, names = table.frame, list(table.frame.columns)
    depth = max(map(len, table.headings.values()), default=1)
    headings = [table.headings.get(name, (id_text(name),) * depth) for name in names]
    levels = [list(level) for level in zip(*headings, strict=True)]
    named = [names.index(name) for name in map(table.find, keys) if name is not None]
    texts = {
        n: [id_text(cell) for cell in frame.iloc[:, n].astype("str").fillna("")]
        for n in sorted({*range(min(_LABEL_COLUMNS, len(names))), len(names) - 1})
        if n not in named
    }
    column, level = _pairing(texts, levels)
    places = set(map(label_key, texts[column])) - {""}
    labelling = [column, *named]
    for n, cells in texts.items():
        is_flow = label_key(levels[level][n]) in places and n > column
        adjoins = all(before in labelling for before in range(n))
        is_label = n < column or _is_years(cells, texts[column]) or (adjoins and _is_labels(cells))
        if is_label and not is_flow and n not in labelling:
            labelling.append(n)
    flows = [n for n in range(len(names)) if n not in labelling]
    others = [n for n in sorted(labelling) if n != column]
    rows = _first_filled([texts[n] for n in (column, *others[::-1]) if n in texts])
    columns = _first_filled([[each[n] for n in flows] for each in (levels[level], *levels[::-1])])
    is_stacked = len(set(rows)) < len(rows) and len(flows) > 1
    kept = [n for n in others if n in named or (is_stacked and names[n] != "")]
    # A key may be written only where it changes; a code or a name goes with the label.
    aliases = [n for n in others if n in texts and _is_alias(texts[n], rows)]
    key_cells = {names[n]: filled_down(frame.iloc[:, n]) for n in kept if n not in aliases}
    chosen = _chosen(table, {n: texts[n] for n in (column, *aliases)}, label, known)
    if chosen != column:
        meanings = {
            label_key(old): new for old, new in zip(rows, texts[chosen], strict=True) if new
        }
        rows, columns = ([meanings.get(label_key(x), x) for x in side] for side in (rows, columns))
    if aliases:
        table.notes.append(
            f"{table.name}: places have several labels; the ids are those like {rows[0]!r}."
        )
    years = [[each[n] for n in flows] for each in levels if each is not levels[level]]
    years = [each for each in years if all(map(YEAR.fullmatch, each)) and len(set(each)) > 1]
    return Wide(
        table,
        pd.Index(rows, dtype="str"),
        pd.Index(columns, dtype="str"),
        frame.iloc[:, flows],
        pd.DataFrame(key_cells),
        years[0] if years and len(set(columns)) < len(columns) else None,
    )


def _pairing(texts: dict[int, list[str]], levels: list[list[str]]) -> tuple[int, int]:
    """The column and the header row that share most labels, or else the first that can be ids."""
    keys = {n: set(map(label_key, cells)) - {""} for n, cells in texts.items()}
    shared = {
        (n, depth): len(keys[n] & set(map(label_key, level[n + 1 :])))
        for n in texts
        for depth, level in enumerate(levels)
        # Small flows may look like the labels 1, 2, 3 by chance, but no label stands over labels.
        if not any(label_key(level[n]) in keys[before] for before in texts if before < n)
    }
    most = max(shared.values())
    if most > 1 and 2 * most >= len(set(levels[-1])) - _LABEL_COLUMNS:
        # A total may have a name and no code.
        return next(pair for pair, count in shared.items() if count >= max(2, 0.75 * most))
    columns = list(texts)
    is_key = len(columns) > 2 and _is_years(texts[columns[0]], texts[columns[1]])
    distinct = [len(set(level[1:]) - {""}) for level in levels]
    return columns[is_key], distinct.index(max(distinct))


def _is_years(cells: list[str], labels: list[str]) -> bool:
    years = set(cells) - {""}
    repeat = len(set(labels)) < len(labels) and len(years) <= len(cells) / 2
    return repeat and bool(years) and all(map(YEAR.fullmatch, years))


def _is_labels(cells: list[str]) -> bool:
    """Names, or codes: of one length, and in order or with leading zeros."""
    filled = list(dict.fromkeys(filter(None, cells[:_SAMPLE_ROWS])))
    if len(filled) < 2 or all(cell[0].isalpha() for cell in filled):
        return len(filled) > 1
    is_code = all(map(str.isdigit, filled)) and len(set(map(len, filled))) == 1
    padded = any(cell[0] == "0" for cell in filled) and len(filled[0]) > 1
    return is_code and (padded or (len(filled) > 7 and filled == sorted(filled)))


def _is_alias(cells: list[str], labels: list[str]) -> bool:
    pairs = {(cell, label) for cell, label in zip(cells, labels, strict=True) if cell}
    labelled = len({label for _, label in pairs})
    return labelled == len(pairs) and len({cell for cell, _ in pairs}) > len(set(labels)) / 2


def _first_filled(choices: list[list[str]]) -> list[str]:
    return [next(filter(None, cells), "") for cells in zip(*choices, strict=True)]


def _chosen(
    table: Table, texts: dict[int, list[str]], label: str | None, known: pd.Index | None
) -> int:
    asked = table.find(label) if label and len(texts) > 1 else None
    for n in texts:
        if asked and table.frame.columns[n] == asked:
            return n
    keys = set() if known is None or len(texts) == 1 else set(map(label_key, known))
    return max(texts, key=lambda n: len(keys & set(map(label_key, texts[n]))))
