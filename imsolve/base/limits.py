"""What a job may use: the memory limit, a container's quotas, and the disk."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import platform
import shutil
from collections.abc import Iterator
from pathlib import Path

import psutil

from .arguments import finite_number


class _DefaultLimit(float):
    """A limit that nobody asked for, as opposed to the same number from a user."""


#: It is half of this machine's memory, in whole GB, and at least two.
MEMORY_LIMIT: float = _DefaultLimit(max(round(psutil.virtual_memory().total / 2e9), 2))
PROCESS_BYTES = 0.5e9  # What Python, torch and the kernels take in each process, beside what they share.
LIBRARY_BYTES = 0.88e9  # What they take in a process that runs alone, while it compiles or draws.
#: For each number of a list in a header: as Python floats, and as the text of a record.
LISTED_NUMBER_BYTES = 150
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_values(controller: str, *names: str) -> Iterator[list[str]]:
    """Yield the words in these files, for this process's control group and each above it."""
    with contextlib.suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            inner = Path(place.lstrip("/"))
            for folder in (inner, *inner.parents):
                with contextlib.suppress(OSError):
                    yield [
                        word
                        for name in names
                        for word in (CGROUPS / controllers / folder / name).read_text().split()
                    ]


@functools.cache
def memory_quota() -> float:
    """Return the bytes that a container or a batch system allows."""
    found = (
        words for name in ("memory.max", "memory.limit_in_bytes") for words in _cgroup_values("memory", name)
    )
    return min((int(words[0]) for words in found if words and words[0].isdigit()), default=math.inf)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    found = *_cgroup_values("cpu", "cpu.max"), *_cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = [int(words[0]) // int(words[1]) for words in found if len(words) == 2 and words[0].isdigit()]
    return max(1, min([cores, *quotas]))


def usable_bytes(limit: float) -> float:
    """Return the bytes that a job may use under this `limit` in GB, and under any quota."""
    quota = memory_quota()
    return min(1e9 * finite_number(limit, "memory_limit", above=0), max(quota - PROCESS_BYTES, quota / 8))


def library_bytes(limit: float) -> float:
    """Return the libraries' part of a limit in GB. A limit that they alone exceed is for the data only."""
    return LIBRARY_BYTES if 1e9 * limit > LIBRARY_BYTES else 0.0


def data_bytes(limit: float, reserved: float) -> float:
    """Return the memory for data under this limit in GB, of which some is `reserved` for the libraries."""
    return min(usable_bytes(limit), 1e9 * limit - reserved)


def check_memory(needed: float, limit: float, task: str, remedy: str = "", reserved: float = 0) -> None:
    usable = data_bytes(limit, reserved)
    if needed <= usable:
        return
    cause = (
        f"the memory limit of {limit:g} GB; {remedy}raise --memory-limit"
        if needed + reserved > 1e9 * limit
        else f"the {usable / 1e9:.3g} GB that the container's memory limit leaves; {remedy}raise its quota"
    )
    raise MemoryError(f"{task} needs about {(needed + reserved) / 1e9:.3g} GB, over {cause}")


def give_back_freed_memory() -> None:
    """The GNU C library keeps what each thread has freed, and that would count against the limit."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def check_disk(needed: float, folder: Path, task: str, remedy: str) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"{task} needs about {needed / 1e9:.3g} GB, over the limit of the {free / 1e9:.3g} GB "
            f"that are free in {folder.resolve()}; {remedy}"
        )
