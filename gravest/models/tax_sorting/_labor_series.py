"""Wages and labour supply that compare across cities (Colas and Hutchinson, Section A3).

`people` has a row for each worker, with `city`, `year`, `group`, the hourly `wage`, and `hours`
times any sampling weight.
"""

from collections.abc import Mapping, Sequence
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
from gravest.estimation._estimators import ols
from gravest.estimation.formula._formula import parse_formula

from ._microdata import complete_table

_KEYS = ["city", "year", "group"]


def adjusted_wages(
    people: Any,
    regressors: str,
    *,
    separate: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    base_year: Any = None,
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
    formula, split = (
        f"log(wage) ~ {regressors}",
        [separate] if isinstance(separate, str) else list(separate),
    )
    traits = list(dict.fromkeys(["group", *split, *parse_formula(formula).predictor_columns]))
    frame = complete_table(people, [*_KEYS, *traits], positive=["wage", "hours"])
    if (
        frame.groupby(traits[1:] or ["year"], observed=True)["group"].nunique() > 1
    ).any() and "group" not in (*split, *parse_formula(formula).predictor_columns):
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
                        logs[same.index] = ols(formula, rows, weights="hours", vcov="iid").predict(
                            same
                        )
            except GravestError as error:
                raise type(error)(f"In {listing(place)}: {error}") from None
        wages[place] = np.exp(
            (shares * logs).groupby(cells["group"], observed=True).sum(skipna=False)
        )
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
    paid = complete_table(
        frame[frame[priced].astype(bool)] if priced else frame, [], positive=["wage"]
    )
    sums = (
        paid.assign(pay=paid["wage"] * paid["hours"])
        .groupby([*keys, "year"], observed=True)[["pay", "hours"]]
        .sum()
    )
    means = (sums["pay"] / sums["hours"]).unstack("year")
    reference = sums["hours"].unstack("year").fillna(0).sum(axis=1).argmax()
    weights = (means / means.iloc[reference]).mean(axis=1).rename("_weight")
    frame = frame.join(weights, on=keys)
    if (unpriced := frame["_weight"].isna()).any():
        raise DataError(
            f"The cell {listing(frame.loc[unpriced, keys].iloc[0])} has no wage. Use coarser cells."
        )
    return (
        (frame["hours"] * frame["_weight"])
        .groupby([frame[key] for key in _KEYS], observed=True)
        .sum()
        .rename("labor")
    )
