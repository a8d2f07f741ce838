"""Evaluate a factor whose value in a row depends on that row alone, on arrays or tiled matrices."""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from formulaic.parser.types import Factor

from ._expressions import NUMPY_FUNCTIONS, parse_expression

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
_parsed = lru_cache(maxsize=512)(parse_expression)


def evaluate_pointwise(factor: Factor, column: Callable[[str], Any]) -> Any:
    """None if it takes more than operators and NumPy's functions, or they refuse its columns."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return column(factor.expr)

    def evaluate(node: ast.AST) -> Any:
        match node:
            case ast.Constant():
                return float(node.value) if type(node.value) is int else node.value
            case ast.Name():
                return column(quoted.get(node.id, node.id))
            case ast.List() | ast.Tuple():
                return [evaluate(each) for each in node.elts]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](evaluate(node.operand))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](evaluate(left), evaluate(right))
            case ast.Call(keywords=[]):
                name = ast.unparse(node.func).removeprefix("np.")
                function = (lambda value: value) if name == "I" else NUMPY_FUNCTIONS[name]
                inputs = [evaluate(each) for each in node.args]
                return (
                    function(inputs[0], *map(int, inputs[1:]))
                    if name == "round"
                    else function(*inputs)
                )
        raise KeyError(node)

    root, quoted = _parsed(factor.expr)
    try:
        return evaluate(root)
    except (LookupError, TypeError, ValueError, ArithmeticError):
        return None
