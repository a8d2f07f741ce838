"""The tables and figures of `gravest describe`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gravest._base._errors import collecting
from gravest._base._output import PathLike, Writer, whole_folder
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._periods import period_text, spread
from gravest.data.places._distance import has_coordinates
from gravest.reporting.plots import _flows as _flow_plots
from gravest.reporting.plots import _maps
from gravest.reporting.plots.drawing._axes import detached_axes, save_figure
from gravest.reporting.tables._frame_table import frame_table, percentiles
from gravest.reporting.tables._table import Table, write_spreadsheet

from ._unrecorded import unrecorded_files

_TABLES = {
    "summary": "Size and granularity of the flows",
    "sectors": "Size and granularity by sector",
    "openness": "Openness across locations",
    "transitions": "Transitions between periods",
    "decomposition": "Employment relative to the median location, by source",
    "decomposition_change": "Change in employment, by source",
}
_FIGURES = (
    "flow_sizes",
    "own_shares",
    "transitions",
    "decomposition",
    "flow_map",
    "employment_map",
)
_PERIODS_ON_A_PAGE = 3
_SOME_PERIODS = "The CSV file has every period."
DESCRIPTION_FILES = (
    *(f"{name}.{ending}" for name in _TABLES for ending in ("tex", "html", "md", "csv")),
    *(f"{name}.{ending}" for name in _FIGURES for ending in ("png", "pdf")),
    "by_location.csv",
)
_DESCRIPTION = Writer(
    ".gravest-describe.json",
    may_write=lambda name: name in DESCRIPTION_FILES,
    recognize=lambda folder: unrecorded_files(folder, DESCRIPTION_FILES),
)


def description_tables(flows: Flows, sampling_rate: float) -> dict[str, Table]:
    """Those that apply. A panel's tables across locations are of its last period."""
    with collecting():
        summary = flows.describe(sampling_rate=sampling_rate)
    latest = _latest(flows)
    is_panel = len(flows.periods) > 1
    when = f"In {period_text(flows.periods[-1])}." if is_panel else ""
    shown = summary[spread(list(summary.columns), _PERIODS_ON_A_PAGE)].dropna(how="all")
    remarks = [summary.attrs["warning"], shown.shape[1] < summary.shape[1] and _SOME_PERIODS]
    frames = {
        "summary": (shown.rename(columns=period_text), " ".join(filter(None, remarks))),
        "openness": (percentiles(latest.by_location()), when),
    }
    if is_panel:
        before, after = flows.periods[-2:]
        start, end = period_text(before), period_text(after)
        note = f"Of the pairs with each flow in {start} (rows), the shares by flow in {end}."
        frames["transitions"] = flows.transitions(), note
    if _has_own_flows(flows):
        frames["decomposition"] = percentiles(latest.decompose_employment()), when
        if is_panel and len(flows.filter(periods=before).locations) == len(latest.locations) == len(
            flows.locations
        ):
            change = percentiles(flows.decompose_employment_change())
            frames["decomposition_change"] = change, f"From {start} to {end}."
    tables = {
        name: frame_table(
            frame, None, 0 if "decomposition" in name else 3, _TABLES[name], note, None
        )
        for name, (frame, note) in frames.items()
    }
    return tables | {"summary": replace(tables["summary"], _numbers=summary.reset_index())}


def sector_table(flows: Flows, sampling_rate: float) -> Table:
    """A row for each sector, in the last period."""
    with collecting():
        summary = _latest(flows).describe(sampling_rate=sampling_rate)
    summary.columns = summary.columns.get_level_values("sector").map(period_text)
    when = f"In {period_text(flows.periods[-1])}." if len(flows.periods) > 1 else ""
    shown = summary.loc[["pairs", "total_flow", "own_share", "zero_share"]].dropna(how="all")
    return frame_table(shown.T, None, 3, _TABLES["sectors"], when, None)


def write_description(flows: Flows, tables: dict[str, Table], folder: PathLike) -> list[str]:
    latest = _latest(flows)
    figures: dict[str, tuple[Callable[..., Any], list[Any]]] = {
        "flow_sizes": (_flow_plots.flow_sizes, [latest])
    }
    by_location = latest.by_location()
    if _has_own_flows(flows):
        figures["decomposition"] = _flow_plots.decomposition, [latest.decompose_employment()]
        shares = flows.by_location()["own_share_of_residents"]
        if (
            shares.groupby(level=0).nunique().min() if len(flows.periods) > 1 else shares.nunique()
        ) > 2:
            figures["own_shares"] = _flow_plots.distribution, [flows]
    if "transitions" in tables:
        figures["transitions"] = _flow_plots.transitions, [flows]
    if has_coordinates(flows.locations) and by_location["grubel_lloyd"].notna().any():
        figures["flow_map"] = _maps.flow_map, [latest]
        ratio = by_location["employment_over_residents"]
        figures["employment_map"] = _maps.choropleth, [ratio, latest]
    with whole_folder(folder, _DESCRIPTION) as draft:
        for name in DESCRIPTION_FILES:
            if Path(name).stem in tables and Path(name).suffix not in (".png", ".pdf"):
                tables[Path(name).stem].save(draft / name)
        write_spreadsheet(flows.by_location().reset_index(), draft / "by_location.csv")
        for name, (draw, arguments) in figures.items():
            save_figure(draw(*arguments, ax=detached_axes()), draft / name)
        return sorted(file.name for file in draft.iterdir())


def _has_own_flows(flows: Flows) -> bool:
    latest = table_of(flows).latest()
    return bool((latest.pairs.own(latest.values("flow")) > 0).any())


def _latest(flows: Flows) -> Flows:
    return flows.filter(periods=flows.periods[-1]) if len(flows.periods) > 1 else flows
