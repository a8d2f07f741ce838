"""The folder of a study: tables, figures, result files, and the report that shows them."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted
from gravest._base._output import Writer, check_folder, read_record, resolved, whole_folder
from gravest.data.flows._flows import Flows, table_of
from gravest.data.places._distance import has_coordinates
from gravest.equilibrium._bands import FURTHER_TABLES
from gravest.equilibrium._model import Model
from gravest.equilibrium._result import Counterfactual
from gravest.estimation.fit._fit import Fit
from gravest.reporting._labels import Labels
from gravest.reporting.plots import _counterfactuals as plots
from gravest.reporting.plots._maps import Canvas, choropleth
from gravest.reporting.plots._trade import decomposition_size, welfare_decomposition
from gravest.reporting.plots.drawing._axes import detached_axes, save_figure
from gravest.reporting.tables._decomposition_table import decomposition_table
from gravest.reporting.tables._frame_table import frame_table, percentiles
from gravest.reporting.tables._regression_table import table
from gravest.reporting.tables._scenario_tables import (
    by_location,
    in_words,
    main_variables,
    percent_welfare,
    scenario_table,
)
from gravest.reporting.tables._table import write_spreadsheet

from ._folder import TABLE_FILES, draft_results
from ._page import Page
from ._unrecorded import STUDY_RECORD

_REPORT = Writer(
    STUDY_RECORD,
    may_write=re.compile(r"[\w-]+\.(csv|tex|html|md|png|pdf|txt)").fullmatch,
    released_keys=("inputs", "versions", "seed", "study", "files"),
)
_SCENARIO_FILES = tuple(name.replace("table", "scenarios") for name in TABLE_FILES)


@dataclass(frozen=True)
class Findings:
    """`provenance` has the `inputs` with their hashes, the `versions`, `seed` and `study`."""

    title: str
    notes: str
    labels: Labels
    flows: Flows
    fits: Mapping[str, Fit]
    model: Model | None
    baseline: str
    baseline_notes: list[str]
    results: Mapping[str, Counterfactual]
    shocks: Mapping[str, Mapping[str, Any]]
    warnings: list[str]
    provenance: dict[str, Any]


def file_stem(scenario: str) -> str:
    return re.sub(r"[^\w]+", "-", scenario.lower()).strip("-")[:60] or "scenario"


def write_report(findings: Findings, folder: Path) -> list[str]:
    """The files appear together. They replace those of the last run here, and no others."""
    page = Page(findings.title)
    with whole_folder(folder, _REPORT, findings.provenance) as draft:
        _data(page, findings)
        if findings.fits:
            _estimates(page, findings, draft)
        if findings.model is not None:
            _model(page, findings, findings.model, draft)
        if findings.results:
            _scenarios(page, findings, draft)
        names = sorted([*(file.name for file in draft.iterdir()), "report.html", STUDY_RECORD])
        _provenance(page, findings, names)
        (draft / "report.html").write_text(page.html(), encoding="utf-8")
    return names


def check_report_folder(folder: Path, has_estimates: bool, scenarios: Collection[str]) -> None:
    """Refuse before a long run. A folder that no run made must be empty."""
    target = resolved(folder)
    is_ours = "versions" in (read_record(target / STUDY_RECORD) or {})
    if not is_ours and (target.is_file() or any(p.is_file() for p in target.glob("[!.]*"))):
        raise DataError(
            f"{folder} is in use, and not by a study. Give the results their own folder."
        )
    certain = ["report.html", *(f"{file_stem(name)}_changes.csv" for name in scenarios)]
    certain += TABLE_FILES if has_estimates else ()
    certain += _SCENARIO_FILES if scenarios else ()
    check_folder(folder, _REPORT, certain)


def _data(page: Page, findings: Findings) -> None:
    flows = findings.flows
    page.section("Data")
    if findings.notes:
        page.paragraph(findings.notes)
    periods = f", in {counted(len(flows.periods), 'period')}" if len(flows.periods) > 1 else ""
    periods += f", in {counted(len(flows.sectors), 'sector')}" if len(flows.sectors) > 1 else ""
    page.paragraph(
        f"The flows have {counted(len(flows), 'pair')} among {len(flows.locations):,} locations"
        f"{periods}; {int((table_of(flows).values('flow') > 0).sum()):,} are positive."
    )
    page.items(flows.notes)


def _estimates(page: Page, findings: Findings, draft: Path) -> None:
    fits, first = findings.fits, next(iter(findings.fits))
    draft_results(fits, draft, findings.labels)
    page.section("Estimates")
    page.table(table(fits, labels=findings.labels))
    page.facts([(name, fit.formula) for name, fit in fits.items()], as_code=True)
    page.items(f"{name}: {note}" for name, fit in fits.items() for note in fit.notes)
    captions = {
        "gravity": f"The estimate of “{first}” against its data. Where the model is right, the "
        "bins lie on the line.",
        "fitted": f"Observed against fitted flows, for “{first}”.",
    }
    for name, caption in captions.items():
        if (draft / f"{name}.png").exists():
            page.figure(draft / f"{name}.png", caption)


def _model(page: Page, findings: Findings, model: Model, draft: Path) -> None:
    page.section("Model")
    page.paragraph(f"{type(model).__name__}, starting from {findings.baseline}.")
    page.items(findings.baseline_notes)
    page.facts(
        (name, _parameter(value)) for name, value in model.parameters.items() if value is not None
    )
    try:
        fundamentals = model.fundamentals
    except OptionError as error:
        page.paragraph(f"Nothing is inverted. {error}")
        return
    bands = next((result.bands for result in findings.results.values()), None)
    write_spreadsheet(
        by_location(fundamentals, bands and bands.fundamentals), draft / "fundamentals.csv"
    )
    words = {name: name.replace("_", " ").capitalize() for name in fundamentals}
    note = "Across locations; fundamentals.csv has each. Only ratios of what is inverted matter."
    page.table(frame_table(percentiles(fundamentals), words, 3, "Fundamentals", note, None))
    places = findings.flows.locations
    if (
        "productivity" in fundamentals
        and has_coordinates(places)
        and fundamentals["productivity"].nunique() > 1
    ):
        ax = detached_axes(Canvas(places, None).size)
        save_figure(
            choropleth(fundamentals["productivity"], places, label="Productivity", ax=ax),
            draft / "productivity",
        )
        page.figure(
            draft / "productivity.png", "Productivity, as the model inverts it from the baseline."
        )


def _parameter(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_parameter(each)}" for key, each in value.items())
    if isinstance(value, pd.Series):
        return "by location"
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


def _scenarios(page: Page, findings: Findings, draft: Path) -> None:
    results, places = findings.results, findings.flows.locations
    page.section("Counterfactuals")
    page.table(summary := scenario_table(results, findings.labels))
    for name in _SCENARIO_FILES:
        summary.save(draft / name)

    def figure(stem: str, draw: Any, arguments: tuple[Any, ...], size: Any, caption: str) -> None:
        save_figure(draw(*arguments, ax=detached_axes(size)), draft / stem)
        page.figure(draft / f"{stem}.png", caption)

    rows = len(percent_welfare(results))
    if 1 < rows <= 20:
        figure(
            "welfare",
            plots.welfare,
            (results,),
            plots.intervals_size(rows),
            "The change in welfare.",
        )
    for name, result in results.items():
        stem, bands, variable = file_stem(name), result.bands, main_variables(result)[0]
        page.subsection(name)
        written = findings.shocks[name].items()
        page.facts(
            [(k, v if isinstance(v, str) else json.dumps(v)) for k, v in written], as_code=True
        )
        table = by_location(result.changes, bands and bands.changes)
        if isinstance(result.welfare, pd.Series) and result.welfare.index.equals(
            result.changes.index
        ):
            ends = bands and pd.concat({"welfare": bands.welfare}, axis=1)
            table = table.merge(by_location(result.welfare.to_frame("welfare"), ends))
        write_spreadsheet(table, draft / f"{stem}_changes.csv")
        if bands is not None:
            write_spreadsheet(bands.draws.reset_index(), draft / f"{stem}_draws.csv")
        if "tariff_revenue" in result.changes:
            _trade_policy(page, name, result, draft)
        words = in_words(variable)
        if has_coordinates(places):
            size = plots.map_size_with_bands(Canvas(places, None), bands is not None)
            figure(
                f"{stem}_map",
                plots.change_map,
                (result, variable),
                size,
                f"{name}: the change in {words} on the map.",
            )
        caption = (
            f"{name}: each location's change in {words}. {stem}_changes.csv has every variable."
        )
        figure(
            f"{stem}_changes",
            plots.changes,
            (result, variable),
            plots.changes_size(result),
            caption,
        )
        for swept in bands.swept if bands and isinstance(result.welfare, float) else ():
            figure(
                f"{stem}_{swept}",
                plots.sweep,
                (result, swept),
                (5.2, 3.6),
                f"{name}: welfare as {swept} varies.",
            )


def _trade_policy(page: Page, name: str, result: Counterfactual, draft: Path) -> None:
    stem, bands = file_stem(name), result.bands
    for kind in FURTHER_TABLES:
        if (own := getattr(result, kind)) is not None:
            numbers = by_location(own, bands and bands.table(kind))
            write_spreadsheet(numbers, draft / f"{stem}_{kind}.csv")
    if result.tariffs is not None:
        rates = (
            result.tariffs if bands is None else result.tariffs.join(bands.table("tariffs")["rate"])
        )
        words = {"rate": "Tariff", "lower": "Lower end", "upper": "Upper end"}
        page.table(frame_table(100 * rates, words, 1, "Chosen tariffs", "In percent.", None))
    if result.decomposition is not None:
        page.table(decomposition_table(result, title="Sources of the change in welfare"))
        ax = detached_axes(decomposition_size(len(result.changes)))
        save_figure(welfare_decomposition(result, ax=ax), draft / f"{stem}_decomposition")
        page.figure(
            draft / f"{stem}_decomposition.png", f"{name}: the sources of each gain or loss."
        )


def _provenance(page: Page, findings: Findings, names: list[str]) -> None:
    known = {*findings.flows.notes, *(note for fit in findings.fits.values() for note in fit.notes)}
    if others := [message for message in findings.warnings if message not in known]:
        page.section("Warnings")
        page.items(others)
    record = findings.provenance
    page.section("Provenance")
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    page.facts([("Seed", record["seed"]), ("Versions", versions), ("Files", ", ".join(names))])
    page.subsection("Inputs and their SHA-256")
    page.facts(record["inputs"].items(), as_code=True)
    page.subsection("Study file")
    page.code(record["study"])
