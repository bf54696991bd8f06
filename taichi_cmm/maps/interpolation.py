"""Evaluates a table inside a kernel: its value, or its value with two orders of derivatives."""

import functools
from typing import Any, NamedTuple

from ..runtime import Cells, Static, ti
from .basis import Basis

# Masking an index proves to LLVM that adding a tap cannot overflow. It then folds the taps into
# addresses, which halves the time of a walk. No table is as large as the mask.
INDEX_MASK = 2**28 - 1

# Points that a thread takes together. A loop over them that writes only to local arrays is one
# that LLVM vectorises, and the processor overlaps their long chains of dependent operations.
LANES = 8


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
    def horner(coefficients: Static, x: real) -> real:
        total = real(coefficients[-1])
        for coefficient in ti.static(coefficients[-2::-1]):
            total = total * x + real(coefficient)
        return total

    @ti.func
    def weights(s: real, derivative: Static) -> Any:
        square = s * s
        return ti.Vector(
            [
                horner(tap[::2], square) + s * horner(tap[1::2], square)
                for tap in ti.static(polynomials[derivative])
            ]
        )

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
    def along_row(data: Static, start: int, weight: Static) -> Any:
        first = start & INDEX_MASK
        total = weight[0] * data[first]
        for tap in ti.static(range(1, taps)):
            total += weight[tap] * data[first + tap]
        return total

    @ti.func
    def value(data: Static, cells: Cells, scale: point, position: point) -> Any:
        start, stride, offset = locate(cells, scale, position)
        wx, wy = weights(offset[0], 0), weights(offset[1], 0)
        total = wx[0] * along_row(data, start, wy)
        for tap in ti.static(range(1, taps)):
            total += wx[tap] * along_row(data, start + tap * stride, wy)
        return total

    @ti.func
    def jet(data: Static, cells: Cells, scale: point, position: point) -> Any:
        """The value and ∂x, ∂y, ∂xx, ∂xy, ∂yy. The compiler drops those that go unused."""
        start, stride, offset = locate(cells, scale, position)
        x0, x1, x2 = weights(offset[0], 0), weights(offset[0], 1), weights(offset[0], 2)
        y0, y1, y2 = weights(offset[1], 0), weights(offset[1], 1), weights(offset[1], 2)
        zero = ti.Vector.zero(real, data[0].n)
        f, fx, fy, fxx, fxy, fyy = zero, zero, zero, zero, zero, zero
        for tap in ti.static(range(taps)):
            row = along_row(data, start + tap * stride, y0)
            row_y = along_row(data, start + tap * stride, y1)
            f += x0[tap] * row
            fx += x1[tap] * row
            fy += x0[tap] * row_y
            fxx += x2[tap] * row
            fxy += x1[tap] * row_y
            fyy += x0[tap] * along_row(data, start + tap * stride, y2)
        sx, sy = scale[0], scale[1]
        return f, fx * sx, fy * sy, fxx * sx * sx, fxy * sx * sy, fyy * sy * sy

    return Interpolator(weights, value, jet)
