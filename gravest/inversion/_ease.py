"""The ease of commuting: what draws people to a pair beyond its wage and its cost of living."""

from typing import Any

import numpy as np

from gravest._base._errors import require_between
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.parse._ids import positive_by_location
from gravest.estimation._estimators import ols
from gravest.estimation.fit._fit import Fit


def invert_ease(
    flows: Flows, *, wages: Any, living_cost: Any, epsilon: float, congestion: float = 0.0
) -> Flows:
    """Add the column `ease`, from `flow^(1 + congestion) ∝ ease * (wage / living_cost)^epsilon`.

    This is Proposition B.2 of Monte, Redding and Rossi-Hansberg. The ease is zero where nobody
    commutes, and elsewhere has geometric mean one.
    """
    require_between("epsilon", epsilon, 0)
    require_between("congestion", congestion, -1)
    table_of(flows).require_one_period("The inversion")
    places, pairs, flow = (
        table_of(flows).locations,
        table_of(flows).pairs,
        table_of(flows).values("flow"),
    )
    living, paid = (
        np.log(np.nan_to_num(positive_by_location(values, places, name, total > 0), nan=1.0))
        for values, name, total in zip(
            (living_cost, wages), ("living_cost", "wages"), pairs.sums(flow), strict=True
        )
    )
    with np.errstate(divide="ignore"):
        logs = (1 + congestion) * np.log(flow)
    logs = logs + epsilon * (pairs.spread(0, living) - pairs.spread(1, paid))
    mean = pairs.sum_by(0, np.where(flow > 0, logs, 0.0)).sum() / pairs.sum_by(0, flow > 0).sum()
    return Flows(table_of(flows).with_columns({"ease": np.exp(logs + -mean)}))


def decompose_ease(ease: Flows) -> Fit:
    """Split the log ease of pairs with commuters into four parts (equation B.73).

    The fit's slope is on log distance, `fixef()` has the parts of home and workplace, and
    `resid()` the rest.
    """
    return ols(
        "log(ease) ~ log(distance) | origin + destination",
        require_flows(ease).filter(positive=True),
    )
