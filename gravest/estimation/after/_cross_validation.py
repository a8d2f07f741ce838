"""Score predicted flows, and do so on places that the fit has not seen."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    GravestError,
    OptionError,
    collecting,
    counted,
    listing,
    require_choice,
    require_count,
    warn,
)
from gravest._base._messages import Message
from gravest._base._progress import with_progress
from gravest._base._random import streams
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.parse._ids import column_or_series, positions_of
from gravest.data.places._pair_matrix import PairMatrix, is_matrix, tiled_values, values_by_pair
from gravest.estimation._estimators import ols, ppml
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.formula._formula import log_of, parse_formula
from gravest.numerics._types import Floats
from gravest.numerics.tiles._tiled import Tiled

from ._radiation import MATCHES, radiation, totals_of
from ._variants import GRAVITY

Predicted: TypeAlias = pd.Series | pd.DataFrame | PairMatrix | Flows | Fit
_SCORES = ["common_part", "rmse", "mean_trip", "observed_mean_trip"]


def score_flows(flows: Flows, predicted: Predicted) -> pd.Series:
    """How close predicted flows are to these.

    Args:
        predicted: A Series for the rows of `flows.to_frame()`, as `Fit.predict` gives; a labelled
            matrix; other `Flows`; or a `Fit`, for its prediction on these pairs.

    Returns:
        `common_part`, the common part of commuters: twice the sum over pairs of the smaller flow,
        over the sum of both. `rmse` over pairs. `mean_trip` and `observed_mean_trip`, the mean
        distances, which are NaN if a pair with a flow has no distance.
    """
    table = table_of(flows)
    observed = table.values("flow")
    values = table.pairs.masked(_by_pair(table, predicted), 0.0)
    if found := table.first(~(np.isfinite(values) & (values >= 0))):
        raise DataError(
            f"The prediction is missing, negative or infinite for {found.pairs}, first from "
            f"{found.first}. Predict flows and not logs, on every pair as fit.predict(flows) "
            "does, or filter those pairs out."
        )

    def total(each: Floats | Tiled) -> float:
        return float(table.pairs.sum_by(0, each).sum())

    def mean_trip(each: Floats | Tiled) -> float:
        if "distance" not in table.columns or not total(each):
            return np.nan
        return total(np.where(each > 0, each * table.values("distance"), 0.0)) / total(each)

    if not total(observed):
        raise DataError("All the observed flows are zero, so there is nothing to score against.")
    scores = {
        "common_part": 2 * total(np.minimum(observed, values)) / total(observed + values),
        "rmse": np.sqrt(total((observed - values) ** 2) / len(table)),
        "mean_trip": mean_trip(values),
        "observed_mean_trip": mean_trip(observed),
    }
    return pd.Series(scores, name="score")


def _by_pair(table: FlowTable, predicted: Predicted) -> Floats | Tiled:
    if isinstance(predicted, Fit):
        if not state_of(predicted).specification.is_exponential:
            raise OptionError(
                "Only PPML and gamma predict flows. For others, use predict(totals=)."
            )
        predicted = predicted.predict(Flows(table))
    if isinstance(predicted, Flows):
        predicted = predicted.to_matrix()
    if is_matrix(predicted):
        table.require_one_period("A matrix")
        if table.tiled:
            return tiled_values(predicted, table.ids, table.ids, "predicted")
        ends = table.frame["origin"].array, table.frame["destination"].array
        return values_by_pair(predicted, *ends, "predicted")
    if not isinstance(predicted, pd.Series) or table.tiled:
        raise OptionError("predicted is what fit.predict(flows) gives, a labelled matrix or Flows.")
    if predicted.index.has_duplicates or not predicted.index.isin(table.frame.index).all():
        raise DataError("predicted must be indexed by the rows of flows.to_frame().")
    return predicted.reindex(table.frame.index).to_numpy(np.float64, na_value=np.nan)


def cross_validate(
    flows: Flows,
    formulas: str | Sequence[str] | Mapping[str, str] = GRAVITY,
    *,
    by: str | pd.Series | None = None,
    folds: int = 5,
    match: str = "both",
    seed: int | None = 0,
) -> pd.DataFrame:
    """Hold out whole places, and predict the flows among them from their totals.

        gv.cross_validate(flows, by="county").groupby("model").mean()

    Each formula is estimated on the pairs with neither end in the fold: by PPML, or by OLS on the
    positive ones if it explains `log(flow)`. The radiation model is scored beside them if the
    flows have distances.

    Args:
        formulas: One, several, or `{name: formula}`.
        by: A column of the locations, or a Series by location, that groups them into regions. The
            regions are dealt into the folds, and each is predicted by itself. By default the
            locations of a fold, drawn at random, are one region.
        match: The totals that are known: "both", "origin" or "destination".

    Returns:
        For each model and region, the scores of `score_flows`, and the region's total `flow`.
    """
    table = table_of(flows)
    table.require_one_period("Cross-validation")
    require_choice("match", match, MATCHES)
    require_count("folds", folds, 2)
    listed = [formulas] if isinstance(formulas, str) else formulas
    named = dict(listed) if isinstance(listed, Mapping) else {each: each for each in listed}
    if not named or "radiation" in named:
        raise OptionError("Give at least one formula, and call none of them 'radiation'.")
    places = _folds(table, by, folds, np.random.default_rng(streams(seed, 1)[0]))
    scores: dict[tuple[str, Hashable], pd.Series] = {}
    with collecting() as notes:
        for _, fold in with_progress(list(places.groupby("fold")), "Folds"):
            rest = flows.filter(locations=places.index.difference(fold.index))
            models: dict[str, Callable[[Flows], Predicted]] = {
                name: partial(_predict, _estimated(formula, rest), match)
                for name, formula in named.items()
            }
            if "distance" in flows.columns:
                models["radiation"] = partial(radiation, match=match)
            for region, members in fold.groupby("region", observed=True):
                found = _scores_among(flows, members.index, models, region)
                scores |= {(name, region): row for name, row in found.items()}
    if not scores:
        raise DataError(f"No held-out region could be scored. {notes[-1]}")
    if distinct := list(dict.fromkeys(notes)):
        count = counted(len(distinct), "warning")
        warn(f"The folds gave {count}, kept in attrs['notes']. The last: {distinct[-1]}")
    result = pd.DataFrame(scores).T.rename_axis(["model", "region"])
    order = [name for name in (*named, "radiation") if name in result.index]
    result = result.sort_index().loc[order]
    result.attrs["notes"] = [str(note) for note in distinct]
    return result


def _folds(
    table: FlowTable, by: str | pd.Series | None, folds: int, generator: np.random.Generator
) -> pd.DataFrame:
    """Each location's `region` and `fold`."""
    ids = table.ids
    if by is None:
        if 2 * folds > len(ids):
            raise OptionError(
                f"A fold needs two locations, so at most {len(ids) // 2} are possible."
            )
        dealt = generator.permutation(len(ids)) % folds
        return pd.DataFrame({"region": dealt, "fold": dealt}, ids)
    given = column_or_series(by, table.locations)
    regions = given.iloc[positions_of(given.index, ids, "by")].set_axis(ids)
    if regions.isna().any():
        raise DataError(f"by gives no region for {listing(ids[regions.isna()])}.")
    codes, labels = pd.factorize(regions, sort=True)
    if len(labels) < 2:
        raise DataError(
            "by must give at least two regions: one to estimate on, and one to predict."
        )
    return pd.DataFrame(
        {"region": regions, "fold": generator.permutation(len(labels))[codes] % folds}
    )


def _estimated(formula: str, flows: Flows) -> Fit:
    outcome = parse_formula(formula).outcome_name
    if log_of(outcome) == "flow":
        return ols(formula, flows.filter(positive=True), vcov="iid")
    if outcome != "flow":
        raise OptionError(f"A formula must explain flow or log(flow), not {outcome}.")
    return ppml(formula, flows, vcov="iid")


def _predict(fit: Fit, match: str, region: Flows) -> Predicted:
    totals = totals_of(region)
    return fit.predict(region, totals={end: totals[end] for end in MATCHES[match]})


def _scores_among(
    flows: Flows, ids: pd.Index, models: dict[str, Callable[[Flows], Predicted]], name: Hashable
) -> dict[str, pd.Series]:
    """One place has nothing to predict: its total is its flow."""
    try:
        region = flows.filter(locations=ids)
    except DataError:
        region = None
    if region is None or len(ids) < 2 or not (flow := totals_of(region)["origin"].sum()):
        warn(f"Left out the region {name}, which has one location or no flow.")
        return {}
    scores = {}
    for model, predict in models.items():
        try:
            row = score_flows(region, predict(region))
        except GravestError as error:
            warn(Message("{} has no score in the region {}. {}", repr(model), str(name), error))
            row = pd.Series(np.nan, _SCORES)
        scores[model] = pd.concat([row, pd.Series({"flow": flow})])
    return scores
