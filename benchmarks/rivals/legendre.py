"""A plane channel, 0 ≤ y ≤ H, by a Galerkin method: Fourier modes along x, and Legendre's along y.

It converges exponentially for any fields that are smooth up to the walls. Its steps are explicit.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from ..common import Array

Function = Callable[[Array, Array], Array]


class Legendre:
    """A flow, given by its `vorticity` or its `stream_function`, with a `potential` and a
    `buoyancy`. With `no_slip`, the walls keep the speeds that the fluid has on them at first."""

    def __init__(
        self,
        size: tuple[float, float],
        modes: tuple[int, int],
        fields: dict[str, Function],
        diffusivity: float = 0.0,
        mean_flow: float = 0.0,
        mean_field: float = 0.0,
        stratification: float = 0.0,
        force: float = 0.0,
        no_slip: bool = False,
        insulating: bool = True,
    ) -> None:
        self._height, self._count, self.time = size[1], modes[1], 0.0
        self._physics = diffusivity, mean_field, stratification, force
        self._kx, self._nx = 2 * np.pi / size[0] * np.arange(modes[0])[:, None], 3 * modes[0]
        nodes, self._weights = legendre.leggauss(2 * modes[1])
        x, y = np.arange(self._nx) * size[0] / self._nx, (nodes + 1) * size[1] / 2
        self._basis = [self._polynomials(y, order) for order in range(3)]
        mass, stiffness = (p * self._weights @ p.T for p in self._basis[:2])
        ends, slopes = (list(self._polynomials(np.array([0, size[1]]), n).T) for n in (0, 1))

        def inverse(matrix: Array, conditions: list[Array]) -> Array:
            free = scipy.linalg.null_space(conditions) if conditions else np.eye(modes[1])
            return free @ np.linalg.solve(free.T @ matrix @ free, free.T)

        def load(name: str) -> Array:
            return self._load(fields[name](x[:, None], y) + 0 * x[:, None] if name in fields else 0)

        energies = [stiffness + k**2 * mass for k in self._kx[:, 0]]
        # The flux is free, so the mean's stream function is held on one wall only.
        held = [ends[: 1 + bool(k)] + slopes * no_slip for k in self._kx[:, 0]]
        self._of_flow = np.array(list(map(inverse, energies, held)))
        self._of_scalars = inverse(mass, ends), inverse(mass, [] if insulating else ends)
        poisson = np.array([inverse(energy, ends) for energy in energies])
        psi = np.einsum("kij,kj->ki", poisson, load("vorticity"))
        psi += load("stream_function") @ inverse(mass, [])
        psi[0, 1] += mean_flow * size[1] / 2
        scalars = map(np.matmul, (load("potential"), load("buoyancy")), self._of_scalars)
        self.modes = np.array([psi, *scalars])

    def run(self, t_end: float, dt: float) -> "Legendre":
        count = int(np.ceil((t_end - self.time) / dt - 1e-9))
        dt, self.time = (t_end - self.time) / max(count, 1), t_end
        for _ in range(count):
            a = self._rates(self.modes)
            b = self._rates(self.modes + dt / 2 * a)
            c = self._rates(self.modes + dt / 2 * b)
            self.modes += dt / 6 * (a + 2 * b + 2 * c + self._rates(self.modes + dt * c))
        return self

    def evaluate(self, name: str, x: Array, y: Array) -> Array:
        """On the grid of these lines."""
        waves = np.exp(1j * np.outer(x, self._kx)) * np.where(self._kx[:, 0], 2, 1)
        basis = [self._polynomials(y, order) for order in range(3)]
        return (waves @ self._lines(self.modes, basis)[name]).real

    def _polynomials(self, y: Array, order: int) -> Array:
        derived = legendre.legder(np.eye(self._count), order, 2 / self._height)
        return legendre.legval(2 * y / self._height - 1, derived)

    def _lines(self, modes: Array, basis: list[Array]) -> dict[str, Array]:
        """Each field's Fourier amplitudes along x."""
        (psi, a, b), (dpsi, da, db), (ddpsi, dda, _) = (modes @ part for part in basis)
        ik = 1j * self._kx
        return {
            "velocity": np.array([dpsi, -ik * psi]),
            "vorticity": self._kx**2 * psi - ddpsi,
            "magnetic_field": np.array([da + self._physics[1] * (self._kx == 0), -ik * a]),
            "current": self._kx**2 * a - dda,
            "buoyancy": b,
            "buoyancy_gradient": np.array([ik * b, db]),
        }

    def _load(self, values: Array | float, order: int = 0) -> Array:
        """Its integrals with each polynomial, or with each one's derivative."""
        values = np.broadcast_to(values, (self._nx, len(self._weights)))
        lines = np.fft.rfft(values, axis=0, norm="forward")[: len(self._kx)]
        return lines * self._weights @ self._basis[order].T

    def _rates(self, modes: Array) -> Array:
        (nu, _, n2, force), ik, load = self._physics, 1j * self._kx, self._load
        lines = self._lines(modes, self._basis).values()
        (u, v), w, (bx, by), j, b, (dx, dy) = (
            np.fft.irfft(f, self._nx, -2, "forward") for f in lines
        )
        pushed = load(v * w - j * by + force, 1) + ik * load(j * bx - u * w + b)
        pushed += nu * (load(w, 2) + ik**2 * load(w))
        of_potential = load(u * by - v * bx - nu * j)
        of_buoyancy = nu * (ik * load(dx) - load(dy, 1)) - load(u * dx + v * (dy + n2))
        scalars = map(np.matmul, (of_potential, of_buoyancy), self._of_scalars)
        return np.array([np.einsum("kij,kj->ki", self._of_flow, pushed), *scalars])
