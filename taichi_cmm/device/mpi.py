"""The only code that talks to other ranks. It sends plain numbers, so that nothing is pickled."""

import itertools
import math
import os
import sys
import time
import zlib
from typing import Any

import numpy as np

from ..grid import Array
from . import limits
from .ranks import Communicator, Letters

FAREWELL_SECONDS = 3.0


class MpiCommunicator(Communicator):
    def __init__(self, mpi: Any) -> None:
        self._mpi, self._world = mpi, mpi.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        self._farewell = self._world.Dup()
        self._machine = self._world.Split_type(mpi.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = self._machine.rank, self._machine.size
        cores = limits.cores()
        sharers = sum(core in cores for core in self._of_this_machine(min(cores)))
        self.threads = limits.threads(sharers, self.local_size)
        self._is_crowded = sharers > len(cores) and hasattr(os, "sched_yield")

    def sharing(self, card: str) -> int:
        code = zlib.crc32(card.encode())
        return self._of_this_machine(code).count(code)

    def max(self, value: float) -> float:
        is_nan = math.isnan(value)  # MPI does not say how that compares
        has_nan, most = self._reduced(np.array([is_nan, 0 if is_nan else value], float), "MAX")
        return math.nan if has_nan else float(most)

    def sum(self, value: Any) -> Any:
        return self._reduced(np.array(value, order="C"), "SUM")[()]

    def fill_rows(self, array: Array) -> None:
        counts = np.diff(self.edges(len(array))) * math.prod(array.shape[1:])
        self._wait(self._world.Iallgatherv(self._mpi.IN_PLACE, [array, counts.tolist()]))

    def swap(self, outgoing: Array, sent: Array, incoming: Array, received: Array) -> None:
        self._wait(self._world.Ialltoallv([outgoing, sent], [incoming, received]))

    def exchange(self, outgoing: Letters, incoming: Letters) -> None:
        self._wait(
            *(self._world.Irecv(array, rank) for rank, array in incoming),
            *(self._world.Isend(array, rank) for rank, array in outgoing),
        )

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

    def _of_this_machine(self, number: int) -> list[int]:
        """Each of its ranks'."""
        numbers = np.empty(self.local_size, np.int64)
        self._machine.Allgather(np.array([number], np.int64), numbers)
        return list(numbers.tolist())

    def _reduced(self, numbers: Array, operation: str) -> Array:
        operator = getattr(self._mpi, operation)
        self._wait(self._world.Iallreduce(self._mpi.IN_PLACE, numbers, operator))
        return numbers

    def _wait(self, *requests: Any) -> None:
        """MPI spins, which would take the core from the very rank that it waits for."""
        for polls in itertools.count(1) if self._is_crowded else ():
            if self._mpi.Request.Testall(requests):
                break
            time.sleep(0.001) if polls % 32 == 0 else os.sched_yield()
        self._mpi.Request.Waitall(requests)
