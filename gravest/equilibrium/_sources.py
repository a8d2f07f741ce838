"""The baseline that a model's first argument stands for: observed flows, or a fit's."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest._base._messages import Keyword, Message
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.flows.reading._read_flows import no_flows, read_flows
from gravest.data.places._pair_matrix import PairMatrix
from gravest.estimation.after._roles import find_roles
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._formula import Formula, log_of
from gravest.estimation.sample._design import missing_rows
from gravest.numerics._types import Codes, Floats

from ._baseline import Baseline
from ._tiled_baseline import TiledBaseline

_ROW = "row of the fit"


def baseline_of(source: Flows | Fit, period: Hashable = None) -> Baseline:
    if not isinstance(source, Fit):
        baseline = observed_baseline(source, period)
    elif isinstance(state := state_of(source), TiledState):
        if period is not None:
            state.table.find_periods(period)
        baseline = TiledBaseline.fitted(source, state.mean())
    else:
        data = rows_of(source, period)
        baseline = fitted_baseline(source, data, predicted_logs(source, data.rows))
    baseline.table.require_one_sector("This model's baseline")
    return baseline


def observed_baseline(source: Flows, period: Hashable) -> Baseline:
    if not isinstance(source, Flows):
        raise OptionError(f"A model starts from Flows or a Fit, not {type(source).__name__}.")
    if not (baseline := _observed(one_period(source, period))).totals[0].any():
        raise DataError("All flows are zero.")
    return baseline


def one_period(source: Flows, period: Hashable) -> Flows:
    flows = source if period is None else source.filter(periods=period)
    if len(flows.periods) > 1:
        periods = listing(flows.periods, 30)
        raise OptionError(
            Message("Choose the baseline with {}, from {}.", Keyword("period"), periods)
        )
    return flows


def empty_baseline(matrix: pd.DataFrame | PairMatrix, locations: pd.DataFrame | None) -> Baseline:
    """No flow on any pair of a labelled matrix, in the form that suits it."""
    return _observed(no_flows(matrix.index, matrix.columns, locations))


def _observed(flows: Flows) -> Baseline:
    return TiledBaseline(flows) if flows.tiled else Baseline(flows)


class FitRows(NamedTuple):
    """One period of a fit's data: its pairs with their flows, and its rows in that order."""

    flows: Flows
    rows: pd.DataFrame


def rows_of(fit: Fit, period: Hashable) -> FitRows:
    state = memory_state_of(fit)
    require_flow_outcome(state.specification.parsed, state.specification.is_exponential)
    table = table_of(one_period(_as_flows(fit, period), period))
    rows = state.frame.iloc[table.frame[_ROW].to_numpy()].reset_index(drop=True)
    return FitRows(Flows(table.with_rows(table.frame.drop(columns=_ROW))), rows)


def predicted_logs(fit: Fit, rows: pd.DataFrame) -> Floats:
    return predictor_of(fit).predict(rows, link=True, quiet=True).to_numpy()


def fitted_baseline(fit: Fit, data: FitRows, logs: Floats) -> Baseline:
    table = table_of(data.flows)
    if found := table.first(np.isnan(logs)):
        raise Baseline.unpredicted(found)
    fitted = Flows(
        table.with_rows(table.frame.assign(flow=np.exp(logs)), "These are fitted flows.")
    )
    ends = market_codes(table_of(fitted))
    size = len(table.ids) * max(1, len(table.sectors))
    if (effects := _end_effects(fit, data.rows, ends, size)) is None:
        return Baseline(fitted, None, fit, data.rows)
    origins, destinations = (
        np.where(np.isfinite(values), values, 0)[codes]
        for values, codes in zip(effects, ends, strict=True)
    )
    return Baseline(fitted, logs - origins - destinations, fit, data.rows, effects)


def market_codes(table: FlowTable) -> tuple[Codes, Codes]:
    """Each row's two ends, as `location × sectors + sector`."""
    origins, destinations = table.codes()
    if not (sectors := table.sectors):
        return origins, destinations
    own = pd.Index(sectors).get_indexer(table.frame[table.sector])
    return origins * len(sectors) + own, destinations * len(sectors) + own


def require_flow_outcome(formula: Formula, in_levels: bool) -> None:
    flow = formula.outcome_name if in_levels else log_of(formula.outcome_name)
    if [flow] != list(formula.outcome.columns):
        raise OptionError("A model needs a PPML fit of flows, or a linear fit of their logs.")


def _as_flows(fit: Fit, period: Hashable) -> Flows:
    """The fit's pairs, each with its row number."""
    state = memory_state_of(fit)
    numbered = state.frame.assign(**{_ROW: np.arange(len(state.frame))})
    if isinstance(state.data, Flows):
        return Flows(table_of(state.data).with_rows(numbered))
    roles = find_roles(state.frame, state.specification.parsed, period)
    layers = {roles.period: roles.period, "sector": roles.sector}
    keys = {"origin": roles.origin, "destination": roles.destination, **layers}
    pairs = pd.DataFrame({name: numbered[column] for name, column in keys.items() if column})
    pairs = pairs.assign(**{_ROW: numbered[_ROW]}, flow=1.0)
    pairs = pairs[~missing_rows(pairs, list(pairs.columns))].reset_index(drop=True)
    if pairs.drop(columns=_ROW).duplicated().any():
        remedy = Message("For a panel, estimate on Flows read with {}.", Keyword("period"))
        raise DataError(Message("The fit has several rows for a pair. {}", remedy))
    sector = "sector" if roles.sector else None
    return read_flows(
        pairs, period=roles.period, sector=sector, absent="unobserved", own=True, margins="none"
    )


def _end_effects(
    fit: Fit, rows: pd.DataFrame, ends: tuple[Codes, Codes], size: int
) -> tuple[Floats, Floats] | None:
    """The sums of the effects that vary with one end alone, if the fit has some at both."""
    sums, counts, found = np.zeros((2, size)), np.zeros(2, dtype=int), 0
    for values in predictor_of(fit).effects_on(rows):
        by_place = np.zeros((2, size))
        for axis, codes in enumerate(ends):
            by_place[axis, codes] = values
        fits = [
            np.array_equal(own[codes], values) for own, codes in zip(by_place, ends, strict=True)
        ]
        if any(fits):
            axis = fits.index(True)
            sums[axis] += by_place[axis]
            counts += fits
            found += 1
    return (sums[0], sums[1]) if counts.all() and found > 1 else None
