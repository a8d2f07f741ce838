"""The ease of commuting: what draws people to a pair beyond its wage and its cost of living."""

import numpy as np

from gravest._base._errors import require_between
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.parse._ids import positive_by_location
from gravest.estimation._estimators import ols
from gravest.estimation.fit._fit import Fit

from ._goods import LocationValues


def invert_ease(
    flows: Flows,
    *,
    wages: LocationValues,
    living_cost: LocationValues,
    epsilon: float,
    congestion: float = 0.0,
) -> Flows:
    """Add the column `ease`, from `flow^(1 + congestion) ∝ ease * (wage / living_cost)^epsilon`.

    This is Proposition B.2 of Monte, Redding and Rossi-Hansberg. The ease is zero where nobody
    commutes, and elsewhere has geometric mean one.
    """
    require_between("epsilon", epsilon, 0)
    require_between("congestion", congestion, -1)
    table = table_of(flows)
    table.require_one_period("The inversion")
    pairs, flow = table.pairs, table.values("flow")
    residents, jobs = pairs.sums(flow)
    living = positive_by_location(living_cost, table.locations, "living_cost", residents > 0)
    paid = positive_by_location(wages, table.locations, "wages", jobs > 0)
    living, paid = np.log(np.nan_to_num([living, paid], nan=1.0))
    with np.errstate(divide="ignore"):
        logs = (1 + congestion) * np.log(flow)
    logs = logs + epsilon * (pairs.spread(0, living) - pairs.spread(1, paid))
    mean = pairs.sum_by(0, np.where(flow > 0, logs, 0.0)).sum() / pairs.sum_by(0, flow > 0).sum()
    return Flows(table.with_columns({"ease": np.exp(logs + -mean)}))


def decompose_ease(ease: Flows) -> Fit:
    """Split the log ease of pairs with commuters into four parts (equation B.73).

    The fit's slope is on log distance, `fixef()` has the parts of home and workplace, and
    `resid()` the rest.
    """
    return ols(
        "log(ease) ~ log(distance) | origin + destination",
        require_flows(ease).filter(positive=True),
    )
