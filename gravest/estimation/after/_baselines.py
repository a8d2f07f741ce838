"""Smooth granular counts into flows from which a model can start."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import optimize, special

from gravest._base._errors import (
    DataError,
    GravestError,
    OptionError,
    require_between,
    require_choice,
    require_count,
    warn,
)
from gravest._base._memory import require_memory
from gravest._base._messages import Message
from gravest._base._progress import with_progress
from gravest._base._settings import require_pairs
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.flows._table import ENDS, FlowTable
from gravest.data.parse._numbers import are_whole
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, predictor_of, state_of
from gravest.numerics._types import Floats
from gravest.numerics.poisson._grid import PairGrid
from gravest.numerics.poisson._interactive import Interactive
from gravest.numerics.smoothing._counts import unit_of
from gravest.numerics.smoothing._forecaster import MOST_PERIODS, Gravity
from gravest.numerics.smoothing._low_rank import low_rank
from gravest.numerics.smoothing._totals import with_totals

from ._recommended import Recommended
from ._variants import GRAVITY

KINDS = ("observed", "fitted", "pooled", "low_rank", "interactive", "shrinkage", "recommended")
_WITHOUT_DISTANCE = "flow ~ 1 | origin + destination"
_INTERACTIVE_TOLERANCE = 1e-3

T = TypeVar("T")


def baseline(
    flows: Flows,
    kind: str,
    formula: str = GRAVITY,
    *,
    period: Hashable = None,
    rank: int = 5,
    strength: float | None = None,
    growth: float | None = None,
    seed: int | None = 0,
) -> Flows:
    """Flows for any model to start from, on the observed pairs and with each location's totals.

    Args:
        kind: "recommended", a smooth structure plus the lasting part of each pair's own flow, with
            settings chosen from the data; "observed"; "fitted" by PPML on `formula`; "pooled", the
            mean of the periods up to `period`; "low_rank", a truncated SVD; "interactive", PPML
            with products of origin and destination factors; or "shrinkage", the empirical Bayes
            blend of observed and fitted.
        period: The baseline in a panel, by default the last. Later periods are never used.
        rank: Of "low_rank" and "interactive". "recommended" chooses its own.
        strength: For "shrinkage": a pair's own count has weight `fitted / (fitted + strength)`.
            By default it is estimated from these counts, to predict flows.
        growth: Estimates it to predict changes in flows instead, when they grow by this share.
        seed: For "recommended", which splits the counts at random if there is no earlier period.
    """
    smoother = Smoother(require_flows(flows), formula, period, rank, strength, growth, seed)
    return smoother.flows(kind)


def kinds_listed(kinds: Iterable[str]) -> list[str]:
    listed = [kinds] if isinstance(kinds, str) else list(kinds)
    if not listed or "actual" in listed:
        raise OptionError("Give at least one baseline, and call none of them 'actual'.")
    return listed


def those_that_work(kinds: list[str], make: Callable[[str], T]) -> dict[str, T]:
    """A baseline that fails is reported, and costs the others nothing. If all fail, it raises."""
    made: dict[str, T] = {}
    failures: dict[str, GravestError] = {}
    for kind in with_progress(kinds, "Baselines"):
        try:
            made[kind] = make(kind)
        except GravestError as error:
            failures[kind] = error
    if not made:
        raise failures[kinds[0]]
    for kind, failure in failures.items():
        warn(Message("The baseline {} failed, and has no score. {}", repr(kind), failure))
    return made


@dataclass
class Smoother:
    """The baselines of one period, which share one fit."""

    panel: Flows
    formula: str
    period: Hashable
    rank: int
    strength: float | None = None
    growth: float | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        table_of(self.panel).require_one_sector("A baseline")

    @cached_property
    def observed(self) -> Flows:
        if self.period is None and not self.panel.periods:
            return self.panel
        return self.panel.filter(
            periods=self.panel.periods[-1] if self.period is None else self.period
        )

    @property
    def _table(self) -> FlowTable:
        return table_of(self.observed)

    @cached_property
    def fit(self) -> Fit:
        return ppml(self.formula, self.observed, vcov="iid", keep_singletons=True)

    @cached_property
    def fitted(self) -> Floats:
        if state_of(self.fit).specification.parsed.outcome_name != "flow":
            raise OptionError("The formula of a baseline must explain flow.")
        mean = predictor_of(self.fit).predict(self.observed, quiet=True).to_numpy()
        if np.isnan(mean).any():
            raise DataError(
                f"The formula gives no fitted flow for {int(np.isnan(mean).sum()):,} pairs. Fill "
                "in their regressors, or leave them out."
            )
        return mean

    @cached_property
    def grid(self) -> PairGrid:
        return PairGrid(self._table.codes(), len(self._table.locations))

    @cached_property
    def guide(self) -> "Smoother":
        """For the kinds that need only a rough fit: the default one adapts to lacking distances."""
        table = self._table
        if self.formula != GRAVITY:
            return self
        if "distance" not in table.columns:
            return replace(self, formula=_WITHOUT_DISTANCE)
        distance = table.numbers("distance")
        usable = np.isfinite(distance) & (distance > 0)
        if usable.all():
            return self
        if lacking := table.first(~usable & ~self.grid.own):
            warn(
                f"The baseline makes no use of the log of distance, as that is undefined for "
                f"{lacking.pairs}, such as {lacking.first}."
            )
            return replace(self, formula=_WITHOUT_DISTANCE)
        # Own pairs get a term of their own later, so any short distance will do.
        filled = np.where(usable, distance, np.min(distance[usable], initial=np.inf) / 2)
        return replace(self, panel=Flows(table.with_columns({"distance": filled})))

    @cached_property
    def recommended(self) -> Recommended:
        if self.seed is not None:
            require_count("seed", self.seed)
        gravity = Gravity(self.guide.fitted, self.guide.regressors)
        # A period that shares no flow with this one can teach nothing.
        periods = [
            flows for flows in self._history(MOST_PERIODS) if (flows[gravity.mean > 0] > 0).any()
        ]
        return Recommended(self._table, self.grid, periods, gravity, self.seed)

    @property
    def regressors(self) -> Floats:
        return np.nan_to_num(predictor_of(self.fit).regressors_on(self._table.frame))

    def steps_to(self, later: Hashable) -> float:
        """The time to a later period, over that from the previous one to this."""
        periods = self.panel.periods
        now = periods.index(self.observed.periods[0])
        (later,) = table_of(self.panel).find_periods(later)
        if now and all(isinstance(each, Real) for each in periods):
            return float((later - periods[now]) / (periods[now] - periods[now - 1]))
        return periods.index(later) - now

    def flows(self, kind: str) -> Flows:
        require_choice("The baseline", kind, KINDS)
        if kind == "observed":
            return self.observed
        makers = {
            "fitted": self._fitted,
            "pooled": self._pooled,
            "low_rank": self._low_rank,
            "interactive": self._interactive,
            "shrinkage": self._shrinkage,
            "recommended": lambda: (self.recommended.flows, self.recommended.note),
        }
        values, note = makers[kind]()
        return Flows(self._table.with_rows(self._table.frame.assign(flow=values), note))

    def _history(self, most: int) -> list[Floats]:
        """The flows of the periods up to this one, on its pairs; NaN where they are unobserved."""
        periods = self.panel.periods
        earlier = periods[: periods.index(self.observed.periods[0])] if periods else []
        tables = [table_of(self.panel).filter(periods=each) for each in earlier[::-1][: most - 1]]
        return [*(flows_on(self._table, each) for each in tables[::-1]), self._counts]

    @property
    def _counts(self) -> Floats:
        return self._table.numbers("flow")

    def _checked_rank(self) -> int:
        require_count("rank", self.rank)
        require_between("rank", self.rank, 0, len(self._table.locations))
        return self.rank

    def _fitted(self) -> tuple[Floats, str]:
        if {(end,) for end in ENDS} <= set(state_of(self.fit).specification.parsed.effects):
            return self.fitted, "These are fitted flows."
        return self._with_observed_totals(self.fitted), "These are fitted flows, rescaled."

    def _pooled(self) -> tuple[Floats, str]:
        history = self._history(len(self.panel.periods))
        if len(history) < 2:
            raise DataError("A pooled baseline needs periods before this one.")
        note = f"These flows are the mean of {len(history)} periods, with the totals of the last."
        return self._with_observed_totals(np.nanmean(history, axis=0)), note

    def _low_rank(self) -> tuple[Floats, str]:
        size = len(self._table.locations)
        require_pairs(size**2, f"A matrix of {size:,} locations has", "Aggregate them.")
        require_memory(8 * size**2, f"A matrix of {size:,} locations", "Aggregate them.")
        values = low_rank(self.grid, self._counts, self.guide.fitted, self._checked_rank())
        return values, f"The flows between places are a rank-{self.rank} approximation."

    def _interactive(self) -> tuple[Floats, str]:
        rank = self._checked_rank()
        unit = unit_of(self._counts[self.fitted > 0])
        model = Interactive(
            self.grid, self._counts / unit, self.fitted / unit, self.regressors, penalty=1.0
        )
        mean = unit * model.mean(model.fit(rank, _INTERACTIVE_TOLERANCE))
        note = f"These flows are fitted with {rank} interactive fixed effects."
        return self._with_observed_totals(mean), note

    def _shrinkage(self) -> tuple[Floats, str]:
        """Counts are Poisson around the fitted flow times a gamma variable with mean one."""
        counts, mean = self._counts, self.fitted
        strength = self.strength
        if strength is None:
            if not are_whole(counts):
                warn(
                    "The strength is estimated as if these flows were counts, but they are not "
                    "whole."
                )
            strength = _gamma_shape(counts[mean > 0], mean[mean > 0])
            if self.growth is not None:
                strength = _strength_for_changes(counts, mean, strength, self.growth)
        require_between("strength", strength, 0)
        posterior = self._with_observed_totals(_blend(counts, mean, strength))
        return (
            posterior,
            f"These flows are shrunk towards fitted ones, with strength {strength:.4g}.",
        )

    def _with_observed_totals(self, values: Floats) -> Floats:
        return with_totals(self.grid, values, self._counts)


def flows_on(pairs: FlowTable, other: FlowTable) -> Floats:
    """The other table's flow on each of these pairs, or NaN."""
    size = len(pairs.ids)
    origins, destinations = (pairs.ids.get_indexer(other.ids)[end] for end in other.codes())
    shared = (origins >= 0) & (destinations >= 0)
    keys = pd.Index((origins * size + destinations)[shared])
    origins, destinations = pairs.codes()
    rows = keys.get_indexer(origins * size + destinations)
    return np.append(other.numbers("flow")[shared], np.nan)[rows]


def _blend(counts: Floats, mean: Floats, strength: float) -> Floats:
    return mean * (strength + counts) / (strength + mean)


def _strength_for_changes(counts: Floats, mean: Floats, shape: float, growth: float) -> float:
    """A count that was high by luck will fall back, so changes call for more shrinkage."""
    require_between("growth", growth, 0)
    expected = (1 + growth) * _blend(counts, mean, shape) - counts

    def error(log_strength: float) -> float:
        return ((growth * _blend(counts, mean, np.exp(log_strength)) - expected) ** 2).sum()

    return _least(error)


def _least(function: Callable[[float], float]) -> float:
    return float(np.exp(optimize.minimize_scalar(function, bounds=(-7, 14), method="bounded").x))


def _gamma_shape(counts: Floats, mean: Floats) -> float:
    """The maximum of the negative binomial likelihood."""
    seen, seen_mean = counts[counts > 0], mean[counts > 0]

    def deviance(log_shape: float) -> float:
        shape = np.exp(log_shape)
        positive = (
            special.gammaln(seen) - special.betaln(shape, seen) - seen * np.log(shape + seen_mean)
        )
        return shape * np.log1p(mean / shape).sum() - positive.sum()

    return _least(deviance)
