"""What a model's constructor calls to declare its flows, its fields and its terms."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, choose
from ..grid import Array, Parity, Point
from ..inputs import vectors
from ..inputs.data import Data, Scalar
from ..inputs.values import not_negative, number, positive, sides
from ..inputs.values import vector as numbers
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, even, opposite
from .catalogue import FLOW_FIELDS, MAIN, MAP_FIELDS, Catalogue, Extent
from .fields import Carried, Combined, Derived, Energy, Fields, Solved
from .given import Given
from .tracers import Tracers

HYPERORDER = 2  # by default


class Declaring(Given):
    def __init__(
        self,
        *,
        tracers: Mapping[str, Any] | None = None,
        hyperorder: float = HYPERORDER,
        **domain: Any,
    ) -> None:
        super().__init__(**domain)
        self._hyperorder = positive(hyperorder, "hyperorder")
        self.catalogue = Catalogue(self.domain)
        self.carried = self.catalogue.carried
        if not isinstance(tracers or {}, Mapping):
            raise InputError("tracers must map each tracer's name to its initial data.")
        if tracers:
            self._keep("tracers", tracers, self._add_tracers(tracers))
        tangent = even(self.dimension, TANGENT)
        self.solve("velocity", _velocity, True, parity=tangent, label="speed |u|", key="u")
        if not self.is_phase_space:
            style = self._axial_style("stream function", "ψ")
            self.solve(
                "stream_function",
                _stream_function,
                self.dimension == 3,
                parity=opposite(tangent),
                **style,
            )

    def define_flow(
        self, name: str, *, size: Any = None, origin: Any = None, resolution: Any = 1.0
    ) -> None:
        """A flow with ranges or a grid of its own. Any other needs only to be named in `carry`.

        Args:
            name: As `carry` and `stream_function` know it.
            size: The lengths of its box. By default they are the model's.
            origin: The corner of that box.
            resolution: Its cells over those that the options give: a factor, or one for each axis.
        """
        catalogue = self.catalogue
        if not isinstance(name, str) or not re.fullmatch(r"\w+", name):
            raise InputError(f"a flow cannot be named {name!r}. Use letters, digits and _.")
        if name.lower().rpartition("_")[2] in (*self.axes, "gradient"):
            raise InputError(f"a flow cannot be named {name!r}: velocity_{name} has a meaning.")
        if name.lower() in map(str.lower, catalogue.flows):
            raise InputError(f"the flow '{name}' exists already. Define it before it is used.")
        if self.is_regional:
            raise InputError("a flow with land, open edges or longitudes carries only tracers.")
        domain = self.domain
        if size is not None:
            domain = replace(domain, size=sides(size, f"size of {name}", self.dimension))
        if origin is not None:
            domain = replace(domain, origin=numbers(origin, f"origin of {name}", self.dimension))
        factors = np.resize(resolution, self.dimension) if np.ndim(resolution) == 0 else resolution
        extent = Extent(domain, sides(list(factors), f"resolution of {name}", self.dimension))
        if not catalogue.flows and domain != self.domain:
            raise InputError(
                f"'{name}' is the first flow, so it has the model's own box. Give its size and "
                "origin to the model, or declare another flow before it."
            )
        catalogue.flows[name] = extent
        if name != MAIN or len(catalogue.flows) > 1:
            self._add_fields_of(name)

    def carry(
        self,
        name: str,
        initial: Data | Scalar | Carried = 0.0,
        *,
        flow: str | None = None,
        vector: bool = False,
        slope: Point = (),
        source: Data | None = None,
        damping: float = 0.0,
        diffusivity: float = 0.0,
        hyperdiffusivity: float = 0.0,
        exact: bool = False,
        zero_on: str = "",
        energy: Energy = None,
        conjugate: Callable[[Fields], Array] | None = None,
        **style: Any,
    ) -> None:
        """A scalar with ∂t θ + u·∇θ = -u·slope + sources - damping θ + diffusivity Δθ.

        u is the velocity of its `flow`, by default the first. A `vector` has no divergence, and is
        stretched by the flow as a magnetic field is. `source` is a given one. `exact` evaluates a
        formula at each point, in place of its spline. It is `zero_on` the walls of these axes, and
        nothing of it crosses any others. A mode holds the energy `k**energy |θ|² / 2`.
        If the energy couples fields, `conjugate(fields)` is the spectrum of its derivative by θ.
        The style takes `label`, `signed`, `colormap`, `featured` and `key`.
        """
        catalogue = self.catalogue
        if isinstance(initial, Carried):
            field = initial
        else:
            self._require_flow(flow)
            if vector and (np.size(slope) or source is not None or exact or zero_on):
                raise InputError(
                    f"{name} is a vector: it takes no slope, source, exact or zero_on."
                )
            field = replace(
                self._vector_field(name, initial, flow)
                if vector
                else self._scalar_field(name, initial, flow, source, exact, zero_on),
                flow=flow,
                slope=numbers(slope, f"slope of {name}", self.dimension) if np.size(slope) else (),
                damping=not_negative(damping, f"damping of {name}"),
                diffusivity=not_negative(diffusivity, f"diffusivity of {name}"),
                hyperdiffusivity=not_negative(hyperdiffusivity, f"hyperdiffusivity of {name}"),
                energy=energy,
                conjugate=conjugate,
            )
        if not field.passive:  # a tracer is declared before the flow that it names
            self._require_flow(field.flow)
        if field.hyperdiffusivity:
            field.hyperorder = field.hyperorder or self._hyperorder
        if not any(field.slope):
            field.slope = (0.0,) * self.dimension
        field.parity = tuple(field.parity) or (1,) * self.dimension
        catalogue.claim(name, {"featured": True} | style)
        catalogue.carried[name] = field
        catalogue.given += field.source_parts
        for term in catalogue.terms:
            term.declare(name, field)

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
        self.catalogue.claim(name, style)
        inputs = 3 if self.carried[derived.of].is_vector else self.dimension + 1
        self.catalogue.derived[name] = replace(derived, inputs=inputs)

    def combine(self, name: str, weights: Mapping[str, float], **style: Any) -> None:
        """A weighted sum of scalars, at any zoom. They may be solved, or move with any flows."""
        catalogue = self.catalogue
        if not isinstance(weights, Mapping) or not weights:
            raise InputError(f'{name} needs a weight for each field, as in {{"a": 1, "b": -1}}.')
        catalogue.require_no_tracer(name)
        scalars = [own for own in catalogue.gradients.values() if own not in (name, *MAP_FIELDS)]
        weights = {
            choose(f"scalar to combine into {name},", part, scalars): number(
                weight, f"weight of {part}"
            )
            for part, weight in weights.items()
        }
        catalogue.domain_of(*weights)
        catalogue.add_combined(name, Combined(weights), style)

    def solve(
        self,
        name: str,
        compute: Callable[..., Any],
        vector: bool = False,
        along_x: bool = False,
        parity: Parity = (),
        **style: Any,
    ) -> None:
        """A field that is not local: `compute(fields, fourier)` gives its values on a grid."""
        solved = Solved(compute, (self.dimension,) * vector, along_x, parity)
        self.catalogue.add_solved(name, solved, style)
        self._look_for_own_code()

    def _look_for_own_code(self) -> None:
        """After each declaration that may bring some."""

    def _require_flow(self, name: str | None) -> None:
        flows = self.catalogue.flows
        if name not in flows and (name is not None or not flows):
            self.define_flow(MAIN if name is None else name)

    def _add_fields_of(self, flow: str) -> None:
        catalogue = self.catalogue
        for plain in (name for name in FLOW_FIELDS if name in catalogue.styles):
            name, style = f"{plain}_{flow}", catalogue.styles[plain]
            catalogue.require_no_tracer(name)
            if name in catalogue.carried or name in catalogue.derived:
                continue
            catalogue.of_flows[name] = plain, flow
            catalogue.add_style(name, vars(style) | {"label": f"{style.label}, flow {flow}"})
            if plain in catalogue.solved:
                compute = _velocity if plain == "velocity" else _stream_function
                own = functools.partial(compute, flow=flow)
                catalogue.solved[name] = replace(catalogue.solved[plain], compute=own)

    def _scalar_field(
        self,
        name: str,
        data: Data | Scalar,
        flow: str | None,
        source: Data | None,
        exact: bool,
        zero_on: str,
    ) -> Carried:
        domain = self.catalogue.extents[self.catalogue.named_flow(flow)].domain
        scalar = self._scalar(name, data, zero_on=zero_on, domain=domain)
        odd, given = "".join(self.axes[axis] for axis in scalar.odd_axes), None
        if source is not None:
            given = self._scalar(f"source of {name}", source, True, zero_on=odd, domain=domain)
        if not exact:
            scalar.check_seams(0, name)
        formula = scalar if exact and scalar.array is None else None
        return Carried(scalar.smooth_values(), source=given, parity=scalar.parity, exact=formula)

    def _vector_field(self, name: str, data: Any, flow: str | None) -> Carried:
        domain = self.catalogue.extents[self.catalogue.named_flow(flow)].domain
        if self.dimension != 3 or domain != self.domain:
            raise InputError(
                f"{name} can be a vector only in a volume, and in the model's own box. In a plane, "
                "carry its potential."
            )
        field = vectors.from_vector(self._vector(name, data, is_tangent=True), name, name)
        return Carried(field.potential, mean=field.mean, parity=even(3, TANGENT))

    def _axial_style(self, name: str, symbol: str) -> dict[str, Any]:
        """Of a field that is a signed scalar in a plane, and shown by its length in space."""
        if self.dimension == 2:
            return {"label": f"{name} {symbol}", "signed": True}
        return {"label": f"{name} |{symbol}|"}

    def _add_tracers(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Returns what a run's record keeps of them."""
        tracers = Tracers(self, given)
        for name, field in tracers.fields.items():
            self.carry(name, field, key="t")
        self.catalogue.networks += tracers.networks
        return tracers.kept


def _velocity(fields: Fields, fourier: Fourier, flow: str | None = None) -> Array:
    return fields.fourier_of(flow).inverse(
        fields.velocity(flow), parity=even(fourier.grid.dimension, TANGENT)
    )


def _stream_function(fields: Fields, fourier: Fourier, flow: str | None = None) -> Array:
    own = fields.fourier_of(flow)
    spectrum = biot_savart.potential(own, own.curl(fields.velocity(flow)))
    return own.inverse(spectrum, parity=opposite(even(own.grid.dimension, TANGENT)))
