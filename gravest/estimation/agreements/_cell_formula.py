"""The formula of the staggered estimator, from the one with a single dummy."""

import pandas as pd

from gravest._base._errors import FormulaError
from gravest.data.expressions._tokens import split
from gravest.data.expressions._tree import column
from gravest.estimation.formula._formula import join_formula, parse_formula, split_formula
from gravest.estimation.multiple._expansion import is_multiple
from gravest.estimation.sample._design import missing_rows
from gravest.estimation.sample._factors import Factors
from gravest.numerics._types import Codes, Mask
from gravest.numerics.effects._graph import Grouping, is_nested

from ._timeline import Timeline

COMPARISON = "comparison"


def require_plain(formula: str) -> None:
    if is_multiple(formula):
        raise FormulaError(
            "The staggered estimator takes one model at a time. Call it for each outcome or set "
            "of terms."
        )
    if parse_formula(formula).endogenous.terms:
        raise FormulaError("The staggered estimator takes no instruments.")


def formula_with_dummies(formula: str, treatment: str, cells: str) -> str:
    """The dummies of the column `cells` stay codes, so hundreds of them cost little."""
    outcome, regressors, effects, *_ = split_formula(formula)
    controls = [term for term in split(regressors, "+") if term.strip("`") not in (treatment, "1")]
    dummies = f"i({column(cells).label}, ref={COMPARISON!r})"
    changed = join_formula(outcome, " + ".join([*controls, dummies]), effects)
    if treatment in parse_formula(changed).predictor_columns:
        raise FormulaError(
            f"{treatment} may stand in the formula only as a term of its own, since its effect "
            "already varies by cohort and period. For effects by group, estimate each apart."
        )
    return changed


def require_pair_and_time_effects(
    formula: str, frame: pd.DataFrame, timeline: Timeline, start: Codes, usable: Mask
) -> None:
    """Without both, the dummies would measure differences in levels."""
    parsed, factors = parse_formula(formula), Factors(frame)
    rows = usable & ~missing_rows(frame, parsed.effect_columns)
    effects = [
        Grouping(factors[parts].codes[rows], len(factors[parts].labels)) for parts in parsed.effects
    ]
    periods = len(timeline.times)
    cohorts = Grouping(start.clip(max=periods)[rows], periods + 1)
    if not any(is_nested(effect, cohorts) for effect in effects):
        raise FormulaError(
            f"The staggered estimator needs pair effects, such as {'^'.join(timeline.ends)}, "
            "within each of which the agreement begins at one time. If that time differs by "
            "direction or by sector, the effects must too."
        )
    by_period = Grouping(timeline.period[rows], periods)
    if not any(is_nested(effect, by_period) for effect in effects):
        examples = " + ".join(f"{end}^{timeline.labels.name}" for end in timeline.ends)
        raise FormulaError(f"The staggered estimator needs effects by period, such as {examples}.")
