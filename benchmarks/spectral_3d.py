"""A pseudo-spectral solver for Euler flow and MHD on the 2π cube.

It shares no code with the package. RK4 with an integrating factor, and the 2/3 rule. The state is
the amplitudes of u, and perhaps of B.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from .spectral import RK4_LIMIT, Array

Vector = Callable[[Array, Array, Array], tuple[Array, ...]]
SPACE = (-3, -2, -1)


class Spectral3D:
    def __init__(
        self,
        n: int,
        velocity: Vector,
        magnetic_field: Vector | None = None,
        viscosity: float = 0.0,
        resistivity: float = 0.0,
        safety: float = 0.3,
    ) -> None:
        self.n, self.safety, self.time, self.steps = n, safety, 0.0, 0
        self.highest = highest = (n - 1) // 3
        self.modes = np.r_[0 : highest + 1, -highest:0]
        self.k = np.array(np.meshgrid(self.modes, self.modes, range(highest + 1), indexing="ij"))
        self.k2 = (self.k**2).sum(0)
        mesh = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 3, indexing="ij")
        fields = [velocity, magnetic_field] if magnetic_field else [velocity]
        self.state = self._forward(np.array([field(*mesh) for field in fields]))
        self.diffusivities = np.array([viscosity, resistivity][: len(fields)])

    def run(self, t_end: float) -> "Spectral3D":
        while self.time < t_end - 1e-12:
            first, speed = self._rates(self.state)
            dt = self._step(t_end, speed)
            half = np.exp(-dt / 2 * np.multiply.outer(self.diffusivities, self.k2))[:, None]
            second = self._rates(half * (self.state + dt / 2 * first))[0]
            third = self._rates(half * self.state + dt / 2 * second)[0]
            fourth = self._rates(half * (half * self.state + dt * third))[0]
            inner = half * (self.state + dt / 6 * first) + dt / 3 * (second + third)
            self.state = half * inner + dt / 6 * fourth
            self.time, self.steps = self.time + dt, self.steps + 1
        return self

    def spectrum(self, name: str) -> Array:
        field = self.state[int(name in ("magnetic_field", "current"))]
        return self._curl(field) if name in ("vorticity", "current") else field

    def sample(self, name: str, n: int, shift: float = 0.0) -> Array:
        """The Fourier series at the nodes of an n³ grid, moved along the diagonal."""
        values, nodes = (
            self.spectrum(name) * np.where(self.k[2], 2, 1),
            2 * np.pi * np.arange(n) / n,
        )
        for modes in (self.modes, self.modes, np.arange(self.highest + 1)):
            values = np.tensordot(values, np.exp(1j * np.outer(modes, nodes + shift)), (1, 0))
        return values.real

    def mean_square(self, name: str) -> float:
        return float((np.where(self.k[2], 2, 1) * np.abs(self.spectrum(name)) ** 2).sum())

    def _step(self, t_end: float, speed: float) -> float:
        left = t_end - self.time
        return left / math.ceil(left * speed * self.highest / (self.safety * RK4_LIMIT))

    def _rates(self, state: Array) -> tuple[Array, float]:
        """In rotational form, with the fastest wave's speed, summed over the axes."""
        (u, *field), (omega, *current) = self._inverse(state), self._inverse(self._curl(state))
        force, induction, speed = np.cross(u, omega, axis=0), [], np.abs(u)
        for b, j in zip(field, current, strict=True):
            force, speed = force + np.cross(j, b, axis=0), speed + np.abs(b)
            induction.append(self._curl(self._forward(np.cross(u, b, axis=0))))
        force = self._forward(force)
        force -= self.k * (self.k * force).sum(0) / np.maximum(self.k2, 1)
        return np.array([force, *induction]), float(speed.sum(0).max())

    def _curl(self, spectra: Array) -> Array:
        return 1j * np.cross(self.k, spectra, axis=-4)

    def _forward(self, values: Array) -> Array:
        whole = scipy.fft.rfftn(values, axes=SPACE, norm="forward", workers=-1)
        return np.ascontiguousarray(whole[..., *self.k])

    def _inverse(self, spectra: Array) -> Array:
        whole = np.zeros((*spectra.shape[:-3], self.n, self.n, self.n // 2 + 1), complex)
        whole[..., *self.k] = spectra
        return scipy.fft.irfftn(whole, (self.n,) * 3, SPACE, norm="forward", workers=-1)
