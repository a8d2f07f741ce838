"""Independent random streams from one seed."""

import numpy as np

from gravest._errors import require_count


def streams(seed: int | None, count: int) -> list[np.random.SeedSequence]:
    if seed is not None:
        require_count("seed", seed)
    return np.random.SeedSequence(seed).spawn(count)
