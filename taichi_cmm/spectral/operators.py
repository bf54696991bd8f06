"""The grids, transforms and filters with which a model turns sampled fields into a flow."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from ..device.ranks import Communicator
from ..grid import Array, Grid, Point, point
from .filters import FILTERS
from .fourier import Fourier, quick_length
from .series import TERMS
from .transforms import fourier_on


class Operators:
    """Fields arrive on the sample grid; velocity and sources leave on the velocity grid.

    `cutoffs` are those of the velocity and of the sources, each with a wavenumber for every axis.
    A coarse level of growing grids has them too, but drops all beyond its own `reach`.
    If it `is_pruned`, the band leaves out the modes that the filters would remove.
    """

    def __init__(
        self,
        sample_grid: Grid,
        velocity_grid: Grid,
        filter_name: str,
        cutoffs: tuple[Point, Point],
        reach: Point | None = None,
        dtype: DTypeLike = np.float64,
        ranks: Communicator | None = None,
        is_pruned: bool = True,
        final: "Operators | None" = None,
        terms: int = TERMS,
    ) -> None:
        self.velocity_grid, self.filter_name, self.cutoffs = velocity_grid, filter_name, cutoffs
        self.steady_sources: dict[str, tuple[Array, float]] = {}  # what a step has found of them
        self._final, self.is_final = final, final is None
        passed = FILTERS[filter_name].reach * np.max(cutoffs, 0) * (1 if is_pruned else math.inf)
        held = velocity_grid.wavenumbers(1 - 1e-6)
        self.reach = point(np.min([reach or held, passed, held], 0))
        self.band = band = fourier_on(sample_grid, self.reach, dtype, ranks, terms)
        within = band.ratio(reach or math.inf) <= 1
        filters = (band.filter(filter_name, k) * within for k in cutoffs)
        self.velocity_filter, self.source_filter = filters
        # A wave needs both the velocity and the source, so both filters slow it.
        coupling = np.sqrt(self.velocity_filter * self.source_filter)
        self.wavenumbers = tuple(band.largest(k * coupling) for k in band.wavevector)
        self.wavenumber = band.largest(band.k * coupling)

    @cached_property
    def velocity_fourier(self) -> Fourier:
        return fourier_on(self.velocity_grid, ranks=self.band.ranks, terms=self.band.terms)

    @cached_property
    def small_band(self) -> Fourier:
        """The band's modes, on no finer a grid than the velocity's."""
        band, cells = self.band, map(min, self.band.grid.cells, self.velocity_grid.cells)
        return fourier_on(band.grid.with_cells(cells), self.reach, band.kx.dtype, band.ranks)

    @property
    def final(self) -> "Operators":
        """Those of the grids that a run grows to."""
        return self._final or self

    @cached_property
    def product_band(self) -> tuple[Fourier, Array]:
        """The smallest grid that forms a product of two filtered fields, and the source filter."""
        grid, ranks = self.band.grid, self.band.ranks
        reach = 2 * FILTERS[self.filter_name].reach * np.array(self.cutoffs[1])
        least = np.minimum(np.ceil(reach * grid.size / math.pi) + 2, grid.cells)
        small = grid.with_cells(map(min, grid.cells, (quick_length(int(n)) for n in least)))
        band = fourier_on(
            small, point(np.minimum(reach, self.reach)), self.band.k.dtype, ranks, self.band.terms
        )
        return band, band.filter(self.filter_name, self.cutoffs[1])
