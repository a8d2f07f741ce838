"""Trade and commuting in changes: B.16 to B.23, with every option as a term.

The unknowns are the log changes in a flow's origin term and in wages; with intermediate inputs,
also in prices. They give commuters, incomes and rents, and then prices and sales.
"""

from typing import NamedTuple

import numpy as np

from gravest._base._errors import DataError, listing
from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._tiled import Constant

from ._economy import Economy, market_shares

# A closed location's wage moves nothing, so its response is taken as if it were this open.
_MOST_CLOSED = 0.97


class People(NamedTuple):
    """New levels, but `wages` and `inflation` are log changes and `growth` is welfare's power."""

    residents: Floats
    jobs: Floats
    income: Floats
    bill: Floats
    wages: Floats
    inflation: Floats
    growth: Floats


class Markets(NamedTuple):
    """Log changes, but `spending` and `advantage` are levels. `excess` is the demand for labour."""

    spending: Floats
    rents: Floats
    prices: Floats
    advantage: Floats
    excess: Floats


class RegionalEquations:
    def __init__(self, economy: Economy, ease: Floats | float, shocks: dict[str, Floats]) -> None:
        self.economy, self.parameters, self.shocks = (
            economy,
            economy.parameters,
            {name: logs for name, logs in shocks.items() if logs.any()},
        )
        p, baseline, self.size = self.parameters, economy.baseline, len(economy.wages)
        self.commuters = self.labor = economy.commuters
        if not isinstance(ease, float):
            self.commuters = self.labor = baseline.pairs.kernel(baseline.logs + ease)
        if not self.commuters.filled[0].any():
            raise DataError("The shock closes every pair that has commuters.")
        # More people on a pair are worse suited to it (B.15); a faster trip saves labour (B.16).
        self.selection = 1 - (p.effective_labor == "draws") / p.flow_elasticity
        self.labor_ease = ease * (
            self.selection + (p.effective_labor == "commuting") / p.flow_elasticity
        )
        if economy.counts_units:
            self.labor = economy.units(None if isinstance(ease, float) else self.labor_ease)
        self.homes, self.works = self.commuters.filled
        if economy.portfolio is None and (owing := ~self.homes & (economy.deficits < 0)).any():
            raise DataError(
                f"The shock empties {listing(baseline.ids[owing])}, with a surplus to pay."
            )
        self.kernel, shares = economy.kernel, economy.market_shares
        if "trade" in shocks:
            # Free trade is one number until a shock makes it a matrix.
            old = self.kernel.value if isinstance(self.kernel, Constant) else self.kernel
            self.kernel = old * np.exp(shocks["trade"])
            shares = market_shares(self.kernel, economy.sellers, economy.accounts.demand)
        self.occupied = (self.homes & (p.goods_share < 1)) | (self.works & (p.land_share > 0))
        self.weights = baseline.totals[0] * self.homes / (baseline.totals[0] @ self.homes)
        self.response = self._own_response(*shares)

    def people(self, points: Floats, members: Codes) -> People:
        p, economy, size = self.parameters, self.economy, self.size
        origin, wages = np.exp(points[:, :size]), points[:, size : 2 * size]
        destination = np.exp(
            p.flow_elasticity * (wages + self._shock("workplace_amenity", members))
        )
        residents = origin * self.commuters.product(destination)
        growth = residents.sum(axis=1, keepdims=True) / economy.baseline.totals[0].sum()
        origin /= growth
        units = jobs = destination * self.commuters.product(origin, axis=1)
        if economy.counts_units:
            origin, destination = origin**self.selection, destination**self.selection
            units = destination * self.labor.product(origin, axis=1)
        paid = economy.wages * np.exp(wages)
        inflation = np.vecdot(paid, units)[:, None] / economy.bill.sum()
        scale = inflation
        if p.numeraire == "mean_wage":
            scale = (paid @ self.works / (economy.wages @ self.works))[:, None]
        paid /= scale
        income = origin * self.labor.product(destination * paid)
        return People(
            residents / growth,
            jobs,
            income,
            paid * units,
            wages - np.log(scale),
            np.log(inflation / scale),
            growth,
        )

    def markets(self, people: People, points: Floats, members: Codes) -> Markets:
        p, economy = self.parameters, self.economy
        if (rates := economy.portfolio) is None:
            spending = people.income + economy.deficits + self._shock("deficit", members)
        else:
            dividend = (people.income @ (rates / (1 + rates))) / (
                people.residents @ (1 / (1 + rates))
            )
            spending = (people.income + dividend[:, None] * people.residents) / (1 + rates)
        new, old = p.accounts(people.bill, spending), economy.accounts
        rents = _log_ratio(new.land, old.land, self.occupied) - self._shock("land", members)
        rents /= 1 + economy.housing_supply
        cost = people.wages
        if p.labor_share < 1:
            # The stock of capital is fixed, so its price moves with total income.
            cost = p.labor_share * cost + p.land_share * rents + p.capital_share * people.inflation
        if p.intermediate_share:
            cost = cost + p.intermediate_share * points[:, 2 * self.size :]
        gain = (
            p.productivity_power * self._shock("productivity", members)
            + (1 - p.sigma - p.variety) * cost
        )
        if p.agglomeration:
            jobs = _log_ratio(people.jobs, economy.baseline.totals[1], self.works)
            if economy.labor_spillovers:
                jobs = _log_ratio(people.bill, economy.bill, self.works) - people.wages
            gain += p.productivity_power * p.agglomeration * jobs
        advantage = economy.advantage * self.works * np.exp(gain)
        supply = np.maximum(
            (advantage * new.output if p.variety else advantage) @ self.kernel, 1e-300
        )
        sales = advantage * (self.kernel @ (new.demand / supply).T).T
        if not p.variety:
            excess = _log_ratio(sales + new.capacity - new.spare, new.capacity, self.works)
        else:
            # These are sales over costs. Where firms would make a loss there are none, and
            # non-traded goods set the wage.
            excess = _log_ratio(sales, 1.0, self.works)
            if p.nontraded_share:
                excess = np.fmax(excess, -new.spare / new.capacity)
        prices = _log_ratio(supply, economy.supply, economy.supply > 0) / (1 - p.sigma)
        return Markets(spending, rents, prices, advantage, excess)

    def __call__(self, points: Floats, members: Codes) -> Floats:
        p, people = self.parameters, self.people(points, members)
        markets, origin = self.markets(people, points, members), points[:, : self.size]
        living = (p.goods_share - p.nontraded_share) * markets.prices + (
            1 - p.goods_share
        ) * markets.rents
        if p.nontraded_share:
            living += p.nontraded_share * people.wages
        gap = p.flow_elasticity * (self._shock("amenity", members) - living) - origin
        # A gap that is the same everywhere moves nobody, so it meets no local response.
        common = (gap @ self.weights)[:, None]
        gap = (gap - common) * self.homes
        (a, b), (c, d) = self.response
        images = [
            (origin + common + a * gap + b * markets.excess) * self.homes,
            (people.wages + c * gap + d * markets.excess) * self.works,
        ]
        return np.concatenate([*images, markets.prices] if p.intermediate_share else images, axis=1)

    def _shock(self, name: str, members: Codes) -> Floats | float:
        return self.shocks[name][members] if name in self.shocks else 0.0

    def _own_response(
        self, home_market: Floats, home_sales: Floats, mean_share: Floats
    ) -> np.ndarray:
        """Roughly how a location's two unknowns must move to close its own two gaps.

        It only speeds the solver up, so it leaves out the smaller terms.
        """
        p, kernel, e = self.parameters, self.commuters, self.parameters.flow_elasticity
        totals = self.economy.baseline.totals
        if kernel is not self.economy.commuters:
            totals = tuple(kernel.product(np.ones(self.size), axis) for axis in (0, 1))
        local, native = (kernel.diagonal() / np.maximum(total, 1e-300) for total in totals)
        origin, wage = np.eye(2)[:, :, None]
        jobs, income = native * origin + e * wage, origin + (e + 1) * local * wage
        sellers = (p.variety + p.productivity_power * min(p.agglomeration, 0)) * jobs
        sellers += (p.variety + (1 - p.sigma - p.variety) * p.labor_share) * wage
        living = (1 - p.goods_share) * income / (1 + self.economy.housing_supply)
        living += (p.goods_share - p.nontraded_share) * home_market * sellers / (1 - p.sigma)
        a, b = origin + e * (living + p.nontraded_share * wage)
        c, d = (
            jobs
            + wage
            - (1 - np.minimum(mean_share, _MOST_CLOSED)) * sellers
            - np.minimum(home_sales, _MOST_CLOSED) * income
        )
        a, d = np.maximum(a, 0.5), np.maximum(d, 0.1)
        b = np.where(b * c > a * d / 2, 0, b)
        return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _log_ratio(new: Floats, old: Floats | float, defined: np.ndarray) -> Floats:
    return (
        np.log(new / old)
        if np.count_nonzero(defined) == len(defined)
        else np.where(defined, np.log(new / old), 0)
    )
