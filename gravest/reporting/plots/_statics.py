"""Figures of comparative statics and counterfactuals."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gravest._base._errors import DataError, OptionError, require_choice
from gravest._base._settings import require_limited
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.parse._ids import Labels, find_ids
from gravest.data.places._distance import has_coordinates, is_spherical, pair_distances
from gravest.equilibrium._model import Model
from gravest.equilibrium._result import Counterfactual
from gravest.reporting._escape import for_figure, for_legend
from gravest.reporting.plots.drawing._axes import (
    COLOURS,
    GREY,
    MARKERS,
    add_legend,
    axes_or_new,
    finish,
    log_scale,
)


def direct_effects(table: pd.DataFrame, *, exact: bool = False, ax: Axes | None = None) -> Axes:
    """Full against direct effects, from a model's `effects` or `link_effects`."""
    names = [name + "_exact" * exact for name in ("direct", "full")]
    if not set(names) <= set(table.columns):
        raise DataError(f"Expected a table with the columns {names[0]} and {names[1]}.")
    table = table[np.isfinite(table[names]).all(axis=1)]
    direct, full = table[names].to_numpy().T
    if len(table) < 2 or np.ptp(direct) == 0:
        raise DataError("The direct effect does not vary, so there is nothing to draw.")
    ax = axes_or_new(ax, (5.2, 4.6))
    groups: list[tuple[Any, str, str | None]] = [(slice(None), COLOURS[0], None)]
    if "certain" in table:
        certain = table["certain"].to_numpy()
        groups = [
            (~certain, GREY, "Sign open"),
            (certain, COLOURS[0], f"Sign certain ({certain.mean():.1%})"),
        ]
    for rows, colour, label in groups:
        ax.scatter(
            direct[rows],
            full[rows],
            s=9,
            c=colour,
            alpha=0.6,
            lw=0,
            label=label,
            rasterized=len(table) > 5_000,
        )
    ends, (slope, intercept) = np.array([direct.min(), direct.max()]), np.polyfit(direct, full, 1)
    fit = f"Fit: slope {slope:.2f}, R² {np.corrcoef(direct, full)[0, 1] ** 2:.3f}"
    ax.plot(ends, intercept + slope * ends, color=COLOURS[1], label=fit)
    ax.plot(ends, ends, color="black", lw=0.8, ls="--", label="45° line")
    unit = "elasticity" if table.index.nlevels == 2 else "log change"
    return finish(ax, f"Direct effect ({unit})", f"Full effect ({unit})")


def degrees(terms: pd.DataFrame, locations: Labels = None, *, ax: Axes | None = None) -> Axes:
    """The effect as it builds up over degrees of separation, from `effects_by_degree` or one
    variable of `neumann_terms`. By default, for the five largest effects.
    """
    if isinstance(terms.columns, pd.MultiIndex):
        raise OptionError("Choose one variable of the terms, as in terms['residents'].")
    sums = terms.dropna().cumsum(axis=1)
    chosen = sums.iloc[:, -1].abs().nlargest(5).index
    if locations is not None:
        chosen = pd.Index(find_ids(locations, sums.index, "locations"))
    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, lw=0.8)
    for number, place in enumerate(chosen):
        style = number % len(COLOURS)
        ax.plot(
            sums.columns,
            sums.loc[place],
            marker=MARKERS[style],
            ms=4,
            color=COLOURS[style],
            label=f" {for_figure(place)}",
        )
    ax.set_xticks(list(sums.columns))
    finish(ax, "Degrees of separation included (0 is the direct effect)", "Log change")
    add_legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def density_gradient(
    cities: Flows | Model | Counterfactual | Mapping[Any, Flows | Model | Counterfactual],
    center: Hashable,
    variable: str = "residents",
    *,
    rings: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Residents or employment per unit of area, in rings around a central location.

    `cities` is `Flows`, a model or a counterfactual, or `{name: one of those}`. Locations
    without an `area` give the mean per location instead. A counterfactual's bands are shaded.
    """
    require_choice("variable", variable, ["residents", "employment"])
    require_limited("bins", "rings", rings, 1)
    ax = axes_or_new(ax)
    for number, (name, city) in enumerate(
        (cities if isinstance(cities, Mapping) else {None: cities}).items()
    ):
        flows = require_flows(city.flows if isinstance(city, Model | Counterfactual) else city)
        table_of(flows).require_one_period("A density gradient")
        places = flows.locations
        hub = places.index.get_loc(find_ids(center, places.index, "center")[0])
        distance = _distances_from(flows, hub)
        # Rings widen outward, as locations do.
        ring = np.minimum(rings * (distance / distance.max()) ** 0.7, rings - 1).astype(int)
        table = pd.DataFrame(
            {"people": flows.by_location()[variable], "area": places.get("area", 1.0)}
        )
        sums = table.assign(moment=distance * table["area"]).groupby(ring).sum().query("people > 0")
        style, label = number % len(COLOURS), None if name is None else for_legend(name)
        ax.plot(
            sums.moment / sums.area,
            sums.people / sums.area,
            marker=MARKERS[style],
            ms=4,
            color=COLOURS[style],
            label=label,
        )
        if isinstance(city, Counterfactual) and (bands := city.bands) is not None:
            before = (table["people"] / city.changes[variable]).fillna(0)
            ends = bands.of((bands.samples(variable) * before).T.groupby(ring).sum().T)
            ends = ends.loc[sums.index].div(sums.area, axis=0)
            ax.fill_between(
                sums.moment / sums.area, *ends.to_numpy().T, color=COLOURS[style], alpha=0.25, lw=0
            )
    log_scale(ax, "y")
    km = is_spherical(places)
    per = "per location" if "area" not in places else "per km²" if km else "per unit of area"
    return finish(ax, "Distance from the centre" + " (km)" * km, f"{variable.capitalize()} {per}")


def _distances_from(flows: Flows, hub: int) -> np.ndarray:
    places = table_of(flows).locations
    if has_coordinates(places) or "distance" not in flows.columns:
        return pair_distances(places, np.full(len(places), hub), np.arange(len(places)))
    return np.where(np.arange(len(places)) == hub, 0, flows.distances().to_numpy()[hub])
