"""The baseline that a model's first argument stands for: observed flows, or a fit's."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest._base._messages import Keyword, Message
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._read_flows import no_flows, read_flows
from gravest.data.parse._ids import direction_of
from gravest.data.places._pair_matrix import PairMatrix
from gravest.estimation.fit._fit import Fit, memory_state_of, predictor_of, state_of
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._formula import Formula, log_of
from gravest.estimation.sample._design import missing_rows
from gravest.numerics._types import Floats

from ._baseline import Baseline
from ._tiled_baseline import TiledBaseline

_ROW = "row of the fit"


def baseline_of(source: Flows | Fit, period: Hashable = None) -> Baseline:
    if isinstance(source, Fit):
        if not isinstance(state := state_of(source), TiledState):
            return _fitted_baseline(source, period)
        if period is not None:
            state.table.find_periods(period)
        return TiledBaseline.fitted(source, state.mean())
    if not isinstance(source, Flows):
        raise OptionError(f"A model starts from Flows or a Fit, not {type(source).__name__}.")
    table_of(source).require_one_sector("This model's baseline")
    flows = source if period is None else source.filter(periods=period)
    if len(flows.periods) > 1:
        periods = listing(flows.periods, 30)
        raise OptionError(
            Message("Choose the baseline with {}, from {}.", Keyword("period"), periods)
        )
    if not (baseline := _observed(flows)).totals[0].any():
        raise DataError("All flows are zero.")
    return baseline


def empty_baseline(matrix: pd.DataFrame | PairMatrix, locations: pd.DataFrame | None) -> Baseline:
    """No flow on any pair of a labelled matrix, in the form that suits it."""
    return _observed(no_flows(matrix.index, matrix.columns, locations))


def _observed(flows: Flows) -> Baseline:
    return TiledBaseline(flows) if flows.tiled else Baseline(flows)


def _fitted_baseline(fit: Fit, period: Hashable) -> Baseline:
    state = memory_state_of(fit)
    require_flow_outcome(state.specification.parsed, state.specification.is_exponential)
    flows = _as_flows(fit)
    flows = baseline_of(flows, period).flows
    rows = state.frame.iloc[table_of(flows).frame[_ROW].to_numpy()].reset_index(drop=True)
    logs = predictor_of(fit).predict(rows, link=True, quiet=True).to_numpy()
    if found := table_of(flows).first(np.isnan(logs)):
        raise Baseline.unpredicted(found)
    frame = table_of(flows).frame.drop(columns=_ROW).assign(flow=np.exp(logs))
    fitted = Flows(table_of(flows).with_rows(frame, "These are fitted flows."))
    if (effects := _end_effects(fit, rows, fitted)) is None:
        return Baseline(fitted, None, fit, rows)
    origins, destinations = (
        np.where(np.isfinite(values), values, 0)[codes]
        for values, codes in zip(effects, table_of(fitted).codes(), strict=True)
    )
    return Baseline(fitted, logs - origins - destinations, fit, rows, effects)


def require_flow_outcome(formula: Formula, in_levels: bool) -> None:
    flow = formula.outcome_name if in_levels else log_of(formula.outcome_name)
    if [flow] != list(formula.outcome.columns):
        raise OptionError("A model needs a PPML fit of flows, or a linear fit of their logs.")


def _as_flows(fit: Fit) -> Flows:
    """The fit's pairs, each with its row number. A data frame's first two effects name the ends."""
    state = memory_state_of(fit)
    numbered = state.frame.assign(**{_ROW: np.arange(len(state.frame))})
    if isinstance(state.data, Flows):
        return Flows(table_of(state.data).with_rows(numbered))
    parsed = state.specification.parsed
    shared = [part for part in parsed.effects[0] if part not in parsed.ends] if parsed.ends else []
    if parsed.ends is None or len(shared) > 1:
        raise OptionError(
            "The fit's first two fixed effects must be the origin's and the destination's, or "
            "its data must be Flows."
        )
    origin, destination = _in_direction(*parsed.ends)
    columns = {
        "origin": numbered[origin],
        "destination": numbered[destination],
        _ROW: numbered[_ROW],
    }
    pairs = pd.DataFrame({**columns, "flow": 1.0, **{name: numbered[name] for name in shared}})
    pairs = pairs[~missing_rows(pairs, list(pairs.columns))].reset_index(drop=True)
    if pairs.drop(columns=_ROW).duplicated().any():
        remedy = Message("For a panel, estimate on Flows read with {}.", Keyword("period"))
        raise DataError(Message("The fit has several rows for a pair. {}", remedy))
    return read_flows(
        pairs, period=shared[0] if shared else None, absent="unobserved", own=True, margins="none"
    )


def _in_direction(first: str, second: str) -> tuple[str, str]:
    """The origin's and the destination's column, by their names if those tell."""
    if direction_of(first) == direction_of(second):
        warn(f"{first!r} is taken as the origin and {second!r} as the destination, by their order.")
    return (second, first) if direction_of(first) < direction_of(second) else (first, second)


def _end_effects(fit: Fit, rows: pd.DataFrame, flows: Flows) -> tuple[Floats, Floats] | None:
    """By location, the effects that vary with one end alone, if the fit has both."""
    ends, found = table_of(flows).codes(), {}
    for values in predictor_of(fit).effects_on(rows):
        for axis, codes in enumerate(ends):
            by_place = np.zeros(len(table_of(flows).locations))
            by_place[codes] = values
            if axis not in found and np.array_equal(by_place[codes], values):
                found[axis] = by_place
                break
    return (found[0], found[1]) if len(found) == 2 else None
