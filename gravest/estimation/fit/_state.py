"""What every fit holds, whether its pairs are rows in memory or tiles."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, warn
from gravest.data.flows._flows import Flows
from gravest.estimation._pipeline import Results
from gravest.estimation._specification import ESTIMATOR_LABELS, Specification
from gravest.estimation.inference._covariance import Covariance
from gravest.estimation.sample._sample import Sample

from ._prediction import Predictor
from ._sloped_prediction import SlopedPredictor


@dataclass(frozen=True, eq=False)
class FitState(ABC):
    specification: Specification
    data: Flows | pd.DataFrame
    results: Results

    @abstractmethod
    def witness(self) -> Sample:
        """Rows enough to show every level, the terms' encodings and their dependences."""

    @abstractmethod
    def covariance(self) -> Covariance:
        """The one that the specification asks for, on the pairs of the results."""

    @abstractmethod
    def dropped(self) -> pd.Series:
        """Why each pair that is not in the estimate left."""

    @abstractmethod
    def _measure(self) -> dict[str, float]:
        """Compute the `statistics`."""

    @cached_property
    def statistics(self) -> dict[str, float]:
        return self._measure()

    @cached_property
    def predictor(self) -> Predictor:
        kind = SlopedPredictor if self.specification.parsed.varying else Predictor
        return kind(self.witness(), self.results, self.slopes)

    @property
    def slopes(self) -> pd.Series:
        return self.results.coefficients.iloc[int(self.specification.parsed.has_intercept) :]

    @property
    def dof(self) -> float:
        """Of its t and F tests."""
        return self.results.covariance.dof if self.specification.is_linear else np.inf

    @property
    def estimator_label(self) -> str:
        label, method = ESTIMATOR_LABELS[self.specification.estimator], self.results.bias_correction
        return f"{label}, {method} correction" if method else label

    def remember(self, statistics: dict[str, float]) -> None:
        """Statistics that are at hand need not be computed again."""
        object.__setattr__(self, "statistics", statistics)

    def with_covariance(
        self, covariance: Covariance, specification: Specification | None = None
    ) -> Self:
        for note in covariance.notes:
            warn(note)
        results = replace(self.results, covariance=covariance)
        changed = replace(self, specification=specification or self.specification, results=results)
        if "statistics" in vars(self):
            changed.remember(self.statistics)
        return changed

    def require_unadjusted(self, subject: str) -> None:
        if self.results.bias_correction:
            raise OptionError(f"{subject} comes before the bias correction, not after it.")
