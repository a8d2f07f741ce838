"""What the models built on an `Economy` share: their shocks, and the result of a solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gravest.data.flows._table import all_pairs_fit
from gravest.equilibrium._model import Outcome
from gravest.equilibrium._pair_model import PairModel
from gravest.equilibrium._shocks import Shock, by_pair
from gravest.numerics._pairs import TiledPairs
from gravest.numerics._types import Floats

from ._checks import numeraire_notes, warn_if_split
from ._economy import Economy
from ._solver import LIKELY_CAUSE, RegionalMapping, Solution


class RegionalModel(PairModel):
    _economy: Economy

    @property
    def _unknowns(self) -> int:
        return self._economy.unknowns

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

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> RegionalMapping:
        return RegionalMapping(self._economy, ease, shocks)

    def _result(self, mapping: RegionalMapping, point: Floats, _: int, shock: Shock) -> Outcome:
        warn_if_split(mapping.equations)
        changes, welfare, economy = self._in_numeraire(mapping.solution(point, shock))
        model = self._with(baseline=economy.baseline, economy=economy)
        return Outcome(changes, welfare, model, {"population": 1.0}, notes=numeraire_notes(economy))

    def _in_numeraire(self, solution: Solution) -> Solution:
        """For a model whose unit of money is not one that the equations can hold."""
        return solution

    def _likely_cause(self) -> str:
        return LIKELY_CAUSE


def economy_of(model: RegionalModel) -> Economy:
    return model._economy  # noqa: SLF001 (the one way in, which keeps it out of the public class)
