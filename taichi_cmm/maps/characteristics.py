"""One step of a submap: RK4 characteristics, the source along them, and the composition."""

import functools
from typing import Any

from ..runtime import Buffer, Cells, ti
from .basis import Basis
from .interpolation import interpolator
from .table import Table


def advance(old: Table, new: Table, channel: int, flow: tuple[Table, ...], dt: float) -> None:
    """Write `I[old ∘ foot + increment]` to `new`.

    A step's increment is (foot - x, ∫ sources dt); a table holds its components from `channel` on.
    """
    backend, (start, middle, end) = old.backend, flow
    rows = backend.team.share(old.grid.shape[0])
    kernel = _kernel(backend.real, old.basis, start.basis, channel)
    kernel(
        *old.arguments, new.data, *start.arguments, middle.data, end.data, dt, rows.start, len(rows)
    )
    new.complete()


@functools.cache
def _kernel(real: Any, basis: Basis, flow_basis: Basis, channel: int) -> Any:
    point: Any = ti.types.vector(2, real)
    flow_at, old_at = interpolator(real, flow_basis).value, interpolator(real, basis).value
    density = basis.density
    # Single precision needs wide differences, or round-off swamps the mixed derivative.
    probes = basis.probes(1e-3 if real == ti.f64 else 5e-2)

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
        for node in range(rows * cells[1]):
            i = first_row + ti.raw_div(node, cells[1])
            j = ti.raw_mod(node, cells[1])
            stencil = ti.Matrix([[real(entry) for entry in probe] for probe in ti.static(probes)])
            coefficients = ti.Matrix.zero(real, density**2, old[0].n)
            for p in range(stencil.n):
                x = (ti.Vector([i, j]) + stencil[p, :2]) / scale
                k1 = flow_at(end, flow_cells, flow_scale, x)
                k2 = flow_at(middle, flow_cells, flow_scale, x - dt / 2 * k1[:2])
                k3 = flow_at(middle, flow_cells, flow_scale, x - dt / 2 * k2[:2])
                k4 = flow_at(start, flow_cells, flow_scale, x - dt * k3[:2])
                increment = dt / 6 * (k1 + 2 * (k2 + k3) + k4)
                increment[:2] = -increment[:2]  # characteristics run backwards; sources add up
                value = old_at(old, cells, scale, x + increment[:2])
                for c in ti.static(range(value.n)):
                    value[c] += increment[channel + c]
                for m in ti.static(range(density**2)):
                    coefficients[m, :] += stencil[p, 2 + m] * value
            stride = density * cells[1] + basis.halo
            corner = basis.lead * (stride + 1) + density * (i * stride + j)
            for m in ti.static(range(density**2)):
                new[corner + m // density * stride + m % density] = coefficients[m, :]

    return step
