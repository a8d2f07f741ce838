"""Estimate each formula on each group of rows, and tell which model a message is about."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, GravestError, OptionError, collecting, warn
from gravest._base._messages import Message
from gravest._base._progress import with_progress
from gravest.data.flows._flows import Flows, table_of
from gravest.estimation.fit._fit import Fit
from gravest.estimation.sample._design import Data, as_frame
from gravest.estimation.sample._groups import Group, split_rows

from ._fits import Member, MultipleFits

# Given some rows, what estimates a formula on them.
Fitter = Callable[[Data], Callable[[str], Fit]]

_REASONS_SHOWN = 3
_NO_ROWS = np.empty(0, dtype=np.intp)
# These two stand for all the rows: without any split, and beside the groups of one.
_UNSPLIT = Group(None, "", _NO_ROWS)
_FULL_SAMPLE = Group("Full sample", "the full sample", _NO_ROWS)


class _Attempt(NamedTuple):
    group: Group
    formula: str
    result: Fit | GravestError
    notes: list[str]


def groups_of(data: Data, by: str | Sequence[str] | None, with_all: bool = False) -> list[Group]:
    if by is None:
        return [_UNSPLIT]
    groups = split_rows(as_frame(data), [by] if isinstance(by, str) else list(by))
    if not groups:
        raise DataError(f"There is no group to estimate: no row has a value of {by}.")
    if with_all and any(group.key == _FULL_SAMPLE.key for group in groups):
        raise DataError(
            f"A value of {by} is {_FULL_SAMPLE.key!r}, which names the fit on all rows."
        )
    return [_FULL_SAMPLE, *groups] if with_all else groups


def rows_of(data: Data, frame: pd.DataFrame) -> Flows | pd.DataFrame:
    return Flows(table_of(data).with_rows(frame)) if isinstance(data, Flows) else frame


def fit_each(
    fitter: Fitter, formulas: list[str], data: Data, groups: list[Group], order: list[str]
) -> MultipleFits:
    """The `formulas` are estimated in the given `order`. A group may fail, but not all do."""
    attempts = {
        (each.group.key, each.formula): each for each in _attempts(fitter, order, data, groups)
    }
    for formula in formulas:
        own = [attempts[group.key, formula] for group in groups]
        if all(isinstance(each.result, GravestError) for each in own):
            raise _commonest(own, len(formulas) > 1)
    members = {}
    for group in groups:
        own = [attempts[group.key, formula] for formula in formulas]
        _tell(own)
        for each in own:
            key: object = group.key if len(formulas) == 1 else (each.formula, group.key)
            if not isinstance(each.result, GravestError):
                members[each.formula if group is _UNSPLIT else key] = Member(each.result, group.key)
    return MultipleFits(members)


def _attempts(
    fitter: Fitter, formulas: list[str], data: Data, groups: list[Group]
) -> Iterator[_Attempt]:
    frame = None if groups[0] is _UNSPLIT else as_frame(data)
    for group, formula in with_progress(list(product(groups, formulas)), "Estimating"):
        if formula == formulas[0]:
            is_whole = frame is None or group is _FULL_SAMPLE
            fit = fitter(data if is_whole else rows_of(data, frame.iloc[group.rows]))  # type: ignore[union-attr]
        result: Fit | GravestError
        with collecting() as notes:
            try:
                result = fit(formula)
            except OptionError:
                raise
            except GravestError as error:
                if group is _UNSPLIT:
                    raise type(error)(Message("For {}: {}", formula, error)) from None
                # A traceback would keep the group's arrays alive.
                result = type(error)(str(error))
            except np.linalg.LinAlgError:
                result = DataError(
                    "Its equations are singular. Use fewer terms, or merge it with another group."
                )
        yield _Attempt(group, formula, result, notes)


def _name(attempt: _Attempt, with_formula: bool) -> str:
    return " on ".join(filter(None, [attempt.formula if with_formula else "", attempt.group.name]))


def _tell(attempts: list[_Attempt]) -> None:
    """The warnings of one group. What holds for all its formulas is said once."""
    fitted = [each for each in attempts if not isinstance(each.result, GravestError)]
    for note in dict.fromkeys(note for each in fitted for note in each.notes):
        concerned = [each for each in fitted if note in each.notes]
        names = dict.fromkeys(_name(each, len(concerned) < len(attempts)) for each in concerned)
        # The model comes last, because warning filters match a message's start.
        warn(Message("{} (For {}.)", note, "; ".join(names)) if any(names) else note)
    for each in attempts:
        if isinstance(each.result, GravestError):
            warn(f"There is no fit for {_name(each, len(attempts) > 1)}: {each.result}")


def _commonest(failures: list[_Attempt], with_formula: bool) -> GravestError:
    """The error of most groups, which is the likeliest to be a mistake in the call."""
    reasons = Counter(str(each.result) for each in failures)
    ranked = sorted(failures, key=lambda each: -reasons[str(each.result)])
    shown: dict[str, str] = {}
    for each in ranked:
        shown.setdefault(str(each.result), f"For {_name(each, with_formula)}: {each.result}")
    examples = " ".join(list(shown.values())[:_REASONS_SHOWN])
    error = ranked[0].result
    assert isinstance(error, GravestError)
    return type(error)(f"No group can be estimated. {examples}")
