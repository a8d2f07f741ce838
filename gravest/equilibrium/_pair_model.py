"""The models whose baseline is one set of flows, and whose shocks are ratios by place or pair."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._batches import in_batches
from gravest._base._errors import DataError, OptionError, warn
from gravest.data.flows._flows import Flows
from gravest.data.places._pair_matrix import PairMatrix
from gravest.data.units._changes import warn_unless_levels
from gravest.inversion._gravity import elasticity_of
from gravest.numerics._types import Floats

from ._baseline import Baseline
from ._model import Model, Outcome, Problem
from ._shocks import (
    Shock,
    ShockKind,
    by_location,
    by_pair,
    cost_shock_of,
    logs_by_pair,
    part_of,
    shocks_of_kind,
)

# Inputs to a model. Text names a column of the flows.
PairValues: TypeAlias = pd.DataFrame | PairMatrix | str
Covariates = Mapping[str, float | PairValues | Callable[[pd.DataFrame], pd.Series]]

# Bounds the solver's history, which holds some thirty vectors for each member of a batch.
_UNKNOWNS_IN_A_BATCH = 500_000


class PairModel(Model):
    # The parameter that a fit on the log of that cost gives.
    _elasticity: ClassVar[str] = "epsilon"
    _baseline: Baseline
    _parameters: Any

    @property
    def flows(self) -> Flows:
        """The baseline flows, observed or fitted."""
        return self._baseline.flows

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        return dict(vars(self._parameters))

    @property
    def _ids(self) -> pd.Index:
        return self._baseline.ids

    @property
    @abstractmethod
    def _unknowns(self) -> int: ...

    @property
    @abstractmethod
    def _cost_elasticity(self) -> float | Floats:
        """Minus the elasticity of a flow to its cost."""

    @abstractmethod
    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> Any:
        """A fixed-point mapping, with one row of each shock for each member of a batch."""

    @abstractmethod
    def _result(self, equations: Any, point: Floats, member: int, shock: Shock) -> Outcome: ...

    @classmethod
    def _cost_slope(cls, source: Any) -> float:
        """Minus a fit's coefficient on the log cost, for a model that was given no elasticity."""
        cost = str(cost_shock_of(cls))
        if (slope := elasticity_of(source, cost)) is not None:
            return slope
        raise OptionError(
            f"Give {cls._elasticity}. Only a fit on log({cost}) identifies it; one on "
            "distance identifies its product with the elasticity of costs to distance."
        )

    def _read(self, given: Mapping[str, Any]) -> Shock:
        baseline, parts, covariates = self._baseline, [], None
        if given.get("covariates") is not None:
            change, covariates = baseline.changed_covariates(given["covariates"])
            parts.append(change)
            for name, values in covariates.items():
                with suppress(DataError):  # Categories have no unit.
                    warn_unless_levels(name, values, baseline.by_row(name, name))
        if (cost := cost_shock_of(type(self))) and (costs := given.get(cost)) is not None:
            logs = self._cost_logs(costs, cost)
            idle = not ((logs != 0) & (baseline.logs > -np.inf)).any()
            if idle and (logs.any() or (isinstance(costs, Mapping) and _lists_a_change(costs))):
                warn(f"{cost} changes only pairs without flow, which stay without.")
            parts.append(-self._cost_elasticity * logs)
            covariates = baseline.scaled_column(cost, np.exp(logs), covariates)
        vectors = {
            name: by_location(given.get(name), baseline.ids, name)
            for name in shocks_of_kind(type(self), ShockKind.BY_LOCATION)
        }
        return Shock(vectors, sum(parts[1:], parts[0]) if parts else None, covariates)

    def _cost_logs(self, ratios: Any, name: str) -> Any:
        baseline = self._baseline
        if not (isinstance(ratios, str) or callable(ratios)):
            return by_pair(ratios, baseline.ids, baseline.pairs, name, closed=np.inf)
        values = baseline.by_row(ratios, name)
        values = np.where(np.isnan(values) & ~(baseline.logs > -np.inf), 1.0, values)
        return logs_by_pair(values, baseline.ids, baseline.pairs, name, closed=np.inf)

    def _batches(self, shocks: dict[Any, Shock]) -> list[list[Any]]:
        """Scenarios that leave costs alone share their matrices."""
        shared = [name for name, shock in shocks.items() if not shock.changes_costs]
        batches = in_batches(shared, max(1, _UNKNOWNS_IN_A_BATCH // self._unknowns))
        return batches + [[name] for name, shock in shocks.items() if shock.changes_costs]

    def _problem(self, shocks: Sequence[Shock]) -> Problem:
        ease = shocks[0].ease
        stacked = {
            name: np.array([s.by_location[name] for s in shocks]) for name in shocks[0].by_location
        }

        def equations(fraction: float) -> Any:
            vectors = {name: fraction * logs for name, logs in stacked.items()}
            vectors |= {name: part_of(logs, fraction) for name, logs in shocks[0].shared.items()}
            return self._equations(0.0 if ease is None else part_of(ease, fraction), vectors)

        def outcome(whole: Any, point: Floats, member: int) -> Outcome:
            return self._result(whole, point, member, shocks[member])

        return Problem(equations, self._unknowns, outcome)


def _lists_a_change(ratios: Mapping[Any, Any]) -> bool:
    return any(np.isscalar(ratio) and ratio != 1 for ratio in ratios.values())


def elasticity_keyword(model: type[PairModel]) -> str:
    return model._elasticity  # noqa: SLF001 (a study file needs it, and users do not)
