"""Inertial MHD by RK4 and the 2/3 rule, tuned as `plane.py` is. It needs the extra `rival`.

It carries F ± dρω in flux form, so a stage takes 10 real transforms. No other form takes fewer.
"""

import math

import ducc0
import numba
import numpy as np
import scipy.fft

from ..oracle import Array
from .plane import RK4_LIMIT, THREADS, Function, compiled


class TunedInertial:
    """`hyper` is the rate of a fourth-order hyperdiffusion at the highest mode, over the fastest
    frequency there. Without any, filaments pile up at the grid's scale."""

    def __init__(
        self,
        shape: tuple[int, int],
        size: tuple[float, float],
        vorticity: Function,
        potential: Function,
        skin_depth: float,
        sound_radius: float,
        hyper: float = 0.0,
    ) -> None:
        np.empty(31 * 2**20, np.uint8)  # makes glibc reuse freed arrays, as the package does
        self.shape, self.size, self.time, self.steps = shape, size, 0.0, 0
        self._last = [(n - 1) // 3 for n in shape]
        numbers = np.ix_(np.fft.fftfreq(shape[0], 1 / shape[0]), np.arange(self._last[1] + 1.0))
        self.kx, self.ky = (2 * np.pi * n / side for n, side in zip(numbers, size, strict=True))
        self._highest = 2 * np.pi * np.divide(self._last, size)
        self.k2, is_kept = self.kx**2 + self.ky**2, np.abs(numbers[0]) <= self._last[0]
        self._inertia, self._length = 1 + skin_depth**2 * self.k2, skin_depth * sound_radius
        lines = (np.arange(n) * side / n for n, side in zip(shape, size, strict=True))
        mesh = np.meshgrid(*lines, indexing="ij")
        given = [np.broadcast_to(field(*mesh), shape) for field in (vorticity, potential)]
        omega, a = scipy.fft.rfft2(given, norm="forward")[..., : self._last[1] + 1] * is_kept
        self.state = np.array([self._inertia * a + sign * self._length * omega for sign in (1, -1)])
        # What the difference and the sum of the two add to each stream function
        of_difference = 0.5 / self._length / np.where(self.k2, self.k2, np.inf)
        self._gains = np.array([of_difference, 0.5 * sound_radius / skin_depth / self._inertia])
        shares = (k / top for k, top in zip((self.kx, self.ky), self._highest, strict=True))
        self._hyper = hyper * sum(share**8 for share in shares)
        self._spectra = np.zeros((6, shape[0], shape[1] // 2 + 1), complex)
        self._values, self._rates = np.zeros((6, *shape)), np.zeros(shape[0])

    def run(self, t_end: float) -> "TunedInertial":
        stage, total = np.zeros_like(self.state), np.zeros_like(self.state)
        k = self.kx[:, 0].copy(), self.ky[0].copy()
        gain, made_for = np.ones_like(self.k2), math.inf
        while self.time < t_end - 1e-12:
            self._fluxes(self.state, *k)
            left, fastest = t_end - self.time, self._rates.max()
            dt = left / math.ceil(left * fastest / (0.95 * RK4_LIMIT))
            if abs(dt * fastest - made_for) > 0.1 * dt * fastest:
                gain, made_for = np.exp(-dt * fastest * self._hyper), dt * fastest
            for number in range(4):
                if number:
                    self._fluxes(stage, *k)
                about = self._spectra, *k, self._last[0], gain, number, dt / math.prod(self.shape)
                _advance(self.state, stage, total, *about)
            self.time, self.steps = self.time + dt, self.steps + 1
        return self

    def stream_functions(self) -> Array:
        plus, minus = self.state
        psi, along_field = self._gains * [plus - minus, plus + minus]
        return np.array([psi - along_field, psi + along_field])

    def sample(self, name: str, shape: tuple[int, int]) -> Array:
        """The Fourier series of the vorticity, the current or the potential, on any grid."""
        plus, minus = self.state
        potential = (plus + minus) / 2 / self._inertia
        spectra = {"vorticity": (plus - minus) / (2 * self._length), "potential": potential}
        spectrum = self.k2 * potential if name == "current" else spectra[name]
        lines = [np.arange(n) * side / n for n, side in zip(shape, self.size, strict=True)]
        along_y = np.where(self.ky.T, 2, 1) * np.exp(1j * self.ky.T * lines[1])
        return (np.exp(1j * np.outer(lines[0], self.kx)) @ spectrum @ along_y).real

    def _fluxes(self, state: Array, kx: Array, ky: Array) -> None:
        spectra, values, options = self._spectra, self._values, {"nthreads": THREADS}
        _flows(state, self._gains, spectra, kx, ky)
        columns = spectra[:, :, : len(ky)]
        ducc0.fft.c2c(columns, axes=(1,), forward=False, out=columns, **options)
        length = self.shape[1]
        ducc0.fft.c2r(spectra, axes=(2,), lastsize=length, forward=False, out=values, **options)
        _multiply(values, self._rates, *self._highest)
        ducc0.fft.r2c(values[:4], axes=(2,), out=spectra[:4], **options)
        ducc0.fft.c2c(columns[:4], axes=(1,), out=columns[:4], **options)


@compiled
def _flows(state: Array, gains: Array, spectra: Array, kx: Array, ky: Array) -> None:
    """Each flow's two components, and then both fields."""
    for i in numba.prange(len(kx)):
        for j in range(len(ky)):
            plus, minus = state[0, i, j], state[1, i, j]
            psi, along_field = gains[0, i, j] * (plus - minus), gains[1, i, j] * (plus + minus)
            one, other = 1j * (psi - along_field), 1j * (psi + along_field)
            spectra[0, i, j], spectra[1, i, j] = ky[j] * one, -kx[i] * one
            spectra[2, i, j], spectra[3, i, j] = ky[j] * other, -kx[i] * other
            spectra[4, i, j], spectra[5, i, j] = plus, minus
        spectra[:, i, len(ky) :] = 0


@compiled
def _multiply(values: Array, rates: Array, highest_x: float, highest_y: float) -> None:
    for i in numba.prange(values.shape[1]):
        fastest = 0.0
        for flow in range(2):
            for j in range(values.shape[2]):
                u, v, field = (
                    values[2 * flow, i, j],
                    values[2 * flow + 1, i, j],
                    values[4 + flow, i, j],
                )
                values[2 * flow, i, j], values[2 * flow + 1, i, j] = u * field, v * field
                fastest = max(fastest, highest_x * abs(u) + highest_y * abs(v))
        rates[i] = fastest


@compiled
def _advance(
    state: Array,
    stage: Array,
    total: Array,
    fluxes: Array,
    kx: Array,
    ky: Array,
    last: int,
    gain: Array,
    number: int,
    dt: float,
) -> None:
    """From one stage's fluxes, the next stage and the running sum of RK4."""
    for i in numba.prange(len(kx)):
        for field in range(2 if min(i, len(kx) - i) <= last else 0):
            for j in range(len(ky)):
                change = (
                    -1j
                    * dt
                    * (kx[i] * fluxes[2 * field, i, j] + ky[j] * fluxes[2 * field + 1, i, j])
                )
                now = state[field, i, j]
                if number == 0:
                    stage[field, i, j], total[field, i, j] = now + 0.5 * change, now + change / 6
                elif number < 3:
                    stage[field, i, j] = now + 0.5 * number * change
                    total[field, i, j] += change / 3
                else:
                    state[field, i, j] = gain[i, j] * (total[field, i, j] + change / 6)
