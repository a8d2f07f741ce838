"""The solver's step from one guess of wages to the next. It does not change the equilibrium."""

import numpy as np

from gravest.numerics._types import Codes, Floats

from ._calibration import World
from ._equations import conditions, in_numeraire


class TradeStep:
    """`productivity` has a row for each member of a batch of scenarios."""

    def __init__(self, world: World, productivity: Floats) -> None:
        self.world = world
        self.productivity = productivity
        self._trades = (world.output > 0) & np.logical_or(*world.abroad.filled)

    def __call__(self, wage: Floats, members: Codes) -> Floats:
        _, gap = conditions(self.world, wage, self.productivity[members])
        # A wage lowers exports with elasticity sigma − 1 and raises imports with about sigma,
        # however open the country is. Sales against output would barely respond in a closed one.
        wage = wage + np.where(self._trades, gap, 0) / (2 * self.world.sigma - 1)
        return np.where(self._trades, in_numeraire(self.world, wage), 0)
