"""Evaluates a table inside a kernel, at a batch of points, with up to two orders of derivatives."""

import functools
from typing import Any

from ..runtime import Cells, Static, ti
from .basis import Basis

# Masking an index proves to LLVM that adding a tap cannot overflow. It then folds the taps into
# addresses, and can load them as vectors. No table is as large as the mask.
INDEX_MASK = 2**28 - 1
# The orders in x and y of each term of a jet: the value, ∂x, ∂y, ∂xx, ∂xy, ∂yy.
TERMS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


@functools.cache
def tap_weights(real: Any, basis: Basis) -> Any:
    """`weights(s, derivative)`, for an offset s from mid-cell."""
    polynomials = [basis.centred(derivative) for derivative in range(3)]

    @ti.func
    def weights(s: real, derivative: Static) -> Any:
        """Horner's rule on the even and the odd powers, which mirrored taps share."""
        powers = ti.static(polynomials[derivative])
        even, odd = ti.Vector.zero(real, basis.taps), ti.Vector.zero(real, basis.taps)
        for k in ti.static(range(len(powers) - 2, -1, -2)):
            # `real(c)` keeps a literal's digits; Taichi's default would round it to f32 first.
            even = even * (s * s) + ti.Vector([real(c) for c in ti.static(powers[k])])
            odd = odd * (s * s) + ti.Vector([real(c) for c in ti.static(powers[k + 1])])
        return even + s * odd

    return weights


@functools.cache
def interpolator(real: Any, basis: Basis, order: int = 0, leading: int | None = None) -> Any:
    """`jets(data, cells, scale, points, count)`, for the first `count` of `points[axis, lane]`.

    The result is [term * components + component, lane], for the `TERMS` up to `order`, and for
    all components or only the `leading` ones.
    """
    point: Any = ti.types.vector(2, real)
    taps, density, weights = basis.taps, basis.density, tap_weights(real, basis)
    terms = sum(dx + dy <= order for dx, dy in TERMS)

    @ti.func
    def jets(data: Static, cells: Cells, scale: point, points: Static, count: int) -> Any:
        n, lanes = ti.static(min(data[0].n, leading or data[0].n), points.m)
        stride = density * cells[1] + basis.halo
        starts = ti.Vector.zero(ti.i32, lanes)
        wx = ti.Matrix.zero(real, (order + 1) * taps, lanes)
        wy = ti.Matrix.zero(real, (order + 1) * taps, lanes)
        for p in range(lanes):
            scaled, period = points[:, p] * scale, ti.cast(cells, real)
            corner = ti.floor(scaled)
            wrapped = corner - period * ti.floor((corner + real(0.5)) / period)
            cell = ti.max(0, ti.min(ti.cast(wrapped, ti.i32), cells - 1))  # a NaN stays in bounds
            starts[p] = density * (cell[0] * stride + cell[1])
            offset = scaled - corner - real(0.5)
            for d in ti.static(range(order + 1)):
                wx[d * taps : (d + 1) * taps, p] = weights(offset[0], d) * scale[0] ** d
                wy[d * taps : (d + 1) * taps, p] = weights(offset[1], d) * scale[1] ** d

        # Sum over x first, since the taps along y lie side by side and make whole vectors. A
        # count that is not constant keeps LLVM from vectorising across the points instead.
        # Wide entries need one more bit to spare, which the splines of a step leave.
        mask, width = ti.static(INDEX_MASK >> (data[0].n > 4 and density == 1), taps * n)
        columns = ti.Matrix.zero(real, lanes, (order + 1) * width)
        for p in range(ti.min(lanes, count)):
            rows = [
                side_by_side(data, (starts[p] + a * stride) & mask, taps, n)
                for a in ti.static(range(taps))
            ]
            for dx in ti.static(range(order + 1)):
                sums = ti.Vector.zero(real, width)
                for a in ti.static(range(taps)):
                    sums = sums + wx[dx * taps + a, p] * rows[a]
                columns[p, dx * width : (dx + 1) * width] = sums

        result = ti.Matrix.zero(real, terms * n, lanes)
        for p in range(lanes):
            for term in ti.static(range(terms)):
                dx, dy = ti.static(TERMS[term][0], TERMS[term][1])
                total = ti.Vector.zero(real, n)
                for b in ti.static(range(taps)):
                    first = ti.static(dx * width + b * n)
                    total = total + wy[dy * taps + b, p] * columns[p, first : first + n]
                result[term * n : (term + 1) * n, p] = total
        return result

    return jets


@ti.func
def terms_at(jets: Static, lane: int, terms: Static) -> Any:
    """One lane of an interpolator's result, as a vector for each of its terms."""
    n = ti.static(jets.n // terms)
    return [jets[k : k + n, lane] for k in ti.static(range(0, jets.n, n))]


@ti.func
def side_by_side(data: Static, first: int, count: Static, components: Static) -> Any:
    """The first components of consecutive entries, as one vector."""
    entries = [data[first + b] for b in ti.static(range(count))]
    return ti.Vector(
        [entry[c] for entry in ti.static(entries) for c in ti.static(range(components))]
    )
