"""A model's fields at a batch of points, by walking the stack back to the initial data."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid
from ..maps.composition import compose_on_grid
from ..maps.layout import groups
from ..maps.submap import Submap
from ..maps.table import Table
from ..maps.walk import BATCH, Walk
from .kinds import Place
from .state import Moment, State, channels_of

LEAST = 2**14  # on each of several ranks, which meet after each submap

Start = Callable[[Walk], None]  # places a walk's points


class Walked(NamedTuple):
    """Valid until the next walk."""

    values: dict[str, Array]
    derivatives: dict[str, Array]  # the gradient, with the background's, and Δ; or a vector's curl
    walk: Walk  # at the end, if it went back


class Pullback:
    def __init__(self, state: State) -> None:
        self._state, self._model = state, state.model
        # A submap that streams from disk should serve many points. In a volume each costs more.
        worth = math.prod(state.stack.head.tables[0].shape) // (1, 8)[state.model.dimension - 2]
        self.batch = max(max(BATCH, worth) // state.backend.ranks.size, LEAST)
        self._source_sums = groups(state.stack.head.layout.widths)[-1].stop
        self._walk: Walk | None = None

    def tiles(self, grid: Grid, rows: range) -> Iterator[tuple[slice, Start]]:
        """Batches of rows, each as its place among `rows` and as the start of a walk."""
        if grid.row_points > self.batch:
            self.batch, self._walk = grid.row_points, None
        for place in self._state.backend.ranks.batches(len(rows), self.batch // grid.row_points):
            yield place, operator.methodcaller("start_on_grid", grid, rows[place])

    def rest(self) -> None:
        """Frees the host's room for a batch. A GPU keeps its own, as it does all scratch."""
        if self._state.backend.is_host:
            self._walk = None

    def walk(
        self,
        start: Start,
        names: Sequence[str],
        differentiated: Mapping[str, int],
        map_order: int | None = None,
        at: Moment | None = None,
    ) -> Walked:
        """Carried fields, and the derivatives of some up to an order.

        With a `map_order` the map is wanted too. Without, it is walked only for frozen fields.
        """
        state, (time, head) = self._state, at or self._state.now
        places, count = self._allot(names, differentiated)
        asked = {name: state.fields[name] for name in (*names, *differentiated)}
        orders = [
            max(differentiated.get(name, 0), field.carried.is_vector)
            for name, field in state.frozen.items()
            if name in asked
        ]
        orders += [] if map_order is None else [map_order]
        walk, order = self.started(start, count), int(max(orders, default=0))
        tilted = [name for name in names if asked[name].slope_moves]
        here = walk.positions() if tilted else None

        for name, field in asked.items():
            field.set_out(walk, places[name])
        for submap in state.stack.newest_first(head) if orders and time else ():
            self._cross(walk, submap, time, places, order)
        for name, field in asked.items():
            field.arrive(walk, places[name], time, order)

        values = {name: asked[name].values(walk, places[name], time) for name in names}
        for name in tilted:
            values[name] += asked[name].carried.background(*(walk.positions() - here))
        derivatives = {name: asked[name].derivatives(walk, places[name]) for name in differentiated}
        return Walked(values, derivatives, walk)

    def started(self, start: Start, sums: int) -> Walk:
        state = self._state
        state.backend.check_alive()
        if self._walk is None or self._walk.sums_held < sums:
            self._walk = None  # frees it first
            self._walk = Walk(state.backend, sums, self.batch, self._model.origin)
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
        state, rows = self._state, self._state.backend.ranks.share(grid.shape[0])
        part, planes, elsewhere = submap.layout.parts[0], channels_of(self._model, names), {}
        coupling = np.zeros((copies * planes[names[-1]].stop, part.width))
        for name, own in planes.items():
            coupling[own, : part.lead] = self._model.carried[name].coupling
            if (source := state.channels.get(name)) and source.start in part.channels:
                coupling[own, part.lead :][:, source] = np.eye(own.stop - own.start)
            elif source:
                elsewhere[source.start] = out[own]
        potentials = copies * sum(self._model.carried[name].is_vector for name in names)
        compose_on_grid(submap.tables[0], table, coupling, grid, out, potentials, is_short)
        for place, start in self.tiles(grid, rows) if elsewhere else ():
            walk = self.started(start, self._source_sums)
            walk.add_sources(submap)
            for first, field in elsewhere.items():
                field[:, place] += walk.sums(first, len(field)).reshape(field[:, place].shape)

    def _allot(
        self, names: Sequence[str], differentiated: Mapping[str, int]
    ) -> tuple[dict[str, Place], int]:
        """Gives each field its place among a walk's sums, and counts those.

        Crossing a submap adds a scalar's source to the sum that has its channel's number.
        """
        state, places, count = self._state, {}, self._source_sums
        for name in dict.fromkeys([*state.accumulated, *names, *differentiated]):
            wanted = name in names, name in differentiated
            if self._model.carried[name].is_vector:
                places[name], count = Place(count, count + 3, *wanted), count + 6
                continue
            value, count = (
                (state.channels[name].start, count)
                if name in state.accumulated
                else (count, count + 1)
            )
            places[name] = Place(value, count, *wanted)
            count += (self._model.dimension + 1) * (name in differentiated)
        return places, count

    def _cross(
        self, walk: Walk, submap: Submap, time: float, places: Mapping[str, Place], order: int
    ) -> None:
        state, weights, vectors = self._state, [], {}
        for name in state.accumulated:
            field, first = state.frozen[name], state.channels[name].start
            weights += [field.decay(time - submap.start)] * field.carried.width
            if field.carried.is_vector:
                vectors[first] = places[name].value
            elif places[name].wants_derivatives:
                walk.add_derivatives(*submap.source(first), places[name].derivatives, weights[-1])
        walk.cross(submap, weights, order, vectors)
