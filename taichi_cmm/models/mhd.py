"""Ideal incompressible MHD: ∂t ω + u·∇ω = B·∇j, with the potential a frozen into the fluid."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..grid import Array, Pair
from ..maps.composition import Form
from ..numerics import Numerics
from ..operators import Operators
from ..spectral import Fourier
from .base import Carried, Derived, Fields, Flow
from .data import Data
from .euler import Euler
from .solenoidal import solenoidal


class MHD(Euler):
    """Takes what `Euler` does, and one of `potential`, `current` and `magnetic_field`."""

    name = "mhd"
    measured = ("vorticity", "potential", "current", "magnetic_field")
    invariants: tuple[str, ...] = ("total_energy", "cross_helicity", "squared_potential")
    has_force = True
    # The error is confined to thin sheets, and each remap smears the sub-grid stress a little.
    defaults: ClassVar[Mapping[str, Any]] = {"remap_threshold": 0.1}

    def __init__(
        self,
        *,
        potential: Data | None = None,
        current: Data | None = None,
        magnetic_field: Any = None,
        mean_field: Pair = (0.0, 0.0),
        **fluid: Any,
    ) -> None:
        super().__init__(**fluid)
        field = solenoidal(
            self,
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
        self.carry("potential", Carried(field.potential, slope, gauge))
        self.derive("current", Derived("potential", 2, lambda dx, dy, laplacian: -laplacian))
        self.derive(
            "magnetic_field", Derived("potential", 1, lambda dx, dy, _: np.stack([dy, -dx]))
        )
        if any(field.mean):
            self.invariants = tuple(k for k in self.invariants if k != "squared_potential")

    def sampled(self, numerics: Numerics) -> dict[str, Form]:
        form = Form.NONE if numerics.force == "paper" else Form.MOMENTS
        return {"vorticity": Form.NONE, "potential": form}

    def flow(self, fields: Fields, time: float, operators: Operators) -> Flow:
        flow, band = super().flow(fields, time, operators), operators.band
        if operators.numerics.force == "paper":  # the filter acts on B, not on the force
            sampled, band = operators.product_bands
            gain = band.filter(operators.numerics.filter, operators.source_cutoff)
            bx, by = band.perpendicular_gradient(gain * sampled.forward(fields["potential"]))
            bx, by = bx + self.mean_field[0], by + self.mean_field[1]
            xx, xy, yy = by * by, -bx * by, bx * bx
            torque = lorentz_torque(band, xx, xy, yy)
        else:
            xx, xy, yy = fields["potential"]
            torque = operators.source_filter * lorentz_torque(band, xx, xy, yy)
        flow.sources["vorticity"] = band.inverse(torque, operators.velocity_grid)
        alfven_speed = band.largest(xx + yy) ** 0.5
        flow.frequency = max(flow.frequency, operators.wavenumber * alfven_speed)
        return flow

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        fluid = super().diagnostics(fields, fourier)
        magnetic_energy = fourier.mean(fields["magnetic_field"] ** 2) / 2
        return fluid | {
            "magnetic_energy": magnetic_energy,
            "total_energy": fluid["kinetic_energy"] + magnetic_energy,
            "cross_helicity": fourier.mean(fields["velocity"] * fields["magnetic_field"]),
            "squared_potential": fourier.mean(fields["potential"] ** 2) / 2,
            "max_current": fourier.largest(fields["current"]),
        }

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        magnetic = fourier.energy(fields["magnetic_field"])
        return super().energy_spectra(fields, fourier) | {"magnetic": magnetic}


def lorentz_torque(fourier: Fourier, xx: Array, xy: Array, yy: Array) -> Array:
    """The spectrum of B·∇j: the curl of the divergence of B⊗B, which is ∇a⊗∇a turned by 90°."""
    kx, ky = fourier.kx, fourier.ky
    return (kx**2 - ky**2) * fourier.forward(xy) + kx * ky * fourier.forward(yy - xx)
