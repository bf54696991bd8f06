"""Between a plane vector field, its curl and its potential, all as spectra but the field."""

import numpy as np

from ..grid import Array
from .fourier import Fourier


def potential(fourier: Fourier, curl: Array) -> Array:
    """ψ from ω, or a from j."""
    return fourier.inverse_k2 * curl


def curl(fourier: Fourier, vector: Array) -> Array:
    vx, vy = map(fourier.forward, vector)
    return 1j * (fourier.kx * vy - fourier.ky * vx)


def compressive_share(fourier: Fourier, vector: Array) -> float:
    """The amplitude of a vector field's gradient part, relative to the whole."""
    vx, vy = map(fourier.forward, vector)
    gradient = fourier.total(fourier.inverse_k2 * fourier.power(fourier.kx * vx + fourier.ky * vy))
    return float(np.sqrt(gradient / fourier.mean(vector**2))) if gradient else 0.0
