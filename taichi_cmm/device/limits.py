"""The memory and cores that this process may use, which a container or a batch job may limit."""

import contextlib
import itertools
import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..errors import InputError

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
TASKS = Path("/proc/self/task")
OPEN_MPI_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "orted", "prterun", "prte", "prted")
ASKS_FOR_BINDING = re.compile(  # in a flag, or in the name of a variable
    r"-(bind-to|map-by|cpu-set|cpu-list|rankfile)|MCA_\w*(binding_policy|mapping_policy|cpu_list)"
)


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


def undo_default_binding() -> None:
    """Unasked, Open MPI binds each of one or two ranks to a single core, which would leave the
    others idle. Such a rank takes all of its launcher's cores, to share them as any ranks do."""
    if os.environ.get("OMPI_COMM_WORLD_SIZE") not in ("1", "2") or sys.platform != "linux":
        return
    with contextlib.suppress(psutil.Error, OSError):  # the binding then stays
        for launcher in psutil.Process().parents():
            if launcher.name() in OPEN_MPI_LAUNCHERS:
                words = " ".join([*os.environ, *launcher.cmdline()])
                if not ASKS_FOR_BINDING.search(words):
                    os.sched_setaffinity(0, launcher.cpu_affinity())
                return


def threads(sharing_cores: int = 1, sharing_quota: int = 1) -> int:
    """For one of so many processes that share these cores, and the job's share of CPU time."""
    quotas = [*_settings("", "cpu.max"), *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    allowed = [math.ceil(time / period) // sharing_quota for time, period in quotas if time > 0]
    default = max(1, min([len(cores()) // sharing_cores, *allowed]))
    text = os.environ.get("TAICHI_CMM_THREADS", str(default))
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"TAICHI_CMM_THREADS is {text!r}; set it to a whole number, 1 or more.")
    return int(text)


@contextlib.contextmanager
def binding_new_threads(count: int) -> Iterator[None]:
    """If a pool of `count` threads has all the cores, each that starts here gets one of its own.

    Linux often wakes two on the same core, and a kernel is over before it moves either.
    """
    before = _native_threads()
    yield
    if count == len(cores()):
        for thread, core in zip(sorted(_native_threads() - before), itertools.cycle(cores())):
            with contextlib.suppress(OSError):  # it has ended
                os.sched_setaffinity(thread, {core})


def _native_threads() -> set[int]:
    """Python's own are left out."""
    own = {thread.native_id for thread in threading.enumerate()}
    return {number for task in TASKS.glob("*") if (number := int(task.name)) not in own}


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
