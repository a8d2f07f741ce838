"""The series by city and year that the estimates need (Colas and Hutchinson, Section A3).

Wages and labour come from `people`, with a row for each worker: `city`, `year`, `group`, the hourly
`wage`, and `hours` times any sampling weight. Instruments are log levels, since the estimators
take the differences.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    GravestError,
    OptionError,
    collecting,
    counted,
    listing,
    warn,
)
from gravest._base._progress import with_progress
from gravest.data.parse._ids import id_text, positions_of
from gravest.estimation._estimators import ols
from gravest.estimation.formula._formula import parse_formula
from gravest.numerics._types import Floats

from ._microdata import complete_table
from ._taxes import StateTax, TaxCode, by_city, levy

_KEYS = ["city", "year", "group"]


def adjusted_wages(
    people: Any,
    regressors: str,
    *,
    separate: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    base_year: Hashable = None,
) -> pd.Series:
    """Each group's wage by city and year, for the national workforce of the base year.

    Log wages are regressed on `regressors` in each city and year, and the predictions for the
    base year's cells are averaged by their national hours. A dummy for the group is added
    unless the regressors tell the groups apart.

    Args:
        separate: Columns, such as gender, whose values get regressions of their own.
        at: Where to predict: `{"race": "white"}` fixes a regressor, and
            `{"experience": [5, 15, 25, 35]}` moves each worker to the nearest value.
        base_year: By default the first.
    """
    formula = f"log(wage) ~ {regressors}"
    split = [separate] if isinstance(separate, str) else list(separate)
    named = [*split, *parse_formula(formula).predictor_columns]
    traits = list(dict.fromkeys(["group", *named]))
    frame = complete_table(people, [*_KEYS, *traits], positive=["wage", "hours"])
    mixed = frame.groupby(traits[1:] or ["year"], observed=True)["group"].nunique() > 1
    if mixed.any() and "group" not in named:
        formula += " + C(group)"
    base = frame[frame["year"] == (frame["year"].min() if base_year is None else base_year)]
    if base.empty or not set(at or {}) <= set(traits):
        raise OptionError(
            "base_year must be a year of the data, and `at` may name only regressors."
        )
    for name, value in (at or {}).items():
        if np.ndim(value) and not pd.api.types.is_numeric_dtype(base[name]):
            raise OptionError(f"A list in `at` is for numbers. Give {name!r} one value.")
        nearest = (
            np.asarray(value)[np.abs(base[name].to_numpy()[:, None] - value).argmin(axis=1)]
            if np.ndim(value)
            else value
        )
        base = base.assign(**{name: nearest})
    cells = base.groupby(traits, observed=True)["hours"].sum().reset_index()
    shares = cells["hours"] / cells.groupby("group", observed=True)["hours"].transform("sum")
    wages = {}
    for place, local in with_progress(list(frame.groupby(_KEYS[:2])), "Regressions"):
        logs = pd.Series(np.nan, cells.index)
        for values, rows in local.groupby(split, observed=True) if split else [((), local)]:
            same = cells[(cells[split] == pd.Series(values, split, dtype=object)).all(axis=1)]
            try:
                with collecting():
                    if len(same):
                        fit = ols(formula, rows, weights="hours", vcov="iid")
                        logs[same.index] = fit.predict(same)
            except GravestError as error:
                raise type(error)(f"In {listing(place)}: {error}") from None
        means = (shares * logs).groupby(cells["group"], observed=True).sum(skipna=False)
        wages[place] = np.exp(means)
    result = pd.concat(wages, names=_KEYS[:2]).rename("wage")
    if result.hasnans:
        warn(
            f"{counted(int(result.isna().sum()), 'wage')} are NaN: some cell has no like workers "
            "there. Use coarser regressors."
        )
    return result


def efficiency_units(people: Any, cells: Sequence[str], *, priced: str | None = None) -> pd.Series:
    """Each group's hours by city and year, weighted by what their kind of hour earns.

    A cell's weight is its national mean wage over that of the cell with the most hours, averaged
    over the years. `priced` names a boolean column of those whose wages count, such as full-time
    workers; the others need no wage.
    """
    keys = list(dict.fromkeys(["group", *([cells] if isinstance(cells, str) else cells)]))
    frame = complete_table(people, [*_KEYS, *keys, *filter(None, [priced])], positive=["hours"])
    if priced and not frame[priced].isin([0, 1]).all():
        raise DataError(f"Column {priced!r} must be true or false, or one or zero.")
    paid = frame[frame[priced].astype(bool)] if priced else frame
    paid = complete_table(paid, [], positive=["wage"]).assign(pay=lambda p: p["wage"] * p["hours"])
    sums = paid.groupby([*keys, "year"], observed=True)[["pay", "hours"]].sum()
    means = (sums["pay"] / sums["hours"]).unstack("year")
    reference = sums["hours"].unstack("year").fillna(0).sum(axis=1).argmax()
    weights = (means / means.iloc[reference]).mean(axis=1).rename("_weight")
    frame = frame.join(weights, on=keys)
    if (unpriced := frame["_weight"].isna()).any():
        raise DataError(
            f"The cell {listing(frame.loc[unpriced, keys].iloc[0])} has no wage. Use coarser cells."
        )
    labor = (frame["hours"] * frame["_weight"]).rename("labor")
    return labor.groupby([frame[key] for key in _KEYS], observed=True).sum()


def tax_instrument(
    income: pd.Series, codes: Mapping[Any, TaxCode], state_tax: Mapping[Any, StateTax] | None = None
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
        shares = hours / hours.sum(axis=1, keepdims=True)
        return _logs(shares @ levels, base.index, national.columns, "bartik")


def enclave_instrument(
    base: pd.DataFrame, inflows: pd.DataFrame, *, population: pd.Series
) -> pd.Series:
    """The base-year `population` plus the immigrants to date, if they settled like earlier ones.

    `base` has immigrants by city and country, and `inflows` the national arrivals by country in
    the period up to each year.
    """
    settled, arrivals = _aligned(base, inflows.sort_index(axis=1))
    shares = settled / np.maximum(settled.sum(axis=0), np.finfo(float).tiny)
    cities = positions_of(population.index, base.index.map(id_text), "population")
    people = population.to_numpy(np.float64)[cities, None] + shares @ arrivals.cumsum(axis=1)
    return _logs(people, base.index, inflows.columns.sort_values(), "enclave")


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
