"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields.

The table holds scalars and then, optionally, a gradient g with a symmetric tensor τ, the mean of
g⊗g over scales finer than the table. Under the submap's Jacobian J they become Jᵀg and JᵀτJ.
"""

import functools
from typing import Any

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Cells, Output, Static, ti
from ..grid import Array, Grid
from .basis import Basis
from .interpolation import INDEX_MASK, interpolator, side_by_side, tap_weights
from .table import Table

WINDOW = 10  # map cells along a row that one thread covers, for each of its lanes
SPLIT_PLANES = 5  # g, then τ as xx, xy, yy: how a table holds a gradient
MOMENT_PLANES = 3  # g⊗g + τ


def compose_on_grid(
    submap: Table, fields: Table, coupling: Array, grid: Grid, rows: range, out: Array
) -> None:
    """Write `scalars ∘ X + coupling @ submap`, then the gradient, to `out[plane, x, y]`.

    The gradient comes split or as moments, whichever `out` has room for.
    """
    backend, scalars = submap.backend, len(coupling)
    shapes = submap.basis, submap.components, fields.basis, fields.components
    kernel = _kernel(backend.real, backend.lanes, *shapes, scalars)
    fitting = max(1, WINDOW * backend.lanes * grid.shape[1] // submap.grid.shape[1])
    span = fitting - fitting % backend.lanes or fitting  # nodes a thread, in whole batches
    kernel(*submap.arguments, *fields.arguments, coupling, grid.shape, rows.start, span, out)


@functools.cache
def _kernel(
    real: Any, lanes: int, basis: Basis, width: int, field_basis: Basis, planes: int, scalars: int
) -> Any:
    point: Any = ti.types.vector(2, real)
    mixture: Any = ti.types.matrix(scalars, width, real)
    weights, fields_at = tap_weights(real, basis), interpolator(real, field_basis, planes)
    taps, density, has_gradient = basis.taps, basis.density, planes > scalars

    @ti.func
    def transformed(entry: Static, jacobian: Static, split: int) -> Any:
        g = jacobian.transpose() @ entry[scalars : scalars + 2]
        xx, xy, yy = entry[scalars + 2], entry[scalars + 3], entry[scalars + 4]
        tau = jacobian.transpose() @ ti.Matrix([[xx, xy], [xy, yy]]) @ jacobian
        xx, xy, yy = tau[0, 0], tau[0, 1], tau[1, 1]
        moments = ti.Vector([xx + g[0] * g[0], xy + g[0] * g[1], yy + g[1] * g[1], xy, yy])
        return ti.select(split, ti.Vector([g[0], g[1], xx, xy, yy]), moments)

    @ti.func
    def sum_over_x(window: Static, submap: Static, corner: int, stride: int, x: real, columns: int):
        """Row k of the window: ∂x of the displacement, then all components, in column k."""
        wx, wx_slope = weights(x, 0), weights(x, 1)
        for column in range(columns):
            total, slope = ti.Vector.zero(real, width), ti.Vector.zero(real, 2)
            for tap in range(taps):
                start = (corner + tap * stride + column) * width & INDEX_MASK
                entry = side_by_side(submap, start, 1, width, width)
                total, slope = total + wx[tap] * entry, slope + wx_slope[tap] * entry[:2]
            window[column, :2], window[column, 2:] = slope, total

    @ti.func
    def sum_over_y(window: Static, first_y: real, step: real, last_cell: int, count: int) -> Any:
        """For each lane: ∂y and ∂x of the displacement, then all components. Lengths in cells."""
        columns = ti.Vector.zero(ti.i32, lanes)
        wy, wy_slope = ti.Matrix.zero(real, taps, lanes), ti.Matrix.zero(real, taps, lanes)
        for p in range(lanes):
            y = first_y + p * step
            cell = ti.max(0, ti.min(ti.cast(y, ti.i32), last_cell))
            columns[p] = density * cell
            offset = y - cell - real(0.5)
            wy[:, p], wy_slope[:, p] = weights(offset, 0), weights(offset, 1)
        result = ti.Matrix.zero(real, lanes, 2 + window.m)
        for p in range(count):
            total, slope = ti.Vector.zero(real, window.m), ti.Vector.zero(real, 2)
            for tap in range(taps):
                entry = window[(columns[p] & INDEX_MASK >> 6) + tap, :]
                total, slope = total + wy[tap, p] * entry, slope + wy_slope[tap, p] * entry[2:4]
            result[p, :2], result[p, 2:] = slope, total
        return result

    @quick_launch
    @ti.kernel
    def compose(
        submap: Buffer,
        map_cells: Cells,
        map_scale: point,
        fields: Buffer,
        field_cells: Cells,
        field_scale: point,
        coupling: mixture,
        cells: Cells,
        first_row: int,
        span: int,
        out: Output,
    ):
        ti.loop_config(block_dim=32)
        for row, segment in ti.ndrange(out.shape[1], (cells[1] + span - 1) // span):
            i, first = first_row + row, segment * span
            last = ti.min(first + span, cells[1]) - 1
            stride = density * map_cells[1] + basis.halo
            ratio = ti.cast(map_cells, real) / cells
            cell_x = ti.cast(i * ratio[0], ti.i32)
            first_cell, last_cell = ti.cast(ti.Vector([first, last]) * ratio[1], ti.i32)
            # All nodes of a row share their x weights, so each column is summed over x only once.
            window = ti.Matrix.zero(real, density * WINDOW * lanes + taps, 2 + width)
            corner, x = density * (cell_x * stride + first_cell), i * ratio[0] - cell_x - real(0.5)
            sum_over_x(window, submap, corner, stride, x, density * (last_cell - first_cell) + taps)

            for batch in range((last - first) // lanes + 1):
                start = first + batch * lanes
                count, y = ti.min(lanes, last + 1 - start), start * ratio[1] - first_cell
                heads = sum_over_y(window, y, ratio[1], last_cell - first_cell, count)
                feet = ti.Matrix.zero(real, 2, lanes)
                for p in range(lanes):
                    feet[:, p] = point(i, start + p) * (ratio / map_scale) + heads[p, 4:6]
                entries = fields_at(fields, planes, 0, field_cells, field_scale, feet, count)
                values = ti.Matrix.zero(real, planes, lanes)
                for p in range(lanes):
                    entry, head = entries[:, p], heads[p, 4:]
                    values[:scalars, p] = entry[:scalars] + coupling @ head
                    if ti.static(has_gradient):
                        dy, dx = heads[p, :2] * map_scale[1], heads[p, 2:4] * map_scale[0]
                        jacobian = ti.Matrix([[1 + dx[0], dy[0]], [dx[1], 1 + dy[1]]])
                        values[scalars:, p] = transformed(entry, jacobian, out.shape[0] == planes)
                for c in range(out.shape[0]):
                    for p in range(count):
                        out[c, row, start + p] = values[c, p]

    return compose
