"""Carries a batch of points back through submaps, gathering what they meet on the way."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..device.backend import Backend
from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Cells, Input, Output, Static, ti
from ..grid import DIMENSION, Array, Grid, Pair
from .basis import Basis
from .interpolation import interpolator, terms_at
from .submap import Submap
from .table import Table

# A point's channels: its position; the derivatives of that with respect to where it started,
# ∂X/∂x, ∂X/∂y, ∂Y/∂x, ∂Y/∂y, ΔX and ΔY; then the sums, which the caller numbers from 0.
JACOBIAN, MAP_DERIVATIVES, SUMS = DIMENSION, 6, DIMENSION + 6
BLOCK = 128


class Walk:
    """Positions are in the coordinates of a domain that starts at `origin`."""

    def __init__(self, backend: Backend, sums: int, capacity: int, origin: Pair = (0, 0)) -> None:
        self.backend, self.sums_held, self._origin = backend, sums, np.array(origin)[:, None]
        # Point n is at [n // lanes, channel][n % lanes], so a batch of them loads as one vector.
        self._state = backend.vectors(backend.lanes, capacity // backend.lanes + 1, SUMS + sums)
        self._count = 0

    @property
    def arguments(self) -> tuple[Any, int]:
        """How kernels take a walk."""
        return self._state, self._count

    def start_on_grid(self, grid: Grid, rows: range) -> None:
        self._count, corner = len(rows) * grid.shape[1], grid.origin - self._origin[:, 0]
        seed = _seed_kernel(self.backend.real)
        seed(self._state, self._count, corner, grid.spacing, rows.start, grid.shape[1])

    def start_at(self, points: Array) -> None:
        """Start at `points[axis, n]`."""
        self.start_on_grid(Grid((1, points.shape[1]), (1.0, 1.0)), range(1))
        _write(np.ascontiguousarray(points - self._origin, self.backend.dtype), self._state)

    def cross(self, submap: Submap, weights: Sequence[float], order: int = 0) -> None:
        """The paper's recursion: F += weight Fᵢ(X) for each source, then X = Xᵢ(X).

        The derivatives of X are carried along up to `order`.
        """
        self.add_sources(submap, weights)
        part, table = submap.layout.parts[0], submap.tables[0]
        kernel = _cross_kernel(self.backend.real, table.basis, part.width, part.lead, order)
        factors = [1.0] * part.lead + [*weights[: len(part.sources)]]
        kernel(*self.arguments, *table.arguments, SUMS, factors)

    def add_sources(self, submap: Submap, weights: Sequence[float]) -> None:
        """Those that are not in the displacement's table."""
        for part, table in zip(submap.layout.parts[1:], submap.tables[1:], strict=True):
            factors = [weights[n] if n < len(weights) else 0.0 for n in part.sources]
            self.add_all(table, part.sources.start, factors)

    def move(self, table: Table) -> None:
        """Through a submap's first table, without its sources."""
        kernel = _cross_kernel(self.backend.real, table.basis, table.components, DIMENSION, 0)
        factors = [float(c < DIMENSION) for c in range(table.components)]
        kernel(*self.arguments, *table.arguments, SUMS, factors)

    def add_all(self, table: Table, first: int, weights: Sequence[float] = ()) -> None:
        """Add all components of a table, at the present positions, to the sums from `first` on."""
        kernel = _cross_kernel(self.backend.real, table.basis, table.components, 0, 0)
        kernel(*self.arguments, *table.arguments, SUMS + first, weights or [1.0] * table.components)

    def add(self, table: Table, component: int, total: int, weight: float = 1.0) -> None:
        """Add one component of a table, at the present positions, to a sum."""
        self._gather(0, table, component, total, weight, (0.0, 0.0))

    def add_derivatives(
        self, table: Table, component: int, total: int, weight: float = 1.0, slope: Pair = (0, 0)
    ) -> None:
        """Add ∂x, ∂y and Δ of `(weight · table + slope · x) ∘ X` to three sums."""
        self._gather(2, table, component, total, weight, slope)

    def positions(self) -> Array:
        return self._read(0, DIMENSION) + self._origin.astype(self.backend.dtype)

    def jacobian(self) -> Array:
        return self._read(JACOBIAN, DIMENSION**2)

    def sums(self, first: int, count: int = 1) -> Array:
        return self._read(SUMS + first, count)

    def _gather(
        self, order: int, table: Table, component: int, total: int, weight: float, slope: Pair
    ) -> None:
        kernel = _gather_kernel(self.backend.real, table.basis, order)
        place = table.components, component, SUMS + total
        kernel(*self.arguments, *table.arguments, *place, weight, slope)

    def _read(self, channel: int, count: int) -> Array:
        out = np.empty((count, self._count), self.backend.dtype)
        _read(self._state, channel, out)
        return out


@ti.func
def batches(state: Static, count: int) -> Any:
    return (count + state[0, 0].n - 1) // state[0, 0].n


@ti.func
def channels(state: Static, batch: int, first: Static, count: Static) -> Any:
    return ti.Matrix.rows([state[batch, first + k] for k in ti.static(range(count))])


@quick_launch
@ti.kernel
def _write(values: Input, state: Buffer):
    ti.loop_config(block_dim=512)
    for n in range(values.shape[1]):
        lanes = ti.static(state[0, 0].n)
        for channel in range(values.shape[0]):
            state[n // lanes, channel][n % lanes] = values[channel, n]


@quick_launch
@ti.kernel
def _read(state: Buffer, first: int, values: Output):
    ti.loop_config(block_dim=512)
    for n in range(values.shape[1]):
        lanes = ti.static(state[0, 0].n)
        for channel in range(values.shape[0]):
            values[channel, n] = state[n // lanes, first + channel][n % lanes]


@functools.cache
def _seed_kernel(real: Any) -> Any:
    point: Any = ti.types.vector(2, real)

    @quick_launch
    @ti.kernel
    def seed(state: Buffer, count: int, corner: point, spacing: point, first_row: int, ny: int):
        ti.loop_config(block_dim=512)
        for batch in range(batches(state, count)):
            lanes = ti.static(state[0, 0].n)
            for channel in range(state.shape[1]):
                state[batch, channel] = channel == JACOBIAN or channel == JACOBIAN + 3
            for p in range(lanes):
                n = batch * lanes + p
                node = corner + point(first_row + n // ny, n % ny) * spacing
                state[batch, 0][p], state[batch, 1][p] = node

    return seed


@functools.cache
def _chain_rule(real: Any, order: int) -> Any:
    @ti.func
    def composed(jet: Static, known: Static, lane: int) -> Any:
        """∂x, ∂y and Δ of `table ∘ X`, from the table's jet and the derivatives of X."""
        grad_x, grad_y, laplacian = known[0:2, lane], known[2:4, lane], known[4:6, lane]
        terms = terms_at(jet, lane, 3 * order)
        fx, fy, second = terms[1], terms[2], ti.Vector.zero(real, terms[0].n)
        if ti.static(order == 2):
            fxx, fxy, fyy = terms[3], terms[4], terms[5]
            second = fx * laplacian[0] + fy * laplacian[1] + 2 * fxy * grad_x.dot(grad_y)
            second += fxx * grad_x.norm_sqr() + fyy * grad_y.norm_sqr()
        return fx * grad_x[0] + fy * grad_y[0], fx * grad_x[1] + fy * grad_y[1], second

    return composed


@functools.cache
def _cross_kernel(real: Any, basis: Basis, width: int, lead: int, order: int) -> Any:
    """Adds a table's first `lead` components to the position, and the rest to sums."""
    point: Any = ti.types.vector(2, real)
    weights: Any = ti.types.vector(width, real)
    jets, composed = interpolator(real, basis, width, order), _chain_rule(real, order)

    @quick_launch
    @ti.kernel
    def cross(
        state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, to: int, w: weights
    ):
        ti.loop_config(block_dim=BLOCK)
        for batch in range(batches(state, count)):
            points = channels(state, batch, 0, DIMENSION)
            jet = jets(data, width, 0, cells, scale, points, count - batch * points.m)
            for c in ti.static(range(width)):
                channel = c if ti.static(c < lead) else to + c - lead
                state[batch, channel] = state[batch, channel] + w[c] * jet[c, :]  # `+=` is atomic
            if ti.static(order):
                known = channels(state, batch, JACOBIAN, MAP_DERIVATIVES)
                for p in range(points.m):
                    dx, dy, second = composed(jet, known, p)
                    known[:, p] += ti.Vector([dx[0], dy[0], dx[1], dy[1], second[0], second[1]])
                for k in ti.static(range(MAP_DERIVATIVES)):
                    state[batch, JACOBIAN + k] = known[k, :]

    return cross


@functools.cache
def _gather_kernel(real: Any, basis: Basis, order: int) -> Any:
    """One compiled kernel serves any component of a table of any width."""
    point: Any = ti.types.vector(2, real)
    jets, composed = interpolator(real, basis, 1, order), _chain_rule(real, order)

    @quick_launch
    @ti.kernel
    def gather(
        state: Buffer,
        count: int,
        data: Buffer,
        cells: Cells,
        scale: point,
        width: int,
        component: int,
        to: int,
        weight: real,
        slope: point,
    ):
        ti.loop_config(block_dim=BLOCK)
        for batch in range(batches(state, count)):
            points = channels(state, batch, 0, DIMENSION)
            jet = weight * jets(
                data, width, component, cells, scale, points, count - batch * points.m
            )
            if ti.static(order):
                known = channels(state, batch, JACOBIAN, MAP_DERIVATIVES)
                for p in range(points.m):
                    jet[1:3, p] += slope
                    dx, dy, laplacian = composed(jet, known, p)
                    jet[:3, p] = [dx[0], dy[0], laplacian[0]]
            for k in ti.static(range(order + 1)):
                state[batch, to + k] = state[batch, to + k] + jet[k, :]

    return gather
