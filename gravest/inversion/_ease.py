"""The ease of commuting: what draws people to a pair beyond its wage and its cost of living."""

from typing import Any

import numpy as np

from gravest._errors import require_between
from gravest.data._flows import Flows, require_flows
from gravest.data._ids import positive_by_location
from gravest.estimation._estimators import ols
from gravest.estimation._fit import Fit

from ._gravity import normalised


def invert_ease(
    flows: Flows, *, wages: Any, living_cost: Any, epsilon: float, congestion: float = 0.0
) -> Flows:
    """Add the column `ease`, from `flow^(1 + congestion) ∝ ease * (wage / living_cost)^epsilon`.

    This is Proposition B.2 of Monte, Redding and Rossi-Hansberg. The ease is zero where nobody
    commutes, and elsewhere has geometric mean one.
    """
    require_between("epsilon", epsilon, 0)
    require_between("congestion", congestion, -1)
    require_flows(flows)._require_one_period("The inversion")
    places, flow = flows._parts.locations, flows._numbers("flow")
    living, paid = (
        positive_by_location(values, places, name, np.bincount(end, flow, len(places)) > 0)[end]
        for values, name, end in zip(
            (living_cost, wages), ("living_cost", "wages"), flows._codes(), strict=True
        )
    )
    with np.errstate(divide="ignore"):
        logs = (1 + congestion) * np.log(flow) + epsilon * np.log(living / paid)
    return flows.assign(ease=lambda _: np.nan_to_num(normalised(logs)))


def decompose_ease(ease: Flows) -> Fit:
    """Split the log ease of pairs with commuters into four parts (equation B.73).

    The fit's slope is on log distance, `fixef()` has the parts of home and workplace, and
    `resid()` the rest.
    """
    return ols("log(ease) ~ log(distance) | origin + destination", ease.filter(positive=True))
