"""Figures of granular noise and of event studies."""

import numpy as np
from matplotlib.axes import Axes

from gravest._base._errors import DataError, OptionError, require_choice
from gravest.models.granular._event_study import EventStudy
from gravest.models.granular._simulation import Simulation
from gravest.reporting._escape import for_legend
from gravest.reporting.plots.drawing._axes import (
    COLOURS,
    GREY,
    LINES,
    add_legend,
    axes_or_new,
    finish,
)


def granular_noise(
    simulation: Simulation, variable: str = "rent", *, ax: Axes | None = None
) -> Axes:
    """Each location's predicted change, inside the band between its outer percentiles."""
    if not isinstance(simulation, Simulation):
        raise OptionError("Expected the result of GranularCity.simulate.")
    table = 100 * (simulation.changes(variable).dropna().sort_values("continuum") - 1)
    percents = sorted(table.columns.drop(["mean", "continuum"]), key=lambda name: float(name[1:]))
    if len(percents) < 2:
        raise DataError("A band needs a simulation with two percentiles or more.")
    ax, ranks, low, high = axes_or_new(ax), np.arange(1, len(table) + 1), percents[0], percents[-1]
    label = f"Percentiles {low[1:]} to {high[1:]} of the draws"
    ax.fill_between(
        ranks, table[low], table[high], step="mid", color=COLOURS[0], alpha=0.3, lw=0, label=label
    )
    ax.axhline(0, color=GREY, lw=0.8)
    ax.plot(ranks, table["continuum"], color=COLOURS[1], label="Predicted")
    # The bands of nearly empty places would flatten all the others.
    bottom, top = (
        min(table[low].quantile(0.1), table["continuum"].min()),
        max(table[high].quantile(0.9), table["continuum"].max()),
    )
    ax.set(
        xlim=(0.5, len(table) + 0.5),
        ylim=(bottom - 0.1 * (top - bottom), top + 0.1 * (top - bottom)),
    )
    finish(ax, "Locations, ranked by their predicted change", f"Change in {variable} (%)")
    add_legend(ax, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def events(
    study: EventStudy,
    statistic: str = "slope",
    *,
    against: str = "observed",
    ax: Axes | None = None,
) -> Axes:
    """The density across events of the "slope" or the "intercept", or of the "rmse" over that of
    the baseline or yardstick `against`. The grey line is at perfect prediction, or equal errors.
    """
    from scipy.stats import gaussian_kde

    if not isinstance(study, EventStudy):
        raise OptionError("Expected the result of gv.event_study.")
    require_choice("statistic", statistic, ["slope", "intercept", "rmse"])
    names = list(study.results.index.unique("baseline"))
    table = study.results[statistic].unstack("baseline")[names]
    label = f"{statistic.capitalize()} of observed on predicted changes"
    if statistic == "rmse":
        table = study.rmse_ratios(against).drop(columns=against, errors="ignore")
        rival = f"{against} shares" if against in names else f"the yardstick “{against}”"
        label = f"RMSE over that of {rival}"
    if table.empty or table.nunique().min() < 2:
        raise DataError("A density needs several events whose results differ.")
    low, high = np.nanquantile(table, [0.01, 0.99])
    grid, ax = np.linspace(low - (high - low) / 5, high + (high - low) / 5, 400), axes_or_new(ax)
    ax.axvline(0 if statistic == "intercept" else 1, color=GREY, lw=0.8)
    for name, values in table.items():
        style, text = (
            names.index(name),
            f"{str(name).replace('_', ' ').capitalize()} (median {values.median():z.2f})",
        )
        ax.plot(
            grid,
            gaussian_kde(values.dropna())(grid),
            color=COLOURS[style % len(COLOURS)],
            ls=LINES[style % len(LINES)],
            label=for_legend(text),
        )
    ax.set_ylim(bottom=0)
    return finish(ax, label, "Density")
