"""Predict flows that add up to given totals, which take the place of those ends' fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing, unknown_column, warn
from gravest.data._storage_types import match_levels
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._margins import (
    Margin,
    Totals,
    aligned_totals,
    margin_of,
    scaled_to,
    totals_listed,
)
from gravest.data.flows._table import ENDS, require_distances
from gravest.data.flows._tiled_table import TiledTable
from gravest.data.parse._ids import direction_of
from gravest.data.places._pair_matrix import PairMatrix
from gravest.estimation.formula._formula import Interaction, log_of
from gravest.estimation.sample._design import Data, as_frame, evaluate_offset
from gravest.estimation.sample._factors import Factor, Factors
from gravest.estimation.sample._tiled_terms import end_column, offset_of, regressors_of
from gravest.numerics._pairs import ListedPairs
from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._tiled import Tiled

from ._state import FitState

_UNDEFINED = (
    "The formula gives no finite prediction for {}, as a value is missing, a category is new or "
    "a log is of zero. The totals cannot be shared out without them: fill them in, or leave them "
    "out."
)


def predict_from_totals(
    state: FitState, data: Data, totals: Totals, link: bool
) -> pd.Series | PairMatrix:
    specification = state.specification
    if not (specification.is_exponential or log_of(specification.parsed.outcome_name)):
        raise OptionError(
            "totals needs a model of flows in proportions: PPML, gamma, or log(flow)."
        )
    given = totals_listed(totals)
    if isinstance(data, Flows):
        table = table_of(data)
        if "distance" in specification.parsed.predictor_columns + specification.offset_columns:
            require_distances(table, own="distance" in specification.needed)
        if isinstance(table, TiledTable):
            return _on_tiles(state, table, given, link)
        for word, column, labels in (
            ("periods", table.period, table.periods),
            ("sectors", table.sector, table.sectors),
        ):
            if len(labels) > 1 and any(each.index.nlevels == 1 for each in given.values()):
                raise DataError(
                    f"These flows have {len(labels)} {word}. Choose one with filter({word}=...), "
                    f"or index the totals by both, as groupby(['origin', {column!r}]) does."
                )
    return _on_rows(state, as_frame(data), given, link)


def _on_rows(
    state: FitState, frame: pd.DataFrame, given: dict[str, pd.Series], link: bool
) -> pd.Series:
    if not len(frame):
        raise DataError("The data has no rows.")
    factors = Factors(frame)
    ends = [factors[_columns_of(state, frame, name, values)] for name, values in given.items()]
    if len(ends) == 2 and ends[0] is ends[1]:
        raise OptionError(f"The totals {listing(given)} are of the same end.")
    size = max(len(end.labels) for end in ends)
    margins = []
    for axis, (end, name) in enumerate(zip(ends, given, strict=True)):
        if (end.codes < 0).any():
            raise DataError(f"Some rows have no {name}, so they belong to no total.")
        values = aligned_totals(given[name], end.labels, name)
        margins.append(Margin(axis, end.labels, np.pad(values, (0, size - len(values)))))
    index = state.predictor.slopes @ state.predictor.regressors_on(frame)
    offset = evaluate_offset(state.specification, frame)
    index += 0 if offset is None else offset
    formula = state.specification.parsed
    for slope, values in zip(formula.varying, state.predictor.varying_on(frame), strict=True):
        index += _varying_term(state, slope.name, factors[slope.parts], values, ends, margins)
    if undefined := int((~(index < np.inf)).sum()):
        raise DataError(_UNDEFINED.format(counted(undefined, "row")))
    for parts, name in zip(formula.effects, formula.effect_names, strict=True):
        effect = factors[parts]
        if not any(_is_constant_within(effect.codes, end) for end in ends):
            if (effect.codes < 0).any():
                raise DataError(f"Some rows have no {name}. Fill it in, or leave them out.")
            index += _kept_effect(state, name, effect.labels)[effect.codes]
    _warn_of_omitted_terms(state)
    pairs = ListedPairs((ends[0].codes, ends[-1].codes), size)
    logs = scaled_to(pairs, index, margins)
    return pd.Series(logs if link else np.exp(logs), frame.index, name="prediction")


def _on_tiles(
    state: FitState, table: TiledTable, given: dict[str, pd.Series], link: bool
) -> PairMatrix:
    specification = state.specification
    pairs = table.pairs
    margins = [margin_of(table, name, values) for name, values in given.items()]
    regressors = regressors_of(specification, table)
    if specification.parsed.varying or len(regressors) != len(state.predictor.slopes):
        raise OptionError("On tiled pairs, each term must be exogenous and have one coefficient.")
    index: Tiled = offset_of(specification, table)
    for slope, values in zip(state.predictor.slopes, regressors, strict=True):
        index = index + float(slope) * values
    if found := table.first(~(index < np.inf)):
        raise DataError(_UNDEFINED.format(f"{found.pairs}, first from {found.first}"))
    for parts, name in zip(specification.parsed.effects, state.results.effects, strict=True):
        columns = {part: end_column(table, part) for part in parts}
        at_ends = {part: column for part, column in columns.items() if column is not None}
        axes = {column.axis for column in at_ends.values()}
        if len(at_ends) < len(parts) or len(axes) > 1:
            raise OptionError(f"On tiled pairs, an effect must be of one end, and {name} is not.")
        if ENDS[axis := axes.pop()] not in given:
            used = pairs.counts[axis] > 0
            places = pd.DataFrame({part: column.values[used] for part, column in at_ends.items()})
            effect = Factors(places)[parts]
            if (effect.codes < 0).any():
                raise DataError(f"Some locations have no {name}. Fill it in, or leave them out.")
            terms = np.zeros(pairs.size)
            terms[used] = _kept_effect(state, name, effect.labels)[effect.codes]
            index = index + pairs.spread(axis, terms)
    _warn_of_omitted_terms(state)
    logs: Any = scaled_to(pairs, pairs.read(index, -np.inf), margins)
    return PairMatrix(pairs.read(logs if link else np.exp(logs), np.nan), table.ids, table.ids)


def _columns_of(state: FitState, frame: pd.DataFrame, name: str, totals: pd.Series) -> Interaction:
    """A key is a column. "origin" also finds an effect's column such as "exporter"."""
    columns: Sequence[str] = [name]
    if totals.index.nlevels > 1:
        columns = totals.index.names
        if None in columns:
            raise OptionError(f"Name the levels of totals[{name!r}] after the data's columns.")
    elif name in ENDS and name not in frame:
        direction = 1 if name == "origin" else -1
        effects = set(state.specification.parsed.effect_columns)
        fitting = [column for column in effects if direction_of(column) == direction]
        columns = fitting if len(fitting) == 1 else columns
    for column in columns:
        if column not in frame:
            raise unknown_column(column, frame.columns, "For the totals, the data")
    return tuple(columns)


def _is_constant_within(values: Codes | Floats, end: Factor) -> bool:
    example = np.zeros(len(end.labels), dtype=values.dtype)
    example[end.codes] = values
    return bool((example[end.codes] == values).all())


def _varying_term(
    state: FitState,
    name: str,
    factor: Factor,
    variable: Floats,
    ends: list[Factor],
    margins: list[Margin],
) -> Floats:
    """A total replaces a place's slope only if its variable is the same for all partners."""
    if any(all(_is_constant_within(x, end) for x in (factor.codes, variable)) for end in ends):
        return np.zeros(len(variable))
    table = state.results.effects[name]
    slopes = np.append(table["value"].to_numpy(), np.nan)[match_levels(table.index, factor.labels)]
    slopes = np.append(slopes, np.nan)[factor.codes]
    is_used = np.all([m.values[end.codes] > 0 for m, end in zip(margins, ends, strict=True)], 0)
    if (unknown := ~np.isfinite(slopes) & is_used & (factor.codes >= 0)).any():
        raise DataError(
            f"The fit has no slope {name} for "
            f"{listing(factor.labels[np.unique(factor.codes[unknown])])}, and totals cannot "
            "replace a slope. To predict new places, estimate one slope for all."
        )
    return np.where(is_used, slopes * variable, 0.0)


def _kept_effect(state: FitState, name: str, labels: pd.Index) -> Floats:
    """The values of an effect that no total replaces."""
    table = state.results.effects[name]
    positions = match_levels(table.index, labels)
    values = np.append(table["value"].to_numpy(), np.nan)[positions]
    if (unseen := np.isnan(values)).all():
        warn(
            f"The fit has seen none of these levels of {name}, and no total replaces that effect, "
            "so all are taken to be equally attractive. Give both totals, or estimate with a "
            "measure of size in place of that effect."
        )
        return np.zeros(len(labels))
    if unseen.any():
        raise DataError(
            f"The fit has no effect of {name} for {listing(labels[unseen])}, and no total replaces "
            "it. Give both totals, or estimate with a measure of size in place of that effect."
        )
    groups = table["component"].to_numpy()[positions]
    if len(np.unique(groups[groups >= 0])) > 1:
        warn(
            f"The effects of {name} come from groups that no flow links, so how a total is split "
            "between those groups is arbitrary. Give both totals, or predict one group at a time."
        )
    return values


def _warn_of_omitted_terms(state: FitState) -> None:
    """What the two ends' effects absorbed needs no coefficient."""
    has_only_ends = len(state.specification.parsed.effects) <= 2
    terms = [
        term
        for term, reason in state.results.omitted.items()
        if not (reason == "absorbed" and has_only_ends)
    ]
    if terms:
        warn(f"The fit has no coefficient for {listing(terms)}, so the prediction ignores that.")
