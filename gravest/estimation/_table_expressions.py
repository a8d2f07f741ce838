"""Evaluate an expression, with the functions of formulas only, by location or on all pairs."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from gravest._errors import FormulaError, listing, unknown_column
from gravest.data._flows import ENDS, Flows
from gravest.data._pair_matrix import PairMatrix
from gravest.data._tiled_flows import EndColumn
from gravest.numerics._tiled import Constant, Tiled

from ._expressions import NUMPY_FUNCTIONS, check_expression, parse_expression
from ._pointwise import evaluate_pointwise
from ._tiled_terms import tiled_column


def on_locations(text: str, places: pd.DataFrame) -> pd.Series:
    """Its names are the locations' columns, and `id`."""
    table = places.reset_index(names="id")

    def column(name: str) -> Any:
        if name not in table:
            raise unknown_column(name, table.columns, "The table of locations")
        numeric = pd.api.types.is_numeric_dtype(table[name]) and not pd.api.types.is_bool_dtype(
            table[name]
        )
        return (
            table[name].to_numpy(np.float64, na_value=np.nan) if numeric else table[name].to_numpy()
        )

    values = _evaluate(text, column, lambda name: table[name])
    if np.asarray(values).dtype.kind not in "biuf" or np.shape(values) not in ((), (len(table),)):
        raise FormulaError(f"{text!r} does not give a number for each location.")
    return pd.Series(values, places.index, dtype=np.float64)


def on_pairs(text: str, flows: Flows) -> PairMatrix:
    """Its names are the flows' columns, and the locations' with `origin_` or `destination_` before
    them. `distance` is known for all pairs; other columns, for those that the flows hold.
    """
    places, ids = flows._parts.locations, flows._parts.locations.index
    ends = {end: EndColumn(ids.array, axis) for axis, end in enumerate(ENDS)}
    ends |= {
        f"{end}_{name}": EndColumn(values.array, axis)
        for axis, end in enumerate(ENDS)
        for name, values in places.items()
    }

    def column(name: str) -> Any:
        if name in ends:
            return tiled_column(ends[name])
        if name == "distance":
            return flows._distances()
        if name not in flows.columns:
            raise unknown_column(name, [*flows.columns, *ends], "The table of pairs")
        return flows._square(name)

    values = _evaluate(text, column, lambda name: ends[name].values if name in ends else ())
    if isinstance(values, float):
        values = Constant(values, (len(ids), len(ids)))
    if not isinstance(values, Tiled):
        raise FormulaError(f"{text!r} does not give a number for each pair.")
    try:
        (values * 1.0).diagonal()
    except (TypeError, ValueError):
        raise FormulaError(f"{text!r} does not give a number for each pair.") from None
    return PairMatrix(values * 1.0, ids, ids)


def _evaluate(text: str, column: Any, levels_of: Any) -> Any:
    columns = {name: column(name) for name in check_expression(text).columns}
    levels = {level for name in columns for level in levels_of(name) if isinstance(level, str)}
    for node in ast.walk(parse_expression(text)[0]):
        if (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node.value not in levels
        ):
            known = f"They have {listing(sorted(levels))}." if levels else "They hold no text."
            raise FormulaError(
                f"None of the columns in {text!r} has the value {node.value!r}. {known}"
            )
    with np.errstate(all="ignore"):
        values = evaluate_pointwise(Factor(text, eval_method="python"), columns.__getitem__)
    if values is None:
        raise FormulaError(
            f"Cannot evaluate {text!r}. It may use arithmetic, comparisons joined by & and |, each "
            f"in brackets, and {', '.join(NUMPY_FUNCTIONS)}. Text can only be compared."
        )
    return values
