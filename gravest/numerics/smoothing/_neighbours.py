"""What the flows of nearby places say about a pair."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gravest.numerics._types import Codes, Floats
from gravest.numerics.poisson._grid import PairGrid

from ._totals import ratio

_RINGS = (6, 24)
_DISTRICT = 40
MOST_NEIGHBOURS = max(*_RINGS, _DISTRICT)
# Added to observed and expected counts, so that a ratio of few people stays near one.
_PRIOR_COUNT = 5.0
_NEWTON_STEPS = 3
# How far earlier growth may be expected to move the district's weight from its first estimate.
_PRIOR_DEVIATION = 0.2


class Links(NamedTuple):
    """Each of `places` has the one in `others` as its neighbour of that order, from 0."""

    places: Codes
    others: Codes
    order: Codes


class Neighbours:
    """With no links, all the corrections are nil."""

    def __init__(self, grid: PairGrid, links: Links) -> None:
        def nearest(count: int) -> sparse.csr_array:
            near = links.order < count
            cells = links.places[near], links.others[near]
            return sparse.csr_array((np.ones(near.sum()), cells), (grid.size, grid.size))

        self._grid = grid
        self._rings = [nearest(count) for count in _RINGS] if len(links.places) else []
        self._district = nearest(int(np.clip(len(np.unique(links.places)) // 10, 3, _DISTRICT)))

    def surprises(self, counts: Floats, mean: Floats) -> Floats:
        """Log ratios of counts to means around each pair, which itself is left out: for the
        neighbours of its origin, of its destination, and of both, in each ring.
        """
        grid = self._grid
        matrices = [grid.matrix(np.where(grid.own, 0.0, each)) for each in (counts, mean)]
        rows = []
        for ring in self._rings:
            by_origin = [ring @ each for each in matrices]
            by_destination = [each @ ring.T for each in matrices]
            by_both = [each @ ring.T for each in by_origin]
            for seen, expected in (by_origin, by_destination, by_both):
                rows.append(
                    np.log((grid.read(seen) + _PRIOR_COUNT) / (grid.read(expected) + _PRIOR_COUNT))
                )
        return np.reshape(rows, (len(rows), len(counts)))

    def district_gap(self, flows: Floats, own: Floats) -> Floats:
        """Each origin's share of the `flows` to a destination's district, less its share of `own`
        to the destination. It sums to zero for each destination.
        """
        grid = self._grid
        around = grid.read(grid.matrix(flows) @ self._district.T) * (own > 0)
        district, alone = (shares(grid, each) for each in (around, own))
        return (district - alone) * (grid.totals(around)[1] > 0)[grid.ends[1]]


def shares(grid: PairGrid, flows: Floats) -> Floats:
    """Of each destination's total."""
    return ratio(flows, grid.totals(flows)[1][grid.ends[1]])


def surprise_weights(surprises: Floats, mean: Floats, held_out: Floats) -> Floats:
    """Their coefficients, between 0 and 1, in a Poisson regression of other counts."""
    weights = np.zeros(len(surprises))
    for _ in range(_NEWTON_STEPS):
        fitted = mean * np.exp(weights @ surprises)
        curvature = (surprises * fitted) @ surprises.T + np.eye(len(weights))
        step = np.linalg.solve(curvature, surprises @ (held_out - fitted))
        weights = np.clip(weights + step, 0, 1)
    return weights


def district_weight(neighbours: Neighbours, grid: PairGrid, counts: Floats, fit: Floats) -> float:
    """How far a destination's origins lie from a gravity fit's, towards those of its district."""
    gap = neighbours.district_gap(counts, fit)
    jobs = grid.totals(counts)[1][grid.ends[1]]
    spread = (gap * jobs) @ gap
    return float(np.clip(gap @ (counts - fit) / spread, 0, 1)) if spread > 0 else 0.0


def revised_district_weight(
    prior: float, neighbours: Neighbours, grid: PairGrid, expected: Floats, later: Floats
) -> float:
    """The weight that best explains where growing destinations found their new flows, averaged
    with the `prior` by precision. Errors are clustered by destination.
    """
    before, after = (grid.totals(each)[1] for each in (expected, later))
    gain = np.maximum(after - before, 0)[grid.ends[1]]
    moved = neighbours.district_gap(expected, expected) * gain
    errors = later - shares(grid, expected) * after[grid.ends[1]]
    products, squares = (ratio(grid.totals(moved * each)[1], after) for each in (errors, moved))
    if not squares.any():
        return prior
    estimate = products.sum() / squares.sum()
    # Residuals from the prior, not from the estimate, which one large destination could fit.
    variance = ((products - prior * squares) ** 2).sum() / squares.sum() ** 2
    trust = _PRIOR_DEVIATION**2 / (_PRIOR_DEVIATION**2 + variance)
    return float(np.clip(prior + trust * (estimate - prior), 0, 1))
