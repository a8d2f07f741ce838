"""`gravest describe`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gravest as gv
from gravest._base._errors import warn

from ._messages import with_flags
from ._options import reads_flows
from ._reading import protect_inputs


@reads_flows
def describe(
    flows: "gv.Flows",
    inputs: list[Path],
    out: Annotated[Path | None, Option(help="The folder for tables and figures.")] = None,
    sampling_rate: Annotated[
        float, Option(help="For a weighted survey, the share sampled, such as 0.05.")
    ] = 1.0,
) -> None:
    """Describe a file of flows: zeros, small counts, openness and persistence."""
    from gravest.data.flows._flows import table_of
    from gravest.reporting.report._description import (
        DESCRIPTION_FILES,
        description_tables,
        sector_table,
        write_description,
    )

    if out is not None:
        protect_inputs(inputs, out, DESCRIPTION_FILES)
    summed = flows.sum_sectors() if flows.sectors else flows
    tables = description_tables(summed, sampling_rate)
    if len(flows.sectors) > 1:
        warn("Except for the table by sector, this describes the sum of all sectors.")
        tables["sectors"] = sector_table(flows, sampling_rate)
    written = write_description(summed, tables, out) if out else []
    print(with_flags(table_of(flows).summary()), *tables.values(), sep="\n\n")
    if written:
        print(f"\nWrote to {out}: {', '.join(written)}")
