"""The cases in which the city has constant elasticities, and the bounds that hold in Section 3."""

import numpy as np

from gravest._base._errors import OptionError
from gravest.models.system._equations import System, row_shares
from gravest.numerics._kernel import Kernel
from gravest.numerics._types import Floats

from ._calibration import Observed, UrbanParameters
from ._linear import Linear, Sums


def has_constant_elasticities(p: UrbanParameters) -> bool:
    return not (p.is_shared or p.supply_varies or p.spillovers_travel)


def as_system(old: Observed) -> System:
    """(24) and (25). With housing, (L_R), (L_F) and (y) of Section D.1, with rents and wages put
    in; the third variable is then the income of all of a location's residents.
    """
    p, baseline = old.parameters, old.baseline
    if not has_constant_elasticities(p):
        raise OptionError(
            "The model has constant elasticities only with separate floor markets, one "
            "housing_supply, and spillovers that do not travel. Its effects, effects_by_degree "
            "and link_effects need none of these."
        )
    home, work = _exponents(p)
    # The exponents of a flow's two terms, on residents, employment and income.
    origin = np.array([home, 0, -p.epsilon * (1 - p.goods_share) / (1 + p.housing_supply)])
    destination = np.array([0, work, 0])
    own = np.eye(3) - [origin, destination, origin]
    partner = np.array([destination, origin, (1 + 1 / p.epsilon) * destination])
    ends, logs, size = baseline.ends, baseline.logs, len(baseline.ids)
    kernels = {
        "residents": Kernel(*ends, logs, size),
        "employment": Kernel(ends[1], ends[0], logs, size),
    }
    if p.goods_share < 1:
        kernels["income"] = Kernel(*ends, logs + np.log(old.known_wages)[ends[1]], size)
    kept = np.s_[: len(kernels), : len(kernels)]
    shares = [row_shares(kernel) for kernel in kernels.values()]
    return System(list(kernels), baseline.ids, shares, own[kept], partner[kept])


def _exponents(p: UrbanParameters) -> tuple[float, float]:
    """`beta theta` on residents, and `alpha theta` on jobs, net of the firms' rent's response."""
    crowding = (1 - p.labor_share) / (1 + float(p.housing_supply))
    wage = (p.agglomeration - crowding) / (p.labor_share + crowding)
    return p.epsilon * p.amenity_spillover, p.epsilon * wage


def link_bounds(linear: Linear, direct: Floats, impacts: list[Sums]) -> dict[str, np.ndarray]:
    """Appendix C.2 and C.3, from the impacts of each direction of a link. They hold because
    every entry of a power of the share matrices lies between 0 and 1, and only in Section 3.
    """
    p = linear.parameters
    if p.goods_share < 1 or not has_constant_elasticities(p):
        return {}
    home, work = _exponents(p)
    on_homes, on_work, _ = np.stack(impacts, axis=1)
    across, returning = (abs(x / (1 - x)) for x in (work, home))
    loop, norm = across * returning, max(across, returning)
    exposure = loop * on_homes.sum(axis=0) + across * on_work.sum(axis=0)
    largest = np.maximum(on_homes, on_work).max(axis=0) * len(impacts)
    largest /= min(abs(1 - home), abs(1 - work))
    unbounded = np.full(len(exposure), np.inf)
    bound = exposure / abs(1 - home) / (1 - loop) if loop < 1 else unbounded
    return {
        "bound": bound,
        "general_bound": largest * norm / (1 - norm) if norm < 1 else unbounded,
        "certain": np.abs(direct) > bound,
    }
