"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields.

The table holds vector potentials, then scalars, and then optionally a vector g and a symmetric
tensor τ, the mean of g⊗g over scales finer than the table. Under the submap's Jacobian J a
potential A becomes JᵀA, and g and τ become Mg and MτMᵀ. In a plane g is a gradient, and M is Jᵀ.
In space g is frozen into the fluid, and M is adj J.
"""

import numpy as np

from ..device.code import Memory, Value, lane_numbers, loop, minimum, tensor, trace, zeros
from ..device.launcher import Group, Integer, Output, Real, kernel
from ..device.runtime import ti
from ..grid import Array, Grid
from .basis import NODES
from .batches import Runs, batches, further, in_lanes
from .interpolation import Spline, Stored, read, spread, tap_weights
from .jets import Tensor, adjugate, map_jacobian, packed, symmetric
from .table import Table

WINDOW = 8  # map cells along a line that one task covers, for each of its lanes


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
    lanes, ratio = submap.backend.lanes, np.divide(submap.grid.shape, grid.shape)
    fitting = max(1, int(WINDOW * lanes / ratio[-1]))
    tasks, runs = Runs.over(grid, rows, fitting - fitting % lanes or fitting)
    tables, planes = (submap.spline, fields.spline), (out, len(out), out[0].size)
    compose(submap.backend, tasks, runs, ratio, *tables, coupling, potentials, *planes)


@kernel
def compose(
    task: Value,
    runs: Group,
    ratio: Real,
    submap: Group,
    fields: Group,
    coupling: Real,
    potentials: int,
    out: Output,
    planes: int,
    plane_size: Integer,
) -> None:
    (first, length), coupled, dimension = runs.of(task), len(coupling), len(ratio)
    has_stress = fields.width > coupled
    is_split = planes - coupled > dimension * (dimension + 1) // 2
    order = int(has_stress or potentials > 0)
    line = None if submap.basis is NODES else _Line(submap, first, length, ratio, order)
    for offset, count in batches(length):
        node = further(first, offset)
        head = line.jets(offset, count) if line else submap.at_nodes(node)
        feet = in_lanes(node) * (ratio / submap.scale) + head[0, :dimension]
        entry = fields.jets(feet, count)[0]
        values = entry[:coupled] + coupling @ head[0]
        jacobian = map_jacobian(head[1:]) if order else None
        for own in (slice(n, n + dimension) for n in range(0, dimension * potentials, dimension)):
            # A mean field adds the potential B₀ × (X - x), half of it before the pullback.
            inner = entry[own] + coupling[own, :dimension] @ head[0, :dimension] * 0.5
            values[own] += inner @ jacobian - inner
        stress = _stretched(entry[coupled:], jacobian, is_split) if has_stress else []
        start = task // runs.in_line * runs.cells[-1] + node[-1]
        for plane, value in enumerate([*values, *stress]):
            out.store(start + plane * plane_size, value, count)


def _stretched(entry: Tensor, jacobian: Tensor, is_split: bool) -> Tensor:
    dimension = len(jacobian)
    matrix = jacobian.T if dimension == 2 else adjugate(jacobian)
    g = matrix @ entry[:dimension]
    tau = symmetric(entry[dimension:], dimension) if len(entry) > dimension else 0 * matrix
    tau = matrix @ tau @ matrix.T
    return [*g, *packed(tau)] if is_split else packed(tau + np.outer(g, g))


class _Line:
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
        start = basis.density * (cells @ submap.strides)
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
