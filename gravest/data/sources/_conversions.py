"""Turn the data sets that are published in R's or in several Stata files into plain tables."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data.parse._numbers import are_whole


def _read_r(path: Path) -> Any:
    import rdata

    with warnings.catch_warnings():
        # Of classes such as tibble, which are read as the data frames they extend.
        warnings.simplefilter("ignore", UserWarning)
        (value,) = rdata.read_rda(path).values()
    return value


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """R's logicals and its whole doubles as integers."""
    frame = frame.rename(columns=str).reset_index(drop=True)
    for name, column in frame.items():
        if pd.api.types.is_numeric_dtype(column) and not column.hasnans:
            values = column.to_numpy(np.float64)
            frame[name] = values.astype(np.int64) if are_whole(values) else values
    return frame


def _trade(sources: Path) -> list[pd.DataFrame]:
    return [_plain(_read_r(sources / "agtpa_applications.rda"))]


def _shift_share(sources: Path) -> list[pd.DataFrame]:
    parts = _read_r(sources / "ADH.rda")
    shares, codes = np.asarray(parts["W"]), np.asarray(parts["sic"]).astype(int)
    rows, sectors = np.nonzero(shares)
    long = {"row": rows, "sector": sectors, "sic": codes[sectors], "share": shares[rows, sectors]}
    return [_plain(parts["reg"]).rename_axis("row").reset_index(), pd.DataFrame(long)]


def _nyc_visits(sources: Path) -> list[pd.DataFrame]:
    trips, users, venues, outlines = (
        pd.read_stata(sources / f"{name}.dta", convert_categoricals=False)
        for name in ("trips_est", "users_est", "venues_est", "geoid11_coords")
    )
    names = {"geoid11_home": "home", "geoid11_work": "work", "geoid11": "venue"}
    visits = pd.DataFrame(index=trips.index)
    for table, key, columns in ((users, "userid", list(names)[:2]), (venues, "venue", ["geoid11"])):
        key = f"{key}_num" if f"{key}_num" in trips else key
        if absent := {key, *columns} - set(table.columns):
            raise DataError(f"The files in {sources} lack the column {min(absent)!r}.")
        visits[columns] = table.set_index(key).loc[trips[key], columns].to_numpy()
    ends = list(names.values())
    visits = visits.rename(columns=names).groupby(ends).size().rename("visits").reset_index()
    centres = outlines.groupby("geoid11")[["_X", "_Y"]].mean().loc[np.unique(visits[ends])]
    tracts = centres.round().astype(int).set_axis(["x", "y"], axis=1).rename_axis("tract")
    return [visits, tracts.reset_index()]


# The files to make, and the function that makes them from the folder of sources.
CONVERSIONS: dict[str, tuple[list[str], Callable[[Path], list[pd.DataFrame]]]] = {
    "trade": (["agtpa.csv.gz"], _trade),
    "shift_share": (["adh_regions.csv", "adh_shares.csv.gz"], _shift_share),
    "nyc_visits": (["visits.csv", "tracts.csv"], _nyc_visits),
}
