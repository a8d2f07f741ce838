"""What the models built on an `Economy` share: their shocks, and the result of a solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gravest.data.flows._table import all_pairs_fit
from gravest.equilibrium._model import Outcome
from gravest.equilibrium._pair_model import PairModel
from gravest.equilibrium._shocks import Shock, by_pair
from gravest.numerics._pairs import TiledPairs
from gravest.numerics._types import Floats

from ._checks import warn_if_split
from ._economy import Economy
from ._equations import RegionalEquations


class RegionalModel(PairModel):
    _economy: Economy

    @property
    def _unknowns(self) -> int:
        return self._economy.parameters.unknowns * len(self._baseline.ids)

    @property
    def _cost_elasticity(self) -> float:
        return self._economy.parameters.flow_elasticity

    def _read(self, given: Mapping[str, Any]) -> Shock:
        shock, ids = super()._read(given), self._baseline.ids
        if (ratios := given.get("trade_cost")) is None:
            return shock
        logs = by_pair(ratios, ids, TiledPairs.every(len(ids)), "trade_cost", closed=np.inf)
        logs = logs.to_array() if all_pairs_fit(len(ids)) else logs
        return replace(shock, shared={"trade": (1 - self._economy.parameters.sigma) * logs})

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> RegionalEquations:
        return RegionalEquations(self._economy, ease, shocks)

    def _result(
        self, equations: RegionalEquations, point: Floats, member: int, shock: Shock
    ) -> Outcome:
        old, baseline, e = self._economy, self._baseline, self._cost_elasticity
        warn_if_split(equations)
        people = equations.people(point[None], np.array([member]))
        markets = equations.markets(people, point[None], np.array([member]))
        residents, jobs, income, _, wages, _, growth = (each[0] for each in people)
        homes, works = (np.where(filled, 1, np.nan) for filled in equations.commuters.filled)
        changes = {
            "residents": residents / baseline.totals[0],
            "employment": jobs / baseline.totals[1],
            "wage": works * np.exp(wages),
            "income": homes * income / residents / (old.income / baseline.totals[0]),
            "rent": np.where(equations.occupied, np.exp(markets.rents[0]), np.nan),
            "price_index": np.exp(markets.prices[0]),
        }
        origin = point[: len(wages)] - np.log(growth)
        destination = e * (wages + shock.by_location.get("workplace_amenity", 0))
        ease = 0.0 if shock.ease is None else shock.ease
        labor = flow = baseline.scaled(baseline.flow, ease, origin, destination)
        moved = baseline.with_flow(flow, ease, shock.covariates)
        if old.counts_units:
            terms = equations.selection * origin, equations.selection * destination
            labor = baseline.scaled(old.labor, equations.labor_ease, *terms)
        economy = replace(
            old,
            baseline=moved,
            wages=old.wages * np.exp(wages),
            labor=labor,
            deficits=old.deficits + shock.by_location.get("deficit", 0)
            if old.portfolio is None
            else markets.spending[0] - income,
            kernel=equations.kernel,
            advantage=markets.advantage[0],
            land=old.land * np.exp(shock.by_location.get("land", 0)),
        )
        model = self._with(baseline=moved, economy=economy)
        table = pd.DataFrame(np.transpose(list(changes.values())), baseline.ids, list(changes))
        return Outcome(table, float(growth[0] ** (1 / e)), model, {"population": 1.0})

    def _likely_cause(self) -> str:
        return (
            "Agglomeration, intermediate inputs or an elastic supply of housing may outweigh the "
            "dispersion forces, or the shock may leave a location unable to pay its surplus."
        )
