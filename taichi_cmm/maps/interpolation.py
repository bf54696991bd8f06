"""Evaluates a table inside a kernel, at a batch of points, with up to two orders of derivatives."""

import functools
from typing import Any, NamedTuple

from ..device.runtime import Static, builder, entries, local, ti
from .basis import Basis
from .jets import terms_up_to

# Masking an index proves to LLVM that adding a tap cannot overflow. It then folds the taps into
# addresses, and can load them as vectors. No table is as large as the mask.
INDEX_MASK = 2**30 - 1


class Kind(NamedTuple):
    """All of a table that a kernel is compiled for."""

    real: Any
    lanes: int
    dimension: int
    basis: Basis
    width: int

    @property
    def counts(self) -> Any:
        return ti.types.vector(self.dimension, ti.i32)

    @property
    def point(self) -> Any:
        return ti.types.vector(self.dimension, self.real)

    @property
    def middle_taps(self) -> int:
        """Along the axis between the first and the last. A plane has none, and so a single tap."""
        return self.basis.taps ** (self.dimension - 2)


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
def interpolator(kind: Kind, n: int, order: int = 0) -> Any:
    """`jets(data, width, first, cells, scale, points, count)`.

    It evaluates `n` components, from `first` on, of a table that has `width`, at the first `count`
    of `points[axis, lane]`. The result is [term * n + component, lane], for terms up to `order`.
    """
    real: Any = kind.real
    _, lanes, dimension, basis, _ = kind
    counts: Any = kind.counts
    point: Any = kind.point
    weights = tap_weights(real, basis)
    taps, line, last = basis.taps, basis.taps * n, dimension - 1
    # Each term's order along each axis, and the different ones across the lines.
    terms = [
        [term.count(axis) for axis in range(dimension)] for term in terms_up_to(order, dimension)
    ]
    across = [term[:last] for term in terms if not term[last]]
    sum_of = [across.index(term[:last]) for term in terms]
    summed, values_out = len(across) * line, len(terms) * n

    @ti.func
    def jets(
        data: Static,
        width: Static,
        first: Static,
        cells: counts,
        scale: point,
        points: Static,
        count: int,
    ) -> Any:
        strides = strides_of(cells, basis, width)
        starts = ti.Vector.zero(ti.i32, lanes)
        w = [ti.Matrix.zero(real, (order + 1) * taps, lanes) for _ in ti.static(range(dimension))]
        for p in range(lanes):
            scaled, period = points[:, p] * scale, ti.cast(cells, real)
            corner = ti.floor(scaled)
            wrapped = corner - period * ti.floor((corner + real(0.5)) / period)
            cell = ti.max(0, ti.min(ti.cast(wrapped, ti.i32), cells - 1))  # a NaN stays in bounds
            starts[p] = basis.density * (cell * strides).sum() + first
            offset = scaled - corner - real(0.5)
            for axis, d in ti.static(ti.ndrange(dimension, order + 1)):
                w[axis][d * taps : (d + 1) * taps, p] = weights(offset[axis], d) * scale[axis] ** d

        # Sum across the lines first, since the taps along one lie side by side and make whole
        # vectors. A count that is not constant keeps LLVM from vectorising across the points.
        lines = ti.Matrix.zero(real, lanes, summed)
        for p in range(ti.min(lanes, count)):
            sums = ti.Vector.zero(real, summed)
            for a in range(taps):
                for b in range(kind.middle_taps):
                    start = (starts[p] + a * strides[0] + b * strides[1]) & INDEX_MASK
                    values = side_by_side(data, start, taps, n, width)
                    for k, orders in ti.static(enumerate(across)):
                        weight = w[0][orders[0] * taps + a, p]
                        if ti.static(dimension == 3):
                            weight *= w[1][orders[1] * taps + b, p]
                        sums[k * line : (k + 1) * line] += weight * values
            lines[p, :] = sums

        result = ti.Matrix.zero(real, values_out, lanes)
        for p in range(lanes):
            for k, orders in ti.static(enumerate(terms)):
                for c in range(n):
                    total = real(0.0)
                    for tap in range(taps):
                        weight = w[last][orders[last] * taps + tap, p]
                        total += weight * lines[p, sum_of[k] * line + tap * n + c]
                    result[k * n + c, p] = total
        return result

    return jets


@builder
def strides_of(cells: Any, basis: Basis, width: Any) -> Any:
    """From one of a table's entries to the next, along each axis."""
    strides = [width]
    for count in entries(cells)[:0:-1]:
        strides.insert(0, strides[0] * (basis.density * count + basis.halo))
    return local(ti.Vector(strides))


@builder
def node_of(line: Any, column: Any, cells: Any) -> Any:
    """The indices of a node, from the number of its line and its place in that."""
    indices = [column]
    for count in entries(cells)[-2:0:-1]:
        line, indices = line // count, [line % count, *indices]
    return local(ti.Vector([line, *indices]))


@builder
def side_by_side(data: Any, start: Any, count: int, n: int, width: Any) -> Any:
    """`n` components of each of `count` consecutive entries, as one vector."""
    read = ti.lang.impl.subscript
    return ti.Vector(
        [read(None, data, start + (b * width + c)) for b in range(count) for c in range(n)]
    )
