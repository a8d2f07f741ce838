"""The normal equations of any effects with slopes, by sparse products over the cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gravest._base._threads import in_threads
from gravest.numerics._types import Codes, Floats
from gravest.numerics.absorb._absorber import Absorber
from gravest.numerics.absorb._elimination import Elimination, Operator, reciprocal
from gravest.numerics.absorb._general import approximate_inverse
from gravest.numerics.absorb._layout import Layout

from ._basis import Levels

# Up to these sizes and operations, the Schur complement is formed and factorised as it is.
_MOST_DENSE, _MOST_WORK = 2_500, 3e10
_CELLS_AT_ONCE = 2_000_000
_ZERO_PIVOT = 1e-9


class Column(NamedTuple):
    """A parameter for each level, at `places` in an effects vector. It multiplies the `values`,
    or one if there are none, and `weighted` are those times the weights.
    """

    levels: Levels
    places: Codes
    values: Floats | None
    weighted: Floats


class Columns(NamedTuple):
    """`squares` are their sums of squares under the `weights`, as an effects vector."""

    remaining: list[Column]
    eliminated: list[Column]
    squares: Floats
    weights: Floats


class Equations(Elimination):
    """The columns of one factor, which are orthogonal within its levels, are eliminated.

    Its own vectors hold the remaining columns' parameters, and then the eliminated ones'.
    """

    def set_columns(self, columns: Columns) -> None:
        self._weights = columns.weights
        self.order = np.concatenate(
            [each.places for each in columns.remaining + columns.eliminated]
        )
        count = sum(each.levels.size for each in columns.remaining)
        self.remaining, self.eliminated = slice(0, count), slice(count, None)
        totals = columns.squares[self.order]
        # A factorisation that knows nothing of some parameters would never move them.
        if self._factorisation and not np.array_equal(totals > 0, self.totals > 0):
            self._factorisation = None
        self.totals = totals

    def release(self) -> None:
        """Let go of the arrays that hold the weights."""
        self._weights = np.empty(0)


class ListedEquations(Equations):
    """`plain` absorbs the intercepts alone, and lends its preconditioner to large problems."""

    patience, stale_after = 25, 40

    def __init__(self, plain: Absorber) -> None:
        self._plain = plain
        self._patterns: dict[str, sparse.csr_array] = {}

    def set_columns(self, columns: Columns) -> None:
        super().set_columns(columns)
        self._others = self._matrix("remaining", columns.remaining)
        self._own = self._matrix("eliminated", columns.eliminated)

    def _matrix(self, name: str, columns: Sequence[Column]) -> sparse.csr_array:
        """A row for each cell. New weights change its values only."""
        count, width = self._weights.size, len(columns)
        if name not in self._patterns:
            kind = np.int32 if count * width < 2**31 else np.int64
            indices, start = np.empty((count, width), kind), 0
            for position, column in enumerate(columns):
                indices[:, position] = column.levels.in_cells() + start
                start += column.levels.size
            entries = (
                np.ones(indices.size),
                indices.ravel(),
                np.arange(count + 1, dtype=kind) * width,
            )
            self._patterns[name] = sparse.csr_array(entries, (count, start))
        matrix = self._patterns[name]
        for position, column in enumerate(columns):
            if column.values is not None:
                matrix.data[position::width] = column.values.ravel()
        return matrix

    def _each(self, function: Callable[[Floats], Floats], effects: Floats) -> Floats:
        return np.array(in_threads(function, list(effects), self._weights.size))

    def _sums(self, matrix: sparse.csr_array, cells: Floats) -> Floats:
        return matrix.T @ (cells * self._weights.ravel())

    def _to_eliminated(self, effects: Floats) -> Floats:
        return self._each(lambda each: self._sums(self._own, self._others @ each), effects)

    def _to_remaining(self, effects: Floats) -> Floats:
        return self._each(lambda each: self._sums(self._others, self._own @ each), effects)

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        def multiply(each: Floats) -> Floats:
            cells = self._others @ each
            cells -= self._own @ (self._sums(self._own, cells) * inverse)
            return self._sums(self._others, cells)

        return self._each(multiply, effects)

    def _factorise(self) -> Operator:
        count = self._others.shape[1]
        if count <= _MOST_DENSE and self._own.shape[1] * count**2 <= _MOST_WORK:
            return self._dense_inverse()
        return self._inverse_of_intercepts()

    def _dense_inverse(self) -> Operator:
        unit = np.sqrt(reciprocal(self.totals[self.remaining]))
        weighted = sparse.diags_array(self._weights.ravel()) @ self._others
        schur = (self._others.T @ weighted).toarray()
        shares = sparse.diags_array(np.sqrt(reciprocal(self.totals[self.eliminated])))
        links, step = (shares @ (self._own.T @ weighted)).tocsr(), _CELLS_AT_ONCE // len(unit)
        for start in range(0, links.shape[0], step):
            part = links[start : start + step].toarray()
            schur -= part.T @ part
        schur *= np.outer(unit, unit)
        factor, order, rank, _ = linalg.lapack.dpstrf(schur, tol=_ZERO_PIVOT)
        # LAPACK accepts a first pivot of any size. Parameters that are left free are tied down.
        rank *= bool(schur.diagonal().max() > _ZERO_PIVOT)
        factor[rank:, rank:] = np.eye(len(unit) - rank)
        order -= 1

        def precondition(residual: Floats) -> Floats:
            solved = np.empty_like(residual)
            scaled = (residual * unit)[:, order].T
            solved[:, order] = linalg.cho_solve((factor, False), scaled, check_finite=False).T
            return solved * unit

        return precondition

    def _inverse_of_intercepts(self) -> Operator:
        """Slopes are orthogonal to their own intercepts, so the diagonal serves for them."""
        plain, diagonal = self._plain, reciprocal(self.totals[self.remaining])
        layout, places = plain.layout, self.order[self.remaining]
        inside = np.flatnonzero(places < layout.n_levels)
        if len(layout.blocks) < 2 or not len(inside):
            return lambda residual: residual * diagonal
        if isinstance(plain, Elimination):
            plain.set_weights(self._weights.copy())
            solve = plain.approximate_solver()
        else:
            cells = np.arange(self._weights.size)
            listed = Layout(cells.shape, layout.levels_at(cells), layout.sizes)
            solve = approximate_inverse(listed, self._weights.ravel(), slice(None))

        def precondition(residual: Floats) -> Floats:
            padded = np.zeros((len(residual), layout.n_levels))
            padded[:, places[inside]] = residual[:, inside]
            solved = residual * diagonal
            solved[:, inside] = solve(padded)[:, places[inside]] * (diagonal[inside] > 0)
            return solved

        return precondition
