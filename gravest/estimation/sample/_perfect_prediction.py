"""Find every row of a binary model that only infinite coefficients can fit.

With `s` = 1 for the ones and -1 for the zeros, a row is separated if some combination `v` of the
regressors and fixed effects has `s v >= 0` in all rows and `s v > 0` in that row (Albert and
Anderson, 1984). Given some rows that are known not to be, the `tied` ones, minimise

    sum over tied rows of v**2  +  sum over the others of max(1 - s v, 0)**2.

At the minimum the shortfalls `1 - s v`, times `s`, balance every column up to the tied rows, so no
row with a positive shortfall can be separated, and it is tied too. If there is no such row, `v` is
zero on the tied rows and separates all the others. Each step is a least-squares fit on some of the
rows, so the fixed effects are absorbed and never stored.
"""

from typing import NamedTuple

import numpy as np

from gravest._base._errors import ConvergenceError, DataError, FormulaError
from gravest.numerics._types import Floats, Mask
from gravest.numerics.absorb._absorber import Absorber
from gravest.numerics.effects._graph import Grouping

from ._design import Status
from ._sample import Sample

_MOST_STEPS = 500
# Shortfalls are of order one. Below the first they are rounding; above the second they are not.
_ROUNDING, _CLEAR = 1e-9, 1e-6
# A combination of regressors is zero on some rows if it is this small beside them.
_NULL_BELOW = 1e-9


def drop_perfectly_predicted(sample: Sample) -> Sample:
    if sample.n_rows:
        rows = unanimous_levels(sample.effects, sample.outcome).rows
        sample = sample.without(rows, Status.SEPARATED)
    if not sample.n_rows:
        return sample
    if not sample.absorbs_dummies_only:
        raise FormulaError("A binary model absorbs no slopes. Write i(group, x) as a regressor.")
    if len(sample.effects) < 2 and not len(sample.design.regressors):
        return sample
    regressors = sample.design.regressors.on_rows(sample.take).to_array()
    if sample.effects:
        regressors = regressors - np.median(regressors, axis=1, keepdims=True)
    separated = _separated(sample.absorber, regressors, 2 * sample.outcome - 1)
    sample.absorber.release()
    if separated.all():
        raise DataError(
            "No row is left to estimate on: all are separated, as the model predicts every outcome "
            "perfectly. Use fewer terms or fixed effects, or gv.ols for a linear probability model."
        )
    return sample.without(separated, Status.SEPARATED)


class Unanimous(NamedTuple):
    """The `rows` of such levels, and for each effect the sign of each level's infinity, or 0."""

    rows: Mask
    signs: list[Floats]


def unanimous_levels(effects: list[Grouping], outcome: Floats) -> Unanimous:
    """Levels with only zeros or only ones, once the rows of earlier such levels are gone: the
    common case, and the cheap one.
    """
    votes, signs = 2 * outcome - 1, [np.zeros(effect.size) for effect in effects]
    while True:
        gone = np.zeros(len(votes), dtype=bool)
        for effect, own in zip(effects, signs, strict=True):
            net, cast = (np.bincount(effect.codes, v, effect.size) for v in (votes, np.abs(votes)))
            agreed = (np.abs(net) == cast) & (cast > 0)
            own[agreed] = np.sign(net[agreed])
            gone |= agreed[effect.codes]
        if not gone.any():
            return Unanimous(votes == 0, signs)
        votes[gone] = 0


def _separated(absorber: Absorber, regressors: Floats, signs: Floats) -> Mask:
    tied, margins = np.zeros(len(signs), dtype=bool), np.zeros(len(signs))
    for _ in range(_MOST_STEPS):
        gaps = ~tied - margins
        active = tied | (gaps > -_ROUNDING)
        if np.abs(gaps[active]).max(initial=0) < _CLEAR:
            return ~tied
        step = signs * _fit(absorber, regressors, signs * gaps, active)
        shortfalls = np.where(active & ~tied, gaps - step, 0.0)
        if shortfalls.min() > -_ROUNDING and shortfalls.max() > _CLEAR:
            tied |= shortfalls > max(1e-3 * shortfalls.max(), _CLEAR)
            if tied.all():
                return ~tied
            margins[:] = 0
        else:
            margins += _best_length(gaps, step, tied) * step
    raise ConvergenceError(
        "The check for perfect prediction did not settle. Look for extreme regressor values."
    )


def _fit(absorber: Absorber, regressors: Floats, target: Floats, rows: Mask) -> Floats:
    """The least-squares fit of `target` on these rows, continued to all."""
    layout = absorber.layout
    absorber.set_weights(layout.pack(rows.astype(np.float64)))
    cells = layout.pack(np.vstack([regressors, target * rows]))
    absorber.partial_out(cells)
    within = layout.unpack(cells)
    fitted = target * rows - within[-1]
    if not len(regressors):
        return fitted
    sizes = np.sqrt(np.einsum("ki,ki,i->k", regressors, regressors, rows))
    units = np.append(np.where(sizes > 0, sizes, np.inf), 1.0)
    triangle = np.asarray(np.linalg.qr(within.compress(rows, axis=1).T / units, mode="r"))
    left, values, right = np.linalg.svd(triangle[:, :-1], full_matrices=False)
    clear = values > _NULL_BELOW
    slopes = (triangle[:, -1] @ left[:, clear] / values[clear]) @ right[clear]
    return fitted + (slopes / units[:-1]) @ within[:-1]


def _best_length(gaps: Floats, step: Floats, tied: Mask) -> float:
    """The objective's slope along the step is piecewise linear: Newton's method finds its zero."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(60):
        left = gaps - length * step
        moving = step * (tied | (left > 0))
        descent, curvature = float(moving @ left), float(moving @ moving)
        if abs(descent) <= 1e-12 * length * curvature:
            break
        low, high = (length, high) if descent > 0 else (low, length)
        proposed = length + descent / curvature
        length = proposed if low < proposed < high else (low + high) / 2
    return length
