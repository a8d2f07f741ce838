"""A fit's fixed effects as the outcome of a second regression."""

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    checking_keywords,
    counted,
    listing,
    require_choice,
    warn,
)
from gravest._base._output import PathLike
from gravest._base._settings import Executor
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import as_ids, match_ids
from gravest.estimation._error_types import Ssc, Vcov, VcovKwargs
from gravest.estimation._estimators import Options, iv, ols, options_among
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.formula._formula import join_formula, split_formula
from gravest.estimation.sample._design import Data, Status


def effects_frame(fit: Fit, effect: str, data: Data | None = None) -> pd.DataFrame:
    """One row for each level of a fixed effect, joined to other data on those levels.

    Columns: the effect's own, `effect` (its value), `component` (its connected group), `total`
    (the outcome's sum, a natural weight), and those of `data`. That is matched on the effect's
    columns or on its index; for `Flows` it defaults to their locations.
    """
    state = state_of(fit)
    require_choice("effect", effect, state.results.effects)
    sample = state.witness()
    parts = state.specification.parsed.tables[effect]
    codes, labels = sample.design.factors[parts]
    counted_rows = np.isin(sample.status, [Status.KEPT, Status.SINGLETON])
    table = state.results.effects[effect].reindex(labels).rename(columns={"value": "effect"})
    table["total"] = np.bincount(
        codes[counted_rows], sample.design.outcome[counted_rows], len(labels)
    )
    table = table[labels.isin(state.results.effects[effect].index)].reset_index()
    if data is None and isinstance(state.data, Flows) and parts[0] in ("origin", "destination"):
        data = state.data.locations
    return table if data is None else _join(table, list(parts), to_pandas(data))


def _join(table: pd.DataFrame, parts: list[str], data: pd.DataFrame) -> pd.DataFrame:
    if parts[0] not in data and parts[0] not in data.index.names:
        if isinstance(data.index, pd.RangeIndex):
            raise DataError(f"The data needs a column {parts[0]!r}, or those ids as its index.")
        data = data.rename_axis([parts[0], *data.index.names[1:]])
    data = data.reset_index(
        [name for name in data.index.names if name in parts and name not in data]
    )
    keys = [part for part in parts if part in data]
    if clashes := (set(data.columns) - set(keys)) & set(table.columns):
        raise DataError(f"Rename the data's column {listing(clashes)}: the effects have that name.")
    theirs, ours = [], []
    for key in keys:
        own, other = (pd.Series(as_ids(frame[key])).astype("str") for frame in (table, data))
        matches, notes = match_ids(own.unique(), other.dropna())
        for note in notes:
            warn(note)
        ours.append(own.map(matches).astype("str"))
        theirs.append(other)
    index = pd.MultiIndex.from_arrays(theirs)
    if index.has_duplicates:
        raise DataError(
            f"The data has more than one row for {listing(index[index.duplicated()][0])}."
        )
    rows = index.get_indexer(pd.MultiIndex.from_arrays(ours))
    if (rows < 0).all():
        raise DataError(f"None of the data's ids is a level of {'^'.join(parts)}.")
    joined = data.drop(columns=keys).reset_index(drop=True).reindex(rows)
    return pd.concat([table, joined.set_axis(table.index)], axis=1)


@checking_keywords(Options)
def second_step(
    fit: Fit,
    effect: str,
    formula: str,
    data: Data | None = None,
    *,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Regress a fixed effect, called `effect` in the formula, on data by location.

        gv.second_step(fit, "destination", "effect ~ log(wage)", wages, weights="total")

    It is OLS, or 2SLS if the formula has instruments, on `effects_frame`. Levels without a
    finite effect drop out as missing. Disconnected groups get a fixed effect each, since
    effects compare only within one. The errors take the first step's estimates as data.
    """
    if len(state_of(fit).specification.parsed.factors) > 2:
        raise OptionError("With three fixed effects or more, none is identified on its own.")
    frame = effects_frame(fit, effect, data)
    if (empty := np.isinf(frame["effect"])).any():
        held = "zeros or only ones" if state_of(fit).specification.is_binary else "zero flows"
        warn(
            f"{counted(int(empty.sum()), 'level')} of {effect} have only {held}, and no finite "
            "effect."
        )
    frame["effect"] = frame["effect"].mask(empty)
    frame.index = state_of(fit).results.effects[effect].index.to_flat_index().rename(None)
    outcome, regressors, effects, endogenous, instruments = split_formula(formula)
    if frame["component"].max() > 0:
        effects = " + ".join(filter(None, [effects, "component"]))
    formula = join_formula(outcome, regressors, effects, endogenous, instruments)
    estimator = iv if endogenous else ols
    return estimator(formula, frame, **options_among(locals()))
