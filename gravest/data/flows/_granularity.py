"""How much of a flow matrix is zeros and small counts (Dingel and Tintelnot, Section 2)."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError
from gravest._base._settings import require_within
from gravest.data.flows.reading._assemble import is_own
from gravest.data.parse._numbers import are_whole
from gravest.data.parse._periods import period_text

from ._table import FlowTable

STATISTIC_LABELS = {
    "locations": "Locations",
    "pairs": "Pairs",
    "total_flow": "Total flow",
    "mean_flow": "Mean flow of a pair",
    "own_share": "Share of the flow that stays in its location",
    "zero_share": "Share of pairs with no flow",
    "single_share": "Share of positive pairs with one person",
    "small_share": "Share of positive pairs with five people or fewer",
    "small_flow_share": "Share of the flow in those small pairs",
    "asymmetric_zero_share": "Share of positive pairs with no flow back",
}
_FEW = 5
# Warn beyond these. Both hold for US counties, the mildest case that the paper calls granular.
_SMALL_SHARE, _ASYMMETRIC_SHARE = 0.25, 0.2


def describe(flows: FlowTable, sampling_rate: float) -> pd.DataFrame:
    if not 0 < sampling_rate <= 1:
        raise OptionError(f"sampling_rate is a share such as 0.05, not {sampling_rate!r}.")
    parts = flows.by_layer() if flows.layer_columns else {"value": flows}
    table = pd.DataFrame({name: _statistics(part, sampling_rate) for name, part in parts.items()})
    table.attrs["warning"] = _verdict(table.mean(axis=1))
    return table.rename_axis(index="statistic", columns=flows.layer_columns or None)


def _statistics(flows: FlowTable, sampling_rate: float) -> dict[str, float]:
    pairs, flows = len(flows), flows.active()
    flow, own, back = flows.numbers("flow"), is_own(flows.frame), flows.reverse_rows()
    positive = flow[flow > 0]
    # Counts of people are whole numbers; values of trade have no smallest unit.
    people = np.maximum(np.round(positive * sampling_rate), 1)
    counts = 1.0 if sampling_rate < 1 or are_whole(positive) else np.nan
    returned = flow[back[(flow > 0) & ~own & (back >= 0)]]

    def ratio(part: Any, whole: Any) -> float:
        return float(part / whole) if whole else np.nan

    return {
        "locations": len(flows.locations),
        "pairs": pairs,
        "total_flow": flow.sum(),
        "mean_flow": flow.sum() / pairs,
        "own_share": ratio(flow[own].sum(), flow.sum()) if own.any() else np.nan,
        "zero_share": 1 - len(positive) / pairs,
        "single_share": counts * ratio((people == 1).sum(), len(people)),
        "small_share": counts * ratio((people <= _FEW).sum(), len(people)),
        "small_flow_share": counts * ratio(positive[people <= _FEW].sum(), positive.sum()),
        "asymmetric_zero_share": ratio((returned == 0).sum(), len(returned)),
    }


def _verdict(statistics: pd.Series) -> str | None:
    small, asymmetric = statistics["small_share"], statistics["asymmetric_zero_share"]
    signs = [f"{small:.0%} of the pairs with any flow rest on five people or fewer"] * bool(
        small >= _SMALL_SHARE
    )
    signs += [f"{asymmetric:.0%} of the pairs with any flow have none the other way"] * bool(
        asymmetric >= _ASYMMETRIC_SHARE
    )
    if not signs:
        return None
    return (
        f"These flows are too granular to use as observed shares: {', and '.join(signs)}. Much "
        "of the difference between small flows is chance, and a zero need not mean that a trip "
        "is impossible. Estimate by PPML with the zeros, and start counterfactuals from the "
        "fitted flows."
    )


def transitions(
    flows: FlowTable, before: Hashable, after: Hashable, bins: Sequence[float]
) -> pd.DataFrame:
    require_within("bins", len(bins), f"There are {len(bins):,} bins")
    first, second = flows.two_periods(before, after)
    edges = np.unique(np.asarray([0, *bins], dtype=np.float64))
    both = first.frame.merge(second.frame, on=["origin", "destination"])[["flow_x", "flow_y"]]
    if both.empty:
        raise DataError("No pair is observed in both periods.")
    whole = bool((both == both.round()).all(axis=None) and (edges == edges.round()).all())
    labels = ["0"]
    for low, high in pairwise(edges):
        start = low + whole
        labels.append(f"{high:,g}" if start == high else f"{start:,g}–{high:,g}")
    labels.append(f"{edges[-1] + 1:,g}+" if whole else f"over {edges[-1]:,g}")
    rows, columns = np.searchsorted(edges, both.to_numpy().T)
    counts = np.bincount(rows * len(labels) + columns, minlength=len(labels) ** 2).reshape(
        len(labels), -1
    )
    table = pd.DataFrame(
        counts,
        pd.Index(labels, name=period_text(first.periods[0])),
        pd.Index(labels, name=period_text(second.periods[0])),
    )
    return table.div(table.sum(axis=1), axis=0)
