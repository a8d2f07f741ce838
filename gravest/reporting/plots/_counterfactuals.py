"""Figures of any model's counterfactuals, with their bands if they have some."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize

from gravest._base._errors import DataError, OptionError, require_choice
from gravest.data.flows._flows import Flows
from gravest.equilibrium._result import Counterfactual
from gravest.reporting._escape import for_figure, for_legend
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, add_legend, axes_or_new, finish
from gravest.reporting.plots.drawing._fonts import make_readable
from gravest.reporting.tables._scenario_tables import (
    in_words,
    percent_changes,
    percent_welfare,
    require_result,
)

from ._maps import Canvas, add_colour_bar

_NAMED_UP_TO = 75


def changes(result: Counterfactual, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each location's change in percent, from the lowest to the highest, inside its band.

    `variable` is a column of `result.changes`: by default residents, or else the first.
    """
    variable, table = percent_changes(result, variable)
    table, label = table.dropna(subset="estimate").sort_values("estimate"), _axis_label(variable)
    if len(table) <= _NAMED_UP_TO:
        return _intervals(table, result, label, ax)
    ax, ranks = axes_or_new(ax), np.arange(1, len(table) + 1)
    ax.axhline(0, color=GREY, lw=0.8)
    if result.bands is not None:
        band: dict[str, Any] = {
            "color": COLOURS[5],
            "alpha": 0.6,
            "lw": 0,
            "step": "mid",
            "rasterized": len(table) > 5000,
        }
        ax.fill_between(
            ranks,
            table["lower"],
            table["upper"],
            label=for_legend(result.bands.description),
            **band,
        )
    ax.plot(
        ranks,
        table["estimate"],
        color=COLOURS[0],
        lw=1.4,
        label="Estimate" if result.bands else None,
    )
    return finish(ax, "Locations, from the lowest change to the highest", label)


def change_map(
    result: Counterfactual,
    variable: str | None = None,
    places: Flows | pd.DataFrame | None = None,
    *,
    id: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the change in percent. With bands, maps of their two ends stand below it, in the
    same colours, beside one of their width.

    `places` and `id` are as in `choropleth`; the default is the model's own locations.
    """
    variable, table = percent_changes(result, variable)
    if places is None:
        flows = result.flows
        places = flows if isinstance(flows, Flows) else next(iter(flows.values()))
    canvas = Canvas(places, id)
    shown = {name: canvas.values_at(column, name == "estimate") for name, column in table.items()}
    if np.isnan(shown["estimate"]).all():
        raise DataError("No location has a value that can be drawn.")
    reach = np.nanpercentile(np.abs(list(shown.values())), 99)
    colours, size = ScalarMappable(CenteredNorm(0, reach or 1), "RdBu_r"), canvas.size
    if result.bands is None:
        canvas.draw(ax := axes_or_new(ax, size), shown["estimate"], colours)
        return add_colour_bar(ax, colours, _axis_label(variable))
    height = map_size_with_bands(canvas, True)[1]
    ax = axes_or_new(ax, (size[0], height))
    ax.set_axis_off()
    shown["width"] = shown["upper"] - shown["lower"]
    widths = ScalarMappable(Normalize(0, np.nanpercentile(shown["width"], 99) or 1), "Purples")
    panels = {
        "estimate": ((0, 0.36, 0.86, 0.6), "Estimate", colours),
        "lower": ((0, 0.05, 0.29, 0.26), "Lower end", colours),
        "upper": ((0.3, 0.05, 0.29, 0.26), "Upper end", colours),
        "width": ((0.6, 0.05, 0.29, 0.26), "Width", widths),
    }
    for name, (bounds, title, own) in panels.items():
        scale = min(bounds[2], bounds[3] * height / size[1])
        canvas.draw(inset := ax.inset_axes(bounds), shown[name], own, 1.15 * scale)
        inset.set_title(title, fontsize="small", pad=2)
    add_colour_bar(ax, colours, _axis_label(variable), (0.91, 0.42, 0.018, 0.48))
    add_colour_bar(ax, widths, "Points", (0.91, 0.09, 0.018, 0.18))
    caption = for_figure(result.bands.description)
    place: dict[str, Any] = {"ha": "center", "va": "bottom", "transform": ax.transAxes}
    make_readable([ax.text(0.45, 0, caption, fontsize="small", **place)])
    return ax


def welfare(
    results: Counterfactual | Mapping[Any, Counterfactual], *, ax: Axes | None = None
) -> Axes:
    """The change in welfare, with its band, of a counterfactual or of `{name: counterfactual}`.

    Where welfare is by country or group, each has a line.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    table = percent_welfare(named)
    if table.index.nlevels == 2:
        table = table.sort_values("estimate") if len(named) == 1 else table.iloc[::-1]
        table.index = [", ".join(filter(None, map(str, key))) for key in table.index]
    else:
        table = table.iloc[::-1]
    return _intervals(table, next(iter(named.values())), "Change in welfare (%)", ax)


def sweep(
    result: Counterfactual,
    parameter: str | None = None,
    *,
    of: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Welfare against a swept parameter, by default the first. Each bar spans what the draws and
    the other swept parameters give there.

    `of` chooses the country or group, where welfare differs between them.
    """
    bands = require_result(result).bands
    if bands is None or not bands.swept:
        raise OptionError("Expected a counterfactual with sweep=.")
    require_choice("parameter", parameter := parameter or bands.swept[0], bands.swept)
    if isinstance(result.welfare, pd.Series):
        require_choice("of", of, result.welfare.index)
    values = 100 * (bands.draws["welfare" if of is None else f"welfare_{of}"] - 1)
    points = bands.draws[parameter]
    points = points if pd.api.types.is_numeric_dtype(points) else points.map(for_figure)
    middle = values.groupby(points).median()
    ends = np.array([bands.of(values.where(points == point)) for point in middle.index])
    ax = axes_or_new(ax, (5.2, 3.6))
    if len(values) > len(middle):
        label = (
            "Range over the other parameters"
            if bands.level is None
            else f"{100 * bands.level:g}% band"
        )
        ax.vlines(middle.index, *ends.T, color=COLOURS[5], lw=4, label=label)
    ax.plot(
        middle.index,
        middle,
        "o-",
        color=COLOURS[0],
        ms=4,
        label="Median" if len(values) > len(middle) else None,
    )
    whose = "" if of is None else f" of {of}"
    finish(ax, parameter.replace("_", " ").capitalize(), f"Change in welfare{whose} (%)")
    return _with_legend_above(ax) if len(values) > len(middle) else ax


def map_size_with_bands(canvas: Canvas, has_bands: bool) -> tuple[float, float]:
    width, height = canvas.size
    return width, min(1.45 * height, 7.0) if has_bands else height


def intervals_size(rows: int) -> tuple[float, float]:
    return 6.0, float(np.clip(1.2 + rows * (0.3 if rows < 15 else 0.125), 1.8, 30))


def changes_size(result: Counterfactual) -> tuple[float, float]:
    rows = len(result.changes)
    return intervals_size(rows) if rows <= _NAMED_UP_TO else (6.0, 4.2)


def _axis_label(variable: str) -> str:
    return f"Change in {in_words(variable)} (%)"


def _intervals(table: pd.DataFrame, result: Counterfactual, label: str, ax: Axes | None) -> Axes:
    ax, rows = axes_or_new(ax, intervals_size(len(table))), np.arange(len(table))
    ax.axvline(0, color=GREY, lw=0.8)
    ax.plot(table["estimate"], rows, "o", ms=4, color=COLOURS[0], zorder=3)
    size = "medium" if len(table) < 15 else "x-small"
    ax.set_yticks(rows, [for_figure(name) for name in table.index], fontsize=size)
    ax.set_ylim(-0.7, len(table) - 0.3)
    ax.grid(axis="y", color="#eeeeee", lw=0.6)
    ax.set_axisbelow(True)
    finish(ax, label, "")
    if result.bands is not None:
        description = for_legend(result.bands.description)
        ax.hlines(rows, table["lower"], table["upper"], color=COLOURS[5], lw=3, label=description)
        _with_legend_above(ax)
    return ax


def _with_legend_above(ax: Axes) -> Axes:
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    add_legend(ax, ncols=2, **place)
    return ax
