"""Plain spectral solvers of inertial MHD and of quasi-geostrophic layers, on a periodic plane.

They share no code with the package, and step the equations as the manual writes them, by RK4 and
the 2/3 rule.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.fft

from .oracle import Array

Function = Callable[[Array, Array], Any]


class Brackets:
    """A subclass sets `state`, a stack of spectra, and defines `rates` and `spectrum`."""

    state: Array

    def __init__(self, shape: tuple[int, int], size: Sequence[float]) -> None:
        self.shape, self.time = shape, 0.0
        numbers = np.ix_(np.fft.fftfreq(shape[0], 1 / shape[0]), np.arange(shape[1] // 2 + 1))
        self.kx, self.ky = (2 * np.pi * n / side for n, side in zip(numbers, size, strict=True))
        self.k2 = self.kx**2 + self.ky**2
        self._is_kept = (3 * np.abs(numbers[0]) < shape[0]) & (3 * numbers[1] < shape[1])
        lines = (np.arange(n) * side / n for n, side in zip(shape, size, strict=True))
        self.mesh = np.meshgrid(*lines, indexing="ij")

    def rates(self, state: Array) -> Array:
        raise NotImplementedError

    def spectrum(self, name: str) -> Array:
        raise NotImplementedError

    def sample(self, name: str) -> Array:
        return self.inverse(self.spectrum(name))

    def run(self, t_end: float, dt: float) -> Self:
        steps = math.ceil((t_end - self.time) / dt)
        dt, self.time = (t_end - self.time) / steps, t_end
        for _ in range(steps):
            first = self.rates(self.state)
            second = self.rates(self.state + dt / 2 * first)
            third = self.rates(self.state + dt / 2 * second)
            fourth = self.rates(self.state + dt * third)
            self.state = self.state + dt / 6 * (first + 2 * second + 2 * third + fourth)
        return self

    def of(self, function: Function) -> Array:
        return self.forward(np.broadcast_to(function(*self.mesh), self.shape))

    def forward(self, values: Array) -> Array:
        return scipy.fft.rfft2(values, norm="forward") * self._is_kept

    def inverse(self, spectrum: Array) -> Array:
        return scipy.fft.irfft2(spectrum, self.shape, norm="forward")

    def gradient(self, spectrum: Array, slope: Sequence[float] = (0, 0)) -> Array:
        values = self.inverse(np.array([1j * self.kx * spectrum, 1j * self.ky * spectrum]))
        return values + np.reshape(slope, (2, 1, 1))

    def curl(self, spectrum: Array, mean: Sequence[float] = (0, 0)) -> Array:
        dx, dy = self.gradient(spectrum)
        return np.array([dy + mean[0], mean[1] - dx])

    def along(self, vector: Array, gradient: Array) -> Array:
        """Without its mean, which a held background would gain."""
        return self.forward((vector * gradient).sum(0)) * (self.k2 > 0)


class Inertial(Brackets):
    def __init__(
        self,
        shape: tuple[int, int],
        vorticity: Function,
        potential: Function,
        skin_depth: float,
        sound_radius: float = 0.0,
        size: Sequence[float] = (2 * np.pi, 2 * np.pi),
        mean_field: Sequence[float] = (0, 0),
        mean_flow: Sequence[float] = (0, 0),
        viscosity: float = 0.0,
        resistivity: float = 0.0,
    ) -> None:
        super().__init__(shape, size)
        self._inertia, self._rho = 1 + skin_depth**2 * self.k2, sound_radius
        self._field, self._flow, self._nu, self._eta = mean_field, mean_flow, viscosity, resistivity
        self.state = np.array([self.of(vorticity), self._inertia * self.of(potential)])

    def rates(self, state: Array) -> Array:
        omega, flux = state
        current = self.k2 * flux / self._inertia
        u = self.curl(omega / np.where(self.k2, self.k2, np.inf), self._flow)
        b, spin = self.curl(flux / self._inertia, self._field), self.gradient(omega)
        torque = self.along(b, self.gradient(current)) - self.along(u, spin)
        change = self._rho**2 * self.along(b, spin)
        change -= self.along(u, self.gradient(flux, (-self._field[1], self._field[0])))
        return np.array([torque - self._nu * self.k2 * omega, change - self._eta * current])

    def spectrum(self, name: str) -> Array:
        omega, flux = self.state
        potential = flux / self._inertia
        found = {"potential": potential, "current": self.k2 * potential}
        return (found | {"vorticity": omega, "generalized_potential": flux})[name]


class Layered(Brackets):
    def __init__(
        self,
        shape: tuple[int, int],
        size: Sequence[float],
        potential_vorticity: Sequence[Function],
        depths: Sequence[float],
        reduced_gravity: Sequence[float],
        coriolis: float,
        beta: float,
        layer_flows: Sequence[Sequence[float]],
        topography: Function = lambda x, y: 0.0,
        bottom_drag: float = 0.0,
    ) -> None:
        super().__init__(shape, size)
        matrix = stretching(depths, reduced_gravity, coriolis)
        self._flows, self._drag = np.array(layer_flows, float), bottom_drag
        self._slopes = np.array([-matrix @ self._flows[:, 1], beta + matrix @ self._flows[:, 0]]).T
        k2 = np.where(self.k2, self.k2, 1e30)[..., None, None]
        self._inversion = np.linalg.inv(k2 * np.eye(len(depths)) + matrix)
        self._floor = coriolis / depths[-1] * self.of(topography)
        self.state = np.array([self.of(q) for q in potential_vorticity])

    def rates(self, state: Array) -> Array:
        psi, whole = self._psi(state), state.copy()
        whole[-1] += self._floor
        layers = zip(psi, self._flows, whole, self._slopes, strict=True)
        rates = np.array(
            [-self.along(self.curl(p, u), self.gradient(q, s)) for p, u, q, s in layers]
        )
        rates[-1] -= self._drag * self.k2 * psi[-1]
        return rates

    def spectrum(self, name: str) -> Array:
        kind, _, layer = name.rpartition("_")
        psi = self._psi(self.state)
        found = {
            "potential_vorticity": self.state,
            "stream_function": psi,
            "vorticity": self.k2 * psi,
        }
        return found[kind][int(layer) - 1]

    def _psi(self, state: Array) -> Array:
        return np.einsum("xyij,jxy->ixy", self._inversion, state)


def stretching(depths: Sequence[float], gravities: Sequence[float], coriolis: float) -> Array:
    matrix = np.zeros((len(depths), len(depths)))
    for upper, gravity in enumerate(gravities):
        for own, other in ((upper, upper + 1), (upper + 1, upper)):
            matrix[own, [own, other]] += np.array([1, -1]) * coriolis**2 / (depths[own] * gravity)
    return matrix
