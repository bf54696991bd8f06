"""Takes from each field what cascades to the cut-off, at the rate at which it arrives there.

A mode decays at `strength (k / edge)⁸`. The strength is the flow's strain, times the root of the
share of the field's slopes that lies near the edge. So it is nothing while the field is resolved.
In a volume that forces keep turbulent, the velocity also decays at `plateau (k / edge)²`.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..grid import Array, point
from ..models import Model
from ..models.fields import Carried, Fields
from ..spectral.filters import spline_gain
from ..spectral.fourier import Fourier
from .numerics import Numerics

# The edge is the cut-off, or this share of the field's grid if that is less. There the spline loses
# a hundredth of a mode in a step, which nothing books, and the closure must take far more.
HELD = 0.64
POWER = 8  # steep enough to leave a third of the edge's wavenumber within 1e-4
WATCHED = 0.6  # of the edge: the modes from here up to it tell what arrives
# Of the strain times that share. It gives about the eddy viscosity that Kraichnan's theory has for
# large scales. Without it, energy piles up before the edge, and flattens the spectrum.
PLATEAU = 0.8

Spectra = Mapping[str, tuple[Fourier, Array]]  # of whole fields, on their own grids


class Closure:
    def __init__(self, model: Model, numerics: Numerics) -> None:
        self._fields = {name: field for name, field in model.carried.items() if field.is_closed}
        self._flow_grid = model.domain.unfolded(numerics.velocity_grid)
        held = model.domain.unfolded(numerics.sample_grid).wavenumbers(HELD)
        self._edge = point(np.minimum(numerics.cutoffs(model.domain)[0], held))
        self.strengths = dict.fromkeys(self._fields, 0.0)
        self.plateaus: dict[str, float] = {}
        self.unmoved: dict[str, float] = {}  # the energy of the velocity that the filter holds back

    def decay(self, name: str, field: Carried, fourier: Fourier) -> Array:
        """The rate of each mode of any field: its own, and the closure's if it is closed."""
        key = "decay", field.diffusivity, field.damping, field.hyperdiffusivity, field.hyperorder
        own = fourier.remembered(key, lambda: field.decay_rates(fourier.k))
        return own + self._rates(name, fourier) if field.is_closed else own

    def _rates(self, name: str, fourier: Fourier) -> Array:
        """The closure's own."""

        def shape(power: int) -> Array:
            key = "closure", self._edge, power
            return fourier.remembered(key, lambda: fourier.ratio(self._edge) ** power)

        rates = self.strengths[name] * shape(POWER)
        return rates + plateau * shape(2) if (plateau := self.plateaus.get(name)) else rates

    def adjust(self, spectra: Spectra, strain: float, integrals: Mapping[str, float]) -> None:
        """For the next step. With Kolmogorov's spectrum, the velocity's strength is √(k³ E(k))."""
        for name, field in self._fields.items():
            fourier, spectrum = spectra[name]
            slopes = fourier.summed(fourier.power(spectrum))
            slopes *= fourier.k**2 * field.energy_weights(fourier)
            watched = fourier.total(slopes[self._watched(fourier)]) / (fourier.total(slopes) or 1)
            share = 2 / 3 * watched / (1 - WATCHED ** (4 / 3))
            self.strengths[name] = strain * math.sqrt(share)
            if name == "vorticity" and field.is_vector:
                self.plateaus[name] = PLATEAU * strain * share * _sustained(integrals)

    def loss(self, spectra: Spectra, fields: Fields, dt: float) -> float:
        """The rate at which the energy falls, by the closure and the fields' own decay.

        It is asked once after each step, whose length is `dt`.
        """
        total = 0.0
        for name, field in self._fields.items():
            if name == "vorticity":
                total += self._kinetic_loss(fields.fourier.adopt(spectra[name][1]), fields, dt)
            elif field.energy_power is not None:
                fourier, spectrum = spectra[name]
                total += field.work(fourier, spectrum, self.decay(name, field, fourier) * spectrum)
        return total

    def _kinetic_loss(self, vorticity: Array, fields: Fields, dt: float) -> float:
        """The fluid moves with G u, where G is the gain of the filter and the spline. That keeps
        ⟨u·G u⟩, not the energy: the rest, ⟨u·(1 - G) u⟩, is fed from nowhere, and that counts
        against what the closure takes."""
        band, field = fields.fourier, self._fields["vorticity"]
        spline = band.remembered("spline", lambda: spline_gain(band.wavevector, self._flow_grid))
        gain, force = spline * fields.operators.velocity_filter, fields.computed.get("vorticity", 0)
        change = (
            gain * self.decay("vorticity", field, band) * vorticity + (1 - gain) * spline * force
        )
        unmoved = field.work(band, vorticity, (1 - gain) * vorticity) / 2
        growth = (unmoved - self.unmoved["vorticity"]) / dt if dt else 0.0
        self.unmoved["vorticity"] = unmoved
        return field.work(band, vorticity, change) - growth

    def _watched(self, fourier: Fourier) -> Array:
        def make() -> Array:
            ratio = fourier.ratio(self._edge)
            return (ratio > WATCHED) & (ratio <= 1)

        return fourier.remembered(("watched", self._edge), make)


def _sustained(integrals: Mapping[str, float]) -> float:
    """The share of the loss so far that forces have made up for. A flow that decays keeps its
    pile-up, which stands in for the energy that the true flow still has beyond the edge."""
    supplied = integrals.get("injected_energy", 0.0) + integrals.get("converted_energy", 0.0)
    return supplied / max(supplied, integrals["dissipated_energy"]) if supplied > 0 else 0.0
