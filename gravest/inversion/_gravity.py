"""The origin and destination terms of a gravity equation, and what they mean in each model."""

import numpy as np

from gravest.estimation.fit._fit import Fit
from gravest.estimation.formula._formula import log_of
from gravest.numerics._types import Floats


def elasticity_of(source: object, cost: str) -> float | None:
    """Minus a fit's coefficient on the log of a cost, if it has that term."""
    slopes = source.coef().items() if isinstance(source, Fit) else ()
    return next((-float(slope) for term, slope in slopes if log_of(term) == cost), None)


def normalised(logs: Floats) -> Floats:
    """Levels whose geometric mean is one, among the finite logs; the others are NaN."""
    logs = np.where(is_known := np.isfinite(logs), logs, np.nan)
    return np.exp(logs - np.nanmean(logs)) if is_known.any() else logs


def urban_wages(terms: tuple[Floats, Floats], epsilon: float) -> Floats:
    """In commuting, the destination term is `epsilon * log(wage)`."""
    _, destination = terms
    return normalised(destination / epsilon)


def workplace_amenity(destination: Floats, wages: Floats, epsilon: float) -> Floats:
    """What is left of the destination term beside observed wages."""
    return normalised(destination / epsilon - np.log(wages))


def urban_productivity(
    wages: Floats, rents: Floats, jobs: Floats, agglomeration: float, labor_share: float
) -> Floats:
    """Zero profits: productivity is `wage^share * rent^(1 - share)`, net of the spillover."""
    with np.errstate(divide="ignore", invalid="ignore"):
        costs = labor_share * np.log(wages) + (1 - labor_share) * np.log(rents)
        return normalised(costs - agglomeration * np.log(jobs))


def urban_amenity(
    attraction: Floats, rents: Floats, residents: Floats, spillover: float, goods_share: float
) -> Floats:
    """`attraction` is the origin term over the elasticity: the log of amenity over living costs."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return normalised(
            attraction + (1 - goods_share) * np.log(rents) - spillover * np.log(residents)
        )


def resistance(term: Floats, size: Floats, sigma: Floats | float) -> Floats:
    """The log of a multilateral resistance: a term is `log(size) + (sigma - 1) log(resistance)`.

    The outward one has the origin term and shares of world output, and the inward one the
    destination term and expenditure (Anderson and van Wincoop, 2003; Fally, 2015).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return (term - np.log(size)) / (sigma - 1)
