"""What the models built on an `Economy` share: their shocks, and the result of a solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gravest.numerics._types import Codes, Floats

from ._model import Model
from ._regional_checks import warn_if_split
from ._regional_economy import Economy
from ._regional_equations import RegionalEquations
from ._shocks import Shock, by_pair


class RegionalModel(Model):
    _location_shocks = ("productivity", "amenity", "land")
    _cost_shock = "commuting_cost"
    _other_shocks = ("trade_cost",)
    _economy: Economy

    @property
    def _unknowns(self) -> int:
        return self._economy.parameters.unknowns * len(self._baseline.ids)

    @property
    def _cost_elasticity(self) -> float:
        return self._economy.parameters.flow_elasticity

    def _read_shock(self, given: Mapping[str, Any]) -> Shock:
        shock, ids = super()._read_shock(given), self._baseline.ids
        if (ratios := given.get("trade_cost")) is None:
            return shock
        sellers, buyers = np.indices((len(ids),) * 2).reshape(2, -1)
        logs = by_pair(ratios, ids, (sellers, buyers), "trade_cost", closed=np.inf)
        return replace(
            shock,
            shared={"trade": (1 - self._economy.parameters.sigma) * logs.reshape(len(ids), -1)},
        )

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> RegionalEquations:
        return RegionalEquations(self._economy, ease, shocks)

    def _result(
        self, equations: RegionalEquations, point: Floats, member: int, shock: Shock
    ) -> tuple[pd.DataFrame, float, Self, dict[str, float]]:
        old, baseline, e = self._economy, self._baseline, self._cost_elasticity
        warn_if_split(equations)
        people = equations.people(point[None], np.array([member]))
        markets = equations.markets(people, point[None], np.array([member]))
        residents, jobs, income, _, wages, _, growth = (each[0] for each in people)
        homes, works = (np.where(filled, 1, np.nan) for filled in equations.commuters.filled)
        changes = {
            "wage": works * np.exp(wages),
            "income": homes * income / residents / (old.income / baseline.totals[0]),
            "rent": np.where(equations.occupied, np.exp(markets.rents[0]), np.nan),
            "price_index": np.exp(markets.prices[0]),
            "residents": residents / baseline.totals[0],
            "employment": jobs / baseline.totals[1],
        }
        origin = point[: len(wages)] - np.log(growth)
        destination = e * (wages + shock.by_location.get("workplace_amenity", 0))
        # Most pairs have no commuters, and keep none.
        (starts, stops), live = old.commuters.ends, baseline.live
        terms, ease = origin[starts] + destination[stops], 0.0 if shock.ease is None else shock.ease
        flow = np.zeros(len(baseline.logs))
        flow[live] = np.exp(old.commuters.logs + terms + _among(ease, live))
        moved, labor = baseline.with_flow(flow, ease, shock.covariates), flow
        if old.counts_units:
            labor = old.labor.copy()
            labor[live] *= np.exp(_among(equations.labor_ease, live) + equations.selection * terms)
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
        return table, float(growth[0] ** (1 / e)), model, {}

    def _likely_cause(self) -> str:
        return (
            "Agglomeration, intermediate inputs or an elastic supply of housing may outweigh the "
            "dispersion forces, or the shock may leave a location unable to pay its surplus."
        )


def _among(values: Floats | float, rows: Codes) -> Floats | float:
    return values[rows] if isinstance(values, np.ndarray) else values
