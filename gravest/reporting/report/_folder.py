"""Everything about a set of fits, written to one folder."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from gravest._base._output import PathLike, Writer, whole_folder
from gravest.data.flows._flows import Flows
from gravest.estimation.fit._fit import Fit, state_of
from gravest.reporting._labels import Fits, Labels, named_fits
from gravest.reporting.plots._coefficients import coefficient_size, coefficients
from gravest.reporting.plots._fits import fitted, gravity
from gravest.reporting.plots.drawing._axes import detached_axes, save_figure
from gravest.reporting.tables._regression_table import table
from gravest.reporting.tables._table import write_spreadsheet

from ._unrecorded import unrecorded_files

TABLE_FILES = ("table.tex", "table.html", "table.md", "table.csv")
_FIGURES = ("gravity", "fitted", "coefficients")
RESULT_FILES = (
    *TABLE_FILES,
    "fixed_effects.csv",
    "notes.txt",
    *(f"{name}.{ending}" for name in _FIGURES for ending in ("png", "pdf")),
)
RESULTS = Writer(
    ".gravest-estimate.json",
    may_write=lambda name: name in RESULT_FILES,
    recognize=lambda folder: unrecorded_files(folder, RESULT_FILES),
)


def write_results(
    fits: Fits,
    folder: PathLike,
    *,
    labels: Labels = None,
    title: str | None = None,
    notes: str = "",
) -> list[Path]:
    """Write what `gravest estimate` writes: the table in four formats, fixed effects, figures.

    The gravity plot and observed against fitted are of the first fit. Files appear together
    or not at all, and replace those of an earlier call. A file in their way that no call wrote,
    or that was edited since, is an error.
    """
    with whole_folder(folder, RESULTS) as draft:
        draft_results(fits, draft, labels, title, notes)
        names = sorted(file.name for file in draft.iterdir())
    return [Path(folder) / name for name in names]


def draft_results(
    fits: Fits, draft: Path, labels: Labels, title: str | None = None, notes: str = ""
) -> None:
    listed, _ = named_fits(fits)
    result = table(fits, labels=labels, title=title, notes=notes)
    for name in TABLE_FILES:
        result.save(draft / name)
    if any(fit.fixef() for fit in listed):
        write_spreadsheet(_effects_frame(listed), draft / "fixed_effects.csv")
    (draft / "notes.txt").write_text(_notes(listed), encoding="utf-8")
    save_figure(fitted(listed[0], labels=labels, ax=detached_axes()), draft / "fitted")
    if len((first := state_of(listed[0])).slopes) and not first.specification.is_binary:
        save_figure(gravity(listed[0], labels=labels, ax=detached_axes()), draft / "gravity")
    if terms := {term for fit in listed for term in state_of(fit).slopes.index}:
        ax = detached_axes(coefficient_size(listed, len(terms)))
        save_figure(coefficients(fits, labels=labels, ax=ax), draft / "coefficients")


def _effects_frame(fits: Sequence[Fit]) -> pd.DataFrame:
    parts = []
    for number, fit in enumerate(fits, 1):
        for name, values in fit.fixef().items():
            levels = [
                "^".join(map(str, each)) if isinstance(each, tuple) else str(each)
                for each in values.index
            ]
            columns = {
                "column": number,
                "effect": name,
                "level": levels,
                "value": values.to_numpy(),
            }
            parts.append(pd.DataFrame({**columns, "component": fit.components()[name].to_numpy()}))
    return pd.concat(parts)


def _notes(fits: Sequence[Fit]) -> str:
    sources = dict.fromkeys(
        repr(state_of(fit).data) for fit in fits if isinstance(state_of(fit).data, Flows)
    )
    summaries = [f"({number}) {fit}" for number, fit in enumerate(fits, 1)]
    normalization = [fits[0].normalization] if any(fit.fixef() for fit in fits) else []
    return "\n\n".join([*sources, *summaries, *normalization]) + "\n"
