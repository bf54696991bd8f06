"""Random equations as a user would write them, with no hints, and random steady states.

Each is stated twice: for the package, and for a plain spectral solver that shares no code with it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import taichi_cmm as cmm

from .oracle import RADIANS, Array
from .problems import Waves

Symbol = Callable[[Array, Array], Any]  # of kx and ky


@dataclass
class Equations:
    """∂t qᵢ + u·∇(qᵢ + slopeᵢ y) = Σ linearᵢⱼ qⱼ + reaction(q)ᵢ + diffusivity Δqᵢ, in a square of
    side 2π. u is that of the field's flow, whose stream function is Σ inversionⱼ qⱼ."""

    t_end: float
    initial: dict[str, Waves]
    flows: dict[str, str] = field(default_factory=dict)  # of each field
    inversions: dict[str, dict[str, Symbol]] = field(default_factory=dict)  # of each flow
    linear: dict[tuple[str, str], Symbol] = field(default_factory=dict)
    slopes: dict[str, float] = field(default_factory=dict)
    reaction: float = 0.0  # the rate of q₀ + q₁ → nothing, or of q₀ + q₀
    diffusivity: float = 0.0
    notes: list[str] = field(default_factory=list)
    size = (2 * math.pi, 2 * math.pi)

    def __str__(self) -> str:
        return ", ".join(self.notes)

    @property
    def fields(self) -> list[str]:
        return list(self.initial)

    def model(self) -> cmm.Model:
        return _Own(self)

    def oracle(self, cells_a_wave: int) -> "_Spectral":
        return _Spectral(self, 4 * cells_a_wave)


class _Own(cmm.Model):
    name = ""

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        self.equations = equations
        for name, data in equations.initial.items():
            slope, flow = (0, equations.slopes.get(name, 0)), equations.flows[name]
            self.carry(
                name,
                data.formula(np.zeros(2)),
                flow=flow,
                slope=slope,
                diffusivity=equations.diffusivity,
            )

    def stream_function(self, fields: Any, fourier: Any) -> Any:
        return {
            flow: sum(s(fourier.kx, fourier.ky) * fields.spectrum(n) for n, s in symbols.items())
            for flow, symbols in self.equations.inversions.items()
        }

    def sources(self, fields: Any, fourier: Any) -> dict[str, Array]:
        equations, sources = self.equations, {}
        for (name, other), symbol in equations.linear.items():
            term = symbol(fourier.kx, fourier.ky) * fields.spectrum(other)
            sources[name] = sources.get(name, 0) + term
        if equations.reaction:
            first, last = fields[equations.fields[0]], fields[equations.fields[-1]]
            loss = fourier.forward(equations.reaction * first * last)
            sources = {name: sources.get(name, 0) - loss for name in equations.fields}
        return sources


class _Spectral:
    """By RK4 and the 2/3 rule. Its step resolves the fastest wave that a bound on them allows."""

    def __init__(self, equations: Equations, n: int) -> None:
        self._equations, self.shape = equations, (n, n)
        self._kx, self._ky = np.ix_(np.fft.fftfreq(n, 1 / n), np.arange(n // 2 + 1.0))
        self._share = np.maximum(np.abs(self._kx), self._ky) / (n / 3)
        x, y = np.meshgrid(*[np.arange(n) * 2 * np.pi / n] * 2, indexing="ij")
        self._state = np.array([self._forward(waves(x, y)) for waves in equations.initial.values()])
        time = 0.0
        while (left := equations.t_end - time) > 1e-12:
            first, rate = self._rates(self._state)
            dt = left / math.ceil(left * max(rate / RADIANS, 40 / equations.t_end))
            second = self._rates(self._state + dt / 2 * first)[0]
            third = self._rates(self._state + dt / 2 * second)[0]
            fourth = self._rates(self._state + dt * third)[0]
            self._state += dt / 6 * (first + 2 * second + 2 * third + fourth)
            time += dt

    def sample(self, name: str) -> Array:
        return self._inverse(self._state[self._equations.fields.index(name)])

    def tail(self, name: str) -> float:
        power = np.abs(self._state[self._equations.fields.index(name)]) ** 2
        return math.sqrt(power[self._share > 0.8].sum() / (power.sum() or 1))

    def _rates(self, state: Array) -> tuple[Array, float]:
        equations, kx, ky, is_kept = self._equations, self._kx, self._ky, self._share < 1
        spectra, decay = dict(zip(equations.fields, state, strict=True)), kx**2 + ky**2
        rates, bound = {}, equations.diffusivity * (decay * is_kept).max()
        for name, spectrum in spectra.items():
            symbols, slope = (
                equations.inversions[equations.flows[name]],
                equations.slopes.get(name, 0),
            )
            psi = sum(symbol(kx, ky) * spectra[other] for other, symbol in symbols.items())
            u, v, dx, dy = map(
                self._inverse,
                (1j * ky * psi, -1j * kx * psi, 1j * kx * spectrum, 1j * ky * spectrum),
            )
            rates[name] = (
                -self._forward(u * dx + v * (dy + slope)) - equations.diffusivity * decay * spectrum
            )
            waves = sum(np.abs(kx * symbol(kx, ky) * is_kept).max() for symbol in symbols.values())
            bound += (np.abs(u) + np.abs(v)).max() * self.shape[0] / 3 + waves * np.abs(
                dy + slope
            ).max()
        for (name, other), symbol in equations.linear.items():
            rates[name] += symbol(kx, ky) * spectra[other]
            bound += np.abs(symbol(kx, ky) * is_kept).max()
        product = self._forward(self._inverse(state[0]) * self._inverse(state[-1]))
        return np.array(list(rates.values())) - equations.reaction * product, bound

    def _forward(self, values: Array) -> Array:
        return np.fft.rfft2(values, norm="forward") * (self._share < 1)

    def _inverse(self, spectrum: Array) -> Array:
        return np.fft.irfft2(spectrum, self.shape, norm="forward")


def _waves(random: np.random.Generator, size: float, modes: Array | None = None) -> Waves:
    if modes is None:
        modes = random.integers(-3, 4, (3, 2))
        modes[:, 0] += modes[:, 0] == 0
    amplitudes = random.normal(size=len(modes))
    amplitudes *= size / np.linalg.norm(amplitudes)
    return Waves(modes.astype(float), amplitudes, random.uniform(0, 2 * np.pi, len(modes)))


def _inverse(shift: float, power: float = 1.0, factor: float = 1.0) -> Symbol:
    """factor (k² + shift)^-power, without the mean."""
    return lambda kx, ky: (
        factor * (kx**2 + ky**2 > 0) / np.maximum(kx**2 + ky**2 + shift, 1e-9) ** power
    )


def random_equations(seed: int) -> Equations:
    random = np.random.default_rng([seed, 1])
    kind = random.choice(["drift", "dispersion", "layers", "guide field", "surface", "whistler"])
    is_faint = random.random() < 0.5 or kind == "whistler"  # or its slope could change its sign
    size = 10 ** random.uniform(-5, -2.5) if is_faint else 1.0
    names = ["q"] if kind in ("drift", "dispersion", "surface") else ["q", "r"]
    equations = Equations(
        random.uniform(0.5, 1.5) if size == 1 else random.uniform(2, 6),
        {name: _waves(random, size) for name in names},
        dict.fromkeys(names, "main"),
        {"main": {"q": _inverse(random.choice([0.0, 2.0]))}},
        notes=[str(kind), f"amplitude {size:.1g}"],
    )
    c, d = random.normal(size=2) + np.sign(random.normal(size=2)) / 2
    if kind == "drift":
        equations.linear["q", "q"] = lambda kx, ky: -1j * (c * kx + d * ky)
    elif kind == "dispersion":
        equations.linear["q", "q"] = lambda kx, ky: 0.1j * c * kx * np.hypot(kx, ky)
    elif kind == "surface":
        equations.inversions["main"] = {"q": _inverse(0.0, 0.5, 0.5)}
        equations.slopes["q"] = 2 * c
    elif kind == "layers":
        mean, shear = _inverse(0.0, factor=0.5), _inverse(4.0, factor=0.5)
        same, other = lambda *k: mean(*k) + shear(*k), lambda *k: mean(*k) - shear(*k)
        equations.flows = {"q": "upper", "r": "lower"}
        equations.inversions = {"upper": {"q": same, "r": other}, "lower": {"q": other, "r": same}}
        equations.slopes = {"q": 2 + c, "r": 2 - c}
        equations.linear["q", "q"] = lambda kx, ky: -0.25j * c * kx
        equations.linear["r", "r"] = lambda kx, ky: 0.25j * c * kx
    elif kind == "guide field":
        equations.linear["q", "r"] = lambda kx, ky: 1j * c * kx
        equations.linear["r", "q"] = lambda kx, ky: 1j * c * kx
    else:  # the flow's wave is as fast as k², through a slope and a source
        equations.inversions["main"] = {"q": lambda kx, ky: 0.1 * np.ones_like(kx * ky)}
        equations.slopes["r"] = 1.0
        equations.linear["q", "r"] = lambda kx, ky: 0.1j * kx * (kx**2 + ky**2)
    if random.random() < 0.3:
        equations.reaction = 0.2
        equations.notes.append("reacting")
    if random.random() < 0.3:
        equations.diffusivity = 10 ** random.uniform(-2.5, -1.5)
        equations.notes.append("diffusing")
    return equations


@dataclass
class Steady:
    """A state that must stay."""

    kind: type[cmm.Model]
    arguments: dict[str, Any]
    exact: dict[str, Callable[[Array, Array], Array] | None]
    length: float
    t_end: float
    note: str
    shape = (48, 48)

    def __str__(self) -> str:
        return self.note

    @property
    def size(self) -> tuple[float, float]:
        return (2 * math.pi * self.length,) * 2

    @property
    def fields(self) -> list[str]:
        return list(self.exact)

    def model(self) -> cmm.Model:
        return self.kind(size=self.size, **self.arguments)

    def oracle(self, cells_a_wave: int) -> "Steady":
        return self

    def tail(self, name: str) -> float:
        return 0.0

    def sample(self, name: str) -> Array:
        x, y = np.meshgrid(*[np.arange(48) * self.size[0] / 48] * 2, indexing="ij")
        return np.zeros(self.shape) if (exact := self.exact[name]) is None else exact(x, y)


def random_steady_state(seed: int) -> Steady:
    random = np.random.default_rng([seed, 2])
    length, rate = 10 ** random.uniform(-4, 4, 2)
    kind = str(random.choice(["shear", "islands", "aligned", "eddies", "layers", "faint"]))
    is_parallel = kind in ("shear", "layers", "faint")
    modes = np.array([[0, 1], [0, 2]] if is_parallel else [[1, 2], [2, -1]])
    waves = _waves(random, rate, modes)
    curl = waves._replace(k=waves.k / length)
    formula, speed, nothing = curl.formula(np.zeros(2)), rate * length, None
    faint = curl._replace(amplitudes=1e-46 * curl.amplitudes).formula(np.zeros(2))
    choices: dict[str, tuple[type[cmm.Model], dict[str, Any], dict[str, Any]]] = {
        "shear": (
            cmm.MHD,
            {"vorticity": formula, "mean_field": (2 * speed, 0)},
            {"vorticity": curl, "current": nothing},
        ),
        "islands": (cmm.MHD, {"current": formula}, {"vorticity": nothing, "current": curl}),
        "aligned": (
            cmm.MHD,
            {"vorticity": formula, "current": formula},
            {"vorticity": curl, "current": curl},
        ),
        "eddies": (cmm.Euler, {"vorticity": formula}, {"vorticity": curl}),
        "layers": (
            cmm.Boussinesq,
            {"buoyancy": f"{float(speed)!r}*{formula}", "stratification": 5 * rate**2},
            {"vorticity": nothing},
        ),
        "faint": (
            cmm.MHD,
            {"vorticity": faint, "current": formula},
            {"vorticity": nothing, "current": curl},
        ),
    }
    return Steady(*choices[kind], length, random.uniform(2, 6) / rate, f"steady {kind}")
