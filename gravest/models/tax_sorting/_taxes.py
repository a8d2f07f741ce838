"""Tax codes: functions from an array of incomes to the taxes on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, require_between
from gravest.data.parse._ids import positions_of
from gravest.numerics._types import Floats

TaxCode = Callable[[Floats], Floats]
StateTax: TypeAlias = TaxCode | Mapping[Any, TaxCode] | pd.Series | None


@dataclass(frozen=True, eq=False)
class BracketTax:
    """`rates` is `{threshold: marginal rate}`. Income below the lowest threshold is untaxed.

    gv.BracketTax({10_000: 0.1, 40_000: 0.25})
    """

    rates: Mapping[float, float]

    def __post_init__(self) -> None:
        if not isinstance(self.rates, Mapping | pd.Series) or not len(self.rates):
            raise OptionError("A bracket table is a mapping from thresholds to marginal rates.")
        object.__setattr__(self, "rates", dict(self.rates))
        for threshold, rate in self.rates.items():
            require_between("A threshold", threshold, 0, closed="low")
            require_between("A marginal rate, which is a share,", rate, -1, 1)

    def __call__(self, income: Floats) -> Floats:
        thresholds, rates = np.array(sorted(self.rates.items()), dtype=np.float64).T
        return np.maximum(np.asarray(income)[..., None] - thresholds, 0) @ np.diff(rates, prepend=0)


@dataclass(frozen=True)
class ProgressiveTax:
    """Log after-tax income is linear in log income, with slope `1 - progressivity`. The average
    rate at the income `at` is `rate`.
    """

    progressivity: float
    rate: float
    at: float

    def __post_init__(self) -> None:
        require_between("progressivity", self.progressivity, -1, 1)
        require_between("rate", self.rate, -1, 1)
        require_between("at", self.at, 0)

    def __call__(self, income: Floats) -> Floats:
        return income * (
            1 - (1 - self.rate) * (np.asarray(income) / self.at) ** -self.progressivity
        )


def levy(code: TaxCode, income: Floats) -> Floats:
    if not callable(code):
        raise OptionError(
            f"A tax code is a function of income, such as gv.BracketTax, not {code!r}."
        )
    try:
        taxes = np.asarray(code(income.ravel().copy()), dtype=np.float64)
        return taxes.reshape(income.shape)
    except (TypeError, ValueError) as error:
        raise DataError(
            "A tax function must map an array of incomes to as many taxes; np.vectorize can help: "
            f"{error}"
        ) from None


def by_city(codes: StateTax, ids: pd.Index) -> TaxCode:
    """One code, `{city: code}` or None, as a function of incomes with cities on their last axis."""
    if not isinstance(codes, Mapping | pd.Series):
        return np.zeros_like if codes is None else lambda income: levy(codes, income)
    series = pd.Series(codes, dtype=object)
    listed = series.to_numpy()[positions_of(series.index, ids, "state_tax")]
    cities = pd.Series(map(id, listed)).groupby(list(map(id, listed))).indices.values()

    def taxes(income: Floats) -> Floats:
        owed = np.zeros(income.shape)
        for same in cities:
            owed[..., same] = levy(listed[same[0]], income[..., same])
        return owed

    return taxes
