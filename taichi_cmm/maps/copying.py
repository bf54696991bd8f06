"""The kernels that move a table's numbers between the host and the device, or scan them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..device.code import Value, loop, maximum, minimum, plain_loop, variable, zeros
from ..device.launcher import Buffer, Group, Input, Integer, Output, kernel

SCANNED = 1024  # entries that a task of `largest` reads


class Placing(NamedTuple):
    """Where a block's numbers are, by row, line in that, node and component."""

    shape: Integer
    steps: Integer  # on the host
    start: Integer  # in the table
    strides: Integer
    run: Integer

    @classmethod
    def flat(cls, start: int, count: int, run: int) -> "Placing":
        return cls((1, 1, count, 1), (0, 0, 1, 0), start, (0, 0, 1, 0), run)

    @property
    def tasks(self) -> int:
        return int(self.shape[0] * self.shape[1] * -(-self.shape[2] // self.run))

    def pairs(self, task: Value) -> Iterator[tuple[Value, Value]]:
        """A kernel's loop over the places of a task's numbers, on the host and in the table."""
        in_line = (self.shape[2] + self.run - 1) // self.run
        line, node = task // in_line, task % in_line * self.run
        for component in loop(self.shape[3]):
            first = np.array([line // self.shape[1], line % self.shape[1], node, component])
            on_host, in_table = first @ self.steps, self.start + first @ self.strides
            step, stride = variable(self.steps[2]), variable(self.strides[2])
            for _ in plain_loop(minimum(self.shape[2] - node, self.run)):
                yield on_host, in_table
                on_host.set(on_host + step)
                in_table.set(in_table + stride)


@kernel
def upload(task: Value, placing: Group, block: Input, table: Buffer) -> None:
    for on_host, in_table in placing.pairs(task):
        table.at(in_table).set(block.at(on_host))


@kernel
def download(task: Value, placing: Group, table: Buffer, block: Output) -> None:
    for on_host, in_table in placing.pairs(task):
        block.at(on_host).set(table.at(in_table))


@kernel
def largest(
    task: Value, table: Buffer, start: Integer, width: Integer, entries: Integer, found: Output
) -> None:
    """The magnitude of the first component."""
    most, first = zeros(1), task * SCANNED
    for n in plain_loop(minimum(entries - first, SCANNED)):
        most.set(maximum(most, abs(table.at(start + (first + n) * width))))
    found.at(task).set(most)
