"""Figures of one fit against its data."""

import re
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gravest._errors import OptionError, listing
from gravest.data._flows import Flows
from gravest.estimation._fit import Fit, state_of
from gravest.estimation._solution import Solution
from gravest.estimation._summary import estimator_label
from gravest.numerics._types import Floats

from ._axes import COLOURS, GREY, axes_or_new, finish, log_scale
from ._labels import Labels, label_of
from ._regression_table import number_style

_MAX_POINTS = 30_000


class _Bins(NamedTuple):
    """Means by bin: of the horizontal variable, the outcome and the fitted mean."""

    position: Floats
    observed: Floats
    fitted: Floats


def gravity(
    fit: Fit,
    term: str | None = None,
    *,
    bins: int = 30,
    points: bool | None = None,
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Flow against distance, net of the fixed effects and the other regressors.

    The line is the estimate. For PPML, a bin lies off the line by the ratio of its total flow,
    zeros included, to its total fitted flow; for OLS, by its mean residual.

    Args:
        term: The regressor on the horizontal axis; by default the distance, or else the first.
        bins: How many bins.
        points: Whether to draw single pairs too; by default up to 30,000 of them.
    """
    solution = state_of(fit).solution()
    term = _choose_term(solution.slope_names, term)
    sample, slope = solution.sample, float(fit.coef()[term])
    values = sample.take(sample.design.regressors[sample.design.terms.index(term)])
    exponential = sample.specification.is_exponential
    in_logs = exponential or _log_of(fit.__maketables_depvar__) is not None
    variable = _log_of(term)

    def horizontal(x: Floats) -> Floats:
        return np.exp(x) if variable else x

    centre = np.average(values, weights=solution.working_weights)

    def vertical(x: Floats, outcome: Floats, mean: Floats) -> Floats:
        line = slope * (x - centre)
        if exponential:
            return np.exp(line) * outcome / mean
        return np.exp(line + outcome - mean) if in_logs else line + outcome - mean

    ax = axes_or_new(ax)
    has_zeros = exponential and bool((sample.outcome == 0).any())
    if sample.n_rows <= _MAX_POINTS if points is None else points:
        heights = vertical(values, sample.outcome, solution.mean)
        _scatter(ax, horizontal(values), heights, in_logs, has_zeros)
    binned = _bin(solution, values, bins)
    _draw_bins(ax, horizontal(binned.position), vertical(*binned), in_logs, has_zeros)
    ends = np.linspace(binned.position.min(), binned.position.max(), 50)
    style = number_style(fit.se()[term], 3)
    estimate = f"slope {slope:{style}} ({fit.se()[term]:{style}})".replace("-", "−")
    label = f"{estimator_label(fit)}: {estimate}"
    ax.plot(horizontal(ends), vertical(ends, *np.ones((2, 50))), color=COLOURS[1], label=label)
    if variable:
        log_scale(ax, "x")
    if in_logs:
        log_scale(ax, "y")
    removed = ["fixed effects"] * bool(fit.fixef()) + ["controls"] * (len(solution.slopes) > 1)
    net = f", net of {' and '.join(removed)}" if removed else ", relative to the mean"
    return finish(ax, axis_name(fit, variable or term, labels), _outcome_name(fit, labels) + net)


def fitted(
    fit: Fit,
    *,
    bins: int = 30,
    points: bool | None = None,
    labels: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed against fitted flows. Where the model is right, the bins lie on the diagonal."""
    solution = state_of(fit).solution()
    sample = solution.sample
    exponential = sample.specification.is_exponential
    from_logs = not exponential and _log_of(fit.__maketables_depvar__) is not None
    level = np.exp if from_logs else np.asarray
    in_logs, has_zeros = exponential or from_logs, exponential and bool((sample.outcome == 0).any())
    ax = axes_or_new(ax)
    visible = np.count_nonzero(sample.outcome) if exponential else sample.n_rows
    if visible <= _MAX_POINTS if points is None else points:
        _scatter(ax, level(solution.mean), level(sample.outcome), in_logs, has_zeros)
    index = np.log(np.maximum(solution.mean, 1e-300)) if exponential else solution.mean
    binned = _bin(solution, index, bins, by_size=False)
    _draw_bins(ax, level(binned.fitted), level(binned.observed), in_logs, has_zeros)
    ends = level(binned.fitted[[0, -1]])
    ax.plot(ends, ends, color=COLOURS[1], label="Observed = fitted")
    if in_logs:
        log_scale(ax, "x")
        log_scale(ax, "y")
    name = _outcome_name(fit, labels)
    name = "flow" if name == "Flow" else name
    return finish(ax, f"Fitted {name}", f"Observed {name}")


def _bin(solution: Solution, values: Floats, count: int, by_size: bool = True) -> _Bins:
    """Bins that balance equal width, equal numbers of rows and equal shares of the flow."""
    if count < 2:
        raise OptionError(f"bins must be at least 2, not {count}.")
    sample = solution.sample
    weights = sample.weighted(np.ones(sample.n_rows))
    mass = weights if solution.working_weights is None else solution.working_weights
    fine = ((values - values.min()) * (9_999 / (np.ptp(values) or 1))).astype(np.intp)
    shares = np.bincount(fine) / len(fine) + np.bincount(fine, mass) / mass.sum()
    shares += 1 / len(shares)
    codes = (count * (shares.cumsum() - shares) / shares.sum()).astype(np.intp)[fine]
    used = np.bincount(codes) > 0

    def mean(column: Floats, by: Floats) -> Floats:
        return np.bincount(codes, column * by)[used] / np.bincount(codes, by)[used]

    if sample.specification.estimator == "gamma" and by_size:
        ratio = mean(sample.outcome / solution.mean, weights)
        return _Bins(mean(values, mass), ratio, np.ones(len(ratio)))
    return _Bins(mean(values, mass), mean(sample.outcome, weights), mean(solution.mean, weights))


def _scatter(ax: Axes, x: Floats, y: Floats, in_logs: bool, has_zeros: bool) -> None:
    shown = y > 0 if in_logs else slice(None)
    label = "Observations with positive flow" if has_zeros else "Observations"
    alpha = float(np.clip(2_000 / len(x[shown]), 0.15, 0.7))
    ax.scatter(x[shown], y[shown], s=5, c=GREY, alpha=alpha, lw=0, rasterized=True, label=label)


def _draw_bins(ax: Axes, x: Floats, y: Floats, in_logs: bool, has_zeros: bool) -> None:
    empty = (y <= 0) & in_logs
    label = "Bin means, zeros included" if has_zeros else "Bin means"
    ax.plot(
        x[~empty],
        y[~empty],
        "o",
        ms=5,
        color=COLOURS[0],
        mec="white",
        mew=0.5,
        zorder=3,
        label=label,
    )
    if empty.any():
        floor = np.full(empty.sum(), 0.015)
        edge = ax.get_xaxis_transform()
        ax.plot(
            x[empty], floor, "v", ms=5, color=COLOURS[0], transform=edge, label="Bins with no flow"
        )


def _choose_term(terms: list[str], term: str | None) -> str:
    if not terms:
        raise OptionError("The model has no regressor to plot against.")
    if term is None:
        return next((each for each in terms if "dist" in each.lower()), terms[0])
    if term not in terms:
        raise OptionError(f"The fit has no term {term!r}; it has {listing(terms, 15)}.")
    return term


def _log_of(expression: str) -> str | None:
    match = re.fullmatch(r"(?:np\.)?log\(`?([^()`]+)`?\)", expression)
    return match[1] if match else None


def _outcome_name(fit: Fit, labels: Labels) -> str:
    name = fit.__maketables_depvar__
    if not state_of(fit).specification.is_exponential:
        name = _log_of(name) or name
    return axis_name(fit, name, labels)


def axis_name(fit: Fit, name: str, labels: Labels) -> str:
    data = fit._state.data
    if name in (labels or {}) or not isinstance(data, Flows) or name not in ("flow", "distance"):
        return label_of(name, labels)
    unit = data._parts.distance_unit if name == "distance" else None
    return name.capitalize() + (f" ({unit})" if unit else "")
