"""From a formula's factors to their columns, in a fit and again on new data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, FormulaError, listing
from gravest._base._memory import require_memory
from gravest._base._messages import Message, Remedy
from gravest._base._settings import memory_budget, require_within
from gravest.data._storage_types import as_times, match_levels
from gravest.data.expressions._interpreter import Reader, evaluate, options_of
from gravest.data.expressions._tree import Node
from gravest.data.expressions._values import Labels, Numbers, Value, as_labels, as_numbers
from gravest.numerics._types import Codes, Floats, Mask

from ._bases import BASES, basis, quantile_cuts, scaled, width_of
from ._coding import Block, Coded, dummies, position_of, with_contrast
from ._term_parser import factor_name

# A fit holds about four copies of its regressors.
_BYTES_FOR_A_CELL = 32
# As many as a model may well have without dummies, where no budget applies.
_FEW_COLUMNS = 10
_FIXED_EFFECT = "Put a column with many categories after the | as a fixed effect"


@dataclass(frozen=True)
class Encoding:
    """What a fit learnt of its factors, by their labels; which columns held numbers; and the
    order of those that were ordered categories.
    """

    levels: dict[str, pd.Index] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    numbers: set[str] = field(default_factory=set)
    orders: dict[str, pd.Index] = field(default_factory=dict)


class Coder:
    """Without an `encoding` it learns one. With one, `unseen` marks the rows that lie outside it.

    An estimate that is only being rebuilt is not `budgeted`, as it was allowed when it was made.
    """

    def __init__(
        self, read: Reader, rows: int, encoding: Encoding | None = None, budgeted: bool = False
    ) -> None:
        self._read, self._rows, self._budgeted = read, rows, budgeted
        self.fitting, self.encoding = encoding is None, encoding or Encoding()
        self.notes: list[str] = []
        self.unseen: dict[str, Mask] = {}

    def value(self, node: Node) -> Value:
        """With an entry for each row, even if it is a constant."""
        return self._by_row(evaluate(node, self._column, self._transform))

    def code(self, factor: Node, has_constant: bool) -> Coded:
        name = factor_name(factor)
        if factor.function == "C":
            return self._categories(factor, **options_of(factor))
        if factor.function == "i":
            return Coded(self._indicators(factor, has_constant, **options_of(factor)))
        if factor.function == "bins":
            return Coded(self._bins(factor, **options_of(factor)))
        value = self.value(factor)
        if self._is_category(factor, value):
            return with_contrast(name, *self._levels(factor.label, factor, value))
        numbers = as_numbers(value)
        if numbers.values.ndim == 1:
            return Coded(Block([name], lambda _: numbers.values))
        fields = numbers.fields or range(len(numbers.values))
        block = Block([f"{name}[{each}]" for each in fields], numbers.values.__getitem__)
        spans_constant = factor.function == "bs" and options_of(factor).get("include_intercept")
        return Coded(block, block.without(0) if spans_constant else None)

    def require_room(self, columns: int, subject: str) -> None:
        if self._budgeted:
            problem = f"{subject} would give {columns:,} regressors"
            try:
                require_within("regressors", columns, problem, DataError)
            except DataError as error:
                raise DataError(Message("{} {}.", error, _FIXED_EFFECT)) from None
        needed = _BYTES_FOR_A_CELL * columns * self._rows
        if self._budgeted and columns > _FEW_COLUMNS and needed > (budget := memory_budget()):
            problem = (
                f"{subject} would give {columns:,} columns of {self._rows:,} rows: too many for "
                f"dummies. They need about {needed / 1e9:,.3g} GB, and the limit is the memory "
                f"budget of {budget / 1e9:,.3g} GB. {_FIXED_EFFECT}"
            )
            raise DataError(
                Message(
                    "{}, or raise the budget with {} or GRAVEST_MEMORY.",
                    problem,
                    Remedy.MORE_MEMORY,
                )
            )
        require_memory(8 * columns * self._rows, f"A table of {columns:,} regressors", "")

    def _column(self, name: str) -> Value:
        value = self._read(name)
        if self.fitting and isinstance(value, Numbers):
            self.encoding.numbers.add(name)
        if isinstance(value, Numbers):
            return value
        if self.fitting and value.ordered:
            self.encoding.orders[name] = value.levels
        if self.fitting or (order := self.encoding.orders.get(name)) is None:
            return value if self.fitting else replace(value, ordered=False)
        return replace(value, codes=self._positions(order, value, name), levels=order, ordered=True)

    def _by_row(self, value: Value) -> Value:
        if isinstance(value, Labels):
            return replace(value, codes=np.broadcast_to(value.codes, self._rows))
        is_constant = np.ndim(value.values) == 0
        return replace(value, values=np.full(self._rows, value.values)) if is_constant else value

    def _transform(self, call: Node, parts: Sequence[Any]) -> Value:
        if call.value in ("i", "bins"):
            raise FormulaError(f"{call.label} is a term of its own, and no part of an expression.")
        value = self._by_row(parts[0])
        if call.value == "C":
            return replace(as_labels(value, call.label), declared=True)
        numbers, state = as_numbers(value), self.encoding.states.setdefault(call.label, {})
        if call.value in BASES:
            self.require_room(width_of(call), call.label)
            return basis(call, _one_column(numbers, call), state)
        options = options_of(call) if call.value == "scale" else {"scale": False}
        fields = numbers.fields if call.parts[0].function in ("bs", "cr") else None
        return Numbers(scaled(numbers.values, state, **options), fields=fields)

    def _is_category(self, factor: Node, value: Value) -> bool:
        """The fit, and not the type of new data, decides."""
        if not self.fitting:
            return factor.label in self.encoding.levels
        if isinstance(value, Numbers) or value.declared:
            return isinstance(value, Labels)
        if factor.kind == "column" and as_times(value.levels) is None and not value.is_numeric:
            _refuse_numbers_as_text(factor, value.levels)
        return not (value.is_numeric or isinstance(as_times(value.levels), pd.TimedeltaIndex))

    def _levels(
        self, key: str, node: Node, value: Value, given: Any = None
    ) -> tuple[Codes, pd.Index]:
        """Each row's position among the levels that occur in the fit, or among those `given`."""
        labels = as_labels(value, node.label)
        if self.fitting and given is None:
            occurs = np.bincount(labels.codes + np.intp(1), None, len(labels.levels) + 1)[1:] > 0
            self.encoding.levels[key] = levels = labels.levels[occurs]
            self.require_room(len(levels), node.label)
            return np.append(occurs.cumsum() - 1, -1)[labels.codes], levels
        levels = self.encoding.levels.setdefault(key, given)
        return self._positions(levels, labels, node.name), levels

    def _positions(self, levels: pd.Index, labels: Labels, name: str) -> Codes:
        codes = np.append(match_levels(levels, labels.levels), -1)[labels.codes]
        if (unseen := (codes < 0) & (labels.codes >= 0)).any():
            outside = labels.levels[np.unique(labels.codes[unseen])]
            if self.fitting:
                raise DataError(f"{name} holds {listing(outside)}, which levels= leaves out.")
            self.unseen[f"a value of {name} that the fit has not seen ({listing(outside, 3)})"] = (
                unseen
            )
        return codes

    def _categories(
        self, call: Node, contrasts: Any = None, levels: Any = None, spans_intercept: Any = True
    ) -> Coded:
        if levels is not None:
            levels = _distinct_levels(levels, f"levels in {call.label}")
        codes, levels = self._levels(call.label, call.parts[0], self.value(call.parts[0]), levels)
        coded = with_contrast(call.label, codes, levels, contrasts)
        return coded if spans_intercept else Coded(coded.full)

    def _indicators(
        self,
        call: Node,
        has_constant: bool,
        ref: Any = None,
        ref2: Any = None,
        bin: Any = None,
        crossed: bool = False,
    ) -> Block:
        """fixest's `i()`. Beside a constant, its first level is the default reference."""
        first, second = call.parts
        value = self.value(first)
        block = self._dummies(
            call.label, first, self._merged(call, value, bin) if bin else value, ref
        )
        if second.kind != "constant" or second.value is not None:
            other, key = self.value(second), f"{call.label}, second"
            is_category = key in self.encoding.levels
            if self.fitting and isinstance(other, Labels):
                is_category = not other.is_flag and (other.declared or not other.is_numeric)
            if not (is_category or crossed) and ref2 is None:
                slope = _one_column(as_numbers(other), call)
                return block.times(Block([second.name], lambda _: slope))
            others = self._dummies(key, second, other, ref2)
            self.require_room(len(block.names) * len(others.names), call.label)
            block = block.times(others)
        return block.without(0) if has_constant and ref is None and ref2 is None else block

    def _dummies(self, key: str, node: Node, value: Value, reference: Any) -> Block:
        codes, levels = self._levels(key, node, value)
        block = dummies(codes, [f"{node.name}::{level}" for level in levels])
        if reference is None:
            return block
        return block.without(position_of(reference, levels, node.name))

    def _merged(self, call: Node, value: Value, groups: Any) -> Labels:
        if not isinstance(groups, dict):
            raise FormulaError(f"bin in {call.label} is written as {{'early': [2000, 2001]}}.")
        labels = as_labels(value, call.label)
        levels = labels.levels.astype(object).to_numpy(copy=True)
        for new, listed in groups.items():
            old = _distinct_levels(listed if isinstance(listed, list | tuple) else [listed], "bin")
            positions = match_levels(labels.levels, old)
            levels[positions[positions >= 0]] = new
            if (positions < 0).any():
                self.notes.append(
                    f"{call.label} bins {listing(old[positions < 0])}, not in the data."
                )
        try:
            ranks, levels = pd.factorize(levels, sort=True)
        except TypeError:
            ranks, levels = pd.factorize(levels)
        merged = pd.Index(levels, dtype=object, tupleize_cols=False)
        return Labels(np.append(ranks, -1)[labels.codes], merged, labels.source)

    def _bins(self, call: Node, cuts: Any = None, digits: int | None = None) -> Block:
        """A dummy for each interval but the lowest. A number of bins cuts at quantiles."""
        cuts = 10 if cuts is None else cuts
        name, numbers = call.parts[0].name, as_numbers(self.value(call.parts[0]))
        values = _one_column(numbers, call)
        known, state = np.isfinite(values), self.encoding.states.setdefault(call.label, {})
        if self.fitting and known.any():
            by_quantile = isinstance(cuts, int)
            inner = quantile_cuts(values[known], cuts, digits) if by_quantile else np.unique(cuts)
            state.update(
                cuts=inner, used=np.unique(np.searchsorted(numbers.like(inner), values[known]))
            )
            asked = cuts if by_quantile else len(cuts) + 1
            if 1 < len(state["used"]) < asked:
                cause = "as values are tied" if by_quantile else "as the others are empty"
                self.notes.append(
                    f"{call.label} has {len(state['used'])} bins, not {asked}, {cause}."
                )
        if len(used := state.get("used", ())) < 2:
            raise FormulaError(f"All values of {name} lie in one bin.")
        position = np.full(len(state["cuts"]) + 1, -1)
        position[used] = range(len(used))
        codes = np.where(known, position[np.searchsorted(numbers.like(state["cuts"]), values)], -1)
        edges = [-np.inf, *state["cuts"], np.inf]
        texts = [f"{edge:.10g}" for edge in edges]
        texts = texts if len(set(texts)) == len(set(edges)) else [f"{edge:.17g}" for edge in edges]
        return dummies(codes, [f"{name}::({texts[k]}, {texts[k + 1]}]" for k in used]).without(0)


def _one_column(numbers: Numbers, call: Node) -> Floats:
    if numbers.values.ndim != 1:
        raise FormulaError(f"{call.label} takes one column of numbers.")
    return numbers.values


def _distinct_levels(listed: Any, subject: str) -> pd.Index:
    if not isinstance(listed, list | tuple) or not all(
        isinstance(each, str | int | float) for each in listed
    ):
        raise FormulaError(f"{subject} must be a list of numbers or text.")
    return pd.Index(list(dict.fromkeys(listed)), dtype=object)


def _refuse_numbers_as_text(factor: Node, levels: pd.Index) -> None:
    if pd.to_numeric(pd.Series(levels.astype(str)), errors="coerce").notna().mean() > 0.5:
        raise DataError(
            f"Column {factor.name!r} holds numbers stored as text, such as {levels[0]!r}. "
            f"Convert it to numbers, or write C({factor.label}) for one dummy for each value."
        )
