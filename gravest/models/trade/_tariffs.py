"""A model's tariffs: which columns hold them, where the rates come from, and how they change.

A regressor that is the tariff never acts as an iceberg cost: changing it changes the rates.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, warn
from gravest.data._storage_types import numbers_in
from gravest.data.flows._flows import Flows
from gravest.equilibrium._baseline import Baseline
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.estimation.sample._design import numeric_column
from gravest.numerics._types import Floats

from ._calibration import Economy, Markets
from ._shocks import ByRow, by_row, checked_rates, ratio_logs, warn_of_units

_TARIFF = re.compile(r"(?i)tarif|duty|duties|mfn|(^|_)tau($|_)")
_LOGGED = re.compile(r"(?i)^(ln|log|l_|ltar)|_(ln|log)$")


class Form(NamedTuple):
    """How a column holds tariffs: its values from the rates, and back."""

    values: Callable[[Floats], Floats]
    rates: Callable[[Floats], Floats]


_FORMS = {
    "rate": Form(lambda rates: rates, lambda values: values),
    "percent": Form(lambda rates: 100 * rates, lambda values: values / 100),
    "factor": Form(lambda rates: 1 + rates, lambda values: values - 1),
    "log": Form(np.log1p, np.expm1),
}


class TariffColumn(NamedTuple):
    name: str
    form: str = "rate"

    def values(self, rates: Floats) -> Floats:
        return _FORMS[self.form].values(rates)

    def rates(self, values: Floats) -> Floats:
        return _FORMS[self.form].rates(values)


RATE = TariffColumn("tariff_rate")


def regressor_columns(fit: Fit) -> list[str]:
    parsed = state_of(fit).specification.parsed
    return list(dict.fromkeys([*parsed.exogenous.columns, *parsed.endogenous.columns]))


def looks_like_tariff(fit: Fit, column: str) -> bool:
    formula, name = re.sub(r"[\s`]", "", fit.formula), re.escape(column)
    plus_one = rf"log1p\({name}\)|log\(1\+{name}\)|log\({name}\+1\)"
    return bool(_TARIFF.search(column) or re.search(plus_one, formula))


def columns_holding(rates: Floats, fit: Fit, rows: pd.DataFrame) -> list[TariffColumn]:
    """The regressors that are these rates in some form, up to the rounding of stored data."""
    found = []
    for name in regressor_columns(fit):
        if (values := numbers_in(rows[name])) is None:
            continue
        known = np.isfinite(values) & np.isfinite(rates)
        if not rates[known].any():
            continue
        for column in (TariffColumn(name, form) for form in _FORMS):
            if np.allclose(values[known], column.values(rates[known]), rtol=1e-5, atol=1e-6):
                found.append(column)
                break
    return found


def named_tariff(fit: Fit) -> TariffColumn | None:
    """The one regressor with a tariff's name that enters as the log of 1 + rate."""
    names = [name for name in regressor_columns(fit) if _TARIFF.search(name)]
    if len(names) != 1 or numbers_in((rows := memory_state_of(fit).frame)[names[0]]) is None:
        return None
    forms = ["log"] if _LOGGED.search(names[0]) else ["rate", "percent", "factor"]
    for column in (TariffColumn(names[0], form) for form in forms):
        once, twice = (elasticities(fit, rows, [column], step) for step in (1.0, 2.0))
        known = np.isfinite(once)
        if once[known].any() and np.allclose(once[known], twice[known], rtol=1e-9):
            return column
    return None


def elasticities(
    fit: Fit, rows: pd.DataFrame, columns: list[TariffColumn], step: float = 1.0
) -> Floats:
    """Of each row's fitted flow to 1 + rate; NaN where the fit does not tell."""
    with np.errstate(all="ignore"):
        raised = {
            each.name: each.values((1 + each.rates(numbers_in(rows[each.name]))) * np.exp(step) - 1)
            for each in columns
        }
        return predictor_of(fit).index_change(rows, rows.assign(**raised)) / step


@dataclass(frozen=True)
class TariffColumns:
    """Those of the flows and of the fit's rows that hold the rates, and follow their changes."""

    columns: list[TariffColumn]
    are_overwritten: bool = False

    def at(self, rates: Floats) -> dict[str, Floats]:
        return {each.name: each.values(rates) for each in (*self.columns, RATE)}

    def new_rates(self, given: Mapping[str, Any], economy: Economy) -> tuple[Floats | None, Any]:
        """A scenario's rates, if it changes them, and those of its covariates that are not rates."""
        baseline, markets, old = economy.baseline, economy.markets, economy.rates
        covariates, rates, name = given.get("covariates"), None, "tariff_rate"
        if isinstance(covariates, Mapping) and baseline.fit is not None:
            own = [each for each in self.columns if each.name in covariates]
            if len(own) + (given.get(name) is not None) > 1:
                raise OptionError("Set the new tariffs once, by tariff_rate or by one covariate.")
            if own:
                name, rates = own[0].name, _covariate_rates(own[0], covariates, economy)
                covariates = {key: new for key, new in covariates.items() if key != name} or None
            _warn_of_iceberg_tariffs(baseline, covariates or {})
        if (source := given.get("tariff_rate")) is not None:
            rates = by_row(source, baseline, markets, name, old)
            if (
                self.are_overwritten
                and isinstance(source, str)
                and TariffColumn(source) in self.columns
            ):
                warn(
                    f"The column {source!r} holds this equilibrium's rates, so they stay. To "
                    "return to earlier ones, keep a copy of them in another column."
                )
        if rates is not None:
            rates = checked_rates(rates, baseline, markets, name)
            warn_of_units(rates, old, economy, name if source is not None else "tariff_rate")
        if given.get("tariff") is not None:
            before = old if rates is None else rates
            rates = before + (1 + before) * np.expm1(ratio_logs(given["tariff"], economy, "tariff"))
            warn_of_units(rates, before, economy, "tariff")
            if (rates != before).any() and not ((rates != before) & (baseline.flow > 0)).any():
                warn("tariff changes only pairs without flow, which stay without.")
        return rates, covariates


def with_rate_column(economy: Economy) -> Economy:
    flows = Flows(economy.baseline.table.with_columns({RATE.name: economy.rates}))
    return replace(economy, baseline=replace(economy.baseline, flows=flows))


def _covariate_rates(column: TariffColumn, changes: Mapping[str, Any], economy: Economy) -> Floats:
    if isinstance(new := changes[column.name], Real):
        return np.where(economy.markets.abroad, column.rates(np.array(float(new))), economy.rates)
    rows = economy.baseline.changed_rows({column.name: new})
    return column.rates(numeric_column(rows, column.name))


def _warn_of_iceberg_tariffs(baseline: Baseline, covariates: Mapping[str, Any]) -> None:
    assert baseline.fit is not None
    for name in covariates:
        if looks_like_tariff(baseline.fit, str(name)):
            warn(
                f"The change in {name!r} acts as an iceberg cost, which raises no revenue. If it is "
                "a tariff, its effect on welfare may have the wrong sign: give the model its rates "
                "with tariff_rate, and change those."
            )


def baseline_tariffs(
    given: ByRow, baseline: Baseline, markets: Markets
) -> tuple[Floats, TariffColumns]:
    """Without `given` rates, a fit's tariff regressor has them."""
    rates, columns = np.zeros(len(markets.abroad)), []
    fit, rows = baseline.fit, baseline.covariates
    if given is not None:
        rates = by_row(given, baseline, markets, "tariff_rate", rates)
        columns = [TariffColumn(given)] if isinstance(given, str) else []
    elif fit is not None and (column := named_tariff(fit)) is not None:
        rates, columns = column.rates(baseline.by_row(column.name, column.name)), [column]
        warn(
            f"The regressor {column.name!r} is taken as a tariff, whose revenue is spent at home. "
            "Give tariff_rate to say what the rates are, or tariff_rate=0 if there are none."
        )
    if fit is not None and rows is not None:
        columns += [each for each in columns_holding(rates, fit, rows) if each not in columns]
    return checked_rates(rates, baseline, markets, "tariff_rate"), TariffColumns(columns)
