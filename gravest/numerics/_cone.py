"""Which rows can a nonnegative vector of a subspace make positive?"""

import numpy as np
from scipy import linalg, sparse

from gravest._base._errors import ConvergenceError

from ._types import Floats, Mask

# Spanning vectors have entries of order 1 and errors far below this.
NEGLIGIBLE = 1e-7
# A proof by Newton's method must hold by a margin that no such error could feign.
_MARGIN, _NEWTON_STEPS = 1e-4, 12


def pivots(vectors: Floats) -> np.ndarray:
    """Indices of a largest set of independent columns of `vectors`: one for each dimension."""
    if not vectors.size:
        return np.empty(0, dtype=np.intp)
    # A sectoral panel has thousands of tiny problems, which SciPy's wrapper takes longer to check.
    triangle, order, *_ = linalg.lapack.dgeqp3(vectors)
    return order[: np.count_nonzero(np.abs(triangle.diagonal()) > NEGLIGIBLE)].astype(np.intp) - 1


def positive_support(vectors: Floats) -> Mask:
    """Mark the entries at which some nonnegative combination of `vectors` is positive."""
    support = np.zeros(vectors.shape[1], dtype=bool)
    while True:
        # An entry found positive constrains nothing more: add enough of its vector.
        open_entries = np.flatnonzero(~support & (np.abs(vectors) > NEGLIGIBLE).any(axis=0))
        if not len(open_entries):
            return support
        found = _some_positive(_echelon_basis(vectors[:, open_entries]))
        if not found.any():
            return support
        support[open_entries[found]] = True


def _echelon_basis(vectors: Floats) -> Floats:
    """A basis that is the identity on its pivots, and therefore usually sparse."""
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=0), 1.0)
    basis = np.linalg.lstsq(vectors[:, pivots(vectors)], vectors)[0]
    largest = np.abs(basis).max(axis=0)
    basis /= np.where(largest > 0, largest, 1.0)
    basis[np.abs(basis) < NEGLIGIBLE / 10] = 0
    return basis


def _some_positive(basis: Floats) -> Mask:
    nonnegative = (basis >= 0).all(axis=1)
    if nonnegative.any():
        return basis[nonnegative].sum(axis=0) > 0
    if (found := _by_newton(basis)) is not None:
        return found
    constraints = sparse.csr_array(np.unique(basis.round(12), axis=1).T)
    return most_positive(constraints, lowest=0, slack=1e-10) @ basis > 10 * NEGLIGIBLE


def most_positive(
    constraints: sparse.csr_array, lowest: float, slack: float, tolerance: float = 1e-7
) -> Floats:
    """The x between `lowest` and one with the largest sum of `constraints @ x >= -slack`.

    The slack keeps rounding error from closing a cone that is flat in some direction.
    """
    from scipy.optimize import linprog

    # Zero is feasible, but on so thin a cone the presolver, or one method, may not see that.
    for method, presolve in (("highs", True), ("highs-ds", False), ("highs-ipm", False)):
        program = linprog(
            -constraints.sum(axis=0),
            A_ub=-constraints,
            b_ub=np.full(constraints.shape[0], slack),
            bounds=(lowest, 1),
            method=method,
            options={"primal_feasibility_tolerance": tolerance, "presolve": presolve},
        )
        if program.success:
            return program.x
    raise ConvergenceError(f"The check for separation failed: {program.message}")


def _by_newton(basis: Floats) -> Mask | None:
    """Minimise `sum(exp(-x @ basis))`, which soon yields a proof either way. None if it does not.

    No nonnegative combination exists if some positive weights make every vector sum to zero
    (Stiemke's lemma). If one exists, the steps come to point along it.
    """
    index = np.zeros(basis.shape[1])
    for _ in range(_NEWTON_STEPS):
        weights = np.exp(-index)
        try:
            step = np.linalg.solve((basis * weights) @ basis.T, basis @ weights)
        except np.linalg.LinAlgError:
            return None
        change = step @ basis
        balancing = weights * (1 - change)
        if balancing.min() > _MARGIN * weights.max() > 1e6 * np.abs(basis @ balancing).max():
            return np.zeros(len(index), dtype=bool)
        index += change / max(1.0, -change.min())
    rising = change > 0.1
    others = basis[:, ~rising]
    if others.size:
        change = (step - others @ np.linalg.lstsq(others, step, NEGLIGIBLE)[0]) @ basis
    is_proof = rising.any() and change[rising].min() > 100 * _MARGIN
    return (
        rising if is_proof and np.abs(change[~rising]).max(initial=0) < NEGLIGIBLE / 100 else None
    )
