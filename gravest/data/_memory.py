"""Refuse a job that cannot fit in memory before it starts."""

from contextlib import suppress
from pathlib import Path

from gravest._errors import DataError

# Below this it is not worth asking the system.
_ALWAYS_FITS = 200_000_000


def available_memory() -> int:
    import psutil

    available = psutil.virtual_memory().available
    # In a container, the limit of its control group may be the lower one.
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path(limit).read_text()))
    return available


def require_memory(needed: float, job: str, way_out: str) -> None:
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        raise DataError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is free. {way_out}"
        )
