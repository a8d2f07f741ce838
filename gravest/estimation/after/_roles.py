"""Which columns of a fit's data frame are the origin, the destination, the period and the sector.

The fixed effects tell, in whatever order they come. If they are ready-made ids, such as
`exp_time`, the ends are the columns that those ids determine.
"""

import itertools
import re
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, warn
from gravest.data.parse._ids import as_ids, direction_of
from gravest.data.parse._periods import period_text
from gravest.estimation.formula._formula import Formula
from gravest.numerics._types import Codes

_SECTOR = re.compile(r"(?i)sector|industr|product|commodit|categor|good|^(isic|sitc|naics|nace|hs)")
_PERIOD = re.compile(r"(?i)year|period|time|date|^(t|yr)$")


class Roles(NamedTuple):
    origin: str
    destination: str
    period: str | None
    sector: str | None


class _Ends(NamedTuple):
    """Two columns, and the `layers` that tell the rows of one of their pairs apart."""

    first: str
    second: str
    layers: list[str]

    @property
    def are_named(self) -> bool:
        return direction_of(self.first) * direction_of(self.second) == -1


def find_roles(frame: pd.DataFrame, formula: Formula, period: Hashable) -> Roles:
    """`period` is the one that the user chose, if any."""
    found = []
    for first, second in itertools.combinations(formula.effects, 2):
        own = [set(first) - set(second), set(second) - set(first)]
        if [len(each) for each in own] == [1, 1]:
            found.append(_Ends(own[0].pop(), own[1].pop(), [c for c in first if c in second]))
    behind = (
        _behind_ids(frame, formula) if not any(e.are_named and e.layers for e in found) else None
    )
    if behind is None and not found:
        raise OptionError(
            "Two of the fit's fixed effects must be the origin's and the destination's, or its "
            "data must be Flows."
        )
    ends = behind or max(found, key=lambda each: (each.are_named, _overlap(frame, each)))
    origin, destination, layers = ends
    if direction_of(origin) == direction_of(destination):
        warn(
            f"{origin!r} is taken as the origin and {destination!r} as the destination, by their "
            "order."
        )
    elif direction_of(origin) < direction_of(destination):
        origin, destination = destination, origin
    time = _period_among(frame, layers, period)
    others = [name for name in layers if name != time]
    if len(others) > 1:
        raise OptionError(
            f"It is not clear which of {listing(layers)} is the period and which the sector. "
            "Estimate on Flows that were read with period= and sector=."
        )
    return Roles(origin, destination, time, others[0] if others else None)


def names_period(column: str) -> bool:
    return bool(_PERIOD.search(column)) and not _SECTOR.search(column)


def _overlap(frame: pd.DataFrame, ends: _Ends) -> float:
    """The share of ids that occur at both ends."""
    first, second = (set(as_ids(frame[name]).categories) for name in (ends.first, ends.second))
    return len(first & second) / max(1, len(first | second))


def _period_among(frame: pd.DataFrame, layers: list[str], period: Hashable) -> str | None:
    if period is not None:
        wanted = period_text(period)
        having = [name for name in layers if wanted in map(period_text, frame[name].unique())]
        layers = having or layers
    else:
        layers = [name for name in layers if not _SECTOR.search(name)]
    named = [name for name in layers if _PERIOD.search(name)]
    return next(iter(named or layers), None)


def _behind_ids(frame: pd.DataFrame, formula: Formula) -> _Ends | None:
    """The coarsest columns with telling names that two effects split by the same layers."""
    columns = [c for c in frame if isinstance(c, str) and c not in formula.outcome.columns]

    @cache
    def codes(*names: str) -> Codes:
        return frame.groupby(list(names), sort=False, dropna=False).ngroup().to_numpy()

    def levels(*names: str) -> int:
        return int(codes(*names).max()) + 1

    def determines(effect: tuple[str, ...], name: str) -> bool:
        by_level = np.zeros(levels(*effect), dtype=np.intp)
        by_level[codes(*effect)] = codes(name)
        return np.array_equal(by_level[codes(*effect)], codes(name))

    sides = [
        [
            (e, c)
            for c in columns
            if direction_of(c) == way
            for e in formula.effects
            if determines(e, c)
        ]
        for way in (1, -1)
    ]
    found = []
    for (first, origin), (second, destination) in itertools.product(*sides):
        if determines(first, destination) or determines(second, origin):
            continue
        layers: list[str] = []
        if levels(origin) < levels(*first) or levels(destination) < levels(*second):
            shared = [c for c in columns if determines(first, c) and determines(second, c)]
            for name in sorted(shared, key=lambda c: not (_PERIOD.search(c) or _SECTOR.search(c))):
                if levels(origin, *layers, name) > levels(origin, *layers):
                    layers.append(name)
        ends = _Ends(origin, destination, layers)
        if levels(origin, *layers) == levels(*first) and _overlap(frame, ends) > 0:
            found.append(ends)

    def rank(ends: _Ends) -> tuple[int, int, bool]:
        """Fewest locations first; then the effects' own columns, and names before numbers."""
        is_number = pd.api.types.is_numeric_dtype(frame[ends.first])
        own = sum(name in formula.effect_columns for name in (ends.first, ends.second))
        return levels(ends.first) + levels(ends.second), -own, is_number

    return min(found, key=rank, default=None)
