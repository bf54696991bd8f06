"""Adds as much noise again to sampled fields as they already have, so that it can be measured."""

import math

import numpy as np

from ..grid import Array
from ..spectral.fourier import Fourier

ROUNDINGS = 4  # units of round-off in a sample, from the splines that it has passed
SPLINE_ERROR = 1e-10  # of what varies: about the error of the spline through smooth initial data
OUTERMOST = 0.9  # of the sample grid's wavenumbers: the modes beyond show what is being aliased


class Shaker:
    """Adds white noise to fields on a grid. It is always the same, whatever the ranks."""

    def __init__(self, band: Fourier, with_aliasing: bool) -> None:
        self._fourier = Fourier(band.grid, ranks=band.ranks)
        self._with_aliasing, self._random = with_aliasing, np.random.default_rng(0)

    def __call__(self, values: Array, is_pulled_back: bool = True) -> Array:
        """Only what is pulled back has passed the initial spline, or is finer than the grid."""
        fourier = self._fourier
        if values.ndim > fourier.grid.dimension:
            return np.array([self(part, is_pulled_back) for part in values])
        exact, epsilon = values.astype(float), float(np.finfo(values.dtype).eps)
        size = ROUNDINGS * epsilon * math.sqrt(fourier.mean(exact**2))
        if is_pulled_back:
            size += SPLINE_ERROR * math.sqrt(fourier.mean((exact - fourier.mean(exact)) ** 2))
        if self._with_aliasing and is_pulled_back:
            outer = fourier.ratio(fourier.grid.wavenumbers(OUTERMOST)) > 1
            power = fourier.total(fourier.power(fourier.forward(exact))[outer])
            size += math.sqrt(power * fourier.total(outer | True) / fourier.total(outer))
        white = self._random.random(fourier.grid.shape, np.float32)[fourier.rows] - 0.5
        return np.asarray(exact + size * math.sqrt(12) * white.astype(float), values.dtype)
