"""The single formulas that several outcomes and `sw`, `sw0`, `csw`, `csw0` and `mvsw` stand for."""

from itertools import combinations, pairwise, product
from math import prod
from typing import NamedTuple

from gravest._base._errors import FormulaError
from gravest._base._settings import require_within
from gravest.data.expressions._tokens import split, tokenize
from gravest.estimation.formula._formula import join_formula, split_formula

_STEPWISE = ("sw", "sw0", "csw", "csw0", "mvsw")


class _Call(NamedTuple):
    """A stepwise function, and the text around it."""

    before: str
    function: str
    arguments: list[str]
    after: str


def is_multiple(formula: str) -> bool:
    """False for what cannot be read at all, as the parser of single formulas says why."""
    if not isinstance(formula, str):
        return False
    try:
        parts = split_formula(formula)
    except FormulaError:
        return False
    return len(split(parts[0], "+")) > 1 or any(map(_first_call, parts))


def expand(formula: str) -> list[str]:
    """In pyfixest's order: by fixed effects, then by outcome, then by regressors."""
    if not is_multiple(formula):
        return [formula]
    outcome, regressors, effects, endogenous, instruments = split_formula(formula)
    choices = [
        _versions(effects, are_effects=True),
        _outcomes(outcome),
        [each or "1" for each in _versions(regressors)],
        _versions(endogenous),
        _versions(instruments),
    ]
    _require_few(prod(map(len, choices)))
    formulas = (
        join_formula(left, right, absorbed, instrumented, excluded or "0")
        for absorbed, left, right, instrumented, excluded in product(*choices)
    )
    return list(dict.fromkeys(formulas))


def _outcomes(text: str) -> list[str]:
    listed = split(text, "+")
    is_arithmetic = len(split(text, "-", "*", "/", "**", "<", "<=", ">", ">=", "==", "!=")) > 1
    has_constant = any(tokenize(each)[0].kind in ("number", "end") for each in listed)
    if len(listed) > 1 and (is_arithmetic or has_constant):
        raise FormulaError(
            f"Before the ~, a + separates outcomes. For one outcome, write I({text}); for several, "
            "put the arithmetic of each inside its own I()."
        )
    versions = [version for each in listed for version in _versions(each)]
    if not all(versions):
        raise FormulaError(f"A step of {text} has no outcome. List the outcomes as y1 + y2.")
    return list(dict.fromkeys(each for version in versions for each in split(version, "+")))


def _versions(text: str, are_effects: bool = False) -> list[str]:
    """Of one part of a formula. A step that leaves nothing of it is empty."""
    if _first_call(text) is None:
        return [text]
    by_summand = []
    for summand in split(text, "+"):
        versions = [summand]
        if call := _first_call(summand):
            versions = []
            for step in _steps(call):
                versions += _versions(_filled(call, step, are_effects), are_effects)
                _require_few(len(versions))
        by_summand.append(versions)
    _require_few(prod(map(len, by_summand)))
    return [" + ".join(filter(None, chosen)) for chosen in product(*by_summand)]


def _steps(call: _Call) -> list[list[str]]:
    arguments = call.arguments
    sizes = range(1, len(arguments) + 1)
    if not all(arguments):
        raise FormulaError(f"An argument of {call.function}() is empty.")
    if call.function == "mvsw":
        _require_few(2 ** min(len(arguments), 62))
        return [[], *(list(chosen) for size in sizes for chosen in combinations(arguments, size))]
    is_cumulative = call.function.startswith("c")
    steps = [arguments[0 if is_cumulative else size - 1 : size] for size in sizes]
    return [[], *steps] if call.function.endswith("0") else steps


def _filled(call: _Call, step: list[str], are_effects: bool) -> str:
    """The summand, with one step in place of the call."""
    terms = [term for argument in step for term in split(argument, "+")]
    if are_effects:
        terms = [term for term in terms if term not in ("0", "1")]
    if not (call.before or call.after):
        return " + ".join(terms)
    if are_effects and not terms:
        raise FormulaError(
            f"The empty step of {call.function}() cannot be interacted with a fixed effect. "
            "List the whole effects inside it, as in sw(year, origin^year)."
        )
    if are_effects:
        return " + ".join(call.before + term + call.after for term in terms)
    inner = " + ".join(terms) or "1"
    is_one_factor = len(split(inner, "+", "-", "*", "/")) == 1
    return call.before + (inner if is_one_factor else f"({inner})") + call.after


def _first_call(text: str) -> _Call | None:
    for name, bracket in pairwise(tokenize(text)):
        if name.kind == "name" and name.value in _STEPWISE and bracket.symbol == "(":
            rest, depth = text[bracket.stop :], 1
            for token in tokenize(rest):
                depth += (token.symbol == "(") - (token.symbol == ")")
                if not depth:
                    arguments = split(rest[: token.start], ",")
                    return _Call(text[: name.start], name.value, arguments, rest[token.stop :])
    return None


def _require_few(count: int) -> None:
    require_within("terms", count, f"The formula stands for {count:,} models or more", FormulaError)
