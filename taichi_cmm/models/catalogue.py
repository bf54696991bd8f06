"""All that a model has declared, and how the rest of the package finds it."""

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError, choose, unknown
from ..grid import Domain, Grid, Point
from ..inputs.data import Scalar
from ..spectral.parity import FREE, Parities, even, listed, of_kind
from .fields import Carried, Combined, Derived, Solved, Style
from .reactions import Network

if TYPE_CHECKING:
    from .terms import Term

MAIN = "main"  # the flow of a model that names none
MAP_FIELDS = {
    "backward_map": Style("label grid", key="g", is_map=True),
    "ftle": Style("backward Lyapunov exponent", is_sequential=True, key="e"),
    "forward_map": Style("grid of destinations", key="g", is_map=True),
    "forward_ftle": Style("forward Lyapunov exponent", is_sequential=True, key="e"),
}
FLOW_FIELDS = ("velocity", "stream_function", *MAP_FIELDS)  # each flow has its own


class Extent(NamedTuple):
    """Where a flow is solved."""

    domain: Domain
    resolution: Point  # its cells along each axis, over those that the options give


class Catalogue:
    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.flows: dict[str, Extent] = {}
        self.carried: dict[str, Carried] = {}
        self.derived: dict[str, Derived] = {}
        self.solved: dict[str, Solved] = {}
        self.combined: dict[str, Combined] = {}
        self.slopes: dict[str, Point] = {}  # of the backgrounds of fields that are not carried
        self.styles: dict[str, Style] = {}
        self.terms: list[Term] = []
        self.networks: list[Network] = []  # of tracers that react
        self.unmeasured: list[str] = []  # tracers that have no columns
        self.given: list[Scalar] = []  # functions that are evaluated as the run goes
        # The plain name and the flow of fields such as `ftle_lower`. A plain one is the first's.
        self.of_flows: dict[str, tuple[str, str]] = {}
        self.also_stored: list[str] = []  # solved or combined fields that a snapshot has
        self.unreadable: dict[str, InputError] = {}  # fields of a stored run that need its class
        for name, style in MAP_FIELDS.items():
            self.add_style(name, vars(style))

    # Flows

    @property
    def extents(self) -> dict[str, Extent]:
        """Of every flow, the first one first."""
        return self.flows or {MAIN: Extent(self.domain.padded, (1.0,) * self.domain.dimension)}

    def box_of(self, flow: str | None) -> Domain:
        """What a user sees of a flow's extent: all but the margins beyond open edges."""
        extent = self.extents[self.named_flow(flow)]
        return self.domain if self.domain.open else extent.domain

    def named_flow(self, name: str | None) -> str:
        return next(iter(self.flows), MAIN) if name is None else choose("flow", name, self.extents)

    def flow_of(self, name: str) -> str:
        """The flow in whose domain a field lies."""
        name = self.component_fields.get(name, (name,))[0]
        name = self.gradients.get(name, name)
        if name in self.derived:
            name = self.derived[name].of
        if name in self.carried:
            return self.named_flow(self.carried[name].flow)
        if len(flows := {*map(self.flow_of, self.carried_parts(name))}) == 1:
            return flows.pop()
        return self.named_flow(self.of_flows.get(name, ("", None))[1])

    def carried_parts(self, name: str) -> list[str]:
        """The carried fields of which a scalar is made at each point."""
        if name in self.combined:
            return [
                found for part in self.combined[name].weights for found in self.carried_parts(part)
            ]
        name = self.derived[name].of if name in self.derived else name
        return [name] if name in self.carried else []

    def domain_of(self, *names: str) -> Domain:
        """Of fields that are wanted on one grid."""
        domains = [self.box_of(self.flow_of(name)) for name in names] or [self.domain]
        if len(set(map(str, domains))) > 1:
            raise InputError(f"{' and '.join(names)} have different ranges. Ask for each alone.")
        return domains[0]

    def axes_of(self, name: str) -> list[str]:
        """An axis along which a field has a range of its own is named after its flow."""
        flow = self.flow_of(name)
        own, first = (
            zip(d.origin, d.size, strict=True) for d in (self.domain_of(name), self.domain)
        )
        ranges = zip(self.domain.axes, own, first, strict=True)
        return [axis if mine == usual else f"{axis}_{flow}" for axis, mine, usual in ranges]

    def use_images(self) -> Domain:
        self.domain = replace(self.domain, has_images=True)
        for name, (domain, resolution) in self.flows.items():
            self.flows[name] = Extent(replace(domain, has_images=True), resolution)
        return self.domain

    def parity_of(self, name: str) -> Parities | None:
        """None for a field that comes with its images."""
        dimension = self.domain.dimension
        if name in self.carried:
            return self.carried[name].parity
        if name in self.solved:
            return self.solved[name].parity or None
        if field := self.derived.get(name):
            return field.parities(self.carried[field.of])
        if name in self.component_fields:
            whole, index = self.component_fields[name]
            return (own := self.parity_of(whole)) and listed(own, dimension)[index]
        parts = self.combined[name].weights if name in self.combined else ()
        if scalar := self.gradients.get(name) or next(iter(parts), None):
            return of_kind(listed(self.parity_of(scalar) or even(dimension), 1)[0], FREE)
        return even(dimension)

    def slope_of(self, name: str) -> Point:
        """Of a scalar's uniform background, which its values leave out."""
        if name in self.carried:
            return self.carried[name].slope
        return self.slopes.get(name, (0.0,) * self.domain.dimension)

    def plain_name(self, name: str) -> str:
        """`ftle` for `ftle_lower`."""
        return self.of_flows.get(name, (name,))[0]

    # Carried fields

    @property
    def tracers(self) -> list[str]:
        return [name for name, field in self.carried.items() if field.passive]

    @property
    def active(self) -> list[str]:
        """The carried fields on which the flow may depend."""
        return [name for name, field in self.carried.items() if not field.passive]

    @property
    def diffusing(self) -> dict[str, Carried]:
        return {name: field for name, field in self.carried.items() if field.diffuses}

    @property
    def frozen(self) -> dict[str, Carried]:
        return {name: field for name, field in self.carried.items() if not field.diffuses}

    @property
    def given_by_field(self) -> dict[str | None, list[Scalar]]:
        """The given functions, under the field whose source each is, or else under None."""
        groups: dict[str | None, list[Scalar]] = {
            name: field.source_parts for name, field in self.carried.items() if field.source_parts
        }
        owned = [part for parts in groups.values() for part in parts]
        others = [function for function in self.given if function not in owned]
        return groups | ({None: others} if others else {})

    def network_of(self, name: str) -> Network | None:
        return next((network for network in self.networks if name in network.names), None)

    def shown_order(self, name: str) -> int:
        """The most derivatives of a carried field that another of the model's fields has."""
        orders = [field.order for field in self.derived.values() if field.of == name]
        return max(orders) - self.carried[name].is_vector if orders else 0

    # Names

    @property
    def field_names(self) -> list[str]:
        kinds = self.active, self.derived, self.solved, self.combined, self.tracers, MAP_FIELDS
        return list(dict.fromkeys(itertools.chain(*kinds, self.of_flows)))

    @property
    def gradients(self) -> dict[str, str]:
        """Every scalar has one, as NAME_gradient."""
        names, vectors = self.field_names, self.vector_fields
        scalars = [n for n in names if n not in vectors and not self.styles[n].is_map]
        return {f"{n}_gradient": n for n in scalars if f"{n}_gradient" not in names}

    @property
    def vector_fields(self) -> list[str]:
        shaped = [name for name, field in (self.derived | self.solved).items() if field.shape]
        return [name for name, carried in self.carried.items() if carried.is_vector] + shaped

    @property
    def component_fields(self) -> dict[str, tuple[str, int]]:
        """A vector's are fields too, as NAME_x and so on."""
        names = self.field_names
        return {
            f"{name}_{axis}": (name, index)
            for name in self.vector_fields
            for index, axis in enumerate(self.domain.axes)
            if f"{name}_{axis}" not in names
        }

    @property
    def flow_fields(self) -> list[str]:
        """What tells of the flow: the velocity, or in a phase space the fields along x."""
        return [name for name, field in self.solved.items() if field.along_x] or ["velocity"]

    @property
    def snapshot_fields(self) -> list[str]:
        scalars = (name for name, field in self.derived.items() if not field.shape)
        return [*self.carried, *scalars, *self.also_stored]

    @property
    def field_lines(self) -> str | None:
        """The field whose contours are this model's field lines."""
        return next((style.lines for style in self.styles.values() if style.lines), None)

    def is_along_x(self, name: str) -> bool:
        return name in self.solved and self.solved[name].along_x

    def is_curve(self, name: str, grid: Grid) -> bool:
        """Whether a field varies only along the first axis of this grid."""
        return self.is_along_x(name) and (not grid.plane or grid.plane.right[0] == 1)

    def named_field(self, name: str, flow: str | None = None) -> str:
        """Its proper spelling. Gradients and components are offered to one who seems to ask."""
        if name in self.unreadable:
            raise self.unreadable[name]
        gradients = self.gradients if "grad" in str(name).lower() else ()
        parts = self.component_fields if re.search(r"[-_ ]v?[xyzv]\s*$", str(name).lower()) else ()
        known, flow = [*self.field_names, *gradients, *parts], self.named_flow(flow)
        # Each flow's own field also answers to its name without the flow's.
        own = {
            re.sub(rf"_{flow}(?=(_gradient|_v?[xyzv])?$)", "", other): other
            for other in known
            if other not in self.tracers
        }
        name = choose("field", name, dict.fromkeys([*known, *own]))
        is_plain = name in known and (flow == self.named_flow(None) or not self._is_of_flow(name))
        return name if is_plain else own.get(name, name)

    def _is_of_flow(self, name: str) -> bool:
        whole = self.component_fields.get(name, (self.gradients.get(name, name),))[0]
        return whole in FLOW_FIELDS

    def named_fields(self, names: str | Iterable[str] | None, flow: str | None = None) -> list[str]:
        listed = [names] if isinstance(names, str) else () if names is None else names
        return [self.named_field(name, flow) for name in listed]

    def tracked_fields(self, names: str | Iterable[str] | None, flow: str | None) -> list[str]:
        """Those that a flow's particles record."""
        found, flow = self.named_fields(names, flow), self.named_flow(flow)
        for name in found:
            if self.domain_of(name) != self.box_of(flow) and not self.is_along_x(name):
                raise InputError(
                    f"{name} has other ranges than the flow '{flow}', which moves the particles. "
                    f"Give them the flow '{self.flow_of(name)}'."
                )
        return found

    def chosen_fields(self, names: list[str] | None, flow: str | None = None) -> list[str]:
        """The named fields, or those that tell the model's story best, the most telling last."""
        if names:
            return self.named_fields(names, flow)
        shown = [
            n for n in self.field_names if flow is None or self.flow_of(n) == self.named_flow(flow)
        ]
        tracers = [name for name in self.tracers if name in shown]
        own = [name for name in shown if self.styles[name].featured and name not in tracers]
        return [*own[:-1][:2], *tracers[:2], *own[-1:]] or shown[:1]

    def part_names(self, name: str, is_vector: bool) -> list[str]:
        """What a file calls a field, or each of its components."""
        return [f"{name}_{axis}" for axis in self.domain.axes] if is_vector else [name]

    def attributes(self, name: str) -> dict[str, Any]:
        """What a file says of a field."""
        walls = {"walls": self.domain.walled} if self.domain.walls else {}
        settings = self.styles[self.component_fields.get(name, (name,))[0]].settings
        return {"long_name": self.styles[name].label, "source": "taichi-cmm", **settings, **walls}

    # Declaring

    def claim(self, name: str, style: Mapping[str, Any]) -> None:
        """A name for a carried or a derived field, which replaces any other kind."""
        if name.lower() in map(str.lower, [*self.carried, *self.derived]):
            raise InputError(f"the model has two fields named '{name}'; rename one.")
        for replaced in (self.solved, self.combined, self.of_flows):
            replaced.pop(name, None)
        self.add_style(name, style)

    def require_no_tracer(self, *names: str) -> None:
        """A tracer may take a solved field's name, unless other fields are made of that."""
        for name in {*names} & {*self.tracers}:
            raise InputError(f"the model has two fields named '{name}'; rename the tracer.")

    def add_solved(self, name: str, solved: Solved, style: Mapping[str, Any]) -> None:
        if name not in self.tracers:
            self.combined.pop(name, None)
            self.solved[name] = solved
            self.add_style(name, style)

    def add_combined(self, name: str, combined: Combined, style: Mapping[str, Any]) -> None:
        """It takes the place of a field of that name, unless that is a tracer."""
        if name not in self.tracers:
            for replaced in (self.carried, self.derived, self.solved):
                replaced.pop(name, None)
            self.combined[name] = combined
            self.add_style(name, style)

    def add_style(self, name: str, style: Mapping[str, Any]) -> None:
        for key in style:
            if key not in Style.__dataclass_fields__:
                raise unknown(f"style of {name},", key, Style.__dataclass_fields__)
        self.styles[name] = Style(**{"label": name, **style})
        self.styles.setdefault(f"{name}_gradient", Style(f"|∇ {self.styles[name].label}|"))
        for axis in self.domain.axes:
            part = Style(f"{name.replace('_', ' ')}, {axis}", signed=True, key=style.get("key"))
            self.styles.setdefault(f"{name}_{axis}", part)
