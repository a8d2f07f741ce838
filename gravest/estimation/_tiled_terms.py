"""A formula's terms as tiled matrices: those whose value in a pair depends on that pair alone."""

import ast
import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from gravest._errors import FormulaError, unknown_column
from gravest.data._flows import ENDS
from gravest.data._tiled_flows import EndColumn, TiledFlows
from gravest.numerics._tiled import ByLocation, Constant, Tiled

from ._expressions import NUMPY_FUNCTIONS, parse_expression
from ._specification import Specification

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def regressors_of(specification: Specification, flows: TiledFlows) -> list[Tiled]:
    """In the order of the design's terms."""
    terms = sorted(specification.parsed.exogenous.terms, key=lambda term: term.degree)
    products = []
    for term in terms:
        factors = [_factor(factor, flows) for factor in term.factors]
        if not all(isinstance(factor, Tiled) for factor in factors):
            raise _unsupported(str(term), flows)
        product = reduce(operator.mul, factors)
        is_float = product.at(*np.zeros((2, 1), dtype=np.intp)).dtype == np.float64
        products.append(product if is_float else product * 1.0)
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


def _factor(factor: Factor, flows: TiledFlows) -> Any:
    def column(name: str) -> Any:
        end = end_column(flows, name)
        if end is not None and pd.api.types.is_bool_dtype(end.values):
            return _marked(pd.array(end.values).fillna(False).to_numpy(bool), end.axis)
        is_text = end is not None and not pd.api.types.is_numeric_dtype(end.values)
        return end if is_text else flows._values(name)

    def evaluate(node: ast.AST) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return column(quoted.get(node.id, node.id))
            case ast.List() | ast.Tuple():
                return [evaluate(each) for each in node.elts]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](evaluate(node.operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                sides = evaluate(left), evaluate(right)
                if isinstance(op, ast.Eq | ast.NotEq) and EndColumn in map(type, sides):
                    sides = _as_codes(*sides)
                return _OPERATORS[type(op)](*sides)
            case ast.Call(keywords=[]):
                name, inputs = (
                    ast.unparse(node.func).removeprefix("np."),
                    [*map(evaluate, node.args)],
                )
                if name == "isin" and isinstance(inputs[0], EndColumn):
                    return _marked(pd.Series(inputs[0].values).isin(inputs[1]), inputs[0].axis)
                if EndColumn not in map(type, inputs):
                    return inputs[0] if name == "I" else NUMPY_FUNCTIONS[name](*inputs)
        raise KeyError(node)

    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return column(factor.expr)
    root, quoted = parse_expression(factor.expr)
    try:
        return evaluate(root)
    except (KeyError, TypeError):
        raise _unsupported(factor.expr, flows) from None


def _as_codes(*sides: Any) -> Any:
    """Text is compared by its numbers in one list."""
    lists = [np.asarray(s.values, object) if isinstance(s, EndColumn) else [s] for s in sides]
    codes = np.split(pd.factorize(np.concatenate(lists, dtype=object))[0], [len(lists[0])])
    return [
        ByLocation(own, side.axis, (len(own), len(own))) if isinstance(side, EndColumn) else own[0]
        for own, side in zip(codes, sides, strict=True)
    ]


def _unsupported(text: str, flows: TiledFlows) -> FormulaError:
    return FormulaError(
        f"The {len(flows):,} pairs are computed tile by tile, so a term must be a number that "
        f"depends on its pair alone, and {text.partition(', names=')[0]!r} is not. Write dummies "
        "and bins as comparisons, such as I(distance > 5) or I(origin_state == destination_state)."
    )
