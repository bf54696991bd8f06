"""What a user gives a model: its domain and its arguments, checked and kept for the record."""

import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from ..errors import InputError, InputWarning, unknown, warn
from ..grid import Axes, Domain, Parity, Point, point
from ..inputs import arguments, vectors, walls
from ..inputs.clock import Clock
from ..inputs.coast import Coast
from ..inputs.data import Data, Scalar, components, labelled
from ..inputs.extent import domain_of
from ..inputs.functions import AlongX
from ..inputs.gridded import Image
from ..inputs.reaction import Reaction
from ..inputs.records import Records
from ..inputs.values import axes_of, is_labelled, is_sequence, sides
from ..inputs.values import vector as numbers
from ..spectral.parity import FREE, TANGENT, even, of_component, opposite


class Given:
    name: ClassVar[str]
    axes: Axes = "xy"
    valid_dimensions: ClassVar[tuple[int, ...]] = (2,)  # in which its equations are written
    is_phase_space: ClassVar[bool] = False  # all coordinates but the first are velocities
    keywords_along_x: ClassVar[tuple[str, ...]] = ()  # their files hold lines, not fields
    keywords_by_layer: ClassVar[tuple[str, ...]] = ()  # their lists are no vectors
    keywords_in_time: ClassVar[tuple[str, ...]] = ()  # their files may hold a series
    clock = Clock()
    coast: Coast | None = None
    __signature__: ClassVar[inspect.Signature]
    arguments: dict[str, Any]  # enough to make it again
    _call: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls.__signature__ = arguments.merged_signature(cls)

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        self._call = dict(zip(cls.keywords(), positional, strict=False)) | keywords
        if not is_built_in(cls.__init__):  # its defaults may be edited before a run is resumed
            self._call = arguments.defaults(cls.__init__) | self._call
        self.arguments = dict(self._call)
        return self

    def __init__(
        self, *, size: Any = None, origin: Point | None = None, walls: Any = None, **unexpected: Any
    ) -> None:
        if unexpected:
            raise unknown(f"{self.name} setting", min(unexpected), self.keywords())
        self.axes = axes_of(size, self.axes)
        if len(self.axes) not in self.valid_dimensions:
            kind = {2: "two", 3: "three"}[self.valid_dimensions[0]]
            raise InputError(
                f"the {self.name} model is {kind}-dimensional, so its size needs {kind} entries, "
                f"not {size!r}. A class says in `valid_dimensions` which it is written for."
            )
        self.dimension, self.domain = len(self.axes), self._find_domain(size, origin, walls)
        self.size, self.origin = self.domain.size, self.domain.origin
        self._keep("size", size, self.size)
        self._keep("origin", origin, self.origin)
        self._keep("walls", walls, self.domain.walled or None)

    def __repr__(self) -> str:
        shown = (
            f"{key}={_brief(value)}" for key, value in self.arguments.items() if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_call": {}}  # it may hold open files

    @property
    def is_regional(self) -> bool:
        """Whether its domain is no plain box, but has land, open edges or longitudes."""
        return bool(self.coast or self.domain.open or self.domain.is_spherical)

    @classmethod
    def keywords(cls) -> list[str]:
        return list(cls.__signature__.parameters)

    def replaced(self, **changes: Any) -> Self:
        """The same model with some arguments changed."""
        if extra := changes.keys() - set(self.keywords()):
            raise InputError(f"the {self.name} model has no {min(extra)}.")
        # Its warnings have been given.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return type(self)(**(self._call or self.arguments) | changes)

    def _scalar(
        self,
        key: str,
        data: Data | Scalar,
        unsteady: bool = False,
        sharp: bool = False,
        zero_on: str = "",
        domain: Domain | None = None,
    ) -> Scalar:
        """Check a field that the user gave, and keep it for the run's record.

        It is `zero_on` the walls of these axes, and has no slope across any others.
        """
        odd = walls.walled_axes(zero_on, "zero_on", self.axes)
        parity = tuple(-1 if axis in odd else 1 for axis in range(self.dimension))
        return self._kept(data, self._checked(data, key, unsteady, sharp, parity, False, domain))

    def along_x(self, key: str, data: Any, unsteady: bool = False) -> Scalar:
        """Likewise, a field that depends on the first coordinate alone."""
        field = (
            data
            if isinstance(data, Scalar)
            else Scalar(self._spread(key, data, unsteady), key, self.domain, unsteady)
        )
        varies = (
            field.array is not None and np.ptp(field.array.reshape(len(field.array), -1), 1).any()
        )
        if varies or (field.formula and field.formula.variables - {self.axes[0], "t"}):
            raise InputError(f"{key} may depend only on {self.axes[0]}{' and t' * unsteady}.")
        field.require(field.check_periodic)
        field.is_along_x = True
        return self._kept(data, field)

    def _vector(
        self, key: str, data: Any, unsteady: bool = False, is_tangent: bool = False
    ) -> list[Scalar]:
        """The components of a force or a flow. One that `is_tangent` must not cross the walls."""
        parts = self._components(
            key, data, unsteady, even(self.dimension, TANGENT if is_tangent else FREE), is_tangent
        )
        if is_tangent:
            walls.require_tangent(parts, key, is_potential=False)
        return parts

    def _axial(
        self, key: str, data: Any, unsteady: bool = False, is_tangent: bool = False
    ) -> list[Scalar]:
        """The components of a curl or a potential: one in a plane, and three in space.

        If it `is_tangent`, its curl must not cross the walls.
        """
        odd = opposite(even(self.dimension, TANGENT if is_tangent else FREE))
        if self.dimension == 2:
            parts = [self._kept(data, self._checked(data, key, unsteady, False, odd, is_tangent))]
        else:
            parts = self._components(key, data, unsteady, odd, is_tangent)
        if is_tangent:
            walls.require_tangent(parts, key, is_potential=True)
        return parts

    def _solenoidal(self, **given: Any) -> vectors.Solenoidal:
        """`given` holds, in this order, the curl, the potential, the vector, the mean that is
        held, and perhaps one that is not."""
        curl, potential, vector, *mean_keys = given
        stated = {key: given.pop(key) for key in mean_keys}
        chosen = [key for key, data in given.items() if data is not None]
        if len(chosen) > 1:
            raise InputError(
                f"{' and '.join(chosen)} describe the same field. Give only one of them."
            )
        field, parts = vectors.no_field(self.domain), []
        if chosen == [vector]:
            field = vectors.from_vector(
                self._vector(vector, given[vector], False, True), vector, curl
            )
        elif chosen == [potential]:
            parts = self._axial(potential, given[potential], is_tangent=True)
            field = vectors.from_potential(parts, curl)
        elif chosen:
            field = vectors.from_curl(parts := self._axial(curl, given[curl]), curl)
        means = []
        for key, value in stated.items():
            mean = self._setting(key, value, next(iter(parts), None), (0.0,) * self.dimension)
            means.append(mean := numbers(mean, key, self.dimension))
            walls.require_along(mean, key, self.domain)
            if key == mean_keys[0] or any(mean):
                self._keep(key, value, mean)
        return field._replace(mean=point(np.sum([field.mean, *means], 0)), held=means[0])

    def _setting(self, key: str, stated: Any, field: Scalar | None, default: Any) -> Any:
        """What the user states, or else what the run that wrote the field's file had."""
        if stated is not None or field is None or key not in field.settings:
            return default if stated is None else stated
        value = field.settings[key]
        if value is None:
            note = f"{field.source} does not record its run's {key}. If it had one, give it."
        elif (value := np.squeeze(value)).any():
            note = f"{key} = {value.tolist()} is taken from {field.source}."
        else:
            return default
        warn(note)
        return default if value is None else value

    def _keep(self, key: str, passed: Any, checked: Any) -> None:
        """Record an argument in its checked form, unless a subclass has made it up."""
        if key in self.keywords() and self._call.get(key) is passed:
            self.arguments[key] = checked

    def _find_domain(self, size: Any, origin: Any, walled: Any) -> Domain:
        speeds = (24.0,) * (len(self.axes) - 1)
        default = (4 * math.pi, *speeds) if self.is_phase_space else (2 * math.pi, 2 * math.pi)
        lengths = default if size is None else sides(size, "size", len(self.axes))
        corner = (0.0, *(-side / 2 if self.is_phase_space else 0.0 for side in lengths[1:]))
        if self.is_phase_space and origin is not None and np.size(origin) == 1:
            origin = (origin[0] if is_sequence(origin) else origin, *corner[1:])
        domain = Domain(lengths, corner, self.axes, not self.is_phase_space)
        if walled is not None:
            domain = replace(domain, walls=walls.walled_axes(walled, "walls", self.axes))
        if domain.walls and self.is_phase_space:
            raise InputError(f"the {self.name} model has no walls: its space is periodic.")
        if origin is not None:
            domain = replace(domain, origin=numbers(origin, "origin", len(lengths)))
        if size is not None:
            return domain
        found, source = domain_of([*arguments.labelled_in(self._call, self.axes)], domain)
        found = found if origin is None else replace(found, origin=domain.origin)
        if found != domain:
            note = f"the domain is {found}, from the coordinates of {source}."
            warn(note)
        return found

    def _spread(self, key: str, data: Any, unsteady: bool) -> Any:
        """What is given along x, as data for the whole domain."""
        if callable(data):
            return AlongX(data, key, unsteady)
        if not is_labelled(data) and (not is_sequence(data) or np.squeeze(data).ndim != 1):
            return data
        line = labelled(data, key, self.axes[:1])
        if line.attrs.get("endpoint"):
            line = line.assign_attrs(endpoint=self.axes[0])
        return line.expand_dims(dict.fromkeys(self.axes[1:], 4))

    def _components(
        self, key: str, data: Any, unsteady: bool, parity: Parity, vanishes: bool
    ) -> list[Scalar]:
        parts = [
            self._checked(
                part,
                f"{key} ({self.axes[n]})",
                unsteady,
                False,
                of_component(parity, n),
                vanishes,
            )
            for n, part in enumerate(components(data, key, self.axes, unsteady))
        ]
        return self._kept(data, parts)

    def _checked(
        self,
        data: Any,
        setting: str,
        unsteady: bool,
        sharp: bool = False,
        parity: Parity = (),
        vanishes: bool = False,
        domain: Domain | None = None,
    ) -> Scalar:
        if isinstance(data, Scalar):
            return data
        scalar = Scalar(data, setting, domain or self.domain, unsteady, sharp, parity, vanishes)
        if not sharp:  # for which a jump at the domain's edge is just one more sharp edge
            scalar.require(scalar.check_periodic)
            scalar.require(scalar.check_held)
        return scalar

    def _kept(self, data: Any, checked: Any) -> Any:
        if not isinstance(data, str | int | float):  # those a file can hold as they are
            self.arguments |= {key: checked for key, value in self._call.items() if value is data}
        return checked


def is_built_in(definition: Any) -> bool:
    """Whether a class or a method comes with the package, so that a run can store just its name."""
    return str(definition.__module__).startswith("taichi_cmm.")


def _brief(value: Any) -> str:
    if isinstance(value, Records | Image):
        return f"<{type(value).__name__.lower()}>"
    if isinstance(value, Reaction):
        return repr(text) if isinstance(text := value.storable(), str) else "<function>"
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
