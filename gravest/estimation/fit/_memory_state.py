"""A fit on rows in memory, and how it rebuilds the large arrays that it does not keep."""

from functools import cached_property

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, collecting, counted
from gravest._base._threads import single_threaded
from gravest.estimation._pipeline import covariance_of, solve
from gravest.estimation.inference._covariance import Covariance
from gravest.estimation.sample._design import Status, as_frame, build_design, is_kept, missing_rows
from gravest.estimation.sample._sample import Sample, drop_singletons
from gravest.estimation.solvers._exponential import solve_ppml_effects
from gravest.estimation.solvers._solution import Solution
from gravest.estimation.solvers._statistics import fit_statistics

from ._state import FitState


class MemoryState(FitState):
    @cached_property
    def frame(self) -> pd.DataFrame:
        return as_frame(self.data)

    @property
    def index(self) -> pd.Index:
        """Labels of the rows that the estimate used."""
        return self.frame.index[is_kept(self.results.status)]

    def sample(self) -> Sample:
        status = self.results.status
        design = build_design(self.specification, self.data, status)
        singletons = status == Status.SINGLETON
        if singletons.any():
            sample = drop_singletons(Sample(design, np.where(singletons, 0, status)))
        else:
            sample = Sample(design, status)
        sample.full_rank = not self.results.omitted
        return sample

    def sample_effects(self, sample: Sample) -> np.ndarray:
        """The stored effects, or the intercept, by the sample's levels."""
        formula, tables = self.specification.parsed, self.results.effects.values()
        effects = [self.results.coefficients.to_numpy()[: formula.has_intercept]]
        for parts, table in zip(formula.tables.values(), tables, strict=True):
            labels = sample.design.factors[parts].labels[sample.levels(parts)]
            effects.append(table["value"].reindex(labels).to_numpy())
        return sample.absorber.layout.from_data_units(np.concatenate(effects))

    def solution(self) -> Solution:
        """Solve again from the stored estimate, which takes one pass and one projection."""
        sample = self.sample()
        start = self.slopes.to_numpy(), self.sample_effects(sample)
        # The estimate has given its warnings already.
        with single_threaded(), collecting():
            if self.results.bias_correction:
                kept = [sample.design.terms.index(term) for term in self.slopes.index]
                return solve_ppml_effects(sample, kept, *start)
            return solve(sample, start)

    def witness(self) -> Sample:
        return self.sample()

    def covariance(self) -> Covariance:
        columns = self.specification.covariance.columns
        gaps = missing_rows(self.frame, columns) & (self.results.status != Status.MISSING)
        if gaps.any():
            raise DataError(
                f"The columns {columns} are missing in {counted(int(gaps.sum()), 'row')} of "
                "this fit. Estimate again with this vcov, which drops those rows."
            )
        return covariance_of(self.solution())

    def _measure(self) -> dict[str, float]:
        return fit_statistics(self.solution())

    def dropped(self) -> pd.Series:
        rows = np.flatnonzero(status := self.results.status)
        reasons = pd.Index([each.reason for each in Status])[status[rows]]
        return pd.Series(reasons, self.frame.index[rows], name="reason")
