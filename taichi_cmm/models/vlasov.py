"""Electrons on a uniform background: ∂t f + v ∂x f - E ∂v f = ν (M[f] - f), ∂x E = ⟨n⟩ - n.

Phase space is an incompressible flow, with the stream function v²/2 + ∫E dx.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from ..grid import Array, Point
from ..inputs.data import Data
from ..inputs.values import not_negative
from ..spectral.fourier import Fourier
from .fields import Fields
from .kinetic import MARGIN, Kinetic, modes_along_x, spectrum_along_x

BEND = MARGIN / 7  # the width of the error functions in a margin, whose tails are 1e-7 at its edge
STEP = 0.125  # radians of a plasma oscillation
FEW_WAVES = 5  # in a box, each 2π Debye lengths long: more need all their samples along x


class Vlasov(Kinetic):
    """Electrons in one dimension, in their own electric field.

    Args:
        distribution: The initial f(x, v). It must vanish in the outer tenths of v's range.
        frequency: That of BGK collisions.
        driver: A function of x and t that is added to E.
        **common: `size`, the lengths of x and of v's range, and `origin`. Without that, the range
            is centred on 0.
    """

    name, axes = "vlasov", "xv"
    invariants: tuple[str, ...] = ("mass", "momentum", "total_energy")
    keywords_along_x = ("driver",)
    has_energy_budget = True
    margins = (0.0, MARGIN)
    defaults: Mapping[str, Any] = {
        **Kinetic.defaults,
        "map_tolerance": 0.004,
        "remap_threshold": 0.005,
    }

    def __init__(
        self, *, distribution: Data, frequency: float = 0.0, driver: Any = None, **common: Any
    ) -> None:
        super().__init__(**common)
        self._collisions = not_negative(frequency, "frequency")
        self._carry_distribution(distribution, self._collisions)
        self.mean_flow = (self.domain.center[1], 0.0)
        if self.size[0] <= FEW_WAVES * math.tau * self._debye_length():
            # Streaming winds f along v.
            self.defaults = {**self.defaults, "sample_ratio": (1.25, 3)}
        self._driver = None if driver is None else self.along_x("driver", driver, unsteady=True)
        if self._driver is not None:
            self.catalogue.given.append(self._driver)
            self.invariants = ("mass",)

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        """It is a function of v, plus one of v times one of x. So no plane is transformed."""
        streaming, taper = fourier.remembered("streaming", lambda: self._along_v(fourier))
        field = self._field(fields, fourier) + self._driven(fields, fourier)
        potential = spectrum_along_x(fourier.whole_line(fourier.integral_along_x(field)))
        psi = modes_along_x(potential, fourier) * taper
        psi[0] += streaming
        return psi

    def uniform_flow(self, fields: Fields, fourier: Fourier) -> Point:
        if self._driver is None:
            return self.mean_flow
        field = fourier.whole_line(self._driven(fields, fourier))
        is_noise = abs(field.mean()) <= 1e-13 * np.abs(field).max()
        return self.mean_flow[0], 0.0 if is_noise else -float(field.mean())

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        if not self._collisions:
            return {}
        f, v = fields.read("distribution"), fourier.grid.mesh()[1] - self.domain.center[1]
        n, flux, pressure = (self._integral(f * v**power) for power in range(3))
        n = np.maximum(n, 1e-300)
        temperature = np.maximum(pressure / n - (flux / n) ** 2, fourier.grid.spacing[1] ** 2)
        maxwellian = np.exp(-((v - flux / n) ** 2) / (2 * temperature))
        maxwellian *= n / (self._integral(maxwellian) + 1e-300)
        return {"distribution": fourier.forward(self._collisions * maxwellian)}

    def spin_up(self, sources: Mapping[str, float]) -> float:
        # Collisions damp the field, whose error then counts for more
        damping = min(self._collisions, self._plasma_frequency)
        return 0.7 / STEP * (self._plasma_frequency + 0.7 * damping)

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {} if self._driver is None else {"injected_energy": fields.shared(self._power)}

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        driven = {} if self._driver is None else {"injection": fields.shared(self._power)}
        return super().step_columns(fields, fourier) | driven

    def _debye_length(self) -> float:
        f = self.carried["distribution"].initial
        weights, v = np.maximum(f.mean(0), 0), self.domain.grid_of(f).axes()[1]
        return math.sqrt(np.cov(v, aweights=weights, ddof=0)) / self._plasma_frequency

    def _along_v(self, fourier: Fourier) -> Array:
        """The spectra of v²/2, which is bent in the margins, and of the share of E that acts."""
        length, v = self.size[1], fourier.grid.axes()[1] - self.domain.center[1]
        depth = (np.abs(v) - length / 2) / (BEND * length)  # negative within the range
        ramp = depth * scipy.special.erfc(-depth) + np.exp(-(depth**2)) / math.sqrt(math.pi)
        lines = v**2 / 2 - ramp * BEND * length**2 / 2, scipy.special.erfc(depth + 3.3) / 2
        modes = np.rint(fourier.ky[0] * length / math.tau).astype(int)
        return np.fft.rfft(lines, norm="forward")[:, modes]

    def _power(self, fields: Fields) -> float:
        fourier = fields.fourier
        flux = self._integral(fields.read("distribution") * fourier.grid.mesh()[1])
        return -float(fourier.whole_line(flux * self._driven(fields, fourier)).mean())

    def _driven(self, fields: Fields, fourier: Fourier) -> Array:
        x = fourier.grid.mesh(fourier.rows)[0]
        if self._driver is None:
            return np.zeros_like(x)
        return self._driver(x, self.origin[1], fields.time if self._driver.unsteady else 0.0)
