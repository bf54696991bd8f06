"""Electrons on a uniform background: ∂t f + v ∂x f - E ∂v f = ν (M[f] - f), ∂x E = ⟨n⟩ - n.

Phase space is an incompressible flow, with the stream function v²/2 + ∫E dx. In the outer
tenths of v's range, where f must vanish, that flow is bent so as to be periodic.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import erfc, xlogy

from ..errors import InputError
from ..grid import Array
from ..inputs.data import Data
from ..inputs.values import not_negative
from ..spectral.fourier import Fourier
from .base import Fields, Model

MARGIN = 0.1  # of v's range, at each end
BEND = MARGIN / 7  # the width of the error functions there, whose tails are 1e-7 at the margin
REFUSED, WARNED = 2e-3, 1e-4  # of f's peak at the start, and of its mass later, in the margins
STEP = 0.125  # radians of a plasma oscillation


class Vlasov(Model):
    """`size` is [Lx, Lv], with v in [-Lv/2, Lv/2). `frequency` is that of BGK collisions."""

    name, axes, is_phase_space = "vlasov", "xv", True
    invariants: tuple[str, ...] = ("mass", "momentum", "total_energy")
    charted = "electric_energy"
    defaults: Mapping[str, Any] = {"remap_threshold": 0.005}

    def __init__(self, *, distribution: Data, frequency: float = 0.0, **common: Any) -> None:
        super().__init__(**common)
        if abs(self.domain.center[1]) > 1e-9 * self.size[1]:
            raise InputError(
                f"v's range must be centred on 0, so its origin is {-self.size[1] / 2:g}."
            )
        self._collisions = not_negative(frequency, "frequency")
        initial = self.scalar("distribution", distribution, sharp=True)
        self._check(initial.values)
        initial.check_periodic()
        style: dict[str, Any] = {"label": "distribution f", "colormap": "magma", "key": "w"}
        self.carry("distribution", initial, damping=self._collisions, exact=True, **style)
        self.solve("density", self._density, along_x=True, label="density n", key="j")
        self.solve(
            "electric_field",
            self._field,
            along_x=True,
            label="electric field E",
            signed=True,
            key="b",
        )
        self._plasma_frequency = math.sqrt(initial.values.mean(1).max() * self.size[1])

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        length, v = self.size[1], fourier.grid.mesh()[1]
        depth = (np.abs(v) - length / 2) / (BEND * length)  # negative within the range
        bend = (
            (depth * erfc(-depth) + np.exp(-(depth**2)) / math.sqrt(math.pi)) * BEND * length**2 / 2
        )
        streaming = v**2 / 2 - bend
        potential = fourier.integral_along_x(self._field(fields, fourier))
        return fourier.forward(streaming + potential * (erfc(depth + 3.3) / 2))

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        if not self._collisions:
            return {}
        v, (n, flux, pressure) = fourier.grid.mesh()[1], self._moments(fields, fourier)
        n = np.maximum(n, 1e-300)
        temperature = np.maximum(pressure / n - (flux / n) ** 2, fourier.grid.spacing[1] ** 2)
        maxwellian = np.exp(-((v - flux / n) ** 2) / (2 * temperature))
        maxwellian *= n / (maxwellian.mean(1, keepdims=True) * self.size[1] + 1e-300)
        return {"distribution": fourier.forward(self._collisions * maxwellian)}

    def spin_up(self, sources: Mapping[str, float]) -> float:
        # Collisions damp the field, whose error then counts for more
        return 0.7 / STEP * (self._plasma_frequency + 0.7 * min(self._collisions, 1.0))

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        f, v, length = fields["distribution"], fourier.grid.mesh()[1], self.size[1]
        mass, momentum, pressure = (fourier.mean(f * v**power) * length for power in range(3))
        electric = fourier.mean(fields["electric_field"] ** 2) / 2
        return {
            "electric_energy": electric,
            "kinetic_energy": pressure / 2,
            "total_energy": electric + pressure / 2,
            "mass": mass,
            "momentum": momentum,
            "entropy": -fourier.mean(xlogy(f, np.abs(f))) * length,
            "edge_share": fourier.mean(f * self._is_marginal(v)) * length / mass,
        }

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"electric": fourier.power(fields.spectrum("electric_field")) / 2}

    def trouble(self, row: Mapping[str, float]) -> str | None:
        if row["edge_share"] <= WARNED:
            return None
        return (
            f"{row['edge_share']:.1e} of the distribution has reached the edge of v's range, where "
            f"the flow is not physical. Raise the domain's second size above {self.size[1]:g}."
        )

    def _moments(self, fields: Fields, fourier: Fourier) -> list[Array]:
        f, v = fields["distribution"], fourier.grid.mesh()[1]
        return [(f * v**power).mean(1, keepdims=True) * self.size[1] for power in range(3)]

    def _density(self, fields: Fields, fourier: Fourier) -> Array:
        return fields["distribution"].mean(1, keepdims=True, dtype=float) * self.size[1]

    def _field(self, fields: Fields, fourier: Fourier) -> Array:
        return -fourier.integral_along_x(self._density(fields, fourier))

    def _is_marginal(self, v: Array) -> Array:
        return np.abs(v) > (0.5 - MARGIN) * self.size[1]

    def _check(self, f: Array) -> None:
        v = self.domain.grid((len(f), f.shape[1])).axes()[1]
        if f.max() <= 0 or f.min() < -1e-9 * f.max():
            raise InputError(
                f"distribution goes down to {f.min():.3g}, and must be positive or zero, but not "
                "zero everywhere. Lower its perturbation, or write max(0, ...)."
            )
        if (edge := f[:, self._is_marginal(v)].max() / f.max()) > REFUSED:
            raise InputError(
                "distribution does not vanish at the edge: in the outer tenths of v's range "
                f"it is still {edge:.2g} of its peak. Widen v's range, the domain's second size."
            )
