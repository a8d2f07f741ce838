"""A model's tariffs: where its rates come from, how shocks change them, and which columns hold them.

A regressor that is the tariff never acts as an iceberg cost: changing it changes the rates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from gravest._base._errors import OptionError, warn
from gravest.data.flows._flows import Flows
from gravest.equilibrium._baseline import Baseline
from gravest.estimation.sample._design import numeric_column
from gravest.numerics._types import Floats

from ._calibration import Economy, Markets
from ._estimates import TariffColumn, columns_holding, looks_like_tariff, named_tariff
from ._shocks import ByRow, by_row, checked_rates, ratio_logs, warn_of_units

RATE = TariffColumn("tariff_rate")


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
