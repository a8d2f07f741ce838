"""Predict from a fit whose fixed effects have slopes.

A few random changes of the parameters that leave all fitted values as they are give each row a
signature. It is zero where the estimate determines the mean. A row whose signature is a positive
multiple of a separated zero's differs from that zero by something determined, so its mean is zero.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._threads import single_threaded
from gravest.estimation._pipeline import Results
from gravest.estimation.sample._design import Status, evaluate_terms, unpredictable_rows
from gravest.estimation.sample._partial import find_dependences
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._varying import extend_with_slopes
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb.slopes._exact_fits import random_parameters

from ._prediction import UNIDENTIFIED, Direction, Predictor

_PROBES = 3
_TOLERANCE, _ROUNDING_ERROR, _SAME_WAY = 1e-7, 2e-14, 1e-6


class _Rows(NamedTuple):
    """For each of the fit's tables, the rows' levels and what the table's values multiply."""

    regressors: Floats
    levels: list[Codes]
    multipliers: list[Floats | float]

    def terms(self, tables: list[Floats]) -> list[Floats]:
        each = zip(tables, self.levels, self.multipliers, strict=True)
        return [np.append(table, np.nan)[codes] * times for table, codes, times in each]


class SlopedPredictor(Predictor):
    def __init__(self, sample: Sample, results: Results, slopes: pd.Series) -> None:
        with single_threaded():
            super().__init__(sample, results, slopes)
        self._slope_encodings = [each.encoding for each in sample.design.varying]
        signatures = self._signatures(_rows_of(sample, self._separated))
        self._vanishing = _unit_vectors(signatures[:, np.abs(signatures).sum(axis=0) > 0])

    def effects_on(self, frame: pd.DataFrame) -> list[Floats]:
        return super().effects_on(frame)[: len(self._specification.parsed.effects)]

    def index_change(self, old: pd.DataFrame, new: pd.DataFrame) -> Floats:
        change, levels = super().index_change(old, new), self._match_levels(old, {})
        pairs = zip(self._multipliers(old), self._multipliers(new), strict=True)
        moved = [np.broadcast_to(after - before, len(old)) for before, after in pairs]
        at = np.flatnonzero(np.any(moved, axis=0))
        regressors = (self.regressors_on(new) - self.regressors_on(old))[:, at]
        rows = _Rows(regressors, [codes[at] for codes in levels], [each[at] for each in moved])
        values = [table["value"].to_numpy() for table in self._tables]
        intercepts = len(self._specification.parsed.effects)
        values[:intercepts] = [np.zeros(len(each)) for each in values[:intercepts]]
        offsets = self._offset_change(old, new)
        change[at] = self._slopes @ regressors + sum(rows.terms(values)) + offsets[at]
        change[at[(self._signatures(rows) != 0).any(axis=0)]] = np.nan
        return change

    def _multipliers(self, frame: pd.DataFrame) -> list[Floats | float]:
        return [*[1.0] * len(self._specification.parsed.effects), *self.varying_on(frame)]

    def varying_on(self, frame: pd.DataFrame) -> list[Floats]:
        formula = self._specification.parsed
        missing = unpredictable_rows(frame, formula)
        multipliers = []
        for slope, encoding in zip(formula.varying, self._slope_encodings, strict=True):
            values = evaluate_terms(slope.variable, frame, missing, encoding).values[0]
            multipliers.append(np.where(np.isfinite(values), values, np.nan))
        return multipliers

    def _absorbed(self, frame: pd.DataFrame, levels: list[Codes]) -> Floats:
        rows = _Rows(np.empty(0), levels, self._multipliers(frame))
        return np.sum(rows.terms([table["value"].to_numpy() for table in self._tables]), axis=0)

    def _open_and_zero(
        self,
        frame: pd.DataFrame,
        regressors: Floats,
        levels: list[Codes],
        problems: dict[str, Mask],
    ) -> tuple[Mask, Mask]:
        signatures = self._signatures(_Rows(regressors, levels, self._multipliers(frame)))
        open_rows = problems[UNIDENTIFIED] = np.abs(signatures).sum(axis=0) > 0
        zero_rows = np.zeros(len(frame), dtype=bool)
        if open_rows.any() and len(self._vanishing):
            from scipy.spatial import KDTree

            wanted = _unit_vectors(signatures[:, open_rows])
            gaps = KDTree(self._vanishing).query(wanted, distance_upper_bound=_SAME_WAY)[0]
            zero_rows[open_rows] = np.isfinite(gaps)
        return open_rows, zero_rows

    def _signatures(self, rows: _Rows) -> Floats:
        """A column for each row. It is NaN in a level that has no finite intercept."""
        generator, signatures = np.random.default_rng(0), np.zeros((4, len(rows.levels[0])))
        for direction in self._directions:
            values = direction.slopes @ rows.regressors + sum(rows.terms(direction.effects))
            values[np.abs(values) <= direction.tolerance] = 0
            signatures += generator.standard_normal((len(signatures), 1)) * values
        return signatures

    def _null_directions(self, sample: Sample) -> list[Direction]:
        regressors, directions = sample.design.regressors, _effect_probes(sample)
        kept, dependences = find_dependences(sample)
        for dependence in dependences:
            slopes = np.zeros(len(regressors))
            slopes[kept], slopes[dependence.column] = -dependence.loadings, 1
            unit = dependence.size or 1.0
            sums = -slopes @ regressors.at(sample.singleton_rows)
            effects = _fitted_tables(sample, -dependence.effects / unit, sums / unit)
            directions.append(Direction(slopes / unit, effects, 0.0, 1e-4 * bool(dependence.size)))
        return directions


def _rows_of(sample: Sample, rows: Codes, with_regressors: bool = True) -> _Rows:
    design, formula = sample.design, sample.specification.parsed
    return _Rows(
        design.regressors.at(rows) if with_regressors else np.empty(0),
        [design.factors[parts].codes[rows] for parts in formula.tables.values()],
        [1.0] * len(formula.effects) + [each.values[0, rows] for each in design.varying],
    )


def _fitted_tables(sample: Sample, effects: Floats, singleton_sums: Floats) -> list[Floats]:
    values = extend_with_slopes(sample, effects, singleton_sums)
    intercepts = len(sample.specification.parsed.effects)
    return values[:intercepts] + [np.nan_to_num(each) for each in values[intercepts:]]


def _effect_probes(sample: Sample) -> list[Direction]:
    """Random effects and slopes, less those that the fit's rows would make of their sums."""
    design, formula = sample.design, sample.specification.parsed
    usable = np.flatnonzero(np.isin(sample.status, [Status.KEPT, Status.SINGLETON]))
    generator, drawn = np.random.default_rng(0), {}
    for parts in formula.factors:
        own, levels = design.absorbed(parts, usable)
        draws = random_parameters(own, _PROBES, generator)
        whole = generator.standard_normal((*draws.shape[:2], len(design.factors[parts].labels)))
        whole[:, :, levels] = draws
        drawn[parts] = iter(whole.swapaxes(0, 1))
    tables = [next(drawn[parts]) for parts in formula.tables.values()]
    rows, absorber = _rows_of(sample, usable, with_regressors=False), sample.absorber
    sums, largest = np.zeros((_PROBES, len(sample.status))), 0.0
    for probe, own_sums in enumerate(sums):
        terms = rows.terms([table[probe] for table in tables])
        own_sums[usable] = sum(terms)
        largest = max(largest, *(float(np.abs(term).max()) for term in terms))
    absorber.set_weights(absorber.layout.unit_weights())
    found, directions = absorber.partial_out(sample.cells(sums)), []
    for probe, effects in enumerate(found):
        fitted = _fitted_tables(sample, effects, sums[probe, sample.singleton_rows])
        change = [table[probe] - own for table, own in zip(tables, fitted, strict=True)]
        tolerance = _TOLERANCE + _ROUNDING_ERROR * largest
        directions.append(Direction(np.zeros(len(design.terms)), change, 0.0, tolerance))
    return directions


def _unit_vectors(signatures: Floats) -> Floats:
    return (signatures / np.linalg.norm(signatures, axis=0)).T
