"""Refuse a request that cannot fit in memory before anything is allocated."""

import os
from functools import cache
from pathlib import Path

ASSUMED_BYTES = 16 * 2**30  # where the system does not say
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than this machine has."""


@cache
def total_memory() -> int:
    """Bytes of physical memory, or the container's limit if that is lower."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = ASSUMED_BYTES
    try:
        return min(physical, int(CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def require_memory(numbers: float, what: str, mend: str) -> None:
    """Raise unless this many float64 numbers fit."""
    if 8 * numbers > total_memory():
        raise TooLargeError(
            f"{what} needs about {8 * numbers / 2**30:,.1f} GB of memory, "
            f"and this machine has {total_memory() / 2**30:,.1f} GB. {mend}"
        )
