"""The pairs among places for which there are no flows yet."""

import pandas as pd

from gravest.data.flows.reading._read_flows import read_flows
from gravest.data.parse._tables import Source
from gravest.data.places._distance import OwnDistance
from gravest.data.places._locations import as_locations

from ._flows import Flows


def all_pairs(
    locations: Source,
    *,
    own: bool = True,
    own_distance: OwnDistance = None,
    max_distance: float | None = None,
) -> Flows:
    """Every pair of the locations, with its distance and a flow of zero, to predict on.

    The keywords are those of `read_flows`. Beyond the memory budget the pairs are tiled.
    """
    places = as_locations(locations)
    ids = places.index.to_numpy()
    listed = pd.DataFrame({"origin": ids, "destination": ids, "flow": 0.0})
    return read_flows(
        listed, locations=places, own=own, own_distance=own_distance, max_distance=max_distance
    )
