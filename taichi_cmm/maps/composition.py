"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields."""

import functools
from typing import Any

from ..grid import Array
from ..runtime import Buffer, Cells, ti
from .basis import Basis
from .interpolation import INDEX_MASK, LANES, interpolator
from .submap import FIRST_SOURCE
from .table import Table

SEGMENT = 64  # consecutive nodes of a row that one thread takes


def compose_on_grid(
    submap: Table, fields: Table, slopes: Array, rows: range, out: Array
) -> None:
    """Write `fields ∘ X + slope·(X - x) + F` at the nodes of `fields` to `out[field, x, y]`."""
    kernel = _kernel(submap.backend.real, submap.basis, fields.basis, fields.components)
    kernel(submap.data, submap.grid.shape, *fields.arguments, slopes, rows.start, out)
    submap.backend.count(to_host=out.nbytes)


@functools.cache
def _kernel(real: Any, basis: Basis, field_basis: Basis, count: int) -> Any:
    point: Any = ti.types.vector(2, real)
    gradients: Any = ti.types.matrix(count, 2, real)
    weights, fields_at = interpolator(real, basis).weights, interpolator(real, field_basis).value
    taps, density = basis.taps, basis.density

    @ti.kernel
    def compose(
        submap: Buffer,
        map_cells: Cells,
        fields: Buffer,
        cells: Cells,
        scale: point,
        slopes: gradients,
        first_row: int,
        out: Buffer,
    ):
        ti.loop_config(block_dim=32)
        for row, segment in ti.ndrange(out.shape[1], (cells[1] + SEGMENT - 1) // SEGMENT):
            i, first = first_row + row, segment * SEGMENT
            stride = density * map_cells[1] + basis.halo
            spacing, ratio = 1 / scale, ti.cast(map_cells, real) / cells
            cell_x = ti.cast(i * ratio[0], ti.i32)
            wx = weights(i * ratio[0] - cell_x - real(0.5), 0)
            # All nodes of a row share their x weights, so the submap's columns are summed over x
            # once each, and slide through this window.
            window = ti.Matrix.zero(real, taps, submap[0].n)
            column = density * ti.cast(first * ratio[1], ti.i32)
            last = ti.min(first + SEGMENT, cells[1]) - 1
            for group in range((last - first) // LANES + 1):
                start = first + group * LANES
                heads = ti.Matrix.zero(real, submap[0].n, LANES)
                for p in range(LANES):
                    y = ti.min(start + p, last) * ratio[1]
                    cell_y = ti.cast(y, ti.i32)
                    while column < density * cell_y + taps:
                        top = density * cell_x * stride + column
                        entry = wx[0] * submap[top & INDEX_MASK]
                        for tap in ti.static(range(1, taps)):
                            entry += wx[tap] * submap[(top + tap * stride) & INDEX_MASK]
                            window[tap - 1, :] = window[tap, :]
                        window[taps - 1, :] = entry
                        column += 1
                    heads[:, p] = weights(y - cell_y - real(0.5), 0) @ window
                values = ti.Matrix.zero(real, count, LANES)
                for p in range(LANES):
                    shift = heads[:2, p]
                    foot = point(i, start + p) * spacing + shift
                    values[:, p] = fields_at(fields, cells, scale, foot) + slopes @ shift
                    for c in ti.static(range(min(count, heads.n - FIRST_SOURCE))):
                        values[c, p] += heads[FIRST_SOURCE + c, p]
                for p in range(ti.min(LANES, last + 1 - start)):
                    for c in ti.static(range(count)):
                        out[c, row, start + p] = values[c, p]

    return compose
