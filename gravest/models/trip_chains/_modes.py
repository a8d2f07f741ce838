"""The choice of travel mode, and the time that sums it up (Miyauchi, Nakajima and Redding, G.1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest.data.places._matrices import read_matrix, square_values
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit
from gravest.estimation.sample._design import missing_rows
from gravest.numerics._types import Floats
from gravest.records._record import Record

from ._routes import expected_time
from ._trips import numbered_trips


@dataclass(frozen=True, eq=False)
class ModeChoiceEstimate(Record):
    """By the `fit`, a mode's odds are `weights[mode] * exp(-decay * time)`. Weights sum to one."""

    fit: Fit
    decay: float
    weights: pd.Series

    def adjusted_times(self, times: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
        """One matrix from those of the modes: minus the log of the summed odds, over the decay."""
        if not isinstance(times, Mapping) or set(times) != set(self.weights.index):
            raise OptionError(f"Give the times of the modes {listing(self.weights.index)}.")
        stacked, ids = _stack({mode: times[mode] for mode in self.weights.index})
        time = expected_time(list(stacked), self.weights.to_numpy(), self.decay)
        return pd.DataFrame(time, ids, ids)


def estimate_mode_choice(trips: Any, times: Mapping[Any, pd.DataFrame]) -> ModeChoiceEstimate:
    """PPML of trips on time and a dummy for each mode but the first, with pair effects.

    `trips` has the columns `origin`, `destination`, `mode` and `trips`. `times` has a labelled
    matrix for each mode, infinite where that mode does not go.
    """
    if not isinstance(times, Mapping) or len(times) < 2:
        raise OptionError("times must be a mapping from two modes or more to their matrices.")
    stacked, ids = _stack(times)
    modes = list(times)
    frame = numbered_trips(trips, ("origin", "destination"), ids)
    if missing_rows(frame, ["mode"]).any() or set(frame["mode"]) != set(modes):
        raise DataError(
            f"The trips' modes must be those with times, {listing(modes)}, each in some row."
        )
    counts = frame.pivot_table("trips", ["origin", "destination"], "mode", "sum", 0)
    ends, parts = counts.index.to_frame(index=False), []
    for mode, matrix in zip(modes, stacked, strict=True):
        time = matrix[ends.origin, ends.destination]
        parts.append(ends.assign(mode=mode, trips=counts[mode].to_numpy(), time=time))
    table = pd.concat(parts, ignore_index=True)
    if (table["trips"][np.isinf(table["time"])] > 0).any():
        raise DataError("Some trips use a mode whose time on that pair is infinite.")
    table = table.assign(
        mode=pd.Categorical(table["mode"], modes),
        origin=ids[table.origin],
        destination=ids[table.destination],
    )
    fit = ppml("trips ~ time + C(mode) | origin^destination", table[np.isfinite(table["time"])])
    if len(fit.omitted) or not fit.coef()["time"] < 0:
        raise DataError("Slower modes are no rarer in these trips, so no time sums them up.")
    weights = np.exp([0.0, *fit.coef().drop("time")])
    decay = -float(fit.coef()["time"])
    return ModeChoiceEstimate(fit, decay, pd.Series(weights / weights.sum(), modes))


def _stack(times: Mapping[Any, pd.DataFrame]) -> tuple[Floats, pd.Index]:
    matrices = {mode: read_matrix(matrix) for mode, matrix in times.items()}
    ids = next(iter(matrices.values())).index.rename("id")
    stacked = np.array(
        [square_values(m, ids, f"The times of {mode}") for mode, m in matrices.items()]
    )
    if not (stacked >= 0).all() or np.isinf(stacked).all(axis=0).any():
        raise DataError(
            "Times must not be missing or negative, and some mode must serve each pair."
        )
    return stacked, ids
