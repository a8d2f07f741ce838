"""The same model on other samples or with other terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._errors import DataError, GravestError, OptionError, counted, warn
from gravest._execution._settings import require_within
from gravest._progress import with_progress
from gravest.data._flows import Flows
from gravest.data._ids import same_ids

from ._design import as_frame, missing_rows, numeric_column
from ._estimators import Options, fit_specification, ols, ppml
from ._fit import Fit, state_of
from ._formula import join_formula, parse_formula, split_formula
from ._hypotheses import HypothesisTest, wald_test

GRAVITY = "flow ~ log(distance) | origin + destination"


def fit_by(
    estimator: Callable[..., Fit], formula: str, data: Any, by: str | Sequence[str], **options: Any
) -> dict[Any, Fit]:
    """One fit for each value of `by`, in order; `gv.table` and the plots take the result.

    fits = gv.fit_by(gv.ppml, "flow ~ log(distance) | origin + destination", flows, "year")
    """
    frame, fits = as_frame(data), {}
    if (gaps := missing_rows(frame, [by] if isinstance(by, str) else list(by))).any():
        warn(f"{counted(int(gaps.sum()), 'row')} with a missing {by} belong to no group.")
    keys = frame[by] if isinstance(by, str) else [frame[name] for name in by]
    groups = sorted(frame.groupby(keys).indices.items())
    for key, rows in with_progress(groups, "Estimating"):
        label = key.item() if isinstance(key, np.generic) else key
        try:
            fits[label] = estimator(formula, _rows_of(data, frame.iloc[rows]), **options)
        except GravestError as error:
            raise type(error)(f"For {by} = {label}: {error}") from None
    return fits


def _rows_of(data: Any, frame: pd.DataFrame) -> Any:
    return data._with(frame) if isinstance(data, Flows) else frame


def compare_zeros(
    data: Any,
    formula: str = GRAVITY,
    *,
    origin: str = "origin",
    destination: str = "destination",
    period: str | None = None,
    recode: float = 1e-12,
    **options: Unpack[Options],
) -> dict[str, Fit]:
    """The four treatments of zero flows in Dingel and Tintelnot's Table 4.

    PPML on all pairs; PPML and OLS in logs on the positive flows; and OLS after replacing each
    zero by `recode` times its destination's flow to itself. A zero whose destination has no
    such flow stays zero and is dropped. Data without own pairs gets `recode` itself.
    `origin`, `destination` and `period` name the columns of a data frame.

        fits = gv.compare_zeros(flows)
        gv.table(fits), gv.plot.fixed_effects(fits)
    """
    parsed, frame = parse_formula(formula), as_frame(data)
    if not parsed.outcome.bare or not recode > 0:
        raise OptionError("Give the flow itself as the outcome, and a positive recode.")
    name, (outcome, *rest) = parsed.outcome.columns[0], split_formula(formula)
    in_logs, flow = join_formula(f"log({outcome})", *rest), numeric_column(frame, name)
    period = period or (data.period if isinstance(data, Flows) else None)
    keys = [destination, *filter(None, [period])]
    missing_rows(frame, [origin, *keys])
    own, scale = same_ids(frame[origin], frame[destination]), 1.0
    if frame.loc[own, keys].duplicated().any():
        raise DataError("An own pair is listed twice. For a panel, name its column with period=.")
    if own.any():
        groups = [frame[column] for column in keys]
        scale = pd.Series(flow * own, frame.index).groupby(groups).transform("sum").to_numpy()
    everything, positive = ppml(formula, data, **options), _rows_of(data, frame[flow != 0])
    recoded = frame.assign(**{name: np.where(flow == 0, recode * scale, flow)})
    return {
        "PPML": everything,
        "PPML, no zeros": ppml(formula, positive, **options),
        "OLS, no zeros": ols(in_logs, positive, **options),
        "OLS, zeros recoded": ols(in_logs, _rows_of(data, recoded), **options),
    }


def reset_test(fit: Fit, powers: Sequence[int] = (2,)) -> HypothesisTest:
    """Ramsey's RESET, as Santos Silva and Tenreyro (2006) use it for gravity equations.

    It adds powers of the fitted index (fixed effects included, the offset not) as regressors,
    and tests them with the fit's own kind of standard errors.
    """
    state = state_of(fit)
    if state.specification.is_instrumented:
        raise OptionError("RESET is not valid with endogenous regressors.")
    require_within("terms", len(powers or ()), f"There are {len(powers or ()):,} powers")
    if not powers or min(powers) < 2:
        raise OptionError(f"powers must be 2 or more, not {powers!r}.")
    require_within("degree", max(powers), f"The highest power is {max(powers):,}")
    solution = state.solution()
    sample = solution.sample
    index = np.log(solution.mean) if state.specification.is_exponential else solution.mean
    index = index - (0 if sample.offset is None else sample.offset)
    if sample.effects and sorted(powers) == list(range(2, len(powers) + 2)):
        # Centring changes nothing but the conditioning when all lower powers are in the model.
        index = index - np.average(index, weights=solution.working_weights)
    added = {f"_index_power_{power}": index**power for power in powers}
    outcome, regressors, effects, _, _ = split_formula(fit.formula)
    formula = join_formula(outcome, " + ".join([regressors, *added]), effects)
    data = state.frame[sample.kept].assign(**added)
    larger = fit_specification(replace(state.specification, formula=formula), data, quiet=True)
    if not set(added) <= set(larger.coef().index):
        raise DataError("RESET has nothing to test: the model already spans its own squared index.")
    for note in larger._state.results.covariance.notes:
        warn(note)
    return replace(wald_test(larger, list(added)), null="the mean is correctly specified")
