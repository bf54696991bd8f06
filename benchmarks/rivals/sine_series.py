"""A plane channel, 0 ≤ y ≤ H, by a Galerkin method: Fourier modes along x and sines along y.

It has no mirror. Products are formed at Gauss points inside the channel, so it is also right where
a field is not zero on a wall.
"""

from collections.abc import Callable

import numpy as np

from ..common import Array

Function = Callable[[Array, Array], Array]


class SineSeries:
    """Vorticity, with a potential `a` and an insulated buoyancy `b`, which is a cosine series."""

    def __init__(
        self,
        size: tuple[float, float],
        modes: tuple[int, int],
        fields: dict[str, Function],
        diffusivity: float = 0.0,
        mean_flow: float = 0.0,
        mean_field: float = 0.0,
        stratification: float = 0.0,
    ) -> None:
        self._means, self._n2, self.time = (mean_flow, mean_field), stratification, 0.0
        self._kx = 2 * np.pi / size[0] * np.arange(modes[0])[:, None]
        self._ky = np.pi / size[1] * np.arange(modes[1])
        self._k2 = self._kx**2 + self._ky**2
        self._decay, self._nx = diffusivity * self._k2, 3 * modes[0]
        nodes, weights = np.polynomial.legendre.leggauss(int(2.5 * modes[1]))
        x, y = np.arange(self._nx) * size[0] / self._nx, (nodes + 1) * size[1] / 2
        self._sin, self._cos = np.sin(np.outer(self._ky, y)), np.cos(np.outer(self._ky, y))
        self._to_sin = (self._sin * weights).T
        self._to_cos = (self._cos * weights / (1 + (self._ky == 0))[:, None]).T
        self.modes = np.zeros((3, *modes), complex)
        for row, name in enumerate(("vorticity", "potential", "buoyancy")):
            if name in fields:
                values = fields[name](*np.meshgrid(x, y, indexing="ij"))
                self.modes[row] = self._modes(values, self._to_cos if row == 2 else self._to_sin)

    def run(self, end: float, dt: float) -> "SineSeries":
        """Classical Runge-Kutta, with an integrating factor."""
        steps = round((end - self.time) / dt)
        dt, now = (end - self.time) / steps, self.modes
        half = np.exp(-self._decay * dt / 2)
        for _ in range(steps):
            a = self._rates(now)
            b = self._rates(half * (now + dt / 2 * a))
            c = self._rates(half * now + dt / 2 * b)
            d = self._rates(half * (half * now + dt * c))
            now = half**2 * (now + dt / 6 * a) + dt / 3 * half * (b + c) + dt / 6 * d
        self.modes, self.time = now, end
        return self

    def evaluate(self, name: str, x: Array, y: Array) -> Array:
        """At the nodes that these two lines span."""
        omega, a, b = self.modes
        psi, along = omega / np.where(self._k2, self._k2, 1), np.exp(1j * np.outer(x, self._kx))
        along[:, 1:] *= 2
        parts = {
            "vorticity": [(omega, np.sin)],
            "current": [(self._k2 * a, np.sin)],
            "buoyancy": [(b, np.cos)],
            "velocity": [(self._ky * psi, np.cos), (-1j * self._kx * psi, np.sin)],
        }[name]
        values = np.array([(along @ m @ wave(np.outer(self._ky, y))).real for m, wave in parts])
        values[0] += self._means[0] * (name == "velocity")
        return values if len(values) > 1 else values[0]

    def _rates(self, modes: Array) -> Array:
        omega, a, b = modes
        (v, u), (by, bx) = (
            (-dx, dy + mean)
            for (dx, dy), mean in zip(
                map(self._gradient, (omega / np.where(self._k2, self._k2, 1), a)),
                self._means,
                strict=True,
            )
        )
        (wx, wy), (jx, jy) = self._gradient(omega), self._gradient(self._k2 * a)
        slope_x = self._values(1j * self._kx * b, self._cos)
        slope_y = self._values(-self._ky * b, self._sin) + self._n2
        return np.array(
            [
                self._modes(bx * jx + by * jy - u * wx - v * wy + slope_x, self._to_sin),
                self._modes(u * by - v * bx, self._to_sin),
                self._modes(-u * slope_x - v * slope_y, self._to_cos),
            ]
        )

    def _gradient(self, sines: Array) -> tuple[Array, Array]:
        return self._values(1j * self._kx * sines, self._sin), self._values(
            self._ky * sines, self._cos
        )

    def _values(self, modes: Array, basis: Array) -> Array:
        return np.fft.irfft(modes, self._nx, 0, "forward") @ basis

    def _modes(self, values: Array, projection: Array) -> Array:
        return np.fft.rfft(values @ projection, axis=0, norm="forward")[: len(self._kx)]
