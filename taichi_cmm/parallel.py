"""The seam between one process and MPI ranks: who owns which rows, and how they are exchanged."""

import os
import sys
import time
from typing import Any, TypeVar

import numpy as np

from .errors import InputError
from .grid import Array

T = TypeVar("T")
FAREWELL_SECONDS = 3.0


class Team:
    """The processes that share a run. This one works alone; `MpiTeam` has company."""

    rank = 0
    size = 1
    local_rank, local_size = 0, 1  # among the ranks of the same machine
    bytes_sent = 0

    def __init__(self) -> None:
        self.threads = _thread_count(len(_usable_cores()))

    @property
    def leads(self) -> bool:
        """Whether this process is the one that prints and writes."""
        return self.rank == 0

    def share(self, count: int, rank: int | None = None) -> range:
        """The consecutive rows, out of `count`, that a rank works on."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def collect(self, value: T) -> list[T]:
        """Every rank's small value, on every rank."""
        return [value]

    def barrier(self) -> None:
        self.collect(0)

    def max(self, value: float) -> float:
        return float(np.max(self.collect(float(value))))

    def sum(self, value: Any) -> Any:
        return sum(self.collect(value))

    def fill_rows(self, array: Array) -> None:
        """Complete an array of which each rank has computed its share of the rows."""

    def to_columns(self, spectrum: Array, rows: int) -> Array:
        """From a share of the rows with all columns, to all rows with every size-th column."""
        return spectrum

    def to_rows(self, spectrum: Array, columns: int) -> Array:
        """The inverse of `to_columns`."""
        return spectrum


class MpiTeam(Team):
    def __init__(self, mpi: Any) -> None:
        self._mpi, self._world = mpi, mpi.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        self._farewell = self._world.Dup()
        machine = self._world.Split_type(mpi.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = machine.rank, machine.size
        cores = _usable_cores()
        first_cores = np.empty(machine.size, int)
        machine.Allgather(np.array([min(cores)]), first_cores)
        sharers = sum(core in cores for core in first_cores)
        self.threads = _thread_count(max(1, len(cores) // sharers))

    def collect(self, value: T) -> list[T]:
        # Plain numbers only, so that nothing is pickled.
        mine = np.asarray(value)
        everyone = np.empty((self.size, *mine.shape), mine.dtype)
        self._world.Allgather(np.ascontiguousarray(mine), everyone)
        return list(everyone) if mine.ndim else everyone.tolist()

    def fill_rows(self, array: Array) -> None:
        counts = [len(self.share(len(array), rank)) * array[0].size for rank in range(self.size)]
        self._world.Allgatherv(self._mpi.IN_PLACE, [array, counts])
        self.bytes_sent += counts[self.rank] * array.itemsize * (self.size - 1)

    def to_columns(self, spectrum: Array, rows: int) -> Array:
        blocks = [spectrum[:, rank :: self.size] for rank in range(self.size)]
        width = blocks[self.rank].shape[1]
        counts = [len(self.share(rows, rank)) * width for rank in range(self.size)]
        outgoing = np.concatenate([block.ravel() for block in blocks])
        return self._swap(outgoing, [block.size for block in blocks], counts).reshape(rows, width)

    def to_rows(self, spectrum: Array, columns: int) -> Array:
        rows, width = spectrum.shape
        result = np.empty((len(self.share(rows)), columns), spectrum.dtype)
        blocks = [result[:, rank :: self.size] for rank in range(self.size)]
        sent = [len(self.share(rows, rank)) * width for rank in range(self.size)]
        counts = [block.size for block in blocks]
        incoming = np.split(self._swap(spectrum.ravel(), sent, counts), np.cumsum(counts)[:-1])
        for block, values in zip(blocks, incoming, strict=True):
            block[...] = values.reshape(block.shape)
        return result

    def fail(self, status: int, message: str) -> None:
        """If all ranks fail alike, one says so. Otherwise some are waiting: end them all."""
        request = self._farewell.Ibarrier()
        deadline = time.monotonic() + FAREWELL_SECONDS
        while not (together := request.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
        if message and (self.leads or not together):
            print(
                message if together else f"rank {self.rank}: {message}", file=sys.stderr, flush=True
            )
        if not together:
            time.sleep(0.2)  # the launcher drops output that it has not yet passed on
            self._world.Abort(status)

    def _swap(self, outgoing: Array, sent: list[int], received: list[int]) -> Array:
        incoming = np.empty(sum(received), outgoing.dtype)
        self._world.Alltoallv([outgoing, sent], [incoming, received])
        self.bytes_sent += (sum(sent) - sent[self.rank]) * outgoing.itemsize
        return incoming


_joined: list[MpiTeam] = []


def current_team() -> Team:
    return _joined[0] if _joined else Team()


def join_launched_ranks() -> Team:
    """Under `mpiexec` or `srun`, make all later simulations shared among the ranks."""
    variables = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
    launched = next((int(os.environ[name]) for name in variables if name in os.environ), 1)
    if launched > 1 and not _joined:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"started as {launched} MPI ranks, but mpi4py cannot be loaded ({error}). "
                'Install the extra, `pip install ".[mpi]"`, or run without mpiexec.'
            ) from error
        if MPI.COMM_WORLD.size != launched:
            raise InputError(
                f"started as {launched} ranks, but MPI sees {MPI.COMM_WORLD.size}: the launcher "
                "belongs to another MPI than mpi4py's. Use the mpiexec of mpi4py's library."
            )
        _joined.append(MpiTeam(MPI))
    return current_team()


def fail(status: int, message: str) -> None:
    """Report that this process cannot go on."""
    if _joined:
        _joined[0].fail(status, message)
    elif message:
        print(message, file=sys.stderr)


def _usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _thread_count(default: int) -> int:
    text = os.environ.get("TAICHI_CMM_THREADS", str(default))
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"TAICHI_CMM_THREADS is {text!r}; set it to a whole number, 1 or more.")
    return int(text)
