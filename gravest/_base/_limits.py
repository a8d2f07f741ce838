"""How large an input may be before it is refused as a likely mistake. See docs/limits.md."""

import numbers
import os
from collections.abc import Mapping
from typing import NamedTuple

from ._errors import OptionError, listing


class Limits(NamedTuple):
    """Each is far above real use. A study file or a saved fit cannot raise one."""

    formula_length: int = 100_000
    terms: int = 2_000
    nesting: int = 200
    degree: int = 50
    bins: int = 1_000
    regressors: int = 20_000
    draws: int = 100_000
    people: int = 10_000_000_000
    columns: int = 100_000
    line_length: int = 10_000_000
    expansion: int = 200
    padding: int = 20_000_000
    pairs: int = 20_000_000_000

    def changed(self, values: Mapping[str, object], source: str) -> "Limits":
        if not isinstance(values, Mapping):
            raise OptionError(f"{source} is a dictionary such as {{'draws': 1_000_000}}.")
        if unknown := set(values) - set(self._fields):
            known = listing(self._fields, len(self._fields))
            raise OptionError(f"{source} has no limit {listing(unknown)}. The limits are {known}.")
        return self._replace(**{n: _count(v, f"{n} in {source}") for n, v in values.items()})


def parse_limits(text: str) -> dict[str, str]:
    """Read `draws=1e6,terms=5000`."""
    parts = [part.partition("=") for part in text.split(",") if part.strip()]
    return {name.strip(): value for name, _, value in parts}


def default_limits() -> Limits:
    text = os.environ.get("GRAVEST_LIMITS")
    return Limits().changed(parse_limits(text), "GRAVEST_LIMITS") if text else Limits()


def _count(value: object, name: str) -> int:
    try:
        number = float(value) if isinstance(value, str | numbers.Real) else 0.0
    except (ValueError, OverflowError):
        number = 0.0
    if not (number >= 1 and number.is_integer()):
        raise OptionError(f"The limit {name} must be a whole number, at least 1, not {value!r}.")
    return int(number)
