"""Step 1 of Colas and Hutchinson (2021): where people of each birthplace choose to live."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, warn
from gravest._base._progress import with_progress
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import find_ids, id_text, positions_by_row, positions_of
from gravest.data.places._matrices import read_matrix
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit

from ._microdata import complete_table


@dataclass(frozen=True, eq=False)
class LocationChoiceEstimate:
    """`fits` is keyed by group and year, as far as the data has them. `utilities` has a row for
    each of those and each city, with mean zero; a city that nobody chose has minus infinity.
    """

    fits: dict[Any, Fit]
    utilities: pd.DataFrame


def estimate_location_choice(
    people: Any, *, distance: pd.DataFrame, home: Any = None
) -> LocationChoiceEstimate:
    """The conditional logit of A6 and A7, as PPML with birthplace and city effects.

    Args:
        people: A row for each person or cell, with `birthplace` and `city`, and optionally
            `count`, `group` and `year`. The errors take each unit of the count as one person.
        distance: A labelled matrix with birthplaces in rows. Its columns are the choices.
        home: `{city: the birthplace that it lies in}`, or a labelled matrix of ones and zeros.
            By default, a city lies in the birthplace with its own id.
    """
    matrix, frame = read_matrix(distance), complete_table(people, ["birthplace", "city"])
    keys = [name for name in ("group", "year") if name in frame]
    frame = complete_table(frame.assign(count=frame.get("count", 1.0)), keys, ["count"])
    if (frame["count"] < 0).any():
        raise DataError("A count is negative.")
    if not np.isfinite(matrix.to_numpy()).all():
        raise DataError("distance must be finite for every birthplace and city.")
    cells = np.zeros(len(frame), dtype=np.intp)
    for name, axis in zip(("birthplace", "city"), matrix.axes, strict=True):
        cells = cells * len(axis) + positions_by_row(frame[name], axis, name)
    terms, fits, tables = {"distance": matrix, "home": _home(home, matrix)}, {}, []
    # Cities keep the labels that `people` gave them, so that the result merges with a panel.
    given = to_pandas(people)["city"].unique()
    own_labels = dict(zip(find_ids(given, matrix.columns, "city"), given, strict=True))
    groups = frame.groupby(keys, observed=True).indices if keys else {"all": np.arange(len(frame))}
    for key, rows in with_progress(list(groups.items()), "Estimating"):
        counts = np.bincount(cells[rows], frame["count"].to_numpy()[rows], matrix.size)
        flows = Flows.from_matrix(pd.DataFrame(counts.reshape(matrix.shape), *matrix.axes)).assign(
            **terms
        )
        fit = ppml(
            "flow ~ home + distance + I(distance**2) | origin + destination",
            flows,
            vcov="iid",
            ssc="none",
        )
        utility = fit.fixef()["destination"]
        utility = (
            (utility - utility[np.isfinite(utility)].mean()).rename("utility").rename_axis("city")
        )
        labels_of = {name: frame[name].iloc[rows[:1]].tolist()[0] for name in keys}
        tables.append(utility.rename(index=own_labels).reset_index().assign(**labels_of))
        fits[
            tuple(labels_of.values()) if len(keys) > 1 else next(iter(labels_of.values()), key)
        ] = fit
    return LocationChoiceEstimate(
        fits, pd.concat(tables, ignore_index=True)[[*keys, "city", "utility"]]
    )


def _home(home: Any, distance: pd.DataFrame) -> pd.DataFrame:
    if isinstance(home, pd.DataFrame):
        return home.astype(np.float64)
    places = distance.columns
    if home is not None:
        series = pd.Series(home)
        places = pd.Index(
            series.map(id_text).to_numpy()[positions_of(series.index, places, "home")]
        )
    inside = distance.index.to_numpy()[:, None] == places.to_numpy()
    if (outside := ~inside.any(axis=0)).any():
        if home is None or outside.all():
            raise DataError(
                f"The cities {listing(distance.columns[outside])} lie in no birthplace. Give "
                "home={city: birthplace}, with the ids of distance."
            )
        warn(
            f"The homes {listing(places[outside].unique())} are no birthplaces, so nobody is at "
            "home there."
        )
    return pd.DataFrame(inside * 1.0, *distance.axes)
