"""What a fit holds, and how it rebuilds the large arrays that it does not keep."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gravest._errors import GravestWarning
from gravest.numerics._threads import single_threaded

from ._design import Status, as_frame, build_design, is_kept
from ._exponential import solve_ppml_effects
from ._pipeline import Results, solve
from ._sample import Sample, drop_singletons
from ._solution import Solution
from ._specification import Specification


@dataclass(frozen=True, eq=False)
class FitState:
    """`data` is `Flows` or a pandas data frame."""

    specification: Specification
    data: Any
    results: Results

    @cached_property
    def frame(self) -> pd.DataFrame:
        return as_frame(self.data)

    @property
    def index(self) -> pd.Index:
        """Labels of the rows that the estimate used."""
        return self.frame.index[is_kept(self.results.status)]

    @property
    def slopes(self) -> pd.Series:
        return self.results.coefficients.iloc[int(self.specification.parsed.has_intercept) :]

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

    def solution(self) -> Solution:
        """Solve again from the stored estimate, which takes one pass and one projection."""
        sample, formula = self.sample(), self.specification.parsed
        effects = [self.results.coefficients.to_numpy()[: formula.has_intercept]]
        for parts, table in zip(formula.effects, self.results.effects.values(), strict=True):
            labels = sample.design.factors[parts].labels[sample.levels(parts)]
            effects.append(table["value"].reindex(labels).to_numpy())
        start = self.slopes.to_numpy(), np.concatenate(effects)
        with single_threaded(), warnings.catch_warnings():
            # The estimate has given its warnings already.
            warnings.simplefilter("ignore", GravestWarning)
            if self.results.bias_correction:
                kept = [sample.design.terms.index(term) for term in self.slopes.index]
                return solve_ppml_effects(sample, kept, *start)
            return solve(sample, start)
