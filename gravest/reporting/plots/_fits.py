"""Figures of one fit against its data."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gravest._base._errors import OptionError, listing
from gravest._base._settings import require_limited
from gravest.data.flows._flows import Flows, table_of
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.fit._histograms import Histogram, histogram, tiled_histogram
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._formula import log_of
from gravest.numerics._types import Floats
from gravest.reporting._labels import Labels, label_of
from gravest.reporting.plots.drawing._axes import COLOURS, GREY, axes_or_new, finish, log_scale
from gravest.reporting.tables._estimate_cells import number_style

_MAX_POINTS = 30_000
_OUR_COLUMNS = ("flow", "distance", "commuting_cost")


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
    require_limited("bins", "bins", bins, 1)
    state = state_of(fit)
    if state.specification.is_binary:
        raise OptionError("This plot is for flows. For a binary model, see gv.plot.fitted.")
    term = _choose_term(list(state.slopes.index), term)
    slope, exponential = float(fit.coef()[term]), state.specification.is_exponential
    sums, has_zeros, single = _observations(fit, term, points)
    in_logs = exponential or log_of(fit.__maketables_depvar__) is not None
    variable = log_of(term)

    def horizontal(x: Floats) -> Floats:
        return np.exp(x) if variable else x

    centre = sums.moment.sum() / sums.mass.sum()

    def vertical(x: Floats, outcome: Floats, mean: Floats) -> Floats:
        line = slope * (x - centre)
        if exponential:
            return np.exp(line) * outcome / mean
        return np.exp(line + outcome - mean) if in_logs else line + outcome - mean

    ax = axes_or_new(ax)
    if single is not None:
        _scatter(ax, horizontal(single[0]), vertical(*single), in_logs, has_zeros)
    binned = _bin(sums, bins)
    _draw_bins(ax, horizontal(binned.position), vertical(*binned), in_logs, has_zeros)
    ends = np.linspace(binned.position.min(), binned.position.max(), 50)
    style = number_style(fit.se()[term], 3)
    estimate = f"slope {slope:{style}} ({fit.se()[term]:{style}})".replace("-", "−")
    label = f"{state_of(fit).estimator_label}: {estimate}"
    ax.plot(horizontal(ends), vertical(ends, *np.ones((2, 50))), color=COLOURS[1], label=label)
    if variable:
        log_scale(ax, "x")
    if in_logs:
        log_scale(ax, "y")
    removed = ["fixed effects"] * bool(fit.fixef()) + ["controls"] * (len(state.slopes) > 1)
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
    require_limited("bins", "bins", bins, 1)
    exponential = state_of(fit).specification.is_exponential
    from_logs = not exponential and log_of(fit.__maketables_depvar__) is not None
    level, in_logs = np.exp if from_logs else np.asarray, exponential or from_logs
    sums, has_zeros, single = _observations(fit, None, points)
    ax = axes_or_new(ax)
    if single is not None:
        _scatter(ax, level(single[2]), level(single[1]), in_logs, has_zeros)
    binned = _bin(sums, bins)
    _draw_bins(ax, level(binned.fitted), level(binned.observed), in_logs, has_zeros)
    ends = level(binned.fitted[[0, -1]])
    ax.plot(ends, ends, color=COLOURS[1], label="Observed = fitted")
    if in_logs:
        log_scale(ax, "x")
        log_scale(ax, "y")
    name = _outcome_name(fit, labels)
    name = "flow" if name == "Flow" else name
    return finish(ax, f"Fitted {name}", f"Observed {name}")


def _observations(fit: Fit, term: str | None, points: bool | None) -> tuple[Histogram, bool, Any]:
    """Sums over a term, or else over the fitted index; whether any flow is zero; and, if single
    rows are to be drawn, their values, outcomes and means.
    """
    state = state_of(fit)
    if isinstance(state, TiledState) and not points:
        mean = state.mean()
        return tiled_histogram(mean, term), mean.sample.skeleton.n_rows < fit.nobs, None
    solution = memory_state_of(fit).solution()
    sample, exponential = solution.sample, state.specification.is_exponential
    positive = np.count_nonzero(sample.outcome) if exponential else sample.n_rows
    if term is None:
        values = np.log(np.maximum(solution.mean, 1e-300)) if exponential else solution.mean
    else:
        values = sample.take(sample.design.regressors.column(sample.design.terms.index(term)))
    if points is None:
        points = bool((positive if term is None else sample.n_rows) <= _MAX_POINTS)
    sums = histogram(solution, values, fit.estimator == "gamma" and term is not None)
    return (
        sums,
        bool(positive < sample.n_rows),
        (values, sample.outcome, solution.mean) if points else None,
    )


def _bin(sums: Histogram, count: int) -> _Bins:
    """Bins that balance equal width, equal numbers of rows and equal shares of the flow."""
    if count < 2:
        raise OptionError(f"bins must be at least 2, not {count}.")
    shares = sums.rows / sums.rows.sum() + sums.mass / sums.mass.sum() + 1 / len(sums.rows)
    codes = (count * (shares.cumsum() - shares) / shares.sum()).astype(np.intp)
    used = np.bincount(codes, sums.rows) > 0
    wide = Histogram(*(np.bincount(codes, column)[used].astype(np.float64) for column in sums))
    return _Bins(wide.moment / wide.mass, wide.outcome / wide.weight, wide.mean / wide.weight)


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


def _outcome_name(fit: Fit, labels: Labels) -> str:
    name = fit.__maketables_depvar__
    if not state_of(fit).specification.is_exponential:
        name = log_of(name) or name
    return axis_name(fit, name, labels)


def axis_name(fit: Fit, name: str, labels: Labels) -> str:
    data = state_of(fit).data
    if name in (labels or {}) or not isinstance(data, Flows) or name not in _OUR_COLUMNS:
        return label_of(name, labels)
    unit = table_of(data).parts.distance_unit if name == "distance" else None
    return name.capitalize().replace("_", " ") + (f" ({unit})" if unit else "")
