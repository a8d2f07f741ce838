"""Wald tests and the delta method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._errors import DataError, OptionError, counted, listing
from gravest.estimation.fit._fit import Fit, state_of
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._rank import rank_of_products
from gravest.numerics._types import Floats

from ._derivatives import Function, linearise
from ._tidy import tidy_table

_LONGEST_NULL = 200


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
        return f"H0: {_abridged(self.null)}. {name} = {self.statistic:.4g}, p = {self.pvalue:.4g}"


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
    linearised = linearise(fit, listed, equations=True)
    texts = [each if isinstance(each, str) else "f(coefficients)" for each in listed]
    texts = [text if "=" in text else f"{text} = 0" for text in texts]
    covariance = linearised.covariance(fit)
    try:
        return joint_test(", ".join(texts), linearised.values, covariance, state_of(fit).dof)
    except DataError:
        raise DataError(_why_untestable(fit, texts, linearised.jacobian, covariance)) from None


def _why_untestable(fit: Fit, texts: list[str], jacobian: Floats, covariance: Floats) -> str:
    subject = f"Cannot test {counted(len(texts), 'restriction')}"
    if not np.isfinite(covariance).all():
        return f"{subject}: some of the coefficients have no standard error."
    errors = fit.se().to_numpy()
    rank = rank_of_products(cross_product(jacobian * np.where(errors > 0, errors, 1)))
    if rank.dependent:
        repeated = listing(texts[row] for row in rank.dependent)
        return (
            f"{subject} of rank {len(rank.kept):,}. Leave out each that repeats the others, "
            f"contradicts them or has no coefficient in it: {repeated}."
        )
    clusters = state_of(fit).results.covariance.clusters
    among = f" The fewest clusters in any way are {min(clusters.values()):,}." if clusters else ""
    return (
        f"{subject}: their covariance has rank {len(rank_of_products(covariance).kept):,}. There "
        "are too few clusters for this many, some terms rest on a single cluster or row, or the "
        f"covariance was repaired.{among} Test fewer restrictions, such as averages of these."
    )


def _abridged(null: str) -> str:
    return null if len(null) <= _LONGEST_NULL else f"{null[:120]} ... {null[-40:]}"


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
    linearised = linearise(fit, list(functions.values()))
    values = pd.Series(linearised.values, list(functions))
    return tidy_table(values, linearised.covariance(fit), state_of(fit).dof, alpha)
