"""Any labelled data frame as a `Table`."""

from typing import Any

import numpy as np
import pandas as pd

from gravest.data.flows._granularity import STATISTIC_LABELS
from gravest.reporting._labels import Labels

from ._table import Row, Table, format_value

LABELS = {
    **STATISTIC_LABELS,
    "value": "Value",
    "residents": "Residents",
    "employment": "Employment",
    "own_share_of_residents": "Share of residents who work locally",
    "own_share_of_workers": "Share of workers who live locally",
    "employment_over_residents": "Employment over residents",
    "grubel_lloyd": "Grubel-Lloyd index",
    "own_residents": "Own residents",
    "own_shares": "Own commuting share",
    "other_residents": "Others' residents",
    "other_shares": "Others' commuting shares",
    "total": "Total",
}


def frame_table(
    frame: pd.DataFrame,
    labels: Labels,
    digits: int,
    title: str | None,
    notes: str,
    latex_label: str | None,
) -> Table:
    names: dict[Any, str] = {**LABELS, **(labels or {})}

    def label(key: object) -> str:
        return ", ".join(
            str(names.get(part, part)) for part in (key if isinstance(key, tuple) else [key])
        )

    rows = []
    for key, *values in frame.itertuples(name=None):
        numbers = np.abs([v for v in values if isinstance(v, float) and np.isfinite(v)])
        # Decimals say nothing in a row of counts.
        is_count = (
            numbers.max(initial=0) > 1
            and ((numbers == numbers.round()) | (numbers.max() >= 1000)).all()
        )
        rows.append(
            Row("", label(key), [format_value(v, 0 if is_count else digits) for v in values])
        )
    headers = [[label(key) for key in frame.columns]]
    return Table(headers, rows, frame.reset_index(allow_duplicates=True), notes, title, latex_label)


def percentiles(frame: pd.DataFrame) -> pd.DataFrame:
    """Each column's distribution, as a row."""
    quantiles = frame.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).T
    quantiles.columns = ["p5", "p25", "Median", "p75", "p95"]
    return quantiles.assign(Mean=frame.mean()).dropna(how="all")
