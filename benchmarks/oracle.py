"""A plain pseudo-spectral solver for any of the fluid models, in a plane or a volume, in any box.

It shares no code with the package. It advances u, B and the scalars by RK4 with an integrating
factor and the 2/3 rule, in short steps, and lands on each time at which a forcing jumps.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.fft

Array = np.ndarray[Any, Any]
RADIANS = 1.2  # that the fastest wave turns in a step; RK4 is stable up to 2.8


@dataclass
class Quantity:
    """∂t q + (transport and forces) = envelope(t) source + diffusivity Δq - damping q."""

    initial: Callable[..., Array]  # of the coordinates; a vector's components come first
    diffusivity: float = 0.0
    damping: float = 0.0  # of all but its mean
    source: Callable[..., Array] | None = None
    envelope: Callable[[float], float] = field(default=lambda t: 1.0)


class Oracle:
    """`quantities` has "velocity", perhaps "magnetic_field" or "buoyancy", and any tracers.

    With `given`, the velocity is its initial value times that function of time.
    """

    def __init__(
        self,
        shape: Sequence[int],
        size: Sequence[float],
        quantities: Mapping[str, Quantity],
        stratification: float = 0.0,
        given: Callable[[float], float] | None = None,
    ) -> None:
        self.shape, self.size, self.time = tuple(shape), np.array(size), 0.0
        self._n2, self._given, self._quantities = stratification, given, quantities
        self._axes = tuple(range(-len(shape), 0))
        numbers = [np.fft.fftfreq(n, 1 / n) for n in shape[:-1]] + [np.arange(shape[-1] // 2 + 1)]
        numbers = np.meshgrid(*numbers, indexing="ij")
        self._share = np.max([np.abs(m) / (n / 3) for m, n in zip(numbers, shape, strict=True)], 0)
        self.k = np.array([2 * np.pi * m / side for m, side in zip(numbers, size, strict=True)])
        self._k2, self._mirrored = (self.k**2).sum(0), np.where(self.k[-1], 2, 1)
        self._inverse_k2 = 1 / np.where(self._k2, self._k2, np.inf)
        nodes = (np.arange(n) * side / n for n, side in zip(shape, size, strict=True))
        mesh = np.meshgrid(*nodes, indexing="ij")
        self.state = {name: self._forward(q.initial(*mesh)) for name, q in quantities.items()}
        self._sources = {
            name: self._forward(q.source(*mesh)) for name, q in quantities.items() if q.source
        }

    @classmethod
    def of(cls, n: int, viscosity: float = 0.0, resistivity: float = 0.0, **data: Any) -> Self:
        """Euler flow or MHD in a box of side 2π, from the functions that the package's models take.

        In a plane those are the vorticity and the potential, and in a volume the vectors.
        """
        shape = (n,) * (2 if "vorticity" in data else 3)

        def vector(key: str) -> Callable[..., Array]:
            def values(*mesh: Array) -> Array:
                if len(shape) == 3:
                    return np.array(data[key](*mesh))
                kx, ky = np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 2, indexing="ij")
                weight = 1 / np.maximum(kx**2 + ky**2, 1) if key == "vorticity" else 1
                spectrum = weight * np.fft.fft2(data[key](*mesh))
                return np.fft.ifft2([1j * ky * spectrum, -1j * kx * spectrum]).real

            return values

        quantities = {
            name: Quantity(vector(key), diffusivity)
            for name, keys, diffusivity in (
                ("velocity", ("vorticity", "velocity"), viscosity),
                ("magnetic_field", ("potential", "magnetic_field"), resistivity),
            )
            for key in data.keys() & keys
        }
        return cls(shape, [2 * np.pi] * len(shape), quantities)

    def run(self, t_end: float, longest: float = math.inf, jumps: Sequence[float] = ()) -> Self:
        for stop in sorted({t_end, *(t for t in jumps if self.time < t < t_end)}):
            while (left := stop - self.time) > 1e-12 * stop:
                first, rate = self._rates(self.state, self.time + 1e-9 * min(left, longest))
                self._step(first, left / math.ceil(left * max(rate / RADIANS, 1 / longest)))
            self.time = stop
        return self

    def spectrum(self, name: str) -> Array:
        curls = {"vorticity": "velocity", "current": "magnetic_field"}
        if name == "potential":
            return self._inverse_k2 * self.spectrum("current")
        return self._curl(self.state[curls[name]]) if name in curls else self.state[name]

    def sample(self, name: str, n: int | None = None, shift: float = 0.0) -> Array:
        """At its own nodes; or at n along each axis, moved by a share of their spacing."""
        if n is None:
            return self._inverse(self.spectrum(name))
        values = self.spectrum(name) * self._mirrored
        for axis in self._axes:
            modes = np.fft.fftfreq(self.shape[axis], 1 / self.shape[axis])[: values.shape[axis]]
            kept = np.flatnonzero(3 * np.abs(modes) < self.shape[axis])
            waves = np.exp(2j * np.pi / n * np.outer(modes[kept], np.arange(n) + shift))
            values = np.moveaxis(np.tensordot(values.take(kept, axis), waves, (axis, 0)), -1, axis)
        return values.real

    def shells(self) -> tuple[Array, Array]:
        """The total energy in shells of unit thickness, up to the last whole one."""
        vectors = (self.state[name] for name in self.state.keys() & {"velocity", "magnetic_field"})
        energy = self._mirrored * sum((np.abs(vector) ** 2).sum(0) for vector in vectors) / 2
        k = np.arange(int(min((np.array(self.shape) - 1) // 3 * 2 * np.pi / self.size + 1e-9)) + 1)
        return k, np.bincount(np.rint(np.sqrt(self._k2)).astype(int).ravel(), energy.ravel())[k]

    def tail(self, name: str) -> float:
        """The share of a field's amplitude in the last fifth of the modes: about its error."""
        power = np.abs(self.spectrum(name)) ** 2 * (self._k2 > 0)
        return math.sqrt(power[..., self._share > 0.8].sum() / (power.sum() or 1))

    def _step(self, first: dict[str, Array], dt: float) -> None:
        state, t = self.state, self.time
        half = {
            name: np.exp(-dt / 2 * (q.diffusivity * self._k2 + q.damping * (self._k2 > 0)))
            for name, q in self._quantities.items()
        }
        middle = t + dt / 2
        second, _ = self._rates(
            {n: h * (state[n] + dt / 2 * first[n]) for n, h in half.items()}, middle
        )
        third, _ = self._rates(
            {n: h * state[n] + dt / 2 * second[n] for n, h in half.items()}, middle
        )
        last = {n: h * (h * state[n] + dt * third[n]) for n, h in half.items()}
        fourth, _ = self._rates(last, t + dt * (1 - 1e-9))
        for n, h in half.items():
            inner = h * (state[n] + dt / 6 * first[n]) + dt / 3 * (second[n] + third[n])
            state[n] = h * inner + dt / 6 * fourth[n]
        self.time = t + dt

    def _rates(self, state: Mapping[str, Array], t: float) -> tuple[dict[str, Array], float]:
        """With the frequency of the fastest wave."""
        values = {name: self._inverse(spectrum) for name, spectrum in state.items()}
        u = values.pop("velocity") * (self._given(t) if self._given else 1)
        b = values.pop("magnetic_field", None)
        rates = {name: -self._divergence(u * scalar) for name, scalar in values.items()}
        force = 0 * state["velocity"] if self._given else -self._stress_divergence(u, b)
        speeds = np.abs(u)
        if b is not None:
            speeds, rates["magnetic_field"] = speeds + np.abs(b), self._induction(u, b)
        if "buoyancy" in state:
            force[-1] += state["buoyancy"] * (self._k2 > 0)
            rates["buoyancy"] -= self._n2 * state["velocity"][-1]
        rates["velocity"] = force - self.k * (self.k * force).sum(0) * self._inverse_k2
        for name, source in self._sources.items():
            rates[name] = rates[name] + self._quantities[name].envelope(t) * source
        highest = 2 * np.pi / self.size * self.shape / 3
        return rates, float(np.tensordot(highest, speeds, 1).max())

    def _divergence(self, flux: Array) -> Array:
        return 1j * (self.k * self._forward(flux)).sum(0)

    def _stress_divergence(self, u: Array, b: Array | None) -> Array:
        """Of u⊗u - b⊗b."""
        result = np.zeros(self.k.shape, complex)
        for i, j in itertools.combinations_with_replacement(range(len(u)), 2):
            stress = self._forward(u[i] * u[j] - (0 if b is None else b[i] * b[j]))
            for component, axis in {(i, j), (j, i)}:
                result[component] += self.k[axis] * stress
        return 1j * result

    def _induction(self, u: Array, b: Array) -> Array:
        """∇×(u×b)"""
        result = np.zeros(self.k.shape, complex)
        for i, j in itertools.combinations(range(len(u)), 2):
            emf = self._forward(u[i] * b[j] - u[j] * b[i])
            result[i] += self.k[j] * emf
            result[j] -= self.k[i] * emf
        return 1j * result

    def _curl(self, vector: Array) -> Array:
        if len(vector) == 2:
            return 1j * (self.k[0] * vector[1] - self.k[1] * vector[0])
        return 1j * np.cross(self.k, vector, axis=0)

    def _forward(self, values: Array) -> Array:
        return scipy.fft.rfftn(values, axes=self._axes, norm="forward") * (self._share < 1)

    def _inverse(self, spectrum: Array) -> Array:
        return scipy.fft.irfftn(spectrum, self.shape, self._axes, norm="forward")
