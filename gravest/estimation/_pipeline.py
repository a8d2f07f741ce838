"""Formula, sample, separation, solver, covariance: the steps of every estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, collecting, counted, listing
from gravest._base._messages import Message, Remedy, Topic
from gravest._base._progress import announce
from gravest._base._threads import single_threaded
from gravest.data.flows._flows import Flows
from gravest.data.parse._numbers import are_whole
from gravest.estimation.inference._covariance import Covariance, estimate_covariance
from gravest.estimation.inference._jackknife import jackknife_covariance
from gravest.estimation.sample._design import Data, Design, Status, build_design, missing_rows
from gravest.estimation.sample._own_pairs import own_pair_notes
from gravest.estimation.sample._partial import find_dependences
from gravest.estimation.sample._perfect_prediction import drop_perfectly_predicted
from gravest.estimation.sample._sample import Sample, count_dropped, drop_singletons, tally
from gravest.estimation.sample._separation import drop_separated
from gravest.estimation.solvers._binary import solve_binary
from gravest.estimation.solvers._effects import EffectTables
from gravest.estimation.solvers._exponential import Start, solve_gamma, solve_ppml
from gravest.estimation.solvers._instrumented import (
    solve_instrumented_ppml,
    solve_with_linearmodels,
)
from gravest.estimation.solvers._least_squares import solve_least_squares
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Components

from ._error_types import Jackknifed
from ._specification import Specification

# Rough seconds to take the fixed effects out of one cell, and to add one product to X'X.
_PROJECTION, _PRODUCT = 2e-8, 1e-10
_INCIDENTAL = (
    "Poisson with instruments and fixed effects is consistent only if every level has many rows "
    "and none dominates it. Short panels with pair effects do not qualify."
)


@dataclass(frozen=True)
class Results:
    """The numbers of an estimate. With the specification and the data, they are a `Fit`.

    `effects` has a table for each fixed effect, with columns `value` and `component`.
    """

    coefficients: pd.Series
    covariance: Covariance
    effects: Mapping[str, pd.DataFrame]
    status: np.ndarray
    omitted: dict[str, str]
    unidentified: list[str]
    nobs: int
    iterations: int
    structure: str
    notes: tuple[str, ...]
    bias_correction: str | None = None

    @property
    def all_notes(self) -> tuple[str, ...]:
        return self.notes + self.covariance.notes


@single_threaded()
def estimate(specification: Specification, data: Data) -> Results:
    announce_if_long(design := build_design(specification, data))
    return results_of(solve(select_sample(design)), data)


def results_of(solution: Solution, data: Data) -> Results:
    sample = solution.sample
    specification = sample.specification
    covariance = covariance_of(solution)
    effects = EffectTables(solution)
    omitted, unidentified, omission_notes = explain_omissions(sample, solution.kept)
    notes = [
        *_row_notes(sample),
        *sample.design.notes,
        *([] if isinstance(data, Flows) else own_pair_notes(sample)),
        *omission_notes,
        *group_notes(sample, effects.groups),
        *quantity_notes(sample),
    ]
    if specification.estimator == "ivppml" and effects:
        notes.append(_INCIDENTAL)
    return Results(
        coefficients=pd.Series(solution.coefficients, pd.Index(solution.names, dtype="str")),
        covariance=covariance,
        effects=effects,
        status=sample.status,
        omitted=omitted,
        unidentified=unidentified,
        nobs=sample.nobs,
        iterations=solution.iterations,
        structure=sample.absorber.structure,
        notes=tuple(notes),
    )


def covariance_of(solution: Solution) -> Covariance:
    kind = solution.sample.specification.covariance
    if isinstance(kind, Jackknifed) and solution.names:
        with single_threaded():
            return jackknife_covariance(solution, kind, _solve_from_zero)
    return estimate_covariance(solution)


def _solve_from_zero(design: Design) -> Solution:
    sample = select_sample(design)
    kept = find_dependences(sample)[0]
    sample.full_rank = len(kept) == len(design.terms)
    return solve(sample, (np.zeros(len(kept)), np.zeros(sample.absorber.layout.n_levels)))


def announce_if_long(design: Design) -> None:
    specification, columns, rows = design.specification, len(design.terms), len(design.frame)
    steps = 2 if specification.is_linear else 30 if specification.is_binary else 10
    for_a_cell = _PROJECTION * bool(specification.parsed.factors) + _PRODUCT * columns
    work = f"A fit of {counted(columns, 'regressor')} on {rows:,} rows"
    stored = (
        len(design.regressors.stored) if specification.estimator in ("ppml", "ols") else columns
    )
    announce(work, steps * rows * (stored + 1) * for_a_cell)


def estimate_coefficients(design: Design, terms: Sequence[str]) -> Floats:
    """Just these coefficients, for resampling; all NaN if the sample does not identify each."""
    try:
        with single_threaded(), collecting():
            solution = solve(select_sample(design))
    except DataError:
        return np.full(len(terms), np.nan)
    identified = solution.names == list(terms)
    return solution.coefficients if identified else np.full(len(terms), np.nan)


def select_sample(design: Design, usable: Sample | None = None) -> Sample:
    """`usable` is the sample of all the design's usable rows, if that is at hand."""
    sample = usable or Sample(design, design.status)
    if design.specification.is_binary:
        sample = drop_perfectly_predicted(sample)
    if design.specification.is_poisson:
        sample = drop_separated(sample)
    # Singletons fit exactly, so removing them cannot cause new separation.
    if not design.specification.keep_singletons and sample.n_rows:
        sample = drop_singletons(sample)
    sample.require_rows()
    return sample


def solve(sample: Sample, start: Start = None) -> Solution:
    match sample.specification.estimator:
        case "ppml":
            return solve_ppml(sample, find_dependences(sample)[0], start)
        case "gamma":
            return solve_gamma(sample, find_dependences(sample)[0], start)
        case "logit" | "probit":
            return solve_binary(sample, find_dependences(sample)[0], start)
        case "ivppml":
            return solve_instrumented_ppml(sample, find_dependences(sample)[0], start)
        case "liml" | "gmm":
            return solve_with_linearmodels(sample)
    return solve_least_squares(sample)


def _row_notes(sample: Sample) -> list[str]:
    if sample.is_whole:
        return []
    counts, frame = count_dropped(sample.status), sample.design.frame
    columns = sample.specification.columns if counts[Status.MISSING] else []
    missing = sample.status == Status.MISSING
    gaps = [name for name in columns if (missing_rows(frame, [name]) & missing).any()]
    return dropped_note(counts, len(frame), gaps)


def dropped_note(counts: dict[Status, int], total: int, gaps: list[str]) -> list[str]:
    """`gaps` are the columns with missing values."""
    if not (dropped := sum(counts.values())):
        return []
    missing = f" Values are missing in {listing(gaps)}." if gaps else ""
    rows = f"{dropped:,} of {counted(total, 'row')}"
    return [Message("Dropped {}: {}.{}", rows, tally(counts), missing, about=Topic.DROPPED_ROWS)]


def explain_omissions(
    sample: Sample, kept: list[int]
) -> tuple[dict[str, str], list[str], list[str]]:
    """Why each omitted regressor was, which coefficients separation leaves open, and notes."""
    design = sample.design
    if len(kept) == len(design.terms):
        return {}, [], []
    partners = {each.column: each.partners for each in find_dependences(sample)[1]}
    identified_before: list[int] = []
    if Status.SEPARATED in sample.status:
        identified_before = find_dependences(Sample(design, design.status))[0]
    omitted, unidentified, notes = {}, [], []
    for column, term in enumerate(design.terms):
        if column in kept:
            continue
        others = [design.terms[other] for other in partners.get(column, [])]
        if column in identified_before:
            omitted[term] = "separated"
            unidentified += [term, *others]
            what = "zeros from ones" if sample.specification.is_binary else "zero flows"
            note = f"{term} has no finite coefficient, because it separates {what}"
            if others:
                note += (
                    f" together with {listing(others)}. It is omitted, and the estimates shown "
                    "for those terms are of combinations with it"
                )
        elif others or not sample.specification.parsed.factors:
            omitted[term] = "collinear"
            note = f"{term} is omitted: it is collinear with {listing(others) or 'a constant'}"
        else:
            omitted[term] = "absorbed"
            note = f"{term} is omitted: the fixed effects absorb it"
        notes.append(note + ".")
    return omitted, list(dict.fromkeys(unidentified)), notes


def quantity_notes(sample: Sample) -> list[str]:
    """In Stata and among regressors, `group:x` gives each group a slope."""
    notes = []
    for parts in sample.specification.parsed.effects:
        columns = {part: sample.design.frame[part] for part in parts if len(parts) > 1}
        for name, column in columns.items():
            if column.dtype.kind == "f" and not are_whole(
                column.iloc[:1000].dropna().to_numpy(float)
            ):
                group = "^".join(part for part in parts if part != name)
                notes.append(
                    f"{name} has fractions, but among the fixed effects each of its values is a "
                    f"category. For a slope on it, write {group}[{name}]."
                )
    return notes


def group_notes(sample: Sample, groups: dict[tuple[int, int], Components]) -> list[str]:
    formula = sample.specification.parsed
    if len(formula.effects) != 2:
        return []
    # Effects that share a column, such as the year, never connect across its values.
    shared = tuple(part for part in formula.effects[0] if part in formula.effects[1])
    expected = sample.grouping(shared).size if shared else 1
    if groups[0, 1].total <= expected:
        return []
    found = f"The levels of {' and '.join(formula.effect_names)} form {groups[0, 1].total:,}"
    return [
        Message(
            "{} disconnected groups. Fixed effects compare only within a group; see {}.",
            found,
            Remedy.COMPONENTS,
        )
    ]
