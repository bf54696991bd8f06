"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields.

The table holds vector potentials, then scalars, and then optionally a vector g and a symmetric
tensor τ, the mean of g⊗g over scales finer than the table. Under the submap's Jacobian J a
potential A becomes JᵀA, and g and τ become Mg and MτMᵀ. In a plane g is a gradient, and M is Jᵀ.
In space g is frozen into the fluid, and M is adj J.

A node whose foot this rank does not hold is a *stray*. The foot's owner looks its entry up.
"""

from typing import NamedTuple

import numpy as np

from ..device.code import Memory, Value, loop, minimum, tensor, trace, variable, when, zeros
from ..device.launcher import Group, Input, Integer, Output, Real, kernel
from ..device.ranks import Route
from ..grid import Array, Grid
from .basis import NODES
from .batches import Runs, batches, further, in_lanes
from .interpolation import Spline
from .jets import Tensor, adjugate, map_jacobian, packed, symmetric
from .lines import reader, run_length
from .slab import SLACK
from .table import Table, along_x

TILE = 2**17  # nodes whose feet are found at a time


class _Strays(NamedTuple):
    tickets: Input  # for each node, its row of `entries`, or -1
    entries: Input


def compose_on_grid(
    submap: Table,
    fields: Table,
    coupling: Array,
    grid: Grid,
    out: Array,
    potentials: int = 0,
    is_short: bool = False,
) -> None:
    """Write `fields ∘ X + coupling @ submap`, then g, to this rank's `out[plane, x, ...]`.

    g comes with τ, or as the moments g⊗g + τ, whichever `out` has room for. If the submap
    `is_short`, as that of one step is, a margin of the fields serves better than messages.
    """
    if submap.grid.shape[0] != grid.shape[0]:
        submap.widen(grid, 0.0)
    reach = along_x([submap])
    if is_short:
        fields.widen(grid, reach)
    is_held = fields.margin_for(grid, reach) <= fields.slab.margin
    strays = None if is_held else _fetched(submap, fields, grid, reach)
    rows = submap.backend.ranks.share(grid.shape[0])
    _launch(submap, grid, rows, out, fields.spline, coupling, potentials, strays)


def feet_of(submap: Table, grid: Grid) -> Array:
    """[axis, n]: where a submap takes this rank's nodes of a grid."""
    if submap.grid.shape[0] != grid.shape[0]:
        submap.widen(grid, 0.0)
    rows = submap.backend.ranks.share(grid.shape[0])
    feet = np.empty((grid.dimension, len(rows) * grid.row_points), submap.backend.dtype)
    _launch(submap, grid, rows, feet, None, None, 0, None)
    return np.asarray(feet + np.array(grid.origin)[:, None])


def _launch(submap: Table, grid: Grid, rows: range, out: Array, *fields: object) -> None:
    backend, step = submap.backend, submap.grid.cells[-1] / grid.cells[-1]
    tasks, runs = Runs.over(grid, rows, run_length(backend.lanes, step))
    where = grid.spacing, (*submap.grid.cells, *grid.cells)
    compose(backend, tasks, runs, *where, submap.spline, *fields, out, len(out), out[0].size)


def _fetched(submap: Table, fields: Table, grid: Grid, reach: float) -> _Strays:
    backend, dimension = submap.backend, grid.dimension
    rows, scale = backend.ranks.share(grid.shape[0]), backend.dtype.type(fields.spline.scale[0])
    held, height = fields.slab.held(), max(1, TILE // grid.row_points)
    nowhere = np.empty(0, int)
    found = [(nowhere, nowhere, np.empty((0, dimension), backend.dtype))]
    for first in range(0, len(rows), height):
        tile = rows[first : first + height]
        low, high = tile[0] * grid.spacing[0] - reach, tile[-1] * grid.spacing[0] + reach
        if not held.start + SLACK < low * scale <= high * scale < held.stop - SLACK:
            feet = np.empty((dimension, len(tile) * grid.row_points), backend.dtype)
            _launch(submap, grid, tile, feet, None, None, 0, None)
            nodes, owners = fields.slab.strays(feet[0] * scale, SLACK)
            found.append((first * grid.row_points + nodes, owners, feet.take(nodes, 1).T))
    nodes, owners, feet = map(np.concatenate, zip(*found, strict=True))
    route = Route(backend.ranks, owners)
    tickets = np.full(len(rows) * grid.row_points, -1, np.int32)
    tickets[nodes[route.order]] = np.arange(len(nodes))
    feet = route.send(feet.take(route.order, 0))
    del found, nodes, owners
    entries = np.empty((len(feet), fields.components), backend.dtype)
    run = backend.run_length
    look_up(backend, -(-len(feet) // run), fields.spline, feet, len(feet), run, entries)
    entries = route.answer(entries)
    return _Strays(tickets, entries if len(entries) else np.zeros(1, backend.dtype))


@kernel
def compose(
    task: Value,
    runs: Group,
    spacing: Real,
    cells: Integer,
    submap: Group,
    fields: Group,
    coupling: Real,
    potentials: int,
    strays: Group,
    out: Output,
    planes: int,
    plane_size: Integer,
) -> None:
    """Without `fields`, it writes the feet."""
    (first, length), dimension = runs.of(task), len(spacing)
    coupled = len(coupling) if fields else 0
    has_stress = bool(fields) and fields.width > coupled
    is_split = planes - coupled > dimension * (dimension + 1) // 2
    order = int(has_stress or potentials > 0)
    line = None if submap.basis is NODES else reader(submap, cells, first, length, order)
    for offset, count in batches(length):
        node = further(first, offset)
        start = task // runs.in_line * runs.cells[-1] + node[-1]
        head = line(offset, count) if line else submap.at_nodes(node)
        feet = in_lanes(node) * spacing + head[0, :dimension]
        if not fields:
            _store(out, start, plane_size, feet, count)
            continue
        entry = _entries(fields, feet, count, strays, start)
        values = entry[:coupled] + coupling @ head[0]
        jacobian = map_jacobian(head[1:]) if order else None
        for own in (slice(n, n + dimension) for n in range(0, dimension * potentials, dimension)):
            # A mean field adds the potential B₀ × (X - x), half of it before the pullback.
            inner = entry[own] + coupling[own, :dimension] @ head[0, :dimension] * 0.5
            values[own] += inner @ jacobian - inner
        stress = _stretched(entry[coupled:], jacobian, is_split) if has_stress else []
        _store(out, start, plane_size, [*values, *stress], count)


@kernel
def look_up(
    task: Value, table: Group, feet: Input, number: Integer, run: Integer, entries: Output
) -> None:
    """From `feet[n, axis]` to `entries[n, component]`."""
    dimension, width = len(table.cells), table.width
    for offset, count in batches(minimum(number - task * run, run)):
        first, points = task * run + offset, tensor(dimension, lambda _: zeros(trace.lanes))
        for p in loop(count):
            for axis, point in enumerate(points):
                point.lane(p).set(feet.at((first + p) * dimension + axis))
        values = table.jets(points, count)[0]
        for p in loop(count):
            for component, value in enumerate(values):
                entries.at((first + p) * width + component).set(value.lane(p))


def _entries(
    fields: Spline, feet: Tensor, count: Value, strays: _Strays | None, start: Value
) -> Tensor:
    if strays is None:
        return fields.jets(feet, count)[0]
    entry = fields.jets(feet, count, wanted=lambda p: strays.tickets.at(start + p) < 0)[0]
    for p in loop(count):
        with when((ticket := variable(strays.tickets.at(start + p))) >= 0):
            for component, values in enumerate(entry):
                values.lane(p).set(strays.entries.at(ticket * fields.width + component))
    return entry


def _store(out: Memory, start: Value, plane_size: Value, planes: Tensor, count: Value) -> None:
    for plane, value in enumerate(planes):
        out.store(start + plane * plane_size, value, count)


def _stretched(entry: Tensor, jacobian: Tensor, is_split: bool) -> Tensor:
    dimension = len(jacobian)
    matrix = jacobian.T if dimension == 2 else adjugate(jacobian)
    g = matrix @ entry[:dimension]
    tau = symmetric(entry[dimension:], dimension) if len(entry) > dimension else 0 * matrix
    tau = matrix @ tau @ matrix.T
    return [*g, *packed(tau)] if is_split else packed(tau + np.outer(g, g))
