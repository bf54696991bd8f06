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


def moments(wx: Array, wy: Array) -> tuple[Array, Array, Array]:
    """∇θ⊗∇θ as xx, xy and yy, from the values of w = (∂y, -∂x) θ."""
    return wy * wy, -wx * wy, wx * wx


def stress_curl(fourier: Fourier, xx: Array, xy: Array, yy: Array) -> Array:
    """The spectrum of w·∇(curl w), for w = (∂y, -∂x) θ, from the values of ∇θ⊗∇θ."""
    stresses = np.empty((2, *xy.shape), xy.dtype)
    stresses[0] = xy
    np.subtract(yy, xx, out=stresses[1])
    (shear, normal), kx, ky = fourier.forward(stresses), fourier.kx, fourier.ky
    return (kx**2 - ky**2) * shear + kx * ky * normal


def stress_pressure(fourier: Fourier, vector: Array) -> Array:
    """The spectrum of the p for which w·∇w + ∇p has no divergence."""
    (u, v), kx, ky = vector, fourier.kx, fourier.ky
    uu, uv, vv = fourier.forward(np.array([u * u, u * v, v * v]))
    return -(kx**2 * uu + 2 * kx * ky * uv + ky**2 * vv) * fourier.inverse_k2
