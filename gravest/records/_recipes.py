"""A model is saved as the calls that made it, and is made again by them.

Those are public, so they outlast any change in what a model holds. A few totals are saved as well,
to tell if the calls no longer give the same equilibrium.
"""

import inspect
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, collecting, listing, warn
from gravest._base._messages import Topic, parts_of
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import id_column_names
from gravest.data.parse._tables import is_path, load_table
from gravest.data.places._locations import as_locations

from ._names import MODELS

Keywords = dict[str, Any]
# Well above the solver's error, and below what a table shows.
_SAME = 1e-6


class Recipe(Protocol):
    @property
    def build(self) -> Callable[..., object]: ...

    @property
    def arguments(self) -> Keywords: ...

    @property
    def steps(self) -> tuple[tuple[str, Keywords], ...]: ...


class Calls(NamedTuple):
    """The class, or its method `start`, gets the `arguments`. Each step then gives a new model."""

    name: str
    start: str | None
    arguments: Keywords
    steps: list[tuple[str, Keywords]]
    check: dict[str, Any]

    @classmethod
    def of(cls, model: Any, name: str) -> "Calls":
        recipe = _recipe_of(model)
        stored = {method: key for key, method in MODELS[name].members.items()}
        start = None if recipe.build is type(model) else stored[recipe.build.__name__]
        steps = [(stored[method], _with_files_read(own)) for method, own in steps_of(model)]
        return cls(name, start, _with_files_read(recipe.arguments), steps, _landmarks(model))

    def checked(self) -> "Calls":
        """A file may describe a model, but not say where to compute or which files to read."""
        kind = MODELS[self.name]
        for method, keywords in self.steps:
            declared = inspect.signature(getattr(kind.resolve(), kind.members[method])).parameters
            if unknown := set(keywords) - set(declared):
                raise DataError(
                    f"The saved {self.name} has {listing(unknown)}, which its {method} does not "
                    "take. If a later gravest wrote it, upgrade."
                )
        if any(map(_files_in, [self.arguments, *(keywords for _, keywords in self.steps)])):
            raise ValueError("it names a file in place of a table")
        return self

    def model(self) -> Any:
        kind = MODELS[self.name]
        build = kind.resolve()
        # The inputs had their warnings when they were first given.
        with collecting() as messages:
            start = build if self.start is None else getattr(build, kind.members[self.start])
            model = start(**self.arguments)
            for method, keywords in self.steps:
                made = getattr(model, kind.members[method])(**keywords)
                model = getattr(made, "model", made)
        for message in dict.fromkeys(messages):
            if Topic.UNSTABLE in parts_of(message):
                warn(message)
        found = _landmarks(model)
        if moved := [n for n, old in self.check.items() if _differ(old, found.get(n, old))]:
            warn(
                f"From the saved inputs, this gravest builds a {self.name} that differs from the "
                f"saved one in {listing(moved)}. A saved result keeps its tables; run it again to "
                "have tables that agree with this model."
            )
        return model


class Unbuilt:
    """A saved model. Building it solves its chain again, so that waits until it is needed."""

    def __init__(self, calls: Calls) -> None:
        self.calls = calls

    @cached_property
    def model(self) -> Any:
        return self.calls.model()


def _recipe_of(model: Any) -> Recipe:
    return model._recipe  # noqa: SLF001 (every model has one, and users need none)


def steps_of(model: Any) -> list[tuple[str, Keywords]]:
    """Without the keywords that were left at their defaults."""
    steps = []
    for method, keywords in _recipe_of(model).steps:
        declared = inspect.signature(getattr(model, method)).parameters
        default = {name: each.default for name, each in declared.items()}
        steps.append((method, {n: v for n, v in keywords.items() if v is not default.get(n)}))
    return steps


def _files_in(keywords: Keywords) -> list[str]:
    """Without `source`, text as a crosswalk is a column of the locations."""
    names = ["locations", *(["crosswalk"] if keywords.get("source") is not None else [])]
    return [name for name in names if is_path(keywords.get(name))]


def _with_files_read(keywords: Keywords) -> Keywords:
    read = dict(keywords)
    if type(places := read.get("locations")) not in (pd.DataFrame, type(None)):
        with collecting():
            read["locations"] = as_locations(places)
    if "crosswalk" in _files_in(read):
        ids = [*id_column_names(read["source"]), *id_column_names(read["target"])]
        read["crosswalk"] = load_table(read["crosswalk"], ids, {}).frame
    return read


def _landmarks(model: Any) -> dict[str, Any]:
    """The parameters that are numbers, and what each location sends and receives."""
    parameters = getattr(model, "parameters", {})
    found: dict[str, Any] = {n: v for n, v in parameters.items() if isinstance(v, numbers.Real)}
    groups = model.flows.values() if isinstance(model.flows, Mapping) else [model.flows]
    tables = [table_of(each) for each in groups if isinstance(each, Flows)]
    if totals := [side for each in tables for side in each.pairs.sums(each.values("flow"))]:
        found["flows"] = np.concatenate(totals)
    return found


def _differ(old: Any, new: Any) -> bool:
    return np.shape(old) != np.shape(new) or not np.allclose(old, new, _SAME, 0, equal_nan=True)
