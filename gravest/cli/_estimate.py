"""`gravest estimate`."""

import re
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import gravest as gv
from gravest._base._errors import collecting, warn
from gravest._base._messages import Topic, parts_of
from gravest._base._output import check_folder

from ._messages import with_flags
from ._options import reads_flows
from ._reading import protect_inputs

if TYPE_CHECKING:
    from gravest.reporting._labels import Fits

LABELS = {"log(distance)": "Log distance", "log(commuting_cost)": "Log commuting cost"}


@reads_flows
def estimate(
    flows: "gv.Flows",
    inputs: list[Path],
    out: Annotated[
        Path | None, Option(help="The folder for tables, fixed effects and figures.")
    ] = None,
    formula: Annotated[
        list[str] | None,
        Option(
            help="Calls the columns origin, destination, flow and distance. Repeat it for more "
            "columns in the table. Default: 'flow ~ log(distance) | origin + destination'."
        ),
    ] = None,
    estimator: Annotated[
        Literal["auto", "ppml", "ols", "iv", "gamma"],
        Option(help="auto is OLS or 2SLS for an outcome in logs, and PPML otherwise."),
    ] = "auto",
    vcov: Annotated[
        str, Option(help="iid, hetero, dyadic, or the columns to cluster by.")
    ] = "origin+destination",
    ssc: Annotated[
        Literal["fixest", "stata", "none"], Option(help="Small-sample corrections.")
    ] = "fixest",
    weights: Annotated[str | None, Option(help="A column of weights.")] = None,
    offset: Annotated[str | None, Option(help="A column added to the index.")] = None,
    exposure: Annotated[
        str | None, Option(help="A column whose log is added to the index.")
    ] = None,
    positive: Annotated[bool, Option("--positive", help="Drop the zero flows.")] = False,
    keep_singletons: Annotated[
        bool, Option("--keep-singletons", help="Keep rows alone in a level.")
    ] = False,
) -> None:
    """Estimate a gravity equation from a file of flows; print its table and write the results."""
    if out is not None:
        from gravest.reporting.report._folder import RESULT_FILES, RESULTS, TABLE_FILES

        protect_inputs(inputs, out, RESULT_FILES)
        check_folder(out, RESULTS, TABLE_FILES)
    flows = flows.filter(positive=True) if positive else flows
    options: dict[str, Any] = {"weights": weights, "offset": offset, "exposure": exposure}
    options |= {"vcov": vcov, "ssc": ssc, "keep_singletons": keep_singletons}
    period = flows.period if len(flows.periods) > 1 else None
    with collecting() as messages:
        fits = [
            fit_formula(flows, text, estimator, **options)
            for text in formula or [default_formula(estimator, period, len(flows.sectors) > 1)]
        ]
    for message in filterfalse(tells_of_dropped_rows, messages):
        warn(message)
    written = gv.write_results(fits, out, labels=LABELS) if out else []
    print_results(flows, fits)
    if out:
        print_written(out, written)


def fit_formula(
    flows: "gv.Flows",
    formula: str,
    estimator: str = "auto",
    vcov: str = "origin+destination",
    positive: bool = False,
    **options: Any,
) -> "gv.Fit":
    flows = with_location_columns(flows, re.findall(r"\w+", f"{formula} {vcov}"))
    flows = flows.filter(positive=True) if positive else flows
    return getattr(gv, estimator_for(estimator, formula))(
        formula, flows, vcov=vcov_from(vcov), **options
    )


def with_location_columns(flows: "gv.Flows", wanted: list[str]) -> "gv.Flows":
    """Join the locations' columns that are asked for as `origin_x` or `destination_x`."""
    for name in flows.locations.columns:
        both = {f"origin_{name}", f"destination_{name}"}
        if both & set(wanted) and not both & set(flows.columns):
            flows = flows.join_locations(name)
    return flows


def vcov_from(text: str) -> str | dict[str, str]:
    return text if text.lower() in ("iid", "hetero", "hc1", "robust", "dyadic") else {"CRV1": text}


def default_formula(estimator: str, period: str | None, by_sector: bool = False) -> str:
    outcome = "log(flow)" if estimator == "ols" else "flow"
    by = "" if period is None else f"^{period}" if period.isidentifier() else f"^`{period}`"
    by += "^sector" if by_sector else ""
    return f"{outcome} ~ log(distance) | origin{by} + destination{by}"


def estimator_for(estimator: str, formula: str) -> str:
    if estimator != "auto":
        return estimator
    if not re.match(r"\s*(np\.)?(log\w*|asinh|arcsinh)\(", formula):
        return "ppml"
    return "iv" if formula.count("~") > 1 else "ols"


def print_results(
    flows: "gv.Flows", fits: "Fits", title: str | None = None, notes: str = ""
) -> None:
    from gravest.data.flows._flows import table_of
    from gravest.reporting._labels import named_fits

    print(with_flags(table_of(flows).summary()), end="\n\n")
    print(gv.table(fits, labels=LABELS, title=title, notes=notes), end="\n\n")
    for number, fit in enumerate(named_fits(fits)[0], 1):
        for note in filter(tells_of_dropped_rows, fit.notes):
            print(f"({number}) {note}")


def tells_of_dropped_rows(message: str) -> bool:
    """The fits keep these as notes, which are shown with the table and not as warnings."""
    return Topic.DROPPED_ROWS in parts_of(message)


def print_written(out: Path, written: list[Path]) -> None:
    print(f"\nWrote to {out}: {', '.join(path.name for path in written)}")
