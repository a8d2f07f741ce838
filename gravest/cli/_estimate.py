"""`gravest estimate` and `gravest demo`."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import gravest as gv

from ._messages import with_flags
from ._reading import protect_inputs, reads_flows

if TYPE_CHECKING:
    from gravest.reporting._labels import Fits

_LABELS = {"log(distance)": "Log distance"}


@reads_flows
def estimate(
    flows: Any,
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
    from gravest.reporting._folder import RESULT_FILES

    if out is not None:
        protect_inputs(inputs, out, RESULT_FILES)
    flows = flows.filter(positive=True) if positive else flows
    is_named = vcov.lower() in ("iid", "hetero", "hc1", "robust", "dyadic")
    with warnings.catch_warnings():
        # The fits keep these as notes, which are printed with the table.
        warnings.filterwarnings("ignore", "Dropped", gv.GravestWarning)
        fits = [
            getattr(gv, _choose(estimator, text))(
                text,
                flows,
                vcov=vcov if is_named else {"CRV1": vcov},
                ssc=ssc,
                weights=weights,
                offset=offset,
                exposure=exposure,
                keep_singletons=keep_singletons,
            )
            for text in formula or [_default_formula(flows, estimator)]
        ]
    _report(flows, fits, out)


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("gravest-demo"),
) -> None:
    """Run the main job offline, on US flights in 2008."""
    from gravest.data._bundled import FLIGHTS_CREDIT

    flows = gv.load_flights()
    model = "log(distance) | origin + destination"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped", gv.GravestWarning)
        fits = {
            "PPML": gv.ppml(f"flow ~ {model}", flows),
            "PPML, no zeros": gv.ppml(f"flow ~ {model}", flows.filter(positive=True)),
            "OLS": gv.ols(f"log(flow) ~ {model}", flows),
        }
    _report(flows, fits, out, "Flights between US airports, 2008", FLIGHTS_CREDIT)


def _default_formula(flows: Any, estimator: str) -> str:
    outcome = "log(flow)" if estimator == "ols" else "flow"
    period = f"^`{flows.period}`" if len(flows.periods) > 1 else ""
    period = period.replace("`", "") if period[2:-1].isidentifier() else period
    return f"{outcome} ~ log(distance) | origin{period} + destination{period}"


def _choose(estimator: str, formula: str) -> str:
    if estimator != "auto":
        return estimator
    if not re.match(r"\s*(np\.)?(log\w*|asinh|arcsinh)\(", formula):
        return "ppml"
    return "iv" if formula.count("~") > 1 else "ols"


def _report(
    flows: Any, fits: "Fits", out: Path | None, title: str | None = None, notes: str = ""
) -> None:
    from gravest.reporting._labels import named_fits

    options: dict[str, Any] = {"labels": _LABELS, "title": title, "notes": notes}
    written = gv.write_results(fits, out, **options) if out else []
    print(with_flags(repr(flows)), end="\n\n")
    print(gv.table(fits, **options), end="\n\n")
    for number, fit in enumerate(named_fits(fits)[0], 1):
        for note in (note for note in fit.notes if note.startswith("Dropped")):
            print(f"({number}) {note}")
    if written:
        print(f"\nWrote to {out}: {', '.join(path.name for path in written)}")
