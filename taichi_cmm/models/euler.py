"""Incompressible flow: ∂t ω + u·∇ω = f + ν Δω - α ω. Models that add a force build on it."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..grid import Array, Pair
from ..inputs.data import Data
from ..inputs.values import not_negative
from ..inputs.vectors import check_zero_mean
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from .base import ENERGY_BUDGET, Carried, Fields, Model


class Euler(Model):
    """Give one of `vorticity`, `stream_function` and `velocity`, or none for a fluid at rest."""

    name = "euler"
    measured: tuple[str, ...] = ("vorticity",)
    invariants: tuple[str, ...] = ("total_energy", "enstrophy")
    has_force: ClassVar[bool] = False  # whether vorticity has a source even if none shows at t = 0

    def __init__(
        self,
        *,
        vorticity: Data | None = None,
        stream_function: Data | None = None,
        velocity: Any = None,
        mean_flow: Pair | None = None,
        forcing: Data | None = None,
        viscosity: float = 0.0,
        drag: float = 0.0,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        motion = self.solenoidal(
            vorticity=vorticity,
            stream_function=stream_function,
            velocity=velocity,
            mean_flow=mean_flow,
        )
        self.mean_flow = motion.mean
        omega = Carried(
            motion.curl,
            forced=self.has_force,
            damping=not_negative(drag, "drag"),
            diffusivity=not_negative(viscosity, "viscosity"),
        )
        if omega.damping or omega.diffusivity:
            self.dissipates("enstrophy", "cross_helicity")
        if forcing is not None:
            omega.source = self.scalar("forcing", forcing, unsteady=True)
            check_zero_mean(omega.source)
            self.invariants = tuple(k for k in self.invariants if k.startswith("squared_"))
        settings = {"mean_flow": motion.mean}
        self.carry("vorticity", omega, label="vorticity ω", signed=True, key="w", settings=settings)
        self.solve("pressure", self._pressure, label="pressure p", signed=True, key="p")

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        return biot_savart.potential(fourier, fields.spectrum("vorticity"))

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        return fourier.largest(fields["vorticity"]) / 2

    def spin_up(self, sources: Mapping[str, float]) -> float:
        return sources.get("vorticity", 0.0) ** 0.5

    def dissipation(self, fields: Fields, fourier: Fourier) -> float | None:
        omega = self.carried["vorticity"]
        if not omega.damping and not omega.diffusivity:
            return None
        rates = omega.diffusivity + omega.damping * fourier.inverse_k2
        return fourier.total(rates * fourier.power(fields.spectrum("vorticity")))

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        result = super().diagnostics(fields, fourier)
        return result | {
            "total_energy": result["kinetic_energy"],
            "enstrophy": fourier.mean(fields["vorticity"] ** 2) / 2,
            "max_vorticity": fourier.largest(fields["vorticity"]),
        }

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        varying = fourier.k**2 * fourier.power(self.stream_function(fields, fourier))
        return {"kinetic": (varying + np.square(self.mean_flow).sum() * (fourier.k == 0)) / 2}

    def energy_transfer(self, fields: Fields, fourier: Fourier) -> Array:
        advection = biot_savart.stress_curl(fourier, *biot_savart.moments(*fields["velocity"]))
        return -fourier.product(self.stream_function(fields, fourier), advection)

    def pressure_spectrum(self, fields: Fields, fourier: Fourier) -> Array:
        return biot_savart.stress_pressure(fourier, fields["velocity"])

    def _pressure(self, fields: Fields, fourier: Fourier) -> Array:
        return fourier.inverse(self.pressure_spectrum(fields, fourier))

    def dissipates(self, *lost: str) -> None:
        """These are no longer conserved, and energy only together with what it has lost."""
        kept = (name for name in self.invariants if name not in lost)
        self.invariants = tuple(ENERGY_BUDGET if name == "total_energy" else name for name in kept)
