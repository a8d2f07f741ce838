"""Sums over the pairs of markets in each sector, in logs."""

from functools import cached_property
from typing import Protocol

import numpy as np

from gravest.numerics._kernel import Kernel
from gravest.numerics._types import Codes, Floats, Mask

_DENSE_ABOVE = 0.1
# A sum this small, beside terms of at most one, may have lost digits to underflow.
_TOO_SMALL = 1e-280


class PairSums(Protocol):
    """Logs of sums over pairs, each times its other end's term: `[member, country, sector]`."""

    def by_buyer(self, of_sellers: Floats) -> Floats: ...

    def by_seller(self, of_buyers: Floats) -> Floats: ...


class PairCells:
    """Pairs of markets of the given `shape`, and their `cells` in `[sector, seller, buyer]`."""

    def __init__(self, sellers: Codes, buyers: Codes, shape: tuple[int, int]) -> None:
        countries, sectors = self.shape = shape
        self.sellers = sellers
        self.buyers = buyers
        self.is_dense = sectors > 1 and len(sellers) > _DENSE_ABOVE * sectors * countries**2

    @cached_property
    def cells(self) -> Codes:
        countries, sectors = self.shape
        origins, sector = np.divmod(self.sellers, sectors)
        return (sector * countries + origins) * countries + self.buyers // sectors


class PairValues:
    """A value for each pair of markets, given as its log.

    Sectors that are mostly full are a stack of matrices. Otherwise, and where terms differ so much
    that a sum underflows, all markets are the locations of one `Kernel`.
    """

    def __init__(self, pairs: PairCells, logs: Floats) -> None:
        countries, sectors = pairs.shape
        self._pairs = pairs
        self._logs = logs
        self._stack = None
        self._shift = logs.max(initial=-np.inf)
        is_open = logs > -np.inf
        self.sells, self.buys = (
            np.bincount(end, is_open, countries * sectors).reshape(pairs.shape) > 0
            for end in (pairs.sellers, pairs.buyers)
        )
        if pairs.is_dense and is_open.any():
            stack = np.zeros(sectors * countries**2)
            stack[pairs.cells] = np.exp(logs - self._shift)
            self._stack = stack.reshape(sectors, countries, countries)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self._pairs.sellers, self._pairs.buyers, self._logs, self.sells.size)

    def by_buyer(self, of_sellers: Floats) -> Floats:
        return self._sums(of_sellers, self.buys, axis=1)

    def by_seller(self, of_buyers: Floats) -> Floats:
        return self._sums(of_buyers, self.sells, axis=0)

    def _sums(self, terms: Floats, filled: Mask, axis: int) -> Floats:
        if self._stack is not None:
            largest = terms.max(axis=(1, 2), keepdims=True)
            matrices = self._stack if axis == 1 else self._stack.mT
            by_sector = np.ascontiguousarray(np.exp(terms - largest).transpose(2, 0, 1))
            sums = np.ascontiguousarray((by_sector @ matrices).transpose(1, 2, 0))
            # Empty markets get a one, as the log of zero takes many times as long.
            sums += ~filled
            if sums.min() > _TOO_SMALL:
                return np.where(filled, np.log(sums) + (largest + self._shift), -np.inf)
        return self._kernel.log_product(terms.reshape(len(terms), -1), axis).reshape(terms.shape)


def over_sectors(logs: Floats) -> Floats:
    """The log of the sum over the last axis."""
    if logs.shape[-1] == 1:
        return logs[..., 0]
    largest = np.maximum(logs.max(axis=-1), -1e300)
    return largest + np.log(np.exp(logs - largest[..., None]).sum(axis=-1))
