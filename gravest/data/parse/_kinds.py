"""Values that may differ by a kind, such as a sector or a group, as well as by location."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import pandas as pd

from gravest._base._errors import DataError, listing

from ._ids import id_text


def split_by_kind(
    given: object, kinds: Collection[str], ids: pd.Index, name: str
) -> dict[str, Any] | None:
    """`{kind: its value}`, or None if `given` is the same for all kinds.

    It reads `{kind: value}`, `{(location, kind): value}`, and a table of locations and kinds.
    """
    if isinstance(given, pd.DataFrame):
        is_turned = set(given.index) <= set(kinds) and not set(given.columns) <= set(kinds)
        parts = list((given.T if is_turned else given).items())
    elif not isinstance(given, Mapping | pd.Series) or not len(given):
        return None
    elif all(isinstance(key, tuple) and len(key) == 2 for key, _ in given.items()):
        series = pd.Series(given)
        is_turned = all(first in kinds and last not in kinds for first, last in series.index)
        level = 0 if is_turned else 1
        parts = [(kind, own.droplevel(level)) for kind, own in series.groupby(level=level)]
    elif _is_by_kind(parts := list(given.items()), kinds, ids):
        pass
    else:
        return None
    split = {id_text(kind): own for kind, own in parts}
    if len(split) < len(parts):
        raise DataError(f"{name} lists one of {listing(kinds, 10)} twice.")
    if unknown := [kind for kind in split if kind not in kinds]:
        raise DataError(
            f"{name} names {listing(unknown)}, where it can name {listing(kinds, 10)}. Write "
            "{name: value}, or {name: {location: value}}."
        )
    return split


def _is_by_kind(parts: list[tuple[Hashable, Any]], kinds: Collection[str], ids: pd.Index) -> bool:
    """Plain values under names that are both kinds and locations are by location."""
    if any(isinstance(own, Mapping | pd.Series) for _, own in parts):
        return True
    return any(id_text(key) in kinds and id_text(key) not in ids for key, _ in parts)
