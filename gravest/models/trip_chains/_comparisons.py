"""Regressions across locations that sum up a change in a city."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, unknown_column
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import chosen
from gravest.equilibrium._result import Counterfactual
from gravest.estimation._estimators import ols
from gravest.estimation.fit._fit import Fit


def before_and_after(result: Counterfactual, variable: str) -> pd.DataFrame:
    """A location's log residents or employment, each less its mean, where it has some."""
    if (
        not isinstance(result, Counterfactual)
        or not isinstance(result.flows, Flows)
        or variable not in result.changes
    ):
        raise OptionError("Expected a city's counterfactual, and 'residents' or 'employment'.")
    after = result.flows.by_location()[variable].where(lambda count: count > 0)
    logs = np.log(
        pd.DataFrame({"before": after / result.changes[variable], "after": after})
    ).dropna()
    return logs - logs.mean()


def slope_of(logs: pd.DataFrame) -> float:
    return float(logs["after"].cov(logs["before"]) / logs["before"].var())


def concentration_slopes(results: Counterfactual | Mapping[Any, Counterfactual]) -> pd.DataFrame:
    """The slopes of new on old log residents and jobs, for each scenario (Table F.2.1 of Miyauchi,
    Nakajima and Redding). Below one, the city has become more even.
    """
    named = results if isinstance(results, Mapping) else {"slope": results}
    slopes = {
        variable: [slope_of(before_and_after(each, variable)) for each in named.values()]
        for variable in ("residents", "employment")
    }
    return pd.DataFrame(slopes, list(named))


def treatment_dummy(treated: Any, ids: pd.Index) -> np.ndarray:
    dummy = chosen(treated, ids, "treated")
    if dummy.all() or not dummy.any():
        raise DataError("Some locations must be treated, and some not.")
    return dummy * 1.0


def treatment_effects(
    result: Counterfactual | pd.DataFrame, treated: Any, variables: Sequence[str] | None = None
) -> dict[str, Fit]:
    """Regress log changes on a dummy for the `treated` locations, for `gv.table` (Table G.3.2).

    `result` is a counterfactual, or observed ratios by location. By default, the variables are
    those of rent, residents, travel access and amenity that vary.
    """
    table = result.changes if isinstance(result, Counterfactual) else result
    if not isinstance(table, pd.DataFrame):
        raise OptionError("Expected one counterfactual, or a table of ratios by location.")
    if variables is None:
        usual = [
            name
            for name in ("rent", "residents", "travel_access", "total_amenity")
            if name in table
        ]
        variables = [name for name in usual or table.columns if table[name].nunique() > 1]
    frame, fits = table.assign(treated=treatment_dummy(treated, table.index)), {}
    for name in [variables] if isinstance(variables, str) else variables:
        if name not in table:
            raise unknown_column(name, table.columns, "The table of changes")
        fits[name] = ols(f"log(`{name}`) ~ treated", frame)
    return fits
