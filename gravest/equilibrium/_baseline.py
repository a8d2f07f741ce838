"""The flows that a model starts from: observed, or fitted."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gravest._errors import DataError, OptionError, counted, listing, warn
from gravest.data._flows import ENDS, Flows
from gravest.data._ids import find_positions, positive_by_location
from gravest.data._matrices import values_by_pair
from gravest.data._read_flows import read_flows
from gravest.estimation._design import missing_rows, numeric_column
from gravest.estimation._fit import Fit
from gravest.estimation._formula import split_formula
from gravest.numerics._balance import balance
from gravest.numerics._types import Codes, Floats

_ROW = "row of the fit"
_ORIGIN = re.compile(r"(?i)orig|export|home|resid|source|from|(^|_)o$")
_DESTINATION = re.compile(r"(?i)dest|import|work|target|(^|_)(d|to)$")


@dataclass(frozen=True, eq=False)
class Baseline:
    """One period's flows and, where known, the `ease` of each pair: the log of its cost term.

    `covariates` are a fit's rows, in the order of the flows.
    """

    flows: Flows
    ease: Floats | None = None
    fit: Fit | None = None
    covariates: pd.DataFrame | None = None

    @classmethod
    def of(cls, source: Any, period: Any) -> "Baseline":
        if isinstance(source, Fit):
            return _fitted(source, period)
        if not isinstance(source, Flows):
            raise OptionError(f"A model starts from Flows or a Fit, not {type(source).__name__}.")
        flows = source if period is None else source.filter(periods=period)
        if len(flows.periods) > 1:
            raise OptionError(
                f"Choose the baseline with period=, from {listing(flows.periods, 30)}."
            )
        if not flows._numbers("flow").any():
            raise DataError("All flows are zero.")
        return cls(flows)

    @property
    def ids(self) -> pd.Index:
        return self.flows._parts.locations.index

    @cached_property
    def ends(self) -> tuple[Codes, Codes]:
        return self.flows._codes()

    @cached_property
    def logs(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.flows._numbers("flow"))

    @cached_property
    def live(self) -> Codes:
        """The pairs that have a flow."""
        return np.flatnonzero(self.logs > -np.inf)

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        """What each location sends, and what it receives."""
        flow = self.flows._numbers("flow")
        return self.sum_by(0, flow), self.sum_by(1, flow)

    def warn_of_missing_own_pairs(self) -> None:
        listed = self.sum_by(0, 1.0 * (self.ends[0] == self.ends[1])) > 0
        if (lacking := (np.minimum(*self.totals) > 0) & ~listed).any():
            warn(
                f"The flows leave out those who live and work in {listing(self.ids[lacking])}; "
                "the model takes them to be nobody."
            )

    def sum_by(self, axis: int, values: Floats) -> np.ndarray:
        return np.bincount(self.ends[axis], values, len(self.ids))

    @cached_property
    def terms(self) -> tuple[Floats, Floats]:
        """The origin and destination terms that reproduce the totals: a fit's fixed effects."""
        assert self.ease is not None
        rows, columns, groups = balance(self.ends, self.ease, self.totals)
        if groups > 1:
            warn(
                f"The locations form {groups} unlinked groups; what is inverted compares only "
                "within one."
            )
        return rows, columns

    def positions(self, labels: Any, name: str) -> Codes:
        return find_positions(labels, self.ids, name)

    def without_pair_effects(self) -> "Baseline":
        """Pair effects can trade any amount with the destination effects, which are the wages."""
        return replace(self, ease=None) if self.fit and len(self.fit.fixef()) > 2 else self

    def with_costs(self, costs: Any, elasticity: float, name: str) -> "Baseline":
        """Take the ease from costs: a labelled matrix, or a column of the flows."""
        if costs is None:
            return self
        frame = self.flows._frame
        if isinstance(costs, str):
            values = numeric_column(frame if self.covariates is None else self.covariates, costs)
        else:
            values = values_by_pair(costs, frame["origin"].array, frame["destination"].array, name)
        if (invalid := ~(values > 0) | (np.isinf(values) & (self.logs > -np.inf))).any():
            pair = frame.iloc[int(invalid.argmax())]
            raise DataError(
                f"{name} must be positive, and finite where there is a flow. It is "
                f"{values[invalid][0]} from {pair.origin} to {pair.destination}."
            )
        return replace(self, ease=-elasticity * np.log(values))

    def by_location(self, values: Any, name: str, needed: np.ndarray) -> Floats:
        return positive_by_location(values, self.flows._parts.locations, name, needed)

    def changed_covariates(self, changes: Any) -> tuple[Floats, pd.DataFrame]:
        """The change in each pair's ease when the fit's regressors change, and their new values."""
        if self.fit is None or self.covariates is None:
            raise OptionError("covariates= needs a model that was built from a fit.")
        if not isinstance(changes, Mapping):
            raise OptionError("covariates is a mapping from columns to their new values.")
        frame, specification = self.covariates.copy(deep=False), self.fit._state.specification
        terms = specification.parsed.exogenous.columns + specification.parsed.endogenous.columns
        ends = [self.flows._frame[end].array for end in ENDS]
        rows = self.covariates
        if isinstance(self.fit._state.data, Flows):
            rows = rows.astype(dict.fromkeys(ENDS, "str"))
        for name, value in changes.items():
            if name not in (used := [*terms, *specification.offset_columns]):
                raise OptionError(
                    f"The fit's regressors use {listing(used, 15)}, but not {name!r}."
                )
            if isinstance(value, pd.DataFrame):
                value = values_by_pair(value, ends[0], ends[1], name)
            elif callable(value):
                value = value(rows.copy(deep=False))
            elif not np.isscalar(value):
                raise OptionError(
                    f"The new {name} must be a number, a labelled matrix, or a function of the "
                    "baseline's rows, which are not in the order of your data."
                )
            frame[name] = value
        change = self.fit._predictor.index_change(self.covariates, frame)
        if (unknown := np.isnan(change) & (self.logs > -np.inf)).any():
            pair = self.flows._frame.iloc[int(unknown.argmax())]
            raise DataError(
                "The fit does not determine the effect of this change on "
                f"{counted(int(unknown.sum()), 'pair')}, "
                f"such as {pair.origin} to {pair.destination}: a value is missing, or its term was "
                "omitted."
            )
        if changes and not np.nan_to_num(change).any():
            warn("These covariates change no pair. In a function of Flows' rows, ids are text.")
        return np.nan_to_num(change), frame[list(changes)]

    def scaled_column(
        self, name: str, ratios: Floats, changed: pd.DataFrame | None
    ) -> pd.DataFrame | None:
        """Add a column of costs, if there is one of that name, to those that a shock changes."""
        for frame in (changed, self.covariates, self.flows._frame):
            if frame is not None and name in frame:
                column = {name: numeric_column(frame, name) * ratios}
                return pd.DataFrame(column) if changed is None else changed.assign(**column)
        return changed

    def moved(
        self, logs: Floats, ease_change: Floats | float, covariates: pd.DataFrame | None
    ) -> "Baseline":
        """The baseline of the next counterfactual."""
        return self.with_flow(np.exp(logs), ease_change, covariates)

    def with_flow(
        self, flow: Floats, ease_change: Floats | float, covariates: pd.DataFrame | None
    ) -> "Baseline":
        def updated(frame: pd.DataFrame) -> pd.DataFrame:
            new = {} if covariates is None else covariates
            return frame.assign(**{name: new[name] for name in new if name in frame})

        flows = Flows(
            self.flows._parts._replace(
                frame=updated(self.flows._frame).assign(flow=pd.Series(flow, copy=False))
            )
        )
        ease = None if self.ease is None else self.ease + ease_change
        return Baseline(
            flows, ease, self.fit, None if self.covariates is None else updated(self.covariates)
        )


def _fitted(fit: Fit, period: Any) -> Baseline:
    state = fit._state
    column = r"(`[^`]+`|[\w.]+)"
    outcome = column if state.specification.is_exponential else rf"(np\.)?log\({column}\)"
    if not re.fullmatch(outcome, split_formula(fit.formula)[0].strip()):
        raise OptionError("A model needs a PPML fit of flows, or a linear fit of their logs.")
    flows = _as_flows(fit)
    flows = Baseline.of(flows, period).flows
    rows = state.frame.iloc[flows._frame[_ROW].to_numpy()].reset_index(drop=True)
    logs = fit._predictor.predict(rows, link=True, quiet=True).to_numpy()
    if (unknown := np.isnan(logs)).any():
        pair = flows._frame.iloc[int(unknown.argmax())]
        raise DataError(
            f"The fit has no prediction for {counted(int(unknown.sum()), 'pair')}, such as "
            f"{pair.origin} to {pair.destination}; see fit.dropped. Fill in their regressors, or "
            "leave them out of the data."
        )
    frame = flows._frame.drop(columns=_ROW).assign(flow=np.exp(logs))
    return Baseline(
        flows._with(frame, "These are fitted flows."), _ease(fit, rows, logs, flows), fit, rows
    )


def _as_flows(fit: Fit) -> Flows:
    """The fit's pairs, each with its row number. A data frame's first two effects name the ends."""
    state = fit._state
    numbered = state.frame.assign(**{_ROW: np.arange(len(state.frame))})
    if isinstance(state.data, Flows):
        return state.data._with(numbered)
    first, second, *_ = (*state.specification.parsed.effects, (), ())
    shared = [part for part in first if part in second]
    ends = [[part for part in parts if part not in shared] for parts in (first, second)]
    if [len(end) for end in ends] != [1, 1] or len(shared) > 1:
        raise OptionError(
            "The fit's first two fixed effects must be the origin's and the destination's, or "
            "its data must be Flows."
        )
    origin, destination = _in_direction(ends[0][0], ends[1][0])
    columns = {
        "origin": numbered[origin],
        "destination": numbered[destination],
        _ROW: numbered[_ROW],
    }
    pairs = pd.DataFrame({**columns, "flow": 1.0, **{name: numbered[name] for name in shared}})
    pairs = pairs[~missing_rows(pairs, list(pairs.columns))].reset_index(drop=True)
    if pairs.drop(columns=_ROW).duplicated().any():
        raise DataError(
            "The fit has several rows for a pair. For a panel, estimate on Flows read with period=."
        )
    return read_flows(pairs, period=shared[0] if shared else None, absent="unobserved")


def _in_direction(first: str, second: str) -> tuple[str, str]:
    """The origin's and the destination's column, by their names if those tell."""

    def lean(name: str) -> int:
        return bool(_ORIGIN.search(name)) - bool(_DESTINATION.search(name))

    if lean(first) == lean(second):
        warn(f"{first!r} is taken as the origin and {second!r} as the destination, by their order.")
    return (second, first) if lean(first) < lean(second) else (first, second)


def _ease(fit: Fit, rows: pd.DataFrame, logs: Floats, flows: Flows) -> Floats | None:
    """The fitted log flow less the effects that vary with one end alone, if it has both."""
    ends, ease, found = flows._codes(), logs.copy(), set()
    for values in fit._predictor.effects_on(rows):
        for axis, codes in enumerate(ends):
            by_place = np.zeros(len(flows._parts.locations))
            by_place[codes] = values
            if axis not in found and np.array_equal(by_place[codes], values):
                ease -= np.where(np.isfinite(values), values, 0)
                found.add(axis)
                break
    return ease if len(found) == 2 else None
