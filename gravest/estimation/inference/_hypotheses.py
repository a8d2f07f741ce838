"""Wald tests and the delta method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._errors import DataError, FormulaError, OptionError, listing
from gravest.data.expressions._interpreter import evaluate
from gravest.data.expressions._parser import parse_expression, shortened
from gravest.data.expressions._tokens import spelling_of, split
from gravest.data.expressions._tree import COMPARISONS, Node, column
from gravest.data.expressions._values import Numbers, as_numbers
from gravest.estimation.fit._fit import Fit, state_of
from gravest.numerics._linear import covariance_of, invert
from gravest.numerics._rank import rank_of_products
from gravest.numerics._types import Floats

from ._tidy import tidy_table

Function = str | Callable[[pd.Series], float]


@dataclass(frozen=True)
class HypothesisTest:
    """Under the `null`, `statistic` is chi-squared on `df`, or F if `df_denominator` is finite."""

    null: str
    statistic: float
    df: int
    df_denominator: float = np.inf

    @property
    def pvalue(self) -> float:
        """The chance, under the null, of a statistic at least as large."""
        if np.isinf(self.df_denominator):
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_denominator, self.statistic))

    def __repr__(self) -> str:
        finite = np.isfinite(self.df_denominator)
        name = f"F({self.df}, {self.df_denominator:g})" if finite else f"chi2({self.df})"
        return f"H0: {self.null}. {name} = {self.statistic:.4g}, p = {self.pvalue:.4g}"


def wald_test(fit: Fit, hypotheses: Function | Sequence[Function]) -> HypothesisTest:
    """Test one restriction or several jointly, linear or not.

        gv.wald_test(fit, ["log(distance) = -1", "border = language"])

    A restriction without `=` says that its expression is zero; a function takes `fit.coef()`.
    Linear models get an F test, and the others a chi-squared one.
    """
    listed = (
        [hypotheses] if isinstance(hypotheses, str) or callable(hypotheses) else list(hypotheses)
    )
    state_of(fit)
    if not listed:
        raise OptionError("Give at least one hypothesis.")
    values, covariance = _linearise(fit, [_as_difference(each, fit) for each in listed])
    texts = [each if isinstance(each, str) else "f(coefficients)" for each in listed]
    null = ", ".join(text if "=" in text else f"{text} = 0" for text in texts)
    return joint_test(null, values, covariance, state_of(fit).dof)


def joint_test(null: str, values: Floats, covariance: Floats, dof: float) -> HypothesisTest:
    if not np.isfinite(covariance).all() or rank_of_products(covariance).dependent:
        raise DataError(
            f"Cannot test {null}: a restriction repeats the others, or there are too few "
            "clusters for this many."
        )
    statistic = float(values @ invert(covariance) @ values)
    return HypothesisTest(null, statistic / (1 if np.isinf(dof) else len(values)), len(values), dof)


def delta_method(
    fit: Fit, functions: Function | Sequence[str] | Mapping[str, Function], alpha: float = 0.05
) -> pd.DataFrame:
    """Functions of the coefficients with their standard errors, laid out as `fit.tidy()`.

    gv.delta_method(fit, {"RTA effect, %": "100 * (exp(rta) - 1)"})
    """
    if not isinstance(functions, Mapping):
        listed = [functions] if isinstance(functions, str) or callable(functions) else functions
        functions = {
            each if isinstance(each, str) else f"function {number}": each
            for number, each in enumerate(listed, 1)
        }
    values, covariance = _linearise(fit, list(functions.values()))
    return tidy_table(pd.Series(values, list(functions)), covariance, state_of(fit).dof, alpha)


def _as_difference(hypothesis: Function, fit: Fit) -> Function:
    if not isinstance(hypothesis, str):
        return hypothesis
    sides = split(hypothesis, "=", "==", known=_names(fit))
    if len(sides) > 2:
        raise FormulaError(f"Write {hypothesis!r} as a list of hypotheses with one = each.")
    if len(sides) == 1:
        return hypothesis
    left, right = (_compile(side, fit) for side in sides)
    return lambda coefficients: left(coefficients) - right(coefficients)


def _linearise(fit: Fit, functions: Sequence[Function]) -> tuple[Floats, Floats]:
    state_of(fit)
    coefficients, errors = fit.coef(), fit.se().to_numpy()
    compiled = [_compile(each, fit) if isinstance(each, str) else each for each in functions]

    def values_at(shift: Floats | float) -> Floats:
        with np.errstate(all="ignore"):
            return np.array([float(function(coefficients + shift)) for function in compiled])

    jacobian = np.zeros((len(compiled), len(coefficients)))
    for term, error in enumerate(errors):
        # A five-point derivative, with steps well inside both the estimate and its error.
        size = abs(coefficients.iloc[term])
        step = 1e-3 * (error if 0 < error < 100 * size or not size > 0 else size) or 1e-6
        step = max(step, 1e-6 * size)
        shift = step * (np.arange(len(errors)) == term)
        near, far = (values_at(k * shift) - values_at(-k * shift) for k in (1, 2))
        jacobian[:, term] = (8 * near - far) / (12 * step)
    values, used = values_at(0.0), np.flatnonzero(jacobian.any(axis=0))
    if not np.isfinite(values).all() or not np.isfinite(jacobian).all():
        raise DataError("The function is infinite or undefined at or near the estimates.")
    jacobian, covariance = jacobian[:, used], fit.vcov().to_numpy()[np.ix_(used, used)]
    return values, covariance_of(jacobian, covariance)


def _compile(text: str, fit: Fit) -> Callable[[pd.Series], float]:
    """Turn an expression in the terms' names into a function of the coefficients."""
    terms, omitted = list(fit.coef().index), fit.omitted
    try:
        root = _with_terms(parse_expression(text, known=_names(fit)), _names(fit))
    except FormulaError as error:
        raise FormulaError(
            f"Cannot read {shortened(text)} in terms of {listing(terms, 15)}: {error}"
        ) from None
    for name in set(root.columns) & set(omitted.index):
        raise FormulaError(f"{name} has no coefficient: it was omitted as {omitted[name]}.")
    unknown = [n.name for n in root.walk() if n.function == "I" or n.kind == "column"]
    if unknown := [name for name in unknown if name not in terms]:
        raise FormulaError(f"Cannot read {listing(unknown)} in terms of {listing(terms, 15)}.")
    if root.kind == "operator" and root.value in COMPARISONS:
        raise FormulaError(f"{shortened(text)} is a comparison. Only equalities can be tested.")

    def function(coefficients: pd.Series) -> float:
        return float(as_numbers(evaluate(root, lambda name: Numbers(coefficients[name]))).values)

    return function


def _names(fit: Fit) -> list[str]:
    return [*fit.coef().index, *fit.omitted.index]


def _with_terms(root: Node, names: list[str]) -> Node:
    """A term stands for its coefficient however it is spelt, as `I(x**2)` is `I(x ** 2)`."""
    by_spelling, done = {spelling_of(name): name for name in names}, dict[Node, Node]()
    for node in root.walk():
        is_exact = node.kind == "column" and node.value in names
        may_be_term = node.kind in ("column", "call") and not is_exact
        if may_be_term and (name := by_spelling.get(spelling_of(node.name))):
            done[node] = column(name)
        else:
            done[node] = replace(node, parts=tuple(done[part] for part in node.parts))
    return done[root]
