"""Evaluates a table inside a kernel: values at a batch of points, or derivatives at one."""

import functools
from typing import Any, NamedTuple

from ..runtime import Cells, Static, ti
from .basis import Basis

# Masking an index proves to LLVM that adding a tap cannot overflow. It then folds the taps into
# addresses, and can load them as vectors. No table is as large as the mask.
INDEX_MASK = 2**28 - 1


class Interpolator(NamedTuple):
    weights: Any
    values: Any
    jet: Any


@functools.cache
def interpolator(real: Any, basis: Basis) -> Interpolator:
    point: Any = ti.types.vector(2, real)
    taps, density, halo = basis.taps, basis.density, basis.halo
    polynomials = [basis.centred(derivative) for derivative in range(3)]

    @ti.func
    def weights(s: real, derivative: Static) -> Any:
        """Horner's rule on the even and the odd powers, which mirrored taps share."""
        powers = ti.static(polynomials[derivative])
        even, odd = ti.Vector.zero(real, taps), ti.Vector.zero(real, taps)
        for k in ti.static(range(len(powers) - 2, -1, -2)):
            # `real(c)` keeps a literal's digits; Taichi's default would round it to f32 first.
            even = even * (s * s) + ti.Vector([real(c) for c in ti.static(powers[k])])
            odd = odd * (s * s) + ti.Vector([real(c) for c in ti.static(powers[k + 1])])
        return even + s * odd

    @ti.func
    def locate(cells: Cells, scale: point, position: point) -> Any:
        """The index of the first tap, and the offset from mid-cell."""
        scaled = position * scale
        corner = ti.floor(scaled)
        period = ti.cast(cells, real)
        wrapped = corner - period * ti.floor((corner + real(0.5)) * (1 / period))
        cell = ti.max(0, ti.min(ti.cast(wrapped, ti.i32), cells - 1))  # a NaN stays in bounds
        stride = density * cells[1] + halo
        return density * (cell[0] * stride + cell[1]), scaled - corner - real(0.5)

    @ti.func
    def values(data: Static, cells: Cells, scale: point, points: Static, count: int) -> Any:
        """[component, lane], for the first `count` lanes of `points[axis, lane]`."""
        n, lanes = ti.static(data[0].n, points.m)
        starts = ti.Vector.zero(ti.i32, lanes)
        wx, wy = ti.Matrix.zero(real, taps, lanes), ti.Matrix.zero(real, taps, lanes)
        for p in range(lanes):
            starts[p], offset = locate(cells, scale, points[:, p])
            wx[:, p], wy[:, p] = weights(offset[0], 0), weights(offset[1], 0)

        # Sum over x first, since the taps along y lie side by side and make whole vectors. A
        # count that is not constant keeps LLVM from vectorising across the points instead.
        # Wide entries need one more bit to spare, which the splines of a step leave.
        mask = ti.static(INDEX_MASK >> (n > 4 and density == 1))
        columns = ti.Matrix.zero(real, lanes, taps * n)
        for p in range(ti.min(lanes, count)):
            sums = ti.Vector.zero(real, taps * n)
            for a in ti.static(range(taps)):
                first = (starts[p] + a * (density * cells[1] + halo)) & mask
                sums = sums + wx[a, p] * side_by_side(data, first, taps)
            columns[p, :] = sums

        result = ti.Matrix.zero(real, n, lanes)
        for p in range(lanes):
            total = wy[0, p] * columns[p, :n]
            for b in ti.static(range(1, taps)):
                total = total + wy[b, p] * columns[p, b * n : (b + 1) * n]
            result[:, p] = total
        return result

    @ti.func
    def jet(data: Static, cells: Cells, scale: point, position: point) -> Any:
        """The value and ∂x, ∂y, ∂xx, ∂xy, ∂yy. The compiler drops those that go unused."""
        start, offset = locate(cells, scale, position)
        x0, x1, x2 = weights(offset[0], 0), weights(offset[0], 1), weights(offset[0], 2)
        y0, y1, y2 = weights(offset[1], 0), weights(offset[1], 1), weights(offset[1], 2)
        zero = ti.Vector.zero(real, data[0].n)
        f, fx, fy, fxx, fxy, fyy = zero, zero, zero, zero, zero, zero
        for a in range(taps):
            row, row_y, row_yy = zero, zero, zero
            first = (start + a * (density * cells[1] + halo)) & INDEX_MASK
            for b in ti.static(range(taps)):
                entry = data[first + b]
                row, row_y, row_yy = (
                    row + y0[b] * entry,
                    row_y + y1[b] * entry,
                    row_yy + y2[b] * entry,
                )
            f, fy, fyy = f + x0[a] * row, fy + x0[a] * row_y, fyy + x0[a] * row_yy
            fx, fxy, fxx = fx + x1[a] * row, fxy + x1[a] * row_y, fxx + x2[a] * row
        sx, sy = scale[0], scale[1]
        return f, fx * sx, fy * sy, fxx * sx * sx, fxy * sx * sy, fyy * sy * sy

    return Interpolator(weights, values, jet)


@ti.func
def side_by_side(data: Static, first: int, count: Static) -> Any:
    """Consecutive entries, as one vector."""
    entries = [data[first + b] for b in ti.static(range(count))]
    return ti.Vector([entry[c] for entry in ti.static(entries) for c in ti.static(range(entry.n))])
