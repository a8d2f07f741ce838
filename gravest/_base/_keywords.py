"""Show in a function's signature the keywords that it shares with others."""

import inspect
from collections.abc import Callable
from typing import TypeVar, get_args

Function = TypeVar("Function", bound=Callable[..., object])


def shows_keywords(defaults: type | None = None) -> Callable[[Function], Function]:
    """Spell out `**options: Unpack[...]`. Defaults are the attributes of `defaults`, or None."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, shared = signature.parameters.values()
        (keywords,) = get_args(shared.annotation)
        own += [
            inspect.Parameter(
                name, shared.KEYWORD_ONLY, default=getattr(defaults, name, None), annotation=kind
            )
            for name, kind in keywords.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        return function

    return decorate
