"""Figures that compare estimates."""

import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gravest._base._errors import OptionError, require_choice
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.formula._terms import Terms
from gravest.estimation.sample._design import evaluate_terms
from gravest.reporting._escape import for_figure, for_legend
from gravest.reporting._labels import Fits, Labels, TermChoice, choose_terms, label_of, named_fits
from gravest.reporting.plots.drawing._axes import (
    COLOURS,
    GREY,
    MARKERS,
    add_legend,
    axes_or_new,
    finish,
    log_scale,
)

from ._fits import axis_name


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
    listed, names = named_fits(fits, labels)
    terms = [term for term in choose_terms(listed, keep, drop) if keep or term != "Intercept"]
    if not terms:
        raise OptionError("There is no coefficient to plot.")
    names = names or _numbered(listed)
    if len(set(names)) < len(names):
        names = [f"({number}) {name}" for number, name in enumerate(names, 1)]
    ax = axes_or_new(ax, coefficient_size(listed, len(terms)))
    # With one term, the fits themselves make the rows.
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
        style = number % len(COLOURS)
        ax.errorbar(
            estimates,
            rows,
            xerr=[estimates - tidy.iloc[:, -2], tidy.iloc[:, -1] - estimates],
            fmt=MARKERS[style],
            ms=5,
            color=COLOURS[style],
            label=for_legend(name) if len(listed) > 1 else None,
        )
    ticks = names if by_fit else [label_of(term, labels) for term in terms]
    ax.set_yticks(range(len(ticks)), [for_figure(tick) for tick in ticks])
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    subject = f"{label_of(terms[0], labels)}: coefficient" if by_fit else "Coefficient"
    finish(ax, f"{subject}, with {100 * (1 - alpha):g}% confidence interval", "")
    if by_fit:
        # The intervals span the axes, and leave no room inside.
        add_legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
    return ax


def coefficient_size(fits: list[Fit], terms: int) -> tuple[float, float]:
    return 6.0, float(np.clip(1.1 + terms * (0.15 + 0.25 * len(fits)), 1.8, 12))


def binned(
    fit: Fit,
    variable: str | None = None,
    *,
    log: bool = True,
    labels: Labels = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The coefficients of `bins(variable, ...)`, each at its bin's median, with intervals.

    The lowest bin is the reference. On the logarithmic axis, a constant elasticity is a line;
    with `log=False`, an exponential decay is.
    """
    found = [re.fullmatch(r"(.+)::\((\S+), (\S+)\]", term) for term in fit.coef().index]
    matches = [match for match in found if match and variable in (None, match[1])]
    if not matches:
        raise OptionError("The fit has no such binned term; write one as bins(distance, 10).")
    variable = matches[0][1]
    matches = [match for match in matches if match[1] == variable]
    sample = memory_state_of(fit).sample()
    columns = evaluate_terms(Terms.single(variable), sample.design.frame, ~sample.kept)
    values = sample.take(columns.values[0])
    spans = [(-np.inf, float(matches[0][2]))] + [(float(m[2]), float(m[3])) for m in matches]
    positions = [np.median(values[(values > low) & (values <= high)]) for low, high in spans]
    tidy = fit.tidy(alpha).loc[[match[0] for match in matches]]
    estimates = tidy["Estimate"]
    ax = axes_or_new(ax)
    ax.axhline(0, color=GREY, lw=0.8, zorder=0)
    ax.plot(positions, [0, *estimates], color=COLOURS[0], lw=0.8)
    ax.plot(positions[:1], [0], "o", ms=5, color=COLOURS[0], mfc="white", label="Reference bin")
    ax.errorbar(
        positions[1:],
        estimates,
        yerr=[estimates - tidy.iloc[:, -2], tidy.iloc[:, -1] - estimates],
        fmt="o",
        ms=4,
        color=COLOURS[0],
        label=f"Estimate, with {100 * (1 - alpha):g}% interval",
    )
    if log and min(positions) > 0:
        log_scale(ax, "x")
    unit = " (log points)" if state_of(fit).specification.is_exponential else ""
    return finish(ax, axis_name(fit, variable, labels), f"Effect relative to the lowest bin{unit}")


def fixed_effects(fits: Fits, effect: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The other fits' fixed effects against the first's, each less its mean.

    Points off the diagonal show how an estimator distorts the spread between places. `effect`
    defaults to the first fit's last one, which is the destination in a gravity equation.
    """
    listed, names = named_fits(fits)
    if len(listed) < 2 or not listed[0].fixef():
        raise OptionError("Give two or more fits with fixed effects.")
    names = names or _numbered(listed)
    effect = effect or list(listed[0].fixef())[-1]
    for fit in listed:
        require_choice("effect", effect, fit.fixef())
    table = pd.concat([fit.fixef()[effect] for fit in listed], axis=1, ignore_index=True)
    # Effects compare only within a connected group, so keep to each fit's largest.
    largest = [fit.components()[effect].reindex(table.index) == 0 for fit in listed]
    table = table[np.logical_and.reduce(largest)]
    table -= table.mean()
    ax = axes_or_new(ax)
    opacity = float(np.clip(300 / len(table), 0.3, 0.9))
    for number, name in enumerate(names[1:], 1):
        slope = table[number] @ table[0] / (table[0] @ table[0])
        style = (number - 1) % len(COLOURS)
        label = f"{for_legend(name)} (slope {slope:.2f})"
        ax.plot(
            table[0],
            table[number],
            MARKERS[style],
            ms=3,
            mew=0,
            alpha=opacity,
            color=COLOURS[style],
            label=label,
        )
    ends = [table[0].min(), table[0].max()]
    ax.plot(ends, ends, color="black", lw=0.8, label="45° line")
    subject = f"{label_of(effect, None)} fixed effect".capitalize()
    finish(ax, f"{subject}, {names[0]}", f"{subject}, other estimators")
    add_legend(
        ax,
        markerscale=2,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
    )
    return ax


def _numbered(fits: list[Fit]) -> list[str]:
    return [f"({number}) {state_of(fit).estimator_label}" for number, fit in enumerate(fits, 1)]
