"""How a model came about, so that it can be built again from other estimates or parameters."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing
from gravest.estimation.fit._fit import Fit
from gravest.estimation.inference._draws import Draw, Estimate
from gravest.models.trip_chains._estimation import TripChainEstimate
from gravest.models.trip_chains._estimation_steps import Service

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
        return replace(self, steps=(*self.steps, (method, _detached(keywords))))

    @property
    def estimates(self) -> list[Any]:
        """Everything among the arguments that has a sampling error."""
        values = [
            each
            for value in self.arguments.values()
            for each in (value.values() if isinstance(value, dict) else [value])
        ]
        return [value for value in values if isinstance(value, Fit | TripChainEstimate | Estimate)]

    def make(self, draw: Draw | None, changed: Mapping[str, Any]) -> Any:
        arguments = {
            name: value if draw is None or name in changed else _redrawn(name, value, draw)
            for name, value in self.arguments.items()
        }
        model = self.build(**arguments | dict(changed))
        for method, keywords in self.steps:
            made = getattr(model, method)(**keywords)
            model = getattr(made, "model", made)
        return model


def recorded(function: Function) -> Function:
    """For a model's `__init__`, or a class method that makes one: keep the recipe, and let
    estimates stand in for the parameters that they give.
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
        arguments = _detached(dict(zip(first, positional, strict=False)) | named)
        made = function(owner, **{name: _value(name, value) for name, value in arguments.items()})
        build = getattr(kind, function.__name__) if owner is kind else kind
        (made if owner is kind else owner)._recipe = Recipe(build, arguments, keywords)
        return made

    return record  # type: ignore[return-value]


def _keywords(function: Callable[..., Any], only_options: bool = False) -> list[str]:
    parameters = list(inspect.signature(function).parameters.values())[1 + only_options :]
    return [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]


def _value(name: str, value: Any, coef: Any = Fit.coef) -> Any:
    if not isinstance(value, Estimate):
        return value
    if name not in (parameters := value._parameters(coef)):
        raise OptionError(f"A {type(value).__name__} gives {listing(parameters)}, not {name!r}.")
    return parameters[name]


def _redrawn(name: str, value: Any, draw: Draw) -> Any:
    if isinstance(value, Fit):
        return draw.fit(value)
    if isinstance(value, TripChainEstimate):
        return value._redrawn(draw)
    if isinstance(value, dict):
        return {key: _redrawn(name, each, draw) for key, each in value.items()}
    return _value(name, value, draw.coef)


def _detached(value: Any) -> Any:
    """Out of reach of later changes to the caller's objects."""
    if isinstance(value, Mapping):
        return {key: _detached(each) for key, each in value.items()}
    if isinstance(value, np.number):
        return value.item()
    if isinstance(value, Service):
        return Service(**_detached(vars(value)))
    return value.copy(deep=False) if isinstance(value, pd.Series | pd.DataFrame) else value
