"""Maps of flows, and of values by location."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.path import Path

from gravest._base._errors import DataError, OptionError, counted, warn
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import id_text, match_ids
from gravest.data.places._distance import is_spherical, neighbor_tree, points_of, unit_vectors
from gravest.data.places._locations import as_locations
from gravest.data.places._polygons import polygons_of
from gravest.numerics._types import Floats
from gravest.reporting._escape import for_figure
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, add_legend, axes_or_new
from gravest.reporting.plots.drawing._fonts import make_readable
from gravest.reporting.plots.drawing._outlines import outlines
from gravest.reporting.tables._frame_table import LABELS

_NO_VALUE = "#dddddd"
_WIDEST = 2.0
_LARGEST_MARKER = 400.0
_FILL = 1.15


def flow_map(flows: Flows, *, top: int = 1000, ax: Axes | None = None) -> Axes:
    """The `top` largest flows between distinct locations as lines, both directions summed."""
    table = table_of(flows)
    table.require_one_period("A map")
    points, paths = _project(table.locations), _outlines_of(table.locations)
    active = table.active()
    low, high = np.sort(active.codes(), axis=0)
    flow = active.numbers("flow")
    rows = (flow > 0) & (low != high)
    links = pd.Series(flow[rows]).groupby([low[rows], high[rows]]).sum().nlargest(top).iloc[::-1]
    if links.empty:
        raise DataError("There is no flow between distinct locations to draw.")
    ends = np.stack([points[links.index.get_level_values(end)] for end in (0, 1)], axis=1)
    ax = axes_or_new(ax, map_size(_extent(points, paths)))
    if paths:
        _fill(ax, paths, facecolors="#f2f2f2", edgecolors="#c8c8c8")
    ax.scatter(
        points[:, 0], points[:, 1], s=float(np.clip(2000 / len(points), 1, 12)), c=GREY, lw=0
    )

    # Widths are proportional, unless that would make most lines too thin to see.
    exponent = 1.0 if links.median() > links.max() / 10 else 0.5

    def width(amount: Any) -> Any:
        return _WIDEST * (amount / links.max()) ** exponent

    ax.add_collection(
        LineCollection(
            list(ends),
            linewidths=width(links.to_numpy()),
            colors=COLOURS[0],
            alpha=0.45,
            capstyle="round",
        )
    )
    samples = [float(f"{links.max() / 10**power:.1g}") for power in range(3)]
    handles = [
        Line2D([], [], color=COLOURS[0], alpha=0.7, lw=width(amount), label=f"{amount:,g}")
        for amount in samples
        if amount >= links.min() / 2
    ]
    title = f"Flow both ways ({len(links):,} largest links)"
    add_legend(
        ax,
        handles=handles,
        title=title,
        ncols=3,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        title_fontsize="small",
    )
    return _as_map(ax)


def choropleth(
    values: pd.Series,
    places: Flows | pd.DataFrame,
    *,
    id: str | None = None,
    center: float | None = None,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each location by a value. The colours stop at the 1st and 99th percentiles.

    Args:
        values: A Series by location.
        places: `Flows`, locations or a GeoDataFrame: drawn as polygons if they have any.
        id: The GeoDataFrame's column of ids; by default its index.
        center: A value to show as white between blue and red, such as 1 for ratios.
        log: Whether the colours follow the logarithm.
    """
    if not isinstance(values, pd.Series) or isinstance(values.index, pd.MultiIndex):
        raise OptionError("values must be a Series by location, for one period.")
    canvas = Canvas(places, id)
    shown = canvas.values_at(values)
    shown[log & (shown <= 0)] = np.nan
    if np.isnan(shown).all():
        raise DataError("No location has a value that can be drawn.")
    low, high = np.nanpercentile(shown, [1, 99])
    norm: Normalize = (LogNorm if log else Normalize)(low, high)
    if center is not None:
        norm = CenteredNorm(center, max(abs(low - center), abs(high - center)) or 1)
    colours = ScalarMappable(norm, "viridis" if center is None else "RdBu_r")
    canvas.draw(ax := axes_or_new(ax, canvas.size), shown, colours)
    return add_colour_bar(ax, colours, label or LABELS.get(str(values.name), values.name or ""))


class Canvas:
    """Places to colour: points, the locations' polygons, or those of a GeoDataFrame."""

    def __init__(self, places: Flows | pd.DataFrame, id: str | None) -> None:
        self.is_polygons = type(places).__name__ == "GeoDataFrame"
        if isinstance(places, Flows):
            places = places.locations
        elif not self.is_polygons:
            places = as_locations(places)
        if id is not None and id not in places:
            raise DataError(f"The places have no column {id!r}.")
        self.places = places
        self.ids = [id_text(label) for label in (places.index if id is None else places[id])]
        self.points = places.total_bounds.reshape(2, 2) if self.is_polygons else _project(places)
        self.paths = [] if self.is_polygons else _outlines_of(places)
        self.size = map_size(_extent(self.points, self.paths))

    def values_at(self, values: pd.Series, says_if_absent: bool = True) -> Floats:
        own = pd.Index(map(id_text, values.index))
        if own.has_duplicates:
            raise DataError("values lists a location twice.")
        matches, _ = match_ids(dict.fromkeys(self.ids), own)
        if (absent := len(own) - len(set(matches.values()))) and says_if_absent:
            warn(
                f"{counted(absent, 'location')} with a value are not among the places, and are not "
                "drawn."
            )
        numbers = np.append(values.to_numpy(np.float64, na_value=np.nan), np.nan)
        numbers[~np.isfinite(numbers)] = np.nan
        return numbers[own.get_indexer([matches.get(label) for label in self.ids])]

    def draw(self, ax: Axes, shown: Floats, colours: ScalarMappable, scale: float = 1) -> None:
        """`scale` is the map's width over that of one that fills its figure."""
        style: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm}
        if self.is_polygons:
            self.places.plot(ax=ax, color=_NO_VALUE, lw=0)
            known = self.places.assign(_shown=shown).dropna(subset="_shown")
            known.plot("_shown", ax=ax, edgecolor="face", lw=0.1, **style)
            ax.set_axis_off()
            return
        sizes, blank = scale**2 * self._marker_areas(), np.isnan(shown)
        if self.paths:
            style["cmap"] = colours.cmap.with_extremes(bad=_NO_VALUE)
            _fill(ax, self.paths, array=shown, edgecolors="#bbbbbb", scale=scale, **style)
            if (lone := np.array([len(path) == 0 for path in self.paths]) & ~blank).any():
                x, y = self.points[lone].T
                ax.scatter(x, y, s=20 * scale**2, c=shown[lone], **style)
            _as_map(ax)
            return
        # White is a value, so sparse points get an outline.
        edge: dict[str, Any] = {
            "edgecolors": "#bbbbbb",
            "lw": 0.3 if np.median(sizes) > 30 else 0,
            "rasterized": len(shown) > 5000,
        }
        x, y = self.points.T
        ax.scatter(x[blank], y[blank], s=sizes[blank], c=_NO_VALUE, lw=0)
        ax.scatter(x, y, s=sizes, c=shown, **style | edge)
        _as_map(ax)

    def _marker_areas(self) -> Floats:
        """In square points, such that neighbours about touch, and sparse regions look filled."""
        located = np.isfinite(self.points).all(axis=1)
        areas, points = np.full(len(self.points), _LARGEST_MARKER), self.points[located]
        if len(points) > 1:
            gaps, nearest = neighbor_tree(points).query(points, k=min(len(points), 9))
            # Averaged over the neighbourhood, so that one marker's size does not look like data.
            spacing = gaps[:, 1][nearest].mean(axis=1)
            spacing = np.clip(spacing, *np.median(spacing) * np.array([0.7, 2.5]))
            inches = min(np.divide(0.8 * np.array(self.size), np.ptp(points, axis=0) + 1e-300))
            areas[located] = np.clip((_FILL * 72 * inches * spacing) ** 2, 2, _LARGEST_MARKER)
        return areas


def add_colour_bar(ax: Axes, colours: ScalarMappable, label: Any, inside: Any = None) -> Axes:
    """Beside the axes, or at the bounds `inside` them."""
    place = {"cax": ax.inset_axes(inside)} if inside else {"ax": ax, "shrink": 0.6, "aspect": 30}
    ends = "max" if colours.norm.vmin == 0 else "both"
    bar = ax.figure.colorbar(colours, extend=ends, label=for_figure(label), **place)
    make_readable([bar.ax.yaxis.label])
    bar.outline.set_visible(False)
    return ax


def _project(places: pd.DataFrame) -> Floats:
    project = _projection(places)
    axes = ["lon", "lat"] if is_spherical(places) else ["x", "y"]
    return project(places[axes].to_numpy(np.float64))


def _projection(places: pd.DataFrame) -> Callable[[Floats], Floats]:
    """Lambert's equal-area projection about the places' centre; for the world, plain degrees."""
    points = points_of(places)
    if not is_spherical(places):
        return np.asarray
    centre = np.nanmean(points / np.linalg.norm(points, axis=1, keepdims=True), axis=0)
    if np.linalg.norm(centre) < 0.75:
        return np.asarray
    centre /= np.linalg.norm(centre)
    longitude = np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])

    def project(degrees: Floats) -> Floats:
        points = unit_vectors(degrees[:, 1].clip(-90, 90), degrees[:, 0])
        scale = np.sqrt(2 / np.maximum(1 + points @ centre, 1e-6))
        return scale[:, None] * np.column_stack([points @ east, points @ np.cross(centre, east)])

    return project


def _outlines_of(places: pd.DataFrame) -> list[Path]:
    shapes = polygons_of(places)
    return [] if shapes is None else outlines(shapes, _projection(places))


def _extent(points: Floats, paths: list[Path]) -> Floats:
    return np.concatenate([points, *(np.asarray(path.vertices) for path in paths)])


def _fill(ax: Axes, paths: list[Path], scale: float = 1, **style: Any) -> None:
    """Borders get thinner as polygons get smaller, so that they never hide the colours."""
    width = min(0.4, 4 * scale / np.sqrt(len(paths))) if len(paths) < 5000 else 0
    is_heavy = sum(map(len, paths)) > 100_000
    ax.add_collection(PathCollection(paths, linewidths=width, rasterized=is_heavy, **style))


def map_size(points: Floats) -> tuple[float, float]:
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return 6.5, float(np.clip(0.5 + 5.5 * height / (width or 1), 3, 7))


def _as_map(ax: Axes) -> Axes:
    ax.set_aspect("equal")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
