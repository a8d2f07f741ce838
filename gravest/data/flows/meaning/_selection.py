"""Keep the rows of a source that meet a condition, written in the source's own column names.

A condition may choose among the rows of each pair, as `sex == 'F'` does: a pair that keeps no row
then has no such flow. Or it may choose among the pairs, as `km < 100` does: those that it rejects
are left out, and must not return as zeros. Each part between `&`s is judged by what it does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted
from gravest.data.expressions._interpreter import Reader, options_of
from gravest.data.expressions._parser import parse_expression
from gravest.data.expressions._readers import numbers_from
from gravest.data.expressions._tree import COMPARISONS, Node
from gravest.data.expressions._values import Value, of_column
from gravest.data.parse._ids import as_ids, one_spelling
from gravest.data.parse._numbers import decimal_evidence
from gravest.data.parse._tables import Table
from gravest.data.parse._value_labels import tell
from gravest.numerics._types import Codes, Floats, Mask


def select_rows(
    table: Table, condition: str, ids: Sequence[str], layers: Sequence[str], flow: str | None
) -> tuple[Table, Table | None]:
    """The rows that meet the condition, and those of the pairs that it rejects, if any."""
    if not isinstance(condition, str):
        raise OptionError("""where is a condition in quotes, such as "sex == 'Total'".""")
    root = parse_expression(condition)
    read = _reader(table, root, ids)

    def truth(node: Node) -> Floats:
        return np.broadcast_to(numbers_from(node.label, read), len(table.frame))

    met = truth(root)
    if (undecided := np.isnan(met)).any():
        gaps = [name for name in root.walk() if name.kind == "column"]
        position = int(undecided.argmax())
        empty = next((c for c in gaps if numbers_from(f"isnan({c.label})", read)[position]), None)
        remedy = f" To leave such rows out, write ~isnan({empty}) & ({root})." if empty else ""
        raise DataError(
            f"{table.where(position)}: where has no answer, as a value is missing or undefined "
            f"({counted(int(undecided.sum()), 'such row')}).{remedy}"
        )
    keep = met != 0
    if not keep.any():
        raise DataError(f"{table.name}: no row meets the condition {condition}.")
    note = f"{table.name}: kept {int(keep.sum()):,} of {len(keep):,} rows, where {condition}."
    if keep.all():
        return replace(table, notes=[*table.notes, note]), None
    keys = [table.frame[table.column(name)].array for name in (*ids, *layers)]
    pairs = pd.Series(keep).groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    rejected = _rejected_pairs(pairs, [np.nan_to_num(truth(part)) != 0 for part in _parts(root)])
    kept = replace(table.taken(keep), notes=[*table.notes, note])
    if flow and table.is_text and not table.decimal:
        # Rows that are left out may be the ones that show which mark is the decimal one.
        cells = table.frame[table.column(flow)]
        if not decimal_evidence(cells[keep]) and len(marks := decimal_evidence(cells)) == 1:
            kept.decimal = marks.pop()
    return kept, table.taken(rejected) if rejected.any() else None


def doubt_spellings(values: pd.Index, column: str, notes: list[str]) -> None:
    """A group that is typed in two ways would lose some of its rows, or count as two."""
    # Codes such as 01 and 0001 have both kept their zeros, so neither is a slip for the other.
    bare = values.astype("str").str.replace(r"^0+(?=\d+$)", "", regex=True)
    for note in one_spelling(values[bare.isin(values.astype("str"))])[1]:
        tell(note.replace("These ids", f"These values of {column!r}"), notes)


def _parts(node: Node) -> Iterator[Node]:
    if node.kind == "operator" and node.value == "&":
        for part in node.parts:
            yield from _parts(part)
    else:
        yield node


def _rejected_pairs(pairs: Codes, parts: list[Mask]) -> Mask:
    def splits_a_pair(part: Mask, among: Mask) -> bool:
        passing = np.bincount(pairs[part & among], minlength=pairs.max() + 1)
        return bool(passing[pairs[~part & among]].any())

    rejected = np.zeros(len(pairs), dtype=bool)
    failures = np.sum([~part for part in parts], axis=0)
    for part in parts:
        meeting_the_others = failures == ~part
        for among in (np.ones(len(pairs), dtype=bool), meeting_the_others):
            if not splits_a_pair(part, among):
                rejected |= ~part & among
                break
    return rejected


def _reader(table: Table, root: Node, ids: Sequence[str]) -> Reader:
    """Columns as `read_table` gives them, but as text or value labels where text is sought."""
    notes = table.notes
    table = replace(table, notes=[])
    as_text = _compared_with_text(root, table, ids)

    @cache
    def read(name: str) -> Value:
        cells = table.frame[table.column(name)]
        labels = table.value_labels(name)
        needs_text = table.is_text or labels or cells.dtype.kind in "iuf"
        if name in as_text and (needs_text or pd.api.types.is_string_dtype(cells.dropna())):
            texts = labels.applied(as_ids(cells)) if labels else as_ids(cells)
            if table.column(name) not in map(table.column, ids):
                doubt_spellings(texts.categories, name, notes)
            if needs_text:
                return of_column(pd.Series(texts, name=name).astype("str"))
        if labels and labels.serve_alone(table.notes):
            return of_column(labels.as_values(cells).rename(name))
        return of_column(table.typed(name).rename(name))

    return read


def _compared_with_text(root: Node, table: Table, ids: Sequence[str]) -> set[str]:
    """The columns that are compared with quoted text, and the ids that are with one another."""
    id_columns = {table.column(name) for name in ids}
    names: set[str] = set()
    for node in root.walk():
        columns = [part.value for part in node.parts if part.kind == "column"]
        sought = [part.value for part in node.parts if part.kind == "constant"]
        if node.function == "isin":
            values = options_of(node)["values"]
            sought = list(values) if isinstance(values, list | tuple) else [values]
        elif node.kind != "operator" or node.value not in COMPARISONS[:2]:
            continue
        are_ids = len(columns) == 2 and id_columns.issuperset(map(table.column, columns))
        if are_ids or any(isinstance(value, str) for value in sought):
            names.update(columns)
    return names
