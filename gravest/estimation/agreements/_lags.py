"""Leads and lags of a pair's variable, found by the value of the period."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.data.parse._periods import period_text
from gravest.estimation.sample._design import Data, as_frame, numeric_column
from gravest.estimation.sample._panel_columns import PanelColumns
from gravest.numerics._types import Floats

from ._timeline import DECIMALS, Timeline, timeline_of, with_column

Spans = float | Iterable[float]
Ends = float | Literal["nearest"] | None


def add_lags(
    data: Data,
    columns: str | Sequence[str],
    lags: Spans = (),
    *,
    leads: Spans = (),
    ends: Ends = None,
    origin: str | None = None,
    destination: str | None = None,
    period: str | None = None,
    sector: str | None = None,
) -> Flows | pd.DataFrame:
    """The data with columns such as `rta_lag4` and `rta_lead4` added or replaced.

        panel = gv.add_lags(panel, "rta", [4, 8], leads=4)

    A lag of 4 is the value of the same pair and sector in the period that is 4 less, wherever
    that row stands. If there is no such row, the lag is missing, and a warning counts those.

    Args:
        data: A panel of `Flows`, or a data frame, which comes back as one of pandas.
        lags, leads: In the period's own units, so 4, 8, ... for data in every fourth year.
        ends: What holds before the panel's first period and after its last: a number, or
            "nearest" for the pair's value in that first or last period. Gaps are never filled.
        origin, destination, period, sector: The columns of a data frame, unless they have usual
            names such as exporter, importer, year and sector.
    """
    shifts = {f"lag{period_text(span)}": -span for span in _spans("lags", lags)}
    shifts |= {f"lead{period_text(span)}": span for span in _spans("leads", leads)}
    if not shifts:
        raise OptionError("Give lags or leads, as in gv.add_lags(panel, 'rta', [4, 8], leads=4).")
    if not (ends is None or isinstance(ends, numbers.Real) or ends == "nearest"):
        raise OptionError(f"ends must be a number, 'nearest' or None, not {ends!r}.")
    result = data if isinstance(data, Flows) else as_frame(data)
    timeline = timeline_of(result, PanelColumns(origin, destination, period, sector), "A lag")
    names = [columns] if isinstance(columns, str) else list(columns)
    sources = {name: numeric_column(as_frame(result), name) for name in names}
    rows, gaps = pd.Index(timeline.keys(timeline.period)), []
    for suffix, shift in shifts.items():
        wanted = (timeline.times + shift).round(DECIMALS)
        target = pd.Index(timeline.times).get_indexer(wanted)
        if (target < 0).all():
            raise _finds_nothing(timeline, suffix)
        is_beyond = (wanted < timeline.times[0]) | (wanted > timeline.times[-1])
        if ends == "nearest":
            target[is_beyond] = 0 if shift < 0 else len(target) - 1
        target, is_beyond = target[timeline.period], is_beyond[timeline.period]
        found = np.where(target < 0, -1, rows.get_indexer(timeline.keys(target)))
        for name, values in sources.items():
            shifted = np.append(values, np.nan)[found]
            if ends not in (None, "nearest"):
                shifted[is_beyond] = ends
            result = with_column(result, f"{name}_{suffix}", shifted)
            if gap := _describe_gaps(shifted, is_beyond & (ends is None)):
                gaps.append(f"{name}_{suffix} is missing in {gap}.")
    if gaps:
        remedy = " To assume values beyond the ends, pass ends=." if ends is None else ""
        warn(f"{' '.join(gaps)} A fit drops such rows.{remedy}")
    return result


def _spans(keyword: str, given: Spans) -> list[float]:
    spans = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for span in spans:
        require_between(f"Each of {keyword}", span, 0)
    return np.array(spans, dtype=float).tolist()


def _finds_nothing(timeline: Timeline, suffix: str) -> DataError:
    spans = (timeline.times[1:] - timeline.times[0]).round(DECIMALS)
    possible = f" These do: {listing(map(period_text, spans), 8)}." if len(spans) else ""
    return DataError(
        f"{suffix} leads from no period to another among "
        f"{listing(map(period_text, timeline.labels), 8)}. Lags and leads are in the period's own "
        f"units, and do not count rows.{possible}"
    )


def _describe_gaps(shifted: Floats, is_beyond: np.ndarray) -> str:
    beyond = int(is_beyond.sum())
    counts = {
        "that look beyond the panel's ends": beyond,
        "whose pair has no value in that period": int(np.isnan(shifted).sum()) - beyond,
    }
    return " and ".join(f"{counted(count, 'row')} {why}" for why, count in counts.items() if count)
