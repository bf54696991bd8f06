"""Carries points forward through a submap, by solving X(x) = p for x."""

import functools

import numpy as np

from ..device.code import (
    Number,
    Value,
    lane_numbers,
    leave_loop,
    loop,
    maximum,
    minimum,
    tensor,
    trace,
    variable,
    when,
    where,
    zeros,
)
from ..device.launcher import Group, Real, kernel
from ..spectral.parity import even
from .basis import QUINTIC
from .crossing import bounds, first_sum
from .jets import Tensor, adjugate, determinant, map_jacobian
from .table import Table
from .walk import Walk

ITERATIONS = 3000  # two or three are usual, but a wound map is followed round each turn
# The sums that a forward walk needs: a count of failures; the first guess, less the position; and
# the state of a search, which may go on on another rank.
FAILURES, GUESS, SEARCH, SUMS_NEEDED = 0, 1, 4, 13


def invert(walk: Walk, table: Table, inverse: Table | None = None) -> None:
    """Move the points and their Jacobians. `inverse` is a table that nearly undoes `table`."""
    if inverse is None:
        for axis in range(walk.dimension):
            walk.add(table, axis, GUESS + axis, -1.0)
    else:
        walk.add_all(inverse, GUESS)
    walk.launch(aim, walk.dimension)
    walk.confine(table.grid)
    walk.visit(table)
    for _ in range(ITERATIONS):
        walk.launch(newton, table.spline, bounds(table.grid), walk.backend.epsilon)
        if not walk.backend.ranks.sum(walk.visit(table)):
            break
    walk.launch(finish, walk.dimension)
    walk.confine(table.grid)


def approximate_inverse(table: Table) -> Table:
    """Worth its cost for many more points than nodes: most then need one iteration."""
    grid, inverse = table.grid, Table(table.backend, QUINTIC, table.grid, table.grid.dimension)
    walk = Walk(table.backend, SUMS_NEEDED, len(inverse.node_rows) * grid.row_points, grid.origin)
    walk.start_on_grid(grid, inverse.node_rows)
    nodes = walk.positions()
    invert(walk, table)
    shift = np.where(walk.sums(FAILURES) > 0, 0, walk.positions() - nodes)
    inverse.set_values(
        shift.reshape(grid.dimension, *grid.shape_of(inverse.node_rows)), even(grid.dimension)
    )
    return inverse


@kernel
def aim(task: Value, points: Group, n: int) -> None:
    """While a search lasts, the position is its trial, and the target takes the guess's place."""
    sums, nothing = first_sum(n), zeros(trace.lanes)
    for batch in points.batches(task):
        targets = batch.get(0, n)
        trials = targets + batch.get(sums + GUESS, n)
        batch.put(0, trials)
        batch.put(sums + GUESS, targets)
        batch.put(
            sums + SEARCH, [nothing + 1, nothing + 1e30, nothing + 1, *trials, *[nothing] * n]
        )


@kernel
def finish(task: Value, points: Group, n: int) -> None:
    sums = first_sum(n)
    for batch in points.batches(task):
        batch.put(sums + GUESS, [zeros(trace.lanes)] * n)
        batch.add(sums + FAILURES, batch.get(sums + SEARCH, 1))


@kernel
def newton(task: Value, points: Group, table: Group, ends: Real, epsilon: Real) -> None:
    """A step that does not lower the residual is shortened, so it converges from any guess.

    A point waits once its trial is where this rank does not hold the table.
    """
    n, lanes, scale = len(table.cells), trace.lanes, table.scale
    sums, cells = first_sum(n), np.array([count.cast(trace.real) for count in table.cells])
    for batch in points.batches(task):
        trials, targets = batch.get(0, n), batch.get(sums + GUESS, n)
        search = batch.get(sums + SEARCH, 3 + 2 * n)
        (unsolved, least, share), bases, steps = search[:3], search[3 : 3 + n], search[3 + n :]
        unsolved.set(where(lane_numbers() < batch.used.cast(trace.real), unsolved, 0))
        sought, active = variable(unsolved), variable(unsolved)
        inverses = tensor((n, n), lambda *_: zeros(lanes))
        for _ in loop(ITERATIONS):
            cell = table.among_held((trials[0] * scale[0]).floor())
            active.set(where(cell >= table.held.cast(trace.real), 0, unsolved))
            with when(np.sum([active.lane(p) for p in range(lanes)]) < 0.5):
                leave_loop()
            jet = table.jets(trials, batch.used, 1, range(n))
            residual, jacobian = trials + jet[0] - targets, map_jacobian(jet[1:])
            inverse = adjugate(jacobian) * (1 / determinant(jacobian))
            step = inverse @ residual
            size, stride = _square(residual * scale), _square(step * scale)  # in cells
            # The next error is about the square of this step.
            reach = functools.reduce(maximum, (abs(trials) + abs(jet[0])) * scale + cells)
            rounding = 8 * epsilon * reach
            is_near = where(stride < 100 * epsilon, 1, where(size < rounding * rounding, 1, 0))
            better = where(size < least, active, 0)
            kept, found = (
                [least, *bases, *steps, *inverses.flat],
                [size, *trials, *step, *inverse.flat],
            )
            for old, new in zip(kept, found, strict=True):
                old.set(where(better > 0, new, old))
            unsolved.set(unsolved - better * is_near)
            tried = where(better > 0, minimum(2 * share, 1), 0.25 * share)
            share.set(where(active > 0, where(unsolved > 0, tried, 1), share))
            for trial, new, low, high in zip(trials, bases - share * steps, *ends, strict=True):
                trial.set(where(active > 0, minimum(maximum(new, low), high), trial))
        old = batch.get(n, n * n)
        jacobians = zip((inverses @ old.reshape(n, n)).flat, old, strict=True)
        batch.put(0, [*trials, *(where(sought > unsolved, *pair) for pair in jacobians)])
        batch.put(sums + SEARCH, search)


def _square(parts: Tensor) -> Number:
    return parts @ parts
