"""Vlasov-Maxwell in x, vx and vy by Strang splitting, each shift exact in Fourier space.

It shares no code with the package. While x stands still, the fields and the currents obey a closed
system, which is solved in small steps. The two shifts of velocity swap their order at every step.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from ..oracle import Array


class SplitMaxwell:
    def __init__(
        self,
        shape: tuple[int, int, int],
        size: tuple[float, float, float],
        dt: float,
        distribution: Callable[[Array, Array, Array], Array],
        magnetic_field: Callable[[Array], Array],
        transverse_field: Callable[[Array], Array] = np.zeros_like,
        light_speed: float = 1.0,
    ) -> None:
        np.empty(31 * 2**20, np.uint8)  # makes glibc reuse freed arrays, as the package does
        self.size, self.dt, self.c, self.time = size, dt, light_speed, 0.0
        x, vx, vy = (np.arange(n) * side / n for n, side in zip(shape, size, strict=True))
        self.x, self.vx, self.vy = x, vx - size[1] / 2, vy - size[2] / 2
        self._k = [
            2 * np.pi / side * np.arange(n // 2 + 1) for n, side in zip(shape, size, strict=True)
        ]
        self.f = distribution(*np.meshgrid(self.x, self.vx, self.vy, indexing="ij"))
        self._first, self._past = distribution, list[tuple[float, Array]]()
        self.bz, self.ey = magnetic_field(x) + 0 * x, transverse_field(x) + 0 * x

    def run(self, t_end: float) -> "SplitMaxwell":
        count = 2 * math.ceil((t_end - self.time) / self.dt / 2 - 1e-9)
        dt = (t_end - self.time) / count
        half = np.exp(-0.5j * dt * np.outer(self._k[0], self.vx))[..., None]
        whole = half * half
        for step in range(count):
            self._shift(0, whole if step else half)
            self._past.append((dt, np.array(self._mean_fields(dt))))
            ex, ey, bz = self._past[-1][1][..., None, None]
            pushes = {1: -ex - bz * self.vy, 2: bz * self.vx[:, None] - ey}
            for axis in (1, 2) if step % 2 else (2, 1):
                phases = np.repeat(
                    np.exp(-1j * dt * self._k[axis][1] * pushes[axis]), len(self._k[axis]), axis
                )
                np.moveaxis(phases, axis, 0)[0] = 1
                self._shift(axis, np.cumprod(phases, axis, out=phases))
        self._shift(0, half)
        self.time = t_end
        return self

    def ex(self) -> Array:
        density = np.fft.rfft(self.f.mean((1, 2)) * self.size[1] * self.size[2])
        return np.fft.irfft(np.r_[0, 1j * density[1:] / self._k[0][1:]], len(self.x))

    def sample(self, shape: tuple[int, int, int]) -> Array:
        """The Fourier series of f, at the nodes of any grid."""
        f = self.f
        for axis, n in enumerate(shape):
            modes = np.fft.fftfreq(f.shape[axis], 1 / f.shape[axis])
            waves = np.exp(2j * np.pi * np.outer(np.arange(n) / n, modes))
            matrix = (waves @ np.fft.fft(np.eye(len(modes)), norm="forward")).real
            f = np.moveaxis(np.tensordot(matrix, f, (1, axis)), 0, axis)
        return f

    def traced(self, shape: tuple[int, int, int]) -> Array:
        """f at such nodes, by following particles back through the fields. Those converge far
        sooner than the grid's f does, so this is a reference for it."""
        x, vx, vy = (
            np.indices(shape)
            / np.reshape(shape, (3, 1, 1, 1))
            * np.reshape(self.size, (3, 1, 1, 1))
        )
        vx, vy, count = vx - self.size[1] / 2, vy - self.size[2] / 2, 2**14
        for step, (dt, fields) in reversed(list(enumerate(self._past))):
            x -= vx * dt / 2
            fine = np.fft.irfft(np.fft.rfft(fields, norm="forward"), count, norm="forward")
            ex, ey, bz = fine[:, np.rint(x * (count / self.size[0])).astype(int) % count]
            for axis in (2, 1) if step % 2 else (1, 2):
                vx, vy = (
                    (vx + dt * (ex + bz * vy), vy) if axis == 1 else (vx, vy + dt * (ey - bz * vx))
                )
            x -= vx * dt / 2
        return self._first(x, vx, vy)

    def _shift(self, axis: int, phases: Array) -> None:
        spectrum = scipy.fft.rfft(self.f, axis=axis, workers=-1)
        spectrum *= phases
        self.f = scipy.fft.irfft(spectrum, self.f.shape[axis], axis, workers=-1, overwrite_x=True)

    def _mean_fields(self, dt: float) -> tuple[Array, Array, Array]:
        """Advances Ey and Bz, and returns the means of all three over the step."""
        cell, ex = self.size[1] * self.size[2] / self.f[0].size, self.ex()
        along_vx, along_vy = self.f.sum(2) * cell, self.f.sum(1) * cell
        n = along_vx.sum(1)

        def rates(state: Array) -> Array:
            jx, jy, ey, bz = state[:4]
            slopes = np.fft.irfft(1j * self._k[0] * np.fft.rfft(state[2:4]), len(n))
            currents = -n * ex - bz * jy, bz * jx - n * ey
            return np.array([*currents, jy - self.c**2 * slopes[1], -slopes[0], ey / dt, bz / dt])

        state = np.array([along_vx @ self.vx, along_vy @ self.vy, self.ey, self.bz, 0 * n, 0 * n])
        h = dt / (count := math.ceil(self.c * self._k[0][-1] * dt / 2))
        for _ in range(count):
            a = rates(state)
            b = rates(state + h / 2 * a)
            c = rates(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * (b + c) + rates(state + h * c))
        self.ey, self.bz = state[2:4]
        return ex, state[4], state[5]
