"""A formula's terms as tiled matrices: those whose value in a pair depends on that pair alone."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from gravest._errors import FormulaError, unknown_column
from gravest.data._flows import ENDS
from gravest.data._tiled_flows import EndColumn, TiledFlows
from gravest.numerics._tiled import ByLocation, Constant, Tiled

from ._pointwise import evaluate_pointwise
from ._specification import Specification


def regressors_of(specification: Specification, flows: TiledFlows) -> list[Tiled]:
    """In the order of the design's terms."""
    products = []
    for term in specification.parsed.exogenous.terms:
        factors = [evaluate_pointwise(factor, partial(_column, flows)) for factor in term.factors]
        if not all(isinstance(factor, Tiled) for factor in factors):
            raise _unsupported(str(term), flows)
        try:
            products.append(reduce(operator.mul, [factor.as_floats() for factor in factors]))
        except TypeError as error:
            raise FormulaError(f"Cannot evaluate {str(term)!r}: {error}") from None
    return products


def offset_of(specification: Specification, flows: TiledFlows) -> Tiled:
    offset: Any = Constant(0.0, flows._pairs.shape)
    if specification.offset:
        offset = offset + flows._values(specification.offset)
    return (
        offset + np.log(flows._values(specification.exposure)) if specification.exposure else offset
    )


def end_column(flows: TiledFlows, name: str) -> EndColumn | None:
    """The column, if it describes one end of a pair."""
    if name not in flows.columns:
        raise unknown_column(name, flows.columns, "The data")
    if name in ENDS:
        return EndColumn(flows._parts.locations.index.array, ENDS.index(name))
    return column if isinstance(column := flows._columns[name], EndColumn) else None


def missing_in(flows: TiledFlows, name: str) -> Any:
    if (column := end_column(flows, name)) is None:
        return (
            Constant(False, flows._pairs.shape) if name == "flow" else np.isnan(flows._values(name))
        )
    return _marked(pd.isna(column.values), column.axis)


def _marked(flags: Any, axis: int) -> Tiled:
    shape = len(flags), len(flags)
    return (
        ByLocation(np.asarray(flags, bool), axis, shape) if flags.any() else Constant(False, shape)
    )


def _column(flows: TiledFlows, name: str) -> Any:
    return flows._values(name) if (end := end_column(flows, name)) is None else tiled_column(end)


def tiled_column(end: EndColumn) -> Any:
    """What stands for the column in an expression."""
    if pd.api.types.is_bool_dtype(end.values):
        return _marked(pd.array(end.values).fillna(False).to_numpy(bool), end.axis)
    return end.numbers() if pd.api.types.is_numeric_dtype(end.values) else _Text(end)


class _Text:
    """A column of text, which can only be compared."""

    __array_ufunc__ = None

    def __init__(self, column: EndColumn) -> None:
        self.values, self.axis = pd.Series(column.values, dtype=object), column.axis

    def __eq__(self, other: Any) -> Any:
        if not isinstance(other, _Text):
            return _marked(self.values == other, self.axis)
        codes = np.split(pd.factorize(pd.concat([self.values, other.values]))[0], 2)
        shape = len(codes[0]), len(codes[0])
        return ByLocation(codes[0], self.axis, shape) == ByLocation(codes[1], other.axis, shape)

    def __ne__(self, other: Any) -> Any:
        return np.logical_not(self == other)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is not np.isin or inputs[0] is not self:
            return NotImplemented
        return _marked(self.values.isin(inputs[1]), self.axis)


def _unsupported(text: str, flows: TiledFlows) -> FormulaError:
    return FormulaError(
        f"The {len(flows):,} pairs are computed tile by tile, so a term must be a number that "
        f"depends on its pair alone, and {text.partition(', names=')[0]!r} is not. Write dummies "
        "and bins as comparisons, such as I(distance > 5) or I(origin_state == destination_state)."
    )
