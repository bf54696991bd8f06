"""The points of a walk, on their way from rank to rank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..device.backend import Backend
from ..device.ranks import Route
from ..grid import Array
from . import crossing
from .table import Table

HOME = 2**32  # a *ticket* is this times the rank on which a point started, plus its slot there
ROOM = 1.25  # for arrivals, over what a rank needs at the moment


class Travellers:
    def __init__(self, backend: Backend, channels: int, capacity: int) -> None:
        self._backend, self._ranks, self._channels = backend, backend.ranks, channels
        self._allocate(capacity)
        self.start(0)

    def start(self, count: int) -> None:
        self._started = self._count = count
        self._tickets: Array | None = None  # of each slot, once any point may have left

    def launch(self, kernel: Callable[..., None], *arguments: Any, count: int = -1) -> None:
        """One that takes the points, and then these arguments."""
        run, count = self._backend.run_length, self._count if count < 0 else count
        points = crossing.Points(self._data, self._channels, count, run)
        kernel(self._backend, -(-count // run), points, *arguments)

    def visit(self, table: Table) -> int:
        """Only the points that must leave are copied. Arrivals take their slots."""
        if table.slab.is_whole:
            return 0
        tickets = self._first_tickets(self._count) if self._tickets is None else self._tickets
        scale = self._backend.dtype.type(table.spline.scale[0])
        leaving, owners = table.slab.strays(self._read(0, 1)[0] * scale)
        route = Route(self._ranks, owners)
        sent = leaving[route.order]
        arrivals, their_tickets = route.send(self._take(sent)), route.send(tickets[sent])
        count = self._count - len(leaving) + len(arrivals)
        # Slots from here on are filled anew: all if the points need more room, or else the spare.
        kept = 0 if count > self._capacity else min(count, self._count)
        holes = np.searchsorted(leaving, kept)
        shifted = np.delete(np.arange(kept, self._count), leaving[holes:] - kept)
        slots, records = np.r_[leaving[:holes], kept:count], self._take(shifted)
        if count > self._capacity:
            self._allocate(count)
        self._put(slots[: len(arrivals)], arrivals)
        self._put(slots[len(arrivals) :], records)
        self._count, self._tickets = count, np.concatenate([tickets[:kept], np.arange(kept, count)])
        self._tickets[slots] = np.concatenate([their_tickets, tickets[shifted]])
        return len(leaving)

    def results(self, channel: int, count: int) -> Array:
        """[channel, n] of the points that started here, wherever they are."""
        values = self._read(channel, count)
        if self._tickets is None:
            return values
        away = np.flatnonzero(self._tickets != self._first_tickets(self._count))
        route = Route(self._ranks, self._tickets[away] // HOME)
        away, staying = away[route.order], min(self._count, self._started)
        results = np.empty((count, self._started), values.dtype)
        results[:, :staying] = values[:, :staying]
        results[:, route.send(self._tickets[away]) % HOME] = route.send(values.take(away, 1).T).T
        return results

    def _first_tickets(self, count: int) -> Array:
        return np.arange(self._ranks.rank * HOME, self._ranks.rank * HOME + count)

    def _allocate(self, count: int) -> None:
        self._capacity = int(ROOM * count) if self._ranks.size > 1 else count
        count = (self._capacity + self._backend.lanes) * self._channels
        # `seed` clears each batch that starts here, but not the room for arrivals.
        self._data = self._backend.numbers(count, is_zeroed=self._ranks.size > 1)

    def _read(self, channel: int, count: int) -> Array:
        values = np.empty((count, self._count), self._backend.dtype)
        self.launch(crossing.read, channel, count, values)
        return values

    def _take(self, slots: Array) -> Array:
        records = np.empty((len(slots), self._channels), self._backend.dtype)
        self.launch(crossing.take, slots.astype(np.int32), records, count=len(slots))
        return records

    def _put(self, slots: Array, records: Array) -> None:
        self.launch(crossing.put, slots.astype(np.int32), records, count=len(slots))
