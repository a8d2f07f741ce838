"""One fit as plain text."""

import textwrap

import numpy as np
import pandas as pd

from ._state import FitState

STATISTIC_LABELS = {
    "r2": "R²",
    "adj_r2": "Adjusted R²",
    "r2_within": "Within R²",
    "pseudo_r2": "Pseudo R²",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}


class Printed(str):
    """Text that has been printed already, so a prompt or notebook need not echo it."""

    def __repr__(self) -> str:
        return ""

    def _ipython_display_(self) -> None:
        return None


def summarise(state: FitState, tidy: pd.DataFrame) -> str:
    results = state.results
    lines = [
        f"{state.estimator_label}: {state.specification.formula}",
        f"Observations: {results.nobs:,}",
    ]
    if results.effects:
        levels = [f"{name} ({len(table):,})" for name, table in results.effects.items()]
        lines.append(f"Fixed effects: {', '.join(levels)}")
    if len(results.coefficients):
        lines.append(f"Standard errors: {results.covariance.description}")
        table = tidy.rename_axis(None).to_string(float_format=lambda value: f"{value:.5g}")
        lines += ["", table]
    measures = {name: state.statistics[name] for name in ("pseudo_r2", "r2", "r2_within")}
    shown = [f"{STATISTIC_LABELS[n]}: {v:.4f}" for n, v in measures.items() if np.isfinite(v)]
    lines += ["", "   ".join(shown)]
    lines += [textwrap.fill(note, 100, subsequent_indent="  ") for note in results.all_notes]
    return "\n".join(lines)
