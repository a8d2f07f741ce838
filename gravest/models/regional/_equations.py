"""Trade and commuting in changes (Monte, Redding and Rossi-Hansberg, 2018, online appendix).

People live in n and work in i. `x'` is a new level, and `^x` the ratio of new to old.

    (B.16)  w'_i L'_i = sum_n pi'_ni X'_n,  where X'_n = v'_n R'_n + D_n
    (B.17)  v'_n R'_n = L sum_i lambda'_ni w'_i
    (B.18)  ^Q_n = ^X_n / ^H_n
    (B.19)  pi'_ni ∝ pi_ni ^L_i (^d_ni ^w_i / ^A_i)**(1 - sigma)
    (B.20)  lambda'_ni ∝ lambda_ni (^w_i / (^kappa_ni ^P_n**alpha ^Q_n**(1 - alpha)))**epsilon
    (B.21)  ^P_n**(1 - sigma) = sum_i pi_ni ^L_i (^d_ni ^w_i / ^A_i)**(1 - sigma)
    (B.22)  R'_n = L sum_i lambda'_ni
    (B.23)  L'_i = L sum_n lambda'_ni

    goods_share      alpha      wages           w    productivity    A
    congestion       -chi       rents           Q    land            H
    nontraded_share  alpha_N    prices          P    commuting_cost  kappa
    land_share       beta_Q     residents       R    trade_cost      d
    capital_share    beta_R     jobs            L    deficits        D
    labor_share      beta_L     income        v R    spending        X

Each option is a term in these. Who spends what on land and goods is `RegionalParameters.accounts`.
Changes are in logs, and every array has a row for each member of a batch of shocks.
"""

from typing import NamedTuple

import numpy as np

from gravest._base._errors import DataError, listing
from gravest.inversion._goods import PairValues
from gravest.numerics._types import Floats, Mask
from gravest.numerics.tiles._tiled import Constant

from ._economy import Accounts, Economy


class Guess(NamedTuple):
    """The unknowns. `attraction` is B.20's term in n; `prices` count only in firms' costs."""

    attraction: Floats
    wages: Floats
    premiums: Floats
    prices: Floats


class Shifts(NamedTuple):
    """The shocks by location. `deficit` is an amount, and the last two are by group."""

    productivity: Floats | float = 0.0
    amenity: Floats | float = 0.0
    workplace_amenity: Floats | float = 0.0
    land: Floats | float = 0.0
    deficit: Floats | float = 0.0
    efficiency: Floats | float = 0.0
    group_amenity: Floats | float = 0.0


class Odds(NamedTuple):
    """A pair's commuters grow by `home * work`. `access` sums a home's commuters times `work`."""

    home: Floats
    work: Floats
    access: Floats
    growth: Floats


class People(NamedTuple):
    """New levels, but `wages` and `inflation` are log changes and `growth` is welfare's power."""

    residents: Floats
    jobs: Floats
    income: Floats
    bill: Floats
    wages: Floats
    growth: Floats
    inflation: Floats | float = 0.0
    groups: tuple["People", ...] = ()


class Markets(NamedTuple):
    """Log changes, but `spending` and `advantage` are levels. `excess` is the demand for labour."""

    spending: Floats
    rents: Floats
    prices: Floats
    advantage: Floats
    excess: Floats


class RegionalEquations:
    """After log changes in each pair's `ease` of commuting, and in the `trade` kernel."""

    def __init__(self, economy: Economy, ease: Floats | float, trade: Floats | None) -> None:
        self.economy = economy
        self.ease = ease
        self.parameters = p = economy.parameters
        baseline = economy.baseline
        self.commuters = self.labor = economy.commuters
        if not isinstance(ease, float):
            self.commuters = self.labor = baseline.pairs.kernel(baseline.logs + ease)
        self.homes, self.works = self.commuters.filled
        if not self.homes.any():
            raise DataError("The shock closes every pair that has commuters.")
        if economy.portfolio is None and (owing := ~self.homes & (economy.deficits < 0)).any():
            raise DataError(
                f"The shock empties {listing(baseline.ids[owing])}, with a surplus to pay."
            )
        self.occupied = (self.homes & (p.goods_share < 1)) | (self.works & (p.land_share > 0))
        self.builds_with_goods = p.housing_responds_to == "real_rent"
        # More people on a pair are worse suited to it (B.135); a faster trip saves labour (B.138).
        self.selection = 1 - (p.effective_labor == "draws") / p.flow_elasticity
        saving = (p.effective_labor == "commuting") / p.flow_elasticity
        self.labor_ease = ease * (self.selection + saving)
        if economy.counts_units:
            self.labor = economy.units(None if isinstance(ease, float) else self.labor_ease)
        self.kernel: PairValues = economy.kernel
        if trade is not None:
            # Free trade is one number until a shock makes it a matrix.
            old = self.kernel.value if isinstance(self.kernel, Constant) else self.kernel
            self.kernel = old * np.exp(trade)

    def choices(self, guess: Guess, shifts: Shifts) -> People:
        """Where people live and work at the guess, and what they earn."""
        economy, odds = self.economy, self.commuting(guess, shifts)
        labor = jobs = self.employment(odds)
        home, work = odds.home, odds.work
        if economy.counts_units:
            home, work = home**self.selection, work**self.selection
            labor = work * self.labor.product(home, axis=1)
        paid = economy.wages * np.exp(guess.wages)
        income = self.income(home, work, paid)
        return People(self.residents(odds), jobs, income, paid * labor, guess.wages, odds.growth)

    def people(self, guess: Guess, shifts: Shifts) -> People:
        """Their choices, with money in the numeraire."""
        economy, people = self.economy, self.choices(guess, shifts)
        numeraire = inflation = people.bill.sum(axis=1, keepdims=True) / economy.bill.sum()
        if self.parameters.numeraire == "mean_wage":
            paid = economy.wages * np.exp(guess.wages)
            numeraire = (paid @ self.works / (economy.wages @ self.works))[:, None]
        return people._replace(
            income=people.income / numeraire,
            bill=people.bill / numeraire,
            wages=guess.wages - np.log(numeraire),
            inflation=np.log(inflation / numeraire),
        )

    def markets(self, people: People, guess: Guess, shifts: Shifts) -> Markets:
        """The rents and prices that follow, and how far sales are from paying the wages."""
        spending = self.spending(people, shifts)
        accounts = self.parameters.accounts(people.bill, spending)
        rents = self.rents(people, accounts, guess.prices, shifts)
        advantage = self.advantage(people, self.unit_cost(people, rents, guess.prices), shifts)
        supply = self.supply(advantage, accounts)
        excess, prices = self.excess_demand(advantage, supply, accounts), self.prices(supply)
        if self.builds_with_goods:
            rents = self.rents(people, accounts, prices, shifts)
        return Markets(spending, rents, prices, advantage, excess)

    def commuting(self, guess: Guess, shifts: Shifts) -> Odds:
        """(B.20), whose denominator is `growth`."""
        home = np.exp(guess.attraction)
        work = np.exp(self.parameters.flow_elasticity * (guess.wages + shifts.workplace_amenity))
        access = self.commuters.product(work)
        growth = np.vecdot(home, access)[:, None] / self.economy.population
        return Odds(home / growth, work, access, growth)

    def attraction(self, people: People, markets: Markets, shifts: Shifts) -> Floats:
        """(B.20)'s term in n. Non-traded goods cost the local wage (B.121)."""
        p = self.parameters
        living_cost = p.traded_share * markets.prices + (1 - p.goods_share) * markets.rents
        if p.nontraded_share:
            living_cost += p.nontraded_share * people.wages
        return p.flow_elasticity * (shifts.amenity - living_cost)

    def residents(self, odds: Odds) -> Floats:
        """(B.22)"""
        return odds.home * odds.access

    def employment(self, odds: Odds) -> Floats:
        """(B.23)"""
        return odds.work * self.commuters.product(odds.home, axis=1)

    def income(self, home: Floats, work: Floats, wages: Floats) -> Floats:
        """(B.17), when a pair's labour grows by `home * work`."""
        return home * self.labor.product(work * wages)

    def spending(self, people: People, shifts: Shifts) -> Floats:
        """X in (B.16). With a portfolio, the deficits are (B.140) and (B.142)."""
        if (rates := self.economy.portfolio) is None:
            return people.income + self.economy.deficits + shifts.deficit
        dividend = (people.income @ (rates / (1 + rates))) / (people.residents @ (1 / (1 + rates)))
        return (people.income + dividend[:, None] * people.residents) / (1 + rates)

    def rents(self, people: People, accounts: Accounts, prices: Floats, shifts: Shifts) -> Floats:
        """(B.18), where land is supplied with an elasticity to the rent over the cost of building.

        `prices` are empty before they are known, if no firm's cost depends on them.
        """
        elasticity = self.economy.housing_supply
        spent = _log_ratio(accounts.land, self.economy.accounts.land, self.occupied)
        if self.builds_with_goods and prices.size:
            spent += elasticity * self.parameters.building_cost(prices, people.wages)
        return (spent - shifts.land) / (1 + elasticity)

    def unit_cost(self, people: People, rents: Floats, prices: Floats) -> Floats:
        """(B.131). The stock of capital is fixed, so its price moves with total income."""
        p, cost = self.parameters, people.wages
        if p.labor_share < 1:
            cost = p.labor_share * cost + p.land_share * rents + p.capital_share * people.inflation
        return cost + p.intermediate_share * prices if p.intermediate_share else cost

    def advantage(self, people: People, cost: Floats, shifts: Shifts) -> Floats:
        """(B.19)'s term in i, over the value of output where that sets the number of firms."""
        p, economy = self.parameters, self.economy
        productivity = shifts.productivity
        if p.agglomeration:
            scale = _log_ratio(people.jobs, economy.baseline.totals[1], self.works)
            if economy.labor_spillovers:
                scale = _log_ratio(people.bill, economy.bill, self.works) - people.wages
            productivity = productivity + p.agglomeration * scale
        gain = p.productivity_power * productivity - p.cost_power * cost
        return economy.advantage * self.works * np.exp(gain)

    def supply(self, advantage: Floats, accounts: Accounts) -> Floats:
        """(B.19)'s denominator."""
        sellers = advantage * accounts.output if self.parameters.variety else advantage
        return np.maximum(sellers @ self.kernel, 1e-300)

    def prices(self, supply: Floats) -> Floats:
        """(B.21), with the own trade share written out."""
        old = self.economy.supply
        return _log_ratio(supply, old, old > 0) / (1 - self.parameters.sigma)

    def excess_demand(self, advantage: Floats, supply: Floats, accounts: Accounts) -> Floats:
        """(B.16), as the log of its right side over its left; with non-traded goods, (B.124)."""
        p, capacity, spare = self.parameters, accounts.capacity, accounts.spare
        sales = advantage * (self.kernel @ (accounts.demand / supply).T).T
        if not p.variety:
            return _log_ratio(sales + capacity - spare, capacity, self.works)
        # These are sales over costs. Where firms would make a loss there are none, and
        # non-traded goods set the wage.
        excess = _log_ratio(sales, 1.0, self.works)
        return np.fmax(excess, -spare / capacity) if p.nontraded_share else excess


def _log_ratio(new: Floats, old: Floats | float, defined: Mask) -> Floats:
    logs = np.log(new / old)
    return logs if np.count_nonzero(defined) == len(defined) else np.where(defined, logs, 0)
