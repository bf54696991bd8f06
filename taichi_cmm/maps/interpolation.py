"""Evaluates a table inside a kernel, at a batch of points, with up to two orders of derivatives."""

import functools
from typing import Any

from ..device.runtime import Cells, Static, builder, local, ti
from .basis import Basis

# Masking an index proves to LLVM that adding a tap cannot overflow. It then folds the taps into
# addresses, and can load them as vectors. No table is as large as the mask.
INDEX_MASK = 2**30 - 1
# The orders in x and y of each term of a jet: the value, ∂x, ∂y, ∂xx, ∂xy, ∂yy.
TERMS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


@functools.cache
def tap_weights(real: Any, basis: Basis) -> Any:
    """`weights(s, derivative)`, for an offset s from mid-cell."""
    polynomials = [basis.centred(derivative) for derivative in range(3)]

    def constants(derivative: int, power: int) -> Any:
        # An `Expr` keeps a literal's digits; Taichi's default would round it to f32 first.
        return ti.Vector([ti.lang.expr.Expr(c, dtype=real) for c in polynomials[derivative][power]])

    @builder
    def weights(s: Any, derivative: int) -> Any:
        """Horner's rule on the even and the odd powers, which mirrored taps share."""
        last, square = len(polynomials[derivative]) - 2, local(s * s)
        even, odd = local(constants(derivative, last)), local(constants(derivative, last + 1))
        for power in range(last - 2, -1, -2):
            even = local(even * square + local(constants(derivative, power)))
            odd = local(odd * square + local(constants(derivative, power + 1)))
        return local(even + s * odd)

    return weights


@functools.cache
def interpolator(real: Any, basis: Basis, n: int, order: int = 0) -> Any:
    """`jets(data, width, first, cells, scale, points, count)`.

    It evaluates `n` components, from `first` on, of a table that has `width`, at the first `count`
    of `points[axis, lane]`. The result is [term * n + component, lane], for `TERMS` up to `order`.
    """
    point: Any = ti.types.vector(2, real)
    taps, density, weights = basis.taps, basis.density, tap_weights(real, basis)
    terms, row = sum(dx + dy <= order for dx, dy in TERMS), taps * n

    @ti.func
    def jets(
        data: Static,
        width: Static,
        first: Static,
        cells: Cells,
        scale: point,
        points: Static,
        count: int,
    ) -> Any:
        lanes = ti.static(points.m)
        stride = (density * cells[1] + basis.halo) * width
        starts = ti.Vector.zero(ti.i32, lanes)
        wx = ti.Matrix.zero(real, (order + 1) * taps, lanes)
        wy = ti.Matrix.zero(real, (order + 1) * taps, lanes)
        for p in range(lanes):
            scaled, period = points[:, p] * scale, ti.cast(cells, real)
            corner = ti.floor(scaled)
            wrapped = corner - period * ti.floor((corner + real(0.5)) / period)
            cell = ti.max(0, ti.min(ti.cast(wrapped, ti.i32), cells - 1))  # a NaN stays in bounds
            starts[p] = density * (cell[0] * stride + cell[1] * width) + first
            offset = scaled - corner - real(0.5)
            for d in ti.static(range(order + 1)):
                wx[d * taps : (d + 1) * taps, p] = weights(offset[0], d) * scale[0] ** d
                wy[d * taps : (d + 1) * taps, p] = weights(offset[1], d) * scale[1] ** d

        # Sum over x first, since the taps along y lie side by side and make whole vectors. A
        # count that is not constant keeps LLVM from vectorising across the points instead.
        columns = ti.Matrix.zero(real, lanes, (order + 1) * row)
        for p in range(ti.min(lanes, count)):
            sums = ti.Vector.zero(real, (order + 1) * row)
            for a in range(taps):
                start = (starts[p] + a * stride) & INDEX_MASK
                entries = side_by_side(data, start, taps, n, width)
                for dx in ti.static(range(order + 1)):
                    sums[dx * row : (dx + 1) * row] += wx[dx * taps + a, p] * entries
            columns[p, :] = sums

        result = ti.Matrix.zero(real, terms * n, lanes)
        for p in range(lanes):
            for term in ti.static(range(terms)):
                dx, dy = ti.static(TERMS[term][0], TERMS[term][1])
                for c in range(n):
                    total = real(0.0)
                    for b in range(taps):
                        total += wy[dy * taps + b, p] * columns[p, dx * row + b * n + c]
                    result[term * n + c, p] = total
        return result

    return jets


@ti.func
def terms_at(jets: Static, lane: int, terms: Static) -> Any:
    """One lane of an interpolator's result, as a vector for each of its terms."""
    n = ti.static(jets.n // terms)
    return [jets[k : k + n, lane] for k in ti.static(range(0, jets.n, n))]


@builder
def side_by_side(data: Any, start: Any, count: int, n: int, width: Any) -> Any:
    """`n` components of each of `count` consecutive entries, as one vector."""
    read = ti.lang.impl.subscript
    return ti.Vector(
        [read(None, data, start + (b * width + c)) for b in range(count) for c in range(n)]
    )
