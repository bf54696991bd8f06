"""How a kernel's tasks share out the nodes of a grid. A *batch* of them fills one vector."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..device.code import Number, Value, constant, lane_numbers, loop, minimum, trace
from ..device.launcher import Integer
from ..device.runtime import ti
from ..grid import Grid
from .jets import Tensor


class Runs(NamedTuple):
    """Each task takes a run of nodes along the last axis, in one of some lines."""

    cells: Integer
    first_line: Integer
    length: Integer
    in_line: Integer

    @classmethod
    def over(cls, grid: Grid, rows: range, length: int) -> tuple[int, "Runs"]:
        """With the number of tasks."""
        lines, in_line = grid.lines_of(rows), -(-grid.shape[-1] // length)
        return len(lines) * in_line, cls(grid.shape, lines.start, length, in_line)

    def of(self, task: Value) -> tuple[Tensor, Value]:
        """A task's first node, and the number of its nodes."""
        first = task % self.in_line * self.length
        node = node_of(self.first_line + task // self.in_line, first, self.cells)
        return node, minimum(self.cells[-1] - first, self.length)


def batches(count: Value) -> Iterator[tuple[Value, Value]]:
    """A kernel's loop over `count` points. It gives each batch's first, and how many it has."""
    for batch in loop((count + (trace.lanes - 1)) // trace.lanes):
        first = batch * trace.lanes
        # As a constant, it spares a GPU's thread its loops over one lane.
        yield first, minimum(count - first, trace.lanes) if trace.lanes > 1 else constant(1, ti.i32)


def node_of(line: Value, column: Number, cells: Tensor) -> Tensor:
    """The indices of a node, from the number of its line and its place in that."""
    indices = [column]
    for count in cells[-2:0:-1]:
        line, indices = line // count, [line % count, *indices]
    return np.array([line, *indices])


def further(node: Tensor, by: Value) -> Tensor:
    """Along the last axis."""
    return np.array([*node[:-1], node[-1] + by])


def in_lanes(node: Tensor) -> Tensor:
    """The indices of the batch that begins at a node, as real vectors."""
    lanes = lane_numbers()
    steps = [lanes - lanes] * (len(node) - 1) + [lanes]
    return np.array(
        [step + index.cast(trace.real) for step, index in zip(steps, node, strict=True)]
    )
