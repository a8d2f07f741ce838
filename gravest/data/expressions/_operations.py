"""Operators and functions, row by row, with the meaning that R and Stata give them.

True and False are 1 and 0, and any number but 0 is true. A missing value makes the result
missing, unless the result is the same whatever that value is, as in `0 & x` or `where(1, 0, x)`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import FormulaError
from gravest.data._storage_types import as_times, comparable
from gravest.numerics.tiles._tiled import Constant, Tiled

from ._values import (
    Kind,
    Labels,
    NotNumbersError,
    Numbers,
    Value,
    as_labels,
    as_numbers,
    is_unknown,
    of_constant,
)

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "//": np.floor_divide,
    "%": np.remainder,
}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_ORDER: tuple[Kind, ...] = ("flag", "whole", "real")
_MOST_DECIMALS = 300
_LONGEST_TEXT = 10_000


def unary(symbol: str, operand: Value) -> Value:
    numbers = as_numbers(operand)
    if symbol == "~":
        return _flags(numbers.values == 0, numbers.values)
    return numbers if symbol == "+" else Numbers(-numbers.values, _widest([numbers], "whole"))


def binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol in _COMPARISONS:
        first, second = _on_one_scale(left, right, by_order=symbol not in ("==", "!="))
        return _flags(_COMPARISONS[symbol](first, second), first, second)
    if symbol == "+" and _is_text(left) and _is_text(right):
        return joined(left, right)
    left, right = _numbers_or_dates(left, right)
    if symbol == "**":
        return power(left, right)
    if symbol in ("&", "|"):
        return _logical(left.values, right.values, deciding=symbol == "|")
    least: Kind = "flag" if symbol == "*" else "real" if symbol == "/" else "whole"
    return Numbers(_ARITHMETIC[symbol](left.values, right.values), _widest([left, right], least))


def of_one_number(function: str, operand: Value) -> Numbers:
    numbers = as_numbers(operand)
    keeps_kind = function in ("abs", "floor", "ceil", "sign", "square")
    return Numbers(getattr(np, function)(numbers.values), numbers.kind if keeps_kind else "real")


def power(base: Value, exponent: Value) -> Numbers:
    given = as_numbers(base), as_numbers(exponent)
    low, high = given[0].values, given[1].values
    values = np.power(low, high)
    if isinstance(values, np.float64) and np.isinf(values) and low != 0:
        raise FormulaError(f"{low:g} ** {high:g} could be too large. Write it as one number.")
    # NumPy gives 1 for a missing value to the power of 0, and for 1 to a missing power.
    if (isinstance(high, float) and high != 0) or (isinstance(low, float) and low != 1):
        return Numbers(values, _widest(given, "whole"))
    return Numbers(_unless_missing(values, low, high))


def extreme(function: str, operands: Sequence[Value]) -> Numbers:
    numbers = [as_numbers(operand) for operand in operands]
    return Numbers(reduce(getattr(np, function), [n.values for n in numbers]), _widest(numbers))


def clip(operand: Value, low: Value | None, high: Value | None) -> Numbers:
    above = extreme("maximum", [operand] if low is None else [operand, low])
    return above if high is None else extreme("minimum", [above, high])


def rounded(operand: Value, decimals: Any = 0) -> Numbers:
    if type(decimals) is not int or abs(decimals) > _MOST_DECIMALS:
        raise FormulaError(f"round takes a whole number of decimals, not {decimals!r}.")
    numbers = as_numbers(operand)
    return Numbers(np.round(numbers.values, decimals), numbers.kind)


def isnan(operand: Value) -> Numbers:
    return Numbers(is_unknown(operand) * 1.0, "flag")


def isin(operand: Value, values: Any, invert: Any = False) -> Numbers:
    listed = list(values) if isinstance(values, list | tuple) else [values]
    if isinstance(operand, Labels):
        found = np.zeros(len(operand.levels), dtype=bool)
        for is_text in {isinstance(each, str) for each in listed}:
            wanted = pd.Index(
                [each for each in listed if isinstance(each, str) == is_text],
                dtype=object,
                tupleize_cols=False,
            )
            own, wanted = _comparable(operand, Labels(np.array(0), wanted, repr(wanted[0])))
            found |= own.isin(wanted)
        return Numbers(operand.through(found != bool(invert)), "flag")
    if not all(isinstance(each, int | float) for each in listed):
        raise NotNumbersError(f"isin cannot look for {values!r} among numbers.")
    sought = operand.like([float(as_numbers(of_constant(each)).values) for each in listed])
    found = np.isin(operand.values, sought.tolist())
    return _flags(~found if invert else found, operand.values)


def where(condition: Value, first: Value, second: Value) -> Value:
    truth = as_numbers(condition).values

    def chosen(if_true: Any, if_false: Any) -> Any:
        return _unless_missing(np.where(truth != 0, if_true, if_false), truth)

    if not any(isinstance(each, Labels) and not each.gives_numbers for each in (first, second)):
        first, second = as_numbers(first), as_numbers(second)
        return Numbers(chosen(first.values, second.values), _widest([first, second]))
    sides = as_labels(first, "A choice of where"), as_labels(second, "A choice of where")
    both = sides[0].levels.astype(object).append(sides[1].levels.astype(object))
    if any(side.is_numeric and len(side.levels) for side in sides):
        both = both.map(str)  # As in NumPy and R, numbers beside text become text.
    ranks, levels = _ranked(both, "where")
    size = len(sides[0].levels)
    codes = chosen(sides[0].through(ranks[:size]), sides[1].through(ranks[size:]))
    return Labels(_as_codes(codes), levels, "where()")


def _flags(truth: Any, *inputs: Any) -> Numbers:
    return Numbers(_unless_missing(truth, *inputs), "flag")


def _unless_missing(values: Any, *inputs: Any) -> Any:
    """As floats, with NaN wherever one of the inputs has it."""
    gaps = [gap for each in inputs if (gap := _gaps(each)) is not None]
    if gaps:
        values = np.where(reduce(np.logical_or, gaps), np.nan, values)
    if isinstance(values, Tiled):
        return values.as_floats()
    return np.asarray(values, dtype=np.float64)[()]


def _gaps(values: Any) -> Any:
    """None if there is certainly none."""
    held = values.value if isinstance(values, Constant) else getattr(values, "values", values)
    if isinstance(held, Tiled) or np.isnan(np.min(held, initial=0)):
        return np.isnan(values)
    return None


def _logical(left: Any, right: Any, deciding: bool) -> Numbers:
    """One `deciding` value is enough: True for `|`, and False for `&`."""
    decides: Callable[[Any], Any] = (lambda x: np.abs(x) > 0) if deciding else (lambda x: x == 0)
    decided = decides(left) | decides(right)
    if _gaps(left) is None and _gaps(right) is None:
        return _flags(decided if deciding else ~decided)
    otherwise = np.where(np.isnan(left) | np.isnan(right), np.nan, float(not deciding))
    return _flags(np.where(decided, float(deciding), otherwise))


def _widest(numbers: Sequence[Numbers], least: Kind = "flag") -> Kind:
    return max([least, *(each.kind for each in numbers)], key=_ORDER.index)


def _is_text(value: Value) -> bool:
    return (
        isinstance(value, Labels) and value.levels.inferred_type == "string" and not value.is_flag
    )


def _numbers_or_dates(left: Value, right: Value) -> tuple[Numbers, Numbers]:
    """Beside a date, text is a date too."""
    both = [left, right]
    for side, (own, other) in enumerate([(left, right), (right, left)]):
        if not (isinstance(own, Labels) and isinstance(other, Labels)):
            continue
        if _is_text(own) and as_times(other.levels) is not None:
            both[side] = replace(own, levels=_comparable(own, other)[0])
    return as_numbers(both[0]), as_numbers(both[1])


def _on_one_scale(left: Value, right: Value, by_order: bool) -> tuple[Any, Any]:
    """Numbers that compare as the two values do."""
    if isinstance(left, Numbers) or isinstance(right, Numbers):
        for side in (each for each in (left, right) if isinstance(each, Labels)):
            if side.levels.inferred_type.startswith("mixed") and not by_order:
                return _mixed_with_numbers(left), _mixed_with_numbers(right)
            if _is_text(side):
                raise _text_and_number(side)
            if isinstance(as_times(side.levels), pd.DatetimeIndex):
                raise NotNumbersError(
                    f"{side.source} holds dates, and is compared with a number. Write a date as "
                    "'2000-01-31'."
                )
        one, other = as_numbers(left), as_numbers(right)
        return _beside(one, other), _beside(other, one)
    if by_order and (scale := left if left.ordered else right).ordered and not scale.is_numeric:
        ranks = [scale.levels.get_indexer(side.levels) for side in (left, right)]
        if min(each.min(initial=0) for each in ranks) < 0:
            raise FormulaError(f"{scale.source} has an order among its own categories only.")
        return left.through(ranks[0]), right.through(ranks[1])
    first, second = _comparable(left, right)
    subject = f"{left.source} and {right.source}"
    codes = _ranked(first.append(second), subject, by_order)[0]
    return left.through(codes[: len(first)]), right.through(codes[len(first) :])


def _beside(numbers: Numbers, other: Numbers) -> Any:
    return other.like(numbers.values) if isinstance(numbers.values, float) else numbers.values


def _mixed_with_numbers(value: Value) -> Any:
    """In a column of both numbers and text, the text equals no number."""
    if isinstance(value, Numbers):
        return value.values
    return value.through([x if isinstance(x, int | float) else np.inf for x in value.levels])


def _comparable(left: Labels, right: Labels) -> tuple[pd.Index, pd.Index]:
    for text, other in ((left, right), (right, left)):
        if _is_text(text) and other.is_numeric and len(other.levels):
            raise _text_and_number(text)
    if (both := comparable(left.levels, right.levels)) is None:
        raise NotNumbersError(
            f"{left.source} and {right.source} cannot be compared. Write a date as '2000-01-31'."
        )
    return both


def _text_and_number(text: Labels) -> NotNumbersError:
    if text.codes.ndim == 0:
        return NotNumbersError(
            f"The text {text.source} is compared with numbers. Write a number without quotes."
        )
    return NotNumbersError(
        f"{text.source} holds text, such as {text.levels[0]!r}, and is compared with a number. "
        "Ids are text, so write them in quotes."
    )


def _ranked(levels: pd.Index, subject: str, in_order: bool = True) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(levels, sort=in_order)
    except TypeError:
        raise NotNumbersError(f"The values of {subject} have no common order.") from None


def joined(first: Value, second: Value) -> Labels:
    left, right = as_labels(first, "A part of text"), as_labels(second, "A part of text")
    size = len(right.levels)
    pairs = _as_codes(left.through(np.arange(len(left.levels))) * size + right.through(range(size)))
    codes, used = pd.factorize(pairs.ravel())
    texts = [None if k < 0 else left.levels[k // size] + right.levels[k % size] for k in used]
    if max(map(len, filter(None, texts)), default=0) > _LONGEST_TEXT:
        raise FormulaError("The joined text is too long for a label.")
    ranks, levels = pd.factorize(pd.Index(texts, dtype=object), sort=True)
    return Labels(ranks[codes].reshape(pairs.shape), levels, f"{left.source} + {right.source}")


def _as_codes(positions: Any) -> np.ndarray:
    if isinstance(positions, Tiled) or np.ndim(positions) > 1:
        raise FormulaError("Here text can only be compared, and not joined or chosen.")
    return np.asarray(np.nan_to_num(positions, nan=-1)).astype(np.intp)
