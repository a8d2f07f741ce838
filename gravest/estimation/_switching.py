"""pyfixest's other spellings of a call, so that its users need only rename the function."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar

from gravest._base._errors import FormulaError, OptionError, listing, require_choice, warn
from gravest.data.expressions._tokens import split

from .formula._formula import join_formula, split_formula

P = ParamSpec("P")
R = TypeVar("R")

_FAMILIES = ("logit", "probit", "gaussian")
# They steer pyfixest's own algorithms and storage, and define no part of a model.
_WITHOUT_EFFECT = (
    *("solver", "demeaner", "demeaner_backend", "fixef_tol", "fixef_maxiter", "accelerate"),
    *("iwls_tol", "iwls_maxiter", "collin_tol", "separation_check"),
    *("copy_data", "store_data", "lean", "context"),
)


def with_pyfixest_spellings(function: Callable[P, R]) -> Callable[P, R]:
    """For an estimator whose first arguments are `formula`, `data` and `vcov`."""
    has_family = "family" in inspect.signature(function).parameters
    estimator: Callable[..., R] = function

    @functools.wraps(function)
    def translated(*arguments: P.args, **keywords: P.kwargs) -> R:
        given = list(arguments)
        if given:
            _set(keywords, "formula", given.pop(0), "its position")
        if "fml" in keywords:
            _set(keywords, "formula", keywords.pop("fml"), "fml")
        # The third argument of feglm is the family, and that of the others is vcov.
        third = given[1] if len(given) > 1 and isinstance(given[1], str) else None
        names = ["data", *["family"] * (has_family and third in _FAMILIES), "vcov"]
        if len(given) > len(names):
            raise OptionError("After the formula, the data and vcov, arguments go by keyword.")
        for name, value in zip(names, given, strict=False):
            _set(keywords, name, value, "its position")
        if "fixef_rm" in keywords:
            require_choice("fixef_rm", removed := keywords.pop("fixef_rm"), ["singleton", "none"])
            _set(keywords, "keep_singletons", removed == "none", "fixef_rm")
        drop_intercept = bool(keywords.pop("drop_intercept", False))
        if isinstance(formula := keywords.get("formula"), str):
            with suppress(FormulaError):  # The parser will say what is wrong with it.
                keywords["formula"] = _in_our_spelling(formula, drop_intercept)
        if ignored := [name for name in _WITHOUT_EFFECT if name in keywords]:
            warn(f"gravest ignores {listing(ignored, 15)}, which only pyfixest's own code needs.")
        return estimator(**{name: keywords[name] for name in keywords if name not in ignored})

    return translated


def _set(keywords: dict[str, object], name: str, value: object, source: str) -> None:
    if name in keywords:
        raise OptionError(f"{name} is given twice, once by {source}.")
    keywords[name] = value


def _in_our_spelling(formula: str, drop_intercept: bool) -> str:
    """Also reads instruments in brackets, as in `y ~ x + [a ~ z] | f`, and `| 1` for no effects."""
    outcome, regressors, effects, endogenous, instruments = split_formula(formula)
    summands = split(regressors, "+")
    stages = {
        each: sides
        for each in summands
        if each[:1] + each[-1:] == "[]" and len(sides := split(each[1:-1], "~")) == 2
    }
    if len(stages) == 1 and not endogenous:
        ((bracketed, (endogenous, instruments)),) = stages.items()
        regressors = " + ".join(each for each in summands if each != bracketed) or "1"
    elif not drop_intercept and effects != "1":
        return formula
    regressors += " - 1" * drop_intercept
    return join_formula(
        outcome, regressors, "" if effects == "1" else effects, endogenous, instruments
    )
