"""A problem with the options for running it."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any

from ..choice.auto import backend_for
from ..inputs.values import number, switch
from ..models import Model
from ..readout.columns import OwnColumns
from ..simulation import Simulation
from ..solver.numerics import resolve
from ..solver.problem import Problem
from .framing import Framing

# Beside the numerical choices, these may stand under [numerics] or on the command line.
MACHINE_OPTIONS = {
    "preset": "quick, standard, accurate or paper (default: standard, or finer as needed)",
    "arch": "auto (the default), cpu, cuda, vulkan or metal",
    "precision": "f64 (the default, or a stored run's own) or f32",
    "memory_budget": "gigabytes of finished submaps to keep in memory, or a size such as 500MB",
}
SCHEDULE_OPTIONS = {
    "snapshot_every": "simulated time between snapshots (default: the start and the end)",
    "checkpoint_every": "simulated time between checkpoints (also every 3 minutes of wall time)",
    "diagnostics_every": "simulated time between rows of diagnostics.csv",
    "frames": "about how many to keep for a film (default: 60, and none with --snapshot-every)",
    "thin_diagnostics": "on: rarer rows on a deep stack (the default, unless an interval is given)",
}
# These change the model itself, whatever the case.
MODEL_OPTIONS = {
    "viscosity": "ν, in ∂t ω + ... = ν Δω",
    "resistivity": "η, in ∂t a + ... = η Δa",
    "diffusivity": "of the buoyancy",
    "drag": "α, in ∂t ω + ... = -α ω",
    "bottom_drag": "r, on the lowest layer of an ocean",
    "closure": "on: take out what cascades to the cut-off, as turbulence needs",
    "hyperviscosity": "ν, in ∂t ω + ... = -ν (-Δ)ⁿ ω",
    "hyperresistivity": "the same, of the magnetic field",
    "hyperdiffusivity": "the same, of the buoyancy",
    "hyperorder": "that n (default: 2)",
}
RUN_OPTIONS = MACHINE_OPTIONS | SCHEDULE_OPTIONS


@dataclass
class Case:
    model: Model
    t_end: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    name: str = "run"
    particles: dict[str, Any] = field(default_factory=dict)  # the keywords of `Simulation.track`
    framing: Framing = Framing()
    diagnostics: OwnColumns | None = None

    def __post_init__(self) -> None:
        """A series takes times with units, and dates."""
        clock = self.model.clock
        self.t_end = clock.time(self.t_end, "t_end")
        spans = {
            key: clock.span(v, key) for key, v in self.options.items() if key.endswith("_every")
        }
        self.options = self.options | spans

    def overridden(self, **options: Any) -> "Case":
        """The same case with these options, where they are not None, laid over its own."""
        given = {key: value for key, value in options.items() if value is not None}
        t_end = given.pop("t_end", self.t_end)
        own = dict(self.options)
        if {"cfl", "wave_cfl", "tolerance"} & set(given):
            own.pop("dt", None)  # asking for one of those is asking for adaptive steps
        own |= given
        changes = {
            key: (switch if key == "closure" else number)(own.pop(key), key)
            for key in MODEL_OPTIONS
            if key in own and key not in self.model.options
        }
        model = self.model.replaced(**changes) if changes else self.model
        return replace(self, model=model, t_end=t_end, options=own)

    def simulation(self, **options: Any) -> Simulation:
        case = self.overridden(**options)
        only_recorded = SCHEDULE_OPTIONS.keys() - {"diagnostics_every"}
        options = {"diagnostics": self.diagnostics} | _without(case.options, only_recorded)
        simulation = Simulation(case.model, **options)
        if self.particles:
            simulation.track(**self.particles)
        return simulation

    def problem(self, is_reading: bool = False) -> Problem:
        """Of a stored run. Its options are all spelled out."""
        options = self.options
        numerics = resolve(self.model, "standard", _without(options, RUN_OPTIONS))
        device = options.get("arch") or "auto", options.get("precision")
        backend = backend_for(self.model, numerics, *device, is_reading)
        return Problem(self.model, numerics, backend, options.get("memory_budget"))

    @property
    def schedule(self) -> dict[str, Any]:
        return {key: self.options.get(key) for key in SCHEDULE_OPTIONS}


def _without(options: dict[str, Any], keys: Container[str]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in keys}
