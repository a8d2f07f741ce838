"""The effects of staggered agreements."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from gravest._base._errors import OptionError, require_between, require_choice
from gravest.data.parse._periods import period_text
from gravest.estimation.agreements._staggered_effects import StaggeredEffects
from gravest.reporting._escape import for_figure
from gravest.reporting._labels import Labels, label_of
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, add_legend, axes_or_new, finish

_AXES = {
    "event_time": "Time since the agreement began",
    "cohort": "Period in which the agreement began",
    "period": "Period",
}
_MOST_TICKS = 12


def staggered(
    effects: StaggeredEffects,
    by: str = "event_time",
    *,
    labels: Labels = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The result of `gv.staggered_ppml` by "event_time", "cohort" or "period", with intervals."""
    if not isinstance(effects, StaggeredEffects):
        raise OptionError(f"Expected what gv.staggered_ppml returns, not {type(effects).__name__}.")
    require_choice("by", by, _AXES)
    require_between("alpha", alpha, 0, 1)
    table = getattr(effects, f"by_{by}")
    is_numeric = table.index.dtype.kind in "iuf"
    positions = table.index.to_numpy(float) if is_numeric else np.arange(len(table))
    is_placebo = (positions < 0) & (by == "event_time")
    estimates = table["Estimate"].to_numpy()
    margins = special.ndtri(1 - alpha / 2) * table["Std. Error"].to_numpy()
    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, lw=0.8, zorder=0)
    average = f"Average, {effects.average['Estimate']:.3f} ({effects.average['Std. Error']:.3f})"
    extent = positions[~is_placebo][[0, -1]]
    ax.plot(
        extent, [effects.average["Estimate"]] * 2, "k--", lw=0.8, label=average.replace("-", "−")
    )
    if is_placebo.any():
        test = "" if effects.pretrend is None else f" ({_pvalue(effects.pretrend.pvalue)})"
        ax.axvline(positions[is_placebo].max() / 2, color=GREY, lw=0.8, ls=":", zorder=0)
        ax.errorbar(
            positions[is_placebo],
            estimates[is_placebo],
            margins[is_placebo],
            fmt="s",
            ms=4,
            mfc="white",
            color=COLOURS[1],
            label=f"Placebo{test}",
        )
    ax.errorbar(
        positions[~is_placebo],
        estimates[~is_placebo],
        margins[~is_placebo],
        fmt="o",
        ms=4,
        color=COLOURS[0],
        label=f"Effect, with {100 * (1 - alpha):g}% interval",
    )
    if not is_numeric:
        step = -(-len(table) // (_MOST_TICKS // 2))
        ax.set_xticks(positions[::step], [for_figure(period_text(p)) for p in table.index[::step]])
    elif len(table) <= _MOST_TICKS:
        ax.set_xticks(positions)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 4, 5, 10]))
    finish(ax, _AXES[by], f"Effect of {label_of(effects.treatment, labels)} (log points)")
    compact = {"borderaxespad": 0, "columnspacing": 1, "handlelength": 1.2, "handletextpad": 0.4}
    add_legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, **compact)
    return ax


def _pvalue(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
