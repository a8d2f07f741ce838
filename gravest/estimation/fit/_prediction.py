"""Predict the mean on new rows, and refuse to where the estimate does not determine it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import counted, listing, warn
from gravest.data._storage_types import match_levels
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import require_distances
from gravest.estimation._pipeline import Results
from gravest.estimation.sample._design import (
    Data,
    Status,
    as_frame,
    evaluate_offset,
    evaluate_terms,
    unpredictable_rows,
)
from gravest.estimation.sample._factors import Factors
from gravest.estimation.sample._partial import find_dependences
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._binary import probability
from gravest.estimation.solvers._effects import extend_effects
from gravest.numerics._types import Codes, Floats, Mask

UNIDENTIFIED = "a combination of values that the sample does not identify"
_UNSEEN = "a level of"


class Direction(NamedTuple):
    """A change of the parameters that leaves every fitted value as it is.

    A row on which it is not zero has no identified prediction, except on the side
    (`vanishing`, +1 or -1) where it separates zeros: there the mean is zero.
    """

    slopes: Floats
    effects: list[Floats]
    constant: float
    tolerance: float
    vanishing: int = 0

    def on(self, regressors: Floats, levels: list[Codes]) -> Floats:
        values = self.slopes @ regressors + self.constant + _sum_effects(self.effects, levels)
        return np.where(np.abs(values) > self.tolerance, values, 0)


class Predictor:
    def __init__(self, sample: Sample, results: Results, slopes: pd.Series) -> None:
        """`sample` has rows enough to show every level, encoding and dependence."""
        self._specification = sample.specification
        self._coefficients = results.coefficients
        design = sample.design
        self._encodings = design.encodings
        self._slopes = slopes.reindex(design.terms, fill_value=0.0).to_numpy()
        factors = [design.factors[parts] for parts in self._specification.parsed.tables.values()]
        self._labels = [factor.labels for factor in factors]
        tables = results.effects.values()
        self._tables = [t.reindex(own) for t, own in zip(tables, self._labels, strict=True)]
        self._separated = np.flatnonzero(sample.status == Status.SEPARATED)
        self._separated_levels = [factor.codes[self._separated] for factor in design.effects]
        self._directions = self._null_directions(sample)

    def predict(self, data: Data, link: bool = False, quiet: bool = False) -> pd.Series:
        specification, frame = self._specification, as_frame(data)
        formula = specification.parsed
        used = formula.predictor_columns + specification.offset_columns
        if isinstance(data, Flows) and "distance" in used:
            require_distances(table_of(data), own="distance" in specification.needed)
        missing = unpredictable_rows(frame, formula, *specification.needed_for_offset)
        index = np.full(len(frame), np.nan)
        problems = {"missing values": missing}
        if not missing.all():
            index = self._index(frame, missing, problems)
        if specification.is_exponential and not link:
            with np.errstate(over="ignore"):
                index = np.exp(index)
        if specification.is_binary and not link:
            index = probability(specification.estimator, index)
        unknown = np.isnan(index)
        if unknown.any() and not quiet:
            problems["a term or offset that is undefined"] = unknown
            is_new = specification.is_exponential and any(_UNSEEN in each for each in problems)
            hint = " To predict new places, give their totals with totals=." if is_new else ""
            warn(_explain(unknown, problems) + hint)
        return pd.Series(index, frame.index, name="prediction")

    def effects_on(self, frame: pd.DataFrame) -> list[Floats]:
        """Each fixed effect's value in each row."""
        pairs = zip(self._tables, self._match_levels(frame, {}), strict=True)
        return [_sum_effects([table["value"].to_numpy()], [codes]) for table, codes in pairs]

    def regressors_on(self, frame: pd.DataFrame) -> Floats:
        """Each term's value in each row, coded as in the fit; NaN where it has none."""
        return self._regressors(frame, unpredictable_rows(frame, self._specification.parsed), {})[0]

    def varying_on(self, frame: pd.DataFrame) -> list[Floats]:
        """What each varying slope multiplies in each row."""
        return []

    @property
    def slopes(self) -> Floats:
        """In the order of `regressors_on`; zero for an omitted term."""
        return self._slopes

    def index_change(self, old: pd.DataFrame, new: pd.DataFrame) -> Floats:
        """How regressors and offsets move the index between two versions of the same rows."""
        before, after = self.regressors_on(old), self.regressors_on(new)
        moved = after - before
        change = self._slopes @ moved
        for direction in self._directions:
            change[np.abs(direction.slopes @ moved) > direction.tolerance] = np.nan
        return change + self._offset_change(old, new)

    def _offset_change(self, old: pd.DataFrame, new: pd.DataFrame) -> Floats:
        before, after = (evaluate_offset(self._specification, frame) for frame in (old, new))
        return np.zeros(len(old)) if before is None or after is None else after - before

    def _index(self, frame: pd.DataFrame, missing: Mask, problems: dict[str, Mask]) -> Floats:
        specification = self._specification
        formula = specification.parsed
        regressors, skipped = self._regressors(frame, missing, problems)
        if skipped.all():
            return np.full(len(frame), np.nan)
        levels = self._match_levels(frame, problems)
        index = self._slopes @ regressors
        if formula.has_intercept:
            index += self._coefficients.iloc[0]
        with np.errstate(invalid="ignore"):  # A binary model has infinite effects of both signs.
            index += self._absorbed(frame, levels)
        offset = evaluate_offset(specification, frame)
        index += 0 if offset is None else offset
        open_rows, zero_rows = self._open_and_zero(frame, regressors, levels, problems)
        finite = np.isfinite(index)
        index[open_rows & finite] = np.nan
        index[zero_rows & finite] = -np.inf
        if specification.is_binary:
            self._set_limits(index, open_rows & finite, regressors, levels)
        index[skipped] = np.nan
        return index

    def _absorbed(self, frame: pd.DataFrame, levels: list[Codes]) -> Floats:
        return _sum_effects([table["value"].to_numpy() for table in self._tables], levels)

    def _open_and_zero(
        self,
        frame: pd.DataFrame,
        regressors: Floats,
        levels: list[Codes],
        problems: dict[str, Mask],
    ) -> tuple[Mask, Mask]:
        """The rows whose mean the estimate leaves open, and those that separation makes zero."""
        open_rows, zero_rows = np.zeros((2, len(frame)), dtype=bool)
        with np.errstate(invalid="ignore"):
            for direction in self._directions:
                values = direction.on(regressors, levels)
                zero_rows |= values * direction.vanishing > 0
                open_rows |= values != 0
        problems[UNIDENTIFIED] = open_rows.copy()
        if len(levels) == 2:
            pairs = self._group_pairs(levels)
            problems["locations in disconnected groups"] = pairs >= 0
            open_rows |= pairs >= 0
            zero_rows |= np.isin(pairs, self._separated_pairs)
        return open_rows, zero_rows

    def _set_limits(
        self, index: Floats, moved: Mask, regressors: Floats, levels: list[Codes]
    ) -> None:
        """A binary model's index is infinite where all the directions that move a row agree."""
        net, cast = np.zeros((2, len(index)))
        for direction in self._directions:
            known = direction._replace(effects=[np.nan_to_num(each) for each in direction.effects])
            moves = np.sign(known.on(regressors, levels))
            net -= direction.vanishing * moves
            cast += np.abs(moves)
        limits = np.where((np.abs(net) == cast) & (cast > 0), np.copysign(np.inf, net), np.nan)
        if len(levels) == 2:
            limits[self._group_pairs(levels) >= 0] = np.nan
        index[moved] = limits[moved]
        index[np.isinf(index) & (limits == -index)] = np.nan

    def _regressors(
        self, frame: pd.DataFrame, missing: Mask, problems: dict[str, Mask]
    ) -> tuple[Floats, Mask]:
        formula, skipped = self._specification.parsed, missing.copy()
        if skipped.all():
            return np.full((len(self._slopes), len(frame)), np.nan), skipped
        parts = [
            evaluate_terms(terms, frame, missing, encoding)
            for terms, encoding in zip(formula.regressors, self._encodings, strict=True)
        ]
        regressors = np.vstack([columns.values for columns in parts])
        for problem, rows in (unseen for columns in parts for unseen in columns.unseen.items()):
            problems[problem] = rows
            skipped |= rows
            regressors[:, rows] = np.nan
        regressors[~np.isfinite(regressors)] = np.nan
        return regressors, skipped

    def _match_levels(self, frame: pd.DataFrame, problems: dict[str, Mask]) -> list[Codes]:
        formula, factors, levels = self._specification.parsed, Factors(frame), []
        for axis, (name, parts) in enumerate(formula.tables.items()):
            codes, labels = factors[parts]
            levels.append(np.append(match_levels(self._labels[axis], labels), -1)[codes])
            unseen = np.isnan(_sum_effects([self._tables[axis]["value"].to_numpy()], levels[-1:]))
            if (unseen := unseen & (codes >= 0)).any():
                names = listing(labels[np.unique(codes[unseen])], 3)
                problems[f"{_UNSEEN} {name} that the fit has not seen ({names})"] = unseen
        return levels

    def _group_pairs(self, levels: list[Codes]) -> np.ndarray:
        """One number for each pair of different connected groups, and -1 within a group."""
        first, second = (
            np.append(table["component"].to_numpy(np.int64), -1)[codes]
            for table, codes in zip(self._tables, levels, strict=True)
        )
        across = (first != second) & (first >= 0) & (second >= 0)
        return np.where(across, first * len(self._tables[1]) + second, -1)

    @cached_property
    def _separated_pairs(self) -> np.ndarray:
        pairs = self._group_pairs(self._separated_levels)
        return np.unique(pairs[pairs >= 0])

    def _null_directions(self, sample: Sample) -> list[Direction]:
        return self._regressor_directions(sample) + _effect_probe(sample)

    def _regressor_directions(self, sample: Sample) -> list[Direction]:
        regressors, directions = sample.design.regressors, []
        kept, dependences = find_dependences(sample)
        for dependence in dependences:
            slopes = np.zeros(len(regressors))
            slopes[kept], slopes[dependence.column] = -dependence.loadings, 1
            effects = extend_effects(
                sample, -dependence.effects, -slopes @ regressors.at(sample.singleton_rows)
            )
            has_intercept = sample.specification.parsed.has_intercept
            constant = -dependence.effects[0] if has_intercept else 0.0
            direction = Direction(slopes, effects, constant, 1e-4 * dependence.size)
            with np.errstate(invalid="ignore"):
                values = direction.on(regressors.at(self._separated), self._separated_levels)
            if sample.specification.is_binary:
                values *= 1 - 2 * sample.design.outcome[self._separated]
            signs = np.unique(np.sign(values[values != 0]))
            directions.append(direction._replace(vanishing=int(signs[0]) if len(signs) == 1 else 0))
        return directions


def _effect_probe(sample: Sample) -> list[Direction]:
    """With three or more effects, one random direction reveals every unidentified row."""
    if len(sample.effects) < 3:
        return []
    absorber, generator = sample.absorber, np.random.default_rng(0)
    layout = absorber.layout
    effects, cells = generator.standard_normal(layout.n_levels), np.zeros((1, *layout.shape))
    layout.add_effects(slice(None), cells[0], effects)
    absorber.set_weights(layout.unit_weights())
    effects -= absorber.partial_out(cells)[0]
    free = generator.standard_normal((len(sample.effects), len(sample.singleton_rows)))
    extended = extend_effects(sample, effects, np.zeros(free.shape[1]), free)
    return [Direction(np.zeros(len(sample.design.terms)), extended, 0.0, 1e-7)]


def _sum_effects(values: list[Floats], levels: list[Codes]) -> Any:
    """Level -1, which is unknown, gives NaN."""
    return sum(np.append(v, np.nan)[codes] for v, codes in zip(values, levels, strict=True))


def _explain(unknown: Mask, problems: dict[str, Mask]) -> str:
    remaining, parts = unknown.copy(), []
    for problem, rows in problems.items():
        if count := int((rows & remaining).sum()):
            parts.append(f"{count:,} with {problem}")
        remaining &= ~rows
    return f"The prediction is NaN in {counted(int(unknown.sum()), 'row')}: {'; '.join(parts)}."
