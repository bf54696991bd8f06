"""Boussinesq flow, with y up: ∂t ω + u·∇ω = ∂x b + ν Δω, and ∂t b + u·∇b = -N² v + κ Δb."""

from collections.abc import Mapping
from typing import Any

from ..grid import Array
from ..inputs.data import Data
from ..inputs.values import not_negative, number
from ..spectral.fourier import Fourier
from .base import Fields
from .euler import Euler


class Boussinesq(Euler):
    """`buoyancy` is the departure from a background `stratification * y`, that is N² y."""

    name = "boussinesq"
    measured = ("vorticity", "buoyancy")
    invariants: tuple[str, ...] = ("squared_buoyancy",)
    has_force = has_energy_budget = may_grow = True

    def __init__(
        self,
        *,
        buoyancy: Data = 0.0,
        stratification: float | None = None,
        diffusivity: float = 0.0,
        hyperdiffusivity: float = 0.0,
        **fluid: Any,
    ) -> None:
        super().__init__(**fluid)
        initial = self.scalar("buoyancy", buoyancy)
        stated = self.setting("stratification", stratification, initial, 0.0)
        self.n2 = number(stated, "stratification")
        self.keep("stratification", stratification, self.n2)
        declared: dict[str, Any] = {
            "diffusivity": not_negative(diffusivity, "diffusivity"),
            "hyperdiffusivity": not_negative(hyperdiffusivity, "hyperdiffusivity"),
            "label": "buoyancy b",
            "settings": {"stratification": self.n2},
        }
        self.carry("buoyancy", initial, slope=(0.0, self.n2), **declared)
        if self.n2 or self.carried["buoyancy"].diffuses:
            self.invariants = ()

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"vorticity": 1j * fourier.kx * fields.spectrum("buoyancy")}

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        return max(super().wave_frequency(fields, fourier), abs(self.n2) ** 0.5)

    def spin_up(self, sources: Mapping[str, float]) -> float:
        # Gravity waves of every size are equally fast, so stability alone is not accuracy.
        return max(4 * super().spin_up(sources), 10 * abs(self.n2) ** 0.5)

    def pressure_spectrum(self, fields: Fields, fourier: Fourier) -> Array:
        hydrostatic = -1j * fourier.ky * fourier.inverse_k2 * fields.spectrum("buoyancy")
        return super().pressure_spectrum(fields, fourier) + hydrostatic

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        result = super().diagnostics(fields, fourier)
        del result["total_energy"]  # the potential energy -b y has no mean on a periodic domain
        shape, (_, cutoff) = fields.filters
        return result | {
            "squared_buoyancy": fourier.mean(fields["buoyancy"] ** 2) / 2,
            "buoyancy_flux": self._buoyancy_flux(fields, fourier.filter(shape, cutoff)),
        }

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        converted = {
            "converted_energy": self._buoyancy_flux(fields, fields.operators.source_filter)
        }
        return super().integrands(fields, fourier) | converted

    def _buoyancy_flux(self, fields: Fields, gain: Array) -> float:
        """⟨b v⟩, the rate at which the filtered force does work, but for that on a mean flow."""
        fourier = fields.fourier
        rising = -1j * fourier.kx * gain * self.stream_function(fields, fourier)
        return fourier.inner(rising, fields.lent("buoyancy"))
