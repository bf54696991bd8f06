"""One step of a submap: RK4 characteristics, the source along them, and the composition."""

import functools
from typing import Any

from ..runtime import Buffer, Cells, ti
from .basis import Basis
from .interpolation import interpolator
from .launcher import quick_launch
from .table import Table


def advance(old: Table, new: Table, channel: int, flow: tuple[Table, ...], dt: float) -> None:
    """Write `I[old ∘ foot + increment]` to `new`.

    A step's increment is (foot - x, ∫ sources dt); a table holds its components from `channel` on.
    """
    backend, (start, middle, end) = old.backend, flow
    rows = backend.team.share(old.grid.shape[0])
    kernel = _kernel(backend.real, old.basis, start.basis, channel, backend.lanes)
    kernel(
        *old.arguments, new.data, *start.arguments, middle.data, end.data, dt, rows.start, len(rows)
    )
    new.complete()


@functools.cache
def _kernel(real: Any, basis: Basis, flow_basis: Basis, channel: int, nodes_per_thread: int) -> Any:
    point: Any = ti.types.vector(2, real)
    flow_at, old_at = interpolator(real, flow_basis).value, interpolator(real, basis).value
    density = basis.density
    # In cells. Single precision needs wide differences, or round-off swamps the mixed derivative.
    epsilon = 1e-3 if real == ti.f64 else 5e-2
    # A thread takes several nodes of a spline, or one Hermite node with its difference stencil.
    stencil = [(0.0, 0.0)] + [(sx * epsilon, sy * epsilon) for sx in (1, -1) for sy in (1, -1)]
    nodes = nodes_per_thread if density == 1 else 1
    offsets = [(0.0, float(j)) for j in range(nodes)] if density == 1 else stencil
    lanes = len(offsets)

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
        for row, group in ti.ndrange(rows, (cells[1] + nodes - 1) // nodes):
            i, j = first_row + row, group * nodes
            spacing = 1 / scale
            points = ti.Matrix.rows(
                [
                    (point(i, j) + point(real(dx), real(dy))) * spacing
                    for dx, dy in ti.static(offsets)
                ]
            )
            stage = ti.Matrix.zero(real, lanes, start[0].n)
            total = ti.Matrix.zero(real, lanes, start[0].n)
            for p in range(lanes):
                k = flow_at(end, flow_cells, flow_scale, points[p, :])
                stage[p, :], total[p, :] = k, k
            for _ in range(2):
                for p in range(lanes):
                    k = flow_at(
                        middle, flow_cells, flow_scale, points[p, :] - dt / 2 * stage[p, :2]
                    )
                    stage[p, :], total[p, :] = k, total[p, :] + 2 * k
            for p in range(lanes):
                k = flow_at(start, flow_cells, flow_scale, points[p, :] - dt * stage[p, :2])
                total[p, :] = dt / 6 * (total[p, :] + k)
            values = ti.Matrix.zero(real, lanes, old[0].n)
            for p in range(lanes):
                increment = total[p, :]
                increment[:2] = -increment[:2]  # characteristics run backwards; sources add up
                value = old_at(old, cells, scale, points[p, :] + increment[:2])
                values[p, :] = value + increment[channel : channel + value.n]

            stride = density * cells[1] + basis.halo
            corner = basis.lead * (stride + 1) + density * (i * stride + j)
            if ti.static(density == 1):
                for p in range(ti.min(lanes, cells[1] - j)):
                    new[corner + p] = values[p, :]
            else:
                new[corner] = values[0, :]  # an average of the other four would diffuse it
                pp, pm, mp, mm = values[1, :], values[2, :], values[3, :], values[4, :]
                new[corner + 1] = (pp - pm + mp - mm) / real(4 * epsilon)
                new[corner + stride] = (pp + pm - mp - mm) / real(4 * epsilon)
                new[corner + stride + 1] = ((pp - pm) - (mp - mm)) / real(4 * epsilon**2)

    return step
