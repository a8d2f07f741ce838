"""Code categories as columns, and choose in each term those that earlier terms do not span."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import FormulaError, listing
from gravest._base._settings import require_within
from gravest.data._storage_types import match_levels
from gravest.data.expressions._interpreter import Contrast
from gravest.numerics._regressors import Dummies
from gravest.numerics._types import Codes, Floats


class Block(NamedTuple):
    """Columns that are computed one at a time, by their position. Dummies also have `entries`."""

    names: Sequence[str]
    column: Callable[[int], Floats]
    entries: Dummies | None = None

    def without(self, position: int) -> "Block":
        names = [*self.names[:position], *self.names[position + 1 :]]
        entries = self.entries and self.entries.renumbered(
            np.insert(np.arange(len(names)), position, -1)
        )
        return Block(names, lambda k: self.column(k + (k >= position)), entries)

    def times(self, other: "Block") -> "Block":
        """The other's columns vary fastest."""
        size = len(other.names)
        names = [f"{first}:{second}" for first in self.names for second in other.names]
        entries = entries_of_product([other, self])
        return Block(names, lambda k: self.column(k // size) * other.column(k % size), entries)


def entries_of_product(blocks: Sequence[Block]) -> Dummies | None:
    """Of dummies times dummies or single columns, where the first block varies fastest."""
    coded = [block for block in blocks if block.entries is not None]
    others = [block for block in blocks if block.entries is None]
    if not coded or any(len(block.names) != 1 for block in others):
        return None
    factors = [block.column(0) for block in others]
    columns: Any = 0
    is_off: Any = False
    stride = np.int64(1)
    for block in coded:
        assert block.entries is not None
        columns = columns + stride * block.entries.columns
        is_off |= block.entries.columns < 0
        stride *= len(block.names)
        factors += [] if block.entries.values is None else [block.entries.values]
    values = reduce(np.multiply, factors) if factors else None
    # An undefined value must show in every column.
    if values is not None and not np.isfinite(values).all():
        return None
    return Dummies(np.where(is_off, -1, columns), values)


class Coded(NamedTuple):
    """A factor's columns. If they sum to a constant, `reduced` are those to use beside one."""

    full: Block
    reduced: Block | None = None


def dummies(codes: Codes, names: Sequence[str]) -> Block:
    """A row whose code is -1 has no value."""
    if codes.min(initial=0) >= 0:
        return Block(names, Dummies(codes).column, Dummies(codes))
    unknown = np.where(codes < 0, np.nan, 0.0)
    return Block(names, lambda k: (codes == k) + unknown)


def position_of(reference: Any, levels: pd.Index, name: str) -> int:
    wanted = pd.Index([reference], dtype=object, tupleize_cols=False)
    if isinstance(reference, list | dict) or (position := match_levels(levels, wanted)[0]) < 0:
        raise FormulaError(
            f"The reference {reference!r} is not a level of {name}, whose levels are "
            f"{listing(levels)}."
        )
    return int(position)


def with_contrast(name: str, codes: Codes, levels: pd.Index, contrast: Any = None) -> Coded:
    full = dummies(codes, [f"{name}[{level}]" for level in levels])
    if type(contrast) in (list, tuple, dict):
        custom = _custom(name, codes, len(levels), contrast)
        return Coded(custom, custom)
    if not isinstance(contrast := Contrast(False) if contrast is None else contrast, Contrast):
        raise FormulaError(
            f"The contrast in {name} must be Treatment(level), contr.sum, or a list of rows."
        )
    if not len(levels):
        return Coded(full, full)
    if contrast.sums_to_zero:
        last = full.column(len(levels) - 1)
        names = [f"{name}[S.{level}]" for level in levels[:-1]]
        return Coded(full, Block(names, lambda k: full.column(k) - last))
    base = 0 if contrast.base is None else position_of(contrast.base, levels, name)
    return Coded(full, full._replace(names=[f"{name}[T.{x}]" for x in levels]).without(base))


def _custom(name: str, codes: Codes, size: int, contrast: Any) -> Block:
    """A list has a row for each level; a dictionary has the named columns."""
    is_named = isinstance(contrast, dict)
    try:
        matrix = np.array(list(contrast.values()) if is_named else contrast, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    matrix = matrix if is_named else matrix.T
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise FormulaError(f"Each contrast in {name} needs a number for each of its {size} levels.")
    fields = list(contrast) if is_named else range(1, len(matrix) + 1)
    return Block([f"{name}[{f}]" for f in fields], lambda k: np.append(matrix[k], np.nan)[codes])


# A product of factors, each by its label and whether it leaves its reference level out.
Piece = tuple[tuple[str, bool], ...]


def unspanned(factors: dict[str, Coded], spanned: set[frozenset]) -> list[Piece]:
    """The pieces that a term adds to those `spanned` already, to which they are then added.

    A category spans a constant and its reduced columns, so `a:b` spans 1, a, b and a:b. This is
    the rule of patsy and formulaic, whose names of coefficients users know.
    """
    choices = [
        [(label, False)] if coded.reduced is None else [(label, True), None]
        for label, coded in factors.items()
    ]
    count = 2 ** sum(len(each) - 1 for each in choices)
    problem = f"A product of categories expands to {count:,} terms"
    require_within("terms", count, problem, FormulaError)
    pieces = [tuple(filter(None, chosen)) for chosen in product(*choices)]
    pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
    spanned.update(map(frozenset, pieces))
    return _merged(pieces)


def _merged(pieces: list[Piece]) -> list[Piece]:
    """A piece, and the same times a reduced category, are that piece times the full category."""
    merged: list[Piece] = []
    for piece in sorted(pieces, key=len):
        for earlier in merged:
            extra = set(piece) - set(earlier)
            if len(piece) == len(earlier) + 1 and len(extra) == 1 and min(extra)[1]:
                whole = tuple((part[0], False) if part in extra else part for part in piece)
                merged = _merged([*(other for other in merged if other is not earlier), whole])
                break
        else:
            merged.append(piece)
    return merged
