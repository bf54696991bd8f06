"""The kernels that move a table's numbers between the host and the device, or scan them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..device.code import (
    Value,
    assign,
    leave_loop,
    loop,
    maximum,
    minimum,
    plain_loop,
    variable,
    when,
    zeros,
)
from ..device.launcher import Buffer, Group, Input, Integer, Output, kernel

SCANNED = 1024  # entries that a task of `largest` reads


class Placing(NamedTuple):
    """Where a block's numbers are, by row, line in that, node and component.

    The table's part may be larger than the block, which is then continued periodically.
    """

    shape: Integer  # in the table
    start: Integer
    strides: Integer
    periods: Integer  # on the host
    first: Integer  # the row, line and node there that belong at `start`
    steps: Integer
    run: Integer

    @classmethod
    def flat(cls, start: int, count: int, run: int) -> "Placing":
        along = 0, 0, 1, 0
        return cls((1, 1, count, 1), start, along, (1, 1, count), (0, 0, 0), along, run)

    @property
    def tasks(self) -> int:
        return int(self.shape[0] * self.shape[1] * -(-self.shape[2] // self.run))

    def pairs(self, task: Value) -> Iterator[tuple[Value, Value]]:
        """A kernel's loop over the places of a task's numbers, on the host and in the table."""
        in_line = (self.shape[2] + self.run - 1) // self.run
        line, node = task // in_line, task % in_line * self.run
        first = np.array([line // self.shape[1], line % self.shape[1], node])
        wrapped = (first + self.first) % self.periods
        step, stride, period = map(variable, (self.steps[2], self.strides[2], self.periods[2]))
        for component in loop(self.shape[3]):
            in_table = self.start + first @ self.strides[:3] + component * self.strides[3]
            line_start = wrapped[:2] @ self.steps[:2] + component * self.steps[3]
            at, left = variable(wrapped[2]), minimum(self.shape[2] - node, self.run)
            for _ in loop(self.run):  # each turn ends where the block's line does
                count = minimum(left, period - at)
                on_host = line_start + at * step
                for n in plain_loop(count):
                    yield on_host + n * step, in_table + n * stride
                assign([in_table, left, at], [in_table + count * stride, left - count, 0])
                with when(left < 1):
                    leave_loop()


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
