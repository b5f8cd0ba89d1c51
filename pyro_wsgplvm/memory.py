"""Refuse a request that cannot fit in memory before anything is allocated."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

ASSUMED_BYTES = 16 * 2**30  # an ordinary laptop's memory, for a system that does not say
BYTES_PER_NUMBER = 8  # float64
CGROUP_MOUNT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than this machine has."""


def require_memory(numbers: float, what: str, mend: str) -> None:
    """Raise `TooLargeError` unless this many float64 numbers fit in memory.

    Args:
        numbers: How many numbers must be held at once.
        what: The subject of the message, such as "The covariance of 90,000 channels".
        mend: A sentence that says what the user can do about it.
    """
    needed = BYTES_PER_NUMBER * numbers
    if needed > total_memory():
        raise TooLargeError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, "
            f"and this machine has {total_memory() / 2**30:,.1f} GB. {mend}"
        )


@cache
def total_memory() -> int:
    """Return the bytes of physical memory, or the limit of a container or a cluster job if that is lower."""
    return min([_physical_memory() or ASSUMED_BYTES, *_cgroup_limits()])


class _WindowsMemoryStatus(ctypes.Structure):
    """The MEMORYSTATUSEX record of the Windows API."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    """Return the machine's memory in bytes, or 0 if the system does not say."""
    if sys.platform == "win32":
        status = _WindowsMemoryStatus(length=ctypes.sizeof(_WindowsMemoryStatus))
        ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return status.total_physical
    try:
        return max(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0)
    except (AttributeError, ValueError, OSError):
        return 0


def _cgroup_limits() -> Iterator[int]:
    """Yield the limit in bytes of each Linux control group that holds this process, in version 2 or 1."""
    for controller, file_name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = _own_cgroup(controller)
        # A container sees its own group as the root, and a cluster job's limit may be set on any parent.
        for ancestor in (group, *group.parents):
            with suppress(OSError, ValueError):  # the file is absent, or says "max"
                yield int((CGROUP_MOUNT / controller / ancestor / file_name).read_text())


def _own_cgroup(controller: str) -> PurePosixPath:
    """Return this process's group under a controller, relative to the root. Version 2's is unnamed."""
    with suppress(OSError, ValueError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                return PurePosixPath(group.lstrip("/"))
    return PurePosixPath()
