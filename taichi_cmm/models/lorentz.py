"""How a step finds the Lorentz force, and how that is filtered: docs/method.md has the reasons.

It is the divergence of the stress B⊗B, to which field that is finer than the grid adds too.
"""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..errors import choose
from ..grid import Array, Parity
from ..inputs.values import Option, switch
from ..spectral import biot_savart
from ..spectral.filters import filter_loss
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from ..spectral.parity import FREE, TANGENT, even, opposite
from .base import Model
from .fields import Fields
from .terms import Outcome, Term, Variable

DAMPED = 1.5  # times the Alfvén frequency at the cut-off: more would shorten the steps
# Of the force that puts back the cross helicity:
SMOOTHNESS = 0.25  # of the cut-off: the width of the Gaussian that it has passed
ALIGNED = 0.1  # where less of the field than this is unlike the flow, it fades out
GIVEN_UP = 0.02  # of the smooth fields' energy: once it has let so much leak, it ends for good
_LEAKED = "leaked_cross_helicity"


class MagneticStress(Term):
    """Gives a model the Lorentz force of a carried field, with that of its sheets below the grid.

    Args:
        name: The field: in a plane the potential, and in a volume B itself.
        vorticity: The carried field that the force drives.
        is_read: Whether the model's own methods read the field too, in a step.
    """

    options: ClassVar = {
        "keep_helicity": Option(
            switch, "MHD: on: put back the cross helicity that the filter leaks"
        ),
        "force": Option.among(
            ("filtered", "paper"), "MHD: filter the force, or B as the paper does"
        ),
    }

    def __init__(self, name: str, vorticity: str = "vorticity", is_read: bool = True) -> None:
        self._name, self._vorticity, self._is_read = name, vorticity, is_read

    def attach(self, model: Model) -> None:
        super().attach(model)
        self._name = choose("magnetic field", self._name, model.catalogue.active)
        self._vorticity = choose("vorticity", self._vorticity, model.catalogue.active)
        self._field = field = model.carried[self._name]
        self._mean = field.mean if field.is_vector else (field.slope[1], -field.slope[0])

    def torque(self, fields: Fields) -> Array:
        """The spectrum of ∇×(j×B), for the model's `sources`."""
        return np.array(fields.shared(self._torque))

    def frequency(self, fields: Fields) -> float:
        """Of the shortest Alfvén wave that the filters pass, where the field is strongest."""
        fourier, *moments = self._stress(fields)
        wavenumbers = fields.operators_of(self._field.flow).wavenumbers
        pairs = zip(wavenumbers, biot_savart.squares(*moments), strict=True)
        most = functools.reduce(operator.iadd, (k**2 * b2 for k, b2 in pairs)).max(initial=0)
        return float(fourier.ranks.max(most) ** 0.5)

    def potential(self, fields: Fields) -> Array:
        """The spectrum of its periodic part."""
        spectrum = fields.spectrum(self._name, copy=False)
        if not self._field.is_vector:
            return spectrum
        return biot_savart.uncurl(fields.fourier_of(self._field.flow), spectrum)

    def field_of(self, fourier: Fourier, potential: Array) -> list[Array]:
        values = fourier.inverse(fourier.curl(potential), parity=self._parity(TANGENT))
        pairs = zip(values, self._mean, strict=True)
        return [part + mean if mean else part for part, mean in pairs]

    def defaults(self, preset: str) -> dict[str, Any]:
        if preset == "paper":
            return {"force": "paper", "keep_helicity": False}
        if self.model.dimension == 3:
            return {"force": "filtered", "keep_helicity": False}
        # The error is confined to thin sheets, and each remap smears the sub-grid stress a little.
        later = {"map_tolerance": 0.012, "remap_threshold": 0.1}
        return {"force": "filtered", "keep_helicity": True} | later

    def moments(self, options: Mapping[str, Any]) -> dict[str, bool]:
        if options["force"] == "paper":
            return {}
        terms = self.model.catalogue.terms
        is_read = self._is_read or any(type(t) is Variable or not t.is_built_in for t in terms)
        return {self._name: is_read or self._is_damped or self._keeps_helicity(options)}

    def may_gain_energy(self, options: Mapping[str, Any]) -> bool:
        return bool(options["force"] == "paper")

    def amend(self, fields: Fields, unfiltered: Mapping[str, Array]) -> None:
        if fields.options["force"] == "paper":  # its filter acts on B instead
            fields.sources |= unfiltered
        elif self._vorticity in fields.sources:
            if self._is_damped:
                fields.sources[self._vorticity] += fields.shared(self._damping)
            if self._keeps_helicity(fields.options):
                fields.sources[self._vorticity] += fields.shared(self._restoring)[0]

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        if self._keeps_helicity(fields.options):
            _, restored, leaked = fields.shared(self._restoring)
            outcome.add(outcome.integrands, restored_cross_helicity=restored, **{_LEAKED: leaked})

    def _parity(self, kind: int, is_curl: bool = False) -> Parity:
        own = even(self.model.dimension, kind)
        return opposite(own) if is_curl else own

    def _keeps_helicity(self, options: Mapping[str, Any]) -> bool:
        is_wanted = options["keep_helicity"] and options["force"] != "paper"
        return is_wanted and not self._field.diffuses

    @property
    def _is_damped(self) -> bool:
        """A frozen volume stops soon after its sheets form, and its steps do not sample B."""
        return not self._field.diffuses and not self._field.is_vector

    def _damping(self, fields: Fields) -> Array:
        """The curl of a force on the waves that sheets send out at the cut-off. The filter slows
        them to a halt, so they would stay as ripples. Their energy goes to the rest of the flow."""
        operators = fields.operators_of(self._field.flow)
        if not (self._is_damped and operators.is_final):
            return np.zeros(())
        band, (loss, taper), weights = operators.band, _edge(operators), _weights(operators)
        vorticity = fields.spectrum(self._vorticity, copy=False)
        field, current, lost_current = band.mean_squares(self.potential(fields), weights[:3])
        enstrophy, energy, lost_energy = band.mean_squares(vorticity, weights[3:])
        lost = loss * vorticity
        if band.grid.walls:  # a filter spares the tails
            rest = band.rest(self.potential(fields), self._field.parity)
            lost = vorticity - band.filtered(1 - loss, vorticity, self._parity(FREE, True))
            (lost_current,) = band.mean_squares(rest, weights[2:3])
            lost_energy = band.inner(weights[4] * vorticity, lost)
        if not (current and energy):
            return np.zeros(())
        # This is nothing while the current is resolved, or too weak to move the fluid.
        share = lost_current / (current + enstrophy)
        frequency = min(operators.cutoffs[1]) * math.hypot(math.sqrt(field), *self._mean)
        lost -= lost_energy / energy * vorticity
        return np.asarray(-DAMPED * share * frequency * taper * lost)

    def _restoring(self, fields: Fields) -> tuple[Array, float, float]:
        """The least smooth force that does no work, and undoes what the filter and the damping do
        to the cross helicity ⟨ω a⟩. It is along B, less B's projection on u.

        Returns its curl, and the rates of what it puts back and of what it lets go.
        """
        operators = fields.operators_of(self._field.flow)
        band = operators.band
        if not operators.is_final:
            return np.zeros(()), 0.0, 0.0
        torque = band.filtered(
            operators.source_filter, fields.shared(self._torque), self._parity(FREE, True)
        )
        torque += fields.shared(self._damping)
        a = self.potential(fields)
        psi = biot_savart.potential(band, fields.spectrum(self._vorticity, copy=False))
        smoothing = _smoothing(operators)
        along_field, along_flow = smoothing * a, smoothing * psi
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

    def _torque(self, fields: Fields) -> Array:
        """It uses the moments up, which frees much room."""
        fourier, *moments = self._stress(fields)
        fields.moments.pop(self._name, None)
        torque = biot_savart.stress_curl(fourier, *moments)
        band = fields.fourier_of(self._field.flow)
        return torque if fourier.shape == band.shape else band.adopt(torque)

    def _stress(self, fields: Fields) -> tuple[Any, ...]:
        """A grid's transform, and the field's moments there."""
        fourier = fields.fourier_of(self._field.flow)
        if self._name in fields.moments:
            return fourier, *fields.moments[self._name]
        potential = self.potential(fields)
        if fields.options["force"] == "paper":
            fourier, gain = fields.operators_of(self._field.flow).product_band
            potential = fourier.filtered(
                gain, fourier.adopt(potential), self._parity(TANGENT, True)
            )
        return fourier, *biot_savart.moments(*self.field_of(fourier, potential))


def _smoothing(operators: Operators) -> Array:
    band = operators.band
    return band.remembered(
        "smoothing",
        lambda: band.k**2 * np.exp(-((band.ratio(operators.cutoffs[1]) / SMOOTHNESS) ** 2)),
    )


def _weights(operators: Operators) -> Array:
    """Of |a|²: for B², j², and what the filter takes of j. Then of |ω|²: for itself, for u² under
    the taper, and for what the filter takes of that."""

    def make() -> Array:
        (loss, taper), k2 = _edge(operators), operators.band.k.astype(float) ** 2
        flow = taper * operators.band.inverse_k2
        return np.array([k2, k2**2, (loss * k2) ** 2, np.ones_like(k2), flow, loss * flow])

    return operators.band.remembered("ripples", make)


def _edge(operators: Operators) -> Array:
    """What the filter takes of each mode, and a taper that ends where the band does."""

    def make() -> Array:
        loss = filter_loss(operators.filter_name, operators.band.ratio(operators.cutoffs[1]))
        return np.array([loss, operators.source_filter ** (1 / 8)], operators.band.k.dtype)

    return operators.band.remembered("edge", make)
