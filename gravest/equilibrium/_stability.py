"""Whether a baseline is stable: do people and prices return to it after a small displacement?

They move towards what the model's conditions imply, so they return if every root of that
adjustment's Jacobian has a real part below one. Where a real root passes one, the equilibrium
conditions are singular and effects change sign, whatever the speeds of adjustment.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from gravest._base._errors import warn
from gravest._base._messages import Message, Topic
from gravest.numerics._fixed_point import Mapping
from gravest.numerics._largest_root import NEUTRAL, Root, largest_root
from gravest.numerics._types import Floats

_NEARBY: ContextVar[Floats | None] = ContextVar("nearby", default=None)


@contextmanager
def near(direction: Floats | None) -> Iterator[None]:
    """Models built within are like one that is weakest in this direction, which saves work."""
    token = _NEARBY.set(direction)
    try:
        yield
    finally:
        _NEARBY.reset(token)


def root_of(adjustment: Mapping, unknowns: int, precision: float = np.inf) -> Root:
    def step(point: Floats) -> Floats:
        return adjustment(point[None], np.zeros(1, dtype=np.intp))[0]

    with np.errstate(all="ignore"):
        return largest_root(step, unknowns, _NEARBY.get(), precision)


def warn_if_unstable(root: Root, cause: Callable[[], str]) -> None:
    if root.value > NEUTRAL:
        text = "The baseline is an unstable equilibrium, at which effects can have the wrong sign"
        warn(Message("{} and any size. {}", text, cause(), about=Topic.UNSTABLE))
