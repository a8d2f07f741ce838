"""Figures that describe flows before anything is estimated."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from gravest._base._errors import DataError, require_choice
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._openness import TERMS
from gravest.data.parse._numbers import are_whole
from gravest.data.parse._periods import period_text, spread
from gravest.reporting._escape import for_figure, for_legend
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, add_legend, axes_or_new, finish
from gravest.reporting.tables._frame_table import LABELS


def flow_sizes(flows: Flows, *, ax: Axes | None = None) -> Axes:
    """How the pairs, and the flow, are spread over pairs of different sizes."""
    flow = table_of(flows).active().numbers("flow")
    whole = are_whole(flow)
    top = np.log10(max(flow.max(), 1))
    edges = np.array([0, 1, 2, 5] if whole else [0, 1], dtype=np.float64)
    edges = np.append(edges, 10.0 ** np.arange(1, np.ceil(top) + 1))
    codes = np.searchsorted(edges, flow)
    pairs, total = (np.bincount(codes, weights) for weights in (None, flow))
    pairs[0] += len(flows) - len(flow)
    spans = [
        f"{_short(low + (whole and low < 1000))}–{_short(high)}" for low, high in pairwise(edges)
    ]
    names = ["0", *(span[0] if span in ("1–1", "2–2") else span for span in spans)]
    ax, positions = axes_or_new(ax), np.arange(len(pairs))
    ax.bar(positions - 0.2, pairs / pairs.sum(), 0.4, color=COLOURS[0], label="Share of the pairs")
    ax.bar(
        positions + 0.2,
        total / (total.sum() or 1),
        0.4,
        color=COLOURS[4],
        label="Share of the flow",
    )
    tilt: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if len(pairs) > 7 else {}
    )
    ax.set_xticks(positions, names[: len(pairs)], fontsize="small", **tilt)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return finish(ax, "Flow of a pair", "")


def _short(value: float) -> str:
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def transitions(table: Flows | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """`Flows.transitions` as a shaded table; given `Flows`, that of their last two periods."""
    table = table.transitions() if isinstance(table, Flows) else table
    ax = axes_or_new(ax, (5.0, 4.2))
    ax.imshow(table, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(table.to_numpy()):
        colour = "white" if share > 0.55 else "black"
        text = "" if np.isnan(share) else f"{share:.2f}"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    ax.set_xticks(range(table.shape[1]), map(for_figure, table.columns))
    ax.set_yticks(range(len(table)), map(for_figure, table.index))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return finish(
        ax, f"Flow in {table.columns.name} (each row sums to 1)", f"Flow in {table.index.name}"
    )


def distribution(
    flows: Flows,
    statistic: str = "own_share_of_residents",
    *,
    weights: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The kernel density across locations of a column of `Flows.by_location`, in up to 4 periods.

    `weights` is another such column, such as "residents".
    """
    from scipy.stats import gaussian_kde

    table_of(flows).require_one_sector("A distribution across locations")
    table = flows.by_location()
    for name in filter(None, (statistic, weights)):
        require_choice("The statistic", name, table.columns)
    table = table.dropna(subset=statistic)
    if table[statistic].nunique() < 2:
        raise DataError(f"{statistic} does not vary across these locations.")
    bounded = "share" in statistic or statistic == "grubel_lloyd"
    top = 1.0 if bounded and table[statistic].max() > 0.5 else table[statistic].quantile(0.995)
    grid, ax = np.linspace(0, top, 300), axes_or_new(ax)
    parts: Any = [(None, table)]
    if len(flows.periods) > 1:
        parts = [(period_text(period), table.loc[period]) for period in spread(flows.periods, 4)]
    for number, (period, part) in enumerate(parts):
        density = gaussian_kde(part[statistic], weights=part[weights] if weights else None)
        # Reflection keeps the mass inside the range that the statistic can take.
        heights = density(grid) + density(-grid) + (density(2 - grid) if bounded else 0)
        label = None if period is None else for_legend(period)
        ax.plot(grid, heights, color=COLOURS[number % len(COLOURS)], label=label)
    ax.set_ylim(bottom=0)
    ax.set_xlim(0, top)
    return finish(
        ax, LABELS[statistic], "Density" + (f", weighted by {weights}" if weights else "")
    )


def decomposition(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The spread across locations of each term of an employment decomposition."""
    terms = [*TERMS, "total"]
    if not set(terms) <= set(table.columns):
        raise DataError(
            "Expected the result of decompose_employment or decompose_employment_change."
        )
    low, first, median, third, high = table[terms].quantile([0.1, 0.25, 0.5, 0.75, 0.9]).to_numpy()
    ax, rows = axes_or_new(ax, (6.0, 3.2)), np.arange(len(terms))
    ax.axvline(0, ymax=0.87, color=GREY, lw=0.8)
    ax.hlines(rows, low, high, color=COLOURS[0], lw=1, label="10th to 90th percentile")
    ax.hlines(rows, first, third, color=COLOURS[0], lw=6, label="25th to 75th")
    ax.plot(median, rows, "|", color=COLOURS[4], ms=12, mew=2.5, label="Median")
    ax.set_yticks(rows, [LABELS[term] for term in terms])
    ax.set_ylim(len(terms) - 0.5, -1.3)
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    base = table.attrs.get("base")
    finish(ax, f"Jobs, relative to location {base}" if base else "Change in jobs", "")
    add_legend(
        ax,
        ncols=3,
        loc="upper center",
        columnspacing=1,
        handlelength=1.2,
    )
    return ax
