"""Solve a system, exactly or to first order, from products of its shares with vectors."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, eigs

from gravest._base._errors import ConvergenceError, DataError, listing
from gravest.equilibrium._shocks import part_of
from gravest.numerics._fixed_point import FixedPoints, Mapping, solve_fixed_points
from gravest.numerics._kernel import Kernel
from gravest.numerics._types import Codes, Floats

from ._equations import Split, System, largest_root

_Sums = Callable[[Floats], Floats]
_DENSE_EIGENVALUES_UP_TO = 300


def exact(system: System, shock: list[Floats]) -> tuple[Floats, FixedPoints]:
    """The logs y that solve (18), and how the solver fared."""

    def sums(fraction: float) -> _Sums:
        shocked = [
            Kernel(*kernel.ends, kernel.logs + part_of(change, fraction), kernel.size)
            for kernel, change in zip(system.shares, shock, strict=True)
        ]
        for name, kernel, filled in zip(system.names, shocked, system.filled, strict=True):
            if (cut := filled & ~kernel.filled[0]).any():
                raise DataError(
                    f"The shock closes every link of {listing(system.ids[cut])} in {name!r}."
                )
        return partial(system.sums, shocked)

    return _solve(system, sums)


def first_order(system: System, shock: list[Floats]) -> pd.DataFrame:
    """(8), as `y = T + alpha_X y`. T is scaled to one, since the tolerance is absolute."""
    split, impact = system.split(), system.impact(shock)
    unit = np.abs(impact).max() or 1.0
    y, _ = _solve(system, lambda part: lambda y: part * impact / unit + system.propagate(y, split))
    return system.variables(unit * y, split)


def spectral_radius(system: System, split: Split) -> float:
    size, shape = system.filled.size, system.filled.shape
    if size <= _DENSE_EIGENVALUES_UP_TO:
        return largest_root(system.spillover_matrix(split))
    if not (split.local.any() or split.partner.any()):
        return 0.0
    operator = LinearOperator(
        (size, size), lambda y: system.propagate(y.reshape(shape), split).ravel(), dtype=float
    )
    start = np.random.default_rng(0).random(size)
    roots = eigs(operator, 4, v0=start, ncv=40, tol=1e-10, return_eigenvectors=False)
    return float(np.abs(roots).max())


def _solve(system: System, sums: Callable[[float], _Sums]) -> tuple[Floats, FixedPoints]:
    """Solve `y = sums(1)(y)`, where the first argument is the fraction of the shock.

    A constant added to y comes back multiplied by the spillovers, so it can be solved for
    exactly afterwards. Leaving it out speeds the iteration, and admits an open scale.
    """
    filled = system.filled

    def means(y: Floats) -> Floats:
        return (np.where(filled, y, 0).sum(axis=1) / filled.sum(axis=1))[:, None]

    def problem(fraction: float) -> Mapping:
        image = sums(fraction)

        def mapping(points: Floats, _: Codes) -> Floats:
            y = image(points.reshape(filled.shape))
            return np.where(filled, y - means(y), 0).reshape(1, -1)

        return mapping

    cause = (
        f"The uniqueness radius is {system.uniqueness_radius:.3g}; from one on there may be "
        "many equilibria, or none."
    )
    solved = solve_fixed_points(problem, np.zeros((1, filled.size)), cause)
    centred = solved.points.reshape(filled.shape)
    drift = means(sums(1.0)(centred))
    feedback = np.eye(len(filled)) - system.spillovers
    constants = system.own @ np.linalg.pinv(feedback @ system.own, rtol=1e-10) @ drift
    if np.abs(feedback).max() < 1e-12:
        constants = np.zeros_like(drift)
    if (gap := float(np.abs(feedback @ constants - drift).max())) > 1e-8:
        raise ConvergenceError(
            f"No equilibrium was found: the residual is {gap:.1e} in every location. The "
            "equations leave a scale open, and hold after this shock only if some constant "
            "of the model adjusts, such as a level of welfare."
        )
    return np.where(filled, centred + constants, 0), solved
