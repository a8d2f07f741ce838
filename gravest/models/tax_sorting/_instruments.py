"""Instruments for cities' wages, rents and labour. Each is a log level by city and year, since
the estimators take the differences.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError
from gravest.data.parse._ids import id_text, positions_of
from gravest.numerics._types import Floats

from ._taxes import TaxCode, by_city, levy


def tax_instrument(
    income: pd.Series, codes: Mapping[Any, TaxCode], state_tax: Mapping[Any, Any] | None = None
) -> pd.Series:
    """Each city's base-year `income` after the taxes of each year: `{year: code}`, and for
    `state_tax` also `{year: {city: code}}`.
    """
    if (
        not isinstance(income, pd.Series)
        or not isinstance(codes, Mapping)
        or set(state_tax or codes) != set(codes)
    ):
        raise OptionError("Give a Series of incomes by city, and codes for the same years.")
    base, cities = income.to_numpy(np.float64), income.index.map(id_text)
    kept = [
        base - levy(code, base) - by_city((state_tax or {}).get(year), cities)(base)
        for year, code in codes.items()
    ]
    return _logs(np.transpose(kept), income.index, pd.Index(codes), "tax")


def bartik_instrument(base: pd.DataFrame, national: pd.DataFrame) -> pd.Series:
    """Base-year shares times national hours. `base` has hours by city and industry, and `national`
    by industry and year. With age groups for industries, it is the age-structure instrument.
    """
    hours, levels = _aligned(base, national)
    with np.errstate(invalid="ignore"):
        return _logs(
            hours / hours.sum(axis=1, keepdims=True) @ levels,
            base.index,
            national.columns,
            "bartik",
        )


def enclave_instrument(
    base: pd.DataFrame, inflows: pd.DataFrame, *, population: pd.Series
) -> pd.Series:
    """The base-year `population` plus the immigrants to date, if they settled like earlier ones.

    `base` has immigrants by city and country, and `inflows` the national arrivals by country in
    the period up to each year.
    """
    settled, arrivals = _aligned(base, inflows.sort_index(axis=1))
    shares = settled / np.maximum(settled.sum(axis=0), np.finfo(float).tiny)
    people = population.to_numpy(np.float64)[
        positions_of(population.index, base.index.map(id_text), "population")
    ]
    return _logs(
        people[:, None] + shares @ arrivals.cumsum(axis=1),
        base.index,
        inflows.columns.sort_values(),
        "enclave",
    )


def _aligned(base: pd.DataFrame, national: pd.DataFrame) -> tuple[Floats, Floats]:
    if not isinstance(base, pd.DataFrame) or not isinstance(national, pd.DataFrame):
        raise OptionError("Give two labelled tables: cities by sources, and sources by years.")
    rows = positions_of(national.index, base.columns.map(id_text), "The national table")
    return base.to_numpy(np.float64), national.to_numpy(np.float64)[rows]


def _logs(levels: Floats, cities: pd.Index, years: pd.Index, name: str) -> pd.Series:
    if (invalid := ~(levels > 0)).any():
        raise DataError(
            f"The {name} instrument is missing or not positive in "
            f"{cities[invalid.any(axis=1)][0]!r}."
        )
    index = pd.MultiIndex.from_product([cities, years], names=["city", "year"])
    return pd.Series(np.log(levels).ravel(), index, name=name)
