"""Reads a submap at the nodes of a grid, more cheaply than at scattered points."""

from collections.abc import Callable

import numpy as np

from ..device.code import Memory, Value, lane_numbers, loop, minimum, tensor, trace, zeros
from ..device.runtime import ti
from .batches import batches, further
from .interpolation import Spline, Stored, read, spread, tap_weights
from .jets import Tensor

WINDOW = 8  # map cells along a line that one task covers, for each of its lanes


def run_length(lanes: int, step: float) -> int:
    """The nodes of a task, if they lie `step` map cells apart. A GPU has a thread for each."""
    fitting = max(1, int(WINDOW * lanes / step)) if lanes > 1 else 1
    return fitting - fitting % lanes or fitting


def reader(
    submap: Spline, cells: Tensor, first: Tensor, length: Value, order: int
) -> Callable[[Value, Value], Tensor]:
    """From a batch's offset and count to its jets, along a run on a grid. `cells` are those of the
    box: the submap's along each axis, and then the grid's."""
    if trace.lanes > 1:
        return _Line(submap, cells, first, length, order).jets
    cell, fractions = _located(cells, first)
    return lambda _, count: submap.jets_in(submap.start_of(cell), fractions, count, order)


def _located(cells: Tensor, node: Tensor) -> tuple[Tensor, Tensor]:
    """A node's cell in the submap, and its fractions of that. They come from integers, since
    round-off could put a node that is on an edge into a cell that is not in memory."""
    scaled, counts = node * cells[: len(node)], cells[len(node) :]
    parts = zip(scaled % counts, counts, strict=True)
    fractions = [rest.cast(trace.real) / count.cast(trace.real) for rest, count in parts]
    return scaled // counts, np.array(fractions)


class _Line:
    """A submap along a run of nodes. They share their weights across it, so those sums are made
    only once, into a window. Its rows are the value, and the slope along each axis but the last."""

    def __init__(
        self, submap: Spline, cells: Tensor, first: Tensor, length: Value, order: int
    ) -> None:
        basis, width, dimension = submap.basis, submap.width, len(first)
        self._submap, self._order = submap, order
        cell, fractions = _located(cells, first)
        last = _located(cells, further(first, length - 1))[0][-1] - cell[-1]
        self._start, self._last = fractions[-1], last.cast(trace.real)
        self._step = cells[dimension - 1].cast(trace.real) / cells[-1].cast(trace.real)
        weights = [
            tap_weights(basis, fractions[axis], order, submap.scale[axis])
            for axis in range(dimension - 1)
        ]
        outer = Stored(weights[0]).of(0) if dimension == 3 else None
        rows = [(0,) * (dimension - 1), *map(tuple, np.eye(dimension - 1, dtype=int))]
        rows = rows if order else rows[:1]
        self._row = (basis.density * WINDOW * trace.lanes + basis.taps) * width + 2 * trace.lanes
        self._rows, self._window = len(rows), Memory.local(len(rows) * self._row)
        start = submap.start_of(cell)
        numbers = (basis.density * last + basis.taps) * width
        for place, _ in batches(numbers):
            lines = submap.across(start + place, trace.lanes, weights[-1], outer, order)
            for row, orders in enumerate(rows):
                self._window.store(row * self._row + place, lines[orders][0])

    def jets(self, offset: Value, count: Value) -> Tensor:
        """Of the slopes, only the displacement's are found."""
        submap, order, dimension = self._submap, self._order, len(self._submap.cells)
        at = self._start + (lane_numbers() + offset.cast(trace.real)) * self._step
        cell = minimum(at.floor(), self._last)
        starts = cell.cast(ti.i32) * (submap.basis.density * submap.width)
        weights = tap_weights(submap.basis, at - cell, order, submap.scale[-1])
        result = tensor((1 + order * dimension, submap.width), lambda *_: zeros(trace.lanes))
        for p in loop(count):
            own = tensor(weights.shape, lambda *index, p=p: weights[index].lane(p))
            value = self._taps(starts.lane(p), submap.width)
            spread(own[0] @ value, result[0], p)
            for row in range(1, self._rows):
                slope = self._taps(starts.lane(p) + row * self._row, dimension)
                spread(own[0] @ slope, result[row, :dimension], p)
            if order:
                spread(own[1] @ value, result[-1, :dimension], p)
        return result

    def _taps(self, start: Value, count: int) -> Tensor:
        places = (start + tap * self._submap.width for tap in range(self._submap.basis.taps))
        return np.array([read(self._window, place, count) for place in places])
