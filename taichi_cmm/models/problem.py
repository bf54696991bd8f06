"""The half of a model that is not physics: its domain, its arguments and its named fields."""

import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from ..errors import InputError, InputWarning, choose, unknown
from ..grid import Array, Domain, Point, point
from ..inputs import arguments, vectors
from ..inputs.coordinates import domain_of
from ..inputs.data import Data, Scalar, components
from ..inputs.values import axes_of, not_negative, sides
from ..inputs.values import vector as numbers
from .fields import Carried, Derived, Solved, Style

MAP_FIELDS = {
    "backward_map": Style("label grid", key="g", is_map=True),
    "ftle": Style("finite-time Lyapunov exponent", key="e"),
    "forward_map": Style("grid of destinations", key="g", is_map=True),
    "forward_ftle": Style("forward Lyapunov exponent", key="e"),
}
_RESERVED = {
    "x",
    "y",
    "time",
    "component",
    "vorticity",
    "velocity",
    "speed",
    "backward_map",
    "ftle",
}


class Problem:
    name: ClassVar[str]
    axes: str = "xy"
    valid_dimensions: ClassVar[tuple[int, ...]] = (2,)  # in which its equations are written
    is_phase_space: ClassVar[bool] = False  # the second coordinate is a velocity, centred on 0
    __signature__: ClassVar[inspect.Signature]
    arguments: dict[str, Any]  # enough to make it again
    _call: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls.__signature__ = arguments.merged_signature(cls)

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        self._call = arguments.by_name(cls, positional, keywords)
        self.arguments = dict(self._call)
        return self

    def __init__(
        self,
        *,
        size: Any = None,
        origin: Point | None = None,
        tracers: Mapping[str, Any] | None = None,
        **unexpected: Any,
    ) -> None:
        for key in unexpected:
            raise unknown(f"{self.name} setting", key, self.keywords())
        self.axes = axes_of(size, self.axes)
        if len(self.axes) not in self.valid_dimensions:
            raise InputError(
                f"size = {size!r} has three entries, and the {self.name} model is two-dimensional. "
                "Three dimensions are for mhd, euler and advection."
            )
        self.dimension, self.domain = len(self.axes), self._find_domain(size, origin)
        self.size, self.origin = self.domain.size, self.domain.origin
        self.keep("size", size, self.size)
        self.keep("origin", origin, self.origin)
        self.carried: dict[str, Carried] = {}
        self.derived: dict[str, Derived] = {}
        self.solved: dict[str, Solved] = {}
        self.styles: dict[str, Style] = {}
        for name, style in MAP_FIELDS.items():
            self._style(name, vars(style))
        self.given: list[Scalar] = []  # functions that are evaluated as the run goes
        if not isinstance(tracers or {}, Mapping):
            raise InputError("tracers must map each tracer's name to its initial data.")
        if tracers:
            self.keep("tracers", tracers, {n: self._add_tracer(n, t) for n, t in tracers.items()})

    def __repr__(self) -> str:
        shown = (
            f"{key}={_brief(value)}" for key, value in self.arguments.items() if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_call": {}}  # it may hold open files

    # Declaring fields

    def carry(
        self,
        name: str,
        initial: Data | Scalar | Carried = 0.0,
        *,
        slope: Point = (),
        source: Data | None = None,
        damping: float = 0.0,
        diffusivity: float = 0.0,
        exact: bool = False,
        **style: Any,
    ) -> None:
        """A scalar θ + slope·x with ∂t θ + u·∇θ = sources - damping θ + diffusivity Δθ.

        `source` is a given one. `exact` evaluates a formula at each point, in place of its spline.
        The style takes `label`, `signed`, `colormap` and `featured`.
        """
        if not isinstance(initial, Carried):
            scalar = self.scalar(name, initial)
            if not exact:
                scalar.check_seams(0, name)
            initial = Carried(
                scalar.smooth_values(),
                numbers(slope, f"slope of {name}", self.dimension) if np.size(slope) else (),
                source=None if source is None else self.scalar(f"source of {name}", source, True),
                exact=scalar if exact and scalar.array is None else None,
                damping=not_negative(damping, f"damping of {name}"),
                diffusivity=not_negative(diffusivity, f"diffusivity of {name}"),
            )
        self._claim(name, {"featured": True} | style)
        self.carried[name] = initial
        if not any(initial.slope):
            initial.slope = (0.0,) * self.dimension
        if isinstance(initial.source, vectors.VectorSource):
            self.given += initial.source.parts
        elif initial.source is not None:
            self.given.append(initial.source)

    def derive(
        self,
        name: str,
        of: str | Derived,
        compute: Callable[..., Array] | None = None,
        **style: Any,
    ) -> None:
        """A field that is `compute(dx, dy, laplacian)` of the carried field `of`, at any zoom."""
        derived = of if isinstance(of, Derived) else Derived(of, 2, compute)  # type: ignore[arg-type]
        choose("carried field", derived.of, self.carried)
        self._claim(name, style)
        inputs = 3 if self.carried[derived.of].is_vector else self.dimension + 1
        self.derived[name] = replace(derived, inputs=inputs)

    def solve(
        self,
        name: str,
        compute: Callable[..., Any],
        vector: bool = False,
        along_x: bool = False,
        **style: Any,
    ) -> None:
        """A field that is not local: `compute(fields, fourier)` gives its values on a grid."""
        if name not in self.tracers:
            self.solved[name] = Solved(compute, (self.dimension,) * vector, along_x)
            self._style(name, style)

    def axial_style(self, name: str, symbol: str) -> dict[str, Any]:
        """Of a field that is a signed scalar in a plane, and shown by its length in space."""
        if self.dimension == 2:
            return {"label": f"{name} {symbol}", "signed": True}
        return {"label": f"{name} |{symbol}|"}

    # Checking arguments

    def scalar(
        self, key: str, data: Data | Scalar, unsteady: bool = False, sharp: bool = False
    ) -> Scalar:
        """Check a field that the user gave, and keep it for the run's record."""
        return self._kept(data, self._checked(data, key, unsteady, sharp))

    def vector(self, key: str, data: Any, unsteady: bool = False) -> list[Scalar]:
        parts = zip(self.axes, components(data, key, self.axes, unsteady), strict=True)
        return self._kept(
            data, [self._checked(p, f"{key} ({axis})", unsteady) for axis, p in parts]
        )

    def axial(self, key: str, data: Any, unsteady: bool = False) -> list[Scalar]:
        """The components of a curl or a potential: one in a plane, and three in space."""
        if self.dimension == 2:
            return [self.scalar(key, data, unsteady)]
        return self.vector(key, data, unsteady)

    def solenoidal(self, **given: Any) -> vectors.Solenoidal:
        """`given` holds, in this order, the curl, the potential, the vector and the mean."""
        curl, potential, vector, mean_key = given
        stated = given.pop(mean_key)
        chosen = [key for key, data in given.items() if data is not None]
        if len(chosen) > 1:
            raise InputError(
                f"{' and '.join(chosen)} describe the same field. Give only one of them."
            )
        field, parts = vectors.no_field(self.domain), []
        if chosen == [vector]:
            field = vectors.from_vector(self.vector(vector, given[vector]), vector, curl)
        elif chosen == [potential]:
            field = vectors.from_potential(parts := self.axial(potential, given[potential]), curl)
        elif chosen:
            field = vectors.from_curl(parts := self.axial(curl, given[curl]), curl)
        added = self.setting(mean_key, stated, next(iter(parts), None), (0.0,) * self.dimension)
        added = numbers(added, mean_key, self.dimension)
        self.keep(mean_key, stated, added)
        return field._replace(mean=point(np.add(field.mean, added)))

    def setting(self, key: str, stated: Any, field: Scalar | None, default: Any) -> Any:
        """What the user states, or else what the run that wrote the field's file had."""
        if stated is not None or field is None or key not in field.settings:
            return default if stated is None else stated
        value = field.settings[key]
        if value is None:
            note = f"{field.source} does not record its run's {key}. If it had one, give it."
        elif value.any():
            note = f"{key} = {value.tolist()} is taken from {field.source}."
        else:
            return default
        warnings.warn(note, InputWarning, stacklevel=2)
        return default if value is None else value

    def keep(self, key: str, passed: Any, checked: Any) -> None:
        """Record an argument in its checked form, unless a subclass has made it up."""
        if key in self.keywords() and self._call.get(key) is passed:
            self.arguments[key] = checked

    # What the rest of the package asks

    @classmethod
    def keywords(cls) -> list[str]:
        return list(cls.__signature__.parameters)

    def replaced(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""
        for key in changes.keys() - set(self.keywords()):
            raise InputError(f"the {self.name} model has no {key}.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they have been given
            return type(self)(**(self._call or self.arguments) | changes)

    @property
    def tracers(self) -> list[str]:
        return [name for name, carried in self.carried.items() if carried.passive]

    @property
    def active(self) -> list[str]:
        """The carried fields on which the flow may depend."""
        return [name for name, carried in self.carried.items() if not carried.passive]

    @property
    def frozen_damping(self) -> float:
        """The highest rate at which a field that does not diffuse decays."""
        return max((c.damping for c in self.carried.values() if not c.diffusivity), default=0.0)

    @property
    def given_by_field(self) -> dict[str | None, list[Scalar]]:
        """The given functions, under the field whose source each is, or else under None."""
        groups: dict[str | None, list[Scalar]] = {}
        for name, carried in self.carried.items():
            if (source := carried.source) is not None:
                groups[name] = [source] if isinstance(source, Scalar) else [*source.parts]
        owned = [part for parts in groups.values() for part in parts]
        others = [function for function in self.given if function not in owned]
        return groups | ({None: others} if others else {})

    def shown_order(self, name: str) -> int:
        """The most derivatives of a carried field that another of the model's fields has."""
        orders = [field.order for field in self.derived.values() if field.of == name]
        return max(orders) - self.carried[name].is_vector if orders else 0

    @property
    def field_names(self) -> list[str]:
        return list(
            dict.fromkeys([*self.active, *self.derived, *self.solved, *self.tracers, *MAP_FIELDS])
        )

    @property
    def gradients(self) -> dict[str, str]:
        """Every scalar has one, as NAME_gradient."""
        vectors = self.vector_fields
        scalars = [n for n in self.field_names if n not in vectors and not self.styles[n].is_map]
        return {f"{n}_gradient": n for n in scalars if f"{n}_gradient" not in self.field_names}

    @property
    def vector_fields(self) -> list[str]:
        shaped = [name for name, field in (self.derived | self.solved).items() if field.shape]
        return [name for name, carried in self.carried.items() if carried.is_vector] + shaped

    @property
    def component_fields(self) -> dict[str, tuple[str, int]]:
        """In three dimensions a vector's are fields too, as NAME_x and so on."""
        return {
            f"{name}_{axis}": (name, index)
            for name in (self.vector_fields if self.dimension == 3 else ())
            for index, axis in enumerate(self.axes)
            if f"{name}_{axis}" not in self.field_names
        }

    @property
    def flow_fields(self) -> list[str]:
        """What tells of the flow: the velocity, or in a phase space the fields along x."""
        return [name for name, field in self.solved.items() if field.along_x] or ["velocity"]

    @property
    def snapshot_fields(self) -> list[str]:
        return [*self.carried, *(name for name, field in self.derived.items() if not field.shape)]

    @property
    def field_lines(self) -> str | None:
        """The field whose contours are this model's field lines."""
        return next((style.lines for style in self.styles.values() if style.lines), None)

    def named_field(self, name: str) -> str:
        """Its proper spelling. Gradients and components are offered to one who seems to ask."""
        gradients = self.gradients if "grad" in str(name).lower() else ()
        parts = self.component_fields if re.search(r"[-_ ][xyz]\s*$", str(name).lower()) else ()
        return choose("field", name, [*self.field_names, *gradients, *parts])

    def named_fields(self, names: str | Iterable[str] | None) -> list[str]:
        listed = [names] if isinstance(names, str) else () if names is None else names
        return [self.named_field(name) for name in listed]

    def chosen_fields(self, names: list[str] | None) -> list[str]:
        """The named fields, or those that tell the model's story best, the most telling last."""
        if names:
            return self.named_fields(names)
        own = [n for n in self.field_names if self.styles[n].featured and n not in self.tracers]
        return [*own[:-1][:2], *self.tracers[:2], *own[-1:]] or self.field_names[:1]

    def part_names(self, name: str, is_vector: bool) -> list[str]:
        """What a file calls a field, or each of its components."""
        return [f"{name}_{axis}" for axis in self.axes] if is_vector else [name]

    def attributes(self, name: str) -> dict[str, Any]:
        """What a file says of a field."""
        return {"long_name": self.styles[name].label, **self.styles[name].settings}

    def _find_domain(self, size: Any, origin: Any) -> Domain:
        default = (4 * math.pi, 24.0) if self.is_phase_space else (2 * math.pi, 2 * math.pi)
        lengths = default if size is None else sides(size, "size", len(self.axes))
        corner = (0.0, -lengths[1] / 2) if self.is_phase_space else (0.0,) * len(lengths)
        domain = Domain(lengths, corner, self.axes, not self.is_phase_space)
        if origin is not None:
            domain = replace(domain, origin=numbers(origin, "origin", len(lengths)))
        if size is not None:
            return domain
        found, source = domain_of(arguments.gridded_in(self._call, self.axes), domain)
        found = found if origin is None else replace(found, origin=domain.origin)
        if found != domain:
            note = f"the domain is {found}, from the coordinates of {source}."
            warnings.warn(note, InputWarning, stacklevel=2)
        return found

    def _claim(self, name: str, style: Mapping[str, Any]) -> None:
        if name.lower() in map(str.lower, [*self.carried, *self.derived]):
            raise InputError(f"the {self.name} model has two fields named '{name}'; rename one.")
        self.solved.pop(name, None)
        self._style(name, style)

    def _style(self, name: str, style: Mapping[str, Any]) -> None:
        self.styles[name] = Style(**{"label": name, **style})
        self.styles.setdefault(f"{name}_gradient", Style(f"|∇ {self.styles[name].label}|"))
        for axis in self.axes if self.dimension == 3 else ():
            part = Style(f"{name.replace('_', ' ')}, {axis}", signed=True, key=style.get("key"))
            self.styles.setdefault(f"{name}_{axis}", part)

    def _checked(self, data: Any, setting: str, unsteady: bool, sharp: bool = False) -> Scalar:
        if isinstance(data, Scalar):
            return data
        scalar = Scalar(data, setting, self.domain, unsteady, sharp)
        if not sharp:  # for which a jump at the domain's edge is just one more sharp edge
            scalar.check_periodic()
        return scalar

    def _kept(self, data: Any, checked: Any) -> Any:
        if not isinstance(data, str | int | float):  # those a file can hold as they are
            self.arguments |= {key: checked for key, value in self._call.items() if value is data}
        return checked

    def _add_tracer(self, name: str, tracer: Any) -> dict[str, Any]:
        reserved = {*_RESERVED, *self.axes}
        if not re.fullmatch(r"[^\W\d_]\w*", str(name)) or name.lower() in reserved:
            raise InputError(
                f"a tracer cannot be named {name!r}. Use letters, digits and _, start with a "
                f"letter, and avoid {', '.join(sorted(reserved))}."
            )
        if self.dimension == 3 and name.lower().endswith(("_x", "_y", "_z")):
            raise InputError(f"a tracer cannot be named {name!r}: that ending marks a component.")
        parts = tracer if isinstance(tracer, Mapping) else {"initial": tracer}
        known = ("initial", "source", "diffusivity")
        parts = {choose("tracer key", key, known): parts[key] for key in parts}
        initial = self._checked(parts.get("initial", 0), f"tracer {name}", False, sharp=True)
        kept: dict[str, Any] = {"initial": initial}
        if "source" in parts:
            kept["source"] = self._checked(parts["source"], f"source of tracer {name}", True)
        if diffusivity := not_negative(parts.get("diffusivity", 0), f"diffusivity of {name}"):
            kept["diffusivity"] = diffusivity
        carried = Carried(
            initial.smooth_values() if diffusivity else initial.values,
            source=kept.get("source"),
            passive=True,
            exact=initial if initial.array is None else None,
            diffusivity=diffusivity,
        )
        self.carry(name, carried, key="t")
        return kept


def _brief(value: Any) -> str:
    if isinstance(value, Scalar):
        if value.formula is not None:
            return repr(value.formula.text)
        return "<function>" if value.array is None else _brief(value.array)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_brief, value))})"
    if getattr(value, "ndim", 0):
        return f"<{'x'.join(map(str, value.shape))} array>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)
