"""Coefficients as percent changes in flows, and as the tariffs that would do the same."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest.estimation.agreements._percent import as_percent, effects_of, tariff_equivalents
from gravest.estimation.agreements._staggered_effects import StaggeredEffects
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.formula._formula import log_of
from gravest.estimation.inference._derivatives import Linearised, linearise
from gravest.reporting._labels import Labels, label_of

from ._estimate_cells import estimate_cells, star_legend, star_levels
from ._staggered_table import mean_label
from ._table import Row, Table

_HEADINGS = {
    "coefficient": "Coefficient",
    "percent": "Effect on flows, %",
    "tariff": "Tariff equivalent, %",
}
# Percentages have two more digits before the point than coefficients.
_PERCENT_SHIFT = 2


def percent_effects(
    fit: Fit | StaggeredEffects,
    terms: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    elasticity: float | str | None = None,
    alpha: float = 0.05,
    labels: Labels = None,
    digits: int = 3,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    title: str | None = None,
    notes: str = "",
    latex_label: str | None = None,
) -> Table:
    """A table of percent effects `100 (exp(b) - 1)` and tariff equivalents, with their errors.

        gv.percent_effects(fit, {"Agreement": "rta + rta_lag4"}, elasticity="log(1 + tariff)")

    The tariff equivalent `100 (exp(-b / elasticity) - 1)` is the change in one plus the tariff
    that moves flows as much, so it is negative for what raises them. `to_frame()` has the
    numbers, with intervals at the level `1 - alpha`. Other keywords are as in `gv.table`.

    Args:
        fit: A fit of flows or of their log, or the result of `staggered_ppml`.
        terms: Terms or expressions in them, or `{label: expression}`. By default, all terms but
            the intercept and logs; for staggered effects, their means.
        elasticity: By how many percent flows fall as one plus the tariff rises by 1%: a positive
            number, or the fit's term for the log of that, whose error then counts too.
    """
    require_between("digits", digits, 0, 100, closed="low high")
    if isinstance(fit, StaggeredEffects) and terms is None:
        weights = fit.weights.drop(index="period")
        names = [mean_label(by, value) for by, value in weights.index]
        fit = fit.fit
        effects = Linearised(weights.to_numpy() @ fit.coef().to_numpy(), weights.to_numpy())
    else:
        fit = fit.fit if isinstance(fit, StaggeredEffects) else fit
        named = _expressions(fit, terms, elasticity)
        names = list(named)
        effects = linearise(fit, list(named.values()))
    specification = state_of(fit).specification
    if not specification.is_exponential and not log_of(specification.parsed.outcome_name):
        raise OptionError(
            "Percent effects need PPML, gamma, or an outcome written as a natural log, such as "
            f"log(flow). This fit's is {specification.parsed.outcome_name}."
        )
    coefficients = effects_of(fit, effects, alpha)
    results = {"coefficient": coefficients, "percent": as_percent(coefficients)}
    if elasticity is not None:
        results["tariff"] = as_percent(tariff_equivalents(fit, effects, elasticity, alpha))

    levels, shown, rows = star_levels(stars), [label_of(str(name), labels) for name in names], []
    decimals = dict.fromkeys(results, max(digits - _PERCENT_SHIFT, 0)) | {"coefficient": digits}
    for row, label in enumerate(shown):
        cells = [
            estimate_cells(own.estimate[row], own.se[row], own.p[row], decimals[kind], levels)
            for kind, own in results.items()
        ]
        estimates, errors = zip(*cells, strict=True)
        rows += [Row("terms", label, estimates), Row("terms", "", errors)]
    numbers = pd.concat(
        [
            pd.DataFrame({"term": names, "label": shown}),
            *(
                own.add_prefix(f"{kind}_").rename(columns={f"{kind}_estimate": kind})
                for kind, own in results.items()
            ),
        ],
        axis=1,
    )
    sentences = [
        "A coefficient b changes flows by 100 (exp(b) − 1) percent.",
        _tariff_note(elasticity, labels),
        f"Standard errors, in parentheses, are {state_of(fit).results.covariance.description}; "
        "those of percentages are by the delta method.",
        star_legend(levels),
        notes,
    ]
    note = " ".join(filter(None, sentences))
    return Table([[_HEADINGS[kind] for kind in results]], rows, numbers, note, title, latex_label)


def _expressions(
    fit: Fit, terms: str | Sequence[str] | Mapping[str, str] | None, elasticity: float | str | None
) -> Mapping[str, str]:
    state = state_of(fit)
    if terms is None:
        is_tariff = np.zeros(len(fit.coef()), dtype=bool)
        if isinstance(elasticity, str):
            is_tariff = linearise(fit, [elasticity]).jacobian[0] != 0
        others = fit.coef().index[~is_tariff]
        terms = [term for term in others if term in state.slopes.index and not log_of(term)]
    if not len(terms):
        raise OptionError("There is no term to show. Logs are left out unless terms= names them.")
    if isinstance(terms, Mapping):
        return terms
    return {term: term for term in ([terms] if isinstance(terms, str) else terms)}


def _tariff_note(elasticity: float | str | None, labels: Labels) -> str:
    if elasticity is None:
        return ""
    source = (
        f"the elasticity estimated on {label_of(elasticity, labels)}"
        if isinstance(elasticity, str)
        else f"an elasticity of {elasticity:g}, taken as known"
    )
    return f"The tariff equivalent is the change in tariffs with the same effect, at {source}."
