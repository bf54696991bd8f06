"""A smooth flow needs no fine grid. A run starts on a coarse one, and grows to its own."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from ..grid import Array, Grid
from ..spectral.operators import Operators
from .state import State

SCALES = (1 / 4, 3 / 8, 1 / 2, 3 / 4)  # of the map grid
SMALLEST = 24  # cells of a side
REACH = 0.7  # of a coarse grid's highest wavenumber: the modes that it keeps
OUTER = 0.75  # of those: where their tail starts
TAIL = float(
    os.environ.get("TAIL", 1e-4)
)  # the relative amplitude there, of a field's change, at which the grids grow
VOLUME_ERROR = float(os.environ.get("VOL", 1e-4))  # of the map, likewise


class Level(NamedTuple):
    map_grid: Grid
    source_grid: Grid
    operators: Operators  # has the sample and velocity grids

    def resolves(self, spectra: Iterable[Array], judge: Operators | None = None) -> bool:
        """For spectra on this level's band, or on that of a finer one."""
        band = (judge or self.operators).band
        edge = OUTER * self.operators.reach
        return all(band.tail(spectrum, edge, band.k.dtype) <= TAIL for spectrum in spectra)


def levels(state: State) -> list[Level]:
    """From coarse to fine. All have the last one's filters, so all solve the same equations."""
    numerics, domain, backend = state.numerics, state.model.domain, state.backend
    grids = domain.grid(numerics.map_grid), domain.grid(numerics.source_grid)
    final = Level(*grids, numerics.operators(domain, backend))
    coarse = [grids[0].refined(scale) for scale in SCALES if numerics.grow]
    least = max(SMALLEST, backend.ranks.size)
    finest = min(numerics.source_grid[0], numerics.sample_grid[0], numerics.velocity_grid[0])
    filters = numerics.filter, numerics.cutoffs(domain)
    return [
        Level(g, g, Operators(g, g, *filters, REACH * g.nyquist, backend.dtype, backend.ranks))
        for g in coarse
        if min(g.shape) >= least and g.shape[0] < finest
    ] + [final]
