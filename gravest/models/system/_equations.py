"""A constant-elasticity system in changes (Bamba, Section 2), with the paper's numbers.

Each location i has H variables x and H equations h. A hat is a ratio of new to old, and the code
holds its log. With y for the left-hand sides, and `alpha = beta (gamma − rho)^-1`:

    (5)   levels        y_ih = prod_k x_ik^(gamma − rho)_hk = sum_j K_ijh prod_k x_jk^beta_hk
    (9)   shares        X_ijh = K_ijh prod_k y_jk^alpha_hk / y_ih
    (18)  changes       ŷ_ih = sum_j X_ijh K̂_ijh prod_k ŷ_jk^alpha_hk
    (19)  direct        ŷ_ih = sum_j X_ijh K̂_ijh
    (10)  impact        T_ih = sum_j X_ijh log K̂_ijh
    (8)   first order   log x̂ = A^-1 T, where the paper prints a minus sign
    (11)  by degree     A^-1 = (gamma − rho)^-1 sum_n alpha_X^n, for blocks alpha_hk X_h

    Keyword   Symbol     Keyword   Symbol     Keyword   Symbol
    left      gamma      partner   beta       held      V (Theorem 2)
    local     rho        shares    X          shocks    K̂
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest._base._memory import require_memory
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest.numerics._kernel import Kernel, log_sum_by
from gravest.numerics._types import Floats, Mask


class Split(NamedTuple):
    """The system with `held` moved to the right: how logs of x, and each degree, follow from y."""

    to_variables: Floats
    local: Floats
    partner: Floats


def row_shares(kernel: Kernel, change: Floats | float = 0.0) -> Kernel:
    """(9), after a change in the log of each term."""
    rows, columns = kernel.ends
    logs = kernel.logs + change
    return Kernel(rows, columns, logs - log_sum_by(logs, rows, kernel.size)[rows], kernel.size)


@dataclass(frozen=True, eq=False)
class System:
    """`own` is `gamma − rho`. A `shock` has, for each equation, log K̂ on the pairs of its shares.

    Other arrays have a row for each equation, and a column for each location.
    """

    names: list[str]
    ids: pd.Index
    shares: list[Kernel]
    own: Floats
    partner: Floats

    def __post_init__(self) -> None:
        for h, k in zip(*np.nonzero(self.spillovers), strict=True):
            _, is_partner = self.shares[h].filled
            if (undefined := is_partner & ~self.filled[k]).any():
                raise DataError(
                    f"{listing(self.ids[undefined])} has no shares in {self.names[k]!r}, yet "
                    f"{self.names[h]!r} elsewhere depends on it."
                )

    @cached_property
    def filled(self) -> Mask:
        return np.array([kernel.filled[0] for kernel in self.shares])

    @cached_property
    def spillovers(self) -> Floats:
        """alpha"""
        return self.split().partner

    @property
    def uniqueness_radius(self) -> float:
        return largest_root(np.abs(self.spillovers))

    def split(self, held: Floats | float = 0.0) -> Split:
        """Theorem 2's change of variables."""
        if np.linalg.cond(self.own + held) > 1e12:
            raise OptionError(
                "The exponents on a location's own variables must form an invertible matrix."
            )
        inverse = np.linalg.inv(self.own + held).astype(np.float64)
        return Split(inverse, np.dot(held, inverse), self.partner @ inverse)

    def variables(self, y: Floats, split: Split) -> pd.DataFrame:
        """(5), solved for the logs of x. NaN where that needs an equation without shares."""
        involved = split.to_variables != 0
        with np.errstate(invalid="ignore"):
            terms = np.where(involved[:, :, None], split.to_variables[:, :, None] * y, 0)
        values = np.where(involved @ ~self.filled, np.nan, terms.sum(axis=1))
        return pd.DataFrame(values.T, self.ids, self.names)

    def sums(self, shocked: list[Kernel], y: Floats) -> Floats:
        """The right-hand side of (18), where `shocked` holds `X K̂`."""
        terms = zip(shocked, self.spillovers @ y, strict=True)
        return np.array([kernel.log_product(pull[None])[0] for kernel, pull in terms])

    def moved(self, shock: list[Floats], y: Floats) -> "System":
        """(9) in the new equilibrium."""
        terms = zip(self.shares, shock, self.spillovers @ y, strict=True)
        return replace(self, shares=[row_shares(x, k + pull[x.ends[1]]) for x, k, pull in terms])

    def impact(self, shock: list[Floats], exact: bool = False) -> Floats:
        """(10), or exactly (19): the change in the log of each sum at unchanged variables."""
        rows = []
        for kernel, change in zip(self.shares, shock, strict=True):
            if exact:
                rows.append(log_sum_by(kernel.logs + change, kernel.ends[0], kernel.size))
            elif np.isinf(change).any():
                raise DataError(
                    "Closing a link is an infinite change in logs, with no first-order effect."
                )
            else:
                weighted = np.exp(kernel.logs) * change
                rows.append(np.bincount(kernel.ends[0], weighted, kernel.size).astype(np.float64))
        return np.where(self.filled, rows, 0)

    def direct(
        self, shock: list[Floats], held: Floats | float = 0.0, exact: bool = False
    ) -> pd.DataFrame:
        """The first term of (11); exactly, (19) or with `held` (20)."""
        return self.variables(self.impact(shock, exact), self.split(held))

    def propagate(self, y: Floats, split: Split) -> Floats:
        """`alpha_X y`: one more degree of separation."""
        terms = zip(self.shares, split.partner @ y, strict=True)
        return split.local @ y + np.array([kernel.product(pull) for kernel, pull in terms])

    def spillover_matrix(self, split: Split) -> Floats:
        """alpha_X"""
        require_memory(40 * self.filled.size**2, "The matrix of spillovers", "Use first_order.")
        rows = zip(split.partner, self.shares, strict=True)
        blocks = [np.kron(row, kernel.to_array()) for row, kernel in rows]
        return np.vstack(blocks) + np.kron(split.local, np.eye(len(self.ids)))

    def multipliers(self) -> Floats:
        """`A^-1` in (8), by variable, location, equation and location."""
        split, shape = self.split(), self.filled.shape
        inverse = np.linalg.inv(np.eye(self.filled.size) - self.spillover_matrix(split))
        return np.tensordot(split.to_variables, inverse.reshape(shape + shape), 1)

    def neumann_terms(
        self, shock: list[Floats], degrees: int, held: Floats | float = 0.0
    ) -> pd.DataFrame:
        """(11), term by term."""
        require_limited("draws", "degrees", degrees)
        y, split = self.impact(shock), self.split(held)
        terms = {}
        for degree in with_progress(range(degrees + 1), "Degrees"):
            terms[degree] = self.variables(y, split)
            y = self.propagate(y, split)
        return pd.concat(terms, axis=1, names=["degree", "variable"]).swaplevel(axis=1)[self.names]

    def remainder_bounds(self, shock: list[Floats], held: Floats) -> pd.DataFrame:
        """Theorem 1's bound on the later terms of (11), and one that keeps the equations apart."""
        split, impact = self.split(held), np.abs(self.impact(shock)).max(axis=1)
        gains, response = np.abs(split.local) + np.abs(split.partner), np.abs(split.to_variables)
        overall = apart = np.full(len(impact), np.inf)
        if (norm := gains.sum(axis=1).max()) < 1:
            overall = response.sum(axis=1) * impact.max() * norm / (1 - norm)
        if largest_root(gains) < 1 - 1e-12:
            apart = response @ np.linalg.solve(np.eye(len(gains)) - gains, gains @ impact)
        return pd.DataFrame([overall, apart], ["norm", "by_variable"], self.names)


def largest_root(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
