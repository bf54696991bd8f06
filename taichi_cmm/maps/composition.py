"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields.

The table holds vector potentials, then scalars, and then optionally a vector g with a symmetric
tensor τ, the mean of g⊗g over scales finer than the table. Under the submap's Jacobian J a
potential A becomes JᵀA, and g and τ become Mg and MτMᵀ. In a plane g is a gradient, and M is Jᵀ.
In space g is frozen into the fluid, and M is adj J.
"""

import functools
from typing import Any

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Output, Static, builder, entries, local, ti
from ..grid import Array, Grid
from ..spectral.biot_savart import tensor_pairs
from .interpolation import (
    INDEX_MASK,
    Kind,
    interpolator,
    node_of,
    side_by_side,
    strides_of,
    tap_weights,
)
from .jets import adjugate, map_jacobian
from .table import Table

WINDOW = 10  # map cells along a line that one thread covers, for each of its lanes


def compose_on_grid(
    submap: Table,
    fields: Table,
    coupling: Array,
    grid: Grid,
    rows: range,
    out: Array,
    potentials: int = 0,
) -> None:
    """Write `fields ∘ X + coupling @ submap`, then g, to `out[plane, x, ...]`.

    g comes with τ, or as the moments g⊗g + τ, whichever `out` has room for.
    """
    lanes, lines = submap.backend.lanes, grid.lines_of(rows)
    kernel = _kernel(submap.kind, fields.kind, len(coupling), potentials)
    fitting = max(1, WINDOW * lanes * grid.shape[-1] // submap.grid.shape[-1])
    span = fitting - fitting % lanes or fitting  # nodes a thread, in whole batches
    by_line = out.reshape(len(out), len(lines), grid.shape[-1], copy=False)
    kernel(*submap.arguments, *fields.arguments, coupling, grid.shape, lines.start, span, by_line)


@functools.cache
def _kernel(kind: Kind, field_kind: Kind, coupled: int, potentials: int) -> Any:
    real: Any = kind.real
    _, lanes, dimension, basis, width = kind
    counts: Any = kind.counts
    point: Any = kind.point
    planes, last = field_kind.width, dimension - 1
    mixture: Any = ti.types.matrix(coupled, width, real)
    fields_at, (sum_across, sum_along) = interpolator(field_kind, planes), _separable(kind)
    taps, density, has_stress = basis.taps, basis.density, planes > coupled

    @ti.func
    def pulled(entry: Static, head: Static, coupling: Static, jacobian: Static) -> Any:
        result = entry[:coupled] + coupling @ head
        for n in ti.static(range(0, dimension * potentials, dimension)):
            # A mean field adds the potential B₀ × (X - x), half of it before the pullback.
            half = coupling[n : n + dimension, :dimension] @ head[:dimension] / 2
            inner = entry[n : n + dimension] + half
            result[n : n + dimension] += jacobian.transpose() @ inner - inner
        return result

    @ti.func
    def stretched(entry: Static, jacobian: Static, split: int) -> Any:
        matrix = jacobian.transpose()
        if ti.static(dimension == 3):
            matrix = adjugate(jacobian)
        g, packed = matrix @ entry[coupled : coupled + dimension], entry[coupled + dimension :]
        tau = matrix @ _symmetric(packed, dimension) @ matrix.transpose()
        moments = tau + g.outer_product(g)
        result = ti.Vector.zero(real, planes - coupled)
        result[:dimension], result[dimension:] = g, _packed(tau, dimension)
        result[: packed.n] = ti.select(split, result[: packed.n], _packed(moments, dimension))
        return result

    @quick_launch
    @ti.kernel
    def compose(
        submap: Buffer,
        map_cells: counts,
        map_scale: point,
        fields: Buffer,
        field_cells: counts,
        field_scale: point,
        coupling: mixture,
        cells: counts,
        first_line: int,
        span: int,
        out: Output,
    ):
        ti.loop_config(block_dim=32)
        for line, segment in ti.ndrange(out.shape[1], (cells[last] + span - 1) // span):
            node = node_of(first_line + line, segment * span, cells)
            first, end = node[last], ti.min(node[last] + span, cells[last])
            ratio = ti.cast(map_cells, real) / cells
            cell = ti.cast(node * ratio, ti.i32)
            last_cell = ti.cast((end - 1) * ratio[last], ti.i32) - cell[last]
            # All nodes of a line share their weights across it, so those sums are made only once.
            window = ti.Matrix.zero(real, dimension, (density * WINDOW * lanes + taps) * width)
            offset, columns = node * ratio - cell - real(0.5), density * last_cell + taps
            sum_across(window, submap, map_cells, cell, offset, columns)

            for batch in range((end - 1 - first) // lanes + 1):
                node[last] = first + batch * lanes
                count, at = ti.min(lanes, end - node[last]), node[last] * ratio[last] - cell[last]
                heads = sum_along(window, at, ratio[last], last_cell, count)
                feet = ti.Matrix.zero(real, dimension, lanes)
                for p in range(lanes):
                    here = node + p * ti.Vector.unit(dimension, last, ti.i32)
                    feet[:, p] = here * (ratio / map_scale) + heads[p, :dimension]
                found = fields_at(fields, planes, 0, field_cells, field_scale, feet, count)
                values = ti.Matrix.zero(real, planes, lanes)
                for p in range(lanes):
                    entry, head = found[:, p], heads[p, :width]
                    slopes = [
                        heads[p, width + i * dimension :] for i in ti.static(range(dimension))
                    ]
                    jacobian = map_jacobian(
                        [slopes[i] * map_scale[i] for i in ti.static(range(dimension))]
                    )
                    values[:coupled, p] = pulled(entry, head, coupling, jacobian)
                    if ti.static(has_stress):
                        values[coupled:, p] = stretched(entry, jacobian, out.shape[0] == planes)
                for c in range(out.shape[0]):
                    for p in range(count):
                        out[c, line, node[last] + p] = values[c, p]

    return compose


def _separable(kind: Kind) -> tuple[Any, Any]:
    """A submap's value and its displacement's slopes on a line, in two sums. Lengths in cells."""
    real: Any = kind.real
    _, lanes, dimension, basis, width = kind
    weights, taps, chunk = tap_weights(real, basis), basis.taps, lanes * width

    @ti.func
    def sum_across(
        window: Static, data: Static, cells: Static, cell: Static, offset: Static, columns: int
    ):
        """The window's rows: the value, and its slope along each axis but the last."""
        strides = strides_of(cells, basis, width)
        corner = basis.density * (cell * strides).sum()
        x, x_slope = weights(offset[0], 0), weights(offset[0], 1)
        y, y_slope = weights(offset[1], 0), weights(offset[1], 1)
        for batch in range((columns + lanes - 1) // lanes):
            first = ti.min(batch * lanes, columns - lanes) * width & INDEX_MASK >> 6
            sums = ti.Matrix.zero(real, dimension, chunk)
            for a in range(taps):
                for b in range(kind.middle_taps):
                    start = (corner + a * strides[0] + b * strides[1] + first) & INDEX_MASK
                    values = side_by_side(data, start, lanes, width, width)
                    factors = [x[a], x_slope[a]]
                    if ti.static(dimension == 3):
                        sums[2, :] += x[a] * y_slope[b] * values
                        factors[0] *= y[b]
                        factors[1] *= y[b]
                    sums[0, :] += factors[0] * values
                    sums[1, :] += factors[1] * values
            for row in ti.static(range(dimension)):
                for n in ti.static(range(chunk)):
                    window[row, first + n] = sums[row, n]

    @ti.func
    def sum_along(window: Static, first: real, step: real, last_cell: int, count: int) -> Any:
        """For each lane: the value, and then its slope along each axis."""
        columns = ti.Vector.zero(ti.i32, lanes)
        w, w_slope = ti.Matrix.zero(real, taps, lanes), ti.Matrix.zero(real, taps, lanes)
        for p in range(lanes):
            at = first + p * step
            cell = ti.max(0, ti.min(ti.cast(at, ti.i32), last_cell))
            columns[p] = basis.density * cell * width
            offset = at - cell - real(0.5)
            w[:, p], w_slope[:, p] = weights(offset, 0), weights(offset, 1)
        result = ti.Matrix.zero(real, lanes, width + dimension**2)
        for p in range(count):
            total, slopes = ti.Vector.zero(real, width), ti.Matrix.zero(real, dimension, dimension)
            for tap in range(taps):
                start = (columns[p] & INDEX_MASK >> 6) + tap * width
                entry = ti.Vector([window[0, start + c] for c in ti.static(range(width))])
                total += w[tap, p] * entry
                slopes[dimension - 1, :] += w_slope[tap, p] * entry[:dimension]
                for axis, c in ti.static(ti.ndrange(dimension - 1, dimension)):
                    slopes[axis, c] += w[tap, p] * window[1 + axis, start + c]
            result[p, :width] = total
            for axis, c in ti.static(ti.ndrange(dimension, dimension)):
                result[p, width + axis * dimension + c] = slopes[axis, c]
        return result

    return sum_across, sum_along


@builder
def _symmetric(packed: Any, dimension: int) -> Any:
    parts, axes = dict(zip(tensor_pairs(dimension), entries(packed), strict=True)), range(dimension)
    return local(ti.Matrix([[parts[min(a, b), max(a, b)] for b in axes] for a in axes]))


@builder
def _packed(tensor: Any, dimension: int) -> Any:
    read = ti.lang.impl.subscript
    return ti.Vector([read(None, tensor, a, b) for a, b in tensor_pairs(dimension)])
