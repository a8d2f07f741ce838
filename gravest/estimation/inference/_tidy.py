"""Estimates with their errors, tests and intervals, under pyfixest's column names."""

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._errors import OptionError
from gravest.numerics._types import Floats


def tidy_table(estimates: pd.Series, covariance: Floats, dof: float, alpha: float) -> pd.DataFrame:
    lower, upper = interval_names(alpha)
    errors = pd.Series(np.sqrt(np.maximum(np.diag(covariance), 0)), estimates.index)
    margin, ratios = special.stdtrit(dof, 1 - alpha / 2) * errors, estimates / errors
    return pd.DataFrame(
        {
            "Estimate": estimates,
            "Std. Error": errors,
            "t value": ratios,
            "Pr(>|t|)": 2 * special.stdtr(dof, -ratios.abs()),
            lower: estimates - margin,
            upper: estimates + margin,
        }
    )


def interval_names(alpha: float) -> tuple[str, str]:
    if not 0 < alpha < 1:
        raise OptionError(f"alpha is a probability such as 0.05, not {alpha!r}.")
    return f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"
