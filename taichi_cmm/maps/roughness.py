"""How wrong a submap's spline is between its nodes.

That follows from the spline's highest derivative in each cell, which only that cell's own
coefficients enter. So a place where the map is rough does not show elsewhere.
"""

import math

import numpy as np

from ..device.code import Value, loop, maximum, minimum, trace, variable, zeros
from ..device.launcher import Group, Integer, Output, kernel
from ..grid import Point
from .table import Table

# By a spline's degree, for a wave of three cells, which is what a map that is nearly full ends in
DERIVATIVE_PER_ERROR = {3: 130, 5: 2500}


def interpolation_error(table: Table, margins: Point = ()) -> float:
    """The largest of the displacement, in cells.

    `margins` are the shares of the other axes than x that are left out at each end.
    """
    backend, grid, ranks = table.backend, table.grid, table.backend.ranks
    row = table.shape[1], *(cells + table.basis.halo for cells in table.shape[2:]), table.components
    tasks = -(-math.prod(row) // backend.lanes)
    found = np.empty((3, grid.dimension, tasks * backend.lanes), backend.dtype)
    rows = range(table.rows.start, min(table.rows.stop, grid.cells[0]))
    highest(backend, tasks, table.spline, rows.start, len(rows), found.shape[-1], found)
    skipped = np.multiply(margins or 0, grid.shape).astype(int)
    inside = (slice(left, n - left) for left, n in zip(skipped[1:], grid.cells[1:], strict=True))
    found = found[..., : math.prod(row)].reshape(3, grid.dimension, *row)
    least, most, sums = found[:, :, *inside, : grid.dimension]
    # A pure shear along x, as streaming is, is no better in several submaps.
    shear = np.zeros(sums.shape)
    shear[1:, ..., 0] = ranks.sum(sums[1:, ..., 0].astype(float)) / grid.cells[0]
    worst = (np.maximum(most - shear, shear - least) / grid.spacing).max(initial=0)
    return ranks.max(worst) / DERIVATIVE_PER_ERROR[table.basis.degree]


@kernel
def highest(
    task: Value, table: Group, first: Integer, rows: Integer, length: Integer, found: Output
) -> None:
    """`found[least or most or sum, axis, place in a row]`, over these rows of cells, of the
    highest difference along each axis."""
    degree, strides, place = table.basis.degree, table.strides, task * trace.lanes
    weights = [(-1) ** tap * math.comb(degree, tap) for tap in range(degree + 1)]
    corner = (first - table.first) * strides[0] + table.basis.lead * strides.sum() + place
    for axis, stride in enumerate(strides):
        least, most = (variable(zeros(trace.lanes) + bound) for bound in (1e30, -1e30))
        total = zeros(trace.lanes)
        for row in loop(rows):
            start = corner + row * strides[0] - table.basis.lead * stride
            taps = [table.data.load(start + n * stride, trace.lanes) for n in range(degree + 1)]
            difference = np.dot(weights, taps)
            least.set(minimum(least, difference))
            most.set(maximum(most, difference))
            total.set(total + difference)
        for n, result in enumerate((least, most, total)):
            found.store((n * len(strides) + axis) * length + place, result)
