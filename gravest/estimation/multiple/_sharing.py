"""Estimate several models on one data set, doing once what they have in common.

All share the numbering of the fixed effects' levels. Those with the same effects and the same
usable rows share the structure and its absorber. On those rows, linear models project each column
once, and Poisson models of one outcome share the search for separation and start from one
another's estimates. Models whose missing values differ have rows of their own.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._threads import single_threaded
from gravest.estimation._pipeline import Results, announce_if_long, results_of, select_sample, solve
from gravest.estimation._specification import Specification
from gravest.estimation.formula._formula import split_formula
from gravest.estimation.formula._terms import Columns, Terms
from gravest.estimation.sample._design import (
    Data,
    Design,
    Status,
    as_frame,
    build_design,
    evaluate_terms,
)
from gravest.estimation.sample._factors import Factors
from gravest.estimation.sample._partial import (
    Partialled,
    find_dependences,
    independent_on_a_part,
    partial_out,
)
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._exponential import Start, solve_ppml
from gravest.estimation.solvers._least_squares import solve_least_squares
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._rank import Sizes
from gravest.numerics._types import Floats, Mask

# Each remembered set of rows holds an absorber and some columns.
_MOST_REMEMBERED = 3


def widest_first(specifications: list[Specification]) -> list[str]:
    """The formulas in the order that shares most: a wide model settles much for those within."""
    kinds = [(_effects_of(each), each.parsed.outcome_name) for each in specifications]
    places = {kind: place for place, kind in enumerate(dict.fromkeys(kinds))}
    ranks = {
        each.formula: (places[kind], -len(each.parsed.exogenous.terms))
        for each, kind in zip(specifications, kinds, strict=True)
    }
    return sorted(ranks, key=ranks.__getitem__)


class SharedWork:
    """For specifications that differ in their formulas only."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._factors = Factors(as_frame(data))
        self._evaluated: deque[_Evaluated] = deque(maxlen=1)
        self._row_sets: deque[_RowSet] = deque(maxlen=_MOST_REMEMBERED)

    def estimate(self, specification: Specification) -> Results:
        with single_threaded():
            design = build_design(
                specification, self._data, factors=self._factors, evaluate=self._evaluate
            )
            announce_if_long(design)
            rows = next((each for each in self._row_sets if each.suits(design)), None)
            if rows is None:
                self._row_sets.append(rows := _RowSet(design))
            return results_of(rows.solve(design), self._data)

    def _evaluate(
        self, terms: Terms, frame: pd.DataFrame, skipped: Mask, budgeted: bool
    ) -> Columns:
        """Successive outcomes and sets of effects have the same regressors."""
        spelling = (
            [(str(term), term.scale) for term in terms.terms],
            terms.has_constant,
            terms.notes,
        )
        for each in self._evaluated:
            if each.spelling == spelling and np.array_equal(each.skipped, skipped):
                return each.columns
        columns = evaluate_terms(terms, frame, skipped, budgeted=budgeted)
        if columns.names:
            self._evaluated.append(_Evaluated(spelling, skipped, columns))
        return columns


class _Evaluated(NamedTuple):
    spelling: object
    skipped: Mask
    columns: Columns


class _Estimate(NamedTuple):
    """What a later model can start from. The fields are those of a `Solution`."""

    names: list[str]
    slopes: Floats
    effects: Floats
    removed: Floats
    bread: Floats

    def start_for(self, names: list[str]) -> Start:
        """Where the likelihood's quadratic approximation peaks without the terms that left."""
        left = [place for place, name in enumerate(self.names) if name not in names]
        pull = np.linalg.lstsq(self.bread[np.ix_(left, left)], self.slopes[left])[0]
        slopes = self.slopes - self.bread[:, left] @ pull
        slopes[left] = 0
        by_name = dict(zip(self.names, slopes, strict=True))
        effects = self.effects + (self.slopes - slopes) @ self.removed
        return np.array([by_name.get(name, 0.0) for name in names]), effects


class _RowSet:
    """The models that have the same fixed effects and the same usable rows."""

    def __init__(self, design: Design) -> None:
        self._effects = _effects_of(design.specification)
        self._status = design.status
        self._latest: Sample | None = None
        self._estimate: _Estimate | None = None
        self._projections = _Projections()

    def suits(self, design: Design) -> bool:
        same_effects = _effects_of(design.specification) == self._effects
        return same_effects and np.array_equal(design.status, self._status)

    def solve(self, design: Design) -> Solution:
        self._latest = sample = self._select(design)
        match design.specification.estimator:
            case "ols" | "2sls":
                return solve_least_squares(sample, self._projections.partial_out)
            case "ppml":
                kept = find_dependences(sample)[0]
                names = [design.terms[column] for column in kept]
                found = solve_ppml(sample, kept, self._estimate and self._estimate.start_for(names))
                self._estimate = _Estimate(
                    names, found.slopes, found.effects, found.removed, found.bread
                )
                return found
        return solve(sample)

    def _select(self, design: Design) -> Sample:
        specification, latest = design.specification, self._latest
        if latest is None:
            return select_sample(design)
        twin = latest.for_design(design)
        if not (specification.is_poisson or specification.is_binary):
            return twin
        same_outcome = latest.specification.parsed.outcome_name == specification.parsed.outcome_name
        if same_outcome and specification.is_poisson and _separates_alike(latest, twin):
            return twin
        sample = select_sample(design, twin if np.array_equal(twin.status, design.status) else None)
        same_rows = np.array_equal(sample.status, latest.status)
        if not (same_outcome and same_rows):
            self._estimate = None
        twin.full_rank = sample.full_rank
        return twin if same_rows else sample


def _effects_of(specification: Specification) -> tuple[str, bool]:
    return split_formula(specification.formula)[2], specification.parsed.has_intercept


def _separates_alike(earlier: Sample, twin: Sample) -> bool:
    """Regressors that are independent on the positive flows separate nothing, which leaves the
    zeros that the fixed effects do.
    """
    if not earlier.full_rank and Status.SEPARATED.value in earlier.status:
        return False
    is_within = earlier.full_rank and set(twin.design.terms) <= set(earlier.design.terms)
    twin.full_rank = is_within or independent_on_a_part(twin, twin.outcome > 0)
    return twin.full_rank


class _Projection(NamedTuple):
    """One column of a `Partialled`, and the `bits` of what it was made from."""

    bits: np.ndarray
    residuals: Floats
    removed: Floats
    spread: float
    level: float


class _Projections:
    """Columns less their fit on one sample's effects. They are known by value, not by name."""

    def __init__(self) -> None:
        self._known: dict[int, _Projection] = {}

    def partial_out(self, sample: Sample, columns: Floats, weights: Floats | None) -> Partialled:
        # As integers, missing values compare equal.
        bits, positions = columns.view(np.int64), np.arange(columns.shape[1])
        keys = [int(np.einsum("i,i", row, positions)) for row in bits]
        found = {
            place: known
            for place, key in enumerate(keys)
            if (known := self._known.get(key)) and np.array_equal(known.bits, bits[place])
        }
        if new := [place for place in range(len(columns)) if place not in found]:
            fresh = columns[new] if found else columns
            residuals, removed, sizes = partial_out(sample, fresh, weights)
            for row, place in enumerate(new):
                found[place] = self._known[keys[place]] = _Projection(
                    fresh[row].view(np.int64),
                    residuals[row],
                    removed[row],
                    sizes.spread[row],
                    sizes.level[row],
                )
            if fresh is columns:
                return Partialled(residuals, removed, sizes)
        parts = [found[place] for place in range(len(columns))]
        return Partialled(
            np.array([each.residuals for each in parts]),
            np.array([each.removed for each in parts]),
            Sizes(np.array([p.spread for p in parts]), np.array([p.level for p in parts])),
        )
