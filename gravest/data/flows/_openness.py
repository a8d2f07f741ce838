"""How open places are to commuting, after the appendix of Monte, Redding and Rossi-Hansberg."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest._base._memory import require_memory
from gravest.data.parse._ids import align_series, find_ids
from gravest.data.places._distance import count_pairs_within, has_coordinates, pairs_within
from gravest.data.places._pair_matrix import labelled
from gravest.data.places._scratch import transposed
from gravest.numerics._types import Floats

from ._table import FlowTable

TERMS = ("own_residents", "own_shares", "other_residents", "other_shares")


def _margins(flows: FlowTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Residents, employment and the own flow of each location."""
    pairs, flow = flows.pairs, flows.values("flow")
    return *pairs.sums(flow), np.nan_to_num(pairs.own(flow))


def has_own_pairs(flows: FlowTable) -> bool:
    return not np.isnan(flows.pairs.own(flows.values("flow"))).all()


def _require_own_pairs(flows: FlowTable, subject: str) -> None:
    if not has_own_pairs(flows):
        raise DataError(
            f"{subject} needs the flows of locations to themselves, and these have none."
        )


def by_location(flows: FlowTable) -> pd.DataFrame:
    if len(flows.periods) > 1 or len(flows.sectors) > 1:
        tables = {key: by_location(layer) for key, layer in flows.by_layer().items()}
        return pd.concat(tables, names=flows.layer_columns)
    residents, employment, own = (pd.Series(each, flows.ids) for each in _margins(flows))
    leaving, arriving = residents - own, employment - own
    own = own if has_own_pairs(flows) else own * np.nan
    return pd.DataFrame(
        {
            "residents": residents,
            "employment": employment,
            "own_share_of_residents": own / residents,
            "own_share_of_workers": own / employment,
            "employment_over_residents": employment / residents.where(residents > 0),
            "grubel_lloyd": 1 - (leaving - arriving).abs() / (leaving + arriving),
        }
    )


def head_ries(flows: FlowTable) -> pd.DataFrame:
    _require_own_pairs(flows, "The Head-Ries index")
    values: Any = flows.square("flow") if flows.tiled else flows.to_matrix().to_numpy()
    own, back = values.diagonal(), transposed(values) if flows.tiled else values.T
    own = np.where(own > 0, own, np.nan)
    return labelled(np.sqrt(values * back / own[:, None] / own), flows.ids)


def neighbors(
    flows: FlowTable, values: str | pd.Series, within: float, weights: str | pd.Series | None
) -> pd.Series:
    flows.require_one_period("A sum over neighbours")
    places = flows.locations
    if has_coordinates(places):
        require_memory(
            64 * count_pairs_within(places, within), "That many neighbours", "Lower within."
        )
        origins, destinations = pairs_within(places, within)
    else:
        near = flows.numbers("distance") <= within
        origins, destinations = (codes[near] for codes in flows.codes())
    origins, destinations = origins[origins != destinations], destinations[origins != destinations]
    known = pd.concat([by_location(flows), places], axis=1)

    def total(by_place: Floats) -> pd.Series:
        return pd.Series(np.bincount(origins, by_place[destinations], len(places)), places.index)

    def resolve(given: str | pd.Series, what: str) -> Floats:
        if isinstance(given, str) and given not in known:
            raise OptionError(
                f"{what} must be a Series by location, or one of {listing(known.columns, 15)}."
            )
        return align_series(
            known[given] if isinstance(given, str) else given, places.index, what
        ).to_numpy()

    amounts = resolve(values, "values")
    if weights is None:
        return total(amounts)
    mass = resolve(weights, "weights")
    return total(amounts * mass) / total(mass)


def decompose_employment(flows: FlowTable, base: Hashable) -> pd.DataFrame:
    """Equation C.8, derived from C.7 and the text: the printed one is garbled."""
    flows.require_one_period("The decomposition")
    _require_own_pairs(flows, "The decomposition")
    ids = flows.ids
    residents, employment, own = _margins(flows)
    median = np.argsort(employment, kind="stable")[(len(ids) - 1) // 2]
    m = median if base is None else ids.get_loc(find_ids(base, ids, "base")[0])
    pairs = flows.pairs
    from_base = pairs.sum_by(1, flows.values("flow") * pairs.spread(0, np.arange(len(ids)) == m))
    share = _share(own, residents)
    terms = [
        share * (residents - residents[m]),
        residents[m] * (share - share[m]),
        from_base - own,
        (employment - from_base) - (employment[m] - own[m]),
    ]
    table = _decomposition(terms, employment - employment[m], ids)
    table.attrs["base"] = ids[m]
    return table


def decompose_employment_change(
    flows: FlowTable, before: Hashable, after: Hashable
) -> pd.DataFrame:
    """Equation C.11."""
    _require_own_pairs(flows, "The decomposition")
    first, second = flows.two_periods(before, after)
    ids = first.ids
    if not ids.equals(second.ids):
        raise DataError(
            "The two periods have different locations; keep the common ones with filter."
        )
    (old_residents, old_jobs, old_own), (residents, jobs, own) = _margins(first), _margins(second)
    origins, destinations = second.codes()
    shares = _share(second.numbers("flow"), residents[origins]) * (origins != destinations)
    # Commuters into each place, had residents stayed as they were but chosen as they do now.
    held = np.bincount(destinations, shares * old_residents[origins], len(ids))
    share = _share(own, residents)
    terms = [
        share * (residents - old_residents),
        old_residents * share - old_own,
        (jobs - own) - held,
        held - (old_jobs - old_own),
    ]
    return _decomposition(terms, jobs - old_jobs, ids)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)


def _decomposition(terms: list[Floats], total: Floats, ids: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({**dict(zip(TERMS, terms, strict=True)), "total": total}, ids)
