"""The types of household, the skill group of each, and inputs that are given by either."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, require_choice
from gravest.data.parse._kinds import split_by_kind
from gravest.numerics._types import Codes, Floats

from ._microdata import GROUPS

Value = TypeVar("Value")
ByGroup: TypeAlias = Mapping[str, Value] | pd.Series | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Households:
    """`skills` gives each type's skill group. Without types, each group is its own only type."""

    skills: dict[str, str]

    @classmethod
    def of(cls, skills: Mapping[str, str] | pd.Series | None) -> "Households":
        if skills is None:
            return cls({group: group for group in GROUPS})
        is_keyed = isinstance(skills, Mapping | pd.Series)
        if not is_keyed or not all(isinstance(name, str) for name, _ in skills.items()):
            raise OptionError("skills is a mapping such as {'married graduates': 'skilled'}.")
        named = dict(skills.items())
        for name, group in named.items():
            require_choice(f"The skill of {name}", group, GROUPS)
        for group in GROUPS:
            members = [name for name, own in named.items() if own == group]
            if not members:
                raise OptionError(f"skills needs at least one type that is {group!r}.")
            if group in named and members != [group]:
                raise OptionError(f"In skills, {group!r} names a whole group. Rename that type.")
        return cls(named)

    @property
    def names(self) -> list[str]:
        return list(self.skills)

    @property
    def keys(self) -> list[str]:
        """What an input may be given by."""
        return list(dict.fromkeys([*GROUPS, *self.skills]))

    @cached_property
    def group(self) -> Codes:
        return np.array([GROUPS.index(group) for group in self.skills.values()])

    def sum_by_group(self, by_type: Floats) -> Floats:
        return np.eye(len(GROUPS))[:, self.group] @ by_type

    def each(self, values: ByGroup[Value], name: str) -> list[Value]:
        """For each type, its own entry or else its group's."""
        keys = set(values.keys()) if isinstance(values, Mapping | pd.Series | pd.DataFrame) else ()
        if not set(keys) <= set(self.keys) or any(
            own not in keys and group not in keys for own, group in self.skills.items()
        ):
            others = "" if self.keys != list(GROUPS) else " Other types need skills=."
            raise OptionError(f"{name} needs one entry for each of {listing(self.names)}.{others}")
        return [values[own if own in keys else group] for own, group in self.skills.items()]

    def split(self, given: object, ids: pd.Index, name: str) -> list[Any] | None:
        """Likewise, with None for a type that is not named; or None if `given` is for all."""
        if (parts := split_by_kind(given, self.keys, ids, name)) is None:
            return None
        return [parts.get(own, parts.get(group)) for own, group in self.skills.items()]
