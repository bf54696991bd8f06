"""The grids, transforms and filters with which a model turns sampled fields into a flow."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ..device.parallel import Communicator
from ..grid import Array, Grid, Pair
from .filters import FILTERS
from .fourier import Fourier


class Operators:
    """Fields arrive on the sample grid; velocity and sources leave on the velocity grid."""

    def __init__(
        self,
        sample_grid: Grid,
        velocity_grid: Grid,
        shape: str,
        cutoffs: Pair,
        reach: float = math.inf,
        dtype: DTypeLike = np.float64,
        ranks: Communicator | None = None,
    ) -> None:
        self.velocity_grid, self._shape = velocity_grid, shape
        self.is_final = math.isinf(reach)  # or else they serve only while the flow is resolved
        self.velocity_cutoff, self.source_cutoff = cutoffs
        passed = FILTERS[shape].reach * max(cutoffs)
        self.reach = min(reach, passed, velocity_grid.nyquist * (1 - 1e-6))
        held = tuple(math.pi / spacing * (1 - 1e-6) for spacing in velocity_grid.spacing)
        self.band = Fourier(sample_grid, held if math.isinf(passed) else self.reach, dtype, ranks)
        within = self.band.k <= reach
        self.velocity_filter = self.band.filter(shape, self.velocity_cutoff) * within
        self.source_filter = self.band.filter(shape, self.source_cutoff) * within
        coupling = np.sqrt(self.velocity_filter * self.source_filter)
        # A wave needs both the velocity and the source, so both filters slow it.
        self.wavenumber = self.band.ranks.max((self.band.k * coupling).max(initial=0))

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
        reach = 2 * FILTERS[self._shape].reach * self.source_cutoff
        least = (max(math.ceil(reach * side / math.pi) + 2, ranks.size) for side in grid.size)
        shape = map(min, grid.shape, (scipy.fft.next_fast_len(n, real=True) for n in least))
        small = Grid(tuple(shape), grid.size, grid.origin)
        band = Fourier(small, min(reach, self.reach), self.band.k.dtype, ranks)
        return band, band.filter(self._shape, self.source_cutoff)
