"""A *term* is a piece of physics that any model can include, such as a closure or a random force.

A term may have *variables*: small arrays, whole on each rank, that are part of the state but are
not carried by a flow. It keeps nothing that changes in itself, so a rejected step leaves no trace.
"""

import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..grid import Array
from ..inputs.values import Option
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .fields import Carried, Fields
from .given import is_built_in

if TYPE_CHECKING:
    from .base import Model

Variables = Mapping[str, Array]
_NONE: Variables = types.MappingProxyType({})
DEGREE = 3  # of the polynomial in time through a term's last rates


class Interval(NamedTuple):
    """The step that a term is asked to forecast."""

    start: float
    end: float
    variables: Variables  # at the start
    operators: Mapping[str, Operators]  # of each flow
    times: Sequence[float]  # of the last steps
    rates: Sequence[Array]  # what `Term.rate` gave at those times

    @property
    def dt(self) -> float:
        return self.end - self.start

    def polynomial(self) -> Array:
        """The coefficients [power, ...] of the rate, in the time since the start."""
        ages, powers = np.subtract(self.times, self.start), np.arange(len(self.times))
        unit, weights = np.abs(ages).max() or 1.0, np.zeros((DEGREE + 1, len(ages)))
        weights[powers] = np.linalg.inv((ages[:, None] / unit) ** powers) / unit ** powers[:, None]
        return np.tensordot(weights, self.rates, 1)


class Forecast(NamedTuple):
    """What a term knows of a step in advance. A *stage* is its start, its middle or its end."""

    variables: Variables = _NONE  # those that change, at the end
    known: Array | None = None  # `Term.known`, at each stage
    sources: Variables = _NONE  # spectra that are added to fields' sources, at each stage
    decayed: Variables = _NONE  # the rate of diffusion at the end that those already have
    band: Fourier | None = None  # on the velocity's grid, if so few modes hold all of these


class Formula(NamedTuple):
    """Backward differentiation of third order, for the implicit part G of a field's change.

    It works with G's first two divided differences in time: G' = weight * (the new first) - known.
    """

    dt: float
    last_dt: float = 0.0  # without one, it is the trapezoidal rule
    dt_before: float = 0.0

    @property
    def two(self) -> float:
        return self.dt + self.last_dt

    @property
    def three(self) -> float:
        return self.dt + (self.last_dt + self.dt_before)

    @property
    def weight(self) -> float:
        return 1 + self.dt / self.two + self.dt / self.three if self.last_dt else 2.0

    @property
    def implicit(self) -> float:
        """The time for which G' at the step's end acts."""
        return self.dt / self.weight

    def known(self, first: Array, second: Array) -> Array:
        cubic = self.dt / self.three * self.two if self.last_dt else 0.0
        known = second * (cubic / (self.weight - 1))  # in place, since a new array is slow to fill
        known += first
        known *= self.weight - 1
        return known


class Implicit(NamedTuple):
    """A diffusing field's step. One of no length comes first, and after each jump in time."""

    formula: Formula
    fourier: Fourier
    spectrum: Array  # of what is kept of it, at the end
    gain: Array  # by which its decay has multiplied each mode
    variables: Variables  # as they are forecast


class Constrained(NamedTuple):
    spectrum: Array
    rate: Array  # the spectrum of the force that has changed it
    variables: Variables


class Response(NamedTuple):
    """To a push on one flow, mode by mode."""

    shares: Mapping[str, Array | float]  # of the push, that each flow's velocity gains
    weight: Array | float  # of its work on that flow's velocity, in the model's energy


@dataclass
class Outcome:
    """What terms measure at the end of a step. Each adds its own part."""

    variables: dict[str, Array] = field(default_factory=dict)  # those that change
    integrands: dict[str, float] = field(default_factory=dict)  # rates of integrated columns
    increments: dict[str, float] = field(default_factory=dict)  # what the step adds to them besides
    columns: dict[str, float] = field(default_factory=dict)

    def add(self, kind: dict[str, float], **amounts: float) -> None:
        for name, amount in amounts.items():
            kind[name] = kind.get(name, 0.0) + float(amount)


class Term:
    """Every method is optional."""

    options: ClassVar[Mapping[str, Option]] = {}  # its own numerical choices
    averaged: ClassVar[Mapping[str, str]] = {}  # columns that are an integral's rate between rows
    is_random: ClassVar[bool] = False
    flow: str | None = None  # to whose velocity `known` belongs

    @property
    def is_built_in(self) -> bool:
        return is_built_in(type(self))

    # Before a run

    def attach(self, model: "Model") -> None:
        self.model = model

    def declare(self, name: str, carried: Carried) -> None:
        """It is shown each carried field, and may mark it."""

    def defaults(self, preset: str) -> dict[str, Any]:
        """Of any option."""
        return {}

    def parameters(self) -> dict[str, Any]:
        """What must not change when a run is resumed, by name."""
        return {}

    def moments(self, options: Mapping[str, Any]) -> dict[str, bool]:
        """Fields whose `fields.moments` it needs, each with whether its values are read too."""
        return {}

    def may_gain_energy(self, options: Mapping[str, Any]) -> bool:
        """Whether it is known to do so without bound, so that no guard should stop it."""
        return False

    def patterns(self) -> dict[str, Array]:
        """Fields that the grids must hold, each under the words for it in a warning."""
        return {}

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        """Its variables at t = 0, given each flow's final grids."""
        return {}

    # In a step, in this order

    def forecast(self, interval: Interval) -> Forecast:
        return Forecast()

    def decay(
        self, name: str, variables: Variables, operators: Operators, fourier: Fourier
    ) -> Array | None:
        """The rates at which it takes each of `fourier`'s modes from a diffusing field."""
        return None

    def constrain(self, name: str, step: Implicit) -> Constrained | None:
        """It may hold a diffusing field to a condition, by a force that acts implicitly."""
        return None

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """Spectra that are added to the model's own."""
        return {}

    def amend(self, fields: Fields, unfiltered: Mapping[str, Array]) -> None:
        """It may change `fields.sources`, which have passed the filter."""

    def rate(self, fields: Fields) -> Array | None:
        """What drives its variables. The last few are kept for `forecast`."""
        return None

    def known(self, variables: Variables) -> Array | None:
        """A few numbers that give a part of the velocity, if that is too quick to extrapolate."""
        return None

    def velocity(self, known: Array, fourier: Fourier) -> Array:
        """The spectra of that part. They are linear in `known`."""
        raise NotImplementedError(f"{type(self).__name__} must define velocity.")

    def shares(self, fourier: Fourier) -> Mapping[str, Array | float]:
        """What each flow that it moves has of that part, mode by mode."""
        return {self.model.catalogue.named_flow(self.flow): 1.0}

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        """The flow is now known. `fields.dt` is 0 if no step has led to it."""

    # For the control of steps, and for rows of diagnostics

    def spin_up(self) -> float:
        """A rate that steps must resolve."""
        return 0.0

    def randomness(self, dt: float) -> float:
        """How nearly one step's error is independent of the last one's, from 0 to 1."""
        return 0.0

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """Columns. Those that several terms give are added up."""
        return {}


class Variable(Term):
    """A number or a small array that obeys d/dt = `rate(fields, fourier)`.

    The model's methods find it in `fields.variables[name]`.
    """

    def __init__(
        self, name: str, initial: ArrayLike, rate: Callable[[Fields, Fourier], ArrayLike]
    ) -> None:
        self.name, self._initial, self._rate = name, np.asarray(initial), rate
        if self._initial.dtype.kind not in "iufc" or not np.isfinite(self._initial).all():
            raise InputError(f"the variable {name} must start as finite numbers, not {initial!r}.")

    @property
    def is_built_in(self) -> bool:
        return super().is_built_in and hasattr(self._rate, "__module__") and is_built_in(self._rate)

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        return {self.name: self._initial.astype(np.result_type(self._initial, float))}

    def rate(self, fields: Fields) -> Array:
        rate = np.asarray(self._rate(fields, fields.fourier))
        if rate.shape not in ((), self._initial.shape):
            raise InputError(
                f"the rate of {self.name} has the shape {rate.shape}, and the variable has "
                f"{self._initial.shape}. Reduce a field with `fourier.mean`."
            )
        return np.broadcast_to(rate, self._initial.shape)

    def forecast(self, interval: Interval) -> Forecast:
        """By the Adams–Bashforth formula."""
        powers = np.arange(1, DEGREE + 2)
        change = np.tensordot(interval.dt**powers / powers, interval.polynomial(), 1)
        return Forecast({self.name: interval.variables[self.name] + change})


def decay_rates(
    model: "Model", name: str, variables: Variables, operators: Operators, fourier: Fourier
) -> Array:
    """Of each mode of a field: its own, and those of the model's terms."""
    rates = model.carried[name].decay_on(fourier)
    for term in model.catalogue.terms:
        if (more := term.decay(name, variables, operators, fourier)) is not None:
            rates = rates + more
    return rates
