"""Figures of trade policy."""

import numpy as np
from matplotlib.axes import Axes

from gravest.data.parse._ids import Labels as Locations
from gravest.equilibrium._result import Counterfactual
from gravest.reporting._escape import for_figure, for_legend
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, add_legend, axes_or_new, finish
from gravest.reporting.tables._decomposition_table import PARTS, decomposed

_COLOURS = dict(zip(PARTS, (COLOURS[5], COLOURS[4], COLOURS[2], COLOURS[3]), strict=True))


def welfare_decomposition(
    result: Counterfactual, locations: Locations = None, *, ax: Axes | None = None
) -> Axes:
    """For each country of a `StructuralTrade` counterfactual, or those in `locations`: bars for
    the parts of its gain, and marks for their sum and for the exact change in real income.
    """
    numbers = decomposed(result, locations)
    table = numbers["estimate"].dropna(subset="total").sort_values("total")
    ax, rows = axes_or_new(ax, decomposition_size(len(table))), np.arange(len(table))
    gains, losses = np.zeros((2, len(table)))
    for name in (name for name in PARTS if name in table):
        values = table[name].to_numpy()
        left = np.where(values > 0, gains, losses)
        ax.barh(rows, values, 0.62, left, color=_COLOURS[name], label=PARTS[name])
        gains += np.maximum(values, 0)
        losses += np.minimum(values, 0)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.plot(table["total"], rows, "D", ms=4.5, mfc="white", mec="black", label="Sum of the parts")
    ax.plot(table["real_income"], rows, "o", ms=3.5, color="black", label="Real income, exact")
    if result.bands is not None:
        ends = (numbers[end]["real_income"][table.index] for end in ("lower", "upper"))
        label = for_legend(result.bands.description)
        ax.hlines(rows, *ends, color="black", lw=1, label=label)
    size = "medium" if len(table) < 15 else "x-small"
    ax.set_yticks(rows, [for_figure(name) for name in table.index], fontsize=size)
    ax.set_ylim(-0.7, len(table) - 0.3)
    ax.use_sticky_edges = False
    finish(ax, "Percent of baseline income", "")
    add_legend(ax, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return ax


def decomposition_size(rows: int) -> tuple[float, float]:
    return 6.0, float(np.clip(1.6 + rows * (0.32 if rows < 15 else 0.15), 2.2, 30))
