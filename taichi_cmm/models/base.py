"""What every model is: carried fields, a flow made from them, and what to measure."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError, choose, unknown
from ..formula import pair, positive
from ..grid import Array, Grid, Pair
from ..maps.composition import Form
from ..numerics import Numerics, refuse_dissipation
from ..operators import Operators
from ..spectral import Fourier
from .data import Data, Scalar, components
from .samples import Trusted, check_end_points

Fields = Mapping[str, Array]
MAP_FIELDS = ("backward_map", "ftle")
_RESERVED = {"x", "y", "time", "component", "vorticity", "velocity", "speed", *MAP_FIELDS}


@dataclass
class Carried:
    """A scalar that moves with the fluid. Its periodic part is `θ₀(X) + slope·(X - x) + F`."""

    initial: Array
    slope: Pair = (0.0, 0.0)  # of a uniform background that moves with it
    gauge: float = 0.0  # a uniform rate of change, added to the output alone
    forced: bool = False  # `Model.flow` computes a source for it
    source: Scalar | None = None  # a given source
    passive: bool = False  # the flow does not depend on it
    exact: Scalar | None = None  # evaluated in place of the spline, so that edges stay sharp

    @property
    def accumulates(self) -> bool:
        return self.forced or self.source is not None

    def background(self, x: Array, y: Array) -> Array:
        """What the periodic part lacks of the whole field."""
        return self.slope[0] * x + self.slope[1] * y


@dataclass(frozen=True)
class Derived:
    """A field made from the ∂x, ∂y and Δ of a carried field that has no source."""

    of: str
    order: int  # 2 if it reads Δ, else 1
    compute: Callable[[Array, Array, Array], Array]


@dataclass
class Flow:
    """Values on the velocity grid, and the rates that limit the time step."""

    velocity: tuple[Array, Array]
    sources: dict[str, Array] = field(default_factory=dict)
    frequency: float = 0.0  # angular, of the fastest oscillation anywhere


class Model:
    """Subclasses are found by `name`, and their keyword arguments are a case file's keys."""

    name: ClassVar[str]
    registry: ClassVar[dict[str, type["Model"]]] = {}
    measured: tuple[str, ...] = ()  # what `diagnostics` reads; `velocity` reads only the first
    invariants: tuple[str, ...] = ()  # the diagnostics that the exact equations conserve
    defaults: ClassVar[Mapping[str, Any]] = {"remap_threshold": 0.01}  # where a preset is silent

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Model.registry[cls.name] = cls

    def __init__(
        self,
        *,
        size: Any = 2 * np.pi,
        tracers: Mapping[str, Any] | None = None,
        **unexpected: Any,
    ) -> None:
        for key in unexpected:
            refuse_dissipation(key)
            raise unknown(f"{self.name} setting", key, self.keywords())
        sides = size if isinstance(size, list | tuple | np.ndarray) else (size, size)
        width, height = pair(sides, "size")
        self.size = (positive(width, "size"), positive(height, "size"))
        self.carried: dict[str, Carried] = {}
        self.derived: dict[str, Derived] = {}
        self.given: list[Scalar] = []  # functions that are evaluated as the run goes
        self.arguments: dict[str, Any] = {"size": self.size}  # enough to build it again
        if not isinstance(tracers or {}, Mapping):
            raise InputError("tracers must map each tracer's name to its initial data.")
        for name, tracer in (tracers or {}).items():
            self._add_tracer(name, tracer)

    # What a model defines

    def sampled(self, numerics: Numerics) -> dict[str, Form]:
        """What `flow` reads: values (`Form.NONE`) and, of at most one field, ∇θ⊗∇θ."""
        return {name: Form.NONE for name, carried in self.carried.items() if not carried.passive}

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        """The velocity and the computed sources."""
        raise NotImplementedError

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, Array]:
        """The unfiltered velocity on `fourier`'s grid, from the vorticity if there is one."""
        raise NotImplementedError

    def spin_up(self, sources: Mapping[str, float]) -> float:
        """A rate that steps must resolve even in a fluid at rest, from each source's size."""
        return 0.0

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {"kinetic_energy": fourier.mean(fields["velocity"] ** 2) / 2}

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        """Each kind of energy, mode by mode."""
        return {"kinetic": fourier.energy(fields["velocity"])}

    # What a model may use

    def scalar(self, key: str, data: Data, unsteady: bool = False) -> Scalar:
        """Check the argument `key`, and keep it for the run's record."""
        self.arguments[key] = scalar = self._checked(data, key, unsteady)
        return scalar

    def vector(self, key: str, data: Any, unsteady: bool = False) -> list[Scalar]:
        parts = zip("xy", components(data, key), strict=True)
        vector = [self._checked(part, f"{key} ({axis})", unsteady) for axis, part in parts]
        self.arguments[key] = vector
        return vector

    def carry(self, name: str, carried: Carried) -> None:
        self._claim(name)
        self.carried[name] = carried
        if carried.source is not None:
            self.given.append(carried.source)

    def derive(self, name: str, derived: Derived) -> None:
        self._claim(name)
        self.derived[name] = derived

    def fourier(self, values: Array) -> Fourier:
        return Fourier(Grid((len(values), values.shape[1]), self.size))

    # What the rest of the package asks

    @classmethod
    def keywords(cls) -> list[str]:
        constructors = [vars(c)["__init__"] for c in cls.__mro__[:-1] if "__init__" in vars(c)]
        return [key for init in constructors for key in inspect.getfullargspec(init).kwonlyargs]

    @property
    def channels(self) -> list[str]:
        """The carried fields in storage order: those with a source first, passive ones last."""
        carried = self.carried
        return sorted(carried, key=lambda k: (not carried[k].accumulates, carried[k].passive))

    @property
    def tracers(self) -> list[str]:
        return [name for name, carried in self.carried.items() if carried.passive]

    @property
    def field_names(self) -> list[str]:
        active = [name for name in self.carried if name not in self.tracers]
        return [*active, *self.derived, "velocity", *self.tracers, *MAP_FIELDS]

    def _claim(self, name: str) -> None:
        if name.lower() in map(str.lower, [*self.carried, *self.derived]):
            raise InputError(f"the {self.name} model has two fields named '{name}'; rename one.")

    def _checked(self, data: Data, setting: str, unsteady: bool, periodic: bool = True) -> Scalar:
        scalar = Scalar(data, setting, self.size, unsteady)
        if scalar.array is not None and not isinstance(data, Trusted):
            check_end_points(scalar.array, setting)
        if periodic:
            scalar.check_periodic()
        return scalar

    def _add_tracer(self, name: str, tracer: Any) -> None:
        if not re.fullmatch(r"[^\W\d_]\w*", str(name)) or name.lower() in _RESERVED:
            raise InputError(
                f"a tracer cannot be named {name!r}. Use letters, digits and _, start with a "
                f"letter, and avoid {', '.join(sorted(_RESERVED))}."
            )
        parts = tracer if isinstance(tracer, Mapping) else {"initial": tracer}
        parts = {choose("tracer key", key, ("initial", "source")): parts[key] for key in parts}
        # A jump at the domain's edge is just one more sharp edge.
        kept = {"initial": self._checked(parts.get("initial", 0), f"tracer {name}", False, False)}
        if "source" in parts:
            kept["source"] = self._checked(parts["source"], f"source of tracer {name}", True)
        self.arguments.setdefault("tracers", {})[name] = kept
        initial = kept["initial"]
        exact = initial if initial.array is None else None
        self.carry(
            name, Carried(initial.values, source=kept.get("source"), passive=True, exact=exact)
        )
