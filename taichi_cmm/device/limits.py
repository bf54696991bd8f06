"""The memory and cores that this process may use, which a container or a batch job may limit."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..errors import InputError

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory() -> float:
    limits = [*_settings("", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits)])


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > (total := memory()):
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this process may have "
            f"{total / 1e9:.1f} GB. {remedy}"
        )


def cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def threads(sharing_cores: int = 1, sharing_quota: int = 1) -> int:
    """For one of so many processes that share these cores, and the job's share of CPU time."""
    quotas = [*_settings("", "cpu.max"), *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    allowed = [math.ceil(time / period) // sharing_quota for time, period in quotas if time > 0]
    default = max(1, min([len(cores()) // sharing_cores, *allowed]))
    text = os.environ.get("TAICHI_CMM_THREADS", str(default))
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"TAICHI_CMM_THREADS is {text!r}; set it to a whole number, 1 or more.")
    return int(text)


def _settings(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, of this process's control group and of each above it.

    Version 2 has no name for its controller, and writes "max" for no limit.
    """
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents) if controller in controllers.split(",") else ():
            with contextlib.suppress(OSError, ValueError):
                texts = [(CGROUPS / controller / level / file).read_text() for file in files]
                yield [int(word) for text in texts for word in text.split()]
