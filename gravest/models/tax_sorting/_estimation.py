"""The 2SLS steps of Colas and Hutchinson (2021): labour supply, labour demand, housing supply.

Each takes a panel in levels, differences it between consecutive years, absorbs year effects and
clusters by city.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest.estimation._estimators import iv
from gravest.estimation.fit._fit import Fit
from gravest.estimation.inference._draws import Estimate
from gravest.estimation.inference._hypotheses import delta_method
from gravest.estimation.instruments._diagnostics import instrument_tests

from ._microdata import GROUPS, changes, complete_table


@dataclass(frozen=True, repr=False)
class SortingEstimate(Estimate):
    """`fits` is keyed by the set of instruments and the group."""

    fits: dict[tuple[str, Any], Fit]

    @property
    def income_elasticity(self) -> dict[Any, float]:
        """By group: the slope of utility on log after-tax income."""
        return self._with_all("income")

    @property
    def rent_elasticity(self) -> dict[Any, float]:
        """By group: its slope on log rent."""
        return self._with_all("rent")

    def tidy(self) -> pd.DataFrame:
        """Table A1: each panel's elasticities, housing share, errors and Cragg-Donald F."""
        columns: dict[Any, dict[tuple[str, str], float]] = {}
        for (label, group), fit in self.fits.items():
            rows = pd.concat([fit.tidy(), delta_method(fit, {"housing share": "-rent / income"})])
            column = columns.setdefault(group, {})
            for name, (value, error) in rows.iloc[:, :2].iterrows():
                column |= {(label, name): value, (label, f"{name}, error"): error}
            column[label, "Cragg-Donald F"] = instrument_tests(fit).cragg_donald
        return pd.DataFrame(columns).rename_axis(["instruments", None])

    def _parameters(self, coef: Any = Fit.coef) -> dict[str, Any]:
        return {f"{term}_elasticity": self._with_all(term, coef) for term in ("income", "rent")}

    def _with_all(self, term: str, coef: Any = Fit.coef) -> dict[Any, float]:
        return {
            group: float(coef(fit)[term])
            for (label, group), fit in self.fits.items()
            if label == "all"
        }

    def __repr__(self) -> str:
        return self.tidy().round(3).to_string()


def estimate_sorting(panel: Any, instruments: Sequence[str] = ("tax", "bartik")) -> SortingEstimate:
    """Step 2: mean utilities on log after-tax income and log rent, for each group.

    `panel` has `city`, `year`, `group`, `utility`, after-tax `income`, `rent`, `housing_supply`
    and the instruments. Each also enters times the housing supply elasticity, and is tried alone.
    """
    names = _listed(instruments)
    frame = complete_table(
        panel, ["city", "year", "group"], ["utility", "housing_supply", *names], ["income", "rent"]
    )
    frame[["income", "rent"]] = np.log(frame[["income", "rent"]])
    sets, fits = ({name: [name] for name in names} if len(names) > 1 else {}) | {"all": names}, {}
    for label, chosen in sets.items():
        for group, rows in frame.groupby("group", sort=False, observed=True):
            table = changes(rows, ["city"], ["utility", "income", "rent", *chosen])
            fits[label, group] = _two_stage(
                "utility", "income + rent", table, chosen, _by_city(rows, "housing_supply")
            )
    return SortingEstimate(fits)


@dataclass(frozen=True)
class LaborDemandEstimate(Estimate):
    """`substitution` is minus the inverse of the fit's slope, with its delta-method `se`."""

    fit: Fit
    substitution: float
    se: float

    def _parameters(self, coef: Any = Fit.coef) -> dict[str, Any]:
        return {"substitution": -1 / float(coef(self.fit)["labor"])}


def estimate_labor_demand(
    panel: Any, instruments: Sequence[str] = ("enclave", "age")
) -> LaborDemandEstimate:
    """The skilled over the unskilled wage on their relative labour, in logs (A2).

    `panel` has `city`, `year`, `group`, `wage`, `labor` and each group's instruments, which enter
    as the skilled less the unskilled.
    """
    names = _listed(instruments)
    frame = complete_table(panel, ["city", "year", "group"], names, ["wage", "labor"])
    if set(frame["group"]) != set(GROUPS):
        raise DataError(
            f"The groups must be {listing(GROUPS)}, not {listing(frame['group'].unique())}."
        )
    frame[["wage", "labor"]] = np.log(frame[["wage", "labor"]])
    table = changes(frame, ["group", "city"], ["wage", "labor", *names])
    fit = _two_stage("wage", "labor", table.loc[GROUPS[1]] - table.loc[GROUPS[0]], names, None)
    return LaborDemandEstimate(fit, *map(float, delta_method(fit, "-1 / labor").iloc[0, :2]))


@dataclass(frozen=True, eq=False)
class HousingSupplyEstimate(Estimate):
    """The 2SLS `fit`, and each city's `housing_supply` elasticity: the paper's `1 / k`."""

    fit: Fit
    housing_supply: pd.Series
    _regulation: pd.Series = field(repr=False)

    def _parameters(self, coef: Any = Fit.coef) -> dict[str, Any]:
        return {"housing_supply": _elasticities(coef(self.fit), self._regulation)}


def estimate_housing_supply(
    panel: Any, instruments: Sequence[str] = ("tax", "bartik")
) -> HousingSupplyEstimate:
    """Log rent on log spending on housing, with slope `k / (1 + k)` linear in regulation.

    `panel` has `city`, `year`, `rent`, `spending`, `regulation` and the instruments.
    """
    names = _listed(instruments)
    frame = complete_table(panel, ["city", "year"], ["regulation", *names], ["rent", "spending"])
    frame[["rent", "spending"]] = np.log(frame[["rent", "spending"]])
    table, regulation = (
        changes(frame, ["city"], ["rent", "spending", *names]),
        _by_city(frame, "regulation"),
    )
    table["spending_x_regulation"] = table["spending"].mul(regulation, level="city")
    fit = _two_stage("rent", "spending + spending_x_regulation", table, names, regulation)
    return HousingSupplyEstimate(fit, _elasticities(fit.coef(), regulation), regulation)


def _elasticities(coef: pd.Series, regulation: pd.Series) -> pd.Series:
    slopes = coef["spending"] + coef["spending_x_regulation"] * regulation
    if (outside := ~slopes.between(0, 1, inclusive="neither")).any():
        warn(
            f"The slope is outside (0, 1) in {listing(slopes.index[outside])}, whose elasticity is "
            "NaN."
        )
    return (1 / slopes.mask(outside) - 1).rename("housing_supply")


def _listed(instruments: Sequence[str]) -> list[str]:
    names = [instruments] if isinstance(instruments, str) else list(dict.fromkeys(instruments))
    if not names or "all" in names:
        raise OptionError("Name at least one instrument's column, and call none 'all'.")
    return names


def _by_city(frame: pd.DataFrame, name: str) -> pd.Series:
    groups = frame.groupby("city")[name]
    if (varies := groups.nunique() > 1).any():
        raise DataError(
            f"{name} must be one number for each city, but varies in "
            f"{listing(varies.index[varies])}."
        )
    return groups.first()


def _two_stage(
    outcome: str, endogenous: str, table: pd.DataFrame, names: list[str], shifter: pd.Series | None
) -> Fit:
    products = (
        {}
        if shifter is None
        else {f"{name}_x_{shifter.name}": table[name].mul(shifter, level="city") for name in names}
    )
    excluded = " + ".join(f"`{name}`" for name in (*names, *products))
    data = table.assign(**products).reset_index()
    return iv(f"{outcome} ~ 1 | year | {endogenous} ~ {excluded}", data, vcov={"CRV1": "city"})
