"""The grids, transforms and filters with which a model turns sampled fields into a flow."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from .backend import Backend
from .grid import Array, Grid, Pair
from .numerics import Numerics
from .spectral import FILTERS, Fourier


class Operators:
    """Fields arrive on the sample grid; velocity and sources leave on the velocity grid."""

    def __init__(self, numerics: Numerics, size: Pair, backend: Backend) -> None:
        self.numerics, self.team = numerics, backend.team
        self.velocity_grid = Grid(numerics.velocity_grid, size)
        self.velocity_cutoff, self.source_cutoff = cutoffs(numerics, size)
        reach = FILTERS[numerics.filter].reach * max(self.velocity_cutoff, self.source_cutoff)
        self._reach = reach = min(reach, self.velocity_grid.nyquist * (1 - 1e-6))
        self.band = Fourier(Grid(numerics.sample_grid, size), reach, backend.dtype, self.team)
        self.velocity_filter = self.band.filter(numerics.filter, self.velocity_cutoff)
        self.source_filter = self.band.filter(numerics.filter, self.source_cutoff)
        coupling = np.sqrt(self.velocity_filter * self.source_filter)
        # A wave needs both the velocity and the source, so both filters slow it.
        self.wavenumber = self.team.max((self.band.k * coupling).max(initial=0))
        self._biot_savart = self.velocity_filter * self.band.inverse_k2

    @cached_property
    def product_bands(self) -> tuple[Fourier, Fourier]:
        """The modes of a product of two fields that have passed the source filter.

        First on the sample grid, then on the smallest grid that forms it as well as that does.
        """
        grid, dtype = self.band.grid, self.band.k.dtype
        reach = 2 * FILTERS[self.numerics.filter].reach * self.source_cutoff
        least = (max(math.ceil(reach * side / math.pi) + 2, self.team.size) for side in grid.size)
        nx, ny = map(min, grid.shape, (scipy.fft.next_fast_len(n, real=True) for n in least))
        reach = min(reach, self._reach)
        small = Grid((nx, ny), grid.size)
        return Fourier(grid, reach, dtype, self.team), Fourier(small, reach, dtype, self.team)

    def velocity(self, vorticity: Array) -> tuple[Array, Array]:
        """The filtered Biot-Savart law."""
        stream_function = self._biot_savart * self.band.forward(vorticity)
        return self.band.perpendicular_gradient(stream_function, self.velocity_grid)

    def source(self, spectrum: Array) -> Array:
        """The values of a source whose spectrum is given on the band."""
        return self.band.inverse(spectrum, self.velocity_grid)


def cutoffs(numerics: Numerics, size: Pair) -> Pair:
    """The cut-off wavenumbers of velocity and source, from the coarsest grid that each meets."""
    shapes = (numerics.map_grid, numerics.sample_grid, numerics.velocity_grid)
    highest = min(Grid(shape, size).nyquist for shape in shapes)
    return (
        numerics.velocity_cutoff * highest,
        numerics.source_cutoff * min(highest, Grid(numerics.source_grid, size).nyquist),
    )
