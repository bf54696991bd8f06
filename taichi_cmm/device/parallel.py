"""The seam between one process and MPI ranks: who owns which rows, and how they are exchanged."""

import math
import os
import sys
import time
import zlib
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..grid import Array
from . import limits
from .devices import cuda_name, find_devices

T = TypeVar("T")
FAREWELL_SECONDS = 3.0
_LOCAL_RANKS = (
    *("OMPI_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID"),
    *("PALS_LOCAL_RANKID", "SLURM_LOCALID"),
)


class Communicator:
    """The processes that share a run. This base class is a single process."""

    rank = 0
    size = 1
    local_rank, local_size = 0, 1  # among the ranks of the same machine
    bytes_sent = 0

    def __init__(self) -> None:
        self.threads = limits.threads()

    @property
    def is_root(self) -> bool:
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

    def agree(self, text: str) -> bool:
        """Whether all ranks have the same text."""
        return len(set(self.collect(zlib.crc32(text.encode(errors="replace"))))) == 1

    def max(self, value: float) -> float:
        return float(np.max(self.collect(float(value))) if self.size > 1 else value)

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


class MpiCommunicator(Communicator):
    def __init__(self, mpi: Any) -> None:
        self._mpi, self._world = mpi, mpi.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        self._farewell = self._world.Dup()
        machine = self._world.Split_type(mpi.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = machine.rank, machine.size
        cores = limits.cores()
        first_cores = np.empty(machine.size, int)
        machine.Allgather(np.array([min(cores)]), first_cores)
        sharers = sum(core in cores for core in first_cores)
        self.threads = limits.threads(sharers, machine.size)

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
        blocks = [spectrum[..., rank :: self.size] for rank in range(self.size)]
        row = blocks[self.rank].shape[1:]
        counts = [len(self.share(rows, rank)) * math.prod(row) for rank in range(self.size)]
        outgoing = np.concatenate([block.ravel() for block in blocks])
        return self._swap(outgoing, [block.size for block in blocks], counts).reshape(rows, *row)

    def to_rows(self, spectrum: Array, columns: int) -> Array:
        rows = len(spectrum)
        result = np.empty((len(self.share(rows)), *spectrum.shape[1:-1], columns), spectrum.dtype)
        blocks = [result[..., rank :: self.size] for rank in range(self.size)]
        sent = [len(self.share(rows, rank)) * spectrum[0].size for rank in range(self.size)]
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
        if message and (self.is_root or not together):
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


_joined: list[MpiCommunicator] = []


def world() -> Communicator:
    return _joined[0] if _joined else Communicator()


def join_launched_ranks() -> Communicator:
    """Under `mpiexec` or `srun`, make all later simulations shared among the ranks."""
    launched = _launched_ranks()
    if launched > 1 and not _joined:
        _claim_gpu()
        alone = "To run each task on its own, set TAICHI_CMM_MPI=0."
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"started as {launched} MPI ranks, but mpi4py cannot be loaded ({error}). "
                f'Install the extra, `pip install ".[mpi]"`. {alone}'
            ) from error
        if MPI.COMM_WORLD.size != launched:
            raise InputError(
                f"started as {launched} ranks, but MPI sees {MPI.COMM_WORLD.size}: the launcher "
                f"belongs to another MPI than mpi4py's. Use that library's mpiexec. {alone}"
            )
        ranks = MpiCommunicator(MPI)
        if ranks.agree(" ".join(sys.argv[1:])):  # different commands are a sweep
            _joined.append(ranks)
    return world()


def _launched_ranks() -> int:
    """Slurm's tasks are ranks only if it has given them a way to find each other."""
    choice = os.environ.get("TAICHI_CMM_MPI", "")
    if choice not in ("", "0", "1"):
        raise InputError(f"TAICHI_CMM_MPI is {choice!r}; set it to 0 or 1.")
    counts = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]
    if choice == "1" or "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ:
        counts.append("SLURM_STEP_NUM_TASKS")
    found = [int(os.environ[name]) for name in counts if name in os.environ]
    return found[0] if found and choice != "0" else 1


def _claim_gpu() -> None:
    """A CUDA-aware MPI starts CUDA in MPI_Init, after which the choice of a GPU is ignored."""
    ranks = [int(os.environ[name]) for name in _LOCAL_RANKS if name in os.environ]
    if ranks and (devices := find_devices("cuda")):
        os.environ["CUDA_VISIBLE_DEVICES"] = cuda_name(devices[ranks[0] % len(devices)])
        find_devices.cache_clear()


def fail(status: int, message: str) -> None:
    """Report that this process cannot go on."""
    if _joined:
        _joined[0].fail(status, message)
    elif message:
        print(message, file=sys.stderr)
