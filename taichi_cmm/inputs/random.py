"""Seeded random initial data."""

import numpy as np

from ..grid import Array
from .values import whole


def random_field(seed: int, modes: int = 4) -> Array:
    """A stream function or potential with random phases in the modes 1 ≤ |k| ≤ `modes`.

    Each mode has the same energy, and on a 2π square the total is 1.
    """
    modes = whole(modes, "modes")
    kx, ky = np.meshgrid(*[np.fft.fftfreq(8 * modes, 1 / (8 * modes))] * 2, indexing="ij")
    k = np.hypot(kx, ky)
    chosen = (k <= modes) & ((ky > 0) | ((ky == 0) & (kx > 0)))
    phases = np.random.default_rng(whole(seed, "seed", 0)).uniform(0, 2 * np.pi, chosen.sum())
    spectrum = np.zeros(k.shape, complex)
    spectrum[chosen] = 2 * np.exp(1j * phases) / k[chosen] / np.sqrt(chosen.sum())
    return np.fft.ifft2(spectrum, norm="forward").real
