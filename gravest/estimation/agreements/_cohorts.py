"""When each pair's agreement began, and which rows can serve in a staggered comparison."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, listing
from gravest.data.parse._periods import period_text
from gravest.estimation.sample._design import numeric_column
from gravest.numerics._types import Codes, Mask

from ._timeline import Timeline

NEVER = np.iinfo(np.int32).max


class Cohorts(NamedTuple):
    """By row: the period in which its pair is first treated, or `NEVER`; and whether it serves."""

    start: Codes
    usable: Mask
    notes: list[str]


def find_cohorts(
    frame: pd.DataFrame,
    treatment: str,
    timeline: Timeline,
    *,
    comparison: str,
    always_treated: str,
    reversals: str,
) -> Cohorts:
    values, period = numeric_column(frame, treatment), timeline.period
    usable, notes = ~np.isnan(values), []
    if len(others := np.setdiff1d(values[usable], [0, 1])):
        raise DataError(f"The treatment {treatment!r} must be 0 or 1, but has {others[0]:g}.")
    if not usable.all():
        notes.append(f"Left out {counted(int((~usable).sum()), 'row')} with no {treatment}.")

    def first_period(marked: Mask) -> Codes:
        first = np.full(timeline.series.size, NEVER)
        np.minimum.at(first, timeline.series.codes[marked], period[marked])
        return first[timeline.series.codes]

    def pairs(marked: Mask) -> str:
        row = frame.iloc[int(marked.argmax())]
        example = " to ".join(str(row[end]) for end in timeline.ends)
        return f"{counted(len(np.unique(timeline.series.codes[marked])), 'pair')} (first {example})"

    start = first_period(values == 1)
    is_always = (start != NEVER) & (start == first_period(usable))
    end = first_period((values == 0) & (period > start))
    if always_treated == "drop" and is_always.any():
        usable &= ~is_always
        notes.append(
            f"Left out {pairs(is_always)} with {treatment} from the first period observed, as "
            "nothing shows their flows without it. See always_treated=."
        )
    if (is_reversed := usable & (end != NEVER)).any():
        problem = f"{treatment} goes from 1 back to 0 in {pairs(is_reversed)}."
        if reversals == "error":
            raise DataError(f"{problem} Mend the data, or pass reversals='trim' or 'drop'.")
        usable &= period < end if reversals == "trim" else ~is_reversed
        left = "Their rows from then on are" if reversals == "trim" else "They are"
        notes.append(f"{problem} {left} left out. See reversals=.")
    if always_treated == "compare" and (is_always & usable).any():
        notes.append(
            f"The comparison includes {pairs(is_always & usable)} with {treatment} from the first "
            "period observed. That assumes that its effect on them no longer changes."
        )
    start = np.where(is_always, NEVER, start)
    seen_just_before = first_period(usable & (period == start - 1)) != NEVER
    if (is_undated := usable & (start != NEVER) & ~seen_just_before).any():
        notes.append(
            f"For {pairs(is_undated)}, {treatment} begins after a gap in the data. Their cohort is "
            "the first period in which it is observed."
        )
    if not (usable & (period >= start)).any():
        raise DataError(
            f"{treatment} goes from 0 to 1 in no pair, so it has no effect to estimate."
        )
    compares = usable & (start == NEVER if comparison == "never" else period < start)
    if not compares.any():
        raise DataError(f"No pair is never treated by {treatment}. Use comparison='not yet'.")
    if (is_alone := usable & ~np.isin(period, period[compares])).any():
        usable &= ~is_alone
        periods = listing(map(period_text, timeline.labels[np.unique(period[is_alone])]))
        notes.append(f"Left out the periods {periods}, which have no {comparison} treated pair.")
        if not (usable & (period >= start)).any():
            raise DataError(f"No period has both pairs with {treatment} and pairs to compare.")
    return Cohorts(start, usable, notes)
