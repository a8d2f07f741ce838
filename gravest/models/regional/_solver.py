"""The equations as a fixed point that converges fast, and the economy at its solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest.equilibrium._shocks import Shock
from gravest.equilibrium._steps import OwnResponse, split_gap
from gravest.numerics import _fixed_point
from gravest.numerics._types import Codes, Floats

from ._economy import Economy, market_shares
from ._equations import Guess, People, RegionalEquations, Shifts
from ._groups import GroupEquations, equations_of, with_groups

LIKELY_CAUSE = (
    "Agglomeration, intermediate inputs or an elastic supply of housing may outweigh the "
    "dispersion forces: lower them or epsilon, or raise sigma. A shock may also leave a location "
    "unable to pay its surplus."
)
# A closed location's wage moves nothing, so its response is taken as if it were this open.
_MOST_CLOSED = 0.97


class Solution(NamedTuple):
    changes: pd.DataFrame
    welfare: float | pd.Series
    economy: Economy


class RegionalMapping:
    """A point holds the parts of a `Guess`. `shocks` are `Shifts` by member, and `trade`."""

    def __init__(self, economy: Economy, ease: Floats | float, shocks: dict[str, Floats]) -> None:
        self.shocks = {name: logs for name, logs in shocks.items() if logs.any()}
        self.equations = equations_of(economy, ease, self.shocks.pop("trade", None))
        self.residents = economy.baseline.totals[0] * self.equations.homes
        self.response = _own_response(self.equations)

    def __call__(self, points: Floats, members: Codes) -> Floats:
        equations, guess, shifts = self.equations, self.guess(points), self.shifts(members)
        people = equations.people(guess, shifts)
        markets = equations.markets(people, guess, shifts)
        implied = equations.attraction(people, markets, shifts)
        gap = split_gap(implied - guess.attraction, self.residents)
        attraction, wages = self.response.steps(gap.local * equations.homes, markets.excess)
        images = [
            (guess.attraction + gap.common + attraction) * equations.homes,
            (people.wages + wages) * equations.works,
        ]
        if isinstance(equations, GroupEquations):
            images.append(_next_premiums(equations, people, guess, shifts))
        return np.concatenate([*images, markets.prices] if guess.prices.size else images, axis=1)

    def guess(self, points: Floats) -> Guess:
        size = len(self.residents)
        last = (2 + len(self.equations.economy.groups)) * size
        return Guess(
            points[:, :size],
            points[:, size : 2 * size],
            points[:, 2 * size : last],
            points[:, last:],
        )

    def shifts(self, members: Codes) -> Shifts:
        return Shifts(**{name: logs[members] for name, logs in self.shocks.items()})

    def people(self, points: Floats) -> People:
        """At solutions, for shocks that reach people only through prices."""
        return self.equations.people(self.guess(points), Shifts())

    def solution(self, point: Floats, shock: Shock) -> Solution:
        equations, old = self.equations, self.equations.economy
        guess, shifts = self.guess(point[None]), Shifts(**shock.by_location)
        people = equations.people(guess, shifts)
        markets = equations.markets(people, guess, shifts)
        changes = _changes(equations, people) | {
            "rent": np.where(equations.occupied, np.exp(markets.rents[0]), np.nan),
            "price_index": np.exp(markets.prices[0]),
        }
        welfare: float | pd.Series
        if isinstance(equations, GroupEquations):
            groups, gains = {}, []
            each = zip(old.groups, equations.each_group(guess, shifts), people.groups, strict=True)
            for name, (part, own), theirs in each:
                covariates = (shock.covariates or {}).get(str(name))
                groups[name] = _moved(part, theirs, own, Shifts(), covariates)
                gains.append(_welfare(part, theirs))
                changes |= {f"{k}_{name}": ratios for k, ratios in _changes(part, theirs).items()}
            moved = with_groups(replace(old, wages=old.wages * np.exp(people.wages[0])), groups)
            welfare = pd.Series(gains, list(groups), name="welfare")
        else:
            moved = _moved(equations, people, guess, shifts, shock.covariates)
            welfare = _welfare(equations, people)
        deficits = old.deficits + shifts.deficit
        building = old.parameters.building_cost(markets.prices[0], people.wages[0])
        economy = replace(
            moved,
            deficits=deficits if old.portfolio is None else (markets.spending - people.income)[0],
            kernel=equations.kernel,
            advantage=markets.advantage[0],
            land=old.land * np.exp(shifts.land),
            building_cost=old.building_cost * np.exp(building),
        )
        table = pd.DataFrame(np.transpose(list(changes.values())), old.baseline.ids, list(changes))
        return Solution(table, welfare, economy)


def _changes(equations: RegionalEquations, people: People) -> dict[str, Floats]:
    old = equations.economy
    residents, jobs = old.baseline.totals
    return {
        "residents": people.residents[0] / residents,
        "employment": people.jobs[0] / jobs,
        "wage": np.where(equations.works, np.exp(people.wages[0]), np.nan),
        "income": people.income[0] / people.residents[0] / (old.income / residents),
    }


def _welfare(equations: RegionalEquations, people: People) -> float:
    return people.growth.item() ** (1 / equations.parameters.flow_elasticity)


def _moved(
    equations: RegionalEquations,
    people: People,
    guess: Guess,
    shifts: Shifts,
    covariates: Mapping[str, Any] | None,
) -> Economy:
    """With the new commuters, wages and labour of one type of worker."""
    old, baseline, wages = equations.economy, equations.economy.baseline, people.wages[0]
    home = guess.attraction[0] - np.log(people.growth.item())
    work = old.parameters.flow_elasticity * (wages + shifts.workplace_amenity)
    labor = flow = baseline.scaled(baseline.flow, equations.ease, home, work)
    if old.counts_units:
        terms = equations.selection * home, equations.selection * work
        labor = baseline.scaled(old.labor, equations.labor_ease, *terms)
    baseline = baseline.with_flow(flow, equations.ease, covariates)
    return replace(old, baseline=baseline, wages=old.wages * np.exp(wages), labor=labor)


def _next_premiums(
    equations: GroupEquations, people: People, guess: Guess, shifts: Shifts
) -> Floats:
    """A higher premium lowers the demand for a group, and raises its supply."""
    premiums = equations.premiums(guess, shifts)
    supply = np.array([[part.parameters.flow_elasticity] for part in equations.parts])
    excess = equations.excess_by_group(people, premiums, shifts)
    return (premiums + excess / (equations.substitution + supply)).reshape(len(premiums), -1)


def solve(economy: Economy, shocks: dict[str, Floats]) -> Floats:
    """A point for each row of the shocks by location."""

    def problem(fraction: float) -> RegionalMapping:
        return RegionalMapping(economy, 0.0, {name: fraction * s for name, s in shocks.items()})

    start = np.zeros((max(map(len, shocks.values())), economy.unknowns))
    return _fixed_point.solve_fixed_points(problem, start, LIKELY_CAUSE).points


def _own_response(equations: RegionalEquations) -> OwnResponse:
    """Of the gaps in attraction and in the goods market. It leaves out the smaller terms."""
    economy, commuters, p = equations.economy, equations.commuters, equations.parameters
    e, shares, totals = p.flow_elasticity, economy.market_shares, economy.baseline.totals
    if equations.kernel is not economy.kernel:
        shares = market_shares(equations.kernel, economy.sellers, economy.accounts.demand)
    if commuters is not economy.commuters:
        ones = np.ones(len(economy.wages))
        totals = commuters.product(ones, 0), commuters.product(ones, 1)
    local, native = (commuters.diagonal() / np.maximum(total, 1e-300) for total in totals)
    # Each quantity below has two rows: its slopes in attraction, and in the wage.
    attraction, wage = np.eye(2)[:, :, None]
    jobs = native * attraction + e * wage
    income = attraction + (e + 1) * local * wage
    sellers = (p.variety + p.productivity_power * min(p.agglomeration, 0)) * jobs
    sellers += (p.variety - p.cost_power * p.labor_share) * wage
    living = (1 - p.goods_share) * income / (1 + economy.housing_supply)
    living += p.traded_share * shares.of_home_market * sellers / (1 - p.sigma)
    sales = (1 - np.minimum(shares.mean, _MOST_CLOSED)) * sellers
    sales += np.minimum(shares.sold_at_home, _MOST_CLOSED) * income
    a, b = attraction + e * (living + p.nontraded_share * wage)
    c, d = jobs + wage - sales
    a, d = np.maximum(a, 0.5), np.maximum(d, 0.1)
    return OwnResponse(a, np.where(b * c > a * d / 2, 0, b), c, d)
