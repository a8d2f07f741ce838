"""One fit as plain text."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from gravest.estimation._specification import ESTIMATOR_LABELS

if TYPE_CHECKING:
    from ._fit import Fit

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


def estimator_label(fit: "Fit") -> str:
    correction = f", {fit.bias_correction} correction" if fit.bias_correction else ""
    return ESTIMATOR_LABELS[fit.estimator] + correction


def summarise(fit: "Fit") -> str:
    results = fit._state.results
    lines = [f"{estimator_label(fit)}: {fit.formula}", f"Observations: {fit.nobs:,}"]
    if results.effects:
        levels = [f"{name} ({len(table):,})" for name, table in results.effects.items()]
        lines.append(f"Fixed effects: {', '.join(levels)}")
    if len(results.coefficients):
        lines.append(f"Standard errors: {results.covariance.description}")
        table = fit.tidy().rename_axis(None).to_string(float_format=lambda value: f"{value:.5g}")
        lines += ["", table]
    shown = [name for name in ("pseudo_r2", "r2", "r2_within") if np.isfinite(getattr(fit, name))]
    lines += [
        "",
        "   ".join(f"{STATISTIC_LABELS[name]}: {getattr(fit, name):.4f}" for name in shown),
    ]
    lines += [textwrap.fill(note, 100, subsequent_indent="  ") for note in fit.notes]
    return "\n".join(lines)
