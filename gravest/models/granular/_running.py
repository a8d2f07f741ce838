"""Means and percentiles of a stream of vectors, in memory that does not grow with the stream."""

import numpy as np

from gravest.numerics._types import Floats

_BINS, _REACH = 1024, 6.0


class RunningDistribution:
    """A histogram for each entry. Bins are 0.012 of `spread` wide at `centre`, and widen out to
    200 spreads from it. Missing values do not count.
    """

    def __init__(self, centre: Floats, spread: Floats) -> None:
        self._centre, self._spread = centre, spread
        self._counts = np.zeros((len(centre), _BINS), dtype=np.uint32)
        self._sums = np.zeros(len(centre))

    def add(self, values: Floats) -> None:
        scores = np.arcsinh((values - self._centre) / self._spread)
        known = np.flatnonzero(np.isfinite(scores))
        bins = np.clip((scores[known] / _REACH + 1) * _BINS / 2, 0, _BINS - 1).astype(np.intp)
        self._counts[known, bins] += 1
        self._sums[known] += values[known]

    def mean(self) -> Floats:
        counts = self._counts.sum(axis=1)
        return self._sums / np.where(counts > 0, counts, np.nan)

    def quantile(self, share: float) -> Floats:
        below = self._counts.cumsum(axis=1, dtype=np.uint32)
        bins = (below >= share * below[:, -1:]).argmax(axis=1)
        values = self._centre + self._spread * np.sinh(((bins + 0.5) * 2 / _BINS - 1) * _REACH)
        return np.where(below[:, -1] > 0, values, np.nan)
