"""Figures of local elasticities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gravest._base._errors import DataError, require_between, require_choice
from gravest.reporting._escape import for_legend

from ._axes import COLOURS, GREY, LINES, add_legend, axes_or_new, finish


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
    table: pd.DataFrame, regressors: str = "standard", *, ax: Axes | None = None
) -> Axes:
    """The error of `difference_in_differences` against the true elasticity, smoothed by lowess.

    `regressors` is "standard" or "model".
    """
    from statsmodels.nonparametric.smoothers_lowess import lowess

    if not isinstance(table, pd.DataFrame) or "deviation" not in table:
        raise DataError("Expected the result of difference_in_differences.")
    require_choice("regressors", regressors, table.index.unique("regressors"))
    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, lw=0.8)
    for number, (group, part) in enumerate(table.loc[regressors].groupby("controls")):
        curve = lowess(
            part.deviation, part.elasticity, frac=0.4, it=0, delta=np.ptp(part.elasticity) / 100
        )
        ax.plot(
            *curve.T,
            color=COLOURS[number],
            ls=LINES[number],
            label=for_legend(str(group).capitalize()),
        )
    finish(ax, "Employment elasticity in the model", "Estimate less that elasticity")
    add_legend(ax, title="Control group", title_fontsize="small")
    return ax
