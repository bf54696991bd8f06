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
from .interpolation import INDEX_MASK, interpolator
from .submap import FIRST_SOURCE, Submap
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
        self._state = ti.ndarray(backend.real, (channels, capacity + backend.lanes))
        self._count = 0

    def start_on_grid(self, grid: Grid, rows: range) -> None:
        self._count = len(rows) * grid.shape[1]
        _kernels(self.backend.real).seed_grid(
            self._state, grid.origin, grid.spacing, rows.start, len(rows), grid.shape[1]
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
            tilt = _kernels(self.backend.real).tilt
            tilt(self._state, self._count, FIRST_SOURCE + field, slope)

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
        kernel = _add_kernel(self.backend.real, table.basis, self.backend.lanes)
        kernel(self._state, self._count, *table.arguments, channel)

    def _read(self, channel: int, count: int) -> Array:
        out = np.empty((count, self._count), self.backend.dtype)
        self.backend.count(to_host=out.nbytes)
        _read(self._state, channel, out)
        return out


@ti.kernel
def _clear(state: Buffer, count: int, derivatives: int):
    for n in range(count):
        for channel in range(FIRST_SOURCE, state.shape[0]):
            entry = channel - derivatives
            state[channel, n] = ti.select(entry == JACOBIAN or entry == JACOBIAN + 3, 1, 0)


@ti.kernel
def _write(values: Buffer, state: Buffer):
    for n in range(values.shape[1]):
        for channel in range(values.shape[0]):
            state[channel, n] = values[channel, n]


@ti.kernel
def _read(state: Buffer, first: int, values: Buffer):
    for n in range(values.shape[1]):
        for channel in range(values.shape[0]):
            values[channel, n] = state[first + channel, n]


@functools.cache
def _kernels(real: Any) -> Any:
    point: Any = ti.types.vector(2, real)

    @ti.kernel
    def seed_grid(
        state: Buffer, origin: point, spacing: point, first_row: int, rows: int, columns: int
    ):
        for i, j in ti.ndrange(rows, columns):
            state[0, i * columns + j] = origin[0] + (first_row + i) * spacing[0]
            state[1, i * columns + j] = origin[1] + j * spacing[1]

    @ti.kernel
    def tilt(state: Buffer, count: int, channel: int, slope: point):
        for n in range(count):
            state[channel, n] = state[channel, n] + slope[0] * state[0, n] + slope[1] * state[1, n]

    return SimpleNamespace(seed_grid=seed_grid, tilt=tilt)


@functools.cache
def _add_kernel(real: Any, basis: Basis, lanes: int) -> Any:
    point: Any = ti.types.vector(2, real)
    values_at = interpolator(real, basis).values

    @ti.kernel
    def add(state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, to: int):
        ti.loop_config(block_dim=256)
        for group in range((count + lanes - 1) // lanes):
            first = group * lanes & INDEX_MASK
            points = ti.Matrix.zero(real, 2, lanes)
            for p in range(lanes):
                points[:, p] = point(state[0, first + p], state[1, first + p])
            values = values_at(data, cells, scale, points, count - first)
            for c in ti.static(range(values.n)):
                for p in range(lanes):  # `+=` would be atomic
                    state[to + c, first + p] = state[to + c, first + p] + values[c, p]

    return add


@functools.cache
def _chain_rule_kernels(real: Any, basis: Basis, order: int) -> Any:
    point: Any = ti.types.vector(2, real)
    jet = interpolator(real, basis).jet

    @ti.func
    def composed(state: Static, n: int, data: Static, cells: Cells, scale: point, at: int) -> Any:
        """The value, ∂x, ∂y and Δ of `table ∘ X`, and the derivatives of X that went into them."""
        f, fx, fy, fxx, fxy, fyy = jet(data, cells, scale, point(state[0, n], state[1, n]))
        known = ti.Vector([state[at + k, n] for k in ti.static(range(FIELD_DERIVATIVES))])
        grad_x, grad_y, laplacian = known[0:2], known[2:4], known[4:6]
        second = ti.Vector.zero(real, f.n)
        if ti.static(order == 2):
            second = fx * laplacian[0] + fy * laplacian[1] + 2 * fxy * grad_x.dot(grad_y)
            second += fxx * grad_x.norm_sqr() + fyy * grad_y.norm_sqr()
        return (
            f,
            fx * grad_x[0] + fy * grad_y[0],
            fx * grad_x[1] + fy * grad_y[1],
            second,
            known,
        )

    @ti.kernel
    def cross(state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, at: int):
        for n in range(count):
            f, dx, dy, laplacian, known = composed(state, n, data, cells, scale, at)
            for c in ti.static(range(f.n)):
                state[c, n] = state[c, n] + f[c]
            known += ti.Vector([dx[0], dy[0], dx[1], dy[1], laplacian[0], laplacian[1]])
            for k in ti.static(range(FIELD_DERIVATIVES)):
                state[at + k, n] = known[k]

    @ti.kernel
    def differentiate(
        state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, at: int, slope: point
    ):
        for n in range(count):
            _, dx, dy, laplacian, known = composed(state, n, data, cells, scale, at)
            out = at + FIELD_DERIVATIVES
            state[out, n] = dx[0] + slope[0] * known[0] + slope[1] * known[2]
            state[out + 1, n] = dy[0] + slope[0] * known[1] + slope[1] * known[3]
            state[out + 2, n] = laplacian[0] + slope.dot(known[4:6])

    return SimpleNamespace(cross=cross, differentiate=differentiate)
