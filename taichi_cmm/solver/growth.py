"""A smooth flow needs no fine grid. A run starts on a coarse one, and grows to its own."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid
from ..spectral.operators import Operators
from .driver import Report
from .state import State

SCALES = (1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)  # of the map grid; the other grids are then no finer
SMALLEST = 24  # cells of a side
REACH = 0.71  # of a coarse grid's highest wavenumber: the modes that it keeps
OUTER = 0.75  # of those: where their tail starts
TAIL = 8e-4  # the relative amplitude there, of a field's change, at which the grids grow
VOLUME_ERROR = 1e-4  # of the map, likewise
# With the whole map grid only aliasing is at stake, and that hides behind the filter's own error
# until so much of a source is marginal, or the map is so near to a remap.
MARGINAL, WEAR = 0.13, 0.3


class Level(NamedTuple):
    map_grid: Grid
    source_grid: Grid
    operators: Operators  # has the sample and velocity grids
    is_whole_map: bool = True

    @property
    def cost(self) -> float:
        """Of a step, roughly, in that of one node of the map."""
        return 30_000 + self.map_grid.points + self.operators.band.grid.points / 2

    def resolves(
        self, spectra: Iterable[Array], judge: Operators | None = None, tolerance: float = 0.0
    ) -> bool:
        """For spectra on this level's band, or on that of a finer one."""
        band, edge = (judge or self.operators).band, OUTER * self.operators.reach
        return all(band.tail(s, edge, band.k.dtype) <= max(TAIL, tolerance) for s in spectra)

    def suffices(self, report: Report, volume_error: float, wear: float) -> bool:
        if not self.is_whole_map:
            return volume_error <= VOLUME_ERROR and self.resolves(report.changes)
        marginal = max((m.marginal / m.size for m in report.misses if m.size), default=0.0)
        is_hidden = marginal <= MARGINAL and wear <= WEAR
        return is_hidden and self.resolves(report.changes, tolerance=3 * marginal)


def levels(state: State) -> list[Level]:
    """From coarse to fine. All have the last one's filters, so all solve the same equations."""
    numerics, domain, backend = state.numerics, state.model.domain, state.backend
    grids = domain.grid(numerics.map_grid), domain.grid(numerics.source_grid)
    filters = numerics.filter, numerics.cutoffs(domain)
    finest = min(numerics.source_grid[0], numerics.sample_grid[0] - 1, numerics.velocity_grid[0])
    coarse = []
    final = numerics.operators(domain, backend)
    for grid in (grids[0].refined(scale) for scale in SCALES if numerics.grow):
        if min(grid.shape) >= SMALLEST and grid.shape[0] <= finest:
            reach, small = REACH * grid.nyquist, grid
            if grid == grids[0] and final.reach < (lean := grid.refined(3 / 4)).nyquist:
                small = lean  # it holds all that the filters pass
            operators = Operators(small, small, *filters, reach, backend.dtype, backend.ranks)
            gain = _spline_gain(operators, final.velocity_grid) / _spline_gain(operators, small)
            operators.velocity_filter *= gain
            operators.source_filter *= gain
            coarse.append(Level(grid, grid, operators, is_whole_map=grid == grids[0]))
    return [*coarse, Level(*grids, final)]


def _spline_gain(operators: Operators, grid: Grid) -> Array:
    """What the flow's cubic spline on a grid keeps of each mode; a coarse grid makes up for it."""
    phases = (k * h for k, h in zip(operators.band.wavevector, grid.spacing, strict=True))
    return np.asarray(
        math.prod(np.sinc(p / (2 * np.pi)) ** 4 * 3 / (2 + np.cos(p)) for p in phases)
    )
