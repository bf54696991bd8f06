"""A model's fields at a batch of points, by walking the stack back to the initial data."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid
from ..maps.composition import compose_on_grid
from ..maps.layout import groups
from ..maps.stack import Store
from ..maps.submap import Submap
from ..maps.table import Table
from ..maps.walk import BATCH, Walk
from .kinds import Diffusing, FieldKind, Frozen, Place
from .state import Moved
from .transport import Transport, channels_of

LEAST = 2**14  # on each of several ranks, which meet after each submap

Start = Callable[[Walk], None]  # places a walk's points


class Walked(NamedTuple):
    """Valid until the next walk."""

    values: dict[str, Array]
    derivatives: dict[str, Array]  # the gradient, with the background's, and Δ; or a vector's curl
    walk: Walk  # at the end, if it went back


class Pullback:
    """For one flow. It keeps only a walk's room."""

    def __init__(self, transport: Transport, store: Store) -> None:
        self.transport, self._store, self._backend = transport, store, transport.backend
        layout = transport.layout
        # A submap that streams from disk should serve many points. In a volume each costs more.
        entries = layout.map_grid.points * layout.basis.density**transport.domain.dimension
        worth = entries // (1, 8)[transport.domain.dimension - 2]
        self.batch = max(max(BATCH, worth) // self._backend.ranks.size, LEAST)
        self._source_sums = groups(layout.widths)[-1].stop
        self._walk: Walk | None = None

    def tiles(self, grid: Grid, rows: range) -> Iterator[tuple[slice, Start]]:
        """Batches of rows, each as its place among `rows` and as the start of a walk."""
        if grid.row_points > self.batch:
            self.batch, self._walk = grid.row_points, None
        for place in self._backend.ranks.batches(len(rows), self.batch // grid.row_points):
            yield place, operator.methodcaller("start_on_grid", grid, rows[place])

    def rest(self) -> None:
        """Frees the host's room for a batch. A GPU keeps its own, as it does all scratch."""
        if self._backend.is_host:
            self._walk = None

    def walk(
        self,
        moved: Moved,
        time: float,
        start: Start,
        names: Sequence[str],
        differentiated: Mapping[str, int],
        watch: Callable[[Walk, float], None] | None = None,
    ) -> Walked:
        """Carried fields, and the derivatives of some up to an order.

        The map is walked only for frozen fields. `watch` sees the points at each time on the way.
        """
        places, count = self._allot(names, differentiated)
        asked = {name: self._kind(moved, name) for name in (*names, *differentiated)}
        orders = [
            max(differentiated.get(name, 0), field.carried.is_vector)
            for name, field in asked.items()
            if isinstance(field, Frozen)
        ]
        walk, order = self.started(start, count), int(max(orders, default=0))
        tilted = [name for name in names if asked[name].slope_moves]
        here = walk.positions() if tilted else None

        for name, field in asked.items():
            field.depart(walk, places[name])
        if watch:
            watch(walk, time)
        for submap in self._store.newest_first(moved.stack) if orders and time else ():
            self._cross(walk, submap, time, places, order)
            if watch:
                watch(walk, submap.start)
        for name, field in asked.items():
            field.arrive(walk, places[name], time, order)

        values = {name: asked[name].values(walk, places[name], time) for name in names}
        for name in tilted:
            values[name] += asked[name].carried.background(*(walk.positions() - here))
        derivatives = {name: asked[name].derivatives(walk, places[name]) for name in differentiated}
        return Walked(values, derivatives, walk)

    def started(self, start: Start, sums: int) -> Walk:
        self._backend.check_alive()
        if self._walk is None or self._walk.sums_held < sums:
            self._walk = None  # frees it first
            self._walk = Walk(self._backend, sums, self.batch, self.transport.domain.origin)
        start(self._walk)
        return self._walk

    def compose(
        self,
        submap: Submap,
        table: Table,
        names: Sequence[str],
        grid: Grid,
        out: Array,
        copies: int = 1,
        is_short: bool = False,
    ) -> None:
        """Pull a table of fields, vectors first, back through one submap, with their backgrounds
        and sources. Further `copies` of the fields, which have neither, may follow them."""
        transport, rows = self.transport, self._backend.ranks.share(grid.shape[0])
        part, planes, elsewhere = submap.layout.parts[0], channels_of(transport.carried, names), {}
        coupling = np.zeros((copies * planes[names[-1]].stop, part.width))
        for name, own in planes.items():
            coupling[own, : part.lead] = transport.carried[name].coupling
            if (source := transport.channels.get(name)) and source.start in part.channels:
                coupling[own, part.lead :][:, source] = np.eye(own.stop - own.start)
            elif source:
                elsewhere[source.start] = out[own]
        potentials = copies * sum(transport.carried[name].is_vector for name in names)
        compose_on_grid(submap.tables[0], table, coupling, grid, out, potentials, is_short)
        for place, start in self.tiles(grid, rows) if elsewhere else ():
            walk = self.started(start, self._source_sums)
            walk.add_sources(submap)
            for first, field in elsewhere.items():
                field[:, place] += walk.sums(first, len(field)).reshape(field[:, place].shape)

    def _kind(self, moved: Moved, name: str) -> FieldKind:
        about = self.transport.carried[name], self.transport.domain
        if name in moved.diffusing:
            return Diffusing(*about, moved.diffusing[name].table)
        return Frozen(*about, self.transport.frozen[name])

    def _allot(
        self, names: Sequence[str], differentiated: Mapping[str, int]
    ) -> tuple[dict[str, Place], int]:
        """Gives each field its place among a walk's sums, and counts those.

        Crossing a submap adds a scalar's source to the sum that has its channel's number.
        """
        transport, places, count = self.transport, {}, self._source_sums
        for name in dict.fromkeys([*transport.accumulated, *names, *differentiated]):
            wanted = name in names, name in differentiated
            if transport.carried[name].is_vector:
                places[name], count = Place(count, count + 3, *wanted), count + 6
                continue
            if name in transport.accumulated:
                value = transport.channels[name].start
            else:
                value, count = count, count + 1
            places[name] = Place(value, count, *wanted)
            count += (transport.domain.dimension + 1) * (name in differentiated)
        return places, count

    def _cross(
        self, walk: Walk, submap: Submap, time: float, places: Mapping[str, Place], order: int
    ) -> None:
        transport, weights, vectors = self.transport, [], {}
        for name in transport.accumulated:
            field, first = transport.carried[name], transport.channels[name].start
            weights += [field.left_after(time - submap.start)] * field.width
            if field.is_vector:
                vectors[first] = places[name].value
            elif places[name].wants_derivatives:
                walk.add_derivatives(*submap.source(first), places[name].derivatives, weights[-1])
        walk.cross(submap, weights, order, vectors)
