"""Transforms of a number that are fitted to the sample: scaling, polynomials, splines and bins.

Each keeps what it learns in `state`, and with that state repeats itself on new data.
"""

from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.transforms import basis_spline, natural_cubic_spline, poly

from gravest._base._errors import FormulaError
from gravest._base._messages import Message
from gravest._base._settings import require_within
from gravest.data.expressions._interpreter import options_of
from gravest.data.expressions._tree import Node
from gravest.data.expressions._values import Numbers
from gravest.numerics._types import Floats

BASES = {"poly": poly, "bs": basis_spline, "cr": natural_cubic_spline}
_DIGITS = (3, 4, 5, 6, 7, 8, 9, 10, 17)


def require_modest(call: Node) -> None:
    degree, pieces = _size_of(call)
    require_within("degree", degree, f"{call.label} has degree {degree:,}", FormulaError)
    require_within("bins", pieces, f"{call.label} has {pieces:,} pieces", FormulaError)


def width_of(call: Node) -> int:
    """About how many columns a basis gives."""
    return sum(_size_of(call))


def _size_of(call: Node) -> tuple[int, int]:
    """The degree of a basis or of `bins`, and into how many pieces it cuts the line."""
    options = options_of(call)
    usual = {"poly": 1, "bs": 3}.get(call.value)
    degree = _count(call, "degree", options.get("degree", usual)) if usual else 0
    name = next((n for n in ("cuts", "df", "knots") if options.get(n) is not None), None)
    if name is None:
        return degree, 10 * (call.value == "bins")
    if isinstance(pieces := options[name], list | tuple) and name != "df":
        if not all(isinstance(each, int | float) and each == each for each in pieces):
            raise FormulaError(f"The {name} in {call.label} must be numbers.")
        return degree, len(pieces) + 1
    return degree, _count(call, name, pieces)


def _count(call: Node, name: str, value: Any) -> int:
    least = 0 if (call.value, name) == ("bs", "degree") else 1
    if type(value) is not int or value < least:
        raise FormulaError(f"{name} in {call.label} must be a whole number, at least {least}.")
    return value


def scaled(
    values: Floats, state: dict[str, Any], center: Any = True, scale: Any = True, ddof: Any = 1
) -> Floats:
    """`center` and `scale` are flags, or the numbers to subtract and to divide by."""
    if not all(isinstance(each, int | float) for each in (center, scale, ddof)):
        raise FormulaError("The options of scale are True, False or numbers.")
    if not state:
        known = np.isfinite(values)
        count = known.sum(axis=-1, keepdims=True)
        mean = np.where(known, values, 0).sum(axis=-1, keepdims=True) / count
        state["center"] = mean if center is True else float(center)
        squares = (np.where(known, values - state["center"], 0) ** 2).sum(axis=-1, keepdims=True)
        state["scale"] = 1.0 if scale is False else float(scale)
        if scale is True:
            state["scale"] = np.sqrt(squares / (count - ddof))
    return (values - state["center"]) / state["scale"]


def basis(call: Node, values: Floats, state: dict[str, Any]) -> Numbers:
    """formulaic's `poly`, `bs` or `cr`. Only arrays and constants reach it."""
    options, known = options_of(call), np.isfinite(values)
    if not state and call.value == "poly" and not options.get("raw"):
        distinct = len(np.unique(values[known]))
        if distinct <= options.get("degree", 1):
            raise FormulaError(
                f"{call.label} needs more distinct values than its degree, and has {distinct:,}."
            )
    try:
        result = BASES[call.value](values[known], **options, _state=state)
    except (FormulaicError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise FormulaError(Message("Cannot evaluate {}: {}", call.label, error)) from None
    if call.value == "poly":
        rows = np.asarray(result).T
        fields = range(first := 0 if options.get("raw") else 1, first + len(rows))
    else:
        fields, rows = list(result), list(result.values())  # type: ignore[assignment]
    columns = np.full((len(rows), len(values)), np.nan)
    for column, row in zip(columns, rows, strict=True):
        column[known] = row
    return Numbers(columns, fields=tuple(map(str, fields)))


def quantile_cuts(values: Floats, count: int, digits: int | None = None) -> Floats:
    """With three digits, or as many more as it takes to lose no bin to rounding."""
    ordered = np.sort(values)
    exact = np.quantile(ordered, np.arange(1, count) / count)

    def filled(cuts: Floats) -> int:
        return len(np.unique([0, *np.searchsorted(ordered, cuts, "right"), len(ordered)]))

    for tried in [digits] if digits else _DIGITS:
        cuts = np.array([float(f"{quantile:.{tried}g}") for quantile in exact])
        if filled(cuts) >= filled(exact):
            break
    return np.unique(cuts)
