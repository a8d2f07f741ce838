"""Counts of trips and travel times, checked and numbered."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import as_ids, positions_by_row
from gravest.data.places._matrices import read_matrix, square_values
from gravest.data.places._pair_matrix import is_matrix
from gravest.estimation.sample._design import missing_rows, numeric_column
from gravest.numerics._types import Floats

from ._routes import ROUTES


def square_times(times: pd.DataFrame, ids: pd.Index | None = None) -> tuple[Floats, pd.Index]:
    """One-way times among `ids`, by default the matrix's rows."""
    if not is_matrix(times):
        raise DataError("times must be a labelled DataFrame, with origins in its rows.")
    matrix = read_matrix(times)
    ids = matrix.index.rename("id") if ids is None else ids
    values = square_values(matrix, ids, "times")
    if (invalid := ~(np.isfinite(values) & (values >= 0))).any():
        start, end = np.argwhere(invalid)[0]
        raise DataError(
            f"times must be finite and not negative, but is {values[start, end]} from "
            f"{ids[start]} to {ids[end]}."
        )
    return values, ids


def numbered_trips(trips: Any, ends: tuple[str, ...], ids: pd.Index) -> pd.DataFrame:
    """The rows with trips, their `ends` as positions among `ids`."""
    frame = to_pandas(trips)
    if (gaps := missing_rows(frame, [*ends, "trips"])).any():
        raise DataError(
            f"Row {frame.index[gaps][0]} of the trips lacks one of {listing([*ends, 'trips'])}."
        )
    counts = numeric_column(frame, "trips")
    if not (np.isfinite(counts) & (counts >= 0)).all() or not counts.any():
        raise DataError("The column 'trips' must hold counts, none negative and not all zero.")
    columns = {end: positions_by_row(frame[end], ids, f"The trips' {end}") for end in ends}
    return frame.assign(**columns, trips=counts)[counts > 0].reset_index(drop=True)


def checked_trips(trips: Any, commuting: Flows | None, ids: pd.Index) -> pd.DataFrame:
    """The numbered trips of an estimate, each with a sector and, if it is known, a route."""
    frame = numbered_trips(trips, ("home", "work", "destination"), ids)
    frame["sector"] = as_ids(frame["sector"]).astype("str") if "sector" in frame else "services"
    frame["route"] = as_ids(frame["route"]).astype("str") if "route" in frame else None
    if unknown := set(frame["route"].dropna()) - set(ROUTES):
        raise DataError(f"A route is one of {listing(ROUTES)} or missing, not {listing(unknown)}.")
    if frame["sector"].hasnans:
        raise DataError(
            f"The sector is missing in {frame['sector'].isna().sum():,} rows of the trips."
        )
    if commuting is not None:
        table_of(commuting).require_one_period("The estimate")
    return frame


def route_shares(weights: Mapping[str, float] | pd.Series, what: str) -> Floats:
    """Shares that sum to one. Routes that are not listed get none."""
    if not isinstance(weights, Mapping | pd.Series) or not set(weights.keys()) <= set(ROUTES):
        raise OptionError(f"{what} must be a mapping with keys among {listing(ROUTES)}.")
    values = np.array([weights.get(name, 0.0) for name in ROUTES], dtype=np.float64)
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise OptionError(f"{what} must not be negative, nor all zero.")
    return values / values.sum()
