"""Which baseline predicts counts that it has not seen?"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, warn
from gravest._base._progress import with_progress
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.parse._numbers import are_whole
from gravest.numerics._types import Floats

from ._baselines import KINDS, Smoother, kinds_listed
from ._variants import GRAVITY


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
    """Rank the kinds of `gv.baseline` by their error on other counts, the recommended one first.

    A panel's period `before` predicts `after`, by default the last two. Otherwise each person
    falls at random into one of two halves, and one predicts the other. Predictions are rescaled
    to the total. `misplaced` is the share of people on the wrong pair.
    """
    if len(require_flows(flows).periods) > 1 or before is not None or after is not None:
        first, held_out = map(Flows, table_of(flows).two_periods(before, after))
        smoother = Smoother(flows, formula, first.periods[0], rank)
    else:
        counts = table_of(flows).numbers("flow")
        if not are_whole(counts):
            raise DataError("Only counts of people can be split at random. Use a panel instead.")
        half = np.random.default_rng(seed).binomial(counts.astype(np.int64), 0.5) * 1.0
        held_out, smoother = (
            flows.assign(flow=lambda _: counts - half),
            Smoother(flows.assign(flow=lambda _: half), formula, None, rank),
        )
    if baselines is None:
        baselines = [
            k for k in KINDS if k != "pooled" or smoother.observed.periods != flows.periods[:1]
        ]
    kinds = kinds_listed(baselines)
    candidates = [smoother.flows(kind) for kind in with_progress(kinds, "Baselines")]
    actual, *predicted = on_common_pairs([held_out, *candidates])
    rows = []
    for values in predicted:
        errors = values * actual.sum() / values.sum() - actual
        rows.append(
            (
                np.sqrt(np.mean(errors**2)),
                _r2(values, actual),
                np.abs(errors).sum() / actual.sum() / 2,
            )
        )
    table = pd.DataFrame(
        rows, pd.Index(kinds, name="baseline"), ["rmse", "r2", "misplaced"]
    ).sort_values("rmse")
    return table.assign(recommended=np.arange(len(table)) == 0)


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
