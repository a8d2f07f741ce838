"""Tell commutes from business trips in survey flows."""

import numpy as np

from gravest._base._errors import DataError, counted, warn
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import require_distances
from gravest.data.flows.reading._assemble import is_own
from gravest.estimation._estimators import fit_specification, specify

_MODEL = "log(flow) ~ log(distance) + near + near:log(distance) | origin + destination"


def split_business_trips(flows: Flows, threshold: float = 120, *, reallocate: bool = True) -> Flows:
    """Remove business trips, as in D.1.2 of Monte, Redding and Rossi-Hansberg's appendix.

    Every trip beyond `threshold` is for business. A gravity equation with a break there says
    what share of the shorter trips is too. Own flows are all commutes.

    The result's `flow` is commutes; `reported` is the flow as it was, and `business_trips` the
    part removed. With `reallocate`, a residence's business travellers are given the workplaces
    of its commuters, so its residents stay as many.
    """
    table = table_of(flows)
    table.require_one_period("Splitting business trips")
    between = table_of(flows.filter(own=False, positive=True))
    require_distances(between)
    near = between.numbers("distance") <= threshold
    if near.all() or not near.any():
        raise DataError(
            f"There must be flows both within and beyond {threshold:g}. Read them without "
            "max_distance, and filter afterwards."
        )
    data = between.frame.assign(near=near.astype(np.float64))
    fit = fit_specification(specify("ols", _MODEL, data, {"vcov": "iid"}), data, quiet=True)
    if len(fit.omitted):
        raise DataError(f"The break at {threshold:g} is not identified: {' '.join(fit.notes)}")
    far_slope, jump, extra_slope = fit.coef()
    reported, distance, own = table.numbers("flow"), table.numbers("distance"), is_own(table.frame)
    share, rows = own.astype(np.float64), ~own & (distance <= threshold) & (reported > 0)
    share[rows] = -np.expm1(-jump - extra_slope * np.log(distance[rows]))
    notes = [
        f"Split off business trips: the distance elasticity is {far_slope + extra_slope:.2f} "
        f"within {threshold:g} and {far_slope:.2f} beyond."
    ]
    if (share < 0).any():
        notes.append(
            f"For {counted(int((share < 0).sum()), 'pair')} near the threshold the predicted share "
            "of commuters is negative, and is set to zero."
        )
    commutes = reported * np.maximum(share, 0)
    frame = table.frame.assign(flow=commutes, reported=reported, business_trips=reported - commutes)
    if reallocate:
        origins = table.codes()[0]
        residents, commuters = np.bincount(origins, reported), np.bincount(origins, commutes)
        frame["flow"] *= (residents / np.where(commuters > 0, commuters, 1))[origins]
        if (lost := (commuters == 0) & (residents > 0)).any():
            notes.append(
                f"{counted(int(lost.sum()), 'residence')} have only business trips, which cannot "
                "be reallocated."
            )
            warn(notes[-1])
    return Flows(table.with_rows(frame, *notes))
