"""One step of a submap: RK4 characteristics, the source along them, and the composition."""

import functools
from collections.abc import Sequence
from typing import Any

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Cells, Static, builder, ti
from .basis import Basis
from .interpolation import INDEX_MASK, interpolator, terms_at
from .table import Table


def advance(old: Table, new: Table, channel: int, flow: Sequence[Table], dt: float) -> None:
    """Write `I[old ∘ foot + increment]` to `new`.

    A step's increment is (foot - x, ∫ sources dt); a table holds its components from `channel` on.
    """
    backend, (start, middle, end) = old.backend, flow
    rows = backend.ranks.share(old.grid.shape[0])
    shapes = old.basis, old.components, start.basis, start.components
    kernel = _kernel(backend.real, *shapes, channel, backend.lanes)
    kernel(
        *old.arguments, new.data, *start.arguments, middle.data, end.data, dt, rows.start, len(rows)
    )
    new.complete()


@functools.cache
def _kernel(
    real: Any,
    basis: Basis,
    width: int,
    flow_basis: Basis,
    flow_width: int,
    channel: int,
    lanes: int,
) -> Any:
    """Each quantity is [component * terms + term, lane].

    A spline's only term is the value. Hermite's are the value, ∂j, ∂i and ∂ij at node [i, j].
    RK4 is linear in its stages, so it treats them all alike.
    """
    point: Any = ti.types.vector(2, real)
    density, terms = basis.density, basis.density**2
    flow_at = _composer(real, flow_basis, flow_width, terms)
    old_at = _composer(real, basis, width, terms)

    @ti.func
    def moved(nodes: Static, velocity: Static, time: real) -> Any:
        result = ti.Matrix.zero(real, 2 * terms, lanes)
        for p in range(lanes):
            result[:, p] = nodes[:, p] - time * velocity[: 2 * terms, p]
        return result

    @quick_launch
    @ti.kernel
    def step(
        old: Buffer,
        cells: Cells,
        scale: point,
        new: Buffer,
        start: Buffer,
        flow_cells: Cells,
        flow_scale: point,
        middle: Buffer,
        end: Buffer,
        dt: real,
        first_row: int,
        rows: int,
    ):
        ti.loop_config(block_dim=128)
        for row, batch in ti.ndrange(rows, (cells[1] + lanes - 1) // lanes):
            i, j = first_row + row, batch * lanes
            count, spacing = ti.min(lanes, cells[1] - j), 1 / scale
            nodes = ti.Matrix.zero(real, 2 * terms, lanes)
            for p in range(lanes):
                nodes[0, p], nodes[terms, p] = i * spacing[0], (j + p) * spacing[1]
                if ti.static(terms > 1):
                    nodes[2, p], nodes[terms + 1, p] = spacing[0], spacing[1]

            stage = flow_at(end, flow_cells, flow_scale, nodes, count)
            mean = stage
            for _ in range(2):
                midway = moved(nodes, stage, dt / 2)
                stage = flow_at(middle, flow_cells, flow_scale, midway, count)
                for p in range(lanes):
                    mean[:, p] += 2 * stage[:, p]
            feet = moved(nodes, stage, dt)
            stage = flow_at(start, flow_cells, flow_scale, feet, count)
            for p in range(lanes):
                mean[:, p] = (mean[:, p] + stage[:, p]) / 6
            feet = moved(nodes, mean, dt)
            values = old_at(old, cells, scale, feet, count)

            stride = density * cells[1] + basis.halo
            corner = basis.lead * (stride + 1) + density * (i * stride + j)
            for p in range(count):
                increment = dt * mean[:, p]
                # Characteristics run backwards; sources add up.
                increment[: 2 * terms] = -increment[: 2 * terms]
                entry = values[:, p] + increment[channel * terms : channel * terms + values.n]
                for term in ti.static(range(terms)):
                    place = corner + term // density * stride + density * p + term % density
                    for c in ti.static(range(width)):
                        new[(place * width & INDEX_MASK) + c] = entry[c * terms + term]

    return step


@functools.cache
def _composer(real: Any, basis: Basis, width: int, terms: int) -> Any:
    """`table ∘ position`, with the derivatives that a Hermite node needs, by the chain rule."""
    point: Any = ti.types.vector(2, real)
    jets = interpolator(real, basis, width, order=0 if terms == 1 else 2)
    if terms == 1:
        return builder(lambda data, *where: jets(data, width, 0, *where))

    @ti.func
    def composed(data: Static, cells: Cells, scale: point, position: Static, count: int) -> Any:
        points = ti.Matrix.rows([position[0, :], position[terms, :]])
        jet = jets(data, width, 0, cells, scale, points, count)
        result = ti.Matrix.zero(real, width * terms, position.m)
        for p in range(position.m):
            _, xj, xi, xij, _, yj, yi, yij = position[:, p]
            f, fx, fy, fxx, fxy, fyy = terms_at(jet, p, 6)
            bent = fxx * (xi * xj) + fxy * (xi * yj + xj * yi) + fyy * (yi * yj)
            chain = f, fx * xj + fy * yj, fx * xi + fy * yi, fx * xij + fy * yij + bent
            for c, term in ti.static(ti.ndrange(f.n, terms)):
                result[c * terms + term, p] = chain[term][c]
        return result

    return composed
