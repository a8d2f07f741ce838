"""Refuse a job that cannot fit in memory before it starts."""

from ._errors import DataError
from ._messages import Message
from ._settings import machine_memory

# Below this it is not worth asking the system.
_ALWAYS_FITS = 200_000_000


def available_memory() -> int:
    import psutil

    free = min(psutil.virtual_memory().available, machine_memory())
    if hasattr(psutil, "RLIMIT_AS"):
        # Job schedulers cap the address space, as `ulimit -v` does.
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            return min(free, cap)
    return free


def require_memory(needed: float, job: str, way_out: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        problem = (
            f"needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free"
        )
        raise DataError(Message("{} {}. {}", job, problem, way_out))
