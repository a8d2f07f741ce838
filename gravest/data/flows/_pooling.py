"""Add flows up over periods, or over sectors."""

from typing import Any

import pandas as pd

from gravest._base._errors import DataError, counted, listing, require_choice, warn
from gravest.data.flows.reading._assemble import is_own
from gravest.data.flows.reading._listing import SECTOR
from gravest.data.parse._ids import Labels
from gravest.data.parse._periods import period_text
from gravest.data.parse._value_labels import tell

from ._table import ENDS, FlowTable
from .meaning._overlaps import find_overlaps


def pool(flows: FlowTable, periods: Labels, how: str) -> FlowTable:
    require_choice("how", how, ["sum", "mean"])
    chosen = flows.find_periods(flows.periods if periods is None else periods)
    frame, notes = _combine(flows, str(flows.period), chosen, how)
    pooled = f"Pooled {flows.period} {listing(chosen, 30)} by the {how} of the flows."
    return flows.with_rows(frame, pooled, *notes, period=None)


def sum_sectors(flows: FlowTable, sectors: Labels) -> FlowTable:
    chosen = flows.find_sectors(flows.sectors if sectors is None else sectors)
    notes = [f"Summed the flows of the sectors {listing(chosen, 30)}."]
    frame = flows.frame[flows.frame[SECTOR].isin(chosen)]
    keys = [*filter(None, [flows.period]), *ENDS]
    pairs = frame.groupby(keys, observed=True).ngroup().to_numpy()
    groups, values = pd.factorize(frame[SECTOR])
    names = list(map(period_text, values))
    if overlaps := find_overlaps(pairs, groups, frame["flow"].to_numpy(), names):
        tell(f"{overlaps.described(SECTOR)} Choose others with sum_sectors([...]).", notes)
    frame = _with_all_own_pairs(frame, keys, notes)
    frame, remarks = _combine(FlowTable(flows.parts._replace(frame=frame)), SECTOR, chosen, "sum")
    return flows.with_rows(frame, *notes, *remarks, sector=None, sector_source=None)


def _with_all_own_pairs(frame: pd.DataFrame, keys: list[str], notes: list[str]) -> pd.DataFrame:
    """A sector without own pairs, as air travel is, adds nothing to those of the others."""
    own = frame[is_own(frame)]
    layers = [*keys[:-2], SECTOR]
    present = frame[layers].drop_duplicates()
    lacking = present[~present.set_index(layers).index.isin(own.set_index(layers).index)]
    pairs = own[keys].drop_duplicates()
    zeros = pairs.merge(lacking, how="inner" if keys[:-2] else "cross").assign(flow=0.0)
    if zeros.empty:
        return frame
    sectors = listing(zeros[SECTOR].unique())
    tell(f"The sum of each own pair lacks {sectors}, where no own pair is recorded.", notes)
    return pd.concat([frame, zeros], ignore_index=True)


def _combine(
    flows: FlowTable, column: str, chosen: list[Any], how: str
) -> tuple[pd.DataFrame, list[str]]:
    """One row from those that differ only in `column`, and notes."""
    noun = "period" if column == flows.period else "sector"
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
