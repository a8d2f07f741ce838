"""What a formula may compute: columns, constants, operators and a fixed list of functions.

Formulas arrive in saved fits and on command lines, so evaluating one must not run anyone's code.
"""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C, stateful_transform

from gravest._errors import DataError, FormulaError, listing
from gravest.numerics._tiled import in_full_precision

_NUMPY_NAMES = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "cbrt", "square", "power"),
    *("abs", "sign", "floor", "ceil", "round", "minimum", "maximum", "clip", "where", "isin"),
    *("sin", "cos", "tan", "arcsinh", "asinh"),
)
NUMPY_FUNCTIONS: dict[str, Any] = {
    name: partial(in_full_precision, f) if isinstance(f := getattr(np, name), np.ufunc) else f
    for name in _NUMPY_NAMES
}
FUNCTION_SCOPE = NUMPY_FUNCTIONS | {"np": SimpleNamespace(**NUMPY_FUNCTIONS)}
_FORMULA_FUNCTIONS = ("I", "C", "i", "bins", "center", "scale", "poly", "bs", "cr", "Treatment")
_ALLOWED = {
    *NUMPY_FUNCTIONS,
    *(f"np.{name}" for name in NUMPY_FUNCTIONS),
    *_FORMULA_FUNCTIONS,
    "contr.treatment",
    "contr.sum",
}
_PLAIN_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Dict, ast.keyword)
_LEAVES = (ast.Constant, ast.operator, ast.unaryop, ast.cmpop, ast.Load)


@dataclass
class Expression:
    """A checked expression, with the columns it reads."""

    code: str
    columns: list[str] = field(default_factory=list)
    categorical: set[str] = field(default_factory=set)


def parse_expression(code: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the column for each name that stands in for one in backticks."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = f"quoted_{len(quoted)}_column"
        quoted[name] = match[1]
        return f" {name} "

    # A backtick inside a string could make this check and formulaic read different code.
    if any("`" in text for text in re.findall(r"`[^`]*`|('[^']*'|\"[^\"]*\")", code)):
        raise FormulaError(f"{code!r} has a backtick inside quotes.")
    try:
        return ast.parse(re.sub(r"`([^`]*)`", stand_in, code).strip(), mode="eval").body, quoted
    except SyntaxError:
        raise FormulaError(f"{code!r} is not a valid expression.") from None


def check_expression(code: str) -> Expression:
    root, quoted = parse_expression(code)

    def restore(node: ast.AST, mark: str) -> str:
        pattern = r"quoted_\d+_column"
        return re.sub(pattern, lambda m: mark + quoted.get(m[0], m[0]) + mark, ast.unparse(node))

    expression = Expression(code)

    def visit(node: ast.AST) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            expression.columns.append(quoted.get(node.id, node.id))
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            if function not in _ALLOWED:
                allowed = ", ".join((*_FORMULA_FUNCTIONS, *_NUMPY_NAMES))
                raise FormulaError(
                    f"{function!r} is not a function that formulas may use ({allowed}). "
                    "Compute the variable as a column first."
                )
            children = [*node.args, *node.keywords]
            if function in ("C", "i") and node.args and isinstance(node.args[0], ast.Name):
                expression.categorical.add(restore(node.args[0], ""))
            if function in ("i", "bins"):
                names = [restore(argument, "") for argument in node.args]
                node.keywords.append(ast.keyword("names", ast.parse(repr(names)).body[0].value))  # type: ignore[attr-defined]
        elif isinstance(node, ast.BitXor):
            raise FormulaError(f"write a power as ** and not as ^ in {code!r}.")
        elif isinstance(node, ast.BinOp) and _is_endless(node):
            raise FormulaError(f"{restore(node, '')!r} could be too large. Write it as one number.")
        elif not isinstance(node, _PLAIN_NODES + _LEAVES):
            raise FormulaError(
                f"{restore(node, '')!r} is not allowed: a formula may use columns, constants, "
                "operators and its listed functions. Put a name with dots or spaces in `backticks`."
            )
        for child in children:
            visit(child)

    visit(root)
    if re.search(r"\b(i|bins)\s*\(", code):
        expression.code = restore(root, "`")
    return expression


def _is_endless(node: ast.BinOp) -> bool:
    """Python's whole numbers have no limit, so that it would never finish `9**9**9`."""
    growing = ast.Pow | ast.LShift
    if not isinstance(node.op, growing) or any(isinstance(p, ast.Name) for p in ast.walk(node)):
        return False
    exponent = list(ast.walk(node.right))
    numbers: list[Any] = [part.value for part in exponent if isinstance(part, ast.Constant)]
    if any(isinstance(p, ast.Div) for p in exponent) or not all(type(n) is int for n in numbers):
        return False
    is_tower = any(isinstance(part, growing) for part in ast.walk(node.left))
    return is_tower or len(numbers) != 1 or numbers[0] > 1000


def categories(values: Any, *arguments: Any, **options: Any) -> FactorValues:
    """formulaic's `C()`, which on its own would put undefined values in the reference level."""
    if pd.isna(values).any():
        raise DataError("The expression inside C() is undefined in some rows: change or drop them.")
    return C(values, *arguments, **options)


def make_indicator(has_constant: bool) -> Any:
    """fixest's `i()`. Beside a constant, its first level is the default reference."""

    @stateful_transform
    def indicator(
        first: Any,
        second: Any = None,
        *,
        ref: Hashable = None,
        ref2: Hashable = None,
        bin: Mapping[Hashable, Sequence[Hashable]] | None = None,
        names: Sequence[str] = (),
        _state: Any = None,
    ) -> FactorValues:
        values = pd.Series(first)
        if bin:
            merged = {old: new for new, olds in bin.items() for old in olds}
            values = values.astype(object).map(lambda value: merged.get(value, value))
        columns = _dummies(values, names[0], ref, _state)
        numeric = second is not None and ref2 is None and pd.Series(second).dtype.kind in "iuf"
        if numeric:
            slope = np.asarray(second, dtype=np.float64)
            columns = {f"{name}:{names[1]}": dummy * slope for name, dummy in columns.items()}
        elif second is not None:
            others = _dummies(pd.Series(second), names[1], ref2, _state)
            columns = {f"{a}:{b}": x * y for a, x in columns.items() for b, y in others.items()}
        if has_constant and not numeric and ref is None and ref2 is None:
            del columns[next(iter(columns))]
        return FactorValues(columns, kind="numerical", format="{field}")

    return indicator


@stateful_transform
def bins(
    values: Any, cuts: int | Sequence[float] = 10, *, names: Sequence[str] = (), _state: Any = None
) -> FactorValues:
    """A dummy for each interval between cuts but the lowest. A number of bins cuts at quantiles."""
    values = np.asarray(values, dtype=np.float64)
    if not _state:
        if isinstance(cuts, int):
            quantiles = np.quantile(values[np.isfinite(values)], np.arange(1, cuts) / cuts)
            cuts = [float(f"{quantile:.3g}") for quantile in quantiles]
        inner = np.unique(np.asarray(cuts, dtype=np.float64))
        _state.update(edges=inner, used=np.unique(np.searchsorted(inner, values)))
    edges, (reference, *others) = [-np.inf, *_state["edges"], np.inf], _state["used"]
    if not others:
        raise FormulaError(f"All values of {names[0]} lie in one bin.")
    codes = np.searchsorted(edges[1:-1], values)
    unseen = np.where(np.isin(codes, [reference, *others]) & np.isfinite(values), 0.0, np.nan)
    columns = {
        f"{names[0]}::({edges[code]:.10g}, {edges[code + 1]:.10g}]": (codes == code) + unseen
        for code in others
    }
    return FactorValues(columns, kind="numerical", format="{field}")


def _dummies(values: pd.Series, name: str, reference: Hashable, state: Any) -> dict[str, Any]:
    levels = state.setdefault(name, pd.factorize(values, sort=True)[1].tolist())
    if reference is not None and reference not in levels:
        raise FormulaError(
            f"The reference {reference!r} is not a level of {name}, whose levels are "
            f"{listing(levels)} ({type(levels[0]).__name__})."
        )
    codes = pd.Index(levels).get_indexer(values)
    # A level that the fit never saw has no coefficient.
    unseen = np.where(codes < 0, np.nan, 0.0)
    return {
        f"{name}::{level}": (codes == code) + unseen
        for code, level in enumerate(levels)
        if level != reference
    }
