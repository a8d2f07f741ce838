"""Figures of location choice and of tax reforms (Colas and Hutchinson's A2 to A4)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gravest._base._errors import OptionError, require_choice
from gravest.data.flows._flows import Flows, table_of
from gravest.estimation.fit._fit import Fit, memory_state_of
from gravest.models.tax_sorting._microdata import GROUPS
from gravest.models.tax_sorting._model import TaxSorting, groups_of
from gravest.reporting.plots.drawing._axes import (
    COLOURS,
    GREY,
    MARKERS,
    axes_or_new,
    finish,
    log_scale,
)

_EARNINGS = "Earnings of skilled households"
_CODES: Mapping[str, str] = {
    "baseline": "Baseline",
    "flat": "Flat",
    "cost_of_living": "Indexed to the cost of living",
    "wage": "Indexed to wages",
    "wage_rate": "Rates indexed to wages",
    "cost_of_living_amount": "Amounts indexed to the cost of living",
}


def distance_fit(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each destination's mean log distance from its people's origins, fitted against observed.

    Pairs at distance zero are left out.
    """
    state = memory_state_of(fit)
    if (
        not isinstance(state.data, Flows)
        or "distance" not in state.frame
        or not state.specification.is_exponential
    ):
        raise OptionError("Expected a PPML fit on Flows with distances.")
    table_of(state.data).require_one_sector("This figure")
    rows = state.frame.assign(fitted=fit.predict()).query("distance > 0").fillna({"fitted": 0})
    people = rows[["flow", "fitted"]]
    means = (
        people.mul(np.log(rows["distance"]), axis=0).groupby(rows["destination"]).sum()
        / people.groupby(rows["destination"]).sum()
    )
    ax = axes_or_new(ax, (4.8, 4.4))
    ax.scatter(means["flow"], means["fitted"], s=14, color=COLOURS[0], alpha=0.7, lw=0)
    ax.axline(
        (means["flow"].mean(),) * 2, slope=1, color="black", ls="--", lw=0.8, label="45° line"
    )
    return finish(ax, "Mean log distance, observed", "Mean log distance, fitted")


def housing_supply(model: TaxSorting, *, ax: Axes | None = None) -> Axes:
    """Each city's inverse supply elasticity against its skilled earnings, for a `TaxSorting`."""
    table, ax = _fundamentals(model), axes_or_new(ax)
    people = table["residents_skilled"] + table["residents_unskilled"]
    ax.scatter(
        table["wage_skilled"],
        1 / table["housing_supply"],
        s=4 + 200 * people / people.max(),
        color=COLOURS[0],
        alpha=0.55,
        lw=0,
    )
    log_scale(ax, "x")
    return finish(
        ax, f"{_EARNINGS} (areas show population)", "Inverse elasticity of housing supply"
    )


def tax_sorting(
    model: TaxSorting,
    codes: Sequence[str] = ("baseline", "flat", "cost_of_living", "wage"),
    group: str = "all",
    *,
    state_tax: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each city's population under each code over that under lump sums, against its earnings.

    `state_tax` replaces the state codes in the reforms.
    """
    require_choice("group", group, ["all", *GROUPS])
    groups = GROUPS if group == "all" else [group]
    earnings, ax = _fundamentals(model)["wage_skilled"], axes_or_new(ax)

    def population(code: str) -> pd.Series:
        shocks: dict[str, Any] = {
            "tax": code,
            "state_tax": None if code == "lump_sum" else state_tax,
        }
        table = groups_of(model if code == "baseline" else model.counterfactual(**shocks).model)
        return table[[f"residents_{each}" for each in groups]].sum(axis=1)

    efficient = population("lump_sum")
    ax.axhline(0, color=GREY, lw=0.8)
    for code in [codes] if isinstance(codes, str) else codes:
        require_choice("A code", code, _CODES)
        style = list(_CODES).index(code)
        ax.scatter(
            earnings,
            100 * (population(code) / efficient - 1),
            s=10,
            marker=MARKERS[style],
            color=COLOURS[style],
            alpha=0.7,
            lw=0,
            label=_CODES[code],
        )
    log_scale(ax, "x")
    return finish(ax, _EARNINGS, "Population, relative to lump-sum taxes (%)")


def _fundamentals(model: TaxSorting) -> pd.DataFrame:
    if not isinstance(model, TaxSorting):
        raise OptionError("Expected a TaxSorting model.")
    return groups_of(model)
