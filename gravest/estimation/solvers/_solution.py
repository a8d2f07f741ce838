"""What every estimator hands to the covariance, the statistics and the plots."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from gravest._base._threads import chunks, in_threads
from gravest.estimation.sample._sample import Sample
from gravest.numerics._types import Floats
from gravest.numerics.absorb._scores import CellScores

Value = TypeVar("Value")


class _OnDemand(Generic[Value]):
    """A field that may be given as a function, which is called when the value is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, solution: object, owner: type | None = None) -> Value:
        if solution is None:
            raise AttributeError("It has no default.")
        if callable(value := vars(solution)[self._name]):
            vars(solution)[self._name] = value = value()
        return value

    def __set__(self, solution: object, value: Value | Callable[[], Value]) -> None:
        vars(solution)[self._name] = value


@dataclass(eq=False, kw_only=True, repr=False)
class Solution:
    """An estimate on a sample; arrays have one entry for each kept row.

    The estimating equations are `directions @ score_residuals = 0`, and `bread` inverts their
    derivative. `partialled` are the kept regressors less `removed`, their fit on the effects;
    they equal `directions` unless there are instruments.

    A solver works on cells, and most covariances need only its `scores` there. Arrays by row are
    therefore made on demand.
    """

    sample: Sample
    kept: list[int]
    slopes: Floats
    effects: Floats
    mean: _OnDemand[Floats] = _OnDemand()
    partialled: _OnDemand[Floats] = _OnDemand()
    removed: Floats
    directions: _OnDemand[Floats] = _OnDemand()
    score_terms: _OnDemand[tuple[Floats, Floats | float]] = _OnDemand()
    working_weights: _OnDemand[Floats | None] = _OnDemand()
    bread: Floats
    iterations: int = 0
    # The excluded instruments, less their fit on the effects, by name.
    instruments: dict[str, Floats] = field(default_factory=dict)
    # `replace` does not copy them, as they would no longer hold.
    scores: CellScores | None = field(default=None, init=False)

    @property
    def has_intercept(self) -> bool:
        return self.sample.specification.parsed.has_intercept

    @property
    def score_residuals(self) -> Floats:
        return self.score_terms[0] - self.score_terms[1]

    @property
    def slope_names(self) -> list[str]:
        return [self.sample.design.terms[column] for column in self.kept]

    @property
    def names(self) -> list[str]:
        return ["Intercept"] * self.has_intercept + self.slope_names

    @property
    def coefficients(self) -> Floats:
        return np.append(self.effects, self.slopes) if self.has_intercept else self.slopes

    @cached_property
    def _intercept_variance(self) -> float:
        weights = self.working_weights
        return 1 / (self.sample.n_rows if weights is None else float(weights.sum()))

    def influence(self) -> Floats:
        """Each row's first-order contribution to the error of each coefficient."""
        if len(self.names) == len(self.slopes) == 1:
            # The usual gravity equation, with no second array of its size.
            (first, second), influence = (
                np.broadcast_arrays(*self.score_terms),
                np.empty_like(self.directions),
            )

            def fill(rows: slice) -> None:
                part = np.subtract(first[rows], second[rows], out=influence[0, rows])
                part *= self.directions[0, rows]
                part *= self.bread[0, 0]

            in_threads(fill, chunks(len(first)))
            return influence
        influence = self.bread @ self.directions
        if self.has_intercept:
            influence = np.vstack(
                [self._intercept_variance - self.removed[:, 0] @ influence, influence]
            )
        influence *= self.score_residuals
        return influence

    def index(self) -> Floats:
        """The slopes times the regressors, plus the effects and the offset."""
        regressors = self.sample.design.regressors.only(self.kept).on_rows(self.sample.take)
        return linear_index(self.sample, regressors.times(self.slopes), self.effects)

    def explained_within(self) -> Floats:
        """The slopes times the regressors net of the effects."""
        if self.scores is None:
            return self.slopes @ self.partialled
        return self.sample.absorber.layout.unpack(self.scores.residuals.times(self.slopes))

    def inverse_information(self) -> Floats:
        """The covariance of the coefficients if errors are independent with unit dispersion."""
        if not self.has_intercept:
            return self.bread
        lift = np.vstack([-self.removed[:, 0], np.eye(len(self.slopes))])
        matrix = lift @ self.bread @ lift.T
        matrix[0, 0] += self._intercept_variance
        return matrix

    def pearson_sum(self) -> float:
        """The weighted sum of squared residuals, each over its model variance."""
        squares = self.score_residuals**2
        return float(
            (squares if self.working_weights is None else squares / self.working_weights).sum()
        )


def linear_index(sample: Sample, of_regressors: Floats, effects: Floats) -> Floats:
    layout = sample.absorber.layout
    cells = layout.pack(of_regressors[None], copy=True)
    sample.absorber.remove(cells, -effects[None])
    return layout.unpack(cells)[0] + (0 if sample.offset is None else sample.offset)
