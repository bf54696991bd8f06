"""Incompressible MHD: ∂t ω + u·∇ω = B·∇j + ν Δω, and ∂t a + u·∇a = η Δa for the potential."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..grid import Array, Pair
from ..inputs.data import Data
from ..inputs.values import Option, not_negative, switch
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .base import Carried, Derived, Fields
from .euler import Euler
from .helicity import restoring_torque


class MHD(Euler):
    """Takes what `Euler` does, and one of `potential`, `current` and `magnetic_field`."""

    name = "mhd"
    measured = ("vorticity", "potential", "current", "magnetic_field")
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
    # The error is confined to thin sheets, and each remap smears the sub-grid stress a little.
    defaults: Mapping[str, Any] = {
        "force": "filtered",
        "keep_helicity": True,
        "remap_threshold": 0.1,
    }
    presets: ClassVar = {"paper": {"force": "paper", "keep_helicity": False}}

    def __init__(
        self,
        *,
        potential: Data | None = None,
        current: Data | None = None,
        magnetic_field: Any = None,
        mean_field: Pair | None = None,
        resistivity: float = 0.0,
        potential_forcing: Data | None = None,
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
        # The mean field is the uniform slope of the potential.
        slope = (-field.mean[1], field.mean[0])
        # A mean flow across it would shift the whole potential, which means nothing.
        gauge = float(np.dot(slope, self.mean_flow))
        eta = not_negative(resistivity, "resistivity")
        a = Carried(field.potential, slope, gauge, diffusivity=eta)
        if potential_forcing is not None:
            a.source = self.scalar("potential_forcing", potential_forcing, unsteady=True)
            self.invariants = ()
        style: dict[str, Any] = {"signed": True, "settings": {"mean_field": field.mean}}
        self.carry("potential", a, label="potential a", key="a", featured=False, **style)
        style |= {"label": "current j", "key": "j", "featured": True, "lines": "potential"}
        self.derive("current", Derived("potential", 2, _current), **style)
        style = {"label": "field strength |B|", "key": "b"}
        self.derive("magnetic_field", Derived("potential", 1, _magnetic_field), **style)
        if eta:
            self.dissipates("cross_helicity", "squared_potential")
        if any(field.mean):
            self.invariants = tuple(k for k in self.invariants if k != "squared_potential")

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"vorticity": fields.shared(self._torque)}

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        _, xx, _, yy = fields.shared(self._stress)
        alfven = fields.operators.wavenumber * fourier.largest(xx + yy) ** 0.5
        return max(super().wave_frequency(fields, fourier), alfven)

    def dissipation(self, fields: Fields, fourier: Fourier) -> float | None:
        viscous, eta = super().dissipation(fields, fourier), self.carried["potential"].diffusivity
        if not eta:
            return viscous
        return (viscous or 0) + eta * fourier.norm(fourier.k**2 * fields.spectrum("potential")) ** 2

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        fluid = super().diagnostics(fields, fourier)
        magnetic_energy = fourier.mean(fields["magnetic_field"] ** 2) / 2
        if fields.options["force"] == "paper":
            fluid["filtered_energy"] = self.filtered_energy(fields, fourier)
        return fluid | {
            "magnetic_energy": magnetic_energy,
            "total_energy": fluid["kinetic_energy"] + magnetic_energy,
            "cross_helicity": fourier.mean(fields["velocity"] * fields["magnetic_field"]),
            "squared_potential": fourier.mean(fields["potential"] ** 2) / 2,
            "max_current": fourier.largest(fields["current"]),
        }

    def filtered_energy(self, fields: Fields, fourier: Fourier) -> float:
        """Of the u and B that have passed the filters. B comes from a, which aliases less."""
        shape, cutoffs = fields.filters
        potentials = self.stream_function(fields, fourier), fields.spectrum("potential")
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
        a, (u, v) = fields.spectrum("potential"), fields["velocity"]
        bx, by = self._field_of(fourier, a)
        torque = biot_savart.stress_curl(fourier, *biot_savart.moments(bx, by))
        work = fourier.product(self.stream_function(fields, fourier), torque)
        induction = fourier.product(fourier.k**2 * a, fourier.forward(u * by - v * bx))
        return super().energy_transfer(fields, fourier) + work + induction

    def stressing(self, options: Mapping[str, Any]) -> str | None:
        return None if options["force"] == "paper" else "potential"

    def filtered_sources(self, fields: Fields, operators: Operators) -> dict[str, Array]:
        if fields.options["force"] == "paper":  # its filter acts on B instead
            return self.sources(fields, operators.band)
        sources = super().filtered_sources(fields, operators)
        if self._keeps_helicity(fields.options) and "vorticity" in sources:
            sources["vorticity"] += fields.shared(self._restoring)[0]
        return sources

    def sampled(self, options: Mapping[str, Any]) -> list[str]:
        reads_all = self._keeps_helicity(options) or self.has_own_dynamics()
        return [name for name in self.active if reads_all or name != "potential"]

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        rates = super().integrands(fields, fourier)
        if self._keeps_helicity(fields.options):
            rates["restored_cross_helicity"] = fields.shared(self._restoring)[1]
        return rates

    def energy_may_run_away(self, options: Mapping[str, Any]) -> bool:
        return bool(options["force"] == "paper")

    def _keeps_helicity(self, options: Mapping[str, Any]) -> bool:
        is_frozen = not self.carried["potential"].diffusivity
        return options["keep_helicity"] and options["force"] != "paper" and is_frozen

    def _torque(self, fields: Fields) -> Array:
        return fields.fourier.adopt(biot_savart.stress_curl(*fields.shared(self._stress)))

    def _restoring(self, fields: Fields) -> tuple[Array, float]:
        if not fields.operators.is_final:
            return np.zeros(()), 0.0
        torque = fields.operators.source_filter * fields.shared(self._torque)
        psi = self.stream_function(fields, fields.fourier)
        return restoring_torque(fields.operators, torque, fields.spectrum("potential"), psi)

    def _stress(self, fields: Fields) -> tuple[Any, ...]:
        """A grid's transform, and ∇a⊗∇a there as xx, xy and yy."""
        if fields.squared_gradient is not None:
            return fields.fourier, *fields.squared_gradient
        fourier, potential = fields.fourier, fields.spectrum("potential")
        if fields.options["force"] == "paper":
            fourier, gain = fields.operators.product_band
            potential = gain * fourier.adopt(potential)
        return fourier, *biot_savart.moments(*self._field_of(fourier, potential))

    def _field_of(self, fourier: Fourier, potential: Array) -> tuple[Array, Array]:
        bx, by = fourier.perpendicular_gradient(potential)
        return bx + self.mean_field[0], by + self.mean_field[1]


def _current(dx: Array, dy: Array, laplacian: Array) -> Array:
    return -laplacian


def _magnetic_field(dx: Array, dy: Array, laplacian: Array) -> Array:
    return np.stack([dy, -dx])
