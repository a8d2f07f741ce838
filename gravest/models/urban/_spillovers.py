"""Spillovers that decay with travel time (Ahlfeldt, Redding, Sturm and Wolf, 2015).

They come from the density near a location, `sum_s exp(−decay t_js) people_s / land_s`. Without a
decay they come from its own density alone.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest._base._settings import memory_budget
from gravest.numerics._kernel import Kernel, PairOperator, TiledKernel
from gravest.numerics._pairs import TiledPairs
from gravest.numerics._types import Floats, Mask
from gravest.numerics.tiles._tiled import Cells, Tiled

# What it takes to make a kernel in memory.
_BYTES_A_PAIR = 64


@dataclass(frozen=True, eq=False)
class Geography:
    """`times` are NaN where unknown. `is_tiled` if the flows are too many to hold."""

    ids: pd.Index
    times: Tiled | None
    land: Floats
    is_tiled: bool
    _kernels: dict[tuple[float, bytes], PairOperator] = field(default_factory=dict, init=False)
    _nearby: dict[tuple[float, bytes], Floats] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[type["Geography"], tuple[object, ...]]:
        """What is kept is large, and must not change the hash of a checkpoint."""
        return Geography, (self.ids, self.times, self.land, self.is_tiled)

    def log_weights(self, decay: float, present: Mask) -> Any:
        """`−decay t` among the locations that are `present`."""
        assert self.times is not None
        return TiledPairs(present, present).read(-decay * self.times, -np.inf)

    def kernel(self, decay: float, present: Mask) -> PairOperator:
        logs, size = self.log_weights(decay, present), len(self.ids)
        if self.is_tiled or _BYTES_A_PAIR * size**2 > memory_budget():
            return TiledKernel(logs)
        origins, destinations = np.divmod(np.arange(size**2), size)
        return Kernel(origins, destinations, logs.to_array().ravel(), size)

    def kept_kernel(self, decay: float, present: Mask) -> PairOperator:
        """The same, made once for all of a model's counterfactuals."""
        if (key := (decay, present.tobytes())) not in self._kernels:
            self._kernels[key] = self.kernel(decay, present)
        return self._kernels[key]

    def kept_nearby(self, decay: float, people: Floats) -> Floats:
        """Likewise, `log_nearby`."""
        if (key := (decay, people.tobytes())) not in self._nearby:
            kernel = self.kept_kernel(decay, people > 0)
            self._nearby[key] = kernel.log_product(self.log_density(people)[None])[0]
        return self._nearby[key]

    def log_density(self, people: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(people / np.where(people > 0, self.land, 1))

    def log_nearby(self, decay: float | None, people: Floats) -> Floats:
        """The log of the density near each location; minus infinity where it has nobody."""
        own = self.log_density(people)
        return own if decay is None else self.kernel(decay, people > 0).log_product(own[None])[0]

    def range_of_times(self) -> tuple[float, float]:
        """The usual time to the nearest other location, and the longest time."""
        times: Any = self.times
        others: Any = TiledPairs.every(len(self.ids)).without(Cells.diagonal(len(self.ids)).keys)
        usable = np.isfinite(times) & (times > 0)
        nearest = -others.read(np.where(usable, -times, -np.inf), -np.inf).maxima()[0]
        if np.isinf(nearest).all():
            raise DataError("times must be positive and finite between some locations.")
        return float(np.median(nearest[nearest < np.inf])), float(np.where(usable, times, 0).max())

    def require_times_among(self, present: Mask, who: str) -> None:
        """A pair that the flows leave out has no commuters, but it still carries spillovers."""
        times: Any = self.times
        if found := TiledPairs(present, present).first(np.isnan(times)):
            count, origin, destination, _ = found
            raise DataError(
                f"Spillovers need the times between all places with {who}, but {count:,} are "
                f"missing, such as that from {self.ids[origin]} to {self.ids[destination]}. Give "
                "times as a complete matrix, with infinity where nothing spills over."
            )


class Spillover(NamedTuple):
    """The density of jobs, or of residents, near each location: at new times, over the baseline's.

    `own_share` is the part of it that is the location's own.
    """

    kernel: PairOperator | None = None
    log_density: Floats | float = 0.0
    log_baseline: Floats | float = 0.0
    own_share: Floats | float = 1.0

    @classmethod
    def of(cls, old: Geography, new: Geography, decay: float | None, people: Floats) -> "Spillover":
        if decay is None:
            return cls()
        assert new.times is not None
        present, density = people > 0, old.log_density(people)
        before, after = (np.where(present, g.kept_nearby(decay, people), 0) for g in (old, new))
        own = np.exp(density - decay * np.where(present, new.times.diagonal(), 0) - after)
        return cls(new.kept_kernel(decay, present), density, before, own)

    def nearby(self, people: Floats) -> Floats:
        """Its log change, given that of the people in each location."""
        if self.kernel is None:
            return people
        return self.kernel.log_product(self.log_density + people) - self.log_baseline

    def first_order(self, people: Floats) -> Floats:
        """The same for small changes: their mean, weighted by what each location contributes."""
        if self.kernel is None:
            return people
        # Sums are taken in logs, as a steep decay underflows. So the changes are made positive.
        spread = np.abs(people).max(axis=1, keepdims=True)
        lifted = np.log(2 + people / np.where(spread > 0, spread, 1))
        return np.where(self.kernel.filled[0], spread * (np.exp(self.nearby(lifted)) - 2), 0)
