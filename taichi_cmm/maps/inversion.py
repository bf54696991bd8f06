"""Carries points forward through a submap, by solving X(x) = p for x."""

import functools
from typing import Any

import numpy as np

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, ti
from .basis import QUINTIC
from .crossing import BLOCK, batches, channels, first_sum
from .interpolation import Kind, interpolator
from .jets import map_jacobian, terms_at
from .table import Table
from .walk import Walk

ITERATIONS = 3000  # two or three are usual, but a wound map is followed round each turn
# The sums that a forward walk needs: a count of failures; and the first guess, less the position.
FAILURES, GUESS, SUMS_NEEDED = 0, 1, 4


def invert(walk: Walk, table: Table, inverse: Table | None = None) -> None:
    """Move the points and their Jacobians. `inverse` is a table that nearly undoes `table`."""
    if inverse is None:
        for axis in range(walk.dimension):
            walk.add(table, axis, GUESS + axis, -1.0)
    else:
        walk.add_all(inverse, GUESS)
    _kernel(table.kind)(*walk.arguments, *table.arguments, float(np.finfo(walk.backend.dtype).eps))


def approximate_inverse(table: Table) -> Table:
    """Worth its cost for many more points than nodes: most then need one iteration."""
    grid = table.grid
    walk = Walk(table.backend, SUMS_NEEDED, grid.points, grid.origin)
    walk.start_on_grid(grid, range(grid.shape[0]))
    nodes = walk.positions()
    invert(walk, table)
    shift = np.where(walk.sums(FAILURES) > 0, 0, walk.positions() - nodes)
    return Table.through(table.backend, QUINTIC, grid, shift)


@functools.cache
def _kernel(kind: Kind) -> Any:
    real: Any = kind.real
    _, lanes, n, _, width = kind
    counts: Any = kind.counts
    point: Any = kind.point
    jets, sums = interpolator(kind, width, order=1), first_sum(n)

    @quick_launch
    @ti.kernel
    def newton(state: Buffer, count: int, data: Buffer, cells: counts, scale: point, epsilon: real):
        """A step that does not lower the residual is shortened, so it converges from any guess."""
        ti.loop_config(block_dim=BLOCK)
        for batch in range(batches(state, count)):
            targets, used = channels(state, batch, 0, n), ti.min(lanes, count - batch * lanes)
            trials = targets + channels(state, batch, sums + GUESS, n)
            bases, steps, inverses = trials, 0 * trials, ti.Matrix.zero(real, n * n, lanes)
            least, shares = ti.Vector.zero(real, lanes) + 1e30, ti.Vector.zero(real, lanes) + 1
            solved = ti.Vector.zero(ti.i32, lanes)
            for _ in range(ITERATIONS):
                jet = jets(data, width, 0, cells, scale, trials, used)
                for p in range(used):
                    if not solved[p]:
                        terms = terms_at(jet, p, n + 1)
                        shift = terms[0][:n]
                        residual = trials[:, p] + shift - targets[:, p]
                        size = (residual * scale).norm_sqr()  # in cells, whatever the units
                        if size < least[p]:
                            slopes = [terms[1 + i] for i in ti.static(range(n))]
                            inverse = map_jacobian(slopes).inverse()
                            step = inverse @ residual
                            least[p], shares[p] = size, ti.min(1, 2 * shares[p])
                            bases[:, p], steps[:, p] = trials[:, p], step
                            for row, column in ti.static(ti.ndrange(n, n)):
                                inverses[n * row + column, p] = inverse[row, column]
                            # The next error is about the square of this step, in cells.
                            reach = ((ti.abs(trials[:, p]) + ti.abs(shift)) * scale + cells).max()
                            is_rounding = size < (8 * epsilon * reach) ** 2
                            if (step * scale).norm_sqr() < 100 * epsilon or is_rounding:
                                solved[p], shares[p] = 1, 1
                        else:
                            shares[p] *= 0.25
                        trials[:, p] = bases[:, p] - shares[p] * steps[:, p]
                if solved.sum() == used:
                    break
            known = channels(state, batch, n, n * n)
            for row, column in ti.static(ti.ndrange(n, n)):
                product = ti.Vector.zero(real, lanes)
                for k in ti.static(range(n)):
                    product += inverses[n * row + k, :] * known[n * k + column, :]
                state[batch, n + n * row + column] = product
            for axis in ti.static(range(n)):
                state[batch, axis], state[batch, sums + GUESS + axis] = trials[axis, :], 0
            state[batch, sums + FAILURES] = state[batch, sums + FAILURES] + (1 - solved)

    return newton
