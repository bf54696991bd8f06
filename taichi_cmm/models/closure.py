"""Takes from each field what cascades to the cut-off, at the rate at which it arrives there.

A mode decays at `strength (k / edge)⁸`. The strength is the flow's strain, times the root of the
share of the field's slopes that lies near the edge. So it is nothing while the field is resolved.
In a volume that forces keep turbulent, the velocity also decays at `plateau (k / edge)²`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, choose
from ..grid import Array, Point, point
from ..spectral.biot_savart import uncurl
from ..spectral.filters import spline_gain
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from . import energy
from .fields import Carried, Fields
from .no_slip import NoSlip
from .terms import Outcome, Term, Variables, decay_rates

# The edge is the cut-off, or this share of the field's grid if that is less. There the spline loses
# a hundredth of a mode in a step, which nothing books, and the closure must take far more.
HELD = 0.64
POWER = 8  # steep enough to leave a third of the edge's wavenumber within 1e-4
WATCHED = 0.6  # of the edge: the modes from here up to it tell what arrives
# Of the strain times that share. It gives about the eddy viscosity that Kraichnan's theory has for
# large scales. Without it, energy piles up before the edge, and flattens the spectrum.
PLATEAU = 0.8
VORTICITY = -2  # the `energy` of a field that is the curl of its own flow's velocity


class Closure(Term):
    """The dissipation that turbulence needs. It acts on the named fields, or on all but tracers."""

    def __init__(self, *names: str) -> None:
        self._names = names
        self._fields: dict[str, Carried] = {}

    def declare(self, name: str, carried: Carried) -> None:
        if name in self._names or not (self._names or carried.passive):
            carried.is_closed = True
            self._fields[name] = carried

    def defaults(self, preset: str) -> dict[str, Any]:
        """It fills the grid, and eddies that are swept past that need shorter steps. In a plane,
        where it is cheap, the fields and the flow get a finer one."""
        if preset == "paper":
            return {}
        finer = {"sample_ratio": 1.5, "velocity_ratio": 1.5} if self.model.dimension == 2 else {}
        return {"velocity_cutoff": 0.8, "cfl": 1.0} | finer

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        for name in self._names:
            choose("field for the closure", name, self.model.catalogue.active)
        if any(own.filter_name == "none" for own in operators.values()):
            raise InputError("the closure acts at the cut-off, so it needs a filter.")
        kinds = "closure", "plateau", "subfilter_energy"
        return {f"{kind}_{name}": np.zeros(()) for kind in kinds for name in self._fields}

    def decay(
        self, name: str, variables: Variables, operators: Operators, fourier: Fourier
    ) -> Array | None:
        if name not in self._fields:
            return None
        edge = _edge(operators)

        def shape(power: int) -> Array:
            return fourier.remembered(
                ("closure", edge, power), lambda: fourier.ratio(edge) ** power
            )

        rates = float(variables[f"closure_{name}"]) * shape(POWER)
        plateau = float(variables[f"plateau_{name}"])
        return rates + plateau * shape(2) if plateau else rates

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        taken = 0.0
        for name, field in self._fields.items():
            if field.energy is not None:
                taken += self._loss(name, field, fields, outcome)
            if fields.dt:
                self._adjust(name, field, fields, outcome)
        if (own := energy.own_dissipation(self.model, fields)) is not None:
            outcome.add(outcome.integrands, dissipated_energy=taken)
            outcome.add(outcome.columns, closure_dissipation=taken, dissipation=own + taken)

    def _adjust(self, name: str, field: Carried, fields: Fields, outcome: Outcome) -> None:
        """For the next step. With Kolmogorov's spectrum, the velocity's strength is √(k³ E(k))."""
        operators, (fourier, spectrum) = fields.operators_of(field.flow), fields.diffused[name]
        strain = operators.band.norm(operators.band.k * fields.filtered_velocity(field.flow))
        slopes = fourier.k**2 * energy.weights(field, fourier)
        (whole,) = fourier.mean_squares(spectrum, slopes[None])
        slopes = slopes * _watched(fourier, _edge(operators))
        (watched,) = fourier.mean_squares(fourier.rest(spectrum, field.parity), slopes[None])
        share = 2 / 3 * watched / (whole or 1) / (1 - WATCHED ** (4 / 3))
        outcome.variables[f"closure_{name}"] = np.array(strain * math.sqrt(share))
        if field.is_vector and field.energy == VORTICITY:
            plateau = PLATEAU * strain * share * _sustained(fields.integrals)
            outcome.variables[f"plateau_{name}"] = np.array(plateau)

    def _loss(self, name: str, field: Carried, fields: Fields, outcome: Outcome) -> float:
        """The rate at which a field's energy falls, beyond its own dissipation.

        The fluid moves with G u, where G is the gain of the filter and the spline. That keeps
        ⟨u·G u⟩, not the energy: the rest, ⟨u·(1 - G) u⟩, is fed from nowhere, and that counts
        against what the closure takes.
        """
        operators, (fourier, spectrum) = fields.operators_of(field.flow), fields.diffused[name]
        closing = self.decay(name, fields.variables, operators, fourier)
        taken = energy.work(field, fields, fourier, spectrum, closing * spectrum)
        if field.energy != VORTICITY:
            return taken
        band, grid = operators.band, operators.final.velocity_grid
        spline = band.remembered("spline", lambda: spline_gain(band.wavevector, grid))
        vorticity, gain = band.adopt(spectrum), spline * operators.velocity_filter
        rates = decay_rates(self.model, name, fields.variables, operators, band)
        change = gain * rates * vorticity + (1 - gain) * spline * fields.sources.get(name, 0)
        key = f"subfilter_energy_{name}"
        outcome.variables[key] = np.array(
            energy.work(field, fields, band, vorticity, (1 - gain) * vorticity) / 2
        )
        growth = (outcome.variables[key] - fields.variables[key]) / fields.dt if fields.dt else 0.0
        own = energy.work(field, fields, fourier, spectrum, field.decay_on(fourier) * spectrum)
        for walls in (term for term in self.model.catalogue.terms if isinstance(term, NoSlip)):
            sheets = fourier.curl(walls.force(fourier, uncurl(fourier, spectrum)))  # are a source
            own -= energy.work(field, fields, fourier, spectrum, sheets)
            change -= gain * band.adopt(sheets)
        return energy.work(field, fields, band, vorticity, change) - float(growth) - own


def _edge(operators: Operators) -> Point:
    return point(np.minimum(operators.cutoffs[0], operators.final.band.grid.wavenumbers(HELD)))


def _watched(fourier: Fourier, edge: Point) -> Array:
    def make() -> Array:
        ratio = fourier.ratio(edge)
        return (ratio > WATCHED) & (ratio <= 1)

    return fourier.remembered(("watched", edge), make)


def _sustained(integrals: Mapping[str, float]) -> float:
    """The share of the loss so far that forces have made up for. A flow that decays keeps its
    pile-up, which stands in for the energy that the true flow still has beyond the edge."""
    supplied = integrals.get("injected_energy", 0.0) + integrals.get("converted_energy", 0.0)
    return supplied / max(supplied, integrals["dissipated_energy"]) if supplied > 0 else 0.0
