"""Carries points forward through a submap, by solving X(x) = p for x."""

import functools

import numpy as np

from ..device.code import (
    Number,
    Value,
    assign,
    lane_numbers,
    leave_loop,
    loop,
    maximum,
    minimum,
    tensor,
    trace,
    variables,
    when,
    where,
    zeros,
)
from ..device.launcher import Group, Real, kernel
from .basis import QUINTIC
from .crossing import first_sum
from .jets import Tensor, adjugate, determinant, map_jacobian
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
    walk.launch(newton, table.spline, float(np.finfo(walk.backend.dtype).eps))


def approximate_inverse(table: Table) -> Table:
    """Worth its cost for many more points than nodes: most then need one iteration."""
    grid = table.grid
    walk = Walk(table.backend, SUMS_NEEDED, grid.points, grid.origin)
    walk.start_on_grid(grid, range(grid.shape[0]))
    nodes = walk.positions()
    invert(walk, table)
    shift = np.where(walk.sums(FAILURES) > 0, 0, walk.positions() - nodes)
    return Table.through(table.backend, QUINTIC, grid, shift)


@kernel
def newton(task: Value, points: Group, table: Group, epsilon: Real) -> None:
    """A step that does not lower the residual is shortened, so it converges from any guess."""
    n, lanes, scale = len(table.cells), trace.lanes, table.scale
    sums, cells = first_sum(n), np.array([count.cast(trace.real) for count in table.cells])
    for batch in points.batches(task):
        targets = batch.get(0, n)
        trials = targets + batch.get(sums + GUESS, n)
        bases = variables(trials)
        steps, inverses = (tensor(shape, lambda *_: zeros(lanes)) for shape in (n, (n, n)))
        least, share = zeros(lanes) + 1e30, zeros(lanes) + 1
        unsolved = where(lane_numbers() < batch.used.cast(trace.real), 1, 0)
        for _ in loop(ITERATIONS):
            jet = table.jets(trials, batch.used, 1, range(n))
            residual, jacobian = trials + jet[0] - targets, map_jacobian(jet[1:])
            inverse = adjugate(jacobian) * (1 / determinant(jacobian))
            step = inverse @ residual
            size, stride = _square(residual * scale), _square(step * scale)  # in cells
            # The next error is about the square of this step.
            reach = functools.reduce(maximum, (abs(trials) + abs(jet[0])) * scale + cells)
            rounding = 8 * epsilon * reach
            is_near = where(stride < 100 * epsilon, 1, where(size < rounding * rounding, 1, 0))
            better = where(size < least, unsolved, 0)
            kept, found = (
                [least, *bases, *steps, *inverses.flat],
                [size, *trials, *step, *inverse.flat],
            )
            for old, new in zip(kept, found, strict=True):
                old.set(where(better > 0, new, old))
            unsolved.set(unsolved - better * is_near)
            share.set(where(better > 0, minimum(2 * share, 1), 0.25 * share))
            share.set(where(unsolved > 0, share, 1))
            assign(trials, bases - share * steps)
            with when(np.sum([unsolved.lane(p) for p in range(lanes)]) < 0.5):
                leave_loop()
        batch.put(0, [*trials, *(inverses @ batch.get(n, n * n).reshape(n, n)).flat])
        batch.put(sums + GUESS, [zeros(lanes)] * n)
        batch.add(sums + FAILURES, np.array([unsolved]))


def _square(parts: Tensor) -> Number:
    return parts @ parts
