"""Evaluate an expression, with the functions of formulas only, by location or on all pairs."""

import numpy as np
import pandas as pd

from gravest._base._errors import unknown_column
from gravest.data.expressions._readers import at_one_end, frame_reader, numbers_from
from gravest.data.expressions._values import Numbers, Value
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import ENDS
from gravest.data.places._pair_matrix import PairMatrix
from gravest.numerics.tiles._tiled import Constant, Tiled


def on_locations(text: str, places: pd.DataFrame) -> pd.Series:
    """Its names are the locations' columns, and `id`."""
    read = frame_reader(places.reset_index(names="id"), "The table of locations")
    return pd.Series(numbers_from(text, read, "location"), places.index, dtype=np.float64)


def on_pairs(text: str, flows: Flows) -> PairMatrix:
    """Its names are the flows' columns, and the locations' with `origin_` or `destination_` before
    them. `distance` is known for all pairs; other columns, for those that the flows hold.
    """
    table = table_of(flows)
    ids = table.ids
    ends = {end: (ids.array, axis) for axis, end in enumerate(ENDS)}
    ends |= {
        f"{end}_{name}": (values.array, axis)
        for axis, end in enumerate(ENDS)
        for name, values in table.locations.items()
    }

    def read(name: str) -> Value:
        if name in ends:
            return at_one_end(name, *ends[name])
        if name not in (*flows.columns, "distance"):
            raise unknown_column(name, [*flows.columns, *ends], "The table of pairs")
        return Numbers(table.distances() if name == "distance" else table.square(name))

    values = numbers_from(text, read, "pair")
    if not isinstance(values, Tiled):
        values = Constant(float(values), (len(ids), len(ids)))
    return PairMatrix(values * 1.0, ids, ids)
