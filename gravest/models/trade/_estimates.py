"""What a fit says of tariffs and of sigma.

Flows are net of tariffs, so their elasticity to 1 + rate is −sigma; to an iceberg cost, which
the exporter's price includes, it is 1 − sigma. Each is read off the fit by raising the regressor
in its own rows, so any spelling of the term and any interaction with the sector gives the same.
"""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between
from gravest.data._storage_types import numbers_in
from gravest.data.parse._ids import as_ids, id_text
from gravest.equilibrium._sources import require_flow_outcome
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.numerics._types import Floats, Mask

from ._calibration import Markets
from ._labels import require_once, sector_positions

Sigma = float | Fit | pd.Series | Mapping[Hashable, float | Fit]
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
        once, twice = (_elasticities(fit, rows, [column], step) for step in (1.0, 2.0))
        known = np.isfinite(once)
        if once[known].any() and np.allclose(once[known], twice[known], rtol=1e-9):
            return column
    return None


def _elasticities(
    fit: Fit, rows: pd.DataFrame, columns: list[TariffColumn], step: float = 1.0
) -> Floats:
    """Of each row's fitted flow to 1 + rate; NaN where the fit does not tell."""
    with np.errstate(all="ignore"):
        raised = {
            each.name: each.values((1 + each.rates(numbers_in(rows[each.name]))) * np.exp(step) - 1)
            for each in columns
        }
        return predictor_of(fit).index_change(rows, rows.assign(**raised)) / step


class Identified:
    """The sigma that a fit gives, in each of its rows. `tariffs` are the model's tariff columns."""

    def __init__(self, fit: Fit, tariffs: list[TariffColumn]) -> None:
        specification = state_of(fit).specification
        require_flow_outcome(specification.parsed, specification.is_exponential)
        self._fit = fit
        self._rows = rows = memory_state_of(fit).frame
        self._sigma = np.full(len(rows), np.nan)
        self._is_taxed = np.ones(len(rows), dtype=bool)
        self._sectors: dict[str, pd.Categorical] = {}
        if "trade_cost" in regressor_columns(fit):
            self._sigma = 1 - _elasticities(fit, rows, [TariffColumn("trade_cost", "factor")])
        elif columns := self._tariff_regressors(tariffs):
            once, twice = (_elasticities(fit, rows, columns, step) for step in (1.0, 2.0))
            self._sigma = np.where(np.isclose(once, twice, rtol=1e-9), -once, np.nan)
            self._is_taxed = columns[0].rates(numbers_in(rows[columns[0].name])) != 0

    def _tariff_regressors(self, tariffs: list[TariffColumn]) -> list[TariffColumn]:
        for column in tariffs:
            if column.name in self._rows:
                rates = column.rates(numbers_in(self._rows[column.name]))
                if found := columns_holding(rates, self._fit, self._rows):
                    return found
        return list(filter(None, [named_tariff(self._fit)]))

    def of(self, sector: Hashable) -> float:
        known = np.isfinite(self._sigma)
        if sector is not None and not self._is_one(known):
            known &= self._rows_of(sector)
        if (known & self._is_taxed).any():
            known &= self._is_taxed
        where = "" if sector is None else f" for {sector}"
        if not self._is_one(known):
            raise OptionError(
                f"Give sigma{where}. Only a fit on log(trade_cost) or log(1 + tariff), with one "
                "slope in a sector, identifies it; one on distance identifies its product with the "
                "elasticity of costs to distance. Name the tariff's column with tariff_rate."
            )
        if (sigma := float(np.median(self._sigma[known]))) <= 1:
            raise OptionError(
                f"The fit gives a sigma of {sigma:.3g}{where}, and it must exceed 1. Give a number"
                + ("." if sector is None else f", as in sigma={{{sector!r}: 5}}.")
            )
        return sigma

    def _is_one(self, known: Mask) -> bool:
        return bool(known.any() and np.ptp(self._sigma[known]) < 1e-8)

    def _rows_of(self, sector: Hashable) -> Mask:
        """By the column `sector`, or else by the regressor that holds this label."""
        names = ["sector"] if "sector" in self._rows else regressor_columns(self._fit)
        for name in names:
            if name not in self._sectors:
                self._sectors[name] = as_ids(self._rows[name])
        holding = [
            self._sectors[n] for n in names if id_text(sector) in self._sectors[n].categories
        ]
        if not holding:
            return np.zeros(len(self._rows), dtype=bool)
        return np.asarray(min(holding, key=lambda each: len(each.categories)) == id_text(sector))


def sigma_by_sector(
    given: Sigma | None, source: object, markets: Markets, tariffs: list[TariffColumn]
) -> Floats:
    """`given` comes first; the `source`'s fits stand in for the sectors that it leaves out."""
    sectors = markets.sectors or [None]
    if isinstance(given, Mapping | pd.Series) and not markets.sectors and len(given) == 1:
        ((_, given),) = given.items()
    identified: dict[int, Identified] = {}
    values = []
    for sector, own, fallback in zip(
        sectors, _spread(given, markets, "sigma"), _spread(source, markets, "source"), strict=True
    ):
        own = fallback if own is None and isinstance(fallback, Fit) else own
        if own is None and given is not None:
            raise DataError(f"sigma has no value for {listing([sector])}.")
        if own is None:
            raise OptionError(
                "Give sigma: a number, numbers by sector, or a fit on log(trade_cost) or "
                "log(1 + tariff)."
            )
        if isinstance(own, Fit):
            if id(own) not in identified:
                identified[id(own)] = Identified(own, tariffs)
            own = identified[id(own)].of(sector)
        is_by_sector = isinstance(given, Mapping | pd.Series)
        require_between(f"sigma, in {sector}," if is_by_sector else "sigma", own, 1)
        values.append(own)
    return np.array(values, dtype=np.float64)


def _spread(given: object, markets: Markets, name: str) -> list[object]:
    if not isinstance(given, Mapping | pd.Series):
        return [given] * markets.shape[1]
    labels, values = zip(*given.items(), strict=True) if len(given) else ((), ())
    positions = sector_positions(list(labels), markets, name)
    require_once(positions, pd.Index(labels), name)
    found = dict(zip(positions.tolist(), values, strict=True))
    return [found.get(position) for position in range(markets.shape[1])]
