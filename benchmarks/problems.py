"""Random problems, each from a seed, stated twice: for the package and for the oracle."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import taichi_cmm as cmm

from .oracle import Array, Oracle, Quantity

MODELS = {
    "euler": cmm.Euler,
    "mhd": cmm.MHD,
    "boussinesq": cmm.Boussinesq,
    "advection": cmm.Advection,
}


class Waves(NamedTuple):
    """mean + Σ amplitude cos(k·x + phase). A vector's amplitudes are [component, wave]."""

    k: Array
    amplitudes: Array
    phases: Array
    mean: Any = 0.0

    def __call__(self, *x: Array) -> Array:
        waves = np.cos(np.tensordot(np.stack(x, -1), self.k, (-1, 1)) + self.phases)
        values = np.tensordot(waves, self.amplitudes, (-1, -1)) + self.mean
        return np.moveaxis(values, -1, 0) if self.amplitudes.ndim == 2 else values

    def curl(self) -> "Waves":
        (k, a), is_plane = (self.k.T, self.amplitudes), self.k.shape[1] == 2
        turned = k[0] * a[1] - k[1] * a[0] if is_plane else np.cross(k, a, axis=0)
        return Waves(self.k, turned, self.phases + np.pi / 2)

    def uncurl(self) -> "Waves":
        curl = self.curl()
        return curl._replace(amplitudes=curl.amplitudes / (self.k**2).sum(1))

    def formula(self, origin: Array, factor: str = "") -> Any:
        """Without the mean."""
        if self.amplitudes.ndim == 2:
            return [self._replace(amplitudes=a).formula(origin, factor) for a in self.amplitudes]
        shifted = [
            f"({axis} - {start!r})" for axis, start in zip("xyz", origin.tolist(), strict=False)
        ]
        terms = []
        for a, k, p in zip(self.amplitudes, self.k.tolist(), self.phases, strict=True):
            turns = " + ".join(f"{n!r}*{x}" for n, x in zip(k, shifted, strict=True))
            terms.append(f"{float(a)!r}*cos({turns} + {float(p)!r})")
        return f"({' + '.join(terms)}){factor}"


class Envelope(NamedTuple):
    """A factor that depends on time."""

    kind: str
    text: str
    function: Callable[[float], float]
    duration: float  # for which it acts
    scale: float = math.inf  # of time, on which it changes smoothly
    jumps: tuple[float, ...] = ()


@dataclass
class Problem:
    name: str
    size: Array
    origin: Array
    t_end: float
    longest: float  # step of the oracle
    arguments: dict[str, Any] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    jumps: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    highest: Any = 1  # mode along each axis
    given: Callable[[float], float] | None = None

    def __str__(self) -> str:
        box = ":".join(f"{side / self.size.min():.3g}" for side in self.size)
        return ", ".join([self.name, box, *self.notes])

    def model(self) -> cmm.Model:
        return MODELS[self.name](size=self.size, origin=self.origin, **self.arguments)

    @property
    def fields(self) -> list[str]:
        own = {
            "mhd": ["vorticity", "current", "potential"],
            "boussinesq": ["vorticity", "buoyancy"],
        }
        own |= {"euler": ["vorticity"], "advection": []}
        return [*own[self.name], *self.arguments.get("tracers", ())]

    def oracle(self, cells_a_wave: int) -> Oracle:
        shape = (cells_a_wave * (self.highest + 1)).tolist()
        stratification = self.arguments.get("stratification", 0.0)
        oracle = Oracle(shape, self.size, self.quantities, stratification, self.given)
        return oracle.run(self.t_end, self.longest, self.jumps)


def random_problem(seed: int) -> Problem:
    return _Drawing(seed).problem


class _Drawing:
    """Its units are a wavenumber of the data, and the time in which the flow or a wave turns."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        name = str(random.choice(list(MODELS), p=[0.25, 0.35, 0.25, 0.15]))
        self.dimension = 3 if name != "boussinesq" and self.chance(0.15) else 2
        length, self.time = self.between(1e-6, 1e6), self.between(1e-6, 1e6)
        sides = np.ones(self.dimension)
        sides[random.integers(self.dimension)] = self.between(1, 100) if self.chance(0.6) else 1
        self.highest = np.full(self.dimension, 3 if self.dimension == 2 else 2)
        if self.dimension == 2 and self.chance(0.3):  # eddies that are less drawn out than the box
            self.highest = np.maximum(self.highest, np.minimum(sides / 2, 16).astype(int))
        size = length * sides
        self.k = 2 * np.pi * float(np.linalg.norm(self.highest / size)) / 2
        self.speed = 1 / (self.k * self.time)
        self.amplitude = self.between(1e-6, 1) if self.chance(0.4) else 1.0
        turns = random.uniform(0.5, 2) if self.amplitude > 0.2 else random.uniform(2, 12)
        origin = size * random.uniform(-3, 3, self.dimension) * self.chance(0.3)
        self.problem = Problem(name, size, origin, turns * self.time, self.time / 40)
        self.problem.highest = self.highest
        self.problem.notes.append(f"amplitude {self.amplitude:.1g}")
        if name == "advection":
            self.add_given_motion()
        else:
            self.add_flow()
        if name == "mhd":
            self.add_field()
        if name == "boussinesq":
            self.add_buoyancy()
        if name == "advection" or self.chance(0.4):
            self.add_tracer()

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(math.log(low), math.log(high))))

    def waves(self, size: float, is_vector: bool = False, mean: Any = 0.0) -> Waves:
        count, random = int(self.random.integers(2, 5)), self.random
        modes = random.integers(-self.highest, self.highest + 1, (count, self.dimension))
        modes[~modes.any(1), 0] = 1
        k = 2 * np.pi * modes / self.problem.size
        amplitudes = random.normal(size=(self.dimension, count) if is_vector else count)
        if is_vector:
            amplitudes -= k.T * (k.T * amplitudes).sum(0) / (k**2).sum(1)
        amplitudes *= size / np.linalg.norm(amplitudes)
        return Waves(k, amplitudes, random.uniform(0, 2 * np.pi, count), mean)

    def uniform(self, key: str, probability: float) -> Array:
        vector = self.speed * self.random.normal(size=self.dimension) * self.chance(probability)
        if vector.any():
            self.problem.arguments[key] = vector
            self.problem.notes.append(key)
        return vector

    def diffusivity(self, key: str | None) -> float:
        value = self.between(3e-3, 1) * self.speed / self.k * self.chance(0.5)
        if value and key:
            self.problem.arguments[key] = value
            self.problem.notes.append(key)
        return value

    def envelope(self, label: str) -> Envelope:
        end, random = self.problem.t_end, self.random
        at, width = end * random.uniform(0.1, 0.7), end * self.between(2e-3, 0.25)
        rate, period = self.between(1, 20) / end, end / random.uniform(1.2, 4)
        halves = tuple(n * period / 2 for n in range(1, 9))
        choices = [
            Envelope("steady", "", lambda t: 1.0, end),
            Envelope("waving", f"*cos({rate!r}*t)", lambda t: math.cos(rate * t), end, 1 / rate),
            Envelope("pulsed", f"*exp(-((t - {at!r})/{width!r})^2)",
                     lambda t: math.exp(-(((t - at) / width) ** 2)), 2 * width,
                     jumps=tuple(at + width * np.arange(-5, 5, 0.2))),
            Envelope("switched on", f"*step(t - {at!r})", lambda t: 1.0 * (t >= at),
                     end - at, jumps=(at,)),
            Envelope("switched on and off", f"*({at!r} < t < {at + width!r})",
                     lambda t: 1.0 * (at < t < at + width), width, jumps=(at, at + width)),
            Envelope("reversing", f"*(1 - 2*(t % {period!r} >= {period / 2!r}))",
                     lambda t: 1 - 2.0 * (t % period >= period / 2), end, jumps=halves),
        ]  # fmt: skip
        chosen = choices[random.integers(len(choices))]
        self.problem.jumps += chosen.jumps
        self.problem.longest = min(self.problem.longest, chosen.scale / 8)
        self.problem.notes.append(f"{chosen.kind} {label}")
        return chosen

    def force(self, quantity: Quantity, size: float, label: str) -> tuple[Waves, str]:
        """It would build up a field of this size over the run."""
        envelope = self.envelope(label)
        is_vector = label != "source"
        quantity.source = waves = self.waves(size / envelope.duration, is_vector)
        quantity.envelope = envelope.function
        return waves, envelope.text

    def add_given_motion(self) -> None:
        problem, envelope = self.problem, self.envelope("motion")
        velocity = self.waves(self.speed * problem.t_end / envelope.duration, is_vector=True)
        velocity = velocity._replace(amplitudes=velocity.amplitudes * max(self.amplitude, 0.1))
        key, waves = (
            ("velocity", velocity) if self.chance(0.5) else ("stream_function", velocity.uncurl())
        )
        problem.arguments[key] = waves.formula(problem.origin, envelope.text)
        problem.quantities["velocity"], problem.given = Quantity(velocity), envelope.function

    def add_flow(self) -> None:
        problem, size, is_forced = self.problem, self.amplitude * self.speed, self.chance(0.5)
        is_still = self.chance(0.3) and (is_forced or problem.name != "euler")
        # A mean flow up a stratification would pile up buoyancy without end.
        mean = self.uniform("mean_flow", 0.3 * (problem.name != "boussinesq"))
        velocity = self.waves(size * (not is_still), True, mean)
        quantity = problem.quantities["velocity"] = Quantity(
            velocity, self.diffusivity("viscosity")
        )
        if not is_still:
            forms = {
                "velocity": velocity,
                "vorticity": velocity.curl(),
                "stream_function": velocity.uncurl(),
            }
            key = str(self.random.choice(list(forms)))
            problem.arguments[key] = forms[key].formula(problem.origin)
        if self.chance(0.2):
            quantity.damping = problem.arguments["drag"] = self.between(0.01, 1) / self.time
            problem.notes.append("drag")
        if is_forced:
            force, factor = self.force(quantity, size, "forcing")
            problem.arguments["forcing"] = force.curl().formula(problem.origin, factor)

    def add_field(self) -> None:
        problem, size = self.problem, self.amplitude * self.speed * self.between(0.05, 1)
        field = self.waves(size, True, self.uniform("mean_field", 0.6))
        quantity = problem.quantities["magnetic_field"] = Quantity(
            field, self.diffusivity("resistivity")
        )
        problem.arguments["potential"] = field.uncurl().formula(problem.origin)
        if self.chance(0.2):
            source, factor = self.force(quantity, size, "induction")
            problem.arguments["potential_forcing"] = source.uncurl().formula(problem.origin, factor)

    def add_buoyancy(self) -> None:
        problem, buoyancy = self.problem, self.waves(self.amplitude * self.speed / self.time)
        problem.quantities["buoyancy"] = Quantity(buoyancy, self.diffusivity("diffusivity"))
        problem.arguments["buoyancy"] = buoyancy.formula(problem.origin)
        n2 = float(self.random.choice([0, 1, 4, -0.1]))
        problem.arguments["stratification"] = n2 / self.time**2
        problem.notes.append(f"N² {n2:g}")

    def add_tracer(self) -> None:
        problem, size, is_fed = self.problem, self.between(1e-6, 1e6), self.chance(0.5)
        initial = self.waves(size * (not is_fed or self.chance(0.5)))
        quantity = problem.quantities["dye"] = Quantity(initial, self.diffusivity(None))
        dye = {"initial": initial.formula(problem.origin), "diffusivity": quantity.diffusivity}
        problem.notes.append("diffusing dye" if quantity.diffusivity else "dye")
        if is_fed:
            source, factor = self.force(quantity, size, "source")
            dye["source"] = source.formula(problem.origin, factor)
        problem.arguments["tracers"] = {"dye": dye}
