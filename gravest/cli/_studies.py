"""`gravest run` and `gravest init`."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gravest._base._errors import OptionError
from gravest._base._messages import Message
from gravest._base._output import whole_file

from ._options import takes_reading_options, uses_resources


@uses_resources
def run(
    study: Annotated[Path, Argument(metavar="STUDY.toml", help="As `gravest init` writes one.")],
    out: Annotated[
        Path | None, Option(help="The folder for the results, in place of the file's.")
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Check the file against its data, and stop.")
    ] = False,
) -> None:
    """Estimate, invert and solve what a study file names; write tables, figures and a report."""
    from gravest.cli.study._file import load_study
    from gravest.cli.study._keys import StudyError
    from gravest.cli.study._run import run_study

    try:
        loaded = load_study(study)
        print(run_study(loaded, out or loaded.out, check))
    except StudyError as error:
        raise StudyError(Message("{}: {}", study.name, error)) from None


@uses_resources
@takes_reading_options
def init(
    reading: dict[str, Any],
    out: Annotated[Path, Option(help="The study file to write.")] = Path("study.toml"),
) -> None:
    """Write a commented study file for a file of flows, guessing its columns."""
    from gravest.cli.study._first import first_study

    out = out.expanduser()
    if os.path.lexists(out):
        raise OptionError(f"{out} exists already. Remove it, or pass another --out.")
    text, remarks = first_study(reading, out)
    with whole_file(out, replace=False) as draft:
        draft.write_text(text, encoding="utf-8")
    print(f"Wrote {out}. Read it, then: gravest run {out}", *remarks, sep="\n")
