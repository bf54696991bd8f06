"""A model's fields at a batch of points, by walking the stack back to the initial data."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .grid import Array, Grid
from .maps.basis import QUINTIC
from .maps.stack import Stack
from .maps.submap import Submap
from .maps.table import Table
from .maps.walk import Walk
from .models import Model

BATCH = 2**18  # points: their channels stay in a processor's last cache


class Pullback:
    def __init__(self, model: Model, stack: Stack) -> None:
        self.model, self.stack, self.backend = model, stack, stack.layout.backend
        self.channels = model.channels
        # A submap that streams from disk should serve as many points as it has entries.
        self.batch = max(BATCH, math.prod(stack.head.tables[0].shape))
        self.initial: dict[str, Table] = {}
        for name, carried in model.carried.items():
            grid = Grid((len(carried.initial), carried.initial.shape[1]), model.size)
            self.initial[name] = Table.through(self.backend, QUINTIC, grid, carried.initial)
        self._walks: dict[int, Walk] = {}

    def walk(self, derivatives: int) -> Walk:
        """A walk that carries derivatives of the map up to this order."""
        if derivatives not in self._walks:
            walk = Walk(self.backend, len(self.channels), self.batch, derivatives)
            self._walks[derivatives] = walk
        return self._walks[derivatives]

    def walk_for(self, names: Sequence[str]) -> Walk:
        orders = {"ftle": 1} | {name: field.order for name, field in self.model.derived.items()}
        return self.walk(max((orders.get(name, 0) for name in names), default=0))

    def tiles(self, grid: Grid, rows: range) -> Iterator[tuple[range, slice]]:
        """Batches of rows, each with its place among `rows`."""
        height = max(1, self.batch // grid.shape[1])
        for first in range(0, len(rows), height):
            place = slice(first, min(first + height, len(rows)))
            yield rows[place], place

    def cross(self, walk: Walk, submaps: Iterable[Submap]) -> None:
        """Walk the submaps, with each background slope's change added to its field's sum."""
        slopes = [self.model.carried[name].slope for name in self.channels]
        for channel, (sx, sy) in enumerate(slopes):
            walk.add_slope(channel, (-sx, -sy))
        walk.cross(submaps)
        for channel, slope in enumerate(slopes):
            walk.add_slope(channel, slope)

    def add_initial(self, walk: Walk, names: Iterable[str]) -> None:
        for name in names:
            walk.add(self.initial[name], self.channels.index(name))

    def derivatives(self, walk: Walk, name: str) -> Array:
        """∂x, ∂y and Δ of a field without a source, at the end of a walk."""
        return walk.differentiate(self.initial[name], self.model.carried[name].slope)

    def fields(self, walk: Walk, names: Sequence[str], time: float) -> dict[str, Array]:
        """The named fields where `walk` stands, through the whole stack."""
        self.cross(walk, self.stack.newest_first())
        derivatives = {
            of: self.derivatives(walk, of)
            for of in {self.model.derived[name].of for name in names if name in self.model.derived}
        }
        result = {}
        for name in names:
            if name in self.model.derived:
                derived = self.model.derived[name]
                result[name] = derived.compute(*derivatives[derived.of])
            elif name == "backward_map":
                result[name] = walk.positions()
            elif name == "ftle":
                result[name] = _log_stretching(walk.jacobian()) / (time or 1)
            else:
                result[name] = self._carried(walk, name) + self.model.carried[name].gauge * time
        return result

    def _carried(self, walk: Walk, name: str) -> Array:
        exact = self.model.carried[name].exact
        if exact is None:
            self.add_initial(walk, [name])
        values = walk.sums(self.channels.index(name))[0]
        if exact is not None:
            x, y = walk.positions() % np.array(self.model.size)[:, None]
            values += exact(x, y)
        return values


def _log_stretching(jacobian: Array) -> Array:
    """The logarithm of the largest singular value."""
    a, b, c, d = jacobian
    return np.log((np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2)
