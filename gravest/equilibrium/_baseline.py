"""The flows that a model starts from: observed, or fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest._base._memory import require_memory
from gravest._base._messages import Message, Remedy
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import ENDS, FlowTable
from gravest.data.parse._ids import find_positions, positive_by_location
from gravest.data.places._pair_matrix import is_matrix, values_by_pair
from gravest.data.units._levels import warn_unless_costs_fit
from gravest.estimation.fit._fit import Fit, predictor_of, state_of
from gravest.estimation.sample._design import numeric_column
from gravest.numerics._types import Codes, Floats, Mask


@dataclass(frozen=True, eq=False)
class Baseline:
    """One period's flows and, where known, the `ease` of each pair: the log of its cost term.

    `covariates` are a fit's rows, in the order of the flows. `start` is close to the `terms`.
    A value for each pair is in the form of `pairs`: an array here, and tiled in a subclass.
    """

    flows: Flows
    ease: Any = None
    fit: Fit | None = None
    covariates: pd.DataFrame | None = None
    start: tuple[Floats, Floats] | None = None

    @property
    def table(self) -> FlowTable:
        return table_of(self.flows)

    @property
    def ids(self) -> pd.Index:
        return self.table.ids

    @cached_property
    def pairs(self) -> Any:
        return self.table.pairs

    @property
    def ends(self) -> tuple[Codes, Codes]:
        """Each pair's origin and destination, for work that needs the pairs in memory."""
        if self.table.tiled:
            problem = (
                f"This needs all {len(self.flows):,} pairs in memory, and they exceed the memory "
                "budget. Tile by tile, the commuting models give their fundamentals and "
                "counterfactuals. Keep fewer pairs"
            )
            raise OptionError(
                Message("{}, or read them again within {}.", problem, Remedy.MORE_MEMORY)
            )
        return self.pairs.ends

    @cached_property
    def flow(self) -> Any:
        return self.table.values("flow")

    @cached_property
    def logs(self) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(self.flow)

    @cached_property
    def live(self) -> Codes:
        """The pairs that have a flow."""
        return np.arange(len(self.ends[0]))[self.logs > -np.inf]

    @cached_property
    def totals(self) -> tuple[Floats, Floats]:
        """What each location sends, and what it receives."""
        return self.pairs.sums(self.flow)

    def warn_of_missing_own_pairs(self) -> None:
        if (lacking := (np.minimum(*self.totals) > 0) & np.isnan(self.pairs.own(self.flow))).any():
            warn(
                f"The flows leave out those who live and work in {listing(self.ids[lacking])}; "
                "the model takes them to be nobody."
            )

    def matrix(self) -> Floats:
        """The flows with origins in rows, and zero for the pairs that they lack."""
        (origins, destinations), size = self.ends, len(self.ids)
        require_memory(8 * size**2, f"A matrix of {size:,} locations", "Use larger locations.")
        values = np.zeros((size, size))
        values[origins, destinations] = self.flow
        return values

    def sum_by(self, axis: int, values: Any) -> Floats:
        return self.pairs.sum_by(axis, values)

    def scaled(self, values: Any, change: Any, origin: Floats, destination: Floats) -> Any:
        """`values * exp(change + origin + destination)`, for values that are zero with the flow."""
        live, (starts, stops) = self.live, self._live_ends
        logs = origin[starts] + destination[stops] + (change[live] if np.ndim(change) else change)
        result = np.zeros(len(values))
        result[live] = np.exp(np.log(values[live]) + logs)
        return result

    @cached_property
    def _live_ends(self) -> list[Codes]:
        return [end[self.live] for end in self.ends]

    @cached_property
    def terms(self) -> tuple[Floats, Floats]:
        """The origin and destination terms that reproduce the totals: a fit's fixed effects."""
        assert self.ease is not None
        rows, columns, groups = self.pairs.balance(self.ease, self.totals, self.start)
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
        has_pairs = self.fit and len(state_of(self.fit).specification.parsed.factors) > 2
        return replace(self, ease=None) if has_pairs else self

    def with_costs(self, costs: Any, elasticity: float, name: str) -> "Baseline":
        """Take the ease from costs: a labelled matrix, or a column of the flows."""
        if costs is None:
            return self
        if not isinstance(costs, str):
            values = self.matrix_values(costs, name)
        elif self.covariates is None:
            values = self.table.values(costs)
        else:
            values = numeric_column(self.covariates, costs)
        invalid = ~(values > 0) | (np.isinf(values) & (self.logs > -np.inf))
        if found := self.table.first(invalid, values):
            raise DataError(
                f"{name} must be positive, and finite where there is a flow. It is "
                f"{found.value} from {found.first}. It is an iceberg cost: 1 for none, 1.2 for 20%."
            )
        ease = self.pairs.masked(-elasticity * np.log(values), -np.inf)
        warn_unless_costs_fit(name, self.table, ease)
        return replace(self, ease=ease, start=None)

    def matrix_values(self, matrix: Any, name: str) -> Any:
        frame = self.table.frame
        return values_by_pair(matrix, frame["origin"].array, frame["destination"].array, name)

    def by_row(self, source: str | Callable[[pd.DataFrame], Any], name: str) -> Any:
        """A number for each pair, from a column or a function of the flows and the fit's rows."""
        rows = self.covariates
        if isinstance(source, str):
            is_fits = rows is not None and source not in self.flows.columns
            return numeric_column(rows, source) if is_fits else self.table.values(source)
        if self.table.tiled:
            raise OptionError(f"On tiled pairs, {name} cannot be a function. Give a matrix.")

        def on_all_columns(frame: pd.DataFrame) -> Any:
            others = [] if rows is None else [rows.drop(columns=frame.columns, errors="ignore")]
            return source(pd.concat([frame, *others], axis=1))

        return numeric_column(self.table.by_row(on_all_columns, name).to_frame(name), name)

    def by_location(self, values: Any, name: str, needed: np.ndarray) -> Floats:
        return positive_by_location(values, self.table.locations, name, needed)

    def fit_that_uses(self, changes: Any) -> Fit:
        if self.fit is None:
            raise OptionError("covariates= needs a model that was built from a fit.")
        if not isinstance(changes, Mapping):
            raise OptionError("covariates is a mapping from columns to their new values.")
        specification = state_of(self.fit).specification
        parts = *specification.parsed.regressors, *specification.parsed.slope_variables
        terms = [name for part in parts for name in part.columns]
        for name in changes:
            if name not in (used := [*terms, *specification.offset_columns]):
                raise OptionError(
                    f"The fit's regressors use {listing(used, 15)}, but not {name!r}."
                )
        return self.fit

    def changed_covariates(self, changes: Any) -> tuple[Any, Mapping[str, Any]]:
        """The change in each pair's ease when the fit's regressors change, and their new values."""
        frame = self.changed_rows(changes)
        change = self.index_change(frame)
        self.require_determined(np.isnan(change))
        if changes and not np.nan_to_num(change).any():
            warn("These covariates change no pair. In a function of Flows' rows, ids are text.")
        return np.nan_to_num(change), {name: frame[name] for name in changes}

    def changed_rows(self, changes: Any) -> pd.DataFrame:
        fit, rows = self.fit_that_uses(changes), self.covariates
        assert rows is not None
        frame = rows.copy(deep=False)
        if isinstance(state_of(fit).data, Flows):
            rows = rows.astype(dict.fromkeys(ENDS, "str"))
        for name, value in changes.items():
            if is_matrix(value):
                value = self.matrix_values(value, name)
            elif callable(value):
                value = value(rows.copy(deep=False))
            elif not pd.api.types.is_scalar(value):
                raise OptionError(
                    f"The new {name} must be a number, a labelled matrix, or a function of the "
                    "baseline's rows, which are not in the order of your data."
                )
            else:
                value = _beside_own_pairs(value, rows[name], np.equal(*self.table.codes()))
            frame[name] = value
        return frame

    def index_change(self, new_rows: pd.DataFrame) -> Floats:
        assert self.fit is not None
        return predictor_of(self.fit).index_change(self.covariates, new_rows)

    def require_determined(self, unknown: Any) -> None:
        if found := self.table.first(unknown & (self.logs > -np.inf)):
            raise DataError(
                f"The fit does not determine the effect of this change on {found.pairs}, such as "
                f"{found.first}: a value is missing or is a category that the fit has "
                "not seen, or its term was omitted."
            )

    @staticmethod
    def unpredicted(found: Any) -> DataError:
        return DataError(
            f"The fit has no prediction for {found.pairs}, such as {found.first}; see fit.dropped. "
            "Fill in their regressors, or leave them out of the data."
        )

    def scaled_column(self, name: str, ratios: Any, changed: Any) -> Mapping[str, Any] | None:
        """Add a column of costs, if there is one of that name, to those that a shock changes."""
        if changed is not None and name in changed:
            old = changed[name]
        elif self.covariates is not None and name in self.covariates:
            old = numeric_column(self.covariates, name)
        elif name in self.flows.columns:
            old = self.table.values(name)
        else:
            return changed
        return {**(changed or {}), name: old * ratios}

    def moved(self, logs: Any, ease_change: Any, changed: Any) -> "Baseline":
        """The baseline of the next counterfactual."""
        return self.with_flow(np.exp(logs), ease_change, changed)

    def with_flow(self, flow: Any, ease_change: Any, changed: Any) -> "Baseline":
        changed, rows = changed or {}, self.covariates
        columns = {name: values for name, values in changed.items() if name in self.flows.columns}
        return replace(
            self,
            flows=Flows(self.table.with_columns(columns | {"flow": flow})),
            ease=None if self.ease is None else self.ease + ease_change,
            covariates=None
            if rows is None
            else rows.assign(**{n: v for n, v in changed.items() if n in rows}),
            start=None,
        )


def _beside_own_pairs(value: Any, old: pd.Series, own: Mask) -> Any:
    """One value is for the pairs of distinct locations, unless they all have it already."""
    if pd.isna(value) or (old[~own].dropna() == value).all():
        return value
    are_numbers = pd.api.types.is_numeric_dtype(old) and not isinstance(value, str)
    values = np.where(own, old.to_numpy(None if are_numbers else object), value)
    return pd.Series(values, old.index).infer_objects()
