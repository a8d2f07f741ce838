"""What all models share: they are immutable, solve scenarios alike, and can be built again."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, Unpack
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gravest._base._batches import run_batches
from gravest._base._errors import OptionError, listing
from gravest._base._settings import memory_budget, resources
from gravest.data.units._changes import warn_of_cost_ratios, warn_of_location_ratios
from gravest.numerics import _fixed_point
from gravest.numerics._largest_root import Root
from gravest.numerics._types import Floats
from gravest.records._functions import Remembering, remembering
from gravest.records._record import Record
from gravest.records._summary import model_summary

from ._recipe import Recipe
from ._result import Counterfactual
from ._shocks import ShockKind, shocks_of
from ._stability import root_of, warn_if_unstable
from ._uncertainty import Solving, plan_variants, with_bands

# Kept beside the models, so that neither a copy nor a saved model carries another's.
_ROOTS: WeakKeyDictionary[object, Root] = WeakKeyDictionary()


class Immutable(Record):
    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"Models are immutable: make a new one to change {name}.")
        super().__setattr__(name, value)

    def _with(self, **private: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update({f"_{name}": value for name, value in private.items()})
        return changed


class Outcome(NamedTuple):
    changes: pd.DataFrame
    welfare: Any
    model: Any
    totals: dict[str, float]
    # Those of a `Counterfactual`'s further tables that this model has.
    tables: Mapping[str, pd.DataFrame] = {}
    notes: tuple[str, ...] = ()

    def as_result(self, residual: float, evaluations: int) -> Counterfactual[Any]:
        totals = {name: float(ratio) for name, ratio in self.totals.items()}
        return Counterfactual(
            self.changes,
            self.welfare,
            self.model,
            residual,
            evaluations,
            totals,
            None,
            notes=self.notes,
            **self.tables,
        )


class Problem(NamedTuple):
    """A batch of shocks: its `equations` under a fraction of them, their number of unknowns, and
    the `outcome` of the whole shock's equations at a member's solution.
    """

    equations: Callable[[float], Any]
    unknowns: int
    outcome: Callable[[Any, Floats, int], Outcome]


class Model(Immutable, ABC):
    """Its shocks are the keywords of its `counterfactual`; see `shocks_of`."""

    _recipe: Recipe

    @property
    @abstractmethod
    def flows(self) -> Any:
        """The baseline flows, observed or fitted."""

    @property
    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""

    @property
    @abstractmethod
    def fundamentals(self) -> pd.DataFrame:
        """The baseline, and what rationalises it, by location."""

    def counterfactuals(
        self, scenarios: Mapping[Any, Mapping[str, Any]], **options: Unpack[Solving]
    ) -> dict[Any, Counterfactual[Self]]:
        """Solve `{name: shocks}`, as `counterfactual` would each, but sharing the work.

            model.counterfactuals({place: {"productivity": {place: 1.05}} for place in places})

        Args:
            draws: Adds `bands`, from this many draws of the estimates, or from a bootstrap's.
            sweep: Adds `bands` over all combinations of `{parameter: values}`. The values are a
                list, or `{label: value}`.
            level: The probability in the bands of draws; 0.95 by default.
            seed: Draw r depends on the seed and r alone.
            survey_weight: The people that one observation in the flows stands for, as a number or
                a column; 0 takes the totals as exact. By default it follows from a column `moe`
                of 90% margins of error, or else from the flows' dispersion.
            executor, checkpoint: As in `gv.resources`.
        """
        if unknown := set(options) - set(Solving.__annotations__):
            raise OptionError(
                f"There is no shock or option {listing(unknown)}. The shocks are "
                f"{listing(shocks_of(type(self)), 10)}."
            )
        if not isinstance(scenarios, Mapping):
            raise OptionError("scenarios is a mapping from names to their shocks.")
        scenarios = {name: remembering(given) for name, given in scenarios.items()}
        with resources(options.get("executor"), checkpoint=options.get("checkpoint")):
            variants = plan_variants(self._recipe, options)
            weakest = self._check_stability()
            results = self._solve_scenarios(scenarios)
            for name, result in results.items():
                step = self._recipe.then("counterfactual", scenarios[name])
                model: Self = result.model
                results[name] = replace(result, model=model._with(recipe=step))
            return (
                results
                if variants is None
                else with_bands(
                    self, self._recipe, self._bytes_to_build, scenarios, results, variants, weakest
                )
            )

    def __repr__(self) -> str:
        parameters = ", ".join(
            f"{name}={value!r}" for name, value in self.parameters.items() if np.isscalar(value)
        )
        return f"<{type(self).__name__} of {len(self._ids):,} locations: {parameters}>"

    def _summary(self) -> str:
        return model_summary(self, self._recipe, len(self._ids))

    @property
    @abstractmethod
    def _ids(self) -> pd.Index: ...

    @property
    def _bytes_to_build(self) -> float:
        """Roughly, which limits how many are built side by side."""
        return min(100 * len(self._ids) ** 2, memory_budget())

    @abstractmethod
    def _read(self, given: Mapping[str, Any]) -> Any:
        """Check a scenario whose keys are known, and put it in the form that `_problem` takes."""

    @abstractmethod
    def _problem(self, shocks: Sequence[Any]) -> Problem: ...

    @abstractmethod
    def _likely_cause(self) -> str:
        """Why an equilibrium might not be found."""

    @property
    def _may_be_unstable(self) -> bool:
        """False only where theory rules it out, which saves the check."""
        return True

    def _adjustment(self, step: Any) -> _fixed_point.Mapping:
        """How the unknowns move off the equilibrium. The solver's `step` will do, unless it
        anticipates positive feedback: dividing by that would turn a push away into a pull back.
        """
        return step

    def _root(self, precision: float = np.inf) -> Root:
        problem = self._problem([self._read_shock({})])
        return root_of(self._adjustment(problem.equations(1.0)), problem.unknowns, precision)

    def _check_stability(self) -> Floats | None:
        """Warn once if the baseline is unstable. Gives the direction in which it is weakest."""
        if not self._may_be_unstable:
            return None
        if self not in _ROOTS:
            _ROOTS[self] = self._root()
            warn_if_unstable(_ROOTS[self], self._likely_cause)
        return _ROOTS[self].direction

    def _batches(self, shocks: dict[Any, Any]) -> list[list[Any]]:
        """The names of the scenarios that are solved together."""
        return [[name] for name in shocks]

    def _one(self, arguments: Mapping[str, Any]) -> Counterfactual[Self]:
        """The whole body of a `counterfactual` is `return self._one(locals())`."""
        shocks = {name: arguments[name] for name in shocks_of(type(self))}
        return self.counterfactuals({None: shocks}, **arguments["options"])[None]

    def _read_shock(self, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise OptionError(
                f"A scenario is a mapping such as {{'productivity': 1.1}}, not {given!r}."
            )
        if unknown := set(given) - set(shocks_of(type(self))):
            raise OptionError(
                f"There is no shock {listing(unknown)}; there are "
                f"{listing(shocks_of(type(self)), 10)}."
            )
        shock = self._read(given)
        for name, kind in shocks_of(type(self)).items():
            if kind is not ShockKind.OTHER and given.get(name) is not None:
                self._check_ratios(name, given[name], kind is not ShockKind.BY_LOCATION)
        return shock

    def _check_ratios(self, name: str, given: Any, is_cost: bool) -> None:
        if isinstance(given, Remembering) and given.first:
            given = given.first.values
        if is_cost:
            warn_of_cost_ratios(name, given, self._recipe.arguments.get(name), self.flows)
        else:
            warn_of_location_ratios(name, given, lambda: self.fundamentals)

    def _solve_scenarios(self, scenarios: Mapping[Any, Any]) -> dict[Any, Counterfactual[Self]]:
        shocks = {name: self._read_shock(given) for name, given in scenarios.items()}
        names = self._batches(shocks)
        batches = [[shocks[name] for name in batch] for batch in names]
        if len(batches) == 1:
            solved = [self._solve(batches[0])]
        else:
            points = run_batches(self._points, batches, "Solving")
            solved = [
                self._solve(batch, _fixed_point.FixedPoints(*found))
                for batch, found in zip(batches, points, strict=True)
            ]
        results = {
            n: r for own in zip(names, solved, strict=True) for n, r in zip(*own, strict=True)
        }
        return {name: results[name] for name in shocks}

    def _solve(
        self, shocks: Sequence[Any], solved: _fixed_point.FixedPoints | None = None
    ) -> list[Counterfactual[Self]]:
        problem = self._problem(shocks)
        whole = problem.equations(1.0)
        solved = solved or _fixed_points(problem, whole, len(shocks), self._likely_cause())
        results = []
        for member, point in enumerate(solved.points):
            with np.errstate(all="ignore"):
                outcome = problem.outcome(whole, point, member)
            residual, evaluations = float(solved.residuals[member]), int(solved.evaluations[member])
            results.append(outcome.as_result(residual, evaluations))
        return results

    def _points(self, shocks: Sequence[Any]) -> list[np.ndarray]:
        problem = self._problem(shocks)
        solved = _fixed_points(problem, problem.equations(1.0), len(shocks), self._likely_cause())
        return [solved.points, solved.residuals, solved.evaluations]


def _fixed_points(problem: Problem, whole: Any, count: int, cause: str) -> _fixed_point.FixedPoints:
    return _fixed_point.solve_fixed_points(
        lambda fraction: whole if fraction == 1 else problem.equations(fraction),
        np.zeros((count, problem.unknowns)),
        cause,
    )
