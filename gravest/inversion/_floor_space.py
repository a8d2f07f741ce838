"""Floor markets, which clear at `spending = floor_space * rent^(1 + housing_supply)`."""

import numpy as np

from gravest.numerics._types import Floats

from ._gravity import normalised


def floor_supply(spending: Floats, rents: Floats, housing_supply: Floats | float) -> Floats:
    with np.errstate(divide="ignore"):
        return normalised(np.log(spending) - (1 + housing_supply) * np.log(rents))


def rents_at_equal_supply(spending: Floats, housing_supply: Floats | float) -> Floats:
    """The supply is the same everywhere at a rent of one, which is the rents' geometric mean."""
    used = spending > 0
    logs = np.log(np.where(used, spending, np.nan))
    steepness = np.broadcast_to(1 / (1 + housing_supply), len(spending))
    return np.exp((logs - np.average(logs[used], weights=steepness[used])) * steepness)
