"""What `staggered_ppml` returns."""

from dataclasses import dataclass

import pandas as pd

from gravest.estimation.fit._fit import Fit
from gravest.estimation.inference._hypotheses import HypothesisTest


@dataclass(frozen=True, repr=False, eq=False)
class StaggeredEffects:
    """Effects in log points, laid out as `fit.tidy()`, with the `Observations` behind each.

    `cells` has the effect for each cohort and period. `average` is their mean over the treated
    observations, and `by_cohort`, `by_period` and `by_event_time` are means within those. Negative
    event times are placebos, and `pretrend` tests that the nearest are zero; it is None if there
    is no test. `fit` has a coefficient for each cell, and `weights` turns its coefficients into
    the means. `treatment` is the column, `comparison` as it was given, and `notes` the warnings.
    """

    average: pd.Series
    by_cohort: pd.DataFrame
    by_period: pd.DataFrame
    by_event_time: pd.DataFrame
    cells: pd.DataFrame
    pretrend: HypothesisTest | None
    fit: Fit
    weights: pd.DataFrame
    treatment: str
    comparison: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        shown = ["Estimate", "Std. Error", "Observations"]
        parts = [
            f"Staggered effects of {self.treatment}, against {self.comparison} treated pairs",
            f"Average: {self.average['Estimate']:.4f} ({self.average['Std. Error']:.4f})",
            self.by_event_time[shown].round(4).to_string(),
            self.by_cohort[shown].round(4).to_string(),
            *([] if self.pretrend is None else [repr(self.pretrend)]),
            *map(str, self.notes),
        ]
        return "\n".join(parts)
