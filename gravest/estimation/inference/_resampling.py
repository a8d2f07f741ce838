"""What all resampling shares."""

from collections.abc import Sequence

import numpy as np

from gravest._base._errors import DataError, warn
from gravest.numerics._types import Floats


def redrawn_people(counts: Floats, rng: np.random.Generator) -> Floats:
    """As many people, drawn with replacement."""
    return rng.multinomial(int(counts.sum()), counts / counts.sum()).astype(np.float64)


def times_drawn(rng: np.random.Generator, size: int) -> np.ndarray:
    """How often each of `size` units comes up in as many draws."""
    return np.bincount(rng.integers(size, size=size), minlength=size)


def identified(rows: Sequence[Floats], noun: str, remedy: str) -> np.ndarray:
    """Which of the rows of coefficients are complete. At least half must be."""
    kept = np.array([np.isfinite(row).all() for row in rows])
    count, total = int(kept.sum()), len(kept)
    if count < max(min(2, total), total / 2):
        raise DataError(f"Only {count} of {total} {noun} identify every coefficient. {remedy}")
    if count < total:
        warn(
            f"{total - count} of {total} {noun} leave a coefficient unidentified and are left out."
        )
    return kept
