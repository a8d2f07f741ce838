"""The solver's step from one guess to the next. It does not change the equilibrium.

With links, most of a sector's inputs come from its own country. Each country's own Leontief
inverse passes a change through all those rounds at once, so only what crosses borders is left to
iterate on.
"""

import numpy as np

from gravest._base._errors import OptionError
from gravest.numerics._types import Codes, Floats
from gravest.numerics.poisson._balance import balance

from ._calibration import Economy, World, share_of
from ._equations import (
    Changes,
    Unknowns,
    conditions,
    earnings,
    flows,
    in_numeraire,
    unit_cost,
)


def count_unknowns(economy: Economy) -> int:
    markets = economy.markets
    return len(markets.ids) + (0 if economy.links is None else 2 * markets.size)


def short_of_full(world: World, resistances: bool, reference: str | None) -> tuple[Changes, float]:
    """The changes with wages, sales and spending held, and their residual. The multilateral
    `resistances` may adjust, which is a scaling of each sector's flows to their old totals.
    """
    economy = world.economy
    markets, trading, none = economy.markets, economy.trading, np.zeros(economy.markets.shape)
    held = Changes(none[:, 0], none, none, none, none, economy.income, economy.deficits)
    if not resistances:
        return held, 0.0
    if economy.rates.any() or world.with_tariffs is not None:
        raise OptionError(
            "effect='conditional' holds spending, which tariff revenue would change. Use 'full' or "
            "'partial', or a model with tariff_rate=0."
        )
    ends, totals = (trading.sellers, trading.buyers), (economy.sales, economy.spending)
    found = balance(ends, world.logs, (economy.sales.ravel(), economy.spending.ravel()))
    origin, destination = found.rows.reshape(none.shape), found.columns.reshape(none.shape)
    level = economy.price_level(destination, reference)
    changes = held._replace(
        supply=origin + level,
        demand=destination - level,
        prices=np.where(world.buys, (destination - level) / (world.sigma - 1), 0),
    )
    new = np.exp(flows(world, changes))
    gaps = [
        share_of(markets.total(end, new) - old, old) for end, old in zip(ends, totals, strict=True)
    ]
    return changes, float(np.abs(gaps).max())


class TradeStep:
    """`productivity` has a row for each member of a batch of scenarios.

    A point has log wages and, with links, log costs and the change in sales over a country's
    typical sales. Sales are not in logs, as a sector may lose all its buyers.
    """

    def __init__(self, world: World, productivity: Floats) -> None:
        world.require_feasible()
        economy = world.economy
        self.world = world
        self.productivity = productivity.reshape(-1, *economy.markets.shape)
        self._trades = (economy.earnings > 0) & world.is_open
        typical = np.linalg.norm(economy.sales, axis=1, keepdims=True)
        self._unit = np.where(typical > 0, typical, 1)
        # A wage lowers exports with elasticity sigma − 1 and raises imports with about sigma,
        # however open the country is. Sales against output would barely respond in a closed one.
        trade = economy.exports + economy.imports
        weights = share_of(trade, trade.sum(axis=1, keepdims=True))
        elasticities = economy.sigma - 1
        if economy.links is not None:
            # Only the part of a cost that is the country's own value added follows its wage.
            elasticities = elasticities * np.matvec(
                economy.domestic_multipliers, economy.links.value_added
            )
        self._response = np.maximum(1 + 2 * np.vecdot(weights, elasticities), 1)

    def __call__(self, points: Floats, members: Codes) -> Floats:
        return self.improve(self.world, points, self.productivity[members])

    def changes(self, world: World, points: Floats, productivity: Floats) -> Changes:
        return conditions(world, self._unpack(points), productivity)[0]

    def improve(self, world: World, points: Floats, productivity: Floats) -> Floats:
        guess, economy = self._unpack(points), world.economy
        changes, clearing = conditions(world, guess, productivity)
        wage = self._wages(guess.wage, clearing.payments)
        if guess.sales is None or economy.links is None:
            return wage
        multipliers = economy.domestic_multipliers
        cost = guess.cost + np.matvec(
            multipliers, unit_cost(world, wage, changes.prices) - guess.cost
        )
        sales = guess.sales + np.vecmat(clearing.sales - guess.sales, multipliers)
        # Value added will equal earnings, so sales need not wait a step to follow the new wage.
        added, earned = np.vecdot(sales, economy.links.value_added), earnings(world, wage)
        sales *= np.where((added > 0) & (earned > 0), earned / added, 1)[..., None]
        parts = wage, cost, (sales - economy.sales) / self._unit
        return np.concatenate([part.reshape(len(points), -1) for part in parts], axis=1)

    def _wages(self, wage: Floats, gap: Floats) -> Floats:
        wage = wage + np.where(self._trades, gap, 0) / self._response
        return np.where(self._trades, in_numeraire(self.world, wage), 0)

    def _unpack(self, points: Floats) -> Unknowns:
        economy = self.world.economy
        shape = economy.markets.shape
        wage = points[:, : shape[0]]
        if economy.links is None:
            return Unknowns(wage, np.repeat(wage[..., None], shape[1], axis=2), None)
        cost, sales = points[:, shape[0] :].reshape(len(points), 2, *shape).swapaxes(0, 1)
        return Unknowns(wage, cost, np.maximum(economy.sales + self._unit * sales, 0))
