"""Functions of x alone. Every rank has the whole spectrum, without its negative modes."""

import numpy as np

from ..grid import Array
from .fourier import Fourier


def spectrum_along_x(line: Array) -> Array:
    return np.fft.rfft(line, norm="forward")[: (len(line) + 1) // 2]


def values_along_x(spectrum: Array, fourier: Fourier) -> Array:
    """On this rank's rows."""
    cells, rows = fourier.grid.shape[0], fourier.rows
    line = np.fft.irfft(spectrum[: (cells + 1) // 2], cells, norm="forward")
    return line[rows.start : rows.stop].reshape(len(rows), *[1] * (fourier.grid.dimension - 1))


def modes_along_x(spectrum: Array, fourier: Fourier) -> Array:
    """With the negative ones too, as `fourier` has them."""
    half = fitted(spectrum, (fourier.shape[0] + 1) // 2)
    return np.concatenate([half, half[:0:-1].conj()]).reshape(fourier.kx.shape)


def fitted(spectrum: Array, count: int) -> Array:
    """Cut or padded to so many modes."""
    padding = np.zeros(max(0, count - len(spectrum)), spectrum.dtype)
    return np.concatenate([spectrum[:count], padding])


def integral_along_x(spectrum: Array, length: float) -> Array:
    """With its mean and the result's 0."""
    return np.r_[0, spectrum[1:] / (2j * np.pi / length * np.arange(1, len(spectrum)))]
