"""Which baseline predicts counts that it has not seen?"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, require_choice, require_count, warn
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.numerics._types import Floats
from gravest.numerics.smoothing._counts import common_weight, thinned, unit_of
from gravest.numerics.smoothing._totals import ratio

from ._baselines import KINDS, Smoother, flows_on, kinds_listed, those_that_work
from ._variants import GRAVITY

# In one period, changes are judged as if the held-out half had grown by this share.
_GROWTH = 0.15
# They are judged on this share of the destinations: those that gain most.
_BOOMING = 0.1


def compare_baselines(
    flows: Flows,
    formula: str = GRAVITY,
    *,
    before: Hashable = None,
    after: Hashable = None,
    baselines: Sequence[str] | None = None,
    rank: int = 5,
    seed: int | None = None,
) -> pd.DataFrame:
    """Score the kinds of `gv.baseline` on other counts, and say which suits levels and changes.

    A panel's period `before` predicts `after`, by default the last two. Otherwise each person
    falls at random into one of two halves, and one predicts the other.

    Returns:
        A row for each kind. `rmse`, `r2` and `misplaced`, the share of people on the wrong pair,
        judge levels, rescaled to the total. `change_rmse` judges the changes by origin at the
        tenth of destinations that gain most. `best_for_levels` and `best_for_changes` mark the
        winners. A counterfactual is a change, so the second is `recommended`, and comes first.
        A kind that fails has NaN, and a warning says why.
    """
    if len(require_flows(flows).periods) > 1 or before is not None or after is not None:
        first, second = table_of(flows).two_periods(before, after)
        smoother = Smoother(flows, formula, first.periods[0], rank, seed=seed or 0)
        trial = _Trial(smoother, flows_on(first, second), second.periods[0])
        if lacking := len(second) - int(np.isfinite(trial.later).sum()):
            warn(f"Left out {counted(lacking, 'pair')} not observed in every period.")
    else:
        counts = table_of(flows).numbers("flow")
        if common_weight(counts) is None:
            raise DataError("Only counts of people can be split at random. Use a panel instead.")
        unit = unit_of(counts)
        half = np.minimum(unit * thinned(counts / unit, 0.5, np.random.default_rng(seed)), counts)
        smoother = Smoother(flows.assign(flow=lambda _: half), formula, None, rank, seed=seed or 0)
        trial = _Trial(smoother, counts - half, None)
    if baselines is None:
        baselines = [
            k for k in KINDS if k != "pooled" or smoother.observed.periods != flows.periods[:1]
        ]
    kinds = kinds_listed(baselines)
    require_count("rank", rank)
    for kind in kinds:
        require_choice("The baseline", kind, KINDS)
    table = pd.DataFrame(those_that_work(kinds, trial.scores)).T.reindex(kinds)
    table = table.rename_axis("baseline").sort_values(["change_rmse", "rmse"])
    is_first = np.arange(len(table)) == 0
    return table.assign(
        best_for_levels=np.arange(len(table)) == table["rmse"].argmin(),
        best_for_changes=is_first,
        recommended=is_first,
    )


@dataclass
class _Trial:
    """`later` has held-out flows on the smoother's pairs: of `period`, or of a random half."""

    smoother: Smoother
    later: Floats
    period: Hashable

    def __post_init__(self) -> None:
        if not np.nansum(self.later) > 0:
            raise DataError("No flow is left to score the baselines on.")

    def scores(self, kind: str) -> dict[str, float]:
        values = table_of(self.smoother.flows(kind)).numbers("flow")
        common = np.isfinite(self.later)
        actual = self.later[common]
        errors = values[common] * actual.sum() / values[common].sum() - actual
        return {
            "rmse": np.sqrt(np.mean(errors**2)),
            "r2": _r2(values[common], actual),
            "misplaced": np.abs(errors).sum() / actual.sum() / 2,
            "change_rmse": self._change_error(kind, values * common),
        }

    def _change_error(self, kind: str, values: Floats) -> float:
        smoother = self.smoother
        grid = smoother.grid
        common = np.isfinite(self.later)
        later = self.later * (1 + _GROWTH if self.period is None else 1)
        actual = np.where(common, later - table_of(smoother.observed).numbers("flow"), 0.0)
        gains = grid.totals(actual)[1]
        sizes = grid.totals(values)[1]
        predicted = values * ratio(gains, sizes)[grid.ends[1]]
        if kind == "recommended":
            steps = 1 if self.period is None else smoother.steps_to(self.period)
            drift, district = smoother.recommended.adjustments(gains, steps)
            # A random half has no newcomers, who might differ from the rest.
            predicted += drift if self.period is None else drift + district
        squares = grid.totals((predicted - actual) ** 2 * common)[1]
        errors = np.sqrt(ratio(squares, grid.totals(common * 1.0)[1]))[sizes > 0]
        booming = np.argsort(-gains[sizes > 0], kind="stable")
        return float(errors[booming[: int(np.ceil(_BOOMING * len(errors)))]].mean())


def compare_small_counts(
    flows: Flows,
    formula: str = GRAVITY,
    *,
    before: Hashable = None,
    after: Hashable = None,
    limits: Sequence[float] = (5, 10),
) -> pd.DataFrame:
    """Dingel and Tintelnot's Table A.1. For the pairs with at most each limit of commuters: their
    share, and the R² of the later counts on the fitted and on the observed earlier ones.
    """
    first, later = map(Flows, table_of(flows).two_periods(before, after))
    fitted = Smoother(first, formula, None, 0).flows("fitted")
    actual, observed, mean = on_common_pairs([later, first, fitted])
    limits = np.ravel(limits).tolist()
    masks = [observed <= limit for limit in limits]
    rows = [
        (small.mean(), *(_r2(x[small], actual[small]) for x in (mean, observed))) for small in masks
    ]
    return pd.DataFrame(rows, pd.Index(limits, name="at most"), ["share", "fitted", "observed"])


def on_common_pairs(several: Sequence[Flows]) -> list[Floats]:
    ids = table_of(several[0]).ids
    matrices = [each.to_matrix().reindex(index=ids, columns=ids).to_numpy() for each in several]
    common = np.isfinite(matrices).all(axis=0)
    if lacking := len(several[0]) - int(common.sum()):
        warn(f"Left out {counted(lacking, 'pair')} not observed in every period.")
    return [matrix[common] for matrix in matrices]


def _r2(x: Floats, y: Floats) -> float:
    return float(np.corrcoef(x, y)[0, 1] ** 2) if len(x) > 1 and np.ptp(x) and np.ptp(y) else np.nan
