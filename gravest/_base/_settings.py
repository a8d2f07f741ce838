"""The executor, memory budget, limits and checkpoint folder in force."""

import numbers
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TypedDict

from ._cluster import Cluster, Executor
from ._errors import DataError, GravestError, OptionError, require_count, require_keywords
from ._limits import Limits, default_limits
from ._messages import HigherLimit, Message, joined
from ._output import PathLike

_LARGEST_DEFAULT = 8e9
_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


class Running(TypedDict, total=False):
    """The keywords of every long job; `resources` describes them."""

    executor: Executor
    checkpoint: PathLike | None


@dataclass(frozen=True)
class Settings:
    threads: int | None = None
    cluster: Cluster | None = None
    memory: float | None = None
    checkpoint: Path | None = None
    limits: Limits | None = None


_DEFAULTS = Settings()
_IN_FORCE: ContextVar[Settings] = ContextVar("gravest settings", default=_DEFAULTS)


def settings() -> Settings:
    return _IN_FORCE.get()


@contextmanager
def in_force(chosen: Settings) -> Iterator[None]:
    token = _IN_FORCE.set(chosen)
    try:
        yield
    finally:
        _IN_FORCE.reset(token)


@contextmanager
def resources(
    executor: Executor = None,
    *,
    memory: float | str | None = None,
    checkpoint: PathLike | None = None,
    limits: Mapping[str, float] | None = None,
) -> Iterator[None]:
    """Say what the calls inside a `with` block may use. None leaves a setting as it is.

        with gv.resources(client, memory="2GB", checkpoint="berlin-run"):
            fit = gv.ppml("flow ~ minutes | origin + destination", gv.read_flows(...))

    Args:
        executor: A number of threads, or a `dask.distributed.Client`. The default is a thread
            for each core. Results do not depend on it.
        memory: Bytes, or text such as "2GB". Pairs that would not fit in it are computed tile
            by tile. The default is `GRAVEST_MEMORY`, or half of the machine's, up to 8 GB.
        checkpoint: A folder for finished batches, from which an interrupted run resumes.
        limits: Other limits on the size of inputs, by name, such as `{"draws": 1_000_000}`.
            The default is `GRAVEST_LIMITS`, or the values on the manual's page on limits.
    """
    chosen = settings()
    if limits is not None:
        chosen = replace(chosen, limits=limits_in_force().changed(limits, "limits"))
    if memory is not None:
        chosen = replace(chosen, memory=_bytes(memory, "memory"))
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise OptionError(f"checkpoint is the path of a folder, not {checkpoint!r}.")
        chosen = replace(chosen, checkpoint=Path(checkpoint).expanduser().absolute())
    if isinstance(executor, numbers.Integral) and int(executor) > 0:
        chosen = replace(chosen, threads=int(executor), cluster=None)
    elif executor is not None and (chosen.cluster is None or chosen.cluster.client is not executor):
        chosen = replace(chosen, cluster=Cluster(executor))
    with in_force(chosen):
        yield


def running_as(keywords: Running) -> AbstractContextManager[None]:
    """The resources that a job's own keywords ask for."""
    require_keywords(keywords, Running)
    return resources(**keywords)


def limits_in_force() -> Limits:
    return settings().limits or default_limits()


def require_within(
    limit: str,
    size: float,
    problem: str,
    error: type[GravestError] = OptionError,
    way_out: str = "",
) -> None:
    """`problem` starts the message, as in "There are 5,000 terms"."""
    if size > (allowed := getattr(limits_in_force(), limit)):
        excess = f"{problem}, and the limit {limit!r} is {allowed:,}."
        remedy = Message(
            "If that is meant, raise it with {} or GRAVEST_LIMITS={}=...", HigherLimit(limit), limit
        )
        raise error(joined([excess, way_out, remedy]))


def require_limited(limit: str, name: str, value: int, least: int = 0) -> None:
    """An argument that counts something is a whole number from `least` to the limit."""
    require_count(name, value, least)
    require_within(limit, value, f"{name} is {value:,}")


def require_pairs(count: int, subject: str, way_out: str = "") -> None:
    """`subject` starts the message, as in "The matrix has"."""
    require_within("pairs", count, f"{subject} {count:,} pairs", DataError, way_out)


def memory_budget() -> float:
    if (given := settings().memory) is not None:
        return given
    if text := os.environ.get("GRAVEST_MEMORY"):
        return _bytes(text, "GRAVEST_MEMORY")
    return min(machine_memory() / 2, _LARGEST_DEFAULT)


@cache
def machine_memory() -> int:
    import psutil

    total = psutil.virtual_memory().total
    # In a container, the limit of its control group may be the lower one.
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total


def thread_count() -> int:
    if (given := settings().threads) is not None:
        return given
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Job schedulers and process pools announce a smaller share of the cores this way.
    # Starting a local Dask cluster sets it here too, but means it for the workers.
    environment = _first_environment() if "distributed" in sys.modules else os.environ
    allowed = environment.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(allowed)) if allowed.isdigit() else cores or 1)


@cache
def _first_environment() -> dict[str, str]:
    import psutil

    return psutil.Process().environ()


def _bytes(size: object, name: str) -> float:
    if found := re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt])(i?)b?\s*", str(size).lower()):
        size = float(found[1]) * (1024 if found[3] else 1000) ** _UNITS[found[2]]
    # A small number is more likely gigabytes than bytes.
    if not isinstance(size, numbers.Real) or not float(size) >= 1000:
        raise OptionError(f"{name} is a size such as '2GB' or '500MB', not {size!r}.")
    return float(size)
