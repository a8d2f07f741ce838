"""Regressions across locations that sum up a change in a city, and the spillover it reveals."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, unknown_column
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import chosen
from gravest.equilibrium._result import Counterfactual
from gravest.estimation._estimators import iv, ols
from gravest.estimation.fit._fit import Fit
from gravest.estimation.inference._draws import Estimate
from gravest.estimation.instruments._diagnostics import (
    InstrumentTests,
    anderson_rubin_set,
    instrument_tests,
)
from gravest.records._record import Record

from ._model import TripChainCity


def before_and_after(result: Counterfactual, variable: str) -> pd.DataFrame:
    """A location's log residents or employment, each less its mean, where it has some."""
    if (
        not isinstance(result, Counterfactual)
        or not isinstance(result.flows, Flows)
        or variable not in result.changes
    ):
        raise OptionError("Expected a city's counterfactual, and 'residents' or 'employment'.")
    after = result.flows.by_location()[variable].where(lambda count: count > 0)
    before = after / result.changes[variable]
    logs = np.log(pd.DataFrame({"before": before, "after": after})).dropna()
    return logs - logs.mean()


def slope_of(logs: pd.DataFrame) -> float:
    return float(logs["after"].cov(logs["before"]) / logs["before"].var())


def concentration_slopes(
    results: Counterfactual | Mapping[Any, Counterfactual], *, se: bool = False
) -> pd.DataFrame:
    """The slopes of new on old log residents and jobs, for each scenario (Table F.2.1 of Miyauchi,
    Nakajima and Redding). Below one, the city has become more even.

    `se` adds `residents_se` and `employment_se`: each regression's heteroskedasticity-robust
    standard error. It reflects how places scatter about the line, not errors in the estimates.
    """
    named = results if isinstance(results, Mapping) else {"slope": results}
    columns = {}
    for variable in ("residents", "employment"):
        logs = [before_and_after(each, variable) for each in named.values()]
        columns[variable] = [slope_of(each) for each in logs]
        if se:
            fits = [ols("after ~ before", each, vcov="hetero") for each in logs]
            columns[f"{variable}_se"] = [fit.se()["before"] for fit in fits]
    return pd.DataFrame(columns, list(named))


def treatment_dummy(treated: Iterable[Hashable], ids: pd.Index) -> np.ndarray:
    dummy = chosen(treated, ids, "treated")
    if dummy.all() or not dummy.any():
        raise DataError("Some locations must be treated, and some not.")
    return dummy * 1.0


def treatment_effects(
    result: Counterfactual | pd.DataFrame,
    treated: Iterable[Hashable],
    variables: Sequence[str] | None = None,
) -> dict[str, Fit]:
    """Regress log changes on a dummy for the `treated` locations, for `gv.table` (Table G.3.2).

    `result` is a counterfactual, or observed ratios by location. By default, the variables are
    those of rent, residents, travel access and amenity that vary.
    """
    table = result.changes if isinstance(result, Counterfactual) else result
    if not isinstance(table, pd.DataFrame):
        raise OptionError("Expected one counterfactual, or a table of ratios by location.")
    if variables is None:
        usual = [n for n in ("rent", "residents", "travel_access", "total_amenity") if n in table]
        variables = [name for name in usual or table.columns if table[name].nunique() > 1]
    frame, fits = table.assign(treated=treatment_dummy(treated, table.index)), {}
    for name in [variables] if isinstance(variables, str) else variables:
        if name not in table:
            raise unknown_column(name, table.columns, "The table of changes")
        fits[name] = ols(f"log(`{name}`) ~ treated", frame)
    return fits


@dataclass(frozen=True)
class SpilloverEstimate(Estimate, Record):
    """The 2SLS `fit`, its weak-instrument `tests`, and the 95% `anderson_rubin` set."""

    fit: Fit
    tests: InstrumentTests
    anderson_rubin: list[tuple[float, float]]

    def _parameters(self, coef: Callable[[Fit], pd.Series] = Fit.coef) -> dict[str, float]:
        return {"amenity_spillover": float(coef(self.fit)["log(residents)"])}

    def __repr__(self) -> str:
        return f"{self.fit.tidy()}\n{self.tests}\nAnderson-Rubin 95% set: {self.anderson_rubin}"


def estimate_amenity_spillover(
    before: TripChainCity, after: TripChainCity, treated: Iterable[Hashable]
) -> SpilloverEstimate:
    """Equation G.6: the change in log amenity on that in log residents, with the dummy for the
    `treated` locations as instrument. Both cities need rents.
    """
    if not all(
        isinstance(city, TripChainCity) and "total_amenity" in city.fundamentals
        for city in (before, after)
    ):
        raise OptionError("Give two TripChainCity models with rents, one for each date.")
    ratios = (after.fundamentals / before.fundamentals)[["total_amenity", "residents"]]
    frame = ratios.assign(treated=treatment_dummy(treated, ratios.index))
    fit = iv("log(total_amenity) ~ 1 | log(residents) ~ treated", frame)
    return SpilloverEstimate(fit, instrument_tests(fit), anderson_rubin_set(fit))
