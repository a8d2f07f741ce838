"""A fit on tiled flows: its results, and what it rebuilds from them on demand."""

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest._base._memory import require_memory
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import ENDS
from gravest.data.flows._tiled_table import TiledTable
from gravest.estimation._pipeline import Results, dropped_note, explain_omissions, group_notes
from gravest.estimation._specification import Specification
from gravest.estimation.inference._covariance import Covariance
from gravest.estimation.sample._design import Status
from gravest.estimation.sample._sample import Sample
from gravest.estimation.sample._tiled_sample import TiledSample, select_tiles, witness
from gravest.estimation.sample._tiled_terms import missing_in
from gravest.estimation.solvers._effects import normalise
from gravest.estimation.solvers._tiled_solution import TiledMean, require_tiled_errors, solve_tiles
from gravest.numerics.effects._graph import Components
from gravest.numerics.tiles._tiled import Constant

from ._state import FitState


class TiledState(FitState):
    """`results.status` is empty, as there are no rows to mark."""

    @property
    def table(self) -> TiledTable:
        table = table_of(self.data)
        assert isinstance(table, TiledTable)
        return table

    def witness(self) -> Sample:
        sample = witness(select_tiles(self.specification, self.table))
        sample.full_rank = not self.results.omitted
        return sample

    def mean(self, sample: TiledSample | None = None) -> TiledMean:
        sample = sample or select_tiles(self.specification, self.table)
        ids = self.table.ids
        origins, destinations = (
            self.results.effects[end]["value"].reindex(ids).fillna(-np.inf).to_numpy()
            for end in ENDS
        )
        kept = [sample.design.terms.index(term) for term in self.slopes.index]
        return TiledMean(sample, kept, self.slopes.to_numpy(), (origins, destinations))

    def covariance(self) -> Covariance:
        require_tiled_errors(kind := self.specification.covariance, self.table)
        if len((mean := self.mean()).sample.kept) != self.results.nobs:
            raise DataError(
                f"The columns {kind.columns} are missing for other pairs than this fit dropped. "
                "Estimate again with this vcov."
            )
        return solve_tiles(mean.sample, mean).covariance()

    def _measure(self) -> dict[str, float]:
        return self.mean().statistics()

    def dropped(self) -> pd.Series:
        count, ids = len(self.table) - self.results.nobs, self.table.ids
        require_memory(80 * count, f"A list of {count:,} dropped pairs", "fit.notes counts them.")
        parts = []
        for status, (before, after) in select_tiles(self.specification, self.table).dropped.items():
            left = after.read(Constant(1.0, after.shape), 0.0) == 0
            ends = before.only(left).listed() if len(before) > len(after) else ([], [])
            index = pd.MultiIndex([ids, ids], ends, names=ENDS)
            parts.append(pd.Series(status.reason, index, dtype="str", name="reason"))
        return pd.concat(parts).sort_index()


def estimate_tiles(specification: Specification, flows: TiledTable) -> TiledState:
    require_tiled_errors(specification.covariance, flows)
    solution = solve_tiles(sample := select_tiles(specification, flows))
    effects, groups = tiled_effects(mean := solution.mean)
    omitted, unidentified, notes = explain_omissions(sample.positives, mean.kept)
    notes = [
        *_row_notes(sample),
        *sample.design.notes,
        *notes,
        *group_notes(sample.positives, {(0, 1): groups}),
    ]
    terms = pd.Index([sample.design.terms[column] for column in mean.kept], dtype="str")
    results = Results(
        coefficients=pd.Series(mean.slopes, terms),
        covariance=solution.covariance(),
        effects=effects,
        status=np.empty(0, dtype=np.int8),
        omitted=omitted,
        unidentified=unidentified,
        nobs=len(sample.kept),
        iterations=solution.optimum.iterations,
        structure="tiled",
        notes=tuple(notes),
    )
    state = TiledState(specification, Flows(flows), results)
    state.remember(mean.statistics())  # They are cheapest while the executor is at hand.
    return state


def tiled_effects(mean: TiledMean) -> tuple[dict[str, pd.DataFrame], Components]:
    sample, flows = mean.sample, mean.sample.flows
    ids, values, labels = flows.ids, [], []
    axes = [ENDS.index(name) for name in sample.design.specification.parsed.effect_names]
    for axis in axes:
        used = flows.pairs.counts[axis] > 0
        values.append(np.where(sample.complete.counts[axis] > 0, mean.effects[axis], np.nan)[used])
        labels.append(pd.Series(sample.groups[axis], ids.rename(ENDS[axis]))[used])
    groups = normalise(values, np.concatenate(labels))
    effects = {
        own.index.name: pd.DataFrame({"value": value, "component": component}, own.index)
        for own, value, component in zip(labels, values, groups[1:], strict=True)
    }
    return effects, groups


def _row_notes(sample: TiledSample) -> list[str]:
    flows = sample.flows
    counts = {
        status: len(before) - len(after) for status, (before, after) in sample.dropped.items()
    }
    columns = sample.design.specification.columns if counts[Status.MISSING] else []
    dropped = sample.complete.read(Constant(1.0, flows.pairs.shape), 0.0) == 0
    gaps = [name for name in columns if flows.first(missing_in(flows, name) & dropped)]
    return dropped_note(counts, len(flows), gaps)
