"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields.

The table holds scalars and then, optionally, a gradient g with a symmetric tensor τ, the mean of
g⊗g over scales finer than the table. Under the submap's Jacobian J they become Jᵀg and JᵀτJ.
"""

import enum
import functools
from typing import Any

from ..grid import Array, Grid
from ..runtime import Buffer, Cells, Static, ti
from .basis import Basis
from .interpolation import INDEX_MASK, interpolator
from .launcher import quick_launch
from .submap import FIRST_SOURCE
from .table import Table

GROUPS = 8  # of lanes, consecutive in a row, that one thread takes


class Form(enum.IntEnum):
    """How the gradient is handed over, and the number of planes that takes."""

    NONE = 0
    MOMENTS = 3  # g⊗g + τ, as xx, xy, yy
    SPLIT = 5  # g, then τ


def compose_on_grid(
    submap: Table, fields: Table, slopes: Array, form: Form, grid: Grid, rows: range, out: Array
) -> None:
    """Write `scalars ∘ X + slopes·(X - x) + F`, then the gradient, to `out[plane, x, y]`."""
    backend = submap.backend
    kernel = _kernel(backend.real, backend.lanes, submap.basis, fields.basis, len(slopes), form)
    kernel(*submap.arguments, *fields.arguments, slopes, grid.shape, rows.start, out)
    backend.count(to_host=out.nbytes)


@functools.cache
def _kernel(
    real: Any, lanes: int, basis: Basis, field_basis: Basis, scalars: int, form: Form
) -> Any:
    point: Any = ti.types.vector(2, real)
    gradients: Any = ti.types.matrix(scalars, 2, real)
    weights, fields_at = interpolator(real, basis).weights, interpolator(real, field_basis).value
    taps, density, planes = basis.taps, basis.density, scalars + int(form)
    span = GROUPS * lanes
    has_gradient, has_moments = form != Form.NONE, form == Form.MOMENTS

    @ti.func
    def transformed(entry: Static, jacobian: Static) -> Any:
        g = jacobian.transpose() @ entry[scalars : scalars + 2]
        xx, xy, yy = entry[scalars + 2], entry[scalars + 3], entry[scalars + 4]
        tau = jacobian.transpose() @ ti.Matrix([[xx, xy], [xy, yy]]) @ jacobian
        if ti.static(has_moments):
            tau += g.outer_product(g)
            return ti.Vector([tau[0, 0], tau[0, 1], tau[1, 1]])
        else:
            return ti.Vector([g[0], g[1], tau[0, 0], tau[0, 1], tau[1, 1]])

    @quick_launch
    @ti.kernel
    def compose(
        submap: Buffer,
        map_cells: Cells,
        map_scale: point,
        fields: Buffer,
        field_cells: Cells,
        field_scale: point,
        slopes: gradients,
        cells: Cells,
        first_row: int,
        out: Buffer,
    ):
        ti.loop_config(block_dim=32)
        for row, segment in ti.ndrange(out.shape[1], (cells[1] + span - 1) // span):
            i, first = first_row + row, segment * span
            last = ti.min(first + span, cells[1]) - 1
            stride = density * map_cells[1] + basis.halo
            ratio = ti.cast(map_cells, real) / cells
            cell_x = ti.cast(i * ratio[0], ti.i32)
            offset_x = i * ratio[0] - cell_x - real(0.5)
            wx, wx_slope = weights(offset_x, 0), weights(offset_x, 1) * map_scale[0]
            # All nodes of a row share their x weights, so each column of coefficients is summed
            # over x only once. The sums, and their ∂x, slide through these windows.
            window = ti.Matrix.zero(real, taps, submap[0].n)
            window_x = ti.Matrix.zero(real, taps, 2)
            column = density * ti.cast(first * ratio[1], ti.i32)
            for group in range((last - first) // lanes + 1):
                start = first + group * lanes
                heads, strains = (
                    ti.Matrix.zero(real, window.m, lanes),
                    ti.Matrix.zero(real, 4, lanes),
                )
                for p in range(lanes):
                    y = ti.min(start + p, last) * ratio[1]
                    cell_y = ti.cast(y, ti.i32)
                    while column < density * cell_y + taps:
                        for tap in ti.static(range(1, taps)):
                            window[tap - 1, :], window_x[tap - 1, :] = (
                                window[tap, :],
                                window_x[tap, :],
                            )
                        total, total_x = ti.Vector.zero(real, window.m), ti.Vector.zero(real, 2)
                        for tap in ti.static(range(taps)):
                            entry = submap[
                                ((density * cell_x + tap) * stride + column) & INDEX_MASK
                            ]
                            total += wx[tap] * entry
                            total_x += wx_slope[tap] * entry[:2]
                        window[taps - 1, :], window_x[taps - 1, :] = total, total_x
                        column += 1
                    wy = weights(y - cell_y - real(0.5), 0)
                    heads[:, p] = wy @ window
                    if ti.static(has_gradient):
                        along_y = weights(y - cell_y - real(0.5), 1) @ window * map_scale[1]
                        strains[:2, p], strains[2:, p] = wy @ window_x, along_y[:2]

                values = ti.Matrix.zero(real, scalars, lanes)
                derived = ti.Matrix.zero(real, planes - scalars + (not has_gradient), lanes)
                for p in range(lanes):
                    shift = heads[:2, p]
                    foot = point(i, start + p) * (ratio / map_scale) + shift
                    entry = fields_at(fields, field_cells, field_scale, foot)
                    values[:, p] = entry[:scalars] + slopes @ shift
                    for c in ti.static(range(min(scalars, heads.n - FIRST_SOURCE))):
                        values[c, p] += heads[FIRST_SOURCE + c, p]
                    if ti.static(has_gradient):
                        d = strains[:, p]
                        jacobian = ti.Matrix([[1 + d[0], d[2]], [d[1], 1 + d[3]]])
                        derived[:, p] = transformed(entry, jacobian)
                for p in range(ti.min(lanes, last + 1 - start)):
                    for c in ti.static(range(scalars)):
                        out[c, row, start + p] = values[c, p]
                    for c in ti.static(range(planes - scalars)):
                        out[scalars + c, row, start + p] = derived[c, p]

    return compose
