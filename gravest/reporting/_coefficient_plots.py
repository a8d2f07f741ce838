"""Figures that compare estimates."""

import numpy as np
from matplotlib.axes import Axes

from gravest._errors import OptionError
from gravest.estimation._fit import Fit
from gravest.estimation._specification import ESTIMATOR_LABELS

from ._axes import COLOURS, GREY, MARKERS, axes_or_new, finish
from ._escape import for_figure
from ._labels import Fits, Labels, TermChoice, choose_terms, label_of, named_fits


def coefficients(
    fits: Fits,
    *,
    keep: TermChoice = None,
    drop: TermChoice = None,
    labels: Labels = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Estimates with their confidence intervals, for one fit, a list, or `{name: fit}`.

    `keep`, `drop` and `labels` are as in `gv.table`. The intercept shows only if it is kept.
    """
    listed, names = named_fits(fits)
    terms = [term for term in choose_terms(listed, keep, drop) if keep or term != "Intercept"]
    if not terms:
        raise OptionError("There is no coefficient to plot.")
    names = names or [f"({n}) {ESTIMATOR_LABELS[fit.estimator]}" for n, fit in enumerate(listed, 1)]
    ax = axes_or_new(ax, coefficient_size(listed, len(terms)))
    # With one term, the fits themselves make the rows and need no legend.
    by_fit = len(terms) == 1 and len(listed) > 1
    spacing = 0.6 / len(listed)
    for number, (fit, name) in enumerate(zip(listed, names, strict=True)):
        tidy = fit.tidy(alpha).reindex(terms)
        estimates = tidy["Estimate"]
        rows = (
            [number]
            if by_fit
            else np.arange(len(terms)) + spacing * (number - (len(listed) - 1) / 2)
        )
        style = 0 if by_fit else number % len(COLOURS)
        ax.errorbar(
            estimates,
            rows,
            xerr=[estimates - tidy.iloc[:, -2], tidy.iloc[:, -1] - estimates],
            fmt=MARKERS[style],
            ms=5,
            color=COLOURS[style],
            label=for_figure(name) if len(listed) > 1 and not by_fit else None,
        )
    ticks = names if by_fit else [label_of(term, labels) for term in terms]
    ax.set_yticks(range(len(ticks)), [for_figure(tick) for tick in ticks])
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    subject = f"{label_of(terms[0], labels)}: coefficient" if by_fit else "Coefficient"
    return finish(ax, f"{subject}, with {100 * (1 - alpha):g}% confidence interval", "")


def coefficient_size(fits: list[Fit], terms: int) -> tuple[float, float]:
    return 6.0, float(np.clip(1.1 + terms * (0.15 + 0.25 * len(fits)), 1.8, 12))
