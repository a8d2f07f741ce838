"""How strongly numbers show that a label is a sum, and not a place that resembles one by chance.

A line is one origin's flows, or one destination's, in one period and sector. A real place's flow t
would differ from a sum of others by about t, or by as much as those others stray from fixed
proportions if that is less. Agreement within a window of width w is then a chance of w / t, and
the line's evidence is log(t / w). Lines add up, and each line that disagrees takes some away. Small
counts, repeated values and proportional lines thus prove little, however well they add up.
"""

from dataclasses import dataclass

import numpy as np

from gravest.numerics._types import Floats, Mask

NO_FIT = -np.inf
# Published tables have misprints, so not every line must agree.
_AGREEING = 2 / 3
_MISFIT = 3.0
_MOST_A_LINE = np.log(1_000)
_MOST_FOR_A_COPY = 2.0
# What single precision leaves of a sum.
_PRECISION = 1e-6
# The shares of a total that its parts may lack: a few small flows, or all that are suppressed.
SLIGHT = 0.02
LARGE = 0.25


@dataclass(frozen=True)
class Comparison:
    """For each line: what the label states, and the sum of the parts that it may stand for."""

    stated: Floats
    summed: Floats
    parts: Floats
    spread: Floats
    has_suppressed: Mask
    unit: float

    def evidence(self, lacking: float = 0.0) -> float:
        """The log of the odds, or `NO_FIT`. The parts may fall short by the share `lacking`."""
        size = np.abs(self.stated)
        exact = _PRECISION * size
        rounded = exact + rounding_error(self.parts, self.unit)
        short = np.where(self.has_suppressed, LARGE, lacking) * size
        # Each further window is one more chance of a coincidence.
        return max(
            self._within(exact, exact, excuse=True),
            self._within(rounded, rounded, excuse=True) - 0.5,
            self._within(rounded + min(lacking, SLIGHT) * size / 4, rounded + short) - 1,
        )

    def _within(self, below: Floats, above: Floats, excuse: bool = False) -> float:
        size, gap = np.abs(self.stated), self.stated - self.summed
        counts = (size > 0) | (self.summed != 0)
        fits = counts & (gap >= -below) & (gap <= above)
        misfits = counts & ~fits & ~(excuse & self.has_suppressed & (gap > 0))
        weight = np.maximum(size, np.abs(self.summed))
        for share in (np.ones(len(size)), weight):
            if not fits.any() or share[fits].sum() < _AGREEING * share[fits | misfits].sum():
                return NO_FIT
        lines = np.flatnonzero(fits & (size > 0))
        lines = lines[np.unique(size[lines], return_index=True)[1]]
        width = (below + above + self.unit)[lines]
        most = np.where(self.parts[lines] > 1, _MOST_A_LINE, _MOST_FOR_A_COPY)
        alone = np.minimum(np.log(np.maximum(size[lines] / width, 1)), most)
        further = np.minimum(np.log(np.maximum(self.spread[lines] / width, 1)), alone)
        # One line's agreement is a coincidence even if all lines are proportional.
        odds = further.sum() + (alone - further).max(initial=0)
        return float(odds - _MISFIT * misfits.sum())


def compare(stated: Floats, parts: Floats, has_suppressed: Mask, unit: float) -> Comparison:
    """`parts` has a row for each line."""
    summed = parts.sum(axis=1)
    shares = parts.sum(axis=0) / (summed.sum() or 1)
    spread = 4 * np.linalg.norm(parts - np.outer(summed, shares), axis=1)
    return Comparison(stated, summed, (parts != 0).sum(axis=1), spread, has_suppressed, unit)


def rounding_error(parts: Floats, unit: float) -> Floats:
    """The worst case for a few parts, and 3.5 standard deviations for many."""
    return unit * np.minimum((parts + 1) / 2, np.sqrt(parts + 1))


def unit_of(values: Floats) -> float:
    """What all values are multiples of, such as 10 or 0.1, or else zero."""
    values = np.abs(values[np.isfinite(values)])
    for decimals in range(7):
        scaled = values * 10.0**decimals
        if scaled.max(initial=0) > 2**53:
            break
        if np.allclose(scaled, whole := np.round(scaled), rtol=1e-13, atol=0):
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10**decimals
    return 0.0
