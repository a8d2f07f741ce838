"""Read the formula of a saved fit as it was meant when the fit was made.

A fit saved without `formula_rules` took NumPy's meaning: a sum of flags was their "or", a surplus
argument was ignored, and a comparison with an undefined value was false. Its tree is rewritten to
say so, under the same names, so that the fit still predicts what it estimated.
"""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from gravest.data._storage_types import written_flags
from gravest.data.expressions._tree import COMPARISONS, Node, combined, constant, signed

from ._formula import Formula, parse_formula
from ._term_parser import Term
from ._terms import Terms

_FLAG, _WRITTEN_FLAG, _SINGLE = "flag", "written flag", "single precision"
_KEEPING_FLAGS = ("I", "abs", "minimum", "maximum", "floor", "ceil", "*", "+", "-", "~", "&", "|")


def types_that_mattered(frame: pd.DataFrame) -> dict[str, str]:
    """The columns of flags, of short floats, and of durations by their unit."""
    types = {}
    for name, column in frame.items():
        column = column.dropna().infer_objects() if column.dtype == object else column
        if pd.api.types.is_bool_dtype(column):
            types[str(name)] = _FLAG
        elif written_flags(column) is not None:
            types[str(name)] = _WRITTEN_FLAG
        elif str(column.dtype).lower() == "float32":
            types[str(name)] = _SINGLE
        elif column.dtype.kind == "m":
            types[str(name)] = column.dt.unit
    return types


def under_earlier_rules(text: str, types: Mapping[str, str]) -> tuple[Formula, list[str]]:
    """The formula, and those parts of it that a new fit would read differently."""
    formula, differing = parse_formula(text, lenient=True), list[str]()

    def rewritten(terms: Terms) -> Terms:
        differing.extend(terms.surplus)
        factors = {f.label: _Rewriter(types, differing).factor(f) for f in terms.factors}
        new = [
            Term(tuple(factors[f.label] for f in term.factors), term.scale) for term in terms.terms
        ]
        return replace(terms, terms=tuple(new), fill=False)

    names = ("outcome", "exogenous", "endogenous", "instruments")
    parts = {name: rewritten(getattr(formula, name)) for name in names}
    return replace(formula, **parts), differing  # type: ignore[arg-type]


class _Rewriter:
    def __init__(self, types: Mapping[str, str], differing: list[str]) -> None:
        self._types, self._differing = types, differing

    def factor(self, root: Node) -> Node:
        if root.kind == "column" and self._types.get(root.value) in ("s", "ms", "us", "ns"):
            self._differing.append(root.label)
            in_a_day = pd.Timedelta(days=1) / pd.Timedelta(1, unit=self._types[root.value])
            return replace(combined("*", root, constant(in_a_day)), label=root.value)
        done: dict[Node, tuple[Node, bool]] = {}
        for node in root.walk():
            parts = tuple(done[part][0] for part in node.parts)
            flags = [done[part][1] for part in node.parts]
            new = self._node(replace(node, parts=parts), flags, node is root)
            done[node] = replace(new, label=node.label), self._is_flag(node, flags)
        return done[root][0]

    def _is_flag(self, node: Node, flags: list[bool]) -> bool:
        if node.kind == "column":
            return self._types.get(node.value) == _FLAG
        if node.kind == "constant":
            return isinstance(node.value, bool)
        if node.value in (*COMPARISONS, "isin"):
            return True
        return (
            all(flags[1:]) if node.value == "where" else node.value in _KEEPING_FLAGS and all(flags)
        )

    def _node(self, node: Node, flags: list[bool], is_alone: bool) -> Node:
        if node.kind == "column" and self._types.get(node.value) == _SINGLE and not is_alone:
            return combined("*", node, constant(1.0))
        if node.kind not in ("operator", "call"):
            return node
        written = [self._types.get(part.name) == _WRITTEN_FLAG for part in node.parts]
        if node.value == "+" and written == [True, True]:
            self._differing.append(node.label)
            return replace(node, kind="call", value="joined")
        if (node.value, flags) in (("+", [True, True]), ("-", [True])):
            self._differing.append(node.label)
            return combined("|", *node.parts) if node.value == "+" else signed("~", *node.parts)
        if node.value == "i" and (flags[1] or written[1]) and "ref2" not in node.options:
            self._differing.append(node.label)
            return replace(node, options={**node.options, "crossed": constant(True)})
        if node.value == "bins":
            return replace(node, options={**node.options, "digits": constant(3)})
        if node.value in (*COMPARISONS, "isin"):
            return _defined(node, node.value == "!=")
        if node.value == "where":
            condition = _defined(combined("!=", node.parts[0], constant(0)), True)
            return replace(node, parts=(condition, *node.parts[1:]))
        return node


def _defined(flag: Node, otherwise: bool) -> Node:
    return Node("call", "otherwise", flag.label, (flag, constant(otherwise)))
