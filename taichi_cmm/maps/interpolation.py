"""Evaluates a table inside a kernel, at a batch of points, with up to two orders of derivatives.

Cells and weights are found for all points at once. The sums are made point by point, since what a
point reads along the last axis lies side by side, and makes whole vectors.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..device.code import (
    Memory,
    Number,
    Value,
    assign,
    index_of,
    loop,
    tensor,
    trace,
    vector,
    when,
    zeros,
)
from ..device.launcher import Buffer, Integer, Real
from .basis import Basis
from .jets import Tensor, terms_up_to


class Spline(NamedTuple):
    """How kernels take a table."""

    basis: Basis
    width: int
    data: Buffer
    cells: Integer
    first: Integer  # the cell along x from which on this rank holds it
    held: Integer  # and the number of those
    strides: Integer  # from one entry to the next
    scale: Real  # cells in a unit of length

    def jets(
        self,
        points: Tensor,
        count: Value,
        order: int = 0,
        of: range | None = None,
        wanted: Callable[[Value], Value] | None = None,
    ) -> Tensor:
        """[term, component] at the first `count` lanes of `points[axis]`, or at those of them
        that are `wanted`. The others get 0."""
        return self.jets_in(*self._located(points), count, order, of, wanted)

    def jets_in(
        self,
        starts: Value,
        fractions: Tensor,
        count: Value,
        order: int = 0,
        of: range | None = None,
        wanted: Callable[[Value], Value] | None = None,
    ) -> Tensor:
        """The same, from where each point's cell starts in the table, and its fractions of it."""
        of, dimension = of or range(self.width), len(fractions)
        axes = zip(fractions, self.scale, strict=True)
        weights = np.array([tap_weights(self.basis, part, order, scale) for part, scale in axes])
        terms = [tuple(map(t.count, range(dimension))) for t in terms_up_to(order, dimension)]
        result = tensor((len(terms), len(of)), lambda *_: zeros(trace.lanes))
        outer = Stored(weights[0]) if dimension == 3 else None
        length = (self.basis.taps - 1) * self.width + of.stop
        for p in loop(count):
            with when(wanted(p)) if wanted else contextlib.nullcontext():
                own = tensor(weights.shape, lambda *index, p=p: weights[index].lane(p))
                first = outer.of(p) if outer else None
                lines = self.across(starts.lane(p), length, own[-2], first, order)
                for row, (*across, last) in zip(result, terms, strict=True):
                    spread(own[-1, last] @ self.taps_of(lines[*across], of), row, p)
        return result

    def at_nodes(self, node: Tensor) -> Tensor:
        """The jets of order 0 at a batch of its own nodes. All have the same weights, so the sums
        go over consecutive entries as they lie."""

        def summed(start: Value, axis: int) -> Tensor:
            if axis == len(node):
                return read(self.data, start, trace.lanes * self.width)
            step, weights = self.strides[axis], enumerate(self.basis.at_nodes())
            return sum(summed(start + tap * step, axis + 1) * weight for tap, weight in weights)

        numbers = _numbers(summed(self.start_of(node), 0))
        return np.array([[vector(numbers[c :: self.width]) for c in range(self.width)]])

    def across(
        self,
        start: Value,
        length: int,
        inner: Tensor,
        outer: Callable[[Value], Tensor] | None,
        order: int,
    ) -> dict[tuple[int, ...], Tensor]:
        """Sums the lines of a cell over all axes but the last, for each order along those.

        `inner[derivative, tap]` weighs the last but one. A volume's first has `outer(tap)`.
        """

        def plane(first: Value) -> Tensor:
            rows = (first + tap * self.strides[-2] for tap in range(self.basis.taps))
            return inner @ np.array([read(self.data, row, length) for row in rows])

        if outer is None:
            return {(d,): line for d, line in enumerate(plane(start))}
        orders = [(d, e) for d in range(order + 1) for e in range(order + 1 - d)]
        sums = {key: np.array([zeros(size) for size in _pieces(length)]) for key in orders}
        for tap in loop(self.basis.taps):
            lines, weights = plane(start + tap * self.strides[0]), outer(tap)
            for d, e in orders:
                assign(sums[d, e], sums[d, e] + weights[d] * lines[e])
        return dict(sums)

    def taps_of(self, line: Tensor, components: range) -> Tensor:
        """[tap, piece] of some components, from the pieces of a line."""
        numbers, pieces = _numbers(line) * 2, _starts(_pieces(len(components)))
        firsts = (tap * self.width + components.start for tap in range(self.basis.taps))
        return np.array([[vector(numbers[n + at :][:size]) for at, size in pieces] for n in firsts])

    def write(self, node: Tensor, count: Value, entries: Tensor) -> None:
        """`entries[term, component]` of a batch of nodes, with the terms in the table's order."""
        density = self.basis.density
        corner = self.start_of(node) + self.basis.lead * self.strides.sum()
        for row in range(density):
            parts = entries[row * density : (row + 1) * density].ravel()
            joined = vector([part.lane(p) for p in range(trace.lanes) for part in parts])
            self.data.store(corner + row * self.strides[0], joined, count * len(parts))

    def start_of(self, cell: Tensor) -> Value:
        """The place of the first entry that a cell reads. This rank must hold it."""
        return self.basis.density * (cell @ self.strides - self.first * self.strides[0])

    def among_held(self, corner: Value, axis: int = 0) -> Value:
        """A cell's number, counted periodically from the first that this rank holds."""
        period = self.cells[axis].cast(trace.real)
        corner = corner if axis else corner - self.first.cast(trace.real)
        return corner - period * ((corner + 0.5) * (1 / period)).floor()

    def _located(self, points: Tensor) -> tuple[Value, Tensor]:
        starts: Number = 0
        fractions = []
        for axis, (point, scale) in enumerate(zip(points, self.scale, strict=True)):
            scaled, cells = point * scale, self.cells[axis] if axis else self.held
            corner = scaled.floor()
            cell = index_of(self.among_held(corner, axis), cells - 1)
            starts = starts + cell * (self.basis.density * self.strides[axis])
            fractions.append(scaled - corner)
        return starts, np.array(fractions)


class Stored:
    """Weights [derivative, tap] along an axis, kept in memory so that a loop can go through the
    taps. Unrolled, a cell's 216 would take long to compile, and spill registers."""

    def __init__(self, weights: Tensor) -> None:
        self._orders, self._size = len(weights), weights[0, 0].size
        self._memory = Memory.local(weights.size * self._size)
        for n, weight in enumerate(weights.T.ravel()):
            self._memory.store(n * self._size, weight)

    def of(self, lane: Number) -> Callable[[Value], Tensor]:
        """One point's weights of a tap, for each derivative."""
        return lambda tap: tensor(
            self._orders, lambda d: self._memory.at((tap * self._orders + d) * self._size + lane)
        )


def tap_weights(basis: Basis, fraction: Value, order: int, scale: Number) -> Tensor:
    """[derivative, tap] at a fraction of a cell, with `scale` cells in a unit of length."""
    offset = fraction - 0.5
    square = offset * offset

    @functools.cache
    def horner(coefficients: tuple[float, ...]) -> Number:
        return coefficients[0] + square * horner(coefficients[1:]) if any(coefficients) else 0

    def weight(coefficients: Sequence[float]) -> Number:
        """From the even and the odd powers, which mirrored taps share but for their signs."""
        even, odd = (np.array(coefficients[n::2]) for n in (0, 1))
        a, b = (-1 if part[0] < 0 else 1 for part in (even, odd))
        return a * horner(tuple((a * even).tolist())) + b * offset * horner(
            tuple((b * odd).tolist())
        )

    factors = [1, scale, scale * scale][: order + 1]
    return np.array(
        [[weight(c) * factor for c in basis.centred(d)] for d, factor in enumerate(factors)], object
    )


def read(memory: Memory, start: Number, count: int) -> Tensor:
    """At least `count` numbers, as a few vectors. Tables have room for what is read beyond."""
    return np.array([memory.load(start, size, at) for at, size in _starts(_pieces(count))])


def spread(pieces: Tensor, targets: Tensor, lane: Value) -> None:
    """Each of one point's numbers goes to its lane of one of `targets`."""
    for target, number in zip(targets, _numbers(pieces), strict=False):
        target.lane(lane).set(number)


def _pieces(count: int) -> list[int]:
    """The sizes of the vectors that hold so many numbers. LLVM would fill a vector that has
    much to spare bit by bit."""
    size = min(trace.lanes, 1 << (count - 1).bit_length())
    size //= 2 if size - count >= 4 else 1
    return [size, *(_pieces(count - size) if count > size else ())]


def _starts(sizes: list[int]) -> list[tuple[int, int]]:
    return list(zip(itertools.accumulate(sizes, initial=0), sizes, strict=False))


def _numbers(pieces: Tensor) -> list[Value]:
    return [piece.lane(n) for piece in pieces for n in range(piece.size)]
