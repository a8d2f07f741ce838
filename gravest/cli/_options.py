"""Groups of options that several commands share."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gravest as gv
from gravest._base._limits import Limits, parse_limits

from ._reading import input_files, read

Command = Callable[..., None]
_CONNECT_SECONDS = 10


@contextmanager
def _resources(
    scheduler: Annotated[
        str | None, Option(help="A Dask scheduler's address, or a number of local threads.")
    ] = None,
    memory: Annotated[str | None, Option(help="The memory budget, such as 2GB.")] = None,
    checkpoint: Annotated[
        Path | None, Option(help="A folder from which an interrupted run resumes.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Raise a limit on the size of inputs, as in draws=1e6."),
    ] = None,
) -> Iterator[None]:
    limits: Any = parse_limits(",".join(limit or []))
    Limits().changed(limits, "--limit")
    with ExitStack() as stack:
        executor: Any = scheduler and (
            int(scheduler) if scheduler.isdigit() else stack.enter_context(_connect(scheduler))
        )
        with gv.resources(executor, memory=memory, checkpoint=checkpoint, limits=limits):
            yield


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise gv.OptionError(
            "--scheduler needs Dask: install gravest with its extra [cluster]."
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise gv.OptionError(f"No Dask scheduler answers at {address}: {error}") from None


def uses_resources(command: Command) -> Command:
    """Give a command --scheduler, --memory, --checkpoint and --limit, and run it within them."""
    shared = inspect.signature(_resources).parameters

    @functools.wraps(command)
    def run(**options: Any) -> None:
        with _resources(**{name: options.pop(name) for name in shared}):
            command(**options)

    return _with_parameters(
        run, [*inspect.signature(command).parameters.values(), *shared.values()]
    )


def takes_reading_options(command: Command, passed: int = 1) -> Command:
    """Give a command the options of `read`, as a dictionary in its first argument."""
    reading = inspect.signature(read).parameters
    own = list(inspect.signature(command).parameters.values())[passed:]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        given = {name: options.pop(name) for name in reading}
        command(given, **options)

    first = list(reading.values())
    return _with_parameters(run, [*first[:5], *own, *first[5:]])


def reads_flows(command: Command) -> Command:
    """The same, but the command gets the flows and the files that they came from."""

    @functools.wraps(command)
    def run(given: dict[str, Any], **options: Any) -> None:
        command(read(**given), input_files(given), **options)

    return uses_resources(takes_reading_options(run, passed=2))


def _with_parameters(run: Any, parameters: list[inspect.Parameter]) -> Command:
    run.__signature__ = inspect.Signature(
        [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
    )
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
