"""A city of finitely many people, after Dingel and Tintelnot's "Spatial Economics for Granular
Settings". Its continuum limit is the trade and commuting economy with Armington goods.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between, require_choice, require_count
from gravest._base._output import PathLike
from gravest._base._random import streams
from gravest._base._settings import require_limited, require_within, resources
from gravest.data.flows._flows import Flows
from gravest.data.sources._simulated import MOST_PEOPLE
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import CostRatios, LocationRatios, PairRatios, by_location
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._goods import LocationValues, Matrix, revealed_rents, trade_kernel
from gravest.inversion._gravity import normalised
from gravest.models.regional._economy import Economy, RegionalParameters
from gravest.models.regional._matching import match_employment
from gravest.models.regional._model import RegionalModel, economy_of
from gravest.models.regional._solver import Solution
from gravest.numerics.tiles._tiled import Constant, Patched

from ._multinomial import TiledSampler
from ._simulation import FiniteCity, Simulation, summarise


@dataclass(frozen=True)
class GranularParameters:
    epsilon: float
    sigma: float
    goods_share: float
    agglomeration: float
    land_share: float
    costs_in: str


class GranularCity(RegionalModel):
    """People choose a pair with odds `(wage / (rent^(1 - goods_share) * cost))^epsilon`.

        city = gv.GranularCity(gv.ppml("flow ~ log(commuting_cost) | origin + destination", flows))
        city.simulate(1000, productivity={"26163520700": 1.2}, seed=0).changes("rent")

    Args:
        source: A `Fit` with origin and destination effects, for the paper's estimated model. Or
            `Flows`: with `wages` alone, that is the calibrated-shares procedure.
        epsilon: The commuting elasticity. A fit on `log(commuting_cost)` gives it.
        sigma: The elasticity of substitution between workplaces' goods.
        goods_share: What households do not spend on land.
        agglomeration: The elasticity of productivity to a workplace's labour.
        land_share: Land's share of firms' costs.
        trade_cost: A labelled matrix with sellers in rows. Trade is free by default.
        commuting_cost: A labelled matrix or a column of the flows. A fit implies it.
        costs_in: Whether commuting costs "labor" or "utility". The default is labour if the
            costs are known.
        wages: Per unit of labour, by workplace. They are inverted if the costs are known.
        period: The baseline, in a panel.
    """

    _parameters: GranularParameters

    @recorded
    def __init__(
        self,
        source: Flows | Fit,
        *,
        epsilon: float | None = None,
        sigma: float = 4.0,
        goods_share: float = 0.76,
        agglomeration: float = 0.0,
        land_share: float = 0.0,
        trade_cost: Matrix | None = None,
        commuting_cost: Matrix | str | None = None,
        costs_in: str | None = None,
        wages: LocationValues | None = None,
        period: Hashable = None,
    ) -> None:
        epsilon = self._cost_slope(source) if epsilon is None else epsilon
        require_between("epsilon", epsilon, 0)
        require_between("goods_share", goods_share, 0, 1)
        baseline = baseline_of(source, period).without_pair_effects()
        self._baseline = baseline = baseline.with_costs(commuting_cost, epsilon, "commuting_cost")
        baseline.warn_of_missing_own_pairs()
        costs_in = costs_in or ("utility" if baseline.ease is None else "labor")
        require_choice("costs_in", costs_in, ["labor", "utility"])
        if baseline.ease is None and (wages is None or costs_in == "labor"):
            raise OptionError(
                "Give commuting_cost, or a fit with origin and destination effects; or, for "
                "calibrated shares, wages and costs_in='utility'."
            )
        self._parameters = GranularParameters(
            epsilon, sigma, goods_share, agglomeration, land_share, costs_in
        )
        parameters = RegionalParameters(
            epsilon,
            sigma,
            goods_share,
            agglomeration=agglomeration,
            land_share=land_share,
            trade_model="armington",
            effective_labor="commuting" if costs_in == "labor" else None,
        )
        self._economy = _invert(parameters, baseline, wages, trade_cost)

    @property
    def _may_be_unstable(self) -> bool:
        return self._parameters.agglomeration > 0

    @property
    def fundamentals(self) -> pd.DataFrame:
        """The continuum equilibrium, whose `wage` and `rent` are people's beliefs, and the
        `productivity` and `land` behind it. Without commuting costs, land is taken to be equal.
        """
        names = ["residents", "employment", "wage", "income", "rent", "price_index"]
        return self._economy.fundamentals()[[*names, "productivity", "land"]]

    def counterfactual(
        self,
        *,
        productivity: LocationRatios = None,
        land: LocationRatios = None,
        commuting_cost: CostRatios = None,
        trade_cost: PairRatios = None,
        covariates: Mapping[str, Any] | None = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new continuum equilibrium, with goods as the numeraire. Each shock is a ratio,
        but `covariates` gives new values to a fit's regressors. `options`, such as `draws` for
        error bands, are those of `counterfactuals`.
        """
        return self._one(locals())

    def match_employment(self, ratios: Mapping[Any, float] | pd.Series) -> pd.Series:
        """For each location, the ratio of productivity that on its own changes its jobs so."""
        logs = by_location(pd.Series(ratios), self._baseline.ids, "ratios")
        places = self._baseline.positions(pd.Series(ratios).index, "ratios")
        shocks, _ = match_employment(self._economy, places, logs[places])
        return pd.Series(np.exp(shocks), self._baseline.ids[places], name="productivity")

    def simulate(
        self,
        draws: int = 1000,
        *,
        seed: int | None = None,
        population: int | None = None,
        percentiles: Sequence[float] = (5, 50, 95),
        executor: Any = None,
        checkpoint: PathLike | None = None,
        **shocks: Any,
    ) -> Simulation:
        """Draw the population and clear the markets, before and after the `shocks`.

        `population` defaults to the baseline's; land is scaled with it. `executor` and
        `checkpoint` are as in `gv.resources`.
        """
        require_limited("draws", "draws", draws)
        require_between("draws", draws, 0)
        percentiles = np.ravel(percentiles).tolist()
        for percent in percentiles:
            require_between("A percentile", percent, 0, 100)
        people = self._population(population, one_by_one=True)
        with resources(executor, checkpoint=checkpoint):
            seeds, economies = streams(seed, 2), [self._economy]
            if shocks:
                economies.append(economy_of(self._solve([self._read_shock(shocks)])[0].model))
            tables = [
                summarise(FiniteCity(economy, people), draws, stream, percentiles)
                for economy, stream in zip(economies, seeds, strict=False)
            ]
        return Simulation(tables[0], tables[1] if shocks else None, draws)

    def draw(
        self, *, seed: int | np.random.SeedSequence | None = None, population: int | None = None
    ) -> Flows:
        """One simulated set of commuter counts."""
        flow, rng = self._baseline.flow, np.random.default_rng(seed)
        people = self._population(population, one_by_one=self.flows.tiled)
        if self.flows.tiled:
            sampler = TiledSampler(flow, self._baseline.totals[0])
            counts: Any = Patched(0.0, *sampler.counts(people, rng))
        else:
            counts = rng.multinomial(people, flow / flow.sum()) * 1.0
        return Flows(
            self._baseline.table.with_columns({"flow": counts}, "These counts are simulated.")
        )

    def _population(self, given: int | None, one_by_one: bool) -> int:
        people = round(self._economy.population) if given is None else given
        require_count("population", people)
        if one_by_one:
            require_within("people", people, f"The population is {people:,}")
        require_between("population", people, 1, MOST_PEOPLE)
        return people

    def _in_numeraire(self, solution: Solution) -> Solution:
        changes, welfare, new = solution
        level = np.exp(np.average(np.log(changes["price_index"]), weights=self._economy.income))
        changes[["wage", "income", "rent", "price_index"]] /= level
        advantage = new.advantage * level ** (new.parameters.sigma - 1)
        return Solution(
            changes, welfare, replace(new, wages=new.wages / level, advantage=advantage)
        )


def _invert(
    p: RegionalParameters,
    baseline: Baseline,
    wages: LocationValues | None,
    trade_cost: Matrix | None,
) -> Economy:
    """Section 4.1: beliefs from the two terms of the gravity equation, then what supports them."""
    size, labor = len(baseline.ids), baseline.flow
    if wages is None:
        paid = normalised(baseline.terms[1] / p.epsilon)
    else:
        paid = baseline.by_location(wages, "wages", baseline.totals[1] > 0)
    if p.effective_labor and baseline.ease is not None:
        easiest = np.where(baseline.logs > -np.inf, baseline.ease, -np.inf).max()
        labor = labor * np.exp((baseline.ease - easiest) / p.epsilon)
    if trade_cost is not None:
        kernel = trade_kernel(trade_cost, baseline.ids, p.sigma)
    else:
        kernel = Constant(1.0, (size, size))
    economy = Economy(
        p,
        baseline,
        wages=np.nan_to_num(paid, nan=1.0),
        labor=labor,
        deficits=np.zeros(size),
        housing_supply=np.zeros(size),
        kernel=kernel,
        advantage=np.zeros(size),
        land=np.ones(size),
        labor_spillovers=True,
    ).calibrated()
    if baseline.ease is None:
        return economy
    prices, spent = np.log(economy.supply) / (1 - p.sigma), economy.accounts.land
    rents = revealed_rents(baseline.terms[0] / p.epsilon, prices, p.goods_share)
    return replace(economy, land=np.where(spent > 0, spent / rents, np.nan))
