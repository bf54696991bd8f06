"""The grids, transforms and filters with which a model turns sampled fields into a flow."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ..device.ranks import Communicator
from ..grid import Array, Grid, Point, point
from .filters import FILTERS
from .fourier import Fourier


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
    ) -> None:
        self.velocity_grid, self.filter_name, self.cutoffs = velocity_grid, filter_name, cutoffs
        self.is_final = reach is None  # or else they serve only while the flow is resolved
        self.velocity_cutoff, self.source_cutoff = map(min, cutoffs)  # for users' own `flow`
        passed = FILTERS[filter_name].reach * np.max(cutoffs, 0) * (1 if is_pruned else math.inf)
        held = velocity_grid.wavenumbers(1 - 1e-6)
        self.reach = point(np.min([reach or held, passed, held], 0))
        self.band = band = Fourier(sample_grid, self.reach, dtype, ranks)
        within = band.ratio(reach or math.inf) <= 1
        filters = (band.filter(filter_name, k) * within for k in cutoffs)
        self.velocity_filter, self.source_filter = filters
        # A wave needs both the velocity and the source, so both filters slow it.
        coupling = np.sqrt(self.velocity_filter * self.source_filter)
        self.wavenumbers = tuple(band.largest(k * coupling) for k in band.wavevector)
        self.wavenumber = band.largest(band.k * coupling)

    def flow(self, stream_function: Array, sources: Iterable[Array]) -> Array:
        """The values of the filtered velocity's components, and then of the sources."""
        velocity = self.band.curl(self.velocity_filter * stream_function)
        return self.band.inverse([*velocity, *sources], self.velocity_grid)

    def source(self, spectrum: Array) -> Array:
        """The values of a source whose spectrum is given on the band."""
        return self.band.inverse(spectrum, self.velocity_grid)

    @cached_property
    def product_band(self) -> tuple[Fourier, Array]:
        """The smallest grid that forms a product of two filtered fields, and the source filter."""
        grid, ranks = self.band.grid, self.band.ranks
        reach = 2 * FILTERS[self.filter_name].reach * np.array(self.cutoffs[1])
        least = np.minimum(np.ceil(reach * grid.size / math.pi) + 2, grid.shape)
        shape = map(min, grid.shape, (scipy.fft.next_fast_len(int(n), real=True) for n in least))
        small = replace(grid, shape=tuple(shape))
        band = Fourier(small, point(np.minimum(reach, self.reach)), self.band.k.dtype, ranks)
        return band, band.filter(self.filter_name, self.cutoffs[1])
