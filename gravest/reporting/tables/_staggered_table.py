"""Staggered effects as journals print them: the average, then by event time and by cohort."""

from collections.abc import Sequence

import pandas as pd

from gravest.data.parse._periods import period_text
from gravest.estimation.agreements._staggered_effects import StaggeredEffects
from gravest.estimation.fit._fit import state_of
from gravest.reporting._labels import Labels, label_of

from ._estimate_cells import estimate_cells, star_legend
from ._table import Row, Table, format_value

_NUMBERS = ["estimate", "se", "t", "p", "ci_low", "ci_high", "observations"]


def mean_label(by: str, value: object) -> str:
    if by == "event_time":
        return f"Event time {period_text(value).replace('-', '−')}"
    return f"Cohort of {period_text(value)}" if by == "cohort" else "Average"


def staggered_table(
    effects: StaggeredEffects,
    labels: Labels,
    digits: int,
    levels: Sequence[float],
    title: str | None,
    notes: str,
    latex_label: str | None,
) -> Table:
    blocks = {
        "average": effects.average.to_frame().T.astype({"Observations": int}),
        "event_time": effects.by_event_time,
        "cohort": effects.by_cohort,
    }
    rows, records = [], []
    for by, frame in blocks.items():
        for line in frame.set_axis(_NUMBERS, axis=1).itertuples():
            label = label_of(mean_label(by, line.Index), labels)
            cells = estimate_cells(line.estimate, line.se, line.p, digits, levels)
            rows.append(Row(by, label, [*cells, format_value(line.observations, 0)]))
            records.append({"effect": label} | {name: getattr(line, name) for name in _NUMBERS})
    rows.append(Row("statistics", "All observations", ["", "", format_value(effects.fit.nobs, 0)]))
    if effects.pretrend is not None:
        pvalue = format_value(effects.pretrend.pvalue, digits)
        rows.append(Row("statistics", "Pre-trend test, p", [pvalue, "", ""]))
    sentences = [
        f"Effects of {label_of(effects.treatment, labels)} in log points, by extended two-way "
        f"fixed-effects PPML against {effects.comparison} treated pairs.",
        "Negative event times are placebos." if effects.by_event_time.index.min() < 0 else "",
        f"Standard errors are {state_of(effects.fit).results.covariance.description}.",
        star_legend(levels),
        notes,
    ]
    headers = [["Effect", "Standard error", "Observations"]]
    note = " ".join(filter(None, sentences))
    return Table(headers, rows, pd.DataFrame(records), note, title, latex_label)
