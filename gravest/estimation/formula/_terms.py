"""One part of a formula: its terms, the rows in which they have no value, and their columns."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, FormulaError
from gravest.data.expressions._interpreter import Reader, evaluate
from gravest.data.expressions._parser import Parser
from gravest.data.expressions._readers import frame_reader
from gravest.data.expressions._signatures import TRANSFORMS
from gravest.data.expressions._tree import Node, column
from gravest.data.expressions._values import Numbers, Value, as_numbers, is_unknown
from gravest.numerics._regressors import Regressors
from gravest.numerics._types import Floats, Mask

from ._bases import BASES, require_modest
from ._coder import Coder, Encoding
from ._coding import Block, Coded, entries_of_product, unspanned
from ._term_parser import Term, TermParser, factor_name

# Dummies are faster as codes from about this many columns and cells on.
_FEWEST_CODED, _FEWEST_CELLS = 4, 200_000
_ONE_NAME = re.compile(r"`[^`]+`|[^\W\d][\w.]*")


class Columns(NamedTuple):
    """Evaluated terms, and the encoding to repeat on new data.

    On new data, `unseen` marks the rows with a level that the fit lacks, under its description.
    """

    names: list[str]
    regressors: Regressors
    encoding: Encoding | None = None
    notes: tuple[str, ...] = ()
    unseen: Mapping[str, Mask] = {}

    @property
    def values(self) -> Floats:
        """A row for each name."""
        return self.regressors.to_array()


@dataclass(frozen=True, eq=False)
class Terms:
    """Unless they `fill`, a row is missing when any column that they mention is.

    `surplus` are the calls that were read leniently, without their last arguments.
    """

    terms: tuple[Term, ...]
    has_constant: bool = False
    notes: tuple[str, ...] = ()
    nestings: Mapping[str, str] = field(default_factory=dict)
    is_number: bool = False
    fill: bool = True
    surplus: tuple[str, ...] = ()
    # Beside varying slopes alone, the intercept is a column like any other.
    lists_constant: bool = False

    def __post_init__(self) -> None:
        for term in self.terms:
            calls = [factor for factor in term.factors if factor.function == "i"]
            if len(term.factors) > 1 and any(not {"ref", "ref2"} & {*c.options} for c in calls):
                raise FormulaError(
                    f"{term} would lose its first level. Write i(group, x) for a slope in each "
                    "group, or choose the level with ref=."
                )
        for call in self._calls:
            if call.value in (*BASES, "bins"):
                require_modest(call)

    @classmethod
    def parse(
        cls, text: str, absorbed: bool, own_constant: bool = True, lenient: bool = False
    ) -> "Terms":
        """`absorbed` says that a constant is in the model whatever the text says."""
        parser = TermParser(text, lenient)
        terms = parser.terms()
        varying = tuple(term for term in terms if term.factors)
        return cls(
            varying,
            has_constant=absorbed or (own_constant and len(varying) < len(terms)),
            notes=tuple(dict.fromkeys(parser.notes)),
            nestings={factor.label: written for factor, written in parser.nestings},
            surplus=tuple(parser.surplus),
        )

    @classmethod
    def single(cls, text: str, lenient: bool = False) -> "Terms":
        """One number, in which operators have their arithmetic meaning."""
        if _ONE_NAME.fullmatch(text):
            return cls((Term((column(text.strip("`")),)),), is_number=True)
        parser = Parser(text, lenient=lenient)
        with parser.whole_text():
            root = parser.expression()
        return cls((Term((root,)),), is_number=True, surplus=tuple(parser.surplus))

    @cached_property
    def factors(self) -> tuple[Node, ...]:
        return tuple({f.label: f for term in self.terms for f in term.factors}.values())

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @cached_property
    def bare(self) -> frozenset[str]:
        """The columns that are factors as they stand."""
        return frozenset(factor.value for factor in self.factors if factor.kind == "column")

    @cached_property
    def needed(self) -> tuple[str, ...]:
        """The columns without which a row is certainly missing."""
        strict = [factor for factor in self.factors if not (self.fill and factor.may_fill)]
        return tuple(dict.fromkeys(name for factor in strict for name in factor.columns))

    @cached_property
    def _calls(self) -> list[Node]:
        return [node for factor in self.factors for node in factor.walk() if node.function]

    def unfilled(
        self, gaps_in: Callable[[str], Any], read: Reader, rows: int | None = None
    ) -> list[Any]:
        """Marks on the rows in which a factor that could make up for a missing value does not.

        `gaps_in` marks a column's missing values, or is None if it has none. Tiles have no `rows`.
        """
        marks = []
        for factor in self.factors if self.fill else ():
            gaps = [gaps_in(name) for name in factor.columns] if factor.may_fill else []
            if gaps := [each for each in gaps if each is not None]:
                parts = factor.parts if factor.function in TRANSFORMS else [factor]
                unknown = [
                    is_unknown(evaluate(p, read) if rows is None else Coder(read, rows).value(p))
                    for p in parts
                    if p.columns
                ]
                marks.append(reduce(np.logical_or, gaps) & reduce(np.logical_or, unknown))
        return marks

    def evaluate(
        self, frame: pd.DataFrame, encoding: Encoding | None = None, budgeted: bool = False
    ) -> Columns:
        """Evaluate on rows that are not missing. The constant is left out."""
        coder = Coder(self._reader(frame, encoding), len(frame), encoding, budgeted)
        with np.errstate(all="ignore"):
            if self.is_number:
                values = as_numbers(coder.value(self.factors[0])).values
                one = Regressors.of(np.atleast_2d(values))
                return Columns([str(self.terms[0])], one, coder.encoding)
            coded = {f.label: coder.code(f, self.has_constant) for f in self.factors}
            blocks = self._blocks(coded, coder)
            if self.lists_constant:
                blocks.insert(0, (Block(["Intercept"], lambda _: np.ones(len(frame))), 1.0))
            names = [name for block, _ in blocks for name in block.names]
            values = _stacked(blocks, len(frame), may_code=coder.fitting)
        if len(set(names)) < len(names):
            values = Regressors.of(_without_repeats(values.to_array(), names))
            names = list(dict.fromkeys(names))
        notes = (*self.notes, *self._ratio_notes(coded, coder), *coder.notes)
        return Columns(names, values, coder.encoding, notes, coder.unseen)

    def _reader(self, frame: pd.DataFrame, encoding: Encoding | None) -> Reader:
        stored = frame_reader(frame)
        categories = {call.parts[0].name for call in self._calls if call.value in ("C", "i")}

        def read(name: str) -> Value:
            value = stored(name)
            if isinstance(value, Numbers):
                # Only the levels of a category are named as whole numbers.
                is_plain = value.kind == "whole" and name not in categories
                return replace(value, kind="real") if is_plain else value
            if encoding and name in encoding.numbers and name not in categories:
                if not value.gives_numbers:
                    raise DataError(f"Column {name!r} held numbers in the fit, but not here.")
                return as_numbers(value)
            return value

        return read

    def _blocks(self, coded: dict[str, Coded], coder: Coder) -> list[tuple[Block, float]]:
        spanned: set[frozenset] = {frozenset()} if self.has_constant else set()
        products, total = [], 0
        for term in self.terms:
            width = 0
            for piece in unspanned({f.label: coded[f.label] for f in term.factors}, spanned):
                blocks: list[Any] = [coded[label][reduced] for label, reduced in piece]
                width += math.prod(len(block.names) for block in blocks)
                products.append((blocks, term.scale))
            total += width
            if width > 1:
                coder.require_room(total, f"The terms up to {term}")
            if not width:
                coder.notes.append(
                    f"{term} is omitted: it has one level only, or earlier terms contain it."
                )
        return [(_product(blocks), scale) for blocks, scale in products]

    def _ratio_notes(self, coded: dict[str, Coded], coder: Coder) -> list[str]:
        return [
            f"In a formula, {written} is {factor_name(factor)} and its product with the other. "
            f"For the ratio, write I({written})."
            for factor in self.factors
            if (written := self.nestings.get(factor.label))
            and coded[factor.label].full.names == [factor_name(factor)]
            and not np.isin(coded[factor.label].full.column(0), (0, 1)).all()
        ]


def _product(blocks: list[Block]) -> Block:
    """The first factor varies fastest."""
    if len(blocks) == 1:
        return blocks[0]
    shape = [len(block.names) for block in blocks]

    def chosen(position: int) -> list[tuple[Block, int]]:
        parts = []
        for block, size in zip(blocks, shape, strict=True):
            position, own = divmod(position, size)
            parts.append((block, own))
        return parts

    names = [":".join(b.names[k] for b, k in chosen(n)) for n in range(math.prod(shape))]
    entries = entries_of_product(blocks)
    return Block(names, lambda n: reduce(np.multiply, (b.column(k) for b, k in chosen(n))), entries)


def _stacked(blocks: list[tuple[Block, float]], rows: int, may_code: bool) -> Regressors:
    stored: dict[int, tuple[Block, int, float]] = {}
    dummies, count = [], 0
    for block, scale in blocks:
        width = len(block.names)
        is_large = width >= _FEWEST_CODED and width * rows >= _FEWEST_CELLS
        if may_code and is_large and scale == 1 and block.entries is not None:
            dummies.append(block.entries.renumbered(count + np.arange(width)))
        else:
            stored |= {count + k: (block, k, scale) for k in range(width)}
        count += width
    columns = (
        b.column(k) if scale == 1 else b.column(k) * scale for b, k, scale in stored.values()
    )
    if len(stored) == 1:
        values = next(columns)[None]
    else:
        values = np.empty((len(stored), rows))
        for row, own in zip(values, columns, strict=True):
            row[:] = own
    return Regressors(count, values, np.array(list(stored), dtype=np.intp), tuple(dummies))


def _without_repeats(values: Floats, names: list[str]) -> Floats:
    """Two terms may give the same column, as `i(g) + i(g, ref='b')` do, but not two of one name."""
    first = {name: position for position, name in reversed(list(enumerate(names)))}
    for name, row in zip(names, values, strict=True):
        if not np.array_equal(row, values[first[name]], equal_nan=True):
            raise FormulaError(f"Two different regressors would both be named {name}.")
    return values[sorted(first.values())]
