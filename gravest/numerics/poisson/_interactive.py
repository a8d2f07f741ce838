"""Poisson regression with interactive fixed effects, on the pairs that are observed.

    log mean_ij = log start_ij + x_ij'b + row_i + column_j + u_i'v_j

Zeros would drive the factors to infinity, so the loss is half the deviance plus
`penalty * (|u|² + |v|²) / 2`: a normal prior. It is minimised by rounds of L-BFGS. Each round
first rescales the parameters by their curvature, a location at a time, as a large own flow ties
together the location's parameters as an origin and as a destination.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.sparse.linalg import svds

from gravest._base._errors import ConvergenceError
from gravest._base._threads import single_threaded
from gravest.numerics._types import Floats
from gravest.numerics.poisson._grid import PairGrid

_STEPS = 20
_MAX_ROUNDS = 1_000
# A trial step may overshoot. Beyond this index the mean is continued along its tangent.
_LARGEST_INDEX = 40.0


class Factors(NamedTuple):
    """For each location, its additive effect and then its factors, at either end."""

    slopes: Floats
    origins: Floats
    destinations: Floats


class Interactive:
    """`regressors` has a row for each term. Pairs whose `start` is zero stay zero."""

    def __init__(
        self, grid: PairGrid, counts: Floats, start: Floats, regressors: Floats, penalty: float
    ) -> None:
        self._grid = grid
        self._counts = np.where(start > 0, counts, 0.0)
        self._start = start
        self._penalty = penalty
        self._regressors = np.reshape([self._centred(x) for x in regressors], (-1, len(counts)))
        ratios = self._counts / np.where(start > 0, start, 1)
        self._saturated = (special.xlogy(self._counts, ratios) - self._counts).sum()

    def fit(self, rank: int, tolerance: float, earlier: Factors | None = None) -> Factors:
        """Stops when a round lowers the loss by less than the share `tolerance`.

        The loss is not convex. This is the minimum reached from `earlier`, a fit of no higher
        rank, and the leading factors of its residuals.
        """
        with single_threaded():
            point = self._extended(earlier, rank)
            loss = self._loss(point)[0]
            for _ in range(_MAX_ROUNDS):
                before = loss
                point, loss = self._round(point)
                if before - loss <= tolerance * max(loss, 1.0):
                    return point
        raise ConvergenceError("The interactive effects did not converge. Lower rank.")

    def mean(self, point: Factors) -> Floats:
        return self._start * np.exp(np.minimum(self._index(point), _LARGEST_INDEX))

    def _centred(self, values: Floats) -> Floats:
        """Less its means by origin and destination, which the additive effects absorb."""
        totals = self._grid.totals(self._start)
        for axis in (0, 1, 0, 1):
            sums = self._grid.totals(values * self._start)[axis]
            means = sums / np.where(totals[axis] > 0, totals[axis], 1)
            values = values - means[self._grid.ends[axis]]
        return values

    def _index(self, point: Factors) -> Floats:
        ones = np.ones((self._grid.size, 1))
        index = self._grid.products(
            np.hstack([ones, point.origins]),
            np.hstack([point.destinations[:, :1], ones, point.destinations[:, 1:]]),
        )
        for slope, values in zip(point.slopes, self._regressors, strict=True):
            index += slope * values
        return index

    def _loss(self, point: Factors) -> tuple[float, Factors]:
        """And its gradient."""
        index = self._index(point)
        loss = self._saturated - self._counts @ index
        if index.max() > _LARGEST_INDEX:
            loss += np.exp(_LARGEST_INDEX) * (self._start @ np.maximum(index - _LARGEST_INDEX, 0))
            np.minimum(index, _LARGEST_INDEX, out=index)
        errors = np.exp(index, out=index)
        errors *= self._start
        loss += errors.sum()
        errors -= self._counts
        matrix = self._grid.matrix(errors)
        by_origin = matrix @ _loadings(point.destinations)
        by_destination = matrix.T @ _loadings(point.origins)
        for gradient, own in ((by_origin, point.origins), (by_destination, point.destinations)):
            loss += self._penalty * (own[:, 1:] ** 2).sum() / 2
            gradient[:, 1:] += self._penalty * own[:, 1:]
        return loss, Factors(self._regressors @ errors, by_origin, by_destination)

    def _scales(self, point: Factors) -> tuple[Floats, Floats]:
        """Inverse square roots of the curvature: of each slope, and of each location's block."""
        mean = self.mean(point)
        matrix = self._grid.matrix(mean)
        size, width = point.origins.shape
        as_origin = _loadings(point.destinations)
        as_destination = _loadings(point.origins)
        own = matrix.diagonal()[:, None, None] * _outer(as_origin, as_destination)
        rows = matrix @ _outer(as_origin, as_origin).reshape(size, -1)
        columns = matrix.T @ _outer(as_destination, as_destination).reshape(size, -1)
        blocks = np.block(
            [[rows.reshape(own.shape), own], [own.transpose(0, 2, 1), columns.reshape(own.shape)]]
        )
        diagonal = np.arange(2 * width)
        blocks[:, diagonal, diagonal] *= 1 + 1e-9
        blocks[:, diagonal, diagonal] += self._penalty
        slopes = (self._regressors**2 @ mean + self._penalty) ** -0.5
        return slopes, np.linalg.inv(np.linalg.cholesky(blocks))

    def _round(self, point: Factors) -> tuple[Factors, float]:
        slope_scales, roots = self._scales(point)
        terms = len(slope_scales)

        def moved(step: Floats) -> Factors:
            by_location = (step[terms:].reshape(len(roots), 1, -1) @ roots)[:, 0]
            origins, destinations = np.hsplit(by_location, 2)
            return Factors(
                point.slopes + step[:terms] * slope_scales,
                point.origins + origins,
                point.destinations + destinations,
            )

        def objective(step: Floats) -> tuple[float, Floats]:
            loss, gradient = self._loss(moved(step))
            by_location = roots @ np.hstack([gradient.origins, gradient.destinations])[..., None]
            return loss, np.append(gradient.slopes * slope_scales, by_location)

        found = optimize.minimize(
            objective,
            np.zeros(terms + 2 * point.origins.size),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _STEPS, "maxls": 50, "ftol": 1e-12},
        )
        return moved(found.x), found.fun

    def _extended(self, point: Factors | None, rank: int) -> Factors:
        if point is None:
            point = Factors(np.zeros(len(self._regressors)), *np.zeros((2, self._grid.size, 1)))
        added = rank + 1 - point.origins.shape[1]
        if not added:
            return point
        mean = self.mean(point)
        rows, columns = (total + self._penalty for total in self._grid.totals(mean))
        origins, destinations = self._grid.ends
        residuals = (self._counts - mean) / np.sqrt(rows[origins] * columns[destinations])
        left, _, right = svds(self._grid.matrix(residuals + 1e-12), added, random_state=0)
        return point._replace(
            origins=np.hstack([point.origins, left]),
            destinations=np.hstack([point.destinations, right.T]),
        )


def _loadings(other_end: Floats) -> Floats:
    """What multiplies a location's effect and factors: one, and the other end's factors."""
    return np.hstack([np.ones((len(other_end), 1)), other_end[:, 1:]])


def _outer(left: Floats, right: Floats) -> Floats:
    return left[:, :, None] * right[:, None, :]
