"""Euler flow in the 2π cube, by the method of `plane`. It needs the extra `rival`.

A stage takes 3 inverse and 5 forward transforms, which skip all that the 2/3 rule empties. Each
plane of one x goes to real space and back within a core's cache. Numba fuses the other passes.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import ducc0
import numba
import numpy as np

from ..oracle import Array, Oracle, Quantity
from .plane import RK4_LIMIT, THREADS, compiled

unlocked = numba.njit(nogil=True, fastmath=True)


class TunedSpectral3D(Oracle):
    """The oracle sets it up and samples it."""

    def __init__(self, n: int, velocity: Callable[..., tuple[Array, ...]]) -> None:
        super().__init__((n,) * 3, [2 * np.pi] * 3, {"velocity": Quantity(velocity)})
        self.n, self.steps, self.highest = n, 0, (n - 1) // 3
        self.modes, kept = np.r_[0 : self.highest + 1, -self.highest : 0], self.highest + 1
        self._columns = np.zeros((5, n, len(self.modes), kept), complex)
        self._scratch = [
            (np.zeros((5, n, n // 2 + 1), complex), np.zeros((5, n, n))) for _ in range(THREADS)
        ]

    def run(self, t_end: float) -> "TunedSpectral3D":
        kept = np.ix_(range(3), self.modes, self.modes, range(self.highest + 1))
        state = self.state["velocity"][kept]
        stage, total = np.zeros((2, *state.shape), complex)
        with ThreadPoolExecutor(THREADS) as pool:
            while self.time < t_end - 1e-12:
                left, fastest = t_end - self.time, self._stresses(state, pool) * self.highest
                dt = left / math.ceil(left * fastest / RK4_LIMIT)
                for number in range(4):
                    if number:
                        self._stresses(stage, pool)
                    parts = state, stage, total, self._columns, self.modes
                    _advance(*parts, number, dt / self.n**3)
                state, total = total, state
                self.time, self.steps = self.time + dt, self.steps + 1
        self.state["velocity"][kept] = state
        return self

    def _stresses(self, state: Array, pool: ThreadPoolExecutor) -> float:
        """Leaves their spectra in the columns, and returns the largest |u| + |v| + |w|."""
        columns = self._columns
        _pad_x(state, columns)
        ducc0.fft.c2c(columns[:3], axes=(1,), forward=False, out=columns[:3], nthreads=THREADS)
        speed = max(pool.map(self._planes, range(THREADS)))
        ducc0.fft.c2c(columns, axes=(1,), out=columns, nthreads=THREADS)
        return speed

    def _planes(self, thread: int) -> float:
        (spectra, values), speed = self._scratch[thread], 0.0
        kept = spectra[..., : self.highest + 1]
        for i in range(thread, self.n, THREADS):
            _pad_y(self._columns, i, spectra)
            ducc0.fft.c2c(kept[:3], axes=(1,), forward=False, out=kept[:3])
            ducc0.fft.c2r(spectra[:3], axes=(2,), lastsize=self.n, forward=False, out=values[:3])
            speed = max(speed, _multiply(values.reshape(5, -1)))
            ducc0.fft.r2c(values, axes=(2,), out=spectra)
            ducc0.fft.c2c(kept, axes=(1,), out=kept)
            _cut_y(spectra, self._columns, i)
        return speed


@compiled
def _pad_x(state: Array, columns: Array) -> None:
    n, highest = columns.shape[1], state.shape[3] - 1
    for i in numba.prange(n):
        mode = (np.int64(i) + highest) % n - highest
        for c in range(3):
            for j in range(state.shape[2]):
                for k in range(highest + 1):
                    columns[c, i, j, k] = state[c, mode, j, k] if mode <= highest else 0


@unlocked
def _pad_y(columns: Array, i: int, plane: Array) -> None:
    highest = columns.shape[3] - 1
    plane[:3] = 0
    for c in range(3):
        for mode in range(-highest, highest + 1):
            for k in range(highest + 1):
                plane[c, mode, k] = columns[c, i, mode, k]


@unlocked
def _cut_y(plane: Array, columns: Array, i: int) -> None:
    highest = columns.shape[3] - 1
    for c in range(5):
        for mode in range(-highest, highest + 1):
            for k in range(highest + 1):
                columns[c, i, mode, k] = plane[c, mode, k]


@unlocked
def _multiply(values: Array) -> float:
    """In place, the stress less its zz component, which the pressure takes up."""
    speed = 0.0
    for n in range(values.shape[1]):
        u, v, w = values[0, n], values[1, n], values[2, n]
        values[0, n], values[1, n] = u * u - w * w, v * v - w * w
        values[2, n], values[3, n], values[4, n] = u * v, u * w, v * w
        speed = max(speed, abs(u) + abs(v) + abs(w))
    return speed


@compiled
def _advance(
    state: Array,
    stage: Array,
    total: Array,
    stresses: Array,
    modes: Array,
    number: int,
    dt: float,
) -> None:
    """From one stage's stresses, the next stage and the running sum of RK4."""
    for i in numba.prange(len(modes)):
        kx = modes[i]
        for j, ky in enumerate(modes):
            for kz in range(state.shape[3]):
                xx, yy = stresses[0, kx, j, kz], stresses[1, kx, j, kz]
                xy, xz, yz = stresses[2, kx, j, kz], stresses[3, kx, j, kz], stresses[4, kx, j, kz]
                fx, fy, fz = (
                    kx * xx + ky * xy + kz * xz,
                    kx * xy + ky * yy + kz * yz,
                    kx * xz + ky * yz,
                )
                p = (kx * fx + ky * fy + kz * fz) * (1 / max(kx * kx + ky * ky + kz * kz, 1))
                for c, force in enumerate((fx - kx * p, fy - ky * p, fz - kz * p)):
                    now, change = state[c, i, j, kz], -1j * dt * force
                    start = total[c, i, j, kz] if number else now
                    total[c, i, j, kz] = start + change * (1 / 3 if 0 < number < 3 else 1 / 6)
                    if number < 3:
                        stage[c, i, j, kz] = now + change * (0.5 if number < 2 else 1.0)
