"""Particles in their own electric field. Each species obeys

    ∂t f + v ∂x f + (q/m) E ∂v f = ν (M[f] - f),    where ∂x E = Σ q (n - ⟨n⟩).

Its phase space is an incompressible flow, with the stream function v²/2 - (q/m) ∫E dx.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from ..errors import InputError
from ..grid import Array, Domain, Point
from ..inputs import samples
from ..inputs.data import Data
from ..inputs.values import is_sequence, not_negative, number, positive
from ..spectral.along_x import fitted, integral_along_x, modes_along_x, spectrum_along_x
from ..spectral.filters import spline_loss
from ..spectral.fourier import Fourier
from .fields import Fields
from .kinetic import Kinetic
from .species import MARGIN, Species

BEND = MARGIN / 7  # the width of the error functions in a margin, whose tails are 1e-7 at its edge
STEP = 0.125  # radians of a plasma oscillation
FEW_WAVES = 5  # in a box, each 2π Debye lengths long: more need all their samples along x
SHARES = (1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 1.5, 2, 3, 4, 6, 8)  # of the options' cells, for a species
USUAL_CELLS, WELL_HELD = 256, 4e-4  # a side, and the share of its data that they may lose


class Vlasov(Kinetic):
    """Electrons, or any species of particles, in one dimension and their own electric field.

    Args:
        distribution: The electrons' initial f(x, v). It must vanish in the outer tenths of v's
            range.
        frequency: That of their BGK collisions.
        species: In place of those, a dict for each name, with its `distribution`, `charge`, `mass`
            and the ends of its `velocities`, and perhaps a `frequency` and a `resolution`.
        driver: A function of x and t that is added to E.
        size: The lengths of x and of v's range; with `species`, that of x alone.
        origin: Where they begin. Without it, v's range is centred on 0.
        **common: `tracers`.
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
        self,
        *,
        distribution: Data | None = None,
        frequency: float = 0.0,
        species: Mapping[str, Mapping[str, Any]] | None = None,
        driver: Any = None,
        size: Any = None,
        origin: Any = None,
        **common: Any,
    ) -> None:
        if (species is None) == (distribution is None):
            raise InputError("give either the electrons' distribution, or species.")
        if species is not None and frequency:
            raise InputError("each species has its own frequency. Give it in the species' table.")
        if species is None:
            super().__init__(size=size, origin=origin, **common)
            collisions = not_negative(frequency, "frequency")
            self._carry_species([Species(self.domain, distribution, frequency=collisions)])
        else:
            listed = _listed(species, size, origin)
            super().__init__(size=listed[0].domain.size, origin=listed[0].domain.origin, **common)
            self._carry_species(listed)
            self._keep("size", size, self.size[0])
            self._keep("origin", origin, self.origin[0])
            self._keep("species", species, {own.name: _table(own) for own in listed})
        named = self.catalogue.named_flow
        drifts = {named(own.name): (own.domain.center[1], 0.0) for own in self.species}
        self.mean_flow = drifts if species else drifts[named(None)]
        debye_length = max(map(_thermal_speed, self.species)) / self._plasma_frequency
        if self.size[0] <= FEW_WAVES * math.tau * debye_length:
            # Streaming winds f along v.
            self.defaults = {**self.defaults, "sample_ratio": (1.25, 3)}
        self._driver = None if driver is None else self.along_x("driver", driver, unsteady=True)
        if self._driver is not None:
            self.catalogue.given.append(self._driver)
            self.invariants = ("mass",)

    def parameters(self) -> dict[str, Any]:
        return {"charges and masses": [(own.charge, own.mass) for own in self.species]}

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array | dict[str, Array]:
        """Each is a function of v, plus one of v times one of x. So no plane is transformed."""
        field = fields.shared(self._field_spectrum)
        field = field + fitted(fields.shared(self._driven), len(field))
        potential, streams = integral_along_x(field, self.size[0]), {}
        for flow, species in zip(fields.flows, self.species, strict=True):
            own = fields.fourier_of(flow)
            streaming, taper = own.remembered("streaming", functools.partial(_along_v, own))
            psi = -species.charge / species.mass * modes_along_x(potential, own) * taper
            psi[0] += streaming
            streams[flow] = psi
        return streams if self.species[0].name else psi

    def uniform_flow(self, fields: Fields, fourier: Fourier) -> dict[str, Point]:
        driven = fields.shared(self._driven)
        mean = float(driven[0].real) if abs(driven[0]) > 1e-13 * np.abs(driven).max() else 0.0
        pairs = zip(fields.flows, self.species, strict=True)
        return {flow: (own.domain.center[1], own.charge / own.mass * mean) for flow, own in pairs}

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        return {own.field: _gain(own, fields) for own in self.species if own.frequency}

    def spin_up(self, sources: Mapping[str, float]) -> float:
        # Collisions damp the field, whose error then counts for more
        damping = min(max(own.frequency for own in self.species), self._plasma_frequency)
        return 0.7 / STEP * (self._plasma_frequency + 0.7 * damping)

    def integrands(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {} if self._driver is None else {"injected_energy": fields.shared(self._power)}

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        driven = {} if self._driver is None else {"injection": fields.shared(self._power)}
        return super().step_columns(fields, fourier) | driven

    def _define_flows(self) -> None:
        """A slow species is wound up far less than the fastest, so it needs fewer cells, unless
        its data is fine."""
        if not self.species[0].name:
            return
        # How fast each streams, and how fast it bounces in a wave
        paces = np.array(
            [(_speed(own), math.sqrt(abs(own.charge) / own.mass)) for own in self.species]
        )
        paces = (paces / np.maximum(paces.max(0), 1e-300)).max(1)
        fastest = np.maximum(_needed_shares(self.species[int(paces.argmax())]), 1)
        for own, pace in zip(self.species, paces, strict=True):
            shares = np.maximum(_needed_shares(own) / fastest, math.sqrt(pace))
            own.resolution = own.resolution or tuple(map(_rounded_up, shares))
            box = own.domain
            self.define_flow(
                str(own.name), size=box.size, origin=box.origin, resolution=own.resolution
            )

    def _power(self, fields: Fields) -> float:
        driven, power = fields.shared(self._driven), 0.0
        for own in self.species:
            fourier = fields.fourier_of(own.name)
            flux = own.integral(fields.read(own.field) * fourier.grid.mesh()[1])
            products = (
                fitted(spectrum_along_x(fourier.whole_line(flux)), len(driven)) * driven.conj()
            )
            power += own.charge * float(2 * products.real.sum() - products[0].real)
        return power

    def _driven(self, fields: Fields) -> Array:
        """The driver's spectrum along x."""
        if self._driver is None:
            return np.zeros(1, complex)
        grids = (fields.fourier_of(flow).grid for flow in fields.flows)
        x = max((grid.axes()[0] for grid in grids), key=len)
        return spectrum_along_x(
            self._driver(x, self.origin[1], fields.time if self._driver.unsteady else 0.0)
        )


def _listed(species: Any, size: Any, origin: Any) -> list[Species]:
    if not isinstance(species, Mapping) or not species:
        raise InputError("species must map each species' name to a table of its own.")
    if is_sequence(size) or is_sequence(origin):
        raise InputError(
            'with species, size and origin are those of x alone, as in size = "4*pi". Each species '
            "has its own `velocities`."
        )
    length, start = (
        positive(4 * math.pi if size is None else size, "size"),
        number(origin or 0, "origin"),
    )
    space = Domain((length,), (start,), Vlasov.axes)
    return [Species.checked(name, given, space) for name, given in species.items()]


def _table(species: Species) -> dict[str, Any]:
    """As a run keeps it."""
    low, length = species.domain.origin[1], species.domain.size[1]
    keys = "distribution", "charge", "mass", "frequency", "resolution"
    return {key: getattr(species, key) for key in keys} | {"velocities": (low, low + length)}


def _velocities(species: Species) -> tuple[Array, Array]:
    """Those of its initial data, and the share of the particles at each."""
    f = species.distribution.values
    weights = np.maximum(f.mean(0), 0)
    return species.domain.grid_of(f).axes()[1], weights / weights.sum()


def _speed(species: Species) -> float:
    v, shares = _velocities(species)
    return math.sqrt(shares @ v**2)


def _thermal_speed(species: Species) -> float:
    v, shares = _velocities(species)
    return math.sqrt(shares @ (v - shares @ v) ** 2)


def _needed_shares(species: Species) -> Array:
    """Of the usual cells along each axis: the least on which a spline holds its initial data."""
    fourier = samples.transform(f := species.distribution.values, species.domain)
    spectrum, needed = fourier.forward(f), []
    for axis, k in enumerate(fourier.wavevector):
        along = [k * (axis == other) for other in range(2)]
        grids = (species.domain.nodes(round(share * USUAL_CELLS)) for share in SHARES)
        losses = [fourier.norm(spline_loss(along, grid, 3) * spectrum) for grid in grids]
        held = (
            s
            for s, loss in zip(SHARES, losses, strict=True)
            if loss <= WELL_HELD * fourier.norm(spectrum)
        )
        needed.append(next(held, 1))  # an edge fits no grid
    return np.array(needed)


def _rounded_up(share: float) -> float:
    return float(next(own for own in SHARES if own >= share * (1 - 1e-3)))


def _along_v(fourier: Fourier) -> Array:
    """The spectra of v²/2, which is bent in the margins, and of the share of E that acts."""
    length, v = fourier.grid.size[1], fourier.grid.axes()[1] - fourier.grid.center[1]
    depth = (np.abs(v) - length / 2) / (BEND * length)  # negative within the range
    ramp = depth * scipy.special.erfc(-depth) + np.exp(-(depth**2)) / math.sqrt(math.pi)
    lines = v**2 / 2 - ramp * BEND * length**2 / 2, scipy.special.erfc(depth + 3.3) / 2
    modes = np.rint(fourier.ky[0] * length / math.tau).astype(int)
    return np.fft.rfft(lines, norm="forward")[:, modes]


def _gain(species: Species, fields: Fields) -> Array:
    """The spectrum of ν M, which collisions put back."""
    fourier, integral = fields.fourier_of(species.name), species.integral
    f, v = fields.read(species.field), fourier.grid.mesh()[1] - species.domain.center[1]
    n, flux, pressure = (integral(f * v**power) for power in range(3))
    n = np.maximum(n, 1e-300)
    temperature = np.maximum(pressure / n - (flux / n) ** 2, fourier.grid.spacing[1] ** 2)
    maxwellian = np.exp(-((v - flux / n) ** 2) / (2 * temperature))
    maxwellian *= n / (integral(maxwellian) + 1e-300)
    return fourier.forward(species.frequency * maxwellian)
