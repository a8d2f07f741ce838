"""Figures of local elasticities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gravest._base._errors import DataError, require_between, require_choice
from gravest.numerics._types import Floats
from gravest.reporting._escape import for_legend
from gravest.reporting.plots.drawing._axes import (
    COLOURS,
    GREY,
    LINES,
    add_legend,
    axes_or_new,
    finish,
)

# The share of the locations, and their least number, behind each point of a smoothed curve.
_NEAREST, _FEWEST = 0.4, 7


def elasticities(
    table: pd.DataFrame | Mapping[Any, pd.Series], *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Kernel densities across locations, with pointwise confidence bands.

    `table` comes from `local_elasticities` or `partial_elasticities`, whose employment and
    residents are drawn. `{name: Series}` draws others.
    """
    from scipy.stats import gaussian_kde, norm

    require_between("alpha", alpha, 0, 1)
    if isinstance(table, pd.DataFrame):
        table = {
            name.capitalize(): table[name] for name in ("employment", "residents") if name in table
        }
    if (
        not isinstance(table, Mapping)
        or not table
        or not all(isinstance(v, pd.Series) for v in table.values())
    ):
        raise DataError("Expected a table of elasticities, or a mapping from names to its columns.")
    ax = axes_or_new(ax)
    for number, (name, column) in enumerate(table.items()):
        values = column.dropna().to_numpy()
        if len(np.unique(values)) < 2:
            raise DataError(f"{name} does not vary, so it has no density.")
        density = gaussian_kde(values)
        width = float(np.sqrt(density.covariance[0, 0]))
        grid = np.linspace(values.min() - 3 * width, values.max() + 3 * width, 400)
        # A density is a mean of kernels, so its error is that of a mean.
        kernels = norm.pdf(grid[:, None], values, width)
        heights = kernels.mean(axis=1)
        margin = norm.isf(alpha / 2) * kernels.std(axis=1, ddof=1) / np.sqrt(len(values))
        colour = COLOURS[number % len(COLOURS)]
        ax.fill_between(
            grid, np.maximum(heights - margin, 0), heights + margin, color=colour, alpha=0.2, lw=0
        )
        ax.plot(grid, heights, color=colour, ls=LINES[number % len(LINES)], label=for_legend(name))
    ax.set_ylim(bottom=0)
    return finish(ax, "Local elasticity", f"Density, with {100 * (1 - alpha):g}% band")


def deviations(
    table: pd.DataFrame,
    regressors: str = "standard",
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The error of `difference_in_differences` against the true elasticity, smoothed by lowess.

    `regressors` is "standard" or "model". The confidence bands are pointwise, and take the
    locations as independent.
    """
    from scipy.stats import norm

    require_between("alpha", alpha, 0, 1)
    if not isinstance(table, pd.DataFrame) or "deviation" not in table:
        raise DataError("Expected the result of difference_in_differences.")
    require_choice("regressors", regressors, table.index.unique("regressors"))
    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, lw=0.8)
    for number, (group, part) in enumerate(table.loc[regressors].groupby("controls")):
        x, y = part.elasticity.to_numpy(), part.deviation.to_numpy()
        grid = np.linspace(x.min(), x.max(), 100)
        curve, error = np.transpose([_local_line(x - point, y) for point in grid])
        margin, colour = norm.isf(alpha / 2) * error, COLOURS[number]
        ax.fill_between(grid, curve - margin, curve + margin, color=colour, alpha=0.2, lw=0)
        label = for_legend(str(group).capitalize())
        ax.plot(grid, curve, color=colour, ls=LINES[number], label=label)
    label = f"Estimate less that elasticity, with {100 * (1 - alpha):g}% band"
    finish(ax, "Employment elasticity in the model", label)
    add_legend(ax, title="Control group", title_fontsize="small")
    return ax


def _local_line(gaps: Floats, values: Floats) -> tuple[float, float]:
    """The height at a gap of zero of a line through the nearest points, and its HC3 error."""
    distances = np.abs(gaps)
    count = min(max(int(_NEAREST * len(gaps)), _FEWEST), len(gaps))
    reach = np.partition(distances, count - 1)[count - 1]
    ratios = distances / reach if reach > 0 else np.sign(distances)
    roots = np.maximum(1 - ratios**3, 0) ** 1.5
    design = roots[:, None] * np.column_stack([np.ones(len(gaps)), gaps])
    inverse = np.linalg.pinv(design)
    line = inverse @ (roots * values)
    leverage = np.minimum(np.vecdot(design, inverse.T), 1 - 1e-9)
    residuals = (roots * values - design @ line) / (1 - leverage)
    return line[0], float(np.linalg.norm(inverse[0] * residuals))
