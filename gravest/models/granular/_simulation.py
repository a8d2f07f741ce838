"""Finitely many people choose by their beliefs, and then markets clear (Dingel and Tintelnot)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from gravest._base._batches import in_batches, run_batches
from gravest._base._errors import OptionError, require_choice
from gravest._base._progress import announce
from gravest._base._threads import single_threaded
from gravest.models.regional._economy import Economy
from gravest.numerics import _fixed_point
from gravest.numerics._types import Codes, Floats
from gravest.records._record import Record

from . import _equations
from ._multinomial import PairSampler, TiledSampler
from ._running import RunningDistribution

VARIABLES = ("wage", "rent", "residents", "employment")
_PEOPLE_A_SECOND = 1e8
_BATCH = 16
_CAUSE = "Some market may be out of reach of every workplace that has workers."


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Record):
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

    def _summary(self) -> str:
        table = self.before
        if self.after is not None:
            table = pd.concat({name: self.changes(name) for name in VARIABLES}, axis=1)
        what = "levels" if self.after is None else "ratios to the mean before the shock"
        medians = table.median().unstack(sort=False).rename_axis(index=None, columns=None)
        return f"{repr(self).strip('<>')}\n\nMedians over locations of the {what}\n{medians}"

    def __repr__(self) -> str:
        shocked = "" if self.after is None else ", before and after a shock"
        return f"<Simulation of {len(self.before):,} locations: {self.draws:,} draws{shocked}>"


class FiniteCity:
    """An economy whose continuum equilibrium is everyone's belief."""

    def __init__(self, economy: Economy, people: int) -> None:
        self.economy, self.people = economy, people
        baseline = economy.baseline
        self.sampler: PairSampler | TiledSampler
        if baseline.flows.tiled:
            units = economy.labor / baseline.flow
            self.sampler = TiledSampler(baseline.flow, baseline.totals[0], units)
        else:
            flow = baseline.flow[baseline.live]
            homes, works = (end[baseline.live] for end in baseline.ends)
            units = np.asarray(economy.labor)[baseline.live] / flow
            self.sampler = PairSampler((homes, works), flow, units, len(economy.wages))
        self.scale = people / economy.population
        self.labor = baseline.sum_by(1, economy.labor)
        self.has_closed_form = not economy.parameters.land_share and (economy.kernel == 1).all()

    def continuum(self) -> list[Floats]:
        residents, jobs = (self.scale * total for total in self.economy.baseline.totals)
        return [np.where(jobs > 0, self.economy.wages, np.nan), self.economy.rents, residents, jobs]

    def draw(self, rng: np.random.Generator) -> list[Floats]:
        units, residents, jobs = self.sampler.draw(self.people, rng)
        return [*self.clear(units), residents, jobs]

    def clear(self, units: sparse.sparray) -> tuple[Floats, Floats]:
        """Real wages and rents at which an allocation of labour clears the markets."""
        beliefs, drawn = self.economy, _equations.allocation(units, self.scale, self.labor)

        def mapping(points: Floats, _: Codes) -> Floats:
            step = _equations.excess_demand(beliefs, drawn, points[0]) / beliefs.parameters.sigma
            wages = np.where(drawn.works, points[0] + step, 0)
            return (wages - wages[drawn.works].mean() * drawn.works)[None]

        wages = _equations.free_trade_slope(beliefs) * drawn.surprise
        with np.errstate(divide="ignore", invalid="ignore"):
            if not self.has_closed_form:
                solved = _fixed_point.solve_fixed_points(lambda _: mapping, wages[None], _CAUSE)
                wages = solved.points[0]
            spent = _equations.spending(beliefs, drawn, wages)
            offered = _equations.offers(beliefs, drawn, wages, spent)
        supply = offered.sum() if self.has_closed_form else offered @ beliefs.kernel
        prices = _equations.price_level(beliefs, supply)
        paid = np.where(drawn.works, beliefs.wages * np.exp(wages), np.nan)
        return paid / prices, _equations.rents(beliefs, spent) / prices


def _draw_each(city: FiniteCity, streams: list[np.random.SeedSequence]) -> list[Floats]:
    with single_threaded():
        return [np.array(city.draw(np.random.default_rng(stream))) for stream in streams]


def summarise(
    city: FiniteCity, draws: int, seed: np.random.SeedSequence, percentiles: Sequence[float]
) -> pd.DataFrame:
    wages, rents, *counts = centres = city.continuum()
    homes, jobs = np.sqrt(np.maximum(counts, 1))
    slope = max(
        abs(_equations.free_trade_slope(city.economy)), 0.02 / city.economy.parameters.sigma
    )
    spreads = [wages / jobs * slope, rents / homes, homes, jobs]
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
