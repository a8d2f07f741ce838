"""The look that all figures share, set on their own axes and never in matplotlib's defaults."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gravest.reporting._escape import LEGEND_GUARD, for_figure

from ._fonts import make_readable

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "D", "^", "v", "P", "X")
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
GREY = "#9a9a9a"
SIZE = (6.0, 4.2)
_PNG_DPI = 200


def axes_or_new(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    return ax


def detached_axes(size: tuple[float, float] = SIZE) -> Axes:
    """Axes that pyplot does not know of: no window opens, and nothing needs closing."""
    return Figure(figsize=size, layout="constrained").add_subplot()


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set_xlabel(for_figure(xlabel))
    ax.set_ylabel(for_figure(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    make_readable([ax.xaxis.label, ax.yaxis.label])
    make_readable(ax.get_xticklabels())
    make_readable(ax.get_yticklabels())
    if ax.get_legend_handles_labels()[0]:
        add_legend(ax)
    return ax


def add_legend(ax: Axes, **options: Any) -> None:
    texts = ax.legend(frameon=False, fontsize="small", **options).get_texts()
    for text in texts:
        text.set_text(text.get_text().removeprefix(LEGEND_GUARD))
    make_readable(texts)


def log_scale(ax: Axes, which: Literal["x", "y"]) -> None:
    """A logarithmic axis labelled with plain numbers. Call it after plotting."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    crowded = which == "x" and decades > 4 and high > 1e5
    if low >= 1e-5 and high <= 1e7 and not crowded:
        steps = (1.0,) if decades > 3 else (1.0, 2.0, 5.0) if decades > 0.8 else np.arange(1.0, 10)
        axis.set_major_locator(LogLocator(subs=list(steps)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())


def save_figure(ax: Axes, stem: Path) -> None:
    figure = ax.get_figure(root=True)
    assert figure is not None
    figure.savefig(stem.with_suffix(".png"), dpi=_PNG_DPI)
    figure.savefig(stem.with_suffix(".pdf"), dpi=300, metadata={"CreationDate": None})
