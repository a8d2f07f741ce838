"""A baseline whose pairs are computed tile by tile."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._tiled_table import TiledTable
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.sample._tiled_terms import offset_of, regressors_of
from gravest.estimation.solvers._tiled_solution import TiledMean
from gravest.numerics._types import Floats
from gravest.numerics.poisson._tiled_poisson import linear
from gravest.numerics.tiles._tiled import Cells, Constant, Patched

from ._baseline import Baseline


@dataclass(frozen=True, eq=False)
class TiledBaseline(Baseline):
    """A fit's regressors are columns of the flows, so there are no `covariates` apart.

    `slopes` are those of all its terms, with zero for the omitted.
    """

    slopes: Any = None

    @classmethod
    def fitted(cls, fit: Fit, mean: TiledMean) -> "TiledBaseline":
        sample, flows = mean.sample, mean.sample.flows
        if len(sample.complete) < len(flows):
            found = flows.first(sample.complete.read(Constant(1.0, flows.pairs.shape), 0.0) == 0)
            raise cls.unpredicted(found)
        pairs = sample.within_groups(flows.pairs)
        ease = pairs.read(mean.index, -np.inf)
        logs = ease + pairs.spread(0, mean.effects[0]) + pairs.spread(1, mean.effects[1])
        fitted = Flows(flows.with_columns({"flow": np.exp(logs)}, "These are fitted flows."))
        slopes = fit.coef().reindex(sample.design.terms, fill_value=0.0).to_numpy()
        return cls(fitted, ease, fit, start=mean.effects, slopes=slopes)

    @property
    def table(self) -> TiledTable:
        table = table_of(self.flows)
        assert isinstance(table, TiledTable)
        return table

    def scaled(self, values: Any, change: Any, origin: Floats, destination: Floats) -> Any:
        terms = self.pairs.spread(0, origin), self.pairs.spread(1, destination)
        return np.exp(np.log(values) + change + terms[0] + terms[1])

    def matrix_values(self, matrix: Any, name: str) -> Any:
        return self.table.aligned(matrix, name)

    def _beside_own_pairs(self, name: str, value: Any) -> Any:
        """A number is for the pairs of distinct locations, unless they all have it already."""
        old, own = self.table.values(name), Cells.diagonal(len(self.ids))
        if not self.table.first(Patched(np.abs(old - value), own, 0.0) > 0):
            return Constant(float(value), own.shape)
        return Patched(float(value), own, old.diagonal())

    def changed_covariates(self, changes: Any) -> tuple[Any, Mapping[str, Any]]:
        fit, old = self.fit_that_uses(changes), self.table
        if any(callable(value) for value in changes.values()):
            raise OptionError(
                "On tiled pairs, a new covariate is a number or a labelled matrix. Compute it from "
                "model.flows.to_matrix(column)."
            )
        numbers = {
            n: self._beside_own_pairs(n, v)
            for n, v in changes.items()
            if isinstance(v, Real | np.bool_)
        }
        new, specification = (
            old.assign(**changes).with_columns(numbers),
            state_of(fit).specification,
        )
        assert isinstance(new, TiledTable)
        omitted = list(fit.omitted.index)
        if used := [
            name for name in changes if any(name in re.findall(r"\w+", term) for term in omitted)
        ]:
            raise DataError(f"The fit omitted a term in {listing(used)}, so its effect is unknown.")
        terms = self.slopes
        before, after = (
            linear(terms, regressors_of(specification, each), offset_of(specification, each))
            for each in (old, new)
        )
        change = self.pairs.read(after - before, 0.0)
        if self.table.first(unknown := ~np.isfinite(change)):
            self.require_determined(unknown)
            change = np.where(unknown, 0.0, change)
        if changes and not change.any():
            warn("These covariates change no pair.")
        return change, {name: new.stored[name] for name in changes}
