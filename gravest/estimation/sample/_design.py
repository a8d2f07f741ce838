"""Evaluate a specification on a data frame: arrays with one entry for every row."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, FormulaError, counted, warn
from gravest._base._messages import Keyword, Message, Remedy, joined
from gravest.data._frames import to_pandas
from gravest.data._storage_types import numbers_in, plain
from gravest.data.expressions._readers import column_of, frame_reader
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import require_distances
from gravest.estimation._specification import Specification
from gravest.estimation.formula._coder import Encoding
from gravest.estimation.formula._formula import Formula, Interaction
from gravest.estimation.formula._terms import Columns, Terms
from gravest.numerics._regressors import Regressors
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb.slopes._exact_fits import Absorbed
from gravest.numerics.effects._graph import renumber

from ._factors import Factor, Factors


class Frame(Protocol):
    """Another library's data frame, such as one of polars."""

    @property
    def columns(self) -> object: ...


Data: TypeAlias = Flows | pd.DataFrame | Frame

# exp(100) is beyond any count or sum of money, and exp(25) beyond any ratio of two.
_ABSURD_OFFSET = 100
_SUSPECT_OFFSET_RANGE = 25


class Status(IntEnum):
    """Why a row is, or is not, in the estimation sample."""

    KEPT = 0
    MISSING = 1
    ZERO_WEIGHT = 2
    LOG_OF_ZERO = 3
    SEPARATED = 4
    SINGLETON = 5

    @property
    def reason(self) -> str:
        return self.name.lower().replace("_", " ")


def is_kept(status: np.ndarray) -> Mask:
    # With the enum itself, NumPy would widen every byte to compare it.
    return status == Status.KEPT.value


@dataclass(frozen=True)
class Design:
    """Stored values are NaN in rows whose status is `MISSING`. Endogenous regressors come last."""

    specification: Specification
    frame: pd.DataFrame
    factors: Factors
    status: np.ndarray
    outcome: Floats
    terms: list[str]
    regressors: Regressors
    n_endogenous: int
    instruments: Columns
    encodings: tuple[Encoding | None, Encoding | None]
    weights: Floats | None
    offset: Floats | None
    notes: tuple[str, ...] = ()
    # The variable of each of the formula's varying slopes.
    varying: tuple[Columns, ...] = ()

    @property
    def effects(self) -> list[Factor]:
        return [self.factors[parts] for parts in self.specification.parsed.effects]

    def slope_variables(self, parts: Interaction) -> Floats:
        """A row for each variable on which this factor's levels have a slope."""
        slopes = zip(self.specification.parsed.varying, self.varying, strict=True)
        own = [columns.values for slope, columns in slopes if slope.parts == parts]
        return own[0] if len(own) == 1 else np.vstack([np.empty((0, len(self.frame))), *own])

    def absorbed(self, parts: Interaction, rows: Codes) -> tuple[Absorbed, Codes]:
        """One factor and its slopes' variables on some rows, and the levels that those have."""
        codes, labels = self.factors[parts]
        factor, levels = renumber(codes[rows], len(labels))
        variables = self.slope_variables(parts).take(rows, axis=1)
        return Absorbed(factor, variables, parts in self.specification.parsed.effects), levels


def as_frame(data: Data) -> pd.DataFrame:
    """A data frame that later changes to the caller's data cannot reach."""
    return table_of(data).frame if isinstance(data, Flows) else to_pandas(data)


def build_design(
    specification: Specification,
    data: Data,
    earlier: np.ndarray | None = None,
    factors: Factors | None = None,
    evaluate: Callable[..., Columns] | None = None,
) -> Design:
    """Rows that were missing in the `earlier` status stay so, and terms like `scale` stay put.

    Models of the same data may share its `factors`, and an `evaluate_terms` that remembers.
    """
    formula, frame = specification.parsed, as_frame(data)
    if not len(frame):
        raise DataError("The data has no rows.")
    if isinstance(data, Flows) and "distance" in specification.columns:
        require_distances(table_of(data), own="distance" in specification.needed)
    missing = incomplete_rows(
        frame, specification.needed, [*formula.parts, specification.offset_terms]
    )
    if earlier is not None:
        missing |= earlier == Status.MISSING.value
    if missing.all():
        empty = [name for name in specification.columns if frame[name].isna().all()]
        cause = f"column {empty[0]!r} is empty" if empty else "each lacks some value"
        raise DataError(f"No row is complete: {cause}.")
    status = missing.astype(np.int8)
    weights = _weights(specification, frame, status)
    outcome = _outcome(specification, frame, missing, status)
    exogenous, endogenous, instruments = (
        (evaluate or evaluate_terms)(terms, frame, missing, budgeted=earlier is None)
        for terms in (formula.exogenous, formula.endogenous, formula.instruments)
    )
    offset = evaluate_offset(specification, frame)
    usable = is_kept(status)
    for columns in (exogenous, endogenous, instruments):
        for position, values in zip(
            columns.regressors.positions, columns.regressors.stored, strict=True
        ):
            _require_finite(f"The term {columns.names[position]}", values, frame, usable)
    _check_offset(specification, frame, offset, usable)
    twice = set(endogenous.names) & {*exogenous.names, *instruments.names}
    if twice:
        raise FormulaError(f"{min(twice)} is endogenous, so it may stand in that part only.")
    return Design(
        specification=specification,
        frame=frame,
        factors=factors or Factors(frame),
        status=status,
        outcome=outcome,
        terms=exogenous.names + endogenous.names,
        regressors=exogenous.regressors.followed_by(endogenous.regressors),
        n_endogenous=len(endogenous.names),
        instruments=instruments,
        encodings=(exogenous.encoding, endogenous.encoding),
        weights=weights,
        offset=offset,
        notes=(*exogenous.notes, *endogenous.notes, *instruments.notes),
        varying=tuple(_slope_variable(x, frame, missing, usable) for x in formula.slope_variables),
    )


def _slope_variable(variable: Terms, frame: pd.DataFrame, missing: Mask, usable: Mask) -> Columns:
    columns = evaluate_terms(variable, frame, missing)
    subject = f"The varying slope's variable {variable.terms[0]}"
    if len(columns.values) != 1:
        raise FormulaError(f"{subject} must be one column of numbers. List several as f[x, z].")
    _require_finite(subject, columns.values[0], frame, usable)
    return columns


def missing_rows(frame: pd.DataFrame, columns: Iterable[str]) -> Mask:
    missing = np.zeros(len(frame), dtype=bool)
    for name in columns:
        column = plain(column_of(frame, name))
        kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
        if kind not in "biuf" or (kind == "f" and np.isnan(column.to_numpy().min(initial=0))):
            missing |= column.isna().to_numpy()
    return missing


def incomplete_rows(frame: pd.DataFrame, needed: Iterable[str], parts: Sequence[Terms]) -> Mask:
    """Rows that lack a `needed` column, or in which a missing value leaves a term without one."""

    def gaps_in(name: str) -> Mask | None:
        return gaps if (gaps := missing_rows(frame, [name])).any() else None

    missing = missing_rows(frame, needed)
    for terms in parts:
        for marked in terms.unfilled(gaps_in, frame_reader(frame), len(frame)):
            missing |= marked
    return missing


def unpredictable_rows(frame: pd.DataFrame, formula: Formula, *others: str) -> Mask:
    """Rows without a regressor, a fixed effect's level, or one of the `others`."""
    parts = *formula.regressors, *formula.slope_variables
    in_terms = [name for terms in parts for name in terms.needed]
    needed = dict.fromkeys([*in_terms, *formula.effect_columns, *others])
    return incomplete_rows(frame, needed, parts)


def evaluate_terms(
    terms: Terms,
    frame: pd.DataFrame,
    skipped: Mask,
    encoding: Encoding | None = None,
    budgeted: bool = False,
) -> Columns:
    if not skipped.any():
        return terms.evaluate(frame, encoding, budgeted)
    columns = terms.evaluate(frame.loc[~skipped, list(terms.columns)], encoding, budgeted)
    unseen = {problem: np.zeros(len(frame), dtype=bool) for problem in columns.unseen}
    for problem, rows in columns.unseen.items():
        unseen[problem][~skipped] = rows
    return columns._replace(regressors=columns.regressors.spread(~skipped), unseen=unseen)


def evaluate_offset(specification: Specification, frame: pd.DataFrame) -> Floats | None:
    parts = []
    if specification.offset:
        parts.append(_given_offset(specification, frame))
    if specification.exposure:
        with np.errstate(divide="ignore", invalid="ignore"):
            parts.append(np.log(numeric_column(frame, specification.exposure)))
    return np.sum(parts, axis=0) if parts else None


def _given_offset(specification: Specification, frame: pd.DataFrame) -> Floats:
    """Without the exposure."""
    if specification.offset_is_expression:
        return specification.offset_terms.evaluate(frame).values[0]
    return numeric_column(frame, str(specification.offset))


def numeric_column(frame: pd.DataFrame, name: str) -> Floats:
    if (values := numbers_in(column := column_of(frame, name))) is None:
        raise DataError(f"Column {name!r} must hold numbers, but its type is {column.dtype}.")
    return values


def _weights(
    specification: Specification, frame: pd.DataFrame, status: np.ndarray
) -> Floats | None:
    if specification.weights is None:
        return None
    weights, usable = numeric_column(frame, specification.weights), is_kept(status)
    subject = f"The weight {specification.weights!r}"
    _require_finite(subject, weights, frame, usable)
    _refuse(usable & (weights < 0), f"{subject} is negative", frame)
    if specification.weights_type == "fweights":
        fractional = usable & (weights != np.round(weights))
        _refuse(fractional, f"{subject} is a frequency, but is not a whole number", frame)
    status[usable & (weights == 0)] = Status.ZERO_WEIGHT
    return weights


def _outcome(
    specification: Specification, frame: pd.DataFrame, missing: Mask, status: np.ndarray
) -> Floats:
    formula = specification.parsed
    for name in formula.outcome.bare:
        numeric_column(frame, name)
    values = evaluate_terms(formula.outcome, frame, missing).values
    subject = f"The outcome {formula.outcome_name}"
    if len(values) != 1:
        raise FormulaError(f"{subject} must be one column of numbers.")
    outcome = values[0]
    if specification.is_linear and re.search(r"\blog(2|10)?\(", formula.outcome_name):
        status[is_kept(status) & np.isneginf(outcome)] = Status.LOG_OF_ZERO
    usable = is_kept(status)
    if specification.is_exponential and not outcome.min() >= 0:
        remedy = "Flows cannot be negative; is this a code for a missing value?"
        _refuse(usable & (outcome < 0), f"{subject} is negative", frame, remedy)
    _require_finite(subject, outcome, frame, usable)
    if specification.is_binary:
        remedy = f"For whether there is any flow, write I({formula.outcome.factors[0].label} > 0)."
        other = usable & (outcome != 0) & (outcome != 1)
        _refuse(other, f"{subject} is neither 0 nor 1", frame, remedy)
    if specification.estimator == "gamma":
        remedy = Message(
            "Gamma PML needs positive flows: use {}, or {}.", Remedy.POSITIVE_FLOWS, Remedy.PPML
        )
        _refuse(usable & (outcome == 0), f"{subject} is zero", frame, remedy)
    return outcome


def _check_offset(
    specification: Specification, frame: pd.DataFrame, offset: Floats | None, usable: Mask
) -> None:
    if offset is None or not usable.any():
        return
    if specification.exposure:
        invalid = usable & (numeric_column(frame, specification.exposure) <= 0)
        remedy = Message(
            "An exposure is a size such as population; pass a logarithm as {}.", Keyword("offset")
        )
        _refuse(invalid, f"The exposure {specification.exposure!r} is not positive", frame, remedy)
    _require_finite("The offset", offset, frame, usable)
    if specification.offset and specification.is_exponential:
        name = specification.offset
        values = _given_offset(specification, frame)[usable]
        message = Message(
            "{} An offset is added to the log of the mean, so it must be in logs; for a size such "
            "as population, pass {} instead.",
            f"The offset {name!r} reaches {values.max():,.6g}.",
            Keyword("offset", f"log({name})")
            if specification.offset_is_expression
            else Keyword("exposure", name),
        )
        if values.min() >= 0 and values.max() > _ABSURD_OFFSET:
            raise DataError(message)
        if values.min() >= 0 and np.ptp(values) > _SUSPECT_OFFSET_RANGE:
            warn(message)


def _require_finite(subject: str, values: Floats, frame: pd.DataFrame, usable: Mask) -> None:
    with np.errstate(all="ignore"):
        is_suspect = not np.isfinite(np.dot(values, values))
    if is_suspect:
        remedy = "Look for the log of a zero or negative value, or a division by zero."
        _refuse(usable & ~np.isfinite(values), f"{subject} is infinite or undefined", frame, remedy)


def _refuse(offending: Mask, problem: str, frame: pd.DataFrame, remedy: str = "") -> None:
    if not offending.any():
        return
    first = int(offending.argmax())
    where = f"row {frame.index[first]}"
    if {"origin", "destination"} <= set(frame.columns):
        where += f" ({frame['origin'].iloc[first]} to {frame['destination'].iloc[first]})"
    count = counted(int(offending.sum()), "row")
    raise DataError(joined([f"{problem} in {count}, first in {where}.", remedy]))
