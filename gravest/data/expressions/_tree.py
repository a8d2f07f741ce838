"""The nodes of a checked expression, and how each is spelled in the name of a coefficient."""

import keyword
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds, as in Python.
BINDING = {
    **dict.fromkeys(COMPARISONS, 1),
    "|": 2,
    "&": 3,
    **dict.fromkeys(("+", "-"), 4),
    **dict.fromkeys(("*", "/", "//", "%"), 5),
    "**": 7,
}
SIGN, ATOM = 6, 8
# Those that can have a value although one of their arguments has none.
_FILLING = ("where", "isnan", "&", "|")


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """`value` is the constant, or the name of the column, operator or function.

    A function's `parts` are computed row by row, and its `options` are made of constants.
    """

    kind: Literal["constant", "column", "list", "mapping", "operator", "call"]
    value: Any
    label: str
    parts: tuple["Node", ...] = ()
    options: Mapping[str, "Node"] = field(default_factory=dict)
    binding: int = ATOM
    depth: int = 0
    is_bracketed: bool = False

    def __repr__(self) -> str:
        return self.label

    def walk(self) -> Iterator["Node"]:
        """This node and those below it, from left to right, each after its own parts."""
        pending, order = [self], []
        while pending:
            order.append(node := pending.pop())
            pending.extend(node.parts)
        return reversed(order)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))

    @cached_property
    def may_fill(self) -> bool:
        """Whether it can have a value in a row where one of its columns has none."""
        return any(node.parts and node.value in _FILLING for node in self.walk())

    @property
    def function(self) -> str:
        return self.value if self.kind == "call" else ""

    @property
    def name(self) -> str:
        """The label without backticks."""
        return self.value if self.kind == "column" else self.label.replace("`", "")

    def bracketed(self, binding: int) -> str:
        return f"({self.label})" if self.binding < binding else self.label


def constant(value: Any) -> Node:
    return Node("constant", value, "1e309" if value == math.inf else repr(value))


def column(name: str) -> Node:
    is_plain = name.isidentifier() and not keyword.iskeyword(name)
    return Node("column", name, name if is_plain else f"`{name}`")


def signed(symbol: str, operand: Node) -> Node:
    label = symbol + operand.bracketed(SIGN)
    return Node("operator", symbol, label, (operand,), binding=SIGN, depth=operand.depth + 1)


def combined(symbol: str, left: Node, right: Node) -> Node:
    binding = BINDING[symbol]
    first = left.bracketed(binding + (symbol in ("**", *COMPARISONS)))
    label = f"{first} {symbol} {right.bracketed(binding + (symbol != '**'))}"
    depth = max(left.depth, right.depth) + 1
    return Node("operator", symbol, label, (left, right), binding=binding, depth=depth)
