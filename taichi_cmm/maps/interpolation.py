"""Evaluates a table inside a kernel: its value, or its value with two orders of derivatives."""

import functools
from typing import Any, NamedTuple

from ..runtime import Cells, Static, ti
from .basis import Basis

# Masking an index proves to LLVM that adding a tap cannot overflow. It then folds the taps into
# addresses, which halves the time of a walk. No table is as large as the mask.
INDEX_MASK = 2**28 - 1


class Interpolator(NamedTuple):
    weights: Any
    value: Any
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
        """The index of the first tap, the length of a row, and the offset from mid-cell."""
        scaled = position * scale
        corner = ti.floor(scaled)
        period = ti.cast(cells, real)
        wrapped = corner - period * ti.floor((corner + real(0.5)) * (1 / period))
        cell = ti.max(0, ti.min(ti.cast(wrapped, ti.i32), cells - 1))  # a NaN stays in bounds
        stride = density * cells[1] + halo
        return density * (cell[0] * stride + cell[1]), stride, scaled - corner - real(0.5)

    @ti.func
    def value(data: Static, cells: Cells, scale: point, position: point) -> Any:
        start, stride, offset = locate(cells, scale, position)
        wx, wy = weights(offset[0], 0), weights(offset[1], 0)
        total = ti.Vector.zero(real, data[0].n)
        for a in ti.static(range(taps)):
            first = (start + a * stride) & INDEX_MASK
            row = wy[0] * data[first]
            for b in ti.static(range(1, taps)):
                row = row + wy[b] * data[first + b]
            total = total + wx[a] * row
        return total

    @ti.func
    def jet(data: Static, cells: Cells, scale: point, position: point) -> Any:
        """The value and ∂x, ∂y, ∂xx, ∂xy, ∂yy. The compiler drops those that go unused."""
        start, stride, offset = locate(cells, scale, position)
        x0, x1, x2 = weights(offset[0], 0), weights(offset[0], 1), weights(offset[0], 2)
        y0, y1, y2 = weights(offset[1], 0), weights(offset[1], 1), weights(offset[1], 2)
        zero = ti.Vector.zero(real, data[0].n)
        f, fx, fy, fxx, fxy, fyy = zero, zero, zero, zero, zero, zero
        for a in range(taps):
            row, row_y, row_yy = zero, zero, zero
            first = (start + a * stride) & INDEX_MASK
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

    return Interpolator(weights, value, jet)
