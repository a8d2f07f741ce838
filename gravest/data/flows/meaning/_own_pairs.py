"""Tables of movers, and of foreign trade, do not record a location's flow to itself.

They show zeros there, or blanks, or no rows. Taken as zero flows at the shortest distances, these
would pull an elasticity towards zero. Each period and sector is judged on its own.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gravest._base._errors import counted, listing
from gravest._base._messages import Keyword, Message
from gravest.data.parse._ids import match_ids
from gravest.numerics._types import Codes, Floats, Mask


def without_own_flow(layers: Codes, is_own: Mask, flow: Floats, count: int) -> Mask:
    """Which of `count` layers have flows, but none on an own pair; all, if none has any there."""
    positive = flow > 0
    staying = np.bincount(layers[positive & is_own], minlength=count) > 0
    if staying.all():
        return ~staying
    if not staying.any():
        return np.full(count, positive.any())
    return ~staying & (np.bincount(layers[positive], minlength=count) > 0)


def own_pairs_note(pairs: int, layers: Sequence[str] = ()) -> Message:
    """`layers` names those that lose their own pairs, if others do not."""
    within = f" in {listing(layers)}" if layers else ""
    said = (
        f"Left out {counted(pairs, 'own pair')}{within}: no location has any flow to itself, so "
        "such flows seem not to be recorded, as in a table of movers."
    )
    return Message(
        "{} To keep them as zeros, pass {}; {} leaves them out without this warning.",
        *(said, Keyword("own", True), Keyword("own", False)),
    )


def blank_own_pairs(pairs: pd.DataFrame, flow: Floats, layer_columns: Sequence[str]) -> Mask:
    """The listed own pairs without a number, in layers where no own pair has any flow."""
    origins, destinations = pairs["origin"].array, pairs["destination"].array
    same = match_ids(destinations.categories, origins.categories)[0]
    as_origin = origins.categories.get_indexer([same.get(id) for id in destinations.categories])
    is_own = (np.append(as_origin, -1)[destinations.codes] == origins.codes) & (origins.codes >= 0)
    layers = np.zeros(len(pairs), dtype=np.intp)
    if layer_columns:
        layers = pairs.groupby(list(layer_columns), dropna=False).ngroup().to_numpy()
    unrecorded = without_own_flow(layers, is_own, flow, layers.max() + 1)
    # One cell alone does not show that a diagonal is blank.
    unrecorded &= np.bincount(layers[is_own], minlength=len(unrecorded)) > 1
    return is_own & np.isnan(flow) & unrecorded[layers]
