"""How a step finds the Lorentz force, and how that is filtered: docs/method.md has the reasons.

It is the divergence of the stress B⊗B, to which field that is finer than the grid adds too.
"""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..grid import Array, Point
from ..inputs.values import Option, switch
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .base import Fields
from .euler import Euler

# Of the force that puts back the cross helicity:
SMOOTHNESS = 0.25  # of the cut-off: the width of the Gaussian that it has passed
ALIGNED = 0.1  # where less of the field than this is unlike the flow, it fades out
GIVEN_UP = 0.02  # of the smooth fields' energy: once it has let so much leak, it ends for good
_LEAKED = "leaked_cross_helicity"


class Magnetised(Euler):
    """The base of `MHD`, and no model by itself."""

    name = ""
    _flux: str  # the carried field: in a plane a, and in a volume B
    mean_field: Point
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

    def lorentz_torque(self, fields: Fields) -> Array:
        """The spectrum of ∇×(j×B), for a caller that leaves it as it is."""
        return np.asarray(fields.shared(self._effects)[0])

    def alfven_frequency(self, fields: Fields) -> float:
        """Of the shortest wave that the filters pass, where the field is strongest."""
        return float(fields.shared(self._effects)[1])

    def potential_spectrum(self, fields: Fields) -> Array:
        """Of its periodic part."""
        if self.dimension == 2:
            return fields.spectrum(self._flux)
        return biot_savart.uncurl(fields.fourier, fields.lent(self._flux))

    def field_of(self, fourier: Fourier, potential: Array) -> list[Array]:
        varying = fourier.perpendicular_gradient(potential)
        return [
            part + mean if mean else part
            for part, mean in zip(varying, self.mean_field, strict=True)
        ]

    def filtered_energy(self, fields: Fields, fourier: Fourier) -> float:
        """Of the u and B that have passed the filters. B comes from a, which aliases less."""
        shape, cutoffs = fields.filters
        potentials = self.stream_function(fields, fourier), self.potential_spectrum(fields)
        parts = (
            fourier.filter(shape, k) * fourier.k * p
            for k, p in zip(cutoffs, potentials, strict=True)
        )
        means = np.square([self.mean_flow, self.mean_field]).sum()
        return float(sum(fourier.norm(part) ** 2 for part in parts) + means) / 2

    def stressing(self, options: Mapping[str, Any]) -> str | None:
        return None if options["force"] == "paper" else self._flux

    def filtered_sources(self, fields: Fields, operators: Operators) -> dict[str, Array]:
        if fields.options["force"] == "paper":  # its filter acts on B instead
            return self.whole_sources(fields, operators.band)
        sources = super().filtered_sources(fields, operators)
        if self.keeps_helicity(fields.options) and "vorticity" in sources:
            sources["vorticity"] += fields.shared(self._restoring)[0]
        return sources

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        rates = super().integrands(fields, fourier)
        if self.keeps_helicity(fields.options):
            _, rates["restored_cross_helicity"], rates[_LEAKED] = fields.shared(self._restoring)
        return rates

    def energy_may_run_away(self, options: Mapping[str, Any]) -> bool:
        return bool(options["force"] == "paper")

    def keeps_helicity(self, options: Mapping[str, Any]) -> bool:
        return (
            options["keep_helicity"]
            and options["force"] != "paper"
            and self._flux in self.frozen_fields
        )

    def _restoring(self, fields: Fields) -> tuple[Array, float, float]:
        """The least smooth force that does no work, and undoes the filtered force's change of the
        cross helicity ⟨ω a⟩. It is along B, less B's projection on u.

        Returns its curl, and the rates of what it puts back and of what it lets go.
        """
        operators, band = fields.operators, fields.fourier
        if not operators.is_final:
            return np.zeros(()), 0.0, 0.0
        torque = operators.source_filter * self.lorentz_torque(fields)
        a, psi = self.potential_spectrum(fields), self.stream_function(fields, band)
        along_field, along_flow = _smoothing(operators) * a, _smoothing(operators) * psi
        field, flow = band.inner(along_field, a), band.inner(along_flow, psi)
        if not field > 0:
            return np.zeros(()), 0.0, 0.0
        cross = band.inner(along_field, psi)
        projection = cross / flow if flow > 1e-12 * field else 0.0
        leak, unlike = -band.inner(torque, a), 1 - projection * cross / field
        # As the flow lines up with the field, the force grows without bound: steps overshoot, and
        # that heats. If it is only held back, it drains the flow instead.
        lost = fields.integrals.get(_LEAKED, 0.0) / (GIVEN_UP * math.sqrt(field * (field + flow)))
        gain = unlike**3 / (unlike**4 + ALIGNED**4) * math.exp(-min(lost**2, 100))
        force = leak * gain / field * (along_field - projection * along_flow)
        return force, leak * gain * unlike, leak * (1 - gain * unlike)

    def _effects(self, fields: Fields) -> tuple[Array, float]:
        """The torque and the waves' frequency. They use the moments up, which frees much room."""
        (fourier, *moments), fields.moments = self._stress(fields), None
        pairs = zip(fields.operators.wavenumbers, biot_savart.squares(*moments), strict=True)
        most = functools.reduce(operator.iadd, (k**2 * b2 for k, b2 in pairs)).max(initial=0)
        torque = fields.fourier.adopt(biot_savart.stress_curl(fourier, *moments))
        return torque, fourier.ranks.max(most) ** 0.5

    def _stress(self, fields: Fields) -> tuple[Any, ...]:
        """A grid's transform, and the field's `moments` there."""
        if fields.moments is not None:
            return fields.fourier, *fields.moments
        fourier, potential = fields.fourier, self.potential_spectrum(fields)
        if fields.options["force"] == "paper":
            fourier, gain = fields.operators.product_band
            potential = gain * fourier.adopt(potential)
        return fourier, *biot_savart.moments(*self.field_of(fourier, potential))


@functools.lru_cache(maxsize=4)
def _smoothing(operators: Operators) -> Array:
    band = operators.band
    return np.asarray(band.k**2 * np.exp(-((band.ratio(operators.cutoffs[1]) / SMOOTHNESS) ** 2)))
