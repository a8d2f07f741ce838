"""Smooth granular counts into flows from which a model can start."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special
from scipy.sparse.linalg import svds

from gravest._base._errors import (
    DataError,
    OptionError,
    require_between,
    require_choice,
    require_count,
    warn,
)
from gravest._base._memory import require_memory
from gravest._base._settings import require_pairs
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.flows._table import FlowTable
from gravest.data.parse._numbers import are_whole
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, predictor_of, state_of
from gravest.numerics._types import Floats
from gravest.numerics.poisson._balance import balance
from gravest.numerics.poisson._interactive import fit_interactive

from ._variants import GRAVITY

KINDS = ("observed", "fitted", "pooled", "low_rank", "interactive", "shrinkage")


def baseline(
    flows: Flows,
    kind: str,
    formula: str = GRAVITY,
    *,
    period: Hashable = None,
    rank: int = 5,
    strength: float | None = None,
    growth: float | None = None,
) -> Flows:
    """Flows for any model to start from.

    Args:
        kind: "observed"; "fitted" by PPML on `formula`; "pooled", the mean of the periods up to
            `period`; "low_rank", a truncated SVD; "interactive", PPML with products of origin and
            destination factors; or "shrinkage", the empirical Bayes blend of observed and fitted.
        period: The baseline in a panel, by default the last.
        rank: Of the SVD, or the number of factors.
        strength: For "shrinkage": a pair's own count has weight `fitted / (fitted + strength)`.
            By default it is estimated from these counts, to predict flows.
        growth: Estimates it to predict changes in flows instead, when they grow by this share.
    """
    return Smoother(require_flows(flows), formula, period, rank, strength, growth).flows(kind)


def kinds_listed(kinds: Iterable[str]) -> list[str]:
    listed = [kinds] if isinstance(kinds, str) else list(kinds)
    if not listed or "actual" in listed:
        raise OptionError("Give at least one baseline, and call none of them 'actual'.")
    return listed


@dataclass
class Smoother:
    """The baselines of one period, which share one fit."""

    panel: Flows
    formula: str
    period: Hashable
    rank: int
    strength: float | None = None
    growth: float | None = None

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
        return ppml(self.formula, self.observed, vcov="iid")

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

    def flows(self, kind: str) -> Flows:
        require_choice("The baseline", kind, KINDS)
        if kind == "observed":
            return self.observed
        if kind == "pooled":
            periods = self.panel.periods
            if len(periods) < 2 or self.observed.periods == periods[:1]:
                raise DataError("A pooled baseline needs periods before this one.")
            return self.panel.pool(periods[: periods.index(self.observed.periods[0]) + 1], "mean")
        makers = {
            "fitted": lambda: (self.fitted, "These are fitted flows."),
            "low_rank": self._low_rank,
            "interactive": self._interactive,
            "shrinkage": self._shrinkage,
        }
        values, note = makers[kind]()
        return Flows(self._table.with_rows(self._table.frame.assign(flow=values), note))

    def _matrix(self, values: Floats) -> Floats:
        size = len(self._table.locations)
        require_pairs(size**2, f"A matrix of {size:,} locations has", "Aggregate them.")
        require_memory(8 * size**2, f"A matrix of {size:,} locations", "Aggregate them.")
        matrix = np.zeros((size, size))
        matrix[self._table.codes()] = values
        return matrix

    def _checked_rank(self) -> int:
        require_count("rank", self.rank)
        require_between("rank", self.rank, 0, len(self._table.locations))
        return self.rank

    def _low_rank(self) -> tuple[Floats, str]:
        counts = self._table.numbers("flow")
        left, values, right = svds(self._matrix(counts), self._checked_rank(), random_state=0)
        kept = (left * values @ right)[self._table.codes()]
        kept[kept < 1e-12 * values.max()] = 0
        return (
            kept * counts.sum() / kept.sum(),
            f"These flows are a rank-{self.rank} approximation.",
        )

    def _interactive(self) -> tuple[Floats, str]:
        mean = self._matrix(self.fitted)
        columns = predictor_of(self.fit).regressors_on(self._table.frame)
        regressors = [self._matrix(np.nan_to_num(column)) for column in columns]
        counts = self._matrix(self._table.numbers("flow"))
        mean = fit_interactive(counts, mean, regressors, self._checked_rank())
        note = f"These flows are fitted with {self.rank} interactive fixed effects."
        return self._with_observed_totals(mean[self._table.codes()]), note

    def _shrinkage(self) -> tuple[Floats, str]:
        """Counts are Poisson around the fitted flow times a gamma variable with mean one."""
        counts, mean = self._table.numbers("flow"), self.fitted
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
        origins, destinations = self._table.codes()
        counts = self._table.numbers("flow")
        size = len(self._table.locations)
        with np.errstate(divide="ignore"):
            logs = np.log(values)
        sent, received = (
            np.bincount(end, counts, size).astype(np.float64) for end in (origins, destinations)
        )
        rows, columns, _ = balance((origins, destinations), logs, (sent, received))
        return np.exp(rows[origins] + logs + columns[destinations])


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
