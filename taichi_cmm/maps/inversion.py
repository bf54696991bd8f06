"""Carries points forward through a submap, by solving X(x) = p for x."""

import functools
from typing import Any

import numpy as np

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Cells, ti
from ..grid import DIMENSION
from .basis import QUINTIC, Basis
from .interpolation import interpolator, terms_at
from .table import Table
from .walk import BLOCK, JACOBIAN, SUMS, Walk, batches, channels

ITERATIONS = 3000  # two or three are usual, but a wound map is followed round each turn
# The sums that a forward walk needs: the first guess, less the position; and a count of failures.
GUESS, FAILURES, SUMS_NEEDED = 0, DIMENSION, DIMENSION + 1


def invert(walk: Walk, table: Table, inverse: Table | None = None) -> None:
    """Move the points and their Jacobians. `inverse` is a table that nearly undoes `table`."""
    if inverse is None:
        for axis in range(DIMENSION):
            walk.add(table, axis, GUESS + axis, -1.0)
    else:
        walk.add_all(inverse, GUESS)
    backend = walk.backend
    kernel = _kernel(backend.real, table.basis, table.components)
    kernel(*walk.arguments, *table.arguments, float(np.finfo(backend.dtype).eps))


def approximate_inverse(table: Table) -> Table:
    """Worth its cost for many more points than nodes: most then need one iteration."""
    grid = table.grid
    walk = Walk(table.backend, SUMS_NEEDED, grid.points, grid.origin)
    walk.start_on_grid(grid, range(grid.shape[0]))
    nodes = walk.positions()
    invert(walk, table)
    shift = np.where(walk.sums(FAILURES) > 0, 0, walk.positions() - nodes)
    return Table.through(
        table.backend, QUINTIC, grid, np.moveaxis(shift.reshape(-1, *grid.shape), 0, -1)
    )


@functools.cache
def _kernel(real: Any, basis: Basis, width: int) -> Any:
    point: Any = ti.types.vector(2, real)
    jets = interpolator(real, basis, width, order=1)

    @quick_launch
    @ti.kernel
    def newton(state: Buffer, count: int, data: Buffer, cells: Cells, scale: point, epsilon: real):
        """A step that does not lower the residual is shortened, so it converges from any guess."""
        ti.loop_config(block_dim=BLOCK)
        for batch in range(batches(state, count)):
            targets = channels(state, batch, 0, DIMENSION)
            lanes = ti.static(targets.m)
            used = ti.min(lanes, count - batch * lanes)
            trials = targets + channels(state, batch, SUMS + GUESS, DIMENSION)
            bases, steps, inverses = trials, 0 * trials, ti.Matrix.zero(real, 4, lanes)
            least, shares = ti.Vector.zero(real, lanes) + 1e30, ti.Vector.zero(real, lanes) + 1
            solved = ti.Vector.zero(ti.i32, lanes)
            for _ in range(ITERATIONS):
                jet = jets(data, width, 0, cells, scale, trials, used)
                for p in range(used):
                    if not solved[p]:
                        shift, dx, dy = terms_at(jet, p, 3)
                        residual = trials[:, p] + shift[:2] - targets[:, p]
                        size = residual.norm_sqr()
                        if size < least[p]:
                            inverse = ti.Matrix([[1 + dx[0], dy[0]], [dx[1], 1 + dy[1]]]).inverse()
                            step = inverse @ residual
                            least[p], shares[p] = size, ti.min(1, 2 * shares[p])
                            bases[:, p], steps[:, p] = trials[:, p], step
                            inverses[:, p] = [
                                inverse[0, 0],
                                inverse[0, 1],
                                inverse[1, 0],
                                inverse[1, 1],
                            ]
                            # The next error is about the square of this step, in cells.
                            rounding = (
                                8
                                * epsilon
                                * (ti.abs(trials[:, p]) + ti.abs(shift[:2]) + cells / scale).max()
                            )
                            if (step * scale).norm_sqr() < 100 * epsilon or size < rounding**2:
                                solved[p], shares[p] = 1, 1
                        else:
                            shares[p] *= 0.25
                        trials[:, p] = bases[:, p] - shares[p] * steps[:, p]
                if solved.sum() == used:
                    break
            known = channels(state, batch, JACOBIAN, DIMENSION**2)
            for row, column in ti.static(ti.ndrange(2, 2)):
                state[batch, JACOBIAN + 2 * row + column] = (
                    inverses[2 * row, :] * known[column, :]
                    + inverses[2 * row + 1, :] * known[2 + column, :]
                )
            for axis in ti.static(range(DIMENSION)):
                state[batch, axis], state[batch, SUMS + GUESS + axis] = trials[axis, :], 0
            state[batch, SUMS + FAILURES] = state[batch, SUMS + FAILURES] + (1 - solved)

    return newton
