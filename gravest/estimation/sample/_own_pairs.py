"""Notice a data frame whose own pairs are all zero, as those of a table of movers are."""

import numpy as np
import pandas as pd

from gravest._base._errors import counted
from gravest.data.parse._ids import direction_of
from gravest.numerics._types import Codes

from ._sample import Sample

# Zeros that are at least this likely by chance are no sign of anything.
_BY_CHANCE = 0.01
# One own flow settles it, and so many rows usually have one.
_FIRST_ROWS = 50_000


def own_pair_notes(sample: Sample) -> list[str]:
    """The first two fixed effects name the ends, and what they share names the layers."""
    formula = sample.specification.parsed
    flow = sample.design.outcome
    if formula.ends is None or not sample.specification.is_poisson or flow.all():
        return []
    origins, destinations = (sample.design.factors[(end,)] for end in formula.ends)
    as_origin = _as_origins(origins.labels, destinations.labels)
    if 2 * (as_origin >= 0).sum() <= min(len(origins.labels), len(destinations.labels)):
        return []

    def own_rows(among: slice) -> Codes:
        rows = np.flatnonzero(as_origin[destinations.codes[among]] == origins.codes[among])
        return rows[sample.kept[rows]]

    shared = tuple(part for part in formula.effects[0] if part not in formula.ends)
    if not shared and flow[own_rows(slice(_FIRST_ROWS))].any():
        return []
    rows = own_rows(slice(None))
    layers = sample.design.factors[shared].codes[rows] if shared else np.zeros(len(rows), int)
    sizes = np.bincount(layers)
    idle = np.bincount(layers, flow[rows]) == 0
    if not (count := int(sizes[idle].sum())):
        return []
    zero_share = np.mean(flow[sample.kept] == 0)
    if idle.all():
        are_places = direction_of(formula.ends[0]) != direction_of(formula.ends[1])
        are_places |= not pd.api.types.is_numeric_dtype(origins.labels)
        is_telling = count > 1 and (are_places or zero_share**count < _BY_CHANCE)
    else:
        is_telling = len(sizes) * zero_share ** sizes[idle].max() < _BY_CHANCE
    if not is_telling:
        return []
    within = "" if idle.all() else f" for some values of {' and '.join(shared)}"
    first, second = formula.ends
    return [
        f"The outcome is zero wherever {first} equals {second}{within} ({counted(count, 'row')}). "
        "If such flows are not recorded, as in a table of movers, these zeros bias the estimates: "
        "leave those rows out, or read the data with gv.read_flows, which does."
    ]


def _as_origins(origins: pd.Index, destinations: pd.Index) -> np.ndarray:
    """Each destination's position among the origins, or -1."""
    if origins.dtype != destinations.dtype:
        origins, destinations = (
            side.astype("str").str.removesuffix(".0") for side in (origins, destinations)
        )
    return (
        origins.get_indexer(destinations) if origins.is_unique else np.full(len(destinations), -1)
    )
