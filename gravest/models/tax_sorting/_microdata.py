"""Checks shared by the functions that take long tables of people, or of cities and years."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, unknown_column
from gravest.data._frames import to_pandas
from gravest.data.parse._ids import as_ids

GROUPS = ("unskilled", "skilled")


def complete_table(
    data: Any, labels: Sequence[str], numbers: Sequence[str] = (), positive: Sequence[str] = ()
) -> pd.DataFrame:
    """The table with `city` as text, if these columns have a usable value in every row."""
    frame = to_pandas(data).reset_index(drop=True)
    for name in (*labels, *numbers, *positive):
        if name not in frame:
            raise unknown_column(name, frame.columns, "The table")
        bad, need = frame[name].isna().to_numpy(), "a value"
        if name not in labels:
            numeric = pd.to_numeric(frame[name], errors="coerce")
            values = numeric.to_numpy(np.float64, na_value=np.nan)
            bad = ~np.isfinite(values) | ((values <= 0) & (name in positive))
            need = "a positive number" if name in positive else "a number"
            frame[name] = values
        if bad.any():
            raise DataError(
                f"Column {name!r} needs {need} in every row; {bad.sum():,} lack one, such as row "
                f"{bad.argmax()}."
            )
    if frame.empty:
        raise DataError("The table has no rows.")
    return frame.assign(city=as_ids(frame["city"]).astype("str"))


def changes(frame: pd.DataFrame, keys: Sequence[str], columns: Sequence[str]) -> pd.DataFrame:
    """Differences between consecutive years of a panel, indexed by `keys` and the later year."""
    table = frame.set_index([*keys, "year"])[list(columns)]
    if table.index.has_duplicates:
        raise DataError(
            "The panel has more than one row for "
            f"{listing(table.index[table.index.duplicated()][0])}."
        )
    if frame["year"].nunique() < 2:
        raise DataError("The panel needs two years or more.")
    wide = table.unstack("year").sort_index(axis=1)
    differences = {name: wide[name].diff(axis=1).iloc[:, 1:].stack() for name in columns}
    return pd.DataFrame(differences)
