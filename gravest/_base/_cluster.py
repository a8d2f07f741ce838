"""Submit batches to a dask.distributed client, which does all the scheduling.

Inputs travel as the results of tasks, and are not scattered: the scheduler can then make them
again when the worker that held them dies.
"""

import ctypes
import io
import os
import pickle
import platform
import warnings
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

from ._errors import OptionError

if TYPE_CHECKING:
    from distributed import Client

Executor: TypeAlias = "int | Client | None"
# As in malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


class Resident:
    """Large and never changed: sent to a cluster once, however many jobs refer to it."""

    digest = b""  # Its hash, once a checkpoint has needed it.


class Cluster:
    def __init__(self, client: "Client") -> None:
        if not any(kind.__module__.startswith("distributed.") for kind in type(client).__mro__) or (
            not hasattr(client, "nthreads")
        ):
            raise OptionError(
                f"executor is a positive number of threads or a dask.distributed.Client, not "
                f"{client!r}."
            )
        if client.status != "running":
            raise OptionError(f"The executor's Client is {client.status}.")
        self.client = client
        # Each object is kept beside its future, so that its id is not used again.
        self._residents: dict[int, tuple[Resident, Any]] = {}

    def threads(self) -> int:
        return sum(self.client.nthreads().values())

    def submitter(self, job: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Send a job with its inputs; gives the function that starts one batch of it."""
        residents: dict[int, Any] = {}
        payload = self._send(bytes, _dumps(job, lambda each: self._resident(each, residents)))

        def submit(batch: Any) -> Any:
            arguments = payload, list(residents), _dumps(batch), *residents.values()
            return self._send(gravest_batch, *arguments)

        return submit

    def _resident(self, each: Resident, used: dict[int, Any]) -> int:
        if id(each) not in self._residents:
            self._residents[id(each)] = each, self._send(pickle.loads, _dumps(each))
        used[id(each)] = self._residents[id(each)][1]
        return id(each)

    def _send(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False)


def gravest_batch(payload: bytes, keys: list[int], batch: bytes, *residents: Resident) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> Resident:
            return residents[keys.index(key)]

    _keep_freed_memory()
    return Unpickler(io.BytesIO(payload)).load()(pickle.loads(batch))


@cache
def _keep_freed_memory() -> None:
    """Dask has glibc return all freed memory at once, so that each tile would be paged in anew,
    at three times the cost. These are the limits to which glibc's own defaults grow.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**26)
        mallopt(_MMAP_THRESHOLD, 2**25)


def _dumps(value: Any, key_of: Callable[[Resident], int] | None = None) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, each: Any) -> int | None:
            return key_of(each) if key_of and isinstance(each, Resident) else None

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()
