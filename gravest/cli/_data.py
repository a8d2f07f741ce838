"""`gravest data`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import gravest as gv

data = Typer(help="Download public data sets.", no_args_is_help=True, rich_markup_mode=None)


@data.command("list")
def list_data() -> None:
    """Show the data sets."""
    from gravest.data.sources._download import catalogue

    for name, entry in catalogue().items():
        print(f"{name:12} {entry['about']}")


@data.command()
def get(
    names: Annotated[list[str], Argument(metavar="NAME", help="From `gravest data list`, or all.")],
    to: Annotated[
        Path | None, Option(help="The folder. Default: GRAVEST_DATA, or data_raw.")
    ] = None,
    mirror: Annotated[str | None, Option(help="A server to use in place of GitHub.")] = None,
) -> None:
    """Download data sets, check their hashes and convert them."""
    from gravest.data.sources._download import catalogue

    for name in catalogue() if names == ["all"] else names:
        print(f"{name} is in {gv.get_data(name, to, mirror=mirror)}")
