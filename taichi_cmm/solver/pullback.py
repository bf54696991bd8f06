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
from .state import State

BATCH = 2**17  # points: their channels stay in a processor's last cache

Start = Callable[[Walk], None]  # places a walk's points


class Walked(NamedTuple):
    """Valid until the next walk."""

    values: dict[str, Array]
    derivatives: dict[str, Array]  # ∂x, ∂y and Δ, with the background's slope
    walk: Walk  # at the end, if it went back


class Pullback:
    def __init__(self, state: State) -> None:
        self._state, self._model = state, state.model
        # A submap that streams from disk should serve as many points as it has entries.
        self.batch = max(BATCH, math.prod(state.stack.head.tables[0].shape))
        self._initial = {
            name: Table.through(state.backend, QUINTIC, self._grid_of(c.initial), c.initial)
            for name, c in state.model.carried.items()
            if not c.diffusivity
        }
        self._source_sums = groups(len(state.sources))[-1].stop
        self._walk: Walk | None = None

    def tiles(self, grid: Grid, rows: range) -> Iterator[tuple[slice, Start]]:
        """Batches of rows, each as its place among `rows` and as the start of a walk."""
        if grid.shape[1] > self.batch:
            self.batch, self._walk = grid.shape[1], None
        height = self.batch // grid.shape[1]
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
        others = [name for name in names if name not in state.accumulated]
        sums = {name: n for n, name in enumerate(state.accumulated)}
        sums |= {name: self._source_sums + n for n, name in enumerate(others)}
        first = self._source_sums + len(others)
        slots = {name: first + 3 * n for n, name in enumerate(differentiated)}
        walk = self.started(start, first + 3 * len(slots))
        frozen = [name for name in (*names, *slots) if name not in state.diffusing]
        tilted = [n for n in names if n in frozen and any(carried[n].slope)]
        tilted = [name for name in tilted if not carried[name].slope_is_source]
        here = walk.positions() if tilted else None

        for name, table in state.diffusing.items():
            if name in names:
                walk.add(table, 0, sums[name])
            if name in slots:
                walk.add_derivatives(table, 0, slots[name])
        if (frozen or order is not None) and state.time:
            for submap in state.stack.newest_first():
                self._cross(walk, submap, slots, order or 0)
        derivatives = {name: self._derivatives(walk, name, slot) for name, slot in slots.items()}
        values = {name: self._values(walk, name, sums[name]) for name in names}
        for name in tilted:
            sx, sy = carried[name].slope
            dx, dy = walk.positions() - here
            values[name] += sx * dx + sy * dy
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
        self, submap: Submap, table: Table, names: Sequence[str | None], grid: Grid, out: Array
    ) -> None:
        """Pull a table of fields back through one submap, with their slopes and sources."""
        state, rows = self._state, self._state.backend.ranks.share(grid.shape[0])
        part, elsewhere = submap.layout.parts[0], {}
        coupling = np.zeros((len(names), part.width))
        for row, name in enumerate(names):
            if name is not None and not self._model.carried[name].slope_is_source:
                coupling[row, : part.lead] = self._model.carried[name].slope
            if name in state.sources[: len(part.sources)]:
                coupling[row, part.lead + state.sources.index(name)] = 1
            elif name in state.sources:
                elsewhere[row] = state.sources.index(name)
        compose_on_grid(submap.tables[0], table, coupling, grid, rows, out)
        for place, start in self.tiles(grid, rows) if elsewhere else ():
            walk = self.started(start, self._source_sums)
            walk.add_sources(submap, [1.0] * len(state.sources))
            for row, source in elsewhere.items():
                out[row, place] += walk.sums(source).reshape(-1, grid.shape[1])

    def decay(self, names: Iterable[str], since: float, time: float) -> list[float]:
        """Duhamel's factor for each field: what is left at `time` of what it had earlier."""
        return [math.exp(self._model.carried[name].damping * (since - time)) for name in names]

    def _cross(self, walk: Walk, submap: Submap, slots: Mapping[str, int], order: int) -> None:
        accumulated = self._state.accumulated
        weights = self.decay(accumulated, submap.start, self._state.time)
        for part, table in zip(submap.layout.parts, submap.tables, strict=True):
            for component, source in enumerate(part.sources, part.lead):
                if source < len(accumulated) and accumulated[source] in slots:
                    walk.add_derivatives(
                        table, component, slots[accumulated[source]], weights[source]
                    )
        walk.cross(submap, weights, order)

    def _derivatives(self, walk: Walk, name: str, slot: int) -> Array:
        carried = self._model.carried[name]
        slope_moves = not carried.diffusivity and not carried.slope_is_source
        if name in self._initial:
            slope = carried.slope if slope_moves else (0.0, 0.0)
            (weight,) = self.decay([name], 0.0, self._state.time)
            walk.add_derivatives(self._initial[name], 0, slot, weight, slope)
        derivatives = walk.sums(slot, 3)
        if not slope_moves:
            derivatives[:2] += np.array(carried.slope)[:, None]
        return derivatives

    def _values(self, walk: Walk, name: str, total: int) -> Array:
        time, exact = self._state.time, self._model.carried[name].exact
        (weight,) = self.decay([name], 0.0, time)
        if name in self._initial and exact is None:
            walk.add(self._initial[name], 0, total, weight)
        values = walk.sums(total)[0]
        if exact is not None and (name in self._initial or not time):
            values *= name in self._initial
            values += weight * exact(*self._model.domain.wrap(*walk.positions().astype(float)))
        return values

    def _grid_of(self, values: Array) -> Grid:
        return self._model.domain.grid((len(values), values.shape[1]))
