"""What is built from a fit's fixed effects: second-step regressions and market access."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._errors import DataError, OptionError, counted, listing, require_choice, warn
from gravest.data._assemble import is_own
from gravest.data._flows import ENDS, Flows
from gravest.data._frames import to_pandas
from gravest.data._ids import as_ids, match_ids, same_ids
from gravest.numerics._tiled import Cells

from ._design import Status
from ._estimators import Options, iv, ols
from ._fit import Fit
from ._formula import join_formula, split_formula
from ._tiled_state import TiledState


def effects_frame(fit: Fit, effect: str, data: Any = None) -> pd.DataFrame:
    """One row for each level of a fixed effect, joined to other data on those levels.

    Columns: the effect's own, `effect` (its value), `component` (its connected group), `total`
    (the outcome's sum, a natural weight), and those of `data`. That is matched on the effect's
    columns or on its index; for `Flows` it defaults to their locations.
    """
    state = fit._state
    require_choice("effect", effect, state.results.effects)
    sample = state.witness()
    parts = state.specification.parsed.effects[list(state.results.effects).index(effect)]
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


def second_step(
    fit: Fit, effect: str, formula: str, data: Any = None, **options: Unpack[Options]
) -> Fit:
    """Regress a fixed effect, called `effect` in the formula, on data by location.

        gv.second_step(fit, "destination", "effect ~ log(wage)", wages, weights="total")

    It is OLS, or 2SLS if the formula has instruments, on `effects_frame`. Levels without a
    finite effect drop out as missing. Disconnected groups get a fixed effect each, since
    effects compare only within one. The errors take the first step's estimates as data.
    """
    if len(fit._state.results.effects) > 2:
        raise OptionError("With three fixed effects or more, none is identified on its own.")
    frame = effects_frame(fit, effect, data)
    if (empty := np.isneginf(frame["effect"])).any():
        warn(
            f"{counted(int(empty.sum()), 'level')} of {effect} have only zero flows, and no finite "
            "effect."
        )
    frame["effect"] = frame["effect"].mask(empty)
    frame.index = fit._state.results.effects[effect].index.to_flat_index().rename(None)
    outcome, regressors, effects, endogenous, instruments = split_formula(formula)
    if frame["component"].max() > 0:
        effects = " + ".join(filter(None, [effects, "component"]))
    formula = join_formula(outcome, regressors, effects, endogenous, instruments)
    return (iv if endogenous else ols)(formula, frame, **options)


def market_access(fit: Fit, *, own: bool = True) -> dict[str, pd.Series]:
    """Market access from a fit with two fixed effects (Redding and Venables, 2004).

    An origin's access is `sum over d of exp(x'b + destination effect)`, and a destination's the
    same over origins, on the pairs of the fit's data, zeros included. The keys are the effects'
    names. Each is identified up to a constant within a connected group. `own=False` leaves out
    a location's access to itself.
    """
    state = fit._state
    specification = state.specification
    in_logs = specification.is_exponential or specification.parsed.outcome_name.startswith(
        ("log(", "np.log(")
    )
    if len(state.results.effects) != 2 or not in_logs:
        raise OptionError(
            "Market access needs a model of flows or log flows with two fixed effects."
        )
    if isinstance(state, TiledState):
        return _tiled_access(state, own)
    sample = state.sample()
    design, factors = sample.design, sample.design.effects
    rows = sample.status != Status.MISSING
    if not own:
        rows &= ~_own_pairs(fit)
    index = (
        state.slopes.reindex(design.terms, fill_value=0.0).to_numpy() @ design.regressors[:, rows]
    )
    index += 0 if design.offset is None else design.offset[rows]
    tables = [
        t.reindex(f.labels) for t, f in zip(state.results.effects.values(), factors, strict=True)
    ]
    values, groups = (
        [t[c].to_numpy()[f.codes[rows]] for t, f in zip(tables, factors, strict=True)]
        for c in ("value", "component")
    )
    # Between places that have flows, a separated pair has none, and other groups are unreachable.
    both = (groups[0] >= 0) & (groups[1] >= 0)
    index[both & ((groups[0] != groups[1]) | (sample.status[rows] == Status.SEPARATED))] = -np.inf
    for name, factor, value in zip(state.results.effects, factors, values, strict=True):
        if (unknown := np.isnan(value)).any():
            levels = listing(factor.labels[np.unique(factor.codes[rows][unknown])])
            warn(f"Market access leaves out the {name} {levels}, with no estimated effect.")
            value[unknown] = -np.inf
    return {
        name: pd.Series(
            np.bincount(factor.codes[rows], np.exp(index + partner), len(factor.labels)),
            factor.labels,
            name=name,
        )
        for name, factor, partner in zip(state.results.effects, factors, values[::-1], strict=True)
    }


def _tiled_access(state: TiledState, own: bool) -> dict[str, pd.Series]:
    mean, ids = state.mean(), state.data._parts.locations.index
    pairs, groups = mean.sample.complete, mean.sample.groups
    pairs = pairs if own else pairs.without(Cells.diagonal(pairs.size).keys)
    if max(labels.max() for labels in groups) > 0:
        first, second = (pairs.spread(axis, labels) for axis, labels in enumerate(groups))
        pairs = pairs.only((first == second) | (first < 0) | (second < 0))
    kernel, access = pairs.kernel(pairs.read(mean.index, -np.inf)), {}
    for name, table in state.results.effects.items():
        axis = ENDS.index(name)
        logs = kernel.log_product(mean.effects[1 - axis][None], axis)[0]
        access[name] = pd.Series(np.exp(logs), ids, name=name).reindex(table.index)
    return access


def _own_pairs(fit: Fit) -> np.ndarray:
    state = fit._state
    if isinstance(state.data, Flows):
        return is_own(state.frame)
    first, second = state.specification.parsed.effects
    ends = [
        [part for part in parts if part not in other]
        for parts, other in ((first, second), (second, first))
    ]
    if [len(end) for end in ends] != [1, 1]:
        raise OptionError("own=False needs one origin and one destination column in the effects.")
    return same_ids(state.frame[ends[0][0]], state.frame[ends[1][0]])
