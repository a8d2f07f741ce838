"""Evaluate a checked tree on some columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gravest._base._errors import FormulaError

from . import _operations as operations
from ._signatures import CONTRASTS, OF_ONE_NUMBER, TRANSFORMS
from ._tree import Node
from ._values import Labels, Numbers, Value, of_constant

Reader = Callable[[str], Value]
Transformer = Callable[[Node, Sequence[Value | None]], Value]


class Contrast(NamedTuple):
    """How `C()` codes its levels: against the `base` one, or so that they sum to zero."""

    sums_to_zero: bool
    base: Any = None


def _no_transform(node: Node, parts: Sequence[Value | None]) -> Value:
    raise FormulaError(
        f"{node.value}() depends on all the rows at once, so it cannot be used here: {node.label}."
    )


def evaluate(root: Node, read: Reader, transform: Transformer = _no_transform) -> Value:
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for node in root.walk():
            parts = stack[len(stack) - len(node.parts) :]
            del stack[len(stack) - len(node.parts) :]
            _require_values(node, parts)
            if node.kind == "column":
                stack.append(read(node.value))
            elif node.function in TRANSFORMS:
                stack.append(transform(node, parts))
            else:
                stack.append(_apply(node, parts))
    if stack[0] is None:
        raise FormulaError("None is not a number.")
    return stack[0]


def _require_values(node: Node, parts: Sequence[Value | None]) -> None:
    if node.kind in ("list", "mapping") or node.function in CONTRASTS:
        raise FormulaError(f"{node.label} stands where a number or a column is meant.")
    required = parts[:1] if node.function in ("clip", "i") else parts
    if any(part is None for part in required):
        raise FormulaError(f"None is not a number, in {node.label}.")
    bases = {len(p.values) for p in parts if isinstance(p, Numbers) and _is_basis(p.values)}
    if len(bases) > 1:
        raise FormulaError(f"The parts of {node.label} have different numbers of columns.")


def _is_basis(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 2


def _apply(node: Node, parts: list[Any]) -> Value | None:
    if node.kind == "constant":
        return None if node.value is None else of_constant(node.value)
    if node.kind == "operator":
        if len(parts) == 1:
            return operations.unary(node.value, parts[0])
        return operations.binary(node.value, *parts)
    if node.value in OF_ONE_NUMBER:
        return operations.of_one_number(node.value, parts[0])
    if node.value in ("minimum", "maximum"):
        return operations.extreme(node.value, parts)
    return _FUNCTIONS[node.value](*parts, **options_of(node))


_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda value: value,
    "power": operations.power,
    "round": operations.rounded,
    "clip": operations.clip,
    "where": operations.where,
    "isin": operations.isin,
    "isnan": operations.isnan,
    # No text can call these. They serve the formulas of earlier saved fits.
    "joined": operations.joined,
    "otherwise": lambda x, other: operations.where(operations.isnan(x), other, x),
}


def options_of(call: Node) -> dict[str, Any]:
    return {name: _constant_of(node) for name, node in call.options.items()}


def _constant_of(node: Node) -> Any:
    if node.kind == "constant":
        return node.value
    if node.kind == "list":
        items = [_constant_of(part) for part in node.parts]
        return tuple(items) if node.value == "(" else items
    if node.kind == "mapping":
        items = [_constant_of(part) for part in node.parts]
        if not all(isinstance(key, str | int | float) for key in items[::2]):
            raise FormulaError(f"The keys of {node.label} must be numbers or text.")
        return dict(zip(items[::2], items[1::2], strict=True))
    if node.function in CONTRASTS:
        return Contrast(node.value == "contr.sum", **options_of(node))
    value = evaluate(node, _no_column)
    if isinstance(value, Labels):
        return value.levels[int(value.codes)] if value.codes >= 0 else None
    number = float(value.values)
    is_whole = value.kind != "real" and number.is_integer()
    return (bool(number) if value.kind == "flag" else int(number)) if is_whole else number


def _no_column(name: str) -> Value:
    raise FormulaError(f"{name} stands where a constant is meant.")
