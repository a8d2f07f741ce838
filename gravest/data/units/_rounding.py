"""Inputs that are right up to rounding are accepted, and made exact by their models."""

import numpy as np

from gravest.numerics._types import Floats

# Arithmetic in single precision errs by less.
ARITHMETIC = 1e-6


def sum_to_one(shares: Floats) -> bool:
    """Each may have been rounded or cut to two decimals."""
    return bool(abs(shares.sum() - 1) <= min(0.005 * len(shares), 0.03) + ARITHMETIC)


def sum_to_zero(amounts: Floats, scale: float) -> bool:
    """Each may have been rounded to three digits, or all to the same decimal place.

    `scale` is that of the accounts behind them, whose arithmetic has errors too.
    """
    size = np.abs(amounts).sum()
    allowed = max(0.005 * size, min(_half_step(amounts) * len(amounts), 0.03 * size))
    return bool(abs(amounts.sum()) <= allowed + 1e-9 * scale)


def exact_share(value: object) -> object:
    """`0.1 + 0.2 + 0.7` is one, though a computer finds it a little less."""
    if isinstance(value, float) and 0 < abs(value - 1) < ARITHMETIC:
        return 1.0
    return 0.0 if isinstance(value, float) and 0 < abs(value) < 1e-12 else value


def _half_step(values: Floats) -> float:
    """Half the largest power of ten of which all are multiples."""
    for power in range(12, -7, -1):
        steps = values / 10.0**power
        if np.abs(steps).max() >= 1 and np.allclose(steps, steps.round(), rtol=0, atol=1e-6):
            return 0.5 * 10.0**power
    return 0.0
