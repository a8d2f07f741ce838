"""The entry point: the commands, and how errors and warnings reach the terminal."""

import sys
import warnings
from typing import Annotated

import typer

from gravest._base._errors import GravestError, GravestWarning
from gravest._version import __version__

from ._data import data
from ._demo import demo
from ._describe import describe
from ._estimate import estimate
from ._messages import with_flags, with_keys
from ._studies import init, run

app = typer.Typer(
    help="Gravity equations on origin-destination flows.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(estimate)
app.command()(describe)
app.command()(init)
app.command()(run)
app.command()(demo)
app.add_typer(data, name="data")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gravest {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Options that come before the command."""


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 1 if the input cannot be used, and 2 if the command is misspelt."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    is_study = (sys.argv[1:] if arguments is None else arguments)[:1] == ["run"]
    spelt = with_keys if is_study else with_flags
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GravestWarning)
        try:
            app(arguments, prog_name="gravest")
        except GravestError as error:
            print(f"Error: {spelt(error)}", file=sys.stderr)
            sys.exit(1)
        except MemoryError:
            print("Error: out of memory. Try a lower --memory, or fewer pairs.", file=sys.stderr)
            sys.exit(1)
        except SystemExit as done:
            # A failed run shows its error alone.
            for warning in [] if done.code else caught:
                print(f"Warning: {spelt(warning.message)}", file=sys.stderr)
            raise
