"""Figures that compare a city before and after a change."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gravest._base._errors import OptionError, require_choice
from gravest.equilibrium._result import Counterfactual
from gravest.models.trip_chains._comparisons import before_and_after, slope_of, treatment_dummy
from gravest.reporting._escape import for_legend
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, MARKERS, axes_or_new, finish


def concentration(
    results: Counterfactual | Mapping[Any, Counterfactual],
    variable: str = "residents",
    *,
    ax: Axes | None = None,
) -> Axes:
    """New against old residents or employment, for a counterfactual or `{name: counterfactual}`."""
    require_choice("variable", variable, ["residents", "employment"])
    ax = axes_or_new(ax, (5.2, 4.6))
    for number, (name, result) in enumerate(
        (results if isinstance(results, Mapping) else {"Counterfactual": results}).items()
    ):
        logs = before_and_after(result, variable)
        before, after = logs.to_numpy().T
        slope, ends, style = (
            slope_of(logs),
            np.array([before.min(), before.max()]),
            number % len(COLOURS),
        )
        ax.scatter(
            before, after, s=9, marker=MARKERS[style], color=COLOURS[style], alpha=0.45, lw=0
        )
        text = f"slope {slope:.2f}"
        if result.bands is not None:
            moves = np.log(result.bands.samples(variable)[logs.index])
            slopes = result.bands.of(1 + moves @ before / (before @ before))
            text += ", band {:.2f} to {:.2f}".format(*slopes)
        ax.plot(
            ends,
            slope * ends,
            color=COLOURS[style],
            label=for_legend(f"{name} ({text})"),
        )
    ax.axline((0, 0), slope=1, color="black", ls="--", lw=0.8, label="No change")
    return finish(
        ax, f"Log {variable} before, less the mean", f"Log {variable} after, less the mean"
    )


def treatment(
    result: Counterfactual,
    treated: pd.Series | Iterable[Hashable],
    variable: str = "rent",
    *,
    ax: Axes | None = None,
) -> Axes:
    """The spread of a change among treated and untreated locations, with each group's mean."""
    if not isinstance(result, Counterfactual):
        raise OptionError("Expected a counterfactual.")
    require_choice("variable", variable, result.changes.columns)
    logs, dummy = np.log(result.changes[variable]), treatment_dummy(treated, result.changes.index)
    ax = axes_or_new(ax, (6.0, 2.6))
    ax.axvline(0, color=GREY, lw=0.8)
    for group in (0, 1):
        values = logs[dummy == group].dropna()
        heights = group + np.random.default_rng(0).uniform(-0.22, 0.22, len(values))
        ax.scatter(values, heights, s=12, color=COLOURS[group], alpha=0.6, lw=0)
        if (bands := result.bands) is not None:
            ends = bands.of(np.log(bands.samples(variable)[values.index]).mean(axis=1))
            label = "" if group else "Band of the mean"
            ax.fill_betweenx(
                [group - 0.35, group + 0.35], *ends, color="black", alpha=0.15, lw=0, label=label
            )
        ax.vlines(
            values.mean(),
            group - 0.35,
            group + 0.35,
            color="black",
            label="" if group else "Mean",
        )
    ax.set_yticks([0, 1], ["Untreated", "Treated"])
    return finish(ax, f"Log change in {variable.replace('_', ' ')}", "")
