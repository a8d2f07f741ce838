"""The same model on other samples or with other terms."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    GravestError,
    OptionError,
    checking_keywords,
    collecting,
    warn,
)
from gravest._base._output import PathLike
from gravest._base._progress import with_progress
from gravest._base._settings import Executor, require_within
from gravest.data.expressions._tree import column
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import same_ids
from gravest.estimation._error_types import Ssc, Vcov, VcovKwargs
from gravest.estimation._estimators import Options, fit_specification, ols, options_among, ppml
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.formula._formula import join_formula, parse_formula, split_formula
from gravest.estimation.inference._hypotheses import HypothesisTest, wald_test
from gravest.estimation.sample._design import Data, as_frame, missing_rows, numeric_column
from gravest.estimation.sample._groups import split_rows

GRAVITY = "flow ~ log(distance) | origin + destination"
_REASONS_SHOWN = 3


def fit_by(
    estimator: Callable[..., Fit],
    formula: str,
    data: Data,
    by: str | Sequence[str],
    **options: object,
) -> dict[Any, Fit]:
    """One fit for each value of `by`, in order; `gv.table` and the plots take the result.

        fits = gv.fit_by(gv.ppml, "flow ~ log(distance) | origin + destination", flows, "year")

    A group whose data gives no estimate is left out, with a warning that says why. If that
    leaves none, as with a misspelt column, the error is raised.
    """
    frame = as_frame(data)
    groups = split_rows(frame, [by] if isinstance(by, str) else list(by))
    if not groups:
        raise DataError(f"There is no group to estimate: no row has a value of {by}.")
    fits = {}
    failures: dict[str, GravestError] = {}
    for group in with_progress(groups, "Estimating"):
        try:
            with collecting() as notes:
                fits[group.key] = estimator(
                    formula, _rows_of(data, frame.iloc[group.rows]), **options
                )
        except OptionError:
            raise
        except GravestError as error:
            # A traceback would keep the group's arrays alive.
            failures[group.name] = type(error)(str(error))
        except np.linalg.LinAlgError:
            failures[group.name] = DataError(
                "Its equations are singular. Use fewer terms, or merge it with another group."
            )
        else:
            for note in notes:
                # The group comes last, because warning filters match a message's start.
                warn(f"{note} (For {group.name}.)")
    if not fits:
        raise _commonest(failures)
    for name, failure in failures.items():
        warn(f"There is no fit for {name}: {failure}")
    return fits


def _commonest(failures: dict[str, GravestError]) -> GravestError:
    """The error of most groups, which is the likeliest to be a mistake in the call."""
    reasons = Counter(map(str, failures.values()))
    ranked = sorted(failures.items(), key=lambda failure: -reasons[str(failure[1])])
    shown: dict[str, str] = {}
    for name, error in ranked:
        shown.setdefault(str(error), f"For {name}: {error}")
    examples = " ".join(list(shown.values())[:_REASONS_SHOWN])
    return type(ranked[0][1])(f"No group can be estimated. {examples}")


def _rows_of(data: Data, frame: pd.DataFrame) -> Flows | pd.DataFrame:
    return Flows(table_of(data).with_rows(frame)) if isinstance(data, Flows) else frame


@checking_keywords(Options)
def compare_zeros(
    data: Data,
    formula: str = GRAVITY,
    *,
    origin: str = "origin",
    destination: str = "destination",
    period: str | None = None,
    recode: float = 1e-12,
    vcov: Vcov = None,
    vcov_kwargs: VcovKwargs = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    offset: str | None = None,
    exposure: str | None = None,
    ssc: Ssc = None,
    keep_singletons: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> dict[str, Fit]:
    """The four treatments of zero flows in Dingel and Tintelnot's Table 4.

    PPML on all pairs; PPML and OLS in logs on the positive flows; and OLS after replacing each
    zero by `recode` times its destination's flow to itself. A zero whose destination has no
    such flow stays zero and is dropped. Data without own pairs gets `recode` itself.
    `origin`, `destination` and `period` name the columns of a data frame.

        fits = gv.compare_zeros(flows)
        gv.table(fits), gv.plot.fixed_effects(fits)
    """
    options = options_among(locals())
    sector = table_of(data).sector if isinstance(data, Flows) else None
    if isinstance(data, Flows) and sector and formula == GRAVITY:
        by = "".join(f"^{column(name)}" for name in table_of(data).layer_columns)
        formula = f"flow ~ log(distance) | origin{by} + destination{by}"
    parsed, frame = parse_formula(formula), as_frame(data)
    if not parsed.outcome.bare or not recode > 0:
        raise OptionError("Give the flow itself as the outcome, and a positive recode.")
    name, (outcome, *rest) = parsed.outcome.columns[0], split_formula(formula)
    in_logs, flow = join_formula(f"log({outcome})", *rest), numeric_column(frame, name)
    period = period or (data.period if isinstance(data, Flows) else None)
    keys = [destination, *filter(None, [period, sector])]
    missing_rows(frame, [origin, *keys])
    own, scale = same_ids(frame[origin], frame[destination]), 1.0
    if frame.loc[own, keys].duplicated().any():
        raise DataError("An own pair is listed twice. For a panel, name its column with period=.")
    if own.any():
        groups = [frame[key] for key in keys]
        scale = pd.Series(flow * own, frame.index).groupby(groups).transform("sum").to_numpy()
    everything = ppml(formula, data, **options)
    positive = _rows_of(data, frame[flow != 0])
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
    solution = memory_state_of(fit).solution()
    sample = solution.sample
    index = np.log(solution.mean) if state.specification.is_exponential else solution.mean
    index = index - (0 if sample.offset is None else sample.offset)
    if sample.effects and sorted(powers) == list(range(2, len(powers) + 2)):
        # Centring changes nothing but the conditioning when all lower powers are in the model.
        index = index - np.average(index, weights=solution.working_weights)
    added = {f"_index_power_{power}": index**power for power in powers}
    outcome, regressors, effects, _, _ = split_formula(fit.formula)
    formula = join_formula(outcome, " + ".join([regressors, *added]), effects)
    data = sample.design.frame[sample.kept].assign(**added)
    larger = fit_specification(replace(state.specification, formula=formula), data, quiet=True)
    if not set(added) <= set(larger.coef().index):
        raise DataError("RESET has nothing to test: the model already spans its own squared index.")
    for note in state_of(larger).results.covariance.notes:
        warn(note)
    return replace(wald_test(larger, list(added)), null="the mean is correctly specified")
