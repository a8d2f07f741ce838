"""A formula's terms as tiled matrices: those whose value in a pair depends on that pair alone."""

import operator
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import FormulaError, unknown_column
from gravest._base._messages import joined
from gravest.data.expressions._interpreter import evaluate
from gravest.data.expressions._signatures import TRANSFORMS
from gravest.data.expressions._values import Labels, NotNumbersError, as_numbers
from gravest.data.flows._table import ENDS
from gravest.data.flows._tiled_table import EndColumn, TiledTable
from gravest.estimation._specification import Specification
from gravest.numerics._types import Mask
from gravest.numerics.tiles._tiled import ByLocation, Constant, Tiled


def regressors_of(specification: Specification, flows: TiledTable) -> list[Tiled]:
    """In the order of the design's terms."""
    products = []
    for term in specification.parsed.exogenous.terms:
        if any(node.function in TRANSFORMS for each in term.factors for node in each.walk()):
            raise _unsupported(str(term), flows)
        try:
            values = [evaluate(factor, flows.operand) for factor in term.factors]
        except NotNumbersError as error:
            raise FormulaError(joined([_unsupported(str(term), flows), error])) from None
        if any(isinstance(v, Labels) and (v.declared or not v.is_numeric) for v in values):
            raise _unsupported(str(term), flows)
        product = reduce(operator.mul, [as_numbers(value).values for value in values])
        product = product if term.scale == 1 else product * term.scale
        is_tiled = isinstance(product, Tiled)
        products.append(product if is_tiled else Constant(float(product), flows.pairs.shape))
    return products


def incomplete_pairs(specification: Specification, flows: TiledTable) -> Tiled:
    gaps_in = partial(missing_in, flows)
    unfilled = specification.parsed.exogenous.unfilled(gaps_in, flows.operand)
    unfilled += specification.offset_terms.unfilled(gaps_in, flows.operand)
    return reduce(np.logical_or, [*map(gaps_in, specification.needed), *unfilled])


def offset_of(specification: Specification, flows: TiledTable) -> Tiled:
    offset: Any = Constant(0.0, flows.pairs.shape)
    if specification.offset_is_expression:
        (expression,) = specification.offset_terms.factors
        offset = offset + as_numbers(evaluate(expression, flows.operand)).values
    elif specification.offset:
        offset = offset + flows.values(specification.offset)
    return (
        offset + np.log(flows.values(specification.exposure)) if specification.exposure else offset
    )


def end_column(flows: TiledTable, name: str) -> EndColumn | None:
    """The column, if it describes one end of a pair."""
    if name not in flows.columns:
        raise unknown_column(name, flows.columns, "The data")
    if name in ENDS:
        return EndColumn(flows.ids.array, ENDS.index(name))
    return column if isinstance(column := flows.stored[name], EndColumn) else None


def missing_in(flows: TiledTable, name: str) -> Any:
    if (column := end_column(flows, name)) is None:
        return (
            Constant(False, flows.pairs.shape) if name == "flow" else np.isnan(flows.values(name))
        )
    return _marked(pd.isna(column.values), column.axis)


def _marked(flags: Mask, axis: int) -> Tiled:
    shape = len(flags), len(flags)
    return (
        ByLocation(np.asarray(flags, bool), axis, shape) if flags.any() else Constant(False, shape)
    )


def _unsupported(text: str, flows: TiledTable) -> FormulaError:
    return FormulaError(
        f"The {len(flows):,} pairs are computed tile by tile, so a term must be a number that "
        f"depends on its pair alone, and {text!r} is not. Write dummies "
        "and bins as comparisons, such as I(distance > 5) or I(origin_state == destination_state)."
    )
