"""From effects in log points to percent changes and tariff equivalents, by the delta method."""

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, require_between, warn
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.inference._derivatives import Linearised, linearise
from gravest.estimation.inference._tidy import tidy_table

# Nearer to zero than this many errors, a denominator leaves the ratio's interval unbounded.
_WEAK = 1.96


def effects_of(fit: Fit, effects: Linearised, alpha: float) -> pd.DataFrame:
    table = tidy_table(pd.Series(effects.values), effects.covariance(fit), state_of(fit).dof, alpha)
    return table.drop(columns="t value").set_axis(["estimate", "se", "p", "low", "high"], axis=1)


def as_percent(logs: pd.DataFrame) -> pd.DataFrame:
    """The interval's ends are transformed too, so that it never passes -100%."""
    changes = {name: 100 * np.expm1(logs[name]) for name in ("estimate", "low", "high")}
    return logs.assign(**changes, se=100 * np.exp(logs["estimate"]) * logs["se"])


def tariff_equivalents(
    fit: Fit, effects: Linearised, elasticity: float | str, alpha: float
) -> pd.DataFrame:
    """The changes in log(1 + tariff) with these effects: each over the tariff's coefficient."""
    if isinstance(elasticity, str):
        tariff = linearise(fit, [elasticity])
        slope, gradient = tariff.values[0], tariff.jacobian[0]
        if slope >= 0:
            raise DataError(
                f"The coefficient of {elasticity} is {slope:.3g}, so tariffs do not lower flows in "
                "this fit. Give elasticity= as a positive number."
            )
        if -slope < _WEAK * np.sqrt(tariff.covariance(fit)[0, 0]):
            warn(
                f"The coefficient of {elasticity} cannot be told from zero, so the tariff "
                "equivalents are far less certain than their standard errors say."
            )
    else:
        require_between("elasticity, the fall in flows as tariffs rise,", elasticity, 0)
        slope, gradient = -elasticity, np.zeros(len(fit.coef()))
    ratios = effects.values / slope
    jacobian = (effects.jacobian - np.outer(ratios, gradient)) / slope
    return effects_of(fit, Linearised(ratios, jacobian), alpha)
