"""Run the batches of a job on the executor in force, and give their results in order."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numpy as np

from . import _checkpoints
from ._checkpoints import Finished, fingerprint
from ._errors import collecting, warn
from ._progress import Pace, with_bar
from ._settings import Settings, in_force, limits_in_force, memory_budget, settings, thread_count
from ._threads import pool, single_threaded

Batch = TypeVar("Batch")
Arrays = Sequence[np.ndarray]


def run_batches(
    job: Callable[[Batch], Arrays],
    batches: Sequence[Batch],
    description: str | None = None,
    *,
    bytes_each: float = 0,
    checkpointed: bool = True,
    pace: Callable[[int, int], Pace] | None = None,
) -> Iterator[Arrays]:
    """`job` holds the inputs that the batches share, and must pickle.

    `bytes_each` is the memory that a running batch takes, which may leave room for fewer threads.
    `pace` times the batches, given how many are to be computed and how many run at once.
    """
    folder = settings().checkpoint if checkpointed else None
    shared = folder and fingerprint(job)
    files = [folder and folder / f"{fingerprint(shared, batch)}.npz" for batch in batches]
    kept = [file is not None and file.exists() for file in files]
    said: set[str] = set()
    with ExitStack() as cleanup:
        missing = [batch for batch, known in zip(batches, kept, strict=True) if not known]
        threads = int(min(thread_count(), memory_budget() / max(bytes_each, 1)))
        computed = _compute(job, missing, threads, cleanup)
        cluster = settings().cluster if len(missing) > 1 else None
        at_once = threads if cluster is None else cluster.threads()
        pace = pace or partial(Pace, f"{description or 'Computing'}: this")
        timer = pace(len(missing), max(at_once, 1))
        steps = list(zip(batches, files, kept, strict=True))
        for batch, file, known in with_bar(steps, description) if description else steps:
            if (finished := _checkpoints.load(file) if file and known else None) is None:
                finished = _finish(job, batch) if known else next(computed)
                timer.step()
                if file:
                    _checkpoints.save(file, finished)
            for message in finished.warnings:
                if message not in said:
                    said.add(message)
                    warn(message)
            yield finished.arrays


def remembered(job: Callable[[], Arrays]) -> Arrays:
    """One step of a long job, which a checkpoint spares the next run."""
    if (folder := settings().checkpoint) is None:
        return job()
    if (finished := _checkpoints.load(file := folder / f"{fingerprint(job)}.npz")) is None:
        _checkpoints.save(file, finished := Finished(job(), []))
    return finished.arrays


def in_batches(items: Any, size: int) -> list[Any]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _compute(
    job: Callable[[Batch], Arrays], batches: list[Batch], threads: int, cleanup: ExitStack
) -> Iterator[Finished]:
    alone = Settings(threads=1, memory=memory_budget(), limits=limits_in_force())
    task, cluster = partial(_finish_alone, job, alone), settings().cluster
    # A lone batch runs here, where its own tiles can use the executor.
    if len(batches) < 2 or (cluster is None and threads < 2):
        yield from (_finish(job, batch) for batch in batches)
        return
    if cluster is not None:
        submit, window = cluster.submitter(task), 4 * cluster.threads() + 16
    else:
        cleanup.enter_context(single_threaded())
        submit, window = partial(pool(threads).submit, task), 2 * threads + 2
    running: deque[Any] = deque()
    cleanup.callback(lambda: [future.cancel() for future in running])
    for batch in batches:
        running.append(submit(batch))
        if len(running) >= window:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _finish(job: Callable[[Batch], Arrays], batch: Batch) -> Finished:
    with collecting() as messages:
        return Finished(job(batch), messages)


def _finish_alone(job: Callable[[Batch], Arrays], alone: Settings, batch: Batch) -> Finished:
    """Beside other batches, one starts no threads of its own."""
    with in_force(alone), single_threaded():
        return _finish(job, batch)
