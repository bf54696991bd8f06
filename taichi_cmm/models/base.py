"""What every equation is: what is carried, what moves it, its sources, and its measures."""

import math
import re
from abc import ABCMeta
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError, choose
from ..grid import Array, Point, Shape
from ..inputs.values import Option
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, even, opposite
from .declaring import Declaring
from .fields import Fields, by_flow
from .given import is_built_in
from .terms import Response, Term

ByFlow: TypeAlias = Array | Mapping[str, Array]  # one flow's spectrum, or each under its name
SomeTerm = TypeVar("SomeTerm", bound=Term)

_EQUATIONS = ("stream_function", "velocity", "sources")
# What holds only for the equations that it was said of. A subclass with others must say it again.
_PROMISES = ("invariants", "has_energy_budget", "may_grow")
_CHANGES = ("sources", "amend", "decay", "velocity")  # by which a term changes the equations


class _Made(ABCMeta):
    def __call__(cls, *positional: Any, **keywords: Any) -> Any:
        model = super().__call__(*positional, **keywords)
        model._is_made = True
        model._look_for_own_code()
        return model


class Model(Declaring, metaclass=_Made):
    """A subclass calls `carry` in its constructor, and defines `stream_function`.

    Its keyword arguments are a case file's keys, and are stored with each run.
    """

    registry: ClassVar[dict[str, type["Model"]]] = {}
    invariants: tuple[str, ...] = ()  # the diagnostics that the exact equations conserve
    has_energy_budget: bool = False  # only forcing and dissipation change total_energy
    has_fine_energy: bool = False  # filaments that are finer than any grid hold much of that
    may_grow: bool = False  # modes that a coarse grid lacks stay empty, if none is given
    measured: tuple[str, ...] = ()  # fields that `diagnostics` reads, fetched in one walk
    charted: str | None = None  # a column that plots and the window show on a log scale
    mean_flow: Any = (0.0, 0.0)  # a uniform velocity, or a dict with one for each flow
    kept_energy: ClassVar[float] = math.inf  # a greater error of its budget draws a warning
    margins: ClassVar[Point] = ()  # the share of each axis, at both ends, whose map is of no matter
    options: Mapping[str, Option] = {}  # its own numerical choices
    defaults: Mapping[str, Any] = {}  # of any option, where a preset is silent
    late_terms: tuple[Term, ...] = ()  # that its constructor did not include
    _is_made = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", cls.__name__).lower()
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Model))
        if not has_same_equations(cls, parent):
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

    def include(self, term: SomeTerm) -> SomeTerm:
        """Adds a piece of physics, such as a `Closure`, to the equations. Returns it."""
        if not isinstance(term, Term):
            raise InputError(f"include takes a term, such as cmm.Closure(), not {term!r}.")
        self.catalogue.terms.append(term)
        if self._is_made:
            self.late_terms += (term,)
        changes = (getattr(term, name) for name in _CHANGES)
        if not all(map(is_built_in, changes)):
            said = {} if is_built_in(type(self)) else vars(type(self))
            for promise in _PROMISES:
                setattr(self, promise, said.get(promise, getattr(Model, promise)))
        self.options = {**term.options, **self.options}
        term.attach(self)
        for name, field in self.carried.items():
            term.declare(name, field)
        self._look_for_own_code()
        return term

    def _look_for_own_code(self) -> None:
        """Between walls, a user's methods are handed the box with its images."""
        if not self._is_made:
            return
        is_own = not is_built_in(type(self)) or not all(t.is_built_in for t in self.catalogue.terms)
        if self.domain.walls and (
            is_own or any(not f.parity for f in self.catalogue.solved.values())
        ):
            self.domain = self.catalogue.use_images()

    # What an equation defines. `fourier` has the wavenumbers, transforms and means of the grid.

    def stream_function(self, fields: Fields, fourier: Fourier) -> ByFlow:
        """The spectrum of ψ, where u = mean_flow + ∇×ψ; in a plane, that is (∂y ψ, -∂x ψ)."""
        raise NotImplementedError(f"{type(self).__name__} must define stream_function.")

    def uniform_flow(self, fields: Fields, fourier: Fourier) -> Point | Mapping[str, Point]:
        """The part of the velocity that has no stream function."""
        return self.mean_flow

    def velocity(self, fields: Fields, fourier: Fourier) -> ByFlow:
        """The spectra of u's components. It is all that the solver knows of a flow."""
        means, velocities = self.uniform_flow(fields, fourier), {}
        odd = opposite(even(self.dimension))
        streams = by_flow(self.stream_function(fields, fourier), fields.flows, "stream_function")
        if isinstance(means, Mapping):
            means = {choose("flow in mean_flow", name, streams): means[name] for name in means}
        for flow, psi in streams.items():
            own = fields.fourier_of(flow)
            psi, shape = np.asarray(psi), (3,) * (self.dimension == 3) + own.shape
            if psi.shape != shape:
                psi = np.broadcast_to(psi, shape)
            velocities[flow] = velocity = own.curl(own.symmetric(psi, odd))
            mean = means.get(flow, ()) if isinstance(means, Mapping) else means
            if any(mean):
                velocity[:, own.k == 0] = np.array(mean)[:, None]
        return velocities if len(velocities) > 1 else velocity

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """The spectrum of the source of each carried field that has one."""
        return {}

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """The columns of diagnostics.csv."""
        return {"kinetic_energy": fields.mean_product("velocity", "velocity") / 2}

    # What it may add to its measurements

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """Each kind of energy, mode by mode."""
        return {"kinetic": fourier.energy(fields.read("velocity"), even(self.dimension, TANGENT))}

    def energy_transfer(self, fields: Fields, fourier: Fourier) -> Array:
        """The rate at which the nonlinear terms bring energy to each mode."""
        raise InputError(f"the {self.name} model defines no transfer of energy between scales.")

    def response(self, name: str, fourier: Fourier) -> Response:
        """To a push, whose curl is added to the carried field `name`. `Stirring` asks for it."""
        return Response({self.catalogue.flow_of(name): 1.0}, 1.0)

    def parameters(self) -> dict[str, Any]:
        """Those of its equations, which must not change when a run is resumed."""
        return {}

    @property
    def has_unsteady_data(self) -> bool:
        """Whether a series, or any function that it was given, changes with the time."""
        return len(self.clock.records) > 1 or any(f.unsteady for f in self.catalogue.given)

    def require_inputs(self) -> None:
        """Before it steps: whatever it reads as it goes must be there, and as it was."""

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """For columns that are integrals over time, their rates in a step."""
        return {}

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """Those that each step measures, in place of `diagnostics`."""
        return {}

    def trouble(self, row: Mapping[str, float]) -> str | None:
        """What a user must be warned of, given a row of diagnostics."""
        return None

    def beyond_reach(self, columns: Mapping[str, float]) -> str | None:
        """Why the equations no longer hold, given `step_columns`. The run then stops."""
        return None

    # What it may say of its scales. No step's stability depends on these.

    def data_cells(self) -> Shape:
        """How many cells of the series that gives its flow would fill the solver's box."""
        return ()

    def has_kink_at(self, time: float) -> bool:
        """Whether its flow has one in time there, so that no step can lean on the past."""
        return False

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        """Of the fastest oscillation anywhere. `wave_cfl` and a fixed `dt` are judged by it."""
        return 0.0

    def spin_up(self, sources: Mapping[str, float]) -> float:
        """A rate that steps must resolve even in a fluid at rest, from each source's size."""
        return 0.0

    def map_cells(self, cells: int) -> Shape | None:
        """The map's grid for a preset of so many cells, before it is fitted to the data."""
        return None


def has_same_equations(one: type[Model], other: type[Model]) -> bool:
    return all(getattr(one, name) is getattr(other, name) for name in _EQUATIONS)


def has_energy_transfer(model: Model) -> bool:
    return type(model).energy_transfer is not Model.energy_transfer


def velocities(model: Model, fields: Fields) -> dict[str, Array]:
    """Each flow's spectra, with the modes of its own grid."""
    found = by_flow(model.velocity(fields, fields.fourier), fields.flows, "velocity")
    return {flow: fields.fourier_of(flow).stacked(parts) for flow, parts in found.items()}
