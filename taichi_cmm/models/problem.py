"""The fields of a model: how it declares them, and how the rest of the package finds them."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, choose, unknown
from ..grid import Array, Grid, Point
from ..inputs.data import Data, Scalar
from ..inputs.values import not_negative, positive
from ..inputs.values import vector as numbers
from .fields import Carried, Derived, Shifted, Solved, Style
from .given import Given

MAP_FIELDS = {
    "backward_map": Style("label grid", key="g", is_map=True),
    "ftle": Style("finite-time Lyapunov exponent", key="e"),
    "forward_map": Style("grid of destinations", key="g", is_map=True),
    "forward_ftle": Style("forward Lyapunov exponent", key="e"),
}
HYPERORDER = 2  # by default
_RESERVED = ("time", "component", "vorticity", "velocity", "speed", "backward_map", "ftle")


class Problem(Given):
    has_closure = False  # for each field that drives the flow, and is carried after this is set

    def __init__(
        self,
        *,
        tracers: Mapping[str, Any] | None = None,
        hyperorder: float = HYPERORDER,
        **domain: Any,
    ) -> None:
        super().__init__(**domain)
        self._hyperorder = positive(hyperorder, "hyperorder")
        self.carried: dict[str, Carried] = {}
        self.derived: dict[str, Derived] = {}
        self.solved: dict[str, Solved] = {}
        self.shifted_fields: dict[str, Shifted] = {}
        self.styles: dict[str, Style] = {}
        for name, style in MAP_FIELDS.items():
            self._style(name, vars(style))
        self.given: list[Scalar] = []  # functions that are evaluated as the run goes
        if not isinstance(tracers or {}, Mapping):
            raise InputError("tracers must map each tracer's name to its initial data.")
        if tracers:
            self.keep("tracers", tracers, {n: self._add_tracer(n, t) for n, t in tracers.items()})

    def carry(
        self,
        name: str,
        initial: Data | Scalar | Carried = 0.0,
        *,
        slope: Point = (),
        source: Data | None = None,
        damping: float = 0.0,
        diffusivity: float = 0.0,
        hyperdiffusivity: float = 0.0,
        exact: bool = False,
        zero_on: str = "",
        **style: Any,
    ) -> None:
        """A scalar with ∂t θ + u·∇θ = -u·slope + sources - damping θ + diffusivity Δθ.

        `source` is a given one. `exact` evaluates a formula at each point, in place of its spline.
        It is `zero_on` the walls of these axes, and nothing of it crosses any others.
        The style takes `label`, `signed`, `colormap` and `featured`.
        """
        if not isinstance(initial, Carried):
            scalar = self.scalar(name, initial, zero_on=zero_on)
            odd = "".join(self.axes[axis] for axis in scalar.odd_axes)
            feed = (
                None
                if source is None
                else self.scalar(f"source of {name}", source, True, zero_on=odd)
            )
            if not exact:
                scalar.check_seams(0, name)
            initial = Carried(
                scalar.smooth_values(),
                numbers(slope, f"slope of {name}", self.dimension) if np.size(slope) else (),
                source=feed,
                parity=scalar.parity,
                exact=scalar if exact and scalar.array is None else None,
                damping=not_negative(damping, f"damping of {name}"),
                diffusivity=not_negative(diffusivity, f"diffusivity of {name}"),
                hyperdiffusivity=not_negative(hyperdiffusivity, f"hyperdiffusivity of {name}"),
            )
        if initial.hyperdiffusivity:
            initial.hyperorder = initial.hyperorder or self._hyperorder
        initial.is_closed |= self.has_closure and not initial.passive
        self._claim(name, {"featured": True} | style)
        self.carried[name] = initial
        if not any(initial.slope):
            initial.slope = (0.0,) * self.dimension
        initial.parity = initial.parity or (1,) * self.dimension
        self._check_slope(name, initial)
        self.given += initial.source_parts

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
            self.shifted_fields.pop(name, None)
            self.solved[name] = Solved(compute, (self.dimension,) * vector, along_x)
            self._style(name, style)

    def _shift(self, name: str, shifted: Shifted, **style: Any) -> None:
        if name not in self.tracers:
            self.shifted_fields[name] = shifted
            self._style(name, style)

    def axial_style(self, name: str, symbol: str) -> dict[str, Any]:
        """Of a field that is a signed scalar in a plane, and shown by its length in space."""
        if self.dimension == 2:
            return {"label": f"{name} {symbol}", "signed": True}
        return {"label": f"{name} |{symbol}|"}

    @property
    def tracers(self) -> list[str]:
        return [name for name, carried in self.carried.items() if carried.passive]

    @property
    def active(self) -> list[str]:
        """The carried fields on which the flow may depend."""
        return [name for name, carried in self.carried.items() if not carried.passive]

    @property
    def diffusing_fields(self) -> dict[str, Carried]:
        return {name: field for name, field in self.carried.items() if field.diffuses}

    @property
    def frozen_fields(self) -> dict[str, Carried]:
        return {
            name: field for name, field in self.carried.items() if name not in self.diffusing_fields
        }

    @property
    def stirred(self) -> str | None:
        """The field on which a random force acts."""
        return next((name for name, field in self.carried.items() if field.stirring), None)

    @property
    def frozen_damping(self) -> float:
        return max((field.damping for field in self.frozen_fields.values()), default=0.0)

    @property
    def given_by_field(self) -> dict[str | None, list[Scalar]]:
        """The given functions, under the field whose source each is, or else under None."""
        groups: dict[str | None, list[Scalar]] = {
            name: field.source_parts for name, field in self.carried.items() if field.source_parts
        }
        owned = [part for parts in groups.values() for part in parts]
        others = [function for function in self.given if function not in owned]
        return groups | ({None: others} if others else {})

    def shown_order(self, name: str) -> int:
        """The most derivatives of a carried field that another of the model's fields has."""
        orders = [field.order for field in self.derived.values() if field.of == name]
        return max(orders) - self.carried[name].is_vector if orders else 0

    @property
    def field_names(self) -> list[str]:
        kinds = (
            self.active,
            self.derived,
            self.solved,
            self.shifted_fields,
            self.tracers,
            MAP_FIELDS,
        )
        return list(dict.fromkeys(itertools.chain(*kinds)))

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
        """A vector's are fields too, as NAME_x and so on."""
        return {
            f"{name}_{axis}": (name, index)
            for name in self.vector_fields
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

    def is_along_x(self, name: str) -> bool:
        return name in self.solved and self.solved[name].along_x

    def is_curve(self, name: str, grid: Grid) -> bool:
        """Whether a field varies only along the first axis of this grid."""
        return self.is_along_x(name) and (not grid.plane or grid.plane.right[0] == 1)

    def named_field(self, name: str) -> str:
        """Its proper spelling. Gradients and components are offered to one who seems to ask."""
        gradients = self.gradients if "grad" in str(name).lower() else ()
        parts = self.component_fields if re.search(r"[-_ ]v?[xyzv]\s*$", str(name).lower()) else ()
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
        walls = {"walls": self.domain.walled} if self.domain.walls else {}
        settings = self.styles[self.component_fields.get(name, (name,))[0]].settings
        return {"long_name": self.styles[name].label, "source": "taichi-cmm", **settings, **walls}

    def _check_slope(self, name: str, field: Carried) -> None:
        """Its background must have its parity."""
        for along, axis in itertools.product(
            np.flatnonzero(field.slope).tolist(), self.domain.walls
        ):
            if (field.parity[axis] < 0) != (axis == along):
                raise InputError(
                    f"the slope of {name} along {self.axes[along]} does not fit "
                    f"{self.domain.wall_name(axis, 0)}. A field with a slope is `zero_on` just the "
                    "walls across it. Otherwise, return -u·slope as a source."
                )

    def _claim(self, name: str, style: Mapping[str, Any]) -> None:
        if name.lower() in map(str.lower, [*self.carried, *self.derived]):
            raise InputError(f"the {self.name} model has two fields named '{name}'; rename one.")
        self.solved.pop(name, None)
        self.shifted_fields.pop(name, None)
        self._style(name, style)

    def _style(self, name: str, style: Mapping[str, Any]) -> None:
        for key in style.keys() - Style.__dataclass_fields__:
            raise unknown(f"style of {name},", key, Style.__dataclass_fields__)
        self.styles[name] = Style(**{"label": name, **style})
        self.styles.setdefault(f"{name}_gradient", Style(f"|∇ {self.styles[name].label}|"))
        for axis in self.axes:
            part = Style(f"{name.replace('_', ' ')}, {axis}", signed=True, key=style.get("key"))
            self.styles.setdefault(f"{name}_{axis}", part)

    def _add_tracer(self, name: str, tracer: Any) -> dict[str, Any]:
        reserved = {*_RESERVED, *"xy", *self.axes}
        if not re.fullmatch(r"[^\W\d_]\w*", str(name)) or name.lower() in reserved:
            raise InputError(
                f"a tracer cannot be named {name!r}. Use letters, digits and _, start with a "
                f"letter, and avoid {', '.join(sorted(reserved))}."
            )
        if self.dimension == 3 and name.lower().endswith(("_x", "_y", "_z")):
            raise InputError(f"a tracer cannot be named {name!r}: that ending marks a component.")
        parts = tracer if isinstance(tracer, Mapping) else {"initial": tracer}
        known = ("initial", "source", "diffusivity", "hyperdiffusivity", "hyperorder")
        parts = {choose("tracer key", key, known): parts[key] for key in parts}
        initial = self._checked(parts.get("initial", 0), f"tracer {name}", False, sharp=True)
        kept: dict[str, Any] = {"initial": initial}
        if "source" in parts:
            kept["source"] = self._checked(parts["source"], f"source of tracer {name}", True)
        checks = {
            "diffusivity": not_negative,
            "hyperdiffusivity": not_negative,
            "hyperorder": positive,
        }
        decay: Any = {
            k: check(parts[k], f"{k} of {name}") for k, check in checks.items() if k in parts
        }
        kept |= {key: value for key, value in decay.items() if value}
        exact = initial if initial.array is None else None
        carried = Carried(
            initial.values, source=kept.get("source"), passive=True, exact=exact, **decay
        )
        if carried.diffuses:
            carried.initial = initial.smooth_values()
        self.carry(name, carried, key="t")
        return kept
