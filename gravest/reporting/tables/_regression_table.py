"""Fits side by side, as journals print them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, require_between, require_choice, warn
from gravest._base._messages import Message
from gravest.equilibrium._result import Counterfactual
from gravest.estimation.agreements._staggered_effects import StaggeredEffects
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.fit._summary import STATISTIC_LABELS
from gravest.estimation.instruments._diagnostics import instrument_tests
from gravest.reporting._labels import (
    Fits,
    Labels,
    TermChoice,
    choose_terms,
    effect_label,
    label_of,
    named_fits,
)

from ._estimate_cells import estimate_cells, star_legend, star_levels
from ._frame_table import frame_table
from ._scenario_tables import scenario_table
from ._staggered_table import staggered_table
from ._table import Row, Table, format_value

_INSTRUMENT_STATISTICS = {
    "cragg_donald": "Cragg-Donald F",
    "kleibergen_paap": "Kleibergen-Paap F",
    "effective_f": "Effective F",
    "overidentification_p": "Over-identification p",
}
_STATISTICS = {"nobs": "Observations", **STATISTIC_LABELS, **_INSTRUMENT_STATISTICS}
_LINEAR_INSTRUMENTED = ("2sls", "liml", "gmm")
_DECIMALS = dict.fromkeys(["nobs", "deviance", "loglik", "aic", "bic"], 0) | dict.fromkeys(
    ["cragg_donald", "kleibergen_paap", "effective_f"], 1
)


def table(
    fits: Fits
    | pd.DataFrame
    | pd.Series
    | Counterfactual
    | Mapping[Any, Counterfactual]
    | StaggeredEffects,
    *,
    labels: Labels = None,
    keep: TermChoice = None,
    drop: TermChoice = None,
    statistics: Sequence[str] | None = None,
    rows: Mapping[str, Sequence[object]] | None = None,
    digits: int = 3,
    stars: Sequence[float] | bool = (0.1, 0.05, 0.01),
    title: str | None = None,
    notes: str = "",
    latex_label: str | None = None,
) -> Table:
    """A regression table, to print or to `save` as LaTeX, HTML, Markdown, Word, CSV and more.

        gv.table([ppml, ols], labels={"log(distance)": "Log distance"}).save("table.tex")

    Args:
        fits: One fit, a list, or `{column heading: fit}`. Any labelled data frame, such as
            `flows.describe()`, is typeset as it is. A counterfactual, or `{name: counterfactual}`,
            gives welfare and the spread of the changes, with any bands. The result of
            `staggered_ppml` gives its average, and its effects by event time and cohort.
        labels: Text to show for terms, outcomes and fixed effects.
        keep, drop: Terms to show (in this order) or to hide, by name or by its beginning.
        statistics: Rows from "nobs", "r2", "adj_r2", "r2_within", "pseudo_r2", "deviance",
            "loglik", "aic", "bic", "cragg_donald", "kleibergen_paap", "effective_f" and
            "overidentification_p". The default suits the estimators.
        rows: Further rows, as `{label: [one value for each fit]}`.
        digits: Decimals. A standard error too small for them gets more.
        stars: The p-values below which one, two and three stars show; False for none.
        title, notes: A caption, and text to add to the note below the table.
        latex_label: The key for `\\ref`.
    """
    require_between("digits", digits, 0, 100, closed="low high")
    if isinstance(fits, pd.DataFrame | pd.Series):
        return frame_table(pd.DataFrame(fits), labels, digits, title, notes, latex_label)
    if isinstance(fits, StaggeredEffects):
        return staggered_table(fits, labels, digits, star_levels(stars), title, notes, latex_label)
    named: Any = {"Change": fits} if isinstance(fits, Counterfactual) else fits
    if isinstance(named, Mapping) and any(isinstance(v, Counterfactual) for v in named.values()):
        return scenario_table(named, labels, digits, title, notes, latex_label)
    listed, names = named_fits(named, labels)
    levels = star_levels(stars)
    terms = choose_terms(listed, keep, drop)
    chosen = _default_statistics(listed) if statistics is None else list(statistics)
    body = []
    for term in terms:
        estimates, errors = zip(*(_cells(fit, term, digits, levels) for fit in listed), strict=True)
        body += [Row("terms", label_of(term, labels), estimates), Row("terms", "", errors)]
    for effect in dict.fromkeys(name for fit in listed for name in fit.fixef()):
        marks = ["Yes" if effect in fit.fixef() else "No" for fit in listed]
        body.append(Row("effects", _capital(effect_label(effect, labels)), marks))
    for label, values in (rows or {}).items():
        if len(values) != len(listed):
            raise OptionError(f"The row {label!r} needs {len(listed)} values, one for each fit.")
        body.append(Row("statistics", label, [format_value(value, digits) for value in values]))
    measured = [_measure(fit, chosen) for fit in listed]
    for name in chosen:
        # Beside an OLS fit's R², that of a model in levels would invite a false comparison.
        hidden = [name == "r2" and statistics is None and fit.estimator != "ols" for fit in listed]
        numbers = [
            np.nan if hide else float(m[name]) for m, hide in zip(measured, hidden, strict=True)
        ]
        cells = [format_value(number, _DECIMALS.get(name, digits)) for number in numbers]
        body.append(Row("statistics", _STATISTICS[name], cells))
    headings = names or [state_of(fit).estimator_label for fit in listed]
    columns = [f"({number})" for number in range(1, len(listed) + 1)]
    note = " ".join(filter(None, [*_standard_notes(listed, labels, levels), notes]))
    frame = _numbers(listed, headings, terms, measured, labels)
    return Table([headings, columns], body, frame, note, title, latex_label)


def _default_statistics(fits: list[Fit]) -> list[str]:
    chosen = {"nobs"}
    for fit in fits:
        if fit.estimator in ("ppml", "logit", "probit"):
            chosen.add("pseudo_r2")
        elif fit.estimator in _LINEAR_INSTRUMENTED:
            chosen.add("kleibergen_paap")
        elif fit.estimator == "ols":
            chosen |= {"r2", "r2_within"} if fit.fixef() else {"r2"}
    return [name for name in _STATISTICS if name in chosen]


def _measure(fit: Fit, names: list[str]) -> dict[str, float]:
    tests = {}
    if set(names) & set(_INSTRUMENT_STATISTICS) and fit.estimator in _LINEAR_INSTRUMENTED:
        try:
            found = instrument_tests(fit)
        except DataError as error:
            warn(
                Message(
                    "The table has no instrument statistics for {}. {}", repr(fit.formula), error
                )
            )
        else:
            spare = found.overidentification
            tests = {**vars(found), "overidentification_p": spare and spare.pvalue}
    for name in names:
        require_choice("A statistic", name, _STATISTICS)
    values = {n: tests.get(n) if n in _INSTRUMENT_STATISTICS else getattr(fit, n) for n in names}
    return {name: np.nan if value is None else value for name, value in values.items()}


def _cells(fit: Fit, term: str, digits: int, levels: Sequence[float]) -> tuple[str, str]:
    if term not in fit.coef().index:
        return ("(omitted)" if term in fit.omitted.index else ""), ""
    estimate, error, pvalue = fit.tidy().loc[term].iloc[[0, 1, 3]]
    return estimate_cells(estimate, error, pvalue, digits, levels)


def _standard_notes(fits: list[Fit], labels: Labels, levels: Sequence[float]) -> list[str]:
    outcomes = [label_of(fit.__maketables_depvar__, labels) for fit in fits]
    errors = [state_of(fit).results.covariance.description for fit in fits]
    notes = [
        f"The dependent variable is {_by_column(outcomes)}.",
        f"Standard errors, in parentheses, are {_by_column(errors)}.",
    ]
    weights = [state_of(fit).specification.weights for fit in fits]
    if any(weights):
        texts = [f"weighted by {label_of(w, labels)}" if w else "unweighted" for w in weights]
        notes.append(f"Observations are {_by_column(texts)}.")
    for number, fit in enumerate(fits, 1):
        if fit.unidentified:
            terms = ", ".join(label_of(term, labels) for term in fit.unidentified)
            notes.append(f"In ({number}), separation leaves unidentified: {terms}.")
    return [*notes, star_legend(levels)]


def _by_column(texts: Sequence[str]) -> str:
    """One text if all columns share it, and otherwise each with its columns."""
    columns: dict[str, list[str]] = {}
    for number, text in enumerate(texts, 1):
        columns.setdefault(text, []).append(f"({number})")
    if len(columns) == 1:
        return texts[0]
    return "; ".join(f"{text} in {', '.join(numbers)}" for text, numbers in columns.items())


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _numbers(
    fits: list[Fit],
    headings: list[str],
    terms: list[str],
    measured: list[dict[str, float]],
    labels: Labels,
) -> pd.DataFrame:
    parts = []
    for number, (fit, heading) in enumerate(zip(fits, headings, strict=True), 1):
        tidy = fit.tidy().set_axis(["estimate", "se", "t", "p", "ci_low", "ci_high"], axis=1)
        shown = [term for term in terms if term in tidy.index]
        part = tidy.reindex(shown or [""]).rename_axis("term").reset_index()
        part.insert(0, "model", heading)
        part.insert(0, "column", number)
        part.insert(3, "label", [label_of(term, labels) for term in part["term"]])
        parts.append(
            part.assign(
                **measured[number - 1],
                formula=fit.formula,
                standard_errors=state_of(fit).results.covariance.description,
            )
        )
    return pd.concat(parts, ignore_index=True)
