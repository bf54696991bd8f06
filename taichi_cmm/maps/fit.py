"""Turns a table's values into spline coefficients, in place, and fills its periodic halo."""

import functools
import math
from typing import Any

from ..runtime import Buffer, Static, ti
from .basis import Basis
from .interpolation import INDEX_MASK, side_by_side
from .launcher import quick_launch

LINES_PER_TASK = 16


@functools.cache
def fit_kernel(real: Any, basis: Basis, lanes: int) -> Any:
    """Solves along y on some rows, then along x on the first `columns`, by a sweep each way."""
    poles, lead, halo = basis.poles, basis.lead, basis.halo
    order, gain = len(poles), math.prod(1 - pole for pole in poles)
    # A periodic line has no start, so a sweep runs up until its first state is forgotten.
    forgotten = 1e-17 if real == ti.f64 else 1e-8
    run_up = math.ceil(math.log(forgotten) / math.log(max(map(abs, poles)))) if poles else 0
    # Columns go together, as one vector. What the last group takes too many lies in the halo.
    together = min(lanes, halo + 1)

    @ti.func
    def solve(data: Static, start: int, length: int, step: int, lines: Static):
        n = ti.static(data[0].n)
        for backwards in range(2):
            first, move = start + backwards * (length - 1) * step, step * (1 - 2 * backwards)
            states = ti.Matrix.zero(real, order, lines * n)
            k = -run_up % length
            for count in range(run_up + length):
                index = (first + k * move) & INDEX_MASK
                output = side_by_side(data, index, lines, n) * real(gain)
                for p in ti.static(range(order)):
                    output += real(poles[p]) * states[p, :]
                    states[p, :] = output
                if count >= run_up:
                    for line in ti.static(range(lines)):
                        data[index + line] = output[line * n : (line + 1) * n]
                k = ti.select(k + 1 == length, 0, k + 1)

    @quick_launch
    @ti.kernel
    def fit(data: Buffer, nx: int, ny: int, first_row: int, rows: int, columns: int):
        if ti.static(order):
            ti.loop_config(block_dim=LINES_PER_TASK)
            for row in range(first_row, first_row + rows):
                solve(data, (row + lead) * (ny + halo) + lead, ny, 1, 1)
            ti.loop_config(block_dim=LINES_PER_TASK)
            for group in range((columns + together - 1) // together):
                solve(data, lead * (ny + halo + 1) + group * together, nx, ny + halo, together)
        ti.loop_config(block_dim=512)
        for row in range(nx + halo):
            stride, source = ny + halo, (row - lead) % nx + lead
            # Just the two ends of a row, unless all of it is a copy
            for n in range(ti.select(row == source, halo, stride)):
                column = ti.select(row == source and n >= lead, ny + n, n)
                data[row * stride + column] = data[source * stride + (column - lead) % ny + lead]

    return fit
