"""Carries a batch of points back through submaps, gathering what they meet on the way."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..device.backend import Backend
from ..grid import Array, Grid, Point
from . import crossing
from .layout import Part
from .submap import Submap
from .table import Table
from .travellers import Travellers

BATCH = 2**17  # points: their channels stay in a processor's last cache
ON_WALL = 32  # units of round-off in the box's size: a point that is so near a wall is on it


class Walk:
    """Positions are in the coordinates of a domain that starts at `origin`.

    The caller numbers the sums from 0. A source's channel is the number of its sum. Each rank
    starts its own points and gets their results, though they may visit others in between.
    """

    def __init__(self, backend: Backend, sums: int, capacity: int, origin: Point = (0, 0)) -> None:
        self.backend, self.sums_held, self._origin = backend, sums, np.array(origin)[:, None]
        self.dimension = len(origin)
        self._sums = crossing.first_sum(self.dimension)
        self._points = Travellers(backend, self._sums + sums, capacity)
        self.launch = self._points.launch
        self._is_confined = False

    def visit(self, table: Table) -> int:
        """Sends each point to a rank that holds its place in a table. Returns how many left."""
        if not self._is_confined:
            self.confine(table.grid)
        return self._points.visit(table)

    def confine(self, grid: Grid) -> None:
        """Keeps the points between the walls of its box."""
        if grid.walls:
            slack = ON_WALL * self.backend.epsilon * np.array(grid.size)
            self.launch(crossing.confine, crossing.bounds(grid), slack)
        self._is_confined = True

    def start_on_grid(self, grid: Grid, rows: range) -> None:
        self._points.start(len(rows) * grid.row_points)
        self._is_confined = False
        cells, steps = grid.shape, np.diag(grid.spacing)
        if grid.plane:  # it is one node thick
            cells = (cells[0], 1, cells[1])
            steps = np.transpose([grid.plane.right, (0, 0, 0), grid.plane.up])
            steps = steps * (grid.spacing[0], 0, grid.spacing[1])
        corner = grid.placed(grid.origin) - self._origin[:, 0]
        self.launch(crossing.seed, corner, steps, grid.lines_of(rows).start, cells)

    def start_at(self, points: Array) -> None:
        """Start at `points[axis, n]`."""
        line = (points.shape[1] or 1, *[1] * (self.dimension - 1))
        self.start_on_grid(Grid(line, (1.0,) * self.dimension), range(points.shape[1]))
        relative = np.ascontiguousarray(points - self._origin, self.backend.dtype)
        self.launch(crossing.write, relative, self.dimension)

    def cross(
        self,
        submap: Submap,
        weights: Sequence[float],
        order: int = 0,
        vectors: Mapping[int, int] | None = None,
    ) -> None:
        """The paper's recursion: F += weight Fᵢ(X) for each source, then X = Xᵢ(X).

        The derivatives of X are carried along up to `order`. A vector's potential goes to the sums
        from `vectors[channel]` on, as for `add_vector`.
        """
        for part, table in list(zip(submap.layout.parts, submap.tables, strict=True))[::-1]:
            factors = [1.0] * part.lead + _weights_of(part, weights)
            if not part.is_potential:
                self._cross(table, part.lead, order * part.moves, part.channels.start, factors)
            elif order and vectors:
                self._cross(table, part.lead, order, vectors[part.channels.start], factors, True)
            elif part.moves:
                self.move(table)

    def add_sources(self, submap: Submap) -> None:
        """Those that are not in the displacement's table, each component as it is."""
        for part, table in zip(submap.layout.parts[1:], submap.tables[1:], strict=True):
            self.add_all(table, part.channels.start)

    def move(self, table: Table, order: int = 0) -> None:
        """Through a submap's first table, without its sources."""
        self._cross(table, self.dimension, order, 0, [1.0] * self.dimension)

    def add_all(self, table: Table, first: int) -> None:
        """Add all components of a table, at the present positions, to the sums from `first` on."""
        self._cross(table, 0, 0, first, [1.0] * table.components)

    def add(self, table: Table, component: int, total: int, weight: float = 1.0) -> None:
        """Add one component of a table, at the present positions, to a sum."""
        self._gather(0, table, component, total, weight, ())

    def add_derivatives(
        self, table: Table, component: int, total: int, weight: float = 1.0, slope: Point = ()
    ) -> None:
        """Add the gradient and then Δ of `(weight · table + slope · x) ∘ X` to successive sums."""
        self._gather(2, table, component, total, weight, slope)

    def add_vector(
        self, table: Table, order: int, total: int, weight: float = 1.0, mean: Point = ()
    ) -> None:
        """Add the pullback of `mean + weight · ∇×table` to three sums; at order 2, its curl too."""
        self._cross(table, 0, order, total, [weight] * self.dimension, True, mean)

    def positions(self) -> Array:
        """In double precision, since a far origin would leave single precision few digits."""
        return self._points.results(0, self.dimension) + self._origin.astype(float)

    def jacobian(self) -> Array:
        """Row by row."""
        return self._points.results(self.dimension, self.dimension**2)

    def sums(self, first: int, count: int = 1) -> Array:
        return self._points.results(self._sums + first, count)

    def _cross(
        self,
        table: Table,
        lead: int,
        order: int,
        total: int,
        factors: Sequence[float],
        is_potential: bool = False,
        mean: Point = (),
    ) -> None:
        sums = self._sums + total, factors, mean or (0.0,) * self.dimension
        self.visit(table)
        self.launch(crossing.crossed, table.spline, lead, order, is_potential, *sums)
        if lead:
            self.confine(table.grid)

    def _gather(
        self, order: int, table: Table, component: int, total: int, weight: float, slope: Point
    ) -> None:
        sums = self._sums + total, weight, slope or (0.0,) * self.dimension
        self.visit(table)
        self.launch(crossing.gather, table.spline, component, order, *sums)


def _weights_of(part: Part, weights: Sequence[float]) -> list[float]:
    return [weights[n] if n < len(weights) else 0.0 for n in part.channels]
