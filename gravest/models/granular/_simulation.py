"""Finitely many people choose by their beliefs, and then markets clear (Dingel and Tintelnot)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._batches import in_batches, run_batches
from gravest._base._errors import OptionError, require_choice
from gravest._base._progress import announce
from gravest._base._threads import single_threaded
from gravest.models.regional._economy import Economy
from gravest.numerics import _fixed_point
from gravest.numerics._types import Floats

from ._multinomial import PairSampler
from ._running import RunningDistribution
from ._tiled_draws import TiledSampler

VARIABLES = ("wage", "rent", "residents", "employment")
_PEOPLE_A_SECOND = 1e8
_BATCH = 16


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """The tables `before` and `after` a shock, by location, with columns `(variable, statistic)`.

    They are over this many `draws`, and `after` is None without a shock.
    The statistics are the `continuum` value, the `mean`, and percentiles such as `p5`. Wages and
    rents are real. A wage counts only in draws in which somebody works there.
    """

    before: pd.DataFrame
    after: pd.DataFrame | None
    draws: int

    def changes(self, variable: str = "rent") -> pd.DataFrame:
        """The mean and percentiles after the shock, as ratios to the mean before it; and the
        `continuum` ratio, which has no simulation error.
        """
        require_choice("variable", variable, VARIABLES)
        if self.after is None:
            raise OptionError("This simulation had no shock; see its table `before`.")
        before, after = self.before[variable].where(lambda x: x > 0), self.after[variable]
        ratios = after.div(before["mean"], axis=0)
        return ratios.assign(continuum=after["continuum"] / before["continuum"])

    def __repr__(self) -> str:
        shocked = "" if self.after is None else ", before and after a shock"
        return f"<Simulation of {len(self.before):,} locations: {self.draws:,} draws{shocked}>"


class FiniteCity:
    """An economy whose continuum equilibrium is everyone's belief."""

    def __init__(self, economy: Economy, people: int) -> None:
        self.economy, self.people, baseline = economy, people, economy.baseline
        self.sampler: Any
        if baseline.flows.tiled:
            self.sampler = TiledSampler(
                baseline.flow, baseline.totals[0], economy.labor / baseline.flow
            )
        else:
            flow = baseline.flow[baseline.live]
            units = economy.labor[baseline.live] / flow
            self.sampler = PairSampler(economy.commuters.ends, flow, units, len(economy.wages))
        self.scale = people / baseline.totals[0].sum()
        self.labor = baseline.sum_by(1, economy.labor)
        self.has_closed_form = not economy.parameters.land_share and bool(
            (economy.kernel == 1).all()
        )
        self.weights = economy.income / economy.income.sum()

    def continuum(self) -> list[Floats]:
        residents, jobs = (self.scale * total for total in self.economy.baseline.totals)
        return [np.where(jobs > 0, self.economy.wages, np.nan), self.economy.rents, residents, jobs]

    def draw(self, rng: np.random.Generator) -> list[Floats]:
        units, residents, jobs = self.sampler.draw(self.people, rng)
        return [*self.clear(units), residents, jobs]

    def clear(self, units: Any) -> tuple[Floats, Floats]:
        """Wages and rents at which an allocation of labour clears the markets: (3) and (4)."""
        economy, p = self.economy, self.economy.parameters
        labor = units.sum(axis=0) / self.scale
        works = labor > 0
        supplied = np.log(np.where(works, labor, 1) / np.where(works, self.labor, 1))
        advantage = economy.advantage * works * np.exp((p.sigma - 1) * p.agglomeration * supplied)

        def markets(wages: Floats) -> tuple[Any, Floats]:
            paid = economy.wages * np.exp(wages)
            accounts = p.accounts(paid * labor, units @ paid / self.scale)
            rents = np.where(works, accounts.land / economy.accounts.land, 1) ** p.land_share
            return accounts, advantage * (np.exp(p.labor_share * wages) * rents) ** (1 - p.sigma)

        def mapping(points: Floats, _: Any) -> Floats:
            accounts, offered = markets(points[0])
            sales = offered * (economy.kernel @ (accounts.demand / (offered @ economy.kernel)))
            wages = np.where(works, points[0] + np.log(sales / accounts.output) / p.sigma, 0)
            return (wages - wages[works].mean() * works)[None]

        wages = ((p.sigma - 1) * p.agglomeration - 1) * supplied / p.sigma
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self.has_closed_form:
                cause = "Some market may be out of reach of every workplace that has workers."
                wages = _fixed_point.solve_fixed_points(
                    lambda _: mapping, wages[None], cause
                ).points[0]
            accounts, offered = markets(wages)
        supply = offered.sum() if self.has_closed_form else offered @ economy.kernel
        prices = np.exp(self.weights @ np.log(supply / economy.supply) / (1 - p.sigma))
        rents = np.where(economy.accounts.land > 0, accounts.land, np.nan) / economy.land
        return np.where(works, economy.wages * np.exp(wages), np.nan) / prices, rents / prices


def _draw_each(city: FiniteCity, streams: list[np.random.SeedSequence]) -> list[Floats]:
    with single_threaded():
        return [np.array(city.draw(np.random.default_rng(stream))) for stream in streams]


def summarise(
    city: FiniteCity,
    draws: int,
    seed: np.random.SeedSequence,
    percentiles: Sequence[float],
) -> pd.DataFrame:
    centres, p = city.continuum(), city.economy.parameters
    residents, jobs = np.maximum(centres[2:], 1)
    spreads = [
        centres[0] / np.sqrt(jobs) * max(abs((p.sigma - 1) * p.agglomeration - 1), 0.02) / p.sigma,
        centres[1] / np.sqrt(residents),
        np.sqrt(residents),
        np.sqrt(jobs),
    ]
    tallies = [RunningDistribution(*pair) for pair in zip(centres, spreads, strict=True)]
    # Each draw has a stream of its own, and they are added in order, whoever computes them.
    batches = in_batches(seed.spawn(draws), _BATCH)
    needed = 60 * city.people
    # The batches' pace is known only after the first, which this many people make long.
    announce("The first draws", min(draws, _BATCH) * city.people / _PEOPLE_A_SECOND)
    for outcomes in run_batches(
        partial(_draw_each, city), batches, "Simulating", bytes_each=needed
    ):
        for outcome in outcomes:
            for tally, values in zip(tallies, outcome, strict=True):
                tally.add(values)
    columns: dict[tuple[str, str], Floats] = {}
    for name, centre, tally in zip(VARIABLES, centres, tallies, strict=True):
        columns |= {(name, "continuum"): centre, (name, "mean"): tally.mean()}
        for percent in percentiles:
            values = tally.quantile(percent / 100)
            columns[name, f"p{percent:g}"] = (
                np.abs(values.round()) if name in VARIABLES[2:] else np.maximum(values, 0)
            )
    return pd.DataFrame(columns, city.economy.baseline.ids).rename_axis(
        columns=["variable", "statistic"]
    )
