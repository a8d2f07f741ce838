"""How a model came about, so that it can be built again from other estimates or parameters."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing
from gravest.data.units._levels import warn_of_levels
from gravest.data.units._rounding import exact_share
from gravest.estimation.fit._uncertain import Drawing, ReducedForm, Uncertain, as_argument
from gravest.records._functions import remembering

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Recipe:
    """`build(**arguments)`, and then the `steps`: methods with their keywords.

    `keywords` are those that `build` takes.
    """

    build: Callable[..., Any]
    arguments: dict[str, Any]
    keywords: tuple[str, ...]
    steps: tuple[tuple[str, dict[str, Any]], ...] = ()

    def then(self, method: str, keywords: Mapping[str, Any]) -> "Recipe":
        return replace(self, steps=(*self.steps, (method, detached(keywords))))

    @property
    def estimates(self) -> list[Uncertain]:
        """Everything among the arguments that has a sampling error."""
        values = [
            each
            for value in self.arguments.values()
            for each in (value.values() if isinstance(value, dict) else [value])
        ]
        return [value for value in values if isinstance(value, Uncertain)]

    def as_draw(self, name: str, value: Any) -> Any:
        """A given draw of a parameter means what the estimate that it replaces does."""
        is_reduced = isinstance(_value(name, self.arguments.get(name)), ReducedForm)
        return ReducedForm(value) if is_reduced else value

    def make(self, draw: Drawing | None, changed: Mapping[str, Any]) -> Any:
        arguments = {
            name: value if draw is None or name in changed else _value(name, value, draw)
            for name, value in self.arguments.items()
        }
        model = self.build(**arguments | dict(changed))
        for method, keywords in self.steps:
            made = getattr(model, method)(**keywords)
            model = getattr(made, "model", made)
        return model


def recipe_of(model: object) -> Recipe:
    return vars(model)["_recipe"]


def recorded(function: Function) -> Function:
    """For a model's `__init__`, or a class method that makes one: keep the recipe, let estimates
    stand in for the parameters that they give, and check that the baseline is stable.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def record(owner: Any, *positional: Any, **named: Any) -> Any:
        kind: Any = owner if isinstance(owner, type) else type(owner)
        first = list(signature.parameters)[1:]
        keywords = tuple(
            dict.fromkeys([*_keywords(function), *_keywords(kind.__init__, owner is kind)])
        )
        if unknown := set(named) - set(keywords):
            raise OptionError(
                f"{kind.__name__} has no keyword {listing(unknown)}; it has "
                f"{listing(keywords, 30)}."
            )
        signature.bind(owner, *positional, **named)
        arguments = remembering(detached(dict(zip(first, positional, strict=False)) | named))
        arguments |= {n: exact_share(v) for n, v in arguments.items() if n.endswith("_share")}
        made = function(owner, **{name: _value(name, value) for name, value in arguments.items()})
        build = getattr(kind, function.__name__) if owner is kind else kind
        model = made if owner is kind else owner
        vars(model)["_recipe"] = Recipe(build, arguments, keywords)
        if owner is model:
            warn_of_levels(arguments, model.parameters, model.flows)
        model._check_stability()  # noqa: SLF001 (this is the end of the model's own constructor)
        return made

    return record  # type: ignore[return-value]


def _keywords(function: Callable[..., Any], only_options: bool = False) -> list[str]:
    parameters = list(inspect.signature(function).parameters.values())[1 + only_options :]
    return [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]


def _value(name: str, value: Any, draw: Drawing | None = None) -> Any:
    if isinstance(value, dict) and draw is not None:
        return {key: _value(name, each, draw) for key, each in value.items()}
    return as_argument(value, name, draw) if isinstance(value, Uncertain) else value


def detached(value: Any) -> Any:
    """Out of reach of later changes to the caller's objects."""
    if isinstance(value, Mapping):
        return {key: detached(each) for key, each in value.items()}
    if isinstance(value, np.number):
        return value.item()
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=False)
    return copy.copy(value) if hasattr(type(value), "__copy__") else value
