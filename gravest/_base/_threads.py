"""Our own threads, and BLAS kept to one while they run."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from ._settings import Settings, in_force, settings, thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
_WORTHWHILE = 400_000


class _BlasLimit:
    """The limit is the whole process's, so the last thread to leave lifts it."""

    def __init__(self) -> None:
        self.controller, self.lock, self.users = ThreadpoolController(), threading.Lock(), 0
        self.limit: Any = None


_BLAS = _BlasLimit()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The products are many and small, so waking BLAS's threads costs more than it saves."""
    blas = _BLAS
    with blas.lock:
        if not blas.users:
            blas.limit = blas.controller.limit(limits=1, user_api="blas")
        blas.users += 1
    try:
        yield
    finally:
        with blas.lock:
            blas.users -= 1
            if not blas.users:
                blas.limit.restore_original_limits()


@cache
def pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "gravest")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=pool.cache_clear)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], size: int = _WORTHWHILE
) -> list[Result]:
    """For pieces of arrays that are in this process's memory. The caller's thread works too.

    `size` is the number of values that each piece has, if that may be too few to gain.
    """
    threads = thread_count() if len(items) > 1 and size >= _WORTHWHILE else 1
    if threads == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))

    def work() -> None:
        with in_force(Settings(threads=1, memory=settings().memory, limits=settings().limits)):
            for position in waiting:
                results[position] = function(items[position])

    helpers = [
        pool(threads).submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1)
    ]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def chunks(length: int) -> list[slice]:
    """Pieces of an array that are each worth a thread's while."""
    return [slice(start, start + _WORTHWHILE) for start in range(0, length, _WORTHWHILE)]
