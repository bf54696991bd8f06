"""A model's fields at a batch of points, by walking the stack back to the initial data."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid
from ..maps.basis import QUINTIC
from ..maps.composition import compose_on_grid
from ..maps.layout import groups
from ..maps.submap import Submap
from ..maps.table import Table
from ..maps.walk import Walk
from .state import State, channels_of

BATCH = 2**17  # points: their channels stay in a processor's last cache

Start = Callable[[Walk], None]  # places a walk's points


class Walked(NamedTuple):
    """Valid until the next walk."""

    values: dict[str, Array]
    derivatives: dict[str, Array]  # the gradient, with the background's, and Δ; or a vector's curl
    walk: Walk  # at the end, if it went back


class Pullback:
    def __init__(self, state: State) -> None:
        self._state, self._model = state, state.model
        # A submap that streams from disk should serve as many points as it has entries.
        self.batch = max(BATCH, math.prod(state.stack.head.tables[0].shape))
        self._initial = {
            name: Table.through(
                state.backend, QUINTIC, self._model.domain.grid_of(c.initial), c.initial
            )
            for name, c in state.model.carried.items()
            if not c.diffusivity
        }
        self._source_sums = groups(state.stack.head.layout.widths)[-1].stop
        self._walk: Walk | None = None

    def tiles(self, grid: Grid, rows: range) -> Iterator[tuple[slice, Start]]:
        """Batches of rows, each as its place among `rows` and as the start of a walk."""
        if grid.row_points > self.batch:
            self.batch, self._walk = grid.row_points, None
        height = self.batch // grid.row_points
        for first in range(0, len(rows), height):
            place = slice(first, min(first + height, len(rows)))
            yield place, operator.methodcaller("start_on_grid", grid, rows[place])

    def walk(
        self, start: Start, names: Sequence[str], differentiated: Sequence[str], order: int | None
    ) -> Walked:
        """Carried fields and their derivatives, with the map's own carried up to `order`.

        If that is None the map is not wanted, and is walked only for frozen fields.
        """
        state, carried = self._state, self._model.carried
        scalars = [name for name in names if not carried[name].is_vector]
        sums, slots, count = self._allot(names, differentiated)
        walk = self.started(start, count)
        frozen = [name for name in (*names, *differentiated) if name not in state.diffusing]
        if any(carried[name].is_vector for name in frozen):
            order = max(order or 0, 1)
        tilted = [n for n in scalars if n in frozen and carried[n].coupling.any()]
        here = walk.positions() if tilted else None

        for name, table in state.diffusing.items():
            if name in scalars:
                walk.add(table, 0, sums[name])
            if name in slots and carried[name].is_vector:
                wanted = 1 + (name in differentiated)
                walk.add_vector(table, wanted, slots[name], mean=carried[name].mean)
            elif name in slots:
                walk.add_derivatives(table, 0, slots[name])
        if (frozen or order is not None) and state.time:
            for submap in state.stack.newest_first():
                self._cross(walk, submap, slots, order or 0)
        for name in dict.fromkeys(name for name in frozen if carried[name].is_vector):
            (weight,) = self.decay([name], 0.0, state.time)
            walk.add_vector(
                self._initial[name], order or 1, slots[name], weight, carried[name].mean
            )
        derivatives = {name: self._derivatives(walk, name, slots[name]) for name in differentiated}
        values = {
            name: self._values(walk, name, sums[name])
            if name in scalars
            else walk.sums(slots[name], 3)
            for name in names
        }
        for name in tilted:
            values[name] += carried[name].background(*(walk.positions() - here))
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
    ) -> None:
        """Pull a table of fields, vectors first, back through one submap, with their backgrounds
        and sources. Further `copies` of the fields, which have neither, may follow them."""
        state, rows = self._state, self._state.backend.ranks.share(grid.shape[0])
        part, planes, elsewhere = submap.layout.parts[0], channels_of(self._model, names), {}
        coupling = np.zeros((copies * planes[names[-1]].stop, part.width))
        for name, own in planes.items():
            coupling[own, : part.lead] = self._model.carried[name].coupling
            if (source := state.channels.get(name)) and source.start in part.sources:
                coupling[own, part.lead :][:, source] = np.eye(own.stop - own.start)
            elif source:
                elsewhere[source.start] = out[own]
        potentials = copies * sum(self._model.carried[name].is_vector for name in names)
        compose_on_grid(submap.tables[0], table, coupling, grid, rows, out, potentials)
        for place, start in self.tiles(grid, rows) if elsewhere else ():
            walk = self.started(start, self._source_sums)
            walk.add_sources(submap)
            for first, field in elsewhere.items():
                field[:, place] += walk.sums(first, len(field)).reshape(field[:, place].shape)

    def decay(self, names: Iterable[str], since: float, time: float) -> list[float]:
        """Duhamel's factor for each field: what is left at `time` of what it had earlier."""
        return [math.exp(self._model.carried[name].damping * (since - time)) for name in names]

    def _allot(
        self, names: Sequence[str], differentiated: Sequence[str]
    ) -> tuple[dict[str, int], dict[str, int], int]:
        """A sum for each scalar; the first of several for derivatives and vectors; their count."""
        state, carried, count = self._state, self._model.carried, self._source_sums
        sums, slots = {name: state.channels[name].start for name in state.accumulated}, {}
        for name in dict.fromkeys([*state.accumulated, *names, *differentiated]):
            if name not in sums and not carried[name].is_vector:
                sums[name], count = count, count + 1
            if carried[name].is_vector or name in differentiated:
                slots[name] = count
                count += 6 if carried[name].is_vector else self._model.dimension + 1
        return sums, slots, count

    def _cross(self, walk: Walk, submap: Submap, slots: Mapping[str, int], order: int) -> None:
        state = self._state
        left = self.decay(state.accumulated, submap.start, state.time)
        weights = np.repeat(left, submap.layout.widths[: len(left)]).tolist() if left else []
        wanted = {
            state.channels[name].start: slots[name] for name in state.accumulated if name in slots
        }
        for part, table in zip(submap.layout.parts, submap.tables, strict=True):
            for component, source in enumerate(part.sources, part.lead):
                if source in wanted and not part.is_potential:
                    walk.add_derivatives(table, component, wanted[source], weights[source])
        walk.cross(submap, weights, order, wanted)

    def _derivatives(self, walk: Walk, name: str, slot: int) -> Array:
        carried = self._model.carried[name]
        if carried.is_vector:
            return walk.sums(slot + 3, 3)
        slope_moves = not carried.diffusivity and not carried.slope_is_source
        if name in self._initial:
            slope = carried.slope if slope_moves else ()
            (weight,) = self.decay([name], 0.0, self._state.time)
            walk.add_derivatives(self._initial[name], 0, slot, weight, slope)
        derivatives = walk.sums(slot, self._model.dimension + 1)
        if not slope_moves:
            derivatives[:-1] += np.array(carried.slope)[:, None]
        return derivatives

    def _values(self, walk: Walk, name: str, total: int) -> Array:
        time, exact = self._state.time, self._model.carried[name].exact
        (weight,) = self.decay([name], 0.0, time)
        if name in self._initial and exact is None:
            walk.add(self._initial[name], 0, total, weight)
        values = walk.sums(total)[0]
        if exact is not None and (name in self._initial or not time):
            values *= name in self._initial
            values += weight * exact(*self._model.domain.wrap(*walk.positions()))
        return values
