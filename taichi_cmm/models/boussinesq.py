"""Boussinesq flow, with the last axis up: Du = -∇p + b ẑ + ν Δu, and Db = -N² w + κ Δb."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, choose, warn
from ..grid import Array, Parity
from ..inputs import samples, walls
from ..inputs.data import Data
from ..inputs.values import not_negative, number
from ..spectral.fourier import Fourier
from ..spectral.parity import TANGENT, even, of_component
from .euler import Euler
from .fields import Combined, Fields

LONG_WAVES = 16  # in the length of a thin box: steps resolve these, even if none is given
GIVEN = 1e-12  # of the strongest mode: a fainter one is round-off
_PLATES = ("fixed", "insulating")


class Boussinesq(Euler):
    """Buoyant flow, in which the last axis points up.

    Args:
        buoyancy: The initial b: the departure from a background, N² times the height.
        stratification: That N². It is negative for a layer that is heated from below.
        buoyancy_walls: Whether the floor and the lid are "fixed", at b = 0, or "insulating".
        diffusivity: That of the buoyancy.
        hyperdiffusivity: The coefficient of −(−Δ)ⁿ b, where n is `hyperorder`.
        **fluid: All that `Euler` takes.
    """

    name = "boussinesq"
    valid_dimensions = (2, 3)
    measured = ("vorticity", "buoyancy")
    invariants: tuple[str, ...] = ("squared_buoyancy",)
    has_energy_budget = may_grow = True

    def __init__(
        self,
        *,
        buoyancy: Data = 0.0,
        stratification: float | None = None,
        buoyancy_walls: str | None = None,
        diffusivity: float = 0.0,
        hyperdiffusivity: float = 0.0,
        **fluid: Any,
    ) -> None:
        super().__init__(**fluid)
        self._plates = self._kind_of_plates(buoyancy_walls)
        initial = self._scalar("buoyancy", buoyancy, zero_on=self.axes[-1] * self._is_fixed)
        stated = self._setting("stratification", stratification, initial, 0.0)
        self.n2 = number(stated, "stratification")
        self._keep("stratification", stratification, self.n2)
        declared: dict[str, Any] = {
            "diffusivity": not_negative(diffusivity, "diffusivity"),
            "hyperdiffusivity": not_negative(hyperdiffusivity, "hyperdiffusivity"),
            "label": "buoyancy b",
            "settings": {"stratification": self.n2},
        }
        # An insulated background would have a kink at the plates, so it acts as a source instead.
        slope, is_source = (0.0,) * (self.dimension - 1) + (self.n2,), self._plates == "insulating"
        self.carry("buoyancy", initial, slope=() if is_source else slope, **declared)
        self.carried["buoyancy"].fixed_slope = slope if is_source else ()
        if (
            self._is_fixed
            and self.carried["buoyancy"].diffuses
            and (misfit := walls.misfit(initial))
        ):
            warn(
                f"{misfit}, where it is fixed at 0, so it jumps there. If it is meant to reach the "
                'floor and the lid, give buoyancy_walls = "insulating".'
            )
        if self.n2:
            total = Combined({"buoyancy": 1}, self._background)
            self.catalogue.add_combined("total_buoyancy", total, {"label": "total buoyancy"})
        if self.n2 or self.carried["buoyancy"].diffuses:
            self.invariants = ()

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        sources = {"vorticity": fourier.curl(self._lift(fields))}
        if self.n2 and self._plates == "insulating":
            rising = fourier.curl(self.stream_function(fields, fourier))[-1]
            sources["buoyancy"] = -self.n2 * fourier.converted(rising, self._upward, self._parity)
        return sources

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        return max(super().wave_frequency(fields, fourier), abs(self.n2) ** 0.5)

    def spin_up(self, sources: Mapping[str, float]) -> float:
        # Gravity waves of every size are equally fast, so stability alone is not accuracy.
        waves = max(1, 8 * self._fastest_wave) * abs(self.n2) ** 0.5
        return max(4 * self._torque_rate(sources), super().spin_up({}), waves)

    def pressure_spectrum(self, fields: Fields, fourier: Fourier) -> Array:
        hydrostatic = self._pressure_bearing(fourier, self._lift(fields))
        return super().pressure_spectrum(fields, fourier) + hydrostatic

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        result = super().diagnostics(fields, fourier)
        del result["total_energy"]  # the potential energy has no mean on a periodic domain
        shape, (_, cutoff) = fields.filters
        result["squared_buoyancy"] = fourier.mean(fields.read("buoyancy") ** 2) / 2
        result["buoyancy_flux"] = self._buoyancy_flux(fields, fourier.filter(shape, cutoff))
        if self._is_fixed and (conducted := -self.n2 * self.carried["buoyancy"].diffusivity):
            result["nusselt"] = 1 + result["buoyancy_flux"] / conducted
        return result

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        converted = {
            "converted_energy": self._buoyancy_flux(fields, fields.operators_of(None).source_filter)
        }
        return super().integrands(fields, fourier) | converted

    @functools.cached_property
    def _fastest_wave(self) -> float:
        """Its frequency over N. In a thin box the long ones are slow, unless they hardly vary with
        the height. So those count that were given, and the control of errors sees to the rest."""
        shares = [2 * LONG_WAVES * self.size[-1] / max(self.size[:-1])]
        fields = [self.carried[name] for name in self.catalogue.active]
        if self.n2 <= 0 or shares[0] >= 1 or any(field.is_fed for field in fields):
            return 1.0
        for field in fields:
            fourier = samples.transform(field.initial, self.domain)
            amplitudes = np.abs(fourier.forward(field.initial, field.kept_parity))
            slants = sum(k**2 for k in fourier.wavevector[:-1]) * fourier.inverse_k2
            shares.append(float((slants * (amplitudes > GIVEN * amplitudes.max())).max()) ** 0.5)
        return max(shares)

    @property
    def _is_fixed(self) -> bool:
        return self._plates == "fixed"

    @property
    def _parity(self) -> Parity:
        return self.carried["buoyancy"].parity

    @property
    def _upward(self) -> Parity:
        return of_component(even(self.dimension, TANGENT), self.dimension - 1)

    def _background(self, *position: Array) -> Array:
        return self.n2 * position[-1]

    def _kind_of_plates(self, given: str | None) -> str | None:
        """Of the floor and the lid, if there are any."""
        if self.dimension - 1 in self.domain.walls:
            kind = choose("buoyancy_walls", "fixed" if given is None else given, _PLATES)
            self._keep("buoyancy_walls", given, kind)
            return kind
        if given is not None:
            raise InputError(
                f'buoyancy_walls needs a floor and a lid: give walls = "{self.axes[-1]}". Side '
                "walls always insulate."
            )
        return None

    def _lift(self, fields: Fields) -> Array:
        """The spectrum of the force b ẑ."""
        buoyancy = fields.shared(self._lifting)
        force = np.zeros((self.dimension, *buoyancy.shape), buoyancy.dtype)
        force[-1] = buoyancy
        return force

    def _lifting(self, fields: Fields) -> Array:
        """That of b, as a vector's last component."""
        spectrum = fields.spectrum("buoyancy", copy=False)
        return fields.fourier.converted(spectrum, self._parity, self._upward)

    def _buoyancy_flux(self, fields: Fields, gain: Array) -> float:
        """⟨b w⟩, the rate at which the filtered force does work, but for that on a mean flow."""
        fourier = fields.fourier
        rising = fourier.curl(self.stream_function(fields, fourier))[-1]
        rising = fourier.filtered(gain, rising, self._upward)
        return fourier.inner(rising, fields.shared(self._lifting))
