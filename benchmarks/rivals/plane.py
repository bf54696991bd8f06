"""Euler flow and MHD on the 2π square, by RK4 and the 2/3 rule. It needs the extra `rival`.

Numba fuses each pass over memory, and ducc0 transforms in place, on all cores, and skips the
columns that the 2/3 rule empties. A stage takes 7 real transforms for MHD, and 4 for Euler flow.
"""

import math
import os
from collections.abc import Callable

import ducc0
import numba
import numpy as np
import scipy.fft

from ..oracle import Array

Function = Callable[[Array, Array], Array]
RK4_LIMIT = 2 * math.sqrt(2)
THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
compiled = numba.njit(parallel=True, fastmath=True)


class TunedSpectral:
    """With `is_dye`, the second field is a passive dye in place of the potential.

    `hyper` is the rate of a fourth-order hyperviscosity at the highest mode, over its wavenumber.
    """

    def __init__(
        self,
        n: int,
        vorticity: Function,
        potential: Function | None = None,
        is_dye: bool = False,
        safety: float = 0.95,
        viscosity: float = 0.0,
        resistivity: float = 0.0,
        hyper: float = 0.0,
    ) -> None:
        np.empty(31 * 2**20, np.uint8)  # makes glibc reuse freed arrays, as the package does
        self.n, self.safety, self.time, self.steps = n, safety, 0.0, 0
        self.highest = (n - 1) // 3
        self.kx, self.ky = np.ix_(np.fft.fftfreq(n, 1 / n), np.arange(self.highest + 1.0))
        self.k2 = self.kx**2 + self.ky**2
        mesh = np.meshgrid(*[np.arange(n) * 2 * np.pi / n] * 2, indexing="ij")
        given = [field(*mesh) for field in (vorticity, potential) if field]
        spectra = scipy.fft.rfft2(given, norm="forward", workers=-1)[..., : self.highest + 1]
        self.state = spectra * (np.abs(self.kx) <= self.highest)  # ψ, and the potential
        self.state[0] /= np.maximum(self.k2, 1)
        self.diffusivities = np.array([viscosity, resistivity][: len(given)])
        self._hyper = hyper * self.highest * (self.k2 / self.highest**2) ** 4 if hyper else None
        self._tension = 0.0 if is_dye else 1.0
        self._spectra = np.zeros((2 * len(self.state), n, n // 2 + 1), complex)
        self._values = np.zeros((2 * len(self.state), n, n))
        self._speeds = np.zeros(n)

    def run(self, t_end: float) -> "TunedSpectral":
        stage, total = np.zeros_like(self.state), np.zeros_like(self.state)
        kx, rates = self.kx[:, 0].copy(), self.diffusivities
        while self.time < t_end - 1e-12:
            self._products(self.state, kx)
            left, fastest = t_end - self.time, self._speeds.max() * self.highest
            dt = left / math.ceil(left * fastest / (self.safety * RK4_LIMIT))
            # A Gaussian is a product, so the integrating factor needs no exponential at each mode.
            along_x, along_y = (np.exp(-dt / 2 * np.outer(rates, k**2)) for k in (kx, self.ky))
            for number in range(4):
                if number:
                    self._products(stage, kx)
                parts = self.state, stage, total, self._spectra, kx, along_x, along_y
                _advance(*parts, number, dt / self.n**2)
            self.state, total = total, self.state
            if self._hyper is not None:
                self.state *= np.exp(-dt * self._hyper)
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

    def _products(self, state: Array, kx: Array) -> None:
        spectra, values, count = self._spectra, self._values, len(state) + 1
        kept, options = slice(self.highest + 1), {"nthreads": THREADS}
        _curls(state, spectra, kx)
        columns = spectra[:, :, kept]
        ducc0.fft.c2c(columns, axes=(1,), forward=False, out=columns, **options)
        ducc0.fft.c2r(spectra, axes=(2,), lastsize=self.n, forward=False, out=values, **options)
        _stresses(values, self._speeds, self._tension)
        ducc0.fft.r2c(values[:count], axes=(2,), out=spectra[:count], **options)
        columns = spectra[:count, :, kept]
        ducc0.fft.c2c(columns, axes=(1,), out=columns, **options)


@compiled
def _curls(state: Array, spectra: Array, kx: Array) -> None:
    for i in numba.prange(len(kx)):
        for field in range(len(state)):
            for ky in range(state.shape[2]):
                turned = 1j * state[field, i, ky]
                spectra[2 * field, i, ky], spectra[2 * field + 1, i, ky] = (
                    ky * turned,
                    -kx[i] * turned,
                )
            spectra[2 * field : 2 * field + 2, i, state.shape[2] :] = 0


@compiled
def _stresses(values: Array, speeds: Array, tension: float) -> None:
    """In place: the shear and the normal stress, then u × B."""
    for i in numba.prange(values.shape[1]):
        fastest = 0.0
        if len(values) == 2:
            for j in range(values.shape[2]):
                u, v = values[0, i, j], values[1, i, j]
                values[0, i, j], values[1, i, j] = u * v, v * v - u * u
                fastest = max(fastest, abs(u) + abs(v))
        else:
            for j in range(values.shape[2]):
                u, v, bx, by = values[0, i, j], values[1, i, j], values[2, i, j], values[3, i, j]
                values[2, i, j] = u * by - v * bx
                bx, by = tension * bx, tension * by
                values[0, i, j], values[1, i, j] = (
                    u * v - bx * by,
                    v * v - u * u - by * by + bx * bx,
                )
                fastest = max(fastest, abs(u + bx) + abs(v + by), abs(u - bx) + abs(v - by))
        speeds[i] = fastest


@compiled
def _advance(
    state: Array,
    stage: Array,
    total: Array,
    products: Array,
    kx: Array,
    along_x: Array,
    along_y: Array,
    number: int,
    dt: float,
) -> None:
    """From one stage's products, the next stage and the running sum of RK4."""
    highest = state.shape[2] - 1
    for i in numba.prange(len(kx)):
        for field in range(len(state) if abs(kx[i]) <= highest else 0):
            for ky in range(highest + 1):
                if field:
                    change = dt * products[2, i, ky]
                else:
                    torque = (kx[i] ** 2 - ky**2) * products[0, i, ky] + kx[i] * ky * products[
                        1, i, ky
                    ]
                    change = torque * (dt / max(kx[i] ** 2 + ky**2, 1.0))
                half, now = along_x[field, i] * along_y[field, ky], state[field, i, ky]
                if number == 0:
                    stage[field, i, ky] = half * (now + 0.5 * change)
                    total[field, i, ky] = half * (now + change * (1 / 6))
                elif number == 1:
                    stage[field, i, ky] = half * now + 0.5 * change
                    total[field, i, ky] += change * (1 / 3)
                elif number == 2:
                    stage[field, i, ky] = half * (half * now + change)
                    total[field, i, ky] = half * (total[field, i, ky] + change * (1 / 3))
                else:
                    total[field, i, ky] += change * (1 / 6)
