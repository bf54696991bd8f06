"""The processes that share a run: who owns which rows, and what they send each other."""

import functools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..grid import Array
from . import limits

Letters = Sequence[tuple[int, Array]]  # each with the rank that gets it, or that sends it


class Communicator:
    """This base class is a single process. All ranks must make the same calls, in one order."""

    rank = 0
    size = 1
    local_rank, local_size = 0, 1  # among the ranks of the same machine

    def __init__(self) -> None:
        self.threads = limits.threads()

    @property
    def is_root(self) -> bool:
        """Whether this process is the one that prints, and makes files."""
        return self.rank == 0

    def share(self, count: int, rank: int | None = None) -> range:
        """The consecutive rows, out of `count`, that a rank owns. It may have none."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def edges(self, count: int) -> Array:
        """Where each rank's `share` starts, and where the last one ends."""
        return count * np.arange(self.size + 1) // self.size

    def batches(self, count: int, length: int) -> Iterator[slice]:
        """Through this rank's `count` items. Empty ones follow while any other rank has more."""
        for first in range(0, int(self.max(count)), length):
            yield slice(min(first, count), min(first + length, count))

    def in_shares(self, compute: Callable[[Array], Array], points: Array) -> Array:
        """`compute(points[:, n])` for points that all ranks have. Each does a share."""
        if self.size == 1:
            return compute(points)
        share = self.share(points.shape[1])
        mine = compute(points[:, share.start : share.stop]).T
        results = np.empty((points.shape[1], *mine.shape[1:]), mine.dtype)
        results[share.start : share.stop] = mine
        self.fill_rows(results)
        return results.T

    def agree(self, text: str) -> bool:
        """Whether all ranks have the same text."""
        code = zlib.crc32(text.encode(errors="replace"))
        return self.max(code) == -self.max(-code)

    def sharing(self, card: str) -> int:
        """How many ranks of this machine name the same one, with this rank."""
        return 1

    def of_root(self, integers: Any) -> Any:
        return self.sum(np.array(integers, int) * self.is_root)

    def barrier(self) -> None:
        self.sum(0)

    def max(self, value: float) -> float:
        """NaN if any rank's is."""
        return float(value)

    def sum(self, value: Any) -> Any:
        return value

    def fill_rows(self, array: Array) -> None:
        """Complete an array of which each rank has computed its share of the rows."""

    def swap(self, outgoing: Array, sent: Array, incoming: Array, received: Array) -> None:
        """Both arrays hold a part for each rank in turn, of so many numbers."""
        incoming.reshape(-1)[:] = outgoing.ravel()

    def exchange(self, outgoing: Letters, incoming: Letters) -> None:
        """Arrays between two ranks arrive in the order in which they are listed."""
        for (_, source), (_, target) in zip(outgoing, incoming, strict=True):
            target[...] = source


class Route:
    """The way of some items to other ranks, and that of the answers back."""

    def __init__(self, ranks: Communicator, destinations: Array) -> None:
        self._ranks, ones = ranks, np.ones(ranks.size, int)
        self._destinations = destinations.astype(np.min_scalar_type(ranks.size))  # quick to sort
        self._sent, self._received = (
            np.bincount(destinations, minlength=ranks.size),
            np.zeros_like(ones),
        )
        ranks.swap(self._sent, ones, self._received, ones)

    @functools.cached_property
    def order(self) -> Array:
        """In which the items must be sent."""
        return np.argsort(self._destinations, kind="stable")

    def send(self, items: Array) -> Array:
        """From `items[n, ...]`, in `order`, to those that arrive here."""
        return self._carry(items, self._sent, self._received)

    def answer(self, items: Array) -> Array:
        """From one for each that arrived, to one for each that was sent."""
        return self._carry(items, self._received, self._sent)

    def _carry(self, items: Array, sent: Array, received: Array) -> Array:
        incoming = np.empty((received.sum(), *items.shape[1:]), items.dtype)
        width = math.prod(items.shape[1:])
        self._ranks.swap(np.ascontiguousarray(items), width * sent, incoming, width * received)
        return incoming
