"""Regressors less their fit on the fixed effects, as cells of a layout.

Stored columns are overwritten by their residuals. Dummies never are: with X the dummies, D the
effects' dummies and R the effects removed, all that is needed of `X - D R` follows from sums by
level, such as `D'W(X - D R) = D'W X - D'W D R`. Such differences lose digits where the effects
explain nearly all of a column, so callers ask whether the residuals `are_precise`.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gravest._base._threads import in_threads
from gravest.numerics._linear import cross_product
from gravest.numerics._regressors import Regressors
from gravest.numerics._selection import Selection
from gravest.numerics._types import Codes, Floats

from ._absorber import Absorber, LevelAbsorber, Moments
from ._layout import Layout, inner

# Residuals keep ten digits if they have this share of the dummies' own sums of squares.
_SMALLEST_SHARE = 1e-6


class Products(NamedTuple):
    """Under some weights: the columns' sums by level, and their sums of products."""

    sums: Floats
    products: Floats

    @property
    def moments(self) -> Moments:
        return Moments(self.sums, np.abs(np.diag(self.products)))


class DummyCells:
    """The entries of dummies that are not zero. Each sum over them is one sparse product."""

    def __init__(self, layout: Layout, regressors: Regressors, rows: Selection) -> None:
        self.positions = np.delete(np.arange(regressors.count), regressors.positions)
        self.count, self._layout = len(self.positions), layout
        own = np.full(regressors.count, -1)
        own[self.positions] = np.arange(self.count)
        # Shifted by one, so that holes are empty.
        blocks = [
            (
                layout.pack(each.renumbered(own).columns + np.int32(1), among=rows).ravel(),
                None if each.values is None else layout.pack(each.values, among=rows).ravel(),
            )
            for each in regressors.dummies
        ]
        self._size = int(np.prod(layout.shape))
        entries = [self._entries([block]) for block in blocks]
        columns, cells, values = (
            entries[0] if len(entries) == 1 else map(np.hstack, zip(*entries, strict=True))
        )
        self._matrix = self._summing(columns, cells, values, self.count)
        self._is_binary = all(each.values is None for each in regressors.dummies)
        self.largest = np.ones(self.count)
        if not self._is_binary:
            self.largest[:] = 0
            np.maximum.at(self.largest, columns, np.abs(values))
        self._by_level = [
            self._summing(columns * np.int64(size) + levels, cells, values, self.count * size)
            for levels, size in zip(layout.levels_at(cells), layout.sizes, strict=True)
        ]
        self._by_two = None
        if len(blocks) > 1 or not self._is_binary:
            both = [self._entries(list(two)) for two in product(blocks, repeat=2)]
            keys, cells, values = map(np.hstack, zip(*both, strict=True))
            self._by_two = self._summing(keys, cells, values, self.count**2)

    def _entries(self, blocks: list[tuple[Codes, Floats | None]]) -> tuple[Codes, Codes, Floats]:
        """Where all these blocks have an entry: their columns as one number, and their product."""
        cells = np.flatnonzero(np.logical_and.reduce([codes > 0 for codes, _ in blocks]))
        columns, values = np.zeros(len(cells), dtype=np.int64), np.ones(len(cells))
        for codes, own in blocks:
            columns *= self.count
            columns += codes.take(cells) - 1
            values = values if own is None else values * own.take(cells)
        return columns, cells.astype(np.int32 if self._size < 2**31 else np.int64), values

    def _summing(self, keys: Codes, cells: Codes, values: Floats, size: int) -> sparse.coo_array:
        kind = cells.dtype if size < 2**31 else np.int64
        return sparse.coo_array((values, (keys.astype(kind), cells)), (size, self._size))

    def index(self, slopes: Floats) -> Floats:
        return np.reshape(self._matrix.T @ slopes, self._layout.shape)

    def totals(self, weights: Floats) -> Floats:
        return np.atleast_1d(self._matrix @ weights.ravel())

    def level_sums(self, weights: Floats) -> Floats:
        parts = in_threads(lambda each: each @ weights.ravel(), self._by_level, self._matrix.nnz)
        return np.hstack(
            [np.empty((self.count, 0)), *(np.reshape(p, (self.count, -1)) for p in parts)]
        )

    def products(self, weights: Floats) -> Floats:
        if self._by_two is None:
            return np.diag(self.totals(weights))
        return np.reshape(self._by_two @ weights.ravel(), (self.count, self.count))


class Residuals:
    """`removed` has a row of effects for each column, and `stored` is net of its rows already."""

    def __init__(self, absorber: Absorber, regressors: Regressors, rows: Selection) -> None:
        """The layout holds these `rows` of the regressors."""
        self.absorber, self.layout = absorber, absorber.layout
        if not isinstance(absorber, LevelAbsorber):
            regressors = Regressors.of(regressors.to_array())
        self.positions = regressors.positions
        self.stored = self.layout.pack(regressors.stored, copy=True, among=rows)
        self.dummies = None
        if len(regressors.stored) < regressors.count:
            self.dummies = DummyCells(self.layout, regressors, rows)
        self.removed = np.zeros((regressors.count, self.layout.n_levels))
        self._squares = np.zeros(regressors.count)

    def __len__(self) -> int:
        return len(self.removed)

    def under(self, weights: Floats) -> Products:
        """The weights may have any sign, and become the absorber's."""
        self.absorber.set_weights(weights)
        flat = self.stored.reshape(len(self.stored), weights.size)
        sums = self.absorber.moments(self.stored).sums
        return self.with_dummies(Products(sums, cross_product(flat, weights.ravel())))

    def with_dummies(self, stored: Products) -> Products:
        """From the stored columns' sums under the absorber's weights, to those of all."""
        if self.dummies is None:
            return stored
        absorber, dummies, weights = self.absorber, self.dummies, self.absorber.weights
        assert isinstance(absorber, LevelAbsorber)
        own, others = dummies.positions, self.positions
        removed = self.removed[own] if len(others) else self.removed
        sums, products = dummies.level_sums(weights), dummies.products(weights)
        self._squares[own] = np.diag(products)
        if removed.any():
            products -= removed @ sums.T
            sums -= absorber.normal_product(removed)
            products -= sums @ removed.T
            products = (products + products.T) / 2
        if not len(others):
            return Products(sums, products)
        whole = Products(np.empty_like(self.removed), np.empty((len(self), len(self))))
        whole.sums[own], whole.sums[others] = sums, stored.sums
        mixed = np.array([dummies.totals(weights * x) for x in self.stored])
        mixed -= stored.sums @ removed.T
        whole.products[np.ix_(own, own)] = products
        whole.products[np.ix_(others, others)] = stored.products
        whole.products[np.ix_(others, own)] = mixed
        whole.products[np.ix_(own, others)] = mixed.T
        return whole

    def centre(self, weights: Floats) -> Floats:
        """Take the stored columns' means out, so that tolerances are relative to their spread."""
        if not self.layout.blocks:
            return np.zeros(len(self.stored))
        means = np.array([inner(weights, column) for column in self.stored]) / weights.sum()
        for column, mean in zip(self.stored, means, strict=True):
            column -= mean
        self.removed[self.positions, self.layout.blocks[0]] += means[:, None]
        return means

    def partial_out(self, weights: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The sums of products before the effects are removed under these weights, and after."""
        before = self.under(weights)
        projected = self.absorber.regress(self.stored, tolerance, known=before.moments)
        self.removed += projected
        self.absorber.remove(self.stored, projected[self.positions])
        return before.products, self.under(weights).products

    def are_precise(self, products: Floats) -> bool:
        """`products` are the residuals', under the latest weights."""
        if self.dummies is None:
            return True
        own = self.dummies.positions
        unit = np.sqrt(self._squares[own])
        with np.errstate(all="ignore"):
            shares = products[np.ix_(own, own)] / np.outer(unit, unit)
        return bool(np.isfinite(shares).all() and np.linalg.eigvalsh(shares)[0] > _SMALLEST_SHARE)

    def totals(self, weights: Floats) -> Floats:
        """Each residual's weighted sum."""
        totals = np.empty(len(self))
        totals[self.positions] = [inner(column, weights) for column in self.stored]
        if self.dummies is not None:
            explained = self.removed[self.dummies.positions] @ self.layout.sums(weights)
            totals[self.dummies.positions] = self.dummies.totals(weights) - explained
        return totals

    def times(self, slopes: Floats) -> Floats:
        """The cells of one combination of the residuals."""
        cells = np.tensordot(slopes[self.positions], self.stored, 1)
        if self.dummies is not None:
            own = slopes[self.dummies.positions]
            cells += self.dummies.index(own)
            self.absorber.remove(cells[None], (own @ self.removed[self.dummies.positions])[None])
        return cells

    def by_row(self) -> Floats:
        if self.dummies is None:
            return self.layout.unpack(self.stored)
        rows = np.empty((len(self), self.layout.n_rows))
        for row, unit in zip(rows, np.eye(len(self)), strict=True):
            row[:] = self.layout.unpack(self.times(unit))
        return rows
