"""The functions that expressions may call, and the arguments that each takes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gravest._base._errors import FormulaError

from ._tree import Node


class UnlistedFunctionError(FormulaError):
    """The text calls something that it may not."""


class Signature(NamedTuple):
    """In order: `parts` may use columns, and `options` and `keywords` are constants.

    The first `least` arguments are required, and `keywords` must be given by name.
    """

    parts: tuple[str, ...]
    options: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    least: int = 1


OF_ONE_NUMBER = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "cbrt", "square", "abs", "sign"),
    *("floor", "ceil", "sin", "cos", "tan", "arcsinh", "asinh"),
)
_OF_ANY_NUMBER = ("minimum", "maximum")
_BOUNDS = ("lower_bound", "upper_bound")
# These may be written with `np.` before them.
ROW_FUNCTIONS = {
    **dict.fromkeys((*OF_ONE_NUMBER, "isnan", *_OF_ANY_NUMBER), Signature(("x",))),
    "power": Signature(("x", "exponent"), least=2),
    "round": Signature(("x",), ("decimals",)),
    "clip": Signature(("x", "min", "max")),
    "where": Signature(("condition", "x", "y"), least=3),
    "isin": Signature(("x",), ("values",), ("invert",), least=2),
}
# Their value in a row depends on the other rows, so only a formula may use them.
TRANSFORMS = {
    "C": Signature(("x",), ("contrasts",), ("levels", "spans_intercept")),
    "i": Signature(("first", "second"), (), ("ref", "ref2", "bin")),
    "bins": Signature(("x",), ("cuts",)),
    "center": Signature(("x",)),
    "scale": Signature(("x",), ("center", "scale", "ddof")),
    "poly": Signature(("x",), ("degree", "raw")),
    "bs": Signature(
        ("x",), ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation")
    ),
    "cr": Signature(("x",), ("df", "knots", *_BOUNDS, "constraints", "cyclic", "extrapolation")),
}
CONTRASTS = {
    **dict.fromkeys(("Treatment", "contr.treatment"), Signature((), ("base",), least=0)),
    "contr.sum": Signature((), least=0),
}
_SIGNATURES = {"I": Signature(("x",)), **TRANSFORMS, **ROW_FUNCTIONS, **CONTRASTS}
_SYNONYMS = {
    "Treatment": {"reference": "base"},
    "clip": {"a": "x", "a_min": "min", "a_max": "max"},
    "isin": {"element": "x", "test_elements": "values"},
    "round": {"a": "x"},
    "bins": {"values": "x"},
    **{name: {"data": "x"} for name in ("center", "scale")},
}


def function_named(written: str) -> str:
    name = written.removeprefix("np.")
    if name not in (_SIGNATURES if name == written else ROW_FUNCTIONS):
        known = ", ".join(name for name in _SIGNATURES if name not in CONTRASTS)
        raise UnlistedFunctionError(
            f"{written!r} is not a function that formulas may use ({known}). Compute the "
            "variable as a column first."
        )
    return name


def bind(
    function: str, ordered: Sequence[Node], named: Mapping[str, Node]
) -> tuple[tuple[Node | None, ...], dict[str, Node]]:
    """The parts, with None for one that is left out, and the options that are given."""
    signature = _SIGNATURES[function]
    if function in _OF_ANY_NUMBER and ordered and not named:
        return tuple(ordered), {}
    places = (*signature.parts, *signature.options)
    given = dict(zip(places, ordered, strict=False))
    for written, node in named.items():
        name = _SYNONYMS.get(function, {}).get(written, written)
        if name in given or name not in (*places, *signature.keywords):
            problem = "twice" if name in given else "but has none of that name"
            raise FormulaError(f"{function} is given {written}= {problem}. {_usage(function)}")
        given[name] = node
    if len(ordered) > len(places) or not set(places[: signature.least]) <= set(given):
        count = len(ordered) + len(named)
        raise FormulaError(
            f"{function} is given {count} argument{'s' * (count != 1)}. {_usage(function)}"
        )
    parts = tuple(given.pop(name, None) for name in signature.parts)
    for name, node in given.items():
        if node.columns:
            raise FormulaError(
                f"{name} in {function}() must be a constant, and {node.columns[0]} would be a "
                "column. Text needs quotes."
            )
    return parts, given


def _usage(function: str) -> str:
    if function in _OF_ANY_NUMBER:
        return f"Write {function}(a, b, ...)."
    parts, options, keywords, least = _SIGNATURES[function]
    names = [n if k < least else f"{n}=..." for k, n in enumerate((*parts, *options, *keywords))]
    hint = " For another base, write log(x) / log(base)." * (function == "log")
    return f"Write {function}({', '.join(names)}).{hint}"
