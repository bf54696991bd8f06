"""Plane MHD with the electrons' inertia and pressure. With F = a + d² j,

    DF = ρ² B·∇ω,    Dω = B·∇j.

So F ± dρω are frozen into the flows whose stream functions are ψ ∓ (ρ/d) a.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..grid import Array, Point, point
from ..inputs import samples
from ..inputs.values import not_negative
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.parity import even, opposite
from .base import ByFlow, Model
from .catalogue import MAIN
from .energy import Friction
from .fields import Carried, Fields, Judge
from .mhd import MHD
from .terms import Response

FLUX = "generalized_potential"
SIGNS = {"plus": 1, "minus": -1}  # by flow
# The two flows are used for these ρ/d. Below, ω would be a small difference of the invariants, and
# above, the flows far faster than any wave. Then one flow carries ω and F, and both have sources.
APART = 0.01, 10
# These are of d, over the box's longest side:
SPLIT = 0.003  # the least for two flows; it is the scale of the default cut-off
COMBINED = 1e-4  # below it, j would be a small difference of F and a


class InertialMHD(MHD):
    """Plane MHD in which the electrons' inertia lets field lines reconnect without dissipation.

    Args:
        skin_depth: The electrons' inertial length, d.
        sound_radius: The ions' gyroradius at the electrons' temperature, ρ.
        **mhd: All that `MHD` takes.
    """

    name = "inertial-mhd"
    valid_dimensions = (2,)
    measured: tuple[str, ...] = ()
    invariants: tuple[str, ...] = ("total_energy",)
    has_energy_budget = has_fine_energy = may_grow = True
    energy_transfer = Model.energy_transfer

    def __init__(self, *, skin_depth: float, sound_radius: float = 0.0, **mhd: Any) -> None:
        self._d = not_negative(skin_depth, "skin_depth")
        self._rho = not_negative(sound_radius, "sound_radius")
        super().__init__(**mhd)

    def parameters(self) -> dict[str, Any]:
        return {"skin_depth": self._d, "sound_radius": self._rho}

    def stream_function(self, fields: Fields, fourier: Fourier) -> ByFlow:  # type: ignore[override]
        psi = fourier.inverse_k2 * self._vorticity(fields)
        if not self._is_split:
            return psi
        along_field = self._rho / self._d * self._potential(fields)
        return {MAIN: psi} | {flow: psi - sign * along_field for flow, sign in SIGNS.items()}

    def uniform_flow(self, fields: Fields, fourier: Fourier) -> Point | dict[str, Point]:
        mean = self._mean_now(fields)
        if not self._is_split:
            return mean
        along_field = self._rho / self._d * np.array(self.mean_field)
        return {MAIN: mean} | {f: point(mean - sign * along_field) for f, sign in SIGNS.items()}

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        if self._is_split:
            return {}
        field = self._field(fields, fourier)
        sources = {"vorticity": biot_savart.stress_curl(fourier, *biot_savart.moments(*field))}
        if self._rho:
            odd, spectrum = opposite(even(2)), self._vorticity(fields)
            slopes = [fourier.slope(spectrum, axis, odd) for axis in (0, 1)]
            along_field = (field * fourier.inverse(slopes, parity=odd)).sum(0)
            sources[FLUX] = self._rho**2 * fourier.forward(along_field, odd)
        return sources

    def response(self, name: str, fourier: Fourier) -> Response:
        return Response({MAIN: 1.0}, 1 + (self._rho * fourier.k) ** 2)

    def wave_frequency(self, fields: Fields, fourier: Fourier) -> float:
        k = fields.operators_of(None).wavenumber
        speed = fourier.strongest(self._field(fields, fourier))
        alfven = k * speed * math.hypot(1, self._rho * k) / math.hypot(1, self._d * k)
        spin = fourier.largest(fourier.inverse(self._vorticity(fields), parity=opposite(even(2))))
        return max(alfven, spin / 2, self._turning_rate)

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        energies = {
            "electron_energy": self._d**2 * fields.mean_product("current", "current") / 2,
            "thermal_energy": self._rho**2 * fields.mean_product("vorticity", "vorticity") / 2,
        }
        row = super().diagnostics(fields, fourier)
        return row | energies | {"total_energy": row["total_energy"] + sum(energies.values())}

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return super().energy_spectra(fields, fourier) | {
            "electron": fourier.power(self._d * self._current(fields)) / 2,
            "thermal": fourier.power(self._rho * self._vorticity(fields)) / 2,
        }

    def _carry_field(self, flux: Carried, current: Array) -> None:
        omega, depth = self.carried["vorticity"], self._d / max(self.size)
        self._eta, flux.diffusivity = flux.diffusivity, 0.0
        flux.initial, flux.parity = flux.initial + self._d**2 * current, omega.parity
        flux.energy = self._energy_of_flux
        is_acted_on = any(f.is_fed or f.diffuses or f.damping for f in (omega, flux))
        is_ideal = not (is_acted_on or self._eta or self._coriolis.beta)
        self._is_split = is_ideal and depth >= SPLIT and APART[0] <= self._rho / self._d <= APART[1]
        self.catalogue.require_no_tracer(*(styles := self._styles))
        style = styles["potential"] | {"label": "generalized potential F"}
        if self._is_split:
            self._carry_invariants(flux, omega)
            self.combine(FLUX, {f"invariant_{flow}": 0.5 for flow in SIGNS}, **style)
        else:
            self._carry_potential(FLUX, flux, **style)
        if self._rho:
            omega.energy = self._energy_of_vorticity
        if self._eta:
            self.include(Friction(FLUX, self._resistance))
            self._dissipates()

        self.solve(
            "magnetic_field", self._field, True, parity=self._tangent, **styles["magnetic_field"]
        )
        self.solve("potential", self._potential_values, parity=flux.parity, **styles["potential"])
        if depth >= COMBINED:
            weights = {FLUX: self._d**-2, "potential": -(self._d**-2)}
            self.combine("current", weights, **styles["current"])
        else:
            self.solve("current", self._current_values, parity=flux.parity, **styles["current"])
        slope = (-self.mean_field[1], self.mean_field[0])
        self.catalogue.slopes |= dict.fromkeys((FLUX, "potential"), slope)
        shown = "vorticity", FLUX, "potential", "current"
        self.catalogue.also_stored += [name for name in shown if name not in self.carried]
        self._constant = flux.constant

    def _carry_invariants(self, flux: Carried, omega: Carried) -> None:
        """The fluid's own flow then moves only tracers and particles."""
        shape = tuple(np.maximum(flux.initial.shape, omega.initial.shape).tolist())
        flux.initial, spin = (
            samples.resample(f.initial, shape, self.domain.walls, f.parity) for f in (flux, omega)
        )
        length, weights = self._d * self._rho, {}
        flux.judge = Judge("vorticity", self._yardstick)
        for flow, sign in SIGNS.items():
            name, label = f"invariant_{flow}", f"F {'+' if sign > 0 else '−'} dρω"
            own = replace(flux, initial=flux.initial + sign * length * spin, flow=flow)
            self._carry_potential(name, own, label=label, signed=True, featured=False, key="a")
            weights[name] = sign / (2 * length)
        # No source feeds the shortest waves, so the flows may have all of them. They run along the
        # field lines, and long steps hardly change them.
        self.defaults = {"velocity_cutoff": 1.0, "cfl": 6.0, "map_tolerance": 0.012}
        self.combine("vorticity", weights, **vars(self.catalogue.styles["vorticity"]))

    def _yardstick(self, invariant: Array, vorticity: Array) -> Array:
        """A fault in the field lines shifts the two invariants apart by ρ/d of itself. So however
        small ρ is, ω and j have 1/d² times their error. With the half, warnings come at 1 to 4%."""
        return np.minimum(invariant, self._d * max(self._d, self._rho) / 2 * vorticity)

    # Spectra

    def _vorticity(self, fields: Fields) -> Array:
        if not self._is_split:
            return fields.spectrum("vorticity", copy=False)
        plus, minus = (fields.spectrum(f"invariant_{flow}", copy=False) for flow in SIGNS)
        return (plus - minus) * (0.5 / (self._d * self._rho))

    def _potential(self, fields: Fields) -> Array:
        names = [f"invariant_{flow}" for flow in SIGNS] if self._is_split else [FLUX]
        fourier, total = fields.fourier, sum(fields.spectrum(name, copy=False) for name in names)
        return np.asarray(total * (1 / len(names) / (1 + (self._d * fourier.k) ** 2)))

    def _current(self, fields: Fields) -> Array:
        return fields.fourier.k**2 * self._potential(fields)

    def _resistance(self, fields: Fields) -> Array:
        return -self._eta * self._current(fields)

    def _energy_of_flux(self, fourier: Fourier) -> Array:
        return fourier.k**2 / (1 + (self._d * fourier.k) ** 2)

    def _energy_of_vorticity(self, fourier: Fourier) -> Array:
        return fourier.inverse_k2 + self._rho**2

    # Values

    def _field(self, fields: Fields, fourier: Fourier) -> Array:
        values = fourier.inverse(fourier.curl(self._potential(fields)), parity=self._tangent)
        return values + np.array(self.mean_field, values.dtype)[:, None, None]

    def _potential_values(self, fields: Fields, fourier: Fourier) -> Array:
        values = fourier.inverse(self._potential(fields), parity=opposite(self._tangent))
        return values + self._constant

    def _current_values(self, fields: Fields, fourier: Fourier) -> Array:
        return fourier.inverse(self._current(fields), parity=opposite(even(2)))
