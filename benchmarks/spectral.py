"""A plain dealiased pseudo-spectral solver for MHD and Euler flow on the 2π square.

It shares no code with the package: it is the independent answer. `tuned_spectral` is the same
method made fast. RK4 steps at 95% of its stability limit, with an integrating factor for diffusion.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

Array = np.ndarray[Any, Any]
Function = Callable[[Array, Array], Array]
RK4_LIMIT = 2 * math.sqrt(2)


class Spectral:
    def __init__(
        self,
        n: int,
        vorticity: Function,
        potential: Function | None = None,
        safety: float = 0.95,
        viscosity: float = 0.0,
        resistivity: float = 0.0,
    ) -> None:
        np.empty(31 * 2**20, np.uint8)  # makes glibc reuse freed arrays, as the package does
        self.n, self.safety, self.time, self.steps = n, safety, 0.0, 0
        self.highest = (n - 1) // 3
        self.kx = np.fft.fftfreq(n, 1 / n)[:, None]
        self.ky = np.arange(self.highest + 1.0)[None, :]
        self.k2 = self.kx**2 + self.ky**2
        self.kept = np.abs(self.kx) <= self.highest
        self.inverse_k2 = self.kept / np.where(self.k2 > 0, self.k2, np.inf)
        self._curl = np.array(np.broadcast_arrays(1j * self.ky, -1j * self.kx))
        self._shear = (self.kx**2 - self.ky**2) * self.inverse_k2
        self._normal = self.kx * self.ky * self.inverse_k2
        x, y = np.meshgrid(*[np.arange(n) * 2 * np.pi / n] * 2, indexing="ij")
        state = [self.inverse_k2 * self._forward(vorticity(x, y))]
        if potential is not None:
            state.append(self.kept * self._forward(potential(x, y)))
        self.state = np.array(state)  # the stream function, and the potential
        self.diffusivities = np.array([viscosity, resistivity][: len(state)])[:, None, None]

    def run(self, t_end: float) -> "Spectral":
        while self.time < t_end - 1e-12:
            k1, speed = self._tendency(self.state, measure=True)
            left = t_end - self.time
            dt = left / math.ceil(left * speed * self.highest / (self.safety * RK4_LIMIT))
            half = np.exp(-dt / 2 * self.diffusivities * self.k2)
            k2, _ = self._tendency(half * (self.state + dt / 2 * k1))
            k3, _ = self._tendency(half * self.state + dt / 2 * k2)
            k4, _ = self._tendency(half * (half * self.state + dt * k3))
            self.state = (
                half * (half * (self.state + dt / 6 * k1) + dt / 3 * (k2 + k3)) + dt / 6 * k4
            )
            self.time, self.steps = self.time + dt, self.steps + 1
        return self

    def sample(self, field: str, n: int) -> Array:
        """The Fourier series of vorticity, potential or current, at the nodes of any grid."""
        spectrum = self.state[0 if field == "vorticity" else 1]
        spectrum = spectrum if field == "potential" else self.k2 * spectrum
        fine = n * (2 * self.highest // n + 1)
        padded = np.zeros((fine, self.highest + 1), complex)
        modes = np.arange(-self.highest, self.highest + 1)
        padded[modes] = spectrum[modes]
        values = scipy.fft.irfft2(padded, (fine, fine), norm="forward", workers=-1)
        return values[:: fine // n, :: fine // n].copy()

    def spectrum(self) -> tuple[Array, Array]:
        """Total energy in shells of unit thickness, up to the last whole one."""
        energy = np.where(self.ky > 0, 1, 0.5) * self.k2 * (np.abs(self.state) ** 2).sum(0)
        shells = np.bincount(np.rint(np.sqrt(self.k2)).astype(int).ravel(), energy.ravel())
        return np.arange(self.highest + 1), shells[: self.highest + 1]

    def _forward(self, values: Array) -> Array:
        half = scipy.fft.rfft(values, norm="forward", workers=-1)[:, : self.highest + 1]
        return scipy.fft.fft(half, axis=0, norm="forward", workers=-1, overwrite_x=True)

    def _inverse(self, spectrum: Array) -> Array:
        half = scipy.fft.ifft(spectrum, axis=0, norm="forward", workers=-1, overwrite_x=True)
        return scipy.fft.irfft(half, self.n, norm="forward", workers=-1)

    def _tendency(self, state: Array, measure: bool = False) -> tuple[Array, float]:
        result = np.empty_like(state)
        u, v = (self._inverse(curl * state[0]) for curl in self._curl)
        shear, normal, bx, by = u * v, v * v - u * u, 0.0, 0.0
        if len(state) == 2:
            bx, by = (self._inverse(curl * state[1]) for curl in self._curl)
            shear -= bx * by
            normal -= by * by - bx * bx
            result[1] = self.kept * self._forward(u * by - v * bx)
        result[0] = self._shear * self._forward(shear) + self._normal * self._forward(normal)
        signs = (1, -1)[: len(state)] if measure else ()
        speed = max(((np.abs(u + s * bx) + np.abs(v + s * by)).max() for s in signs), default=0)
        return result, speed
