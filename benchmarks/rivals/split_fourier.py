"""Vlasov-Poisson with BGK collisions by Strang splitting, each shift exact in Fourier space.

It shares no code with the package. Consecutive half steps are merged, and the phases of a shift
come from a product of two small tables, so a step is little more than its four transforms.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from ..oracle import Array


class SplitFourier:
    def __init__(
        self,
        shape: tuple[int, int],
        size: tuple[float, float],
        distribution: Callable[[Array, Array], Array],
        dt: float,
        frequency: float = 0.0,
    ) -> None:
        np.empty(31 * 2**20, np.uint8)  # makes glibc reuse freed arrays, as the package does
        self.size, self.dt, self.frequency, self.time, self.steps = size, dt, frequency, 0.0, 0
        self.x, self.v = (np.arange(n) * side / n for n, side in zip(shape, size, strict=True))
        self.v -= size[1] / 2
        self.k = 2 * np.pi / size[0] * np.arange(shape[0] // 2 + 1)
        self.f = distribution(self.x[:, None], self.v[None, :])

    def run(self, t_end: float) -> "SplitFourier":
        count = math.ceil((t_end - self.time) / self.dt - 1e-9)
        dt = (t_end - self.time) / count
        half = np.exp(-0.5j * dt * np.outer(self.k, self.v))
        whole = half * half
        for step in range(count):
            self._stream(whole if step else half)
            self._collide(dt / 2)
            self._accelerate(dt)
            self._collide(dt / 2)
        self._stream(half)
        self.time, self.steps = t_end, self.steps + count
        return self

    def electric_field(self) -> Array:
        density = np.fft.rfft(self.f.mean(1) * self.size[1])
        return np.fft.irfft(np.r_[0, 1j * density[1:] / self.k[1:]], len(self.x))

    def sample(self, shape: tuple[int, int]) -> Array:
        """The Fourier series of f, on a grid that is finer or divides its own."""
        f = self.f
        for axis, n in enumerate(shape):
            fine = n * -(-f.shape[axis] // n)
            spectrum = scipy.fft.rfft(f, axis=axis, norm="forward", workers=-1)
            f = scipy.fft.irfft(spectrum, fine, axis=axis, norm="forward", workers=-1)
            f = f.take(np.arange(0, fine, fine // n), axis)
        return f

    def _stream(self, phases: Array) -> None:
        spectrum = scipy.fft.rfft(self.f, axis=0, workers=-1)
        spectrum *= phases
        self.f = scipy.fft.irfft(spectrum, len(self.x), axis=0, workers=-1, overwrite_x=True)

    def _accelerate(self, dt: float) -> None:
        angles = 2j * np.pi / self.size[1] * dt * self.electric_field()[:, None]
        spectrum = scipy.fft.rfft(self.f, workers=-1)
        low = np.exp(angles * np.arange(32))
        for first in range(0, spectrum.shape[1], 32):
            block = spectrum[:, first : first + 32]
            block *= low[:, : block.shape[1]] * np.exp(angles * first)
        self.f = scipy.fft.irfft(spectrum, len(self.v), workers=-1, overwrite_x=True)

    def _collide(self, dt: float) -> None:
        if self.frequency:
            n, flux, energy = (
                (self.f * self.v**p).mean(1)[:, None] * self.size[1] for p in range(3)
            )
            temperature = energy / n - (flux / n) ** 2
            maxwellian = np.exp(-((self.v - flux / n) ** 2) / (2 * temperature))
            maxwellian *= n / np.sqrt(2 * np.pi * temperature)
            self.f = maxwellian + (self.f - maxwellian) * math.exp(-self.frequency * dt)
