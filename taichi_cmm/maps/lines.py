"""Reads a submap at the nodes of a grid, more cheaply than at scattered points."""

import numpy as np

from ..device.code import Memory, Value, lane_numbers, loop, minimum, tensor, trace, zeros
from ..device.runtime import ti
from .batches import batches
from .interpolation import Spline, Stored, read, spread, tap_weights
from .jets import Tensor

WINDOW = 8  # map cells along a line that one task covers, for each of its lanes


def run_length(lanes: int, step: float) -> int:
    """The most nodes of a `Line`, if they lie `step` map cells apart."""
    fitting = max(1, int(WINDOW * lanes / step))
    return fitting - fitting % lanes or fitting


class Line:
    """A submap along a run of nodes. They share their weights across it, so those sums are made
    only once, into a window. Its rows are the value, and the slope along each axis but the last."""

    def __init__(
        self, submap: Spline, first: Tensor, length: Value, ratio: Tensor, order: int
    ) -> None:
        basis, width, dimension = submap.basis, submap.width, len(first)
        self._submap, self._order, self._step = submap, order, ratio[-1]
        at = np.array([index.cast(trace.real) for index in first]) * ratio
        corner = np.array([place.floor() for place in at])
        self._start = at[-1] - corner[-1]
        self._last = (self._start + (length - 1).cast(trace.real) * self._step).floor()
        cells = np.array([place.cast(ti.i32) for place in corner])
        weights = [
            tap_weights(basis, at[axis] - corner[axis], order, submap.scale[axis])
            for axis in range(dimension - 1)
        ]
        outer = Stored(weights[0]).of(0) if dimension == 3 else None
        rows = [(0,) * (dimension - 1), *map(tuple, np.eye(dimension - 1, dtype=int))]
        rows = rows if order else rows[:1]
        self._row = (basis.density * WINDOW * trace.lanes + basis.taps) * width + 2 * trace.lanes
        self._rows, self._window = len(rows), Memory.local(len(rows) * self._row)
        start = submap.start_of(cells)
        numbers = (basis.density * self._last.cast(ti.i32) + basis.taps) * width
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
