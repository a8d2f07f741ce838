"""Each row's pair and time, whatever the order of the rows and the spacing of the periods."""

import re
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted
from gravest.data._storage_types import as_times, numbers_in
from gravest.data.flows._flows import Flows
from gravest.data.parse._periods import period_text
from gravest.estimation.sample._design import Data, as_frame, missing_rows
from gravest.estimation.sample._factors import Factors
from gravest.estimation.sample._panel_columns import PanelColumns
from gravest.numerics._types import Codes, Floats
from gravest.numerics.effects._graph import Grouping, cross

# Differences of times are rounded, so that 2000.3 less 0.1 finds 2000.2.
DECIMALS = 6
_PART_OF_YEAR = re.compile(r"(\d{4})\s*(-?q|-?m|-)(\d{1,2})", re.IGNORECASE)


class Timeline(NamedTuple):
    """A `series` is one pair in one sector. `period` numbers each row's place in the rising
    `times`, which the data calls `labels`. `ends` are the origin's and destination's columns.
    """

    series: Grouping
    period: Codes
    times: Floats
    labels: pd.Index
    ends: tuple[str, str]

    def keys(self, period: Codes) -> Codes:
        """One number for each row's series and a period."""
        return self.series.codes.astype(np.int64) * len(self.times) + period


def timeline_of(data: Data, columns: PanelColumns, subject: str) -> Timeline:
    frame, columns = as_frame(data), columns.completed(data)
    if isinstance(data, Flows) and columns.period is None:
        raise DataError(f"{subject} needs a panel: read the flows with period=.")
    if not len(frame):
        raise DataError("The data has no rows.")
    origin, destination, period = (
        columns.required(role, subject) for role in ("origin", "destination", "period")
    )
    identifying = [origin, destination, *filter(None, [columns.sector])]
    for name in [*identifying, period]:
        if count := int(missing_rows(frame, [name]).sum()):
            raise DataError(f"{name} is missing in {counted(count, 'row')}. Drop or mend them.")
    factors = Factors(frame)
    codes, labels = factors[(period,)]
    times, first, places = np.unique(_times(labels), return_index=True, return_inverse=True)
    series = reduce(cross, [factors[(name,)].grouping for name in identifying])
    timeline = Timeline(series, places[codes], times, labels[first], (origin, destination))
    if (repeated := pd.Index(timeline.keys(timeline.period)).duplicated()).any():
        row = frame.iloc[int(repeated.argmax())]
        raise DataError(
            f"{row[origin]} to {row[destination]} has several rows in {period_text(row[period])}. "
            "If a column tells them apart, name it in sector=; otherwise drop the repeats."
        )
    return timeline


def _times(labels: pd.Index) -> Floats:
    """Numbers stay as they are. Dates count years, months or days: the longest that fits all."""
    if (numbers := numbers_in(pd.Series(labels))) is not None:
        return numbers.round(DECIMALS)
    if isinstance(labels, pd.PeriodIndex):
        return np.array([period.ordinal for period in labels], dtype=float)
    dates = labels if isinstance(labels, pd.DatetimeIndex) else as_times(labels)
    if not isinstance(dates, pd.DatetimeIndex):
        texts = labels.astype(str).str.strip()
        if np.isfinite(numbers := np.asarray(pd.to_numeric(texts, errors="coerce"), float)).all():
            return numbers.round(DECIMALS)
        parts = [found for text in texts if (found := _PART_OF_YEAR.fullmatch(text))]
        if len(parts) == len(texts):
            in_a_year = 4 if "q" in parts[0][2].lower() else 12
            return np.array([int(part[1]) * in_a_year + int(part[3]) for part in parts], float)
        dates = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
        if dates.hasnans:
            raise DataError(
                f"Cannot tell how far apart the periods of {labels.name!r} are, such as "
                f"{texts[dates.isna()][0]!r}. Give them as numbers or dates."
            )
    dates = dates.tz_localize(None)
    if dates.is_normalized and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        is_yearly = dates.month.nunique() == 1
        return np.asarray(dates.year if is_yearly else 12 * dates.year + dates.month, float)
    return np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1)).round(DECIMALS)


def with_column(data: Data, name: str, values: Floats | pd.Categorical) -> Flows | pd.DataFrame:
    if isinstance(data, Flows):
        return data.assign(**{name: lambda rows: pd.Series(values, rows.index)})
    return as_frame(data).assign(**{name: values})
