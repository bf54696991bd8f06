"""Incompressible MHD: the vorticity gains ∇×(j×B), and ∂t B = ∇×(u×B) + η ΔB.

In a plane that source is B·∇j, and what is carried is the potential, ∂t a + u·∇a = η Δa.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..grid import Array, Point
from ..inputs.values import Option, not_negative, switch
from ..inputs.vectors import VectorSource
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .base import Carried, Derived, Fields
from .euler import Euler
from .helicity import restoring_torque


class MHD(Euler):
    """Takes what `Euler` does, and one of `potential`, `current` and `magnetic_field`."""

    name = "mhd"
    measured: tuple[str, ...] = ("vorticity", "potential", "current", "magnetic_field")
    invariants: tuple[str, ...] = ("total_energy", "cross_helicity", "squared_potential")
    has_force = True
    options: ClassVar = {
        "keep_helicity": Option(
            switch, "MHD: on: put back the cross helicity that the filter leaks"
        ),
        "force": Option.among(
            ("filtered", "paper"), "MHD: filter the force, or B as the paper does"
        ),
    }
    defaults: Mapping[str, Any] = {"force": "filtered"}
    presets: ClassVar = {"paper": {"force": "paper", "keep_helicity": False}}

    def __init__(
        self,
        *,
        potential: Any = None,
        current: Any = None,
        magnetic_field: Any = None,
        mean_field: Point | None = None,
        resistivity: float = 0.0,
        potential_forcing: Any = None,
        **fluid: Any,
    ) -> None:
        super().__init__(**fluid)
        field = self.solenoidal(
            current=current,
            potential=potential,
            magnetic_field=magnetic_field,
            mean_field=mean_field,
        )
        self.mean_field = field.mean
        eta = not_negative(resistivity, "resistivity")
        self._flux = Carried(field.potential, diffusivity=eta)
        if potential_forcing is not None:
            parts = self.axial("potential_forcing", potential_forcing, unsteady=True)
            self._flux.source = VectorSource(parts, True) if len(parts) > 1 else parts[0]
            self.invariants = ()
        self._flux_name = self._carry_field()
        topological = ("squared_potential", "magnetic_helicity")
        if eta:
            self.dissipates("cross_helicity", *topological)
        if any(field.mean):
            self.invariants = tuple(k for k in self.invariants if k not in topological)

    def _carry_field(self) -> str:
        """In a plane as its potential, and in space as itself. Returns which."""
        settings: dict[str, Any] = {"settings": {"mean_field": self.mean_field}}
        strength: dict[str, Any] = {"label": "field strength |B|", "key": "b"}
        current = self.axial_style("current", "j") | settings
        current.update(key="j", featured=True)
        style = self.axial_style("potential", "a")
        if self.dimension == 3:
            self._flux.mean = self.mean_field
            self.carry("magnetic_field", self._flux, featured=False, **strength)
            self.derive("current", Derived("magnetic_field", 2, _curl), **current)
            self.solve("potential", self._vector_potential, vector=True, key="a", **style)
            self.measured = ("vorticity", "current", "magnetic_field")
            self.defaults = {"keep_helicity": False, **self.defaults}
            return "magnetic_field"
        # The error is confined to thin sheets, and each remap smears the sub-grid stress a little.
        self.defaults = {"keep_helicity": True, "remap_threshold": 0.1, **self.defaults}
        # The mean field is the uniform slope of the potential.
        self._flux.slope = (-self.mean_field[1], self.mean_field[0])
        # A mean flow across it would shift the whole potential, which means nothing.
        self._flux.gauge = float(np.dot(self._flux.slope, self.mean_flow))
        self.carry("potential", self._flux, key="a", featured=False, **style, **settings)
        self.derive("current", Derived("potential", 2, _current), lines="potential", **current)
        self.derive("magnetic_field", Derived("potential", 1, _magnetic_field), **strength)
        return "potential"

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"vorticity": fields.shared(self._torque)}

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        _, *moments = fields.shared(self._stress)
        squares = biot_savart.squares(*moments)
        alfven = np.asarray(
            sum(k**2 * b2 for k, b2 in zip(fields.operators.wavenumbers, squares, strict=True))
        )
        return max(super().wave_frequency(fields, fourier), fourier.largest(alfven) ** 0.5)

    def injection(self, fields: Fields, fourier: Fourier) -> float | None:
        stirring, source = super().injection(fields, fourier), fields.given.get(self._flux_name)
        if source is None:
            return stirring
        weight = 1 if self._flux.is_vector else fourier.k**2  # of B, or of a
        return (stirring or 0) + fourier.inner(weight * fields.spectrum(self._flux_name), source)

    def mean_energy(self) -> float:
        return super().mean_energy() + float(np.square(self.mean_field).sum() / 2)

    def dissipation(self, fields: Fields, fourier: Fourier) -> float | None:
        viscous, eta = super().dissipation(fields, fourier), self._flux.diffusivity
        if not eta:
            return viscous
        return (viscous or 0) + eta * fourier.norm(fourier.k**2 * self._potential(fields)) ** 2

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        fluid = super().diagnostics(fields, fourier)
        magnetic_energy = fourier.mean(fields["magnetic_field"] ** 2) / 2
        if fields.options["force"] == "paper":
            fluid["filtered_energy"] = self.filtered_energy(fields, fourier)
        if self.dimension == 2:
            topology = {"squared_potential": fourier.mean(fields["potential"] ** 2) / 2}
        else:
            spectra = self._potential(fields), fields.spectrum("magnetic_field")
            topology = {"magnetic_helicity": fourier.inner(*spectra)}
        return fluid | {
            "magnetic_energy": magnetic_energy,
            "total_energy": fluid["kinetic_energy"] + magnetic_energy,
            "cross_helicity": fourier.mean(fields["velocity"] * fields["magnetic_field"]),
            **topology,
            "max_current": fourier.strongest(fields["current"]),
        }

    def filtered_energy(self, fields: Fields, fourier: Fourier) -> float:
        """Of the u and B that have passed the filters. B comes from a, which aliases less."""
        shape, cutoffs = fields.filters
        potentials = self.stream_function(fields, fourier), self._potential(fields)
        parts = (
            fourier.filter(shape, k) * fourier.k * p
            for k, p in zip(cutoffs, potentials, strict=True)
        )
        means = np.square([self.mean_flow, self.mean_field]).sum()
        return float(sum(fourier.norm(part) ** 2 for part in parts) + means) / 2

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        magnetic = fourier.energy(fields["magnetic_field"])
        return super().energy_spectra(fields, fourier) | {"magnetic": magnetic}

    def pressure_spectrum(self, fields: Fields, fourier: Fourier) -> Array:
        field = fields["magnetic_field"]
        magnetic = fourier.forward((field**2).sum(0) / 2) * (fourier.k > 0)
        tension = biot_savart.stress_pressure(fourier, field)
        return super().pressure_spectrum(fields, fourier) - tension - magnetic

    def energy_transfer(self, fields: Fields, fourier: Fourier) -> Array:
        a, u = self._potential(fields), fields["velocity"]
        b = self._field_of(fourier, a)
        torque = biot_savart.stress_curl(fourier, *biot_savart.moments(*b))
        work = fourier.product(self.stream_function(fields, fourier), torque)
        emf = u[0] * b[1] - u[1] * b[0] if self.dimension == 2 else np.cross(u, b, axis=0)
        induction = fourier.product(fourier.k**2 * a, fourier.forward(emf))
        return super().energy_transfer(fields, fourier) + fourier.summed(work + induction)

    def stressing(self, options: Mapping[str, Any]) -> str | None:
        return None if options["force"] == "paper" else self._flux_name

    def filtered_sources(self, fields: Fields, operators: Operators) -> dict[str, Array]:
        if fields.options["force"] == "paper":  # its filter acts on B instead
            return self.sources(fields, operators.band)
        sources = super().filtered_sources(fields, operators)
        if self._keeps_helicity(fields.options) and "vorticity" in sources:
            sources["vorticity"] += fields.shared(self._restoring)[0]
        return sources

    def sampled(self, options: Mapping[str, Any]) -> list[str]:
        reads_all = (
            self._keeps_helicity(options) or self.has_own_dynamics() or any(self._flux.slope)
        )
        return [name for name in self.active if reads_all or name != self._flux_name]

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        rates = super().integrands(fields, fourier)
        if self._keeps_helicity(fields.options):
            rates["restored_cross_helicity"] = fields.shared(self._restoring)[1]
        return rates

    def energy_may_run_away(self, options: Mapping[str, Any]) -> bool:
        return bool(options["force"] == "paper")

    def _keeps_helicity(self, options: Mapping[str, Any]) -> bool:
        is_frozen = not self._flux.diffusivity
        return options["keep_helicity"] and options["force"] != "paper" and is_frozen

    def _potential(self, fields: Fields) -> Array:
        """The spectrum of its periodic part."""
        spectrum = fields.spectrum(self._flux_name)
        return biot_savart.uncurl(fields.fourier, spectrum) if self._flux.is_vector else spectrum

    def _vector_potential(self, fields: Fields, fourier: Fourier) -> Array:
        return fourier.inverse(self._potential(fields))

    def _torque(self, fields: Fields) -> Array:
        return fields.fourier.adopt(biot_savart.stress_curl(*fields.shared(self._stress)))

    def _restoring(self, fields: Fields) -> tuple[Array, float]:
        if not fields.operators.is_final:
            return np.zeros(()), 0.0
        torque = fields.operators.source_filter * fields.shared(self._torque)
        psi = self.stream_function(fields, fields.fourier)
        return restoring_torque(fields.operators, torque, self._potential(fields), psi)

    def _stress(self, fields: Fields) -> tuple[Any, ...]:
        """A grid's transform, and the field's `moments` there."""
        if fields.squared_gradient is not None:
            return fields.fourier, *fields.squared_gradient
        fourier, potential = fields.fourier, self._potential(fields)
        if fields.options["force"] == "paper":
            fourier, gain = fields.operators.product_band
            potential = gain * fourier.adopt(potential)
        return fourier, *biot_savart.moments(*self._field_of(fourier, potential))

    def _field_of(self, fourier: Fourier, potential: Array) -> list[Array]:
        varying = fourier.perpendicular_gradient(potential)
        return [part + mean for part, mean in zip(varying, self.mean_field, strict=True)]


def _curl(*components: Array) -> Array:
    return np.stack(components)


def _current(dx: Array, dy: Array, laplacian: Array) -> Array:
    return -laplacian


def _magnetic_field(dx: Array, dy: Array, laplacian: Array) -> Array:
    return np.stack([dy, -dx])
