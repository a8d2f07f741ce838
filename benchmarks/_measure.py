"""Run one measurement in a fresh process, so that peak memory is that job's alone."""

import multiprocessing
import platform
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Measured(NamedTuple):
    seconds: float
    peak_mb: float
    result: Any


def measure(job: Callable[[], Any]) -> Measured:
    """Time a job. The peak is the whole process's, with its libraries and data (Linux only)."""
    Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    result = job()
    seconds = time.perf_counter() - start
    status = Path("/proc/self/status").read_text()
    return Measured(seconds, int(status.split("VmHWM:")[1].split()[0]) / 1000, result)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GiB, "
        f"Python {platform.python_version()}"
    )


def report(checks: list[tuple[str, bool]]) -> int:
    """Print each target with its verdict, and give the exit status."""
    for text, met in checks:
        print(f"{'met   ' if met else 'MISSED'}  {text}")
    return 0 if all(met for _, met in checks) else 1
