"""Carries a batch of points back through submaps, gathering what they meet on the way."""

import functools
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..backend import Backend
from ..grid import Array, Grid, Pair
from ..runtime import Buffer, Cells, Static, ti
from .basis import Basis
from .interpolation import interpolator, terms_at
from .submap import DIFFERENTIATED, FIRST_SOURCE, Submap
from .table import Table

# Beyond x, y and the fields, the last channels hold derivatives with respect to the starting point.
JACOBIAN = 0  # ∂X/∂x, ∂X/∂y, ∂Y/∂x, ∂Y/∂y, then ΔX, ΔY
FIELD_DERIVATIVES = 6  # ∂x, ∂y and Δ of the field that `differentiate` was given
DERIVATIVES = 9


class Walk:
    """Channels of values at each point: its position, then one sum for each carried field."""

    def __init__(self, backend: Backend, fields: int, capacity: int, order: int) -> None:
        """`order` is that of the highest derivatives carried along: 0, 1 or 2."""
        self.backend, self._order = backend, order
        self._derivatives = FIRST_SOURCE + fields
        channels = self._derivatives + DERIVATIVES * (order > 0)
        # Point n is at [n // lanes, channel][n % lanes], so a batch of them loads as one vector.
        self._state = backend.vectors(backend.lanes, capacity // backend.lanes + 1, channels)
        self._kernels = _kernels(backend.real)
        self._count = 0

    def start_on_grid(self, grid: Grid, rows: range) -> None:
        self._count = len(rows) * grid.shape[1]
        self._kernels.seed_grid(
            self._state, self._count, grid.origin, grid.spacing, rows.start, grid.shape[1]
        )
        self._clear()

    def start_at(self, points: Array) -> None:
        """Start at `points[axis, n]`."""
        self._count = points.shape[1]
        points = np.ascontiguousarray(points, self.backend.dtype)
        self.backend.count(to_device=points.nbytes)
        _write(points, self._state)
        self._clear()

    def cross(self, submaps: Iterable[Submap]) -> None:
        """The paper's recursion: F += Fᵢ(X), then X = Xᵢ(X), for each submap in turn."""
        for submap in submaps:
            for channel, table in submap.tables.items():
                if channel == 0 and self._order:
                    kernel = _chain_rule_kernels(self.backend.real, table.basis, self._order).cross
                    kernel(self._state, self._count, *table.arguments, self._derivatives)
                else:
                    self._add(table, channel)

    def add(self, table: Table, field: int = 0) -> None:
        """Add a table's components, at the present positions, to the sums from `field` on."""
        self._add(table, FIRST_SOURCE + field)

    def add_slope(self, field: int, slope: Pair) -> None:
        """Add a linear function of the present positions to a sum."""
        if any(slope):
            self._kernels.tilt(self._state, self._count, FIRST_SOURCE + field, slope)

    def differentiate(self, table: Table, slope: Pair) -> Array:
        """∂x, ∂y and Δ of `(table + slope·x) ∘ X`."""
        kernel = _chain_rule_kernels(self.backend.real, table.basis, self._order).differentiate
        kernel(self._state, self._count, *table.arguments, self._derivatives, slope)
        return self._read(self._derivatives + FIELD_DERIVATIVES, 3)

    def positions(self) -> Array:
        return self._read(0, 2)

    def sums(self, field: int, count: int = 1) -> Array:
        return self._read(FIRST_SOURCE + field, count)

    def jacobian(self) -> Array:
        return self._read(self._derivatives + JACOBIAN, 4)

    def _clear(self) -> None:
        _clear(self._state, self._count, self._derivatives)

    def _add(self, table: Table, channel: int) -> None:
        kernel = _add_kernel(self.backend.real, table.basis)
        kernel(self._state, self._count, *table.arguments, channel)

    def _read(self, channel: int, count: int) -> Array:
        out = np.empty((count, self._count), self.backend.dtype)
        self.backend.count(to_host=out.nbytes)
        _read(self._state, channel, out)
        return out


@ti.func
def _batches(state: Static, count: int) -> Any:
    return (count + state[0, 0].n - 1) // state[0, 0].n


@ti.kernel
def _clear(state: Buffer, count: int, derivatives: int):
    for batch in range(_batches(state, count)):
        for channel in range(FIRST_SOURCE, state.shape[1]):
            entry = channel - derivatives
            state[batch, channel] = ti.select(entry == JACOBIAN or entry == JACOBIAN + 3, 1, 0)


@ti.kernel
def _write(values: Buffer, state: Buffer):
    for n in range(values.shape[1]):
        lanes = ti.static(state[0, 0].n)
        for channel in range(values.shape[0]):
            state[n // lanes, channel][n % lanes] = values[channel, n]


@ti.kernel
def _read(state: Buffer, first: int, values: Buffer):
    for n in range(values.shape[1]):
        lanes = ti.static(state[0, 0].n)
        for channel in range(values.shape[0]):
            values[channel, n] = state[n // lanes, first + channel][n % lanes]


@functools.cache
def _kernels(real: Any) -> Any:
    point: Any = ti.types.vector(2, real)

    @ti.kernel
    def seed_grid(
        state: Buffer, count: int, origin: point, spacing: point, first_row: int, columns: int
    ):
        for n in range(count):
            lanes = ti.static(state[0, 0].n)
            node = origin + point(first_row + n // columns, n % columns) * spacing
            for axis in ti.static(range(2)):
                state[n // lanes, axis][n % lanes] = node[axis]

    @ti.kernel
    def tilt(state: Buffer, count: int, channel: int, slope: point):
        for batch in range(_batches(state, count)):
            rise = slope[0] * state[batch, 0] + slope[1] * state[batch, 1]
            state[batch, channel] = state[batch, channel] + rise  # `+=` would be atomic

    return SimpleNamespace(seed_grid=seed_grid, tilt=tilt)


@functools.cache
def _add_kernel(real: Any, basis: Basis) -> Any:
    point: Any = ti.types.vector(2, real)
    values_at = interpolator(real, basis)

    @ti.kernel
    def add(state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, to: int):
        ti.loop_config(block_dim=256)
        for batch in range(_batches(state, count)):
            points = ti.Matrix.rows([state[batch, 0], state[batch, 1]])
            values = values_at(data, cells, scale, points, count - batch * points.m)
            for c in ti.static(range(values.n)):
                state[batch, to + c] = state[batch, to + c] + values[c, :]

    return add


@functools.cache
def _chain_rule_kernels(real: Any, basis: Basis, order: int) -> Any:
    point: Any = ti.types.vector(2, real)
    jets, values_at = interpolator(real, basis, order, DIFFERENTIATED), interpolator(real, basis)

    @ti.func
    def derivatives_of_map(state: Static, batch: int, at: int) -> Any:
        return ti.Matrix.rows([state[batch, at + k] for k in ti.static(range(FIELD_DERIVATIVES))])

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

    @ti.kernel
    def cross(state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, at: int):
        ti.loop_config(block_dim=256)
        for batch in range(_batches(state, count)):
            points = ti.Matrix.rows([state[batch, 0], state[batch, 1]])
            jet = jets(data, cells, scale, points, count - batch * points.m)
            known = derivatives_of_map(state, batch, at)
            for p in range(points.m):
                dx, dy, laplacian = composed(jet, known, p)
                known[:, p] += ti.Vector([dx[0], dy[0], dx[1], dy[1], laplacian[0], laplacian[1]])
            values = (
                values_at(data, cells, scale, points, count - batch * points.m)
                if ti.static(data[0].n > DIFFERENTIATED)
                else jet[: data[0].n, :]
            )
            for c in ti.static(range(values.n)):
                state[batch, c] = state[batch, c] + values[c, :]
            for k in ti.static(range(FIELD_DERIVATIVES)):
                state[batch, at + k] = known[k, :]

    @ti.kernel
    def differentiate(
        state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, at: int, slope: point
    ):
        ti.loop_config(block_dim=256)
        for batch in range(_batches(state, count)):
            points = ti.Matrix.rows([state[batch, 0], state[batch, 1]])
            jet = jets(data, cells, scale, points, count - batch * points.m)
            known = derivatives_of_map(state, batch, at)
            result = ti.Matrix.zero(real, 3, points.m)
            for p in range(points.m):
                jet[1:3, p] += slope
                dx, dy, laplacian = composed(jet, known, p)
                result[:, p] = [dx[0], dy[0], laplacian[0]]
            for k in ti.static(range(3)):
                state[batch, at + FIELD_DERIVATIVES + k] = result[k, :]

    return SimpleNamespace(cross=cross, differentiate=differentiate)
