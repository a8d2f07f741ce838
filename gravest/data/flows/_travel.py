"""From travel times to commuting costs, and travel times for the pairs that have none."""

import numpy as np

from gravest._base._errors import DataError, counted
from gravest.data.places._scratch import transposed
from gravest.numerics._types import Floats
from gravest.numerics.tiles._tiled import Constant

from ._table import FlowTable


def cost_of_round_trips(minutes: Floats, hours: float) -> Floats:
    """`H / (H - t)` for a round trip of t in a day of H; infinite if it takes the whole day."""
    working = hours - minutes / 60
    with np.errstate(divide="ignore"):
        return np.where(working <= 0, np.inf, hours / working)


def with_commuting_cost(
    flows: FlowTable, minutes: str, hours: float, round_trip: bool
) -> FlowTable:
    times = flows.values(minutes)
    _refuse(flows, times < 0, f"{minutes!r} is negative", "")
    if not round_trip:
        if flows.tiled:
            held = flows.pairs.read(Constant(1.0, times.shape), 0.0)
            lacking, back = transposed(held) == 0, transposed(times)
        else:
            rows = flows.reverse_rows()
            lacking, back = rows < 0, times[rows]
        remedy = "If times are the same both ways, double them and pass round_trip=True."
        _refuse(flows, lacking, "The way back is not among the flows", remedy)
        times = times + back
    cost = cost_of_round_trips(times, hours)
    remedy = f"Is {minutes!r} in minutes? Otherwise filter such pairs out, or raise hours."
    _refuse(flows, np.isinf(cost), f"The round trip takes {hours:g} hours or more", remedy)
    note = f"commuting_cost is {hours:g} hours over what the round trip leaves of them."
    return flows.with_columns({"commuting_cost": cost}, note)


def impute_times(flows: FlowTable, column: str) -> FlowTable:
    times, distance = flows.numbers(column), flows.numbers("distance")
    missing, known = np.isnan(times), (times > 0) & np.isfinite(times) & (distance > 0)
    remedy = "Give own pairs one with own_distance, or filter them out."
    _refuse(
        flows, missing & ~(distance > 0), f"Both {column!r} and the distance are missing", remedy
    )
    log_distance, log_times = np.log(distance[known]), np.log(times[known])
    if len(log_times) < 3 or np.ptp(log_distance) == 0:
        raise DataError(f"Too few pairs have both {column!r} and a distance to relate the two.")
    slope, intercept = np.polyfit(log_distance, log_times, 1)
    residuals = log_times - intercept - slope * log_distance
    # Duan's smearing turns the prediction of the log into one of the mean.
    scale = np.exp(intercept) * np.exp(residuals).mean()
    filled = times.copy()
    filled[missing] = scale * distance[missing] ** slope
    farther = int((distance[missing] > distance[known].max()).sum())
    note = (
        f"Imputed {column!r} for {counted(int(missing.sum()), 'pair')} as {scale:.4g} × "
        f"distance^{slope:.3f} (R² {1 - residuals.var() / (log_times.var() or 1):.2f} in logs); "
        f"{farther:,} are farther apart than any pair with a known time."
    )
    return flows.with_rows(
        flows.frame.assign(**{column: filled, f"{column}_imputed": missing}), note
    )


def _refuse(flows: FlowTable, rows: np.ndarray, problem: str, remedy: str) -> None:
    if found := flows.first(rows):
        raise DataError(f"{problem} for {found.pairs}, such as {found.first}. {remedy}".strip())
