"""What every equation is: what is carried, what moves it, its sources, and its measures."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from ..grid import Array, Point, Shape
from ..inputs.values import Option
from ..spectral import biot_savart, mirror
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .fields import Carried, Derived, Fields, Flow
from .given import is_built_in
from .problem import Problem

__all__ = ["Carried", "Derived", "Fields", "Flow", "Model"]

ENERGY_BUDGET = "total_energy + dissipated_energy"
_EQUATIONS = ("stream_function", "sources", "flow")
# What holds only for the equations that it was said of. A subclass with others must say it again.
_PROMISES = ("invariants", "has_energy_budget", "may_grow")


class Model(Problem):
    """A subclass calls `carry` in its constructor, and defines `stream_function`.

    Its keyword arguments are a case file's keys, and are stored with each run.
    """

    registry: ClassVar[dict[str, type["Model"]]] = {}
    invariants: tuple[str, ...] = ()  # the diagnostics that the exact equations conserve
    has_energy_budget: ClassVar[bool] = False  # only forcing and dissipation change total_energy
    may_grow: ClassVar[bool] = False  # modes that a coarse grid lacks stay empty, if none is given
    measured: tuple[str, ...] = ()  # fields that `diagnostics` reads, fetched in one walk
    charted: str | None = None  # a column that plots and the window show on a log scale
    mean_flow: Point = (0.0, 0.0)
    kept_energy: ClassVar[float] = math.inf  # a greater error of its budget draws a warning
    margins: ClassVar[Point] = ()  # the share of each axis, at both ends, whose map is of no matter
    options: ClassVar[Mapping[str, Option]] = {}  # its own numerical choices
    defaults: Mapping[str, Any] = {}  # of any option, where a preset is silent
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # what it adds to each preset

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", cls.__name__).lower()
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Model))
        if not cls.has_equations_of(parent):
            for promise in {*_PROMISES} - vars(cls).keys():
                setattr(cls, promise, getattr(Model, promise))
        is_silent = "valid_dimensions" not in vars(cls)
        if is_built_in(parent) and 2 in parent.valid_dimensions and is_silent:
            cls.valid_dimensions = (2,)  # until it says that it is written for three
        if is_built_in(Model.registry.get(cls.name, cls)) and not is_built_in(cls):
            cls.name = f"custom_{cls.name}"
        if cls.name:  # or else it is only a part of other models
            Model.registry[cls.name] = cls

    def __init__(self, **problem: Any) -> None:
        super().__init__(**problem)
        if self.dimension == 3 and not any(self.mean_flow):
            self.mean_flow = (0.0, 0.0, 0.0)
        self.solve("velocity", self._velocity, vector=True, label="speed |u|", key="u")
        if not self.is_phase_space:
            style = self.axial_style("stream function", "ψ")
            self.solve("stream_function", self._stream_function, self.dimension == 3, **style)

    # What an equation defines. `fourier` has the wavenumbers, transforms and means of the grid.

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        """The spectrum of ψ, where u = mean_flow + ∇×ψ; in a plane, that is (∂y ψ, -∂x ψ)."""
        raise NotImplementedError(f"{type(self).__name__} must define stream_function.")

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """The spectrum of the source of each carried field that has one."""
        return {}

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """The columns of diagnostics.csv."""
        return {"kinetic_energy": fields.mean_product("velocity", "velocity") / 2}

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        """Of the fastest oscillation anywhere; stability depends on it."""
        return 0.0

    # What it may add to its measurements

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """Each kind of energy, mode by mode."""
        return {"kinetic": fourier.energy(fields["velocity"])}

    def dissipation(self, fields: Fields, fourier: Fourier) -> float | None:
        """The rate at which energy is lost, if any is."""
        losses = [
            field.loss(fourier, fields.lent(name))
            for name, field in self.carried.items()
            if field.energy_power is not None and (field.diffuses or field.damping)
        ]
        return sum(losses) if losses else None

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """For columns that are integrals over time, their rates in a step."""
        rates = {
            "dissipated_energy": self.dissipation(fields, fourier),
            "injected_energy": self._work(fields, fields.given_sources),
        }
        return {name: rate for name, rate in rates.items() if rate is not None}

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """Those that each step measures, in place of `diagnostics`."""
        return {}

    def energy_transfer(self, fields: Fields, fourier: Fourier) -> Array:
        """The rate at which the nonlinear terms bring energy to each mode."""
        raise InputError(f"the {self.name} model defines no transfer of energy between scales.")

    def trouble(self, row: Mapping[str, float]) -> str | None:
        """What a user must be warned of, given a row of diagnostics."""
        return None

    # What it may change in a step

    def spin_up(self, sources: Mapping[str, float]) -> float:
        """A rate that steps must resolve even in a fluid at rest, from each source's size."""
        return 0.0

    def map_cells(self, cells: int) -> Shape | None:
        """The map's grid for a preset of so many cells, before it is fitted to the data."""
        return None

    def uniform_flow(self, fields: Fields, fourier: Fourier) -> Point:
        """The part of the velocity that has no stream function."""
        return self.mean_flow

    def stressing(self, options: Mapping[str, Any]) -> str | None:
        """A frozen field of which a step needs the `moments`, with what is finer than the grid."""
        return None

    def sampled(self, options: Mapping[str, Any]) -> list[str]:
        """The fields whose values a step reads."""
        return self.active

    def whole_sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """`sources`, as they are in the unfolded box."""
        return {
            name: mirror.continued(fourier, source, self.carried[name].parity)
            if name in self.carried
            else source
            for name, source in self._sources_in_box(fields, fourier).items()
        }

    def filtered_sources(self, fields: Fields, operators: Operators) -> dict[str, Array]:
        sources = fields.unfiltered = self.whole_sources(fields, operators.band)
        gain = operators.source_filter  # a source may be given as a real array, or as 0
        return {
            name: np.multiply(gain, source, dtype=np.result_type(gain, 1j))
            for name, source in sources.items()
        }

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        """The values that a step follows. A model that replaces this gets no corrector."""
        band, psi = operators.band, self.stream_function(fields, operators.band)
        psi = mirror.symmetric(band, psi, mirror.opposite(mirror.even(self.dimension)))
        kept = [
            biot_savart.uncurl(band, source) if np.ndim(source) > self.dimension else [source]
            for source in fields.computed.values()
        ]
        planes = operators.flow(psi, itertools.chain(*kept))
        velocity, *sources, _ = np.split(planes, np.cumsum([self.dimension, *map(len, kept)]))
        by_name = dict(
            zip(fields.computed, (s if len(s) > 1 else s[0] for s in sources), strict=True)
        )
        mean = self.uniform_flow(fields, band)
        frequency = self.wave_frequency(fields, band)
        return Flow(_with_mean(velocity, mean), by_name, frequency, psi, mean)

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, ...]:
        """The unfiltered velocity on `fourier`'s grid."""
        varying = fourier.perpendicular_gradient(self.stream_function(fields, fourier))
        return _with_mean(varying, self.uniform_flow(fields, fourier))

    def energy_may_run_away(self, options: Mapping[str, Any]) -> bool:
        """Whether these options are known to gain energy without bound."""
        return False

    # A model may forecast its flow over each step, which then follows that, and not the flow's
    # extrapolation. What it keeps for that is `fields.forecast`: a small array, whole on each rank.

    def first_forecast(self, cells: int) -> Array | None:
        """What it keeps at t = 0, for a flow with so many cells along x. None if it makes none."""
        return None

    def drive(self, fields: Fields, fourier: Fourier) -> Array:
        """What a forecast needs to know of the carried fields. It is small too."""
        raise NotImplementedError(f"{type(self).__name__} must define drive.")

    def forecast(
        self, kept: Array, drive: Array, dt: float, fourier: Fourier
    ) -> tuple[Array, Iterable[tuple[Array, ...]]]:
        """What it keeps at the end of a step, and the velocity at the start, middle and end.

        `drive[power, ...]` is a cubic in the time since the start, through the last four steps'.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forecast.")

    # What the solver asks

    @property
    def mean_energy(self) -> float:
        """What uniform fields hold of the total energy. It never changes."""
        means = [(*c.mean, *c.slope) for c in self.carried.values() if c.energy_power is not None]
        return float(sum(np.square(mean).sum() for mean in (self.mean_flow, *means)) / 2)

    @classmethod
    def has_equations_of(cls, other: type["Model"]) -> bool:
        return all(getattr(cls, name) is getattr(other, name) for name in _EQUATIONS)

    @classmethod
    def has_energy_transfer(cls) -> bool:
        return cls.energy_transfer is not Model.energy_transfer

    @classmethod
    def has_own_flow(cls) -> bool:
        """Whether it gives a step values, and no spectra."""
        return cls.flow is not Model.flow

    @classmethod
    def has_changing_mean(cls) -> bool:
        """Whether the spectra of its flow may hold a uniform part."""
        return cls.uniform_flow is not Model.uniform_flow and not cls.has_own_flow()

    def _sources_in_box(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return self.sources(fields, fourier)

    def _work(self, fields: Fields, changes: Mapping[str, Array]) -> float | None:
        rates = [
            field.work(fields.fourier, fields.lent(name), changes[name])
            for name, field in self.carried.items()
            if field.energy_power is not None and name in changes
        ]
        return sum(rates) if rates else None

    def _stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        curl = biot_savart.curl(fourier, fields["velocity"])
        return fourier.inverse(biot_savart.potential(fourier, curl))

    def _velocity(self, fields: Fields, fourier: Fourier) -> Array:
        return np.stack(self.velocity(fields, fields.time, fourier))


def _with_mean(velocity: Iterable[Array], mean: Point) -> tuple[Array, ...]:
    return tuple(u + m if m else u for u, m in zip(velocity, mean, strict=True))
