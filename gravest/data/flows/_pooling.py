"""Add flows up over periods, or over sectors."""

from typing import Any

import pandas as pd

from gravest._base._errors import DataError, counted, listing, require_choice, warn
from gravest.data.parse._ids import Labels

from ._listing import SECTOR
from ._table import ENDS, FlowTable


def pool(flows: FlowTable, periods: Labels, how: str) -> FlowTable:
    require_choice("how", how, ["sum", "mean"])
    chosen = flows.find_periods(flows.periods if periods is None else periods)
    frame, notes = _combine(flows, str(flows.period), chosen, how, "period")
    pooled = f"Pooled {flows.period} {listing(chosen, 30)} by the {how} of the flows."
    return flows.with_rows(frame, pooled, *notes, period=None)


def sum_sectors(flows: FlowTable, sectors: Labels) -> FlowTable:
    chosen = flows.find_sectors(flows.sectors if sectors is None else sectors)
    frame, notes = _combine(flows, SECTOR, chosen, "sum", "sector")
    summed = f"Summed the flows of the sectors {listing(chosen, 30)}."
    return flows.with_rows(frame, summed, *notes, sector=None)


def _combine(
    flows: FlowTable, column: str, chosen: list[Any], how: str, noun: str
) -> tuple[pd.DataFrame, list[str]]:
    """One row from those that differ only in `column`, and notes."""
    frame = flows.frame[flows.frame[column].isin(chosen)].drop(columns=column)
    staying = [name for name in flows.layer_columns if name != column]
    groups = frame.groupby([*staying, *ENDS], observed=True)
    others = [name for name in frame.columns if name not in (*ENDS, *staying, "flow")]
    varying = [name for name in others if groups[name].nunique().max() > 1]
    averaged = [name for name in varying if pd.api.types.is_numeric_dtype(frame[name])]
    rules = {
        name: "mean" if name in averaged else "first"
        for name in others
        if name in averaged or name not in varying
    }
    complete = groups.size().to_numpy() == len(set(chosen))
    if not complete.any():
        raise DataError(f"No pair is observed in all of those {noun}s.")
    notes = [f"Averaged {listing(averaged)} over them."] * bool(averaged)
    notes += left_out(set(varying) - set(averaged))
    if not complete.all():
        notes.append(
            f"Left out {counted(int((~complete).sum()), 'pair')} not observed in every {noun}."
        )
        warn(notes[-1])
    combined = groups.agg({"flow": how, **rules})[complete].reset_index()
    return combined[[*ENDS, *staying, "flow", *rules]], notes


def left_out(names: set[str]) -> list[str]:
    return [f"Left out {listing(sorted(names))}: text cannot be averaged."] if names else []
