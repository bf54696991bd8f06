"""A submap and the sources accumulated with it, and the measures of how worn it is."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Backend
from ..grid import Array, Grid
from ..runtime import Buffer, Cells, ti
from ..spectral import Fourier
from . import characteristics
from .basis import Basis
from .interpolation import interpolator, terms_at
from .launcher import quick_launch
from .table import Table

FIRST_SOURCE = 2  # channels 0 and 1 are x and y
# Only x and y need derivatives. One source between them is cheaper to carry along than to skip.
DIFFERENTIATED = 3
VOLUME_STRIDE = 4  # the determinant is checked on every fourth row, a different set each step


@dataclass(frozen=True)
class Layout:
    """What all submaps of a stack have in common."""

    backend: Backend
    basis: Basis
    map_grid: Grid
    source_grid: Grid
    sources: int


class Submap:
    """The displacement X - x and the accumulated sources. A new one is the identity."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        new_table = functools.partial(Table, layout.backend, layout.basis)
        # By first channel, in the order of a walk: sources are read before the point moves on.
        self.tables: dict[int, Table] = {}
        if layout.source_grid == layout.map_grid or not layout.sources:
            self.tables[0] = new_table(layout.map_grid, FIRST_SOURCE + layout.sources)
        else:
            self.tables[FIRST_SOURCE] = new_table(layout.source_grid, layout.sources)
            self.tables[0] = new_table(layout.map_grid, FIRST_SOURCE)
        self.nbytes = sum(table.nbytes for table in self.tables.values())

    def arrays(self) -> dict[str, Array]:
        """Host copies of the coefficients."""
        return {_NAMES[channel]: table.coefficients() for channel, table in self.tables.items()}

    def load(self, arrays: dict[str, Array]) -> "Submap":
        for channel, table in self.tables.items():
            table.set_coefficients(arrays[_NAMES[channel]])
        return self

    def advance(self, result: "Submap", flow: tuple[Table, ...], dt: float) -> None:
        for channel, table in self.tables.items():
            characteristics.advance(table, result.tables[channel], channel, flow, dt)

    def volume_error(self, phase: int) -> float:
        """max |det ∇X - 1| over the nodes of the rows that `phase` selects."""
        backend, table = self.layout.backend, self.tables[0]
        rows = range(phase % VOLUME_STRIDE, table.grid.shape[0], VOLUME_STRIDE)
        share = backend.team.share(len(rows))
        worst = np.zeros(len(share), backend.dtype)
        if share:
            backend.count(to_host=worst.nbytes)
            kernel = _volume_kernel(backend.real, table.basis, backend.lanes)
            kernel(*table.arguments, rows[share.start], worst)
        return backend.team.max(worst.max(initial=0))

    def spectral_tail(self, map_wavenumber: float, source_wavenumber: float) -> float:
        """The largest relative amplitude, of any component, beyond its wavenumber."""
        basis, shares = self.layout.basis, []
        for channel, table in self.tables.items():
            fourier = Fourier(table.grid, team=self.layout.backend.team)
            values = table.coefficients()[:: basis.density, :: basis.density]
            for axis in (0, 1) if basis.poles else ():
                taps = enumerate(basis.pieces[:-1])
                values = np.sum([p(0) * np.roll(values, basis.lead - a, axis) for a, p in taps], 0)
            for c in range(table.components):
                beyond = map_wavenumber if channel + c < FIRST_SOURCE else source_wavenumber
                shares.append(fourier.tail(values[fourier.rows, :, c], beyond))
        return float(np.sqrt(np.max(shares)))


_NAMES = {0: "map", FIRST_SOURCE: "sources"}


@functools.cache
def _volume_kernel(real: Any, basis: Basis, lanes: int) -> Any:
    point: Any = ti.types.vector(2, real)
    jets = interpolator(real, basis, order=1, leading=DIFFERENTIATED)

    @quick_launch
    @ti.kernel
    def volume(data: Buffer, cells: Cells, scale: point, first_row: int, worst: Buffer):
        ti.loop_config(block_dim=8)
        for row in range(worst.shape[0]):
            error = real(0.0)
            for batch in range((cells[1] + lanes - 1) // lanes):
                nodes = ti.Matrix.zero(real, 2, lanes)
                for p in range(lanes):
                    nodes[:, p] = point(first_row + VOLUME_STRIDE * row, batch * lanes + p) / scale
                jet = jets(data, cells, scale, nodes, cells[1] - batch * lanes)
                for p in range(lanes):
                    _, dx, dy = terms_at(jet, p, 3)
                    error = ti.max(error, ti.abs(dx[0] + dy[1] + dx[0] * dy[1] - dx[1] * dy[0]))
            worst[row] = error

    return volume
