"""Independent random streams from one seed, and replications on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._batches import in_batches, run_batches
from ._errors import OptionError, collecting, require_count
from ._settings import require_within, settings

_BATCH = 4


def streams(seed: int | None, count: int) -> list[np.random.SeedSequence]:
    require_within("draws", count, f"There are {count:,} draws")
    if seed is not None:
        require_count("seed", seed)
    elif count and settings().checkpoint:
        raise OptionError("A run can resume from a checkpoint only if it has a seed.")
    return np.random.SeedSequence(seed).spawn(count)


def replicate(
    job: Callable[[np.random.Generator], Any],
    reps: int,
    seed: int | None,
    description: str,
    bytes_each: float = 0,
) -> list[np.ndarray]:
    """The numbers that `job` gives on each of `reps` streams, without its warnings."""
    batches = in_batches(streams(seed, reps), _BATCH)
    done = run_batches(partial(_quietly, job), batches, description, bytes_each=bytes_each)
    return [row for rows in done for row in rows]


def _quietly(job: Callable[[np.random.Generator], Any], batch: list[Any]) -> list[np.ndarray]:
    with collecting():
        return [np.asarray(job(np.random.default_rng(stream)), np.float64) for stream in batch]
