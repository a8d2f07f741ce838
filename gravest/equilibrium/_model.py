"""What the models share: an immutable baseline, shocks by keyword, and batches."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gravest._errors import OptionError, listing, warn
from gravest._progress import with_progress
from gravest.data._flows import Flows
from gravest.numerics import _fixed_point
from gravest.numerics._types import Floats

from ._baseline import Baseline
from ._result import Counterfactual
from ._shocks import Shock, by_location, by_pair, part_of

# Bounds the solver's history, which holds some thirty vectors for each member of a batch.
_UNKNOWNS_IN_A_BATCH = 500_000


class Immutable:
    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Models are immutable: make a new one to change {name}.")
        super().__setattr__(name, value)

    def _with(self, **private: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update({f"_{name}": value for name, value in private.items()})
        return changed


class Model(Immutable, ABC):
    _location_shocks: ClassVar[tuple[str, ...]]
    _cost_shock: ClassVar[str]
    _other_shocks: ClassVar[tuple[str, ...]] = ()
    _baseline: Baseline
    _parameters: Any

    @property
    def flows(self) -> Flows:
        """The baseline flows, observed or fitted."""
        return self._baseline.flows

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(vars(self._parameters))

    def counterfactuals(
        self, scenarios: Mapping[Any, Mapping[str, Any]]
    ) -> dict[Any, Counterfactual[Self]]:
        """Solve `{name: shocks}`. Scenarios that leave costs alone are solved as one batch.

        model.counterfactuals({place: {"productivity": {place: 1.05}} for place in places})
        """
        shocks = {name: self._read_shock(given) for name, given in scenarios.items()}
        shared = [name for name, shock in shocks.items() if not shock.changes_costs]
        step = max(1, _UNKNOWNS_IN_A_BATCH // self._unknowns)
        batches = [shared[start : start + step] for start in range(0, len(shared), step)]
        batches += [[name] for name, shock in shocks.items() if shock.changes_costs]
        results: dict[Any, Any] = {}
        for names in with_progress(batches, "Solving"):
            results |= dict(zip(names, self._solve([shocks[name] for name in names]), strict=True))
        return {name: results[name] for name in shocks}

    def __repr__(self) -> str:
        parameters = ", ".join(
            f"{name}={value!r}" for name, value in self.parameters.items() if np.isscalar(value)
        )
        return f"<{type(self).__name__} of {len(self._baseline.ids):,} locations: {parameters}>"

    @property
    @abstractmethod
    def _unknowns(self) -> int: ...

    @property
    @abstractmethod
    def _cost_elasticity(self) -> float:
        """Minus the elasticity of a flow to its cost."""

    @abstractmethod
    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> Any:
        """A fixed-point mapping, with one row of each shock for each member of a batch."""

    @abstractmethod
    def _result(
        self, equations: Any, point: Floats, member: int, shock: Shock
    ) -> tuple[pd.DataFrame, Any, Self, dict[str, float]]:
        """The changes, welfare, new model and totals at a solution."""

    @abstractmethod
    def _likely_cause(self) -> str:
        """Why an equilibrium might not be found."""

    def _read_shock(self, given: Mapping[str, Any]) -> Shock:
        known = (*self._location_shocks, self._cost_shock, *self._other_shocks, "covariates")
        if not isinstance(given, Mapping):
            raise OptionError(
                f"A scenario is a mapping such as {{'productivity': 1.1}}, not {given!r}."
            )
        if unknown := set(given) - set(known):
            raise OptionError(
                f"There is no shock {listing(unknown)}; there are {listing(known, 10)}."
            )
        baseline, parts, covariates = self._baseline, [], None
        if given.get("covariates") is not None:
            change, covariates = baseline.changed_covariates(given["covariates"])
            parts.append(change)
        if (costs := given.get(self._cost_shock)) is not None:
            logs = by_pair(costs, baseline.ids, baseline.ends, self._cost_shock, closed=np.inf)
            idle = np.isneginf(baseline.logs[logs != 0]).all()
            if idle and (logs.any() or (isinstance(costs, Mapping) and set(costs.values()) - {1})):
                warn(f"{self._cost_shock} changes only pairs without flow, which stay without.")
            parts.append(-self._cost_elasticity * logs)
            covariates = baseline.scaled_column(self._cost_shock, np.exp(logs), covariates)
        vectors = {
            name: by_location(given.get(name), baseline.ids, name) for name in self._location_shocks
        }
        return Shock(vectors, np.sum(parts, axis=0) if parts else None, covariates)

    def _solve(self, shocks: Sequence[Shock]) -> list[Counterfactual[Self]]:
        """The shocks of a batch share their change in costs."""
        ease = shocks[0].ease
        stacked = {
            name: np.array([s.by_location[name] for s in shocks]) for name in shocks[0].by_location
        }

        def equations(fraction: float) -> Any:
            vectors = {name: fraction * logs for name, logs in stacked.items()}
            vectors |= {name: part_of(logs, fraction) for name, logs in shocks[0].shared.items()}
            return self._equations(0.0 if ease is None else part_of(ease, fraction), vectors)

        whole, start = equations(1.0), np.zeros((len(shocks), self._unknowns))
        solved = _fixed_point.solve_fixed_points(
            lambda fraction: whole if fraction == 1 else equations(fraction),
            start,
            self._likely_cause(),
        )
        results = []
        for member, shock in enumerate(shocks):
            with np.errstate(all="ignore"):
                changes, welfare, model, totals = self._result(
                    whole, solved.points[member], member, shock
                )
            residual, evaluations = float(solved.residuals[member]), int(solved.evaluations[member])
            results.append(Counterfactual(changes, welfare, model, residual, evaluations, totals))
        return results


class SolvedInTurn(Immutable):
    """A model whose scenarios share no work. `_shocks` are the keywords of `counterfactual`."""

    _shocks: ClassVar[tuple[str, ...]]
    counterfactual: Callable[..., Counterfactual[Self]]

    def counterfactuals(
        self, scenarios: Mapping[Any, Mapping[str, Any]]
    ) -> dict[Any, Counterfactual[Self]]:
        """Solve `{name: shocks}`, in turn."""
        if not isinstance(scenarios, Mapping) or not all(
            isinstance(each, Mapping) and set(each) <= set(self._shocks)
            for each in scenarios.values()
        ):
            raise OptionError(
                f"Each scenario is a mapping with keys among {listing(self._shocks, 10)}."
            )
        return {name: self.counterfactual(**shocks) for name, shocks in scenarios.items()}
