"""What the kinetic models share: distributions in x and one or two velocities, and their field."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from ..errors import InputError
from ..grid import Array
from ..spectral.along_x import fitted, integral_along_x, spectrum_along_x, values_along_x
from ..spectral.fourier import Fourier
from .base import Model
from .fields import Combined, Fields
from .species import LessMean, Species
from .terms import Outcome, Term

DENSITY = "density"  # the variable: its spectrum along x
# Of a species' mass, in its margins. By the second, its tail has reached the bend of the flow.
WARNED, STOPPED = 1e-4, 1e-2


class Kinetic(Model):
    """The base of `Vlasov` and `VlasovMaxwell`, and no model by itself."""

    name, is_phase_space = "", True
    charted = "electric_energy"
    kept_energy = 1e-3
    # Its flow is smooth, and streams across any number of cells in a step.
    defaults: Mapping[str, Any] = {
        "filter": "none",
        "cfl": 1e6,
        "sample_ratio": 2,
        "map_tolerance": 4e-4,
    }

    def _carry_species(self, species: Sequence[Species]) -> None:
        self.species = species
        for own in species:
            initial = self._scalar(own.field, own.distribution, sharp=True, domain=own.domain)
            own.distribution = initial
            own.check(initial)
            initial.check_periodic()
            initial.check_held()
        self._define_flows()
        for own in species:
            initial, label = own.distribution, own.labelled("distribution f")
            style: dict[str, Any] = {"label": label, "colormap": "magma", "key": "w"}
            self.carry(
                own.field, initial, flow=own.name, damping=own.frequency, exact=True, **style
            )
            density = functools.partial(self._density, name=own.named(DENSITY))
            self.solve(
                own.named(DENSITY), density, along_x=True, label=own.labelled("density n"), key="j"
            )
            change = Combined({own.field: 1}, LessMean(initial.values, own.domain))
            style = {"label": own.labelled("f − f₀"), "signed": True, "key": "w"}
            self.catalogue.add_combined(own.named("perturbation"), change, style)
        style = {"label": "electric field E" + "x" * (self.dimension == 3), "signed": True}
        self.solve("electric_field", self._field, along_x=True, key="b", **style)
        self.include(_KeptDensities(self))
        squares = (s.charge**2 / s.mass * s.integral(s.distribution.values).max() for s in species)
        self._plasma_frequency = math.sqrt(sum(squares))
        if not self._plasma_frequency:
            raise InputError("no species has a charge, so there is no plasma. Give one a charge.")

    def _define_flows(self) -> None:
        """Once the species' data is checked."""

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        entropy = 0.0
        for own in self.species:
            f, mean = fields.read(own.field), fields.fourier_of(own.name).mean
            entropy -= mean(scipy.special.xlogy(f, np.abs(f))) * math.prod(own.domain.size[1:])
        return self.step_columns(fields, fourier) | {"entropy": entropy}

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {"electric": fourier.power(fields.spectrum("electric_field")) / 2}

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """A step's f has no filaments below its grid, which would be noise in these sums."""
        each = {own.name: own.moments(fields) for own in self.species}
        kinetic, mass, momentum, edges = zip(*(row.values() for row in each.values()), strict=True)
        electric = float(np.sum(np.abs(fields.shared(self._field_spectrum)) ** 2))
        row = {
            "electric_energy": electric,
            "kinetic_energy": sum(kinetic),
            "total_energy": electric + sum(kinetic),
            "mass": sum(mass),
            "momentum": sum(momentum),
            "edge_share": max(edges),
        }
        return row | {own.named(k): n for own in self.species for k, n in each[own.name].items()}

    def trouble(self, row: Mapping[str, float]) -> str | None:
        if row["edge_share"] <= WARNED:
            return None
        own = self._nearest_to_edge(row)
        return (
            f"{row['edge_share']:.1e} of the {own.name or 'distribution'} has reached the edge of "
            "v's range, where the flow is not physical. Widen that range: the domain is "
            f"{own.domain}."
        )

    def beyond_reach(self, columns: Mapping[str, float]) -> str | None:
        if columns.get("edge_share", 0.0) <= STOPPED:
            return None
        own = self._nearest_to_edge(columns)
        if own.name:
            return (
                f"the species {own.name} is about to leave its range of velocities. Start anew "
                f"with wider `velocities`: its domain is {own.domain}."
            )
        return (
            "the plasma is about to leave the range of velocities. Start anew with a wider one, or "
            f"move it with `origin`: the domain is {self.domain}."
        )

    def densities(self, fields: Fields) -> dict[str, Array]:
        """Their spectra along x. Outside a step, they are those that the last step found: a sum
        over the whole f would take filaments that have its spacing for a wave."""
        found = {}
        for own in self.species:
            if fields.operators or (name := own.named(DENSITY)) not in fields.variables:
                line = fields.fourier_of(own.name).whole_line(own.integral(fields.read(own.field)))
                found[own.named(DENSITY)] = spectrum_along_x(line)
            else:
                found[name] = fields.variables[name]
        return found

    def _nearest_to_edge(self, row: Mapping[str, float]) -> Species:
        return max(self.species, key=lambda own: row[own.named("edge_share")])

    def _density(self, fields: Fields, fourier: Fourier, name: str) -> Array:
        return values_along_x(fields.shared(self.densities)[name], fourier)

    def _field_spectrum(self, fields: Fields) -> Array:
        densities = fields.shared(self.densities).values()
        pairs, count = zip(self.species, densities, strict=True), max(map(len, densities))
        charge = np.sum([own.charge * fitted(density, count) for own, density in pairs], 0)
        return integral_along_x(charge, self.size[0])

    def _field(self, fields: Fields, fourier: Fourier) -> Array:
        return values_along_x(fields.shared(self._field_spectrum), fourier)


class _KeptDensities(Term):
    def __init__(self, model: Kinetic) -> None:
        self._densities = model.densities

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        outcome.variables |= fields.shared(self._densities)
