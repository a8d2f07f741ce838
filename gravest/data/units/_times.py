"""Travel times in hours or seconds, where their costs expect minutes, and the reverse."""

import numpy as np

from gravest._base._errors import warn

from ._samples import numbers_of


def warn_unless_minutes(name: str, round_trips: object) -> None:
    if (typical := _typical(round_trips)) < 3:
        warn(
            f"By {name}, the typical round trip takes {typical:.2g} minutes. If these are hours, "
            "multiply them by 60."
        )


def warn_of_time_costs(one_way: np.ndarray, decay: float | None) -> None:
    """A cost is `exp(decay * time)`, or without a decay a share of the working day."""
    if decay is None:
        warn_unless_minutes("the network", 2 * one_way)
    elif (logs := decay * _typical(one_way)) > 5 or 0 < logs < 0.01:
        warn(
            f"At this decay, the typical trip's cost is exp({logs:.2g}). Is it per unit of the "
            "network's times? It is the decay of the cost: that of the flows, over epsilon."
        )


def _typical(given: object) -> float:
    times = numbers_of(given)
    times = times[np.isfinite(times) & (times > 0)]
    return float(np.median(times)) if len(times) else np.nan
