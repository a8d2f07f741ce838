"""Poisson regression with interactive fixed effects, on a dense table."""

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import svds

from gravest._base._errors import ConvergenceError
from gravest._base._threads import single_threaded
from gravest.numerics._types import Floats

# Zeros would drive unpenalised factors to infinity. This is a standard normal prior on each.
PENALTY = 1.0


def fit_interactive(counts: Floats, start: Floats, regressors: list[Floats], rank: int) -> Floats:
    """The mean `start * exp(x'b + row + column + U V')` that maximises the penalised likelihood.

    The problem is not convex: this is the maximum reached from the residuals' leading factors.
    """
    size, totals = len(counts), [start.sum(axis=1) + PENALTY, start.sum(axis=0) + PENALTY]
    # Centred regressors and parameters scaled by their curvature speed up the search.
    for axis, total in zip((1, 0), totals, strict=True):
        regressors = [
            x - np.expand_dims((x * start).sum(axis=axis) / total, axis) for x in regressors
        ]
    slopes = np.reshape(regressors, (len(regressors), size * size))
    curvatures = [slopes**2 @ start.ravel() + PENALTY, *(np.repeat(t, rank + 1) for t in totals)]
    scale, live = np.concatenate(curvatures) ** -0.5, start > 0

    def unpack(scaled: Floats) -> tuple[Floats, Floats, Floats]:
        b, sides = np.split(scaled * scale, [len(slopes)])
        rows, columns = sides.reshape(2, size, rank + 1)
        index = rows[:, 1:] @ columns[:, 1:].T
        index += (b @ slopes).reshape(size, size)
        index += rows[:, :1]
        index += columns[:, 0]
        return np.minimum(index, 50, out=index) * live, rows, columns

    def objective(scaled: Floats) -> tuple[float, Floats]:
        index, *sides = unpack(scaled)
        errors = np.exp(index)
        errors *= start
        errors -= counts
        loss = (
            errors.sum()
            - np.vdot(counts, index)
            + PENALTY * sum((s[:, 1:] ** 2).sum() for s in sides) / 2
        )
        gradient = [slopes @ errors.ravel()]
        for matrix, own, partner in ((errors, *sides), (errors.T, *sides[::-1])):
            factors = matrix @ partner[:, 1:] + PENALTY * own[:, 1:]
            gradient.append(np.column_stack([matrix.sum(axis=1), factors]).ravel())
        return loss, np.concatenate(gradient) * scale

    left, _, right = svds(
        (counts - start) / np.sqrt(np.outer(*totals)) + 1e-12, rank, random_state=0
    )
    guess = [
        np.zeros(len(slopes)),
        *(np.pad(side, ((0, 0), (1, 0))).ravel() for side in (left, right.T)),
    ]
    with single_threaded():
        found = optimize.minimize(
            objective,
            np.concatenate(guess),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 10_000, "maxfun": 20_000},
        )
    if not found.success:
        raise ConvergenceError(
            f"The interactive effects did not converge ({found.message}). Lower rank."
        )
    return start * np.exp(unpack(found.x)[0])
