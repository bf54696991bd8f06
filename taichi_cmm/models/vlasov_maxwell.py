"""Electrons in x, vx and vy, with the fields Ex, Ey and Bz:

    ∂t f + vx ∂x f - (Ex + vy Bz) ∂vx f - (Ey - vx Bz) ∂vy f = 0,    ∂x Ex = ⟨n⟩ - n.

Ey and Bz may turn many times in a step, so they are a term of their own, which `light.py` solves.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from ..grid import Array, Domain, Shape
from ..inputs.data import Data
from ..inputs.values import positive
from ..spectral.along_x import fitted, modes_along_x, spectrum_along_x, values_along_x
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .fields import Fields
from .kinetic import Kinetic
from .light import Light
from .species import MARGIN, Species
from .terms import Forecast, Interval, Term, Variables

BEND = MARGIN / 5  # the width of the error function in a margin, whose tail is 1e-12 at its edge
# Radians in a step: of a plasma oscillation, and of a gyration
PLASMA_STEP, GYRO_STEP = 0.35, 0.15
LIGHT_STEP = 2.0  # and of a light wave
STRONG = 0.003  # k Bz vy, over the square of the plasma frequency
FAINT = 0.03  # of the strongest wave's amplitude, and 1e-3 of its push
WAVES = "light"  # the variable
# Plasma frequencies: a faster wave turns so often in a step that it is averaged well, if it is weak
# and if it is strong.
AVERAGED, STRONG_AVERAGED = 140, 400


class VlasovMaxwell(Kinetic):
    """Electrons with one coordinate and two velocities, in the fields Ex, Ey and Bz.

    Args:
        distribution: The initial f(x, vx, vy).
        magnetic_field: The initial Bz(x). It may have a mean.
        transverse_field: The initial Ey(x).
        light_speed: The speed of light, c.
        **common: `size`, the lengths of x and of the ranges of vx and vy, and `origin`.
    """

    name, axes = "vlasov-maxwell", ("x", "vx", "vy")
    valid_dimensions = (3,)
    invariants: tuple[str, ...] = ("mass", "total_energy")
    keywords_along_x = ("magnetic_field", "transverse_field")
    charted = "magnetic_energy"
    margins = (0.0, 2 * MARGIN, 2 * MARGIN)
    defaults: Mapping[str, Any] = {
        **Kinetic.defaults,
        "sample_ratio": 1.5,
        "remap_threshold": 0.002,
    }

    def __init__(
        self,
        *,
        distribution: Data,
        magnetic_field: Any = 0.0,
        transverse_field: Any = 0.0,
        light_speed: float = 1.0,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        self._carry_species([Species(self.domain, distribution)])
        self._integral = self.species[0].integral
        given = {"magnetic_field": magnetic_field, "transverse_field": transverse_field}
        self.catalogue.given += (
            initial := [self.along_x(key, data) for key, data in given.items()]
        )
        bz, ey = (spectrum_along_x(field.smooth_values()[:, 0, 0]) for field in initial)
        self._largest_field = float(np.abs(initial[0].values).max())
        self._mean_field = float(bz[0].real)
        self._gyrates = abs(self._mean_field) > 1e-9 * self._largest_field
        density = float(self._integral(self.carried["distribution"].initial).mean())
        self._light = Light(self.size[0], positive(light_speed, "light_speed"), density)
        self._waves = self.include(LightWaves(self._light, bz, ey))
        self._keep("light_speed", light_speed, self._light.speed)
        style: dict[str, Any] = {"along_x": True, "signed": True}
        self.solve("transverse_field", self._ey, label="electric field Ey", key="b", **style)
        self.solve("magnetic_field", self._bz, label="magnetic field Bz", key="a", **style)
        self.catalogue.also_stored += self.keywords_along_x

    def parameters(self) -> dict[str, Any]:
        return {"light_speed": self._light.speed}

    def map_cells(self, cells: int) -> Shape:
        """Streaming winds the map along vx. Only a mean field turns that towards vy."""
        shares = (0.5, 1.25, 1.25) if self._gyrates else (0.5, 2, 0.75)
        return tuple(max(8, 2 * round(share * cells / 2)) for share in shares)

    def spin_up(self, sources: Mapping[str, float]) -> float:
        slow = math.hypot(self._plasma_frequency / PLASMA_STEP, self._largest_field / GYRO_STEP)
        return 0.7 * max(slow, self._followed_frequency / LIGHT_STEP)

    @functools.cached_property
    def _followed_frequency(self) -> float:
        """Of the fastest light wave that steps must follow. One that turns a few times in a step
        is not averaged well, and its push compresses the plasma by the wrong amount."""
        f, light = self.carried["distribution"].initial, self._light
        vy, waves = self.domain.grid_of(f).mesh()[2], self._waves.initial(len(f))
        k, omega = light.wavenumbers(waves.shape[1]), light.frequencies(waves.shape[1])
        source = light.density * waves[0] - spectrum_along_x(self._integral(f * vy).ravel())
        free = 2 * np.hypot(abs(waves[0] - source / omega**2), abs(waves[1]) / omega)
        speed = math.sqrt(abs(self._integral(f * vy**2).mean()) / light.density)
        is_strong = k**2 * free * speed > STRONG * light.density
        is_felt = is_strong | (free > max(FAINT * free[1:].max(initial=0), 1e-10 * speed))
        averaged = np.where(is_strong, STRONG_AVERAGED, AVERAGED) * self._plasma_frequency
        return float(omega[is_felt & (omega < averaged)].max(initial=0))

    def velocity(self, fields: Fields, fourier: Fourier) -> Array:
        """The streaming, the gyration in the mean field, and the forces of Ex and of the waves."""
        ex = fields.shared(self._field_spectrum)
        b0 = self._mean_field
        vx, vy = (_bent(self.domain, fourier, axis) for axis in (1, 2))
        uniform, one = modes_along_x(np.ones(1), fourier), (fourier.ky == 0) & (fourier.kz == 0)
        slow = (
            uniform * vx,
            -modes_along_x(ex, fourier) * one - b0 * uniform * vy,
            b0 * uniform * vx,
        )
        waves = self._waves.velocity(self._waves.known(fields.variables), fourier)
        return fourier.stacked(slow) + waves

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        row = super().step_columns(fields, fourier)
        ey, bz = (fourier.whole_line(field(fields, fourier)) for field in (self._ey, self._bz))
        transverse, magnetic = np.mean(ey**2) / 2, np.mean((self._light.speed * bz) ** 2) / 2
        row["electric_energy"] += float(transverse)
        row["total_energy"] += float(transverse + magnetic)
        return {"magnetic_energy": float(magnetic)} | row

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        ey, bz = (
            fourier.power(fields.spectrum(n, copy=False))
            for n in ("transverse_field", "magnetic_field")
        )
        electric = super().energy_spectra(fields, fourier)["electric"] + ey / 2
        return {"electric": electric, "magnetic": self._light.speed**2 * bz / 2}

    def _ey(self, fields: Fields, fourier: Fourier) -> Array:
        return values_along_x(self._waves.known(fields.variables)[1], fourier)

    def _bz(self, fields: Fields, fourier: Fourier) -> Array:
        return values_along_x(self._waves.known(fields.variables)[2], fourier) + self._mean_field


class LightWaves(Term):
    """Ey and the varying part of Bz. Its variable holds the spectra of A and ∂t A along x."""

    def __init__(self, light: Light, bz: Array, ey: Array) -> None:
        self._light, self._bz, self._ey = light, bz, ey

    def initial(self, cells: int) -> Array:
        count = (cells + 1) // 2
        bz, ey = fitted(self._bz, count), fitted(self._ey, count)
        return np.array([np.r_[0, bz[1:] / (1j * self._light.wavenumbers(count)[1:])], -ey])

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        return {WAVES: self.initial(next(iter(operators.values())).velocity_grid.shape[0])}

    def rate(self, fields: Fields) -> Array:
        """The spectrum of S."""
        fourier, a = fields.fourier, fields.variables[WAVES][0]
        flux = (fields.read("distribution") @ fourier.grid.axes()[2]).mean(1, float)
        current = flux * math.prod(fourier.grid.size[1:]) / fourier.grid.shape[2]
        spectrum = spectrum_along_x(fourier.whole_line(current))
        return self._light.density * a - fitted(spectrum, len(a))

    def forecast(self, interval: Interval) -> Forecast:
        waves = interval.variables[WAVES]
        passage = self._light.advance(waves, interval.polynomial(), interval.dt)
        ik = 1j * self._light.wavenumbers(waves.shape[1])
        stages = np.stack([passage.push, -passage.rate, ik * passage.potential], 1)
        return Forecast({WAVES: passage.waves}, stages)

    def known(self, variables: Variables) -> Array:
        """The spectra of what the waves add to Ex, and of Ey and Bz."""
        a, rate = variables[WAVES]
        return np.array([np.zeros_like(a), -rate, 1j * self._light.wavenumbers(len(a)) * a])

    def velocity(self, known: Array, fourier: Fourier) -> Array:
        ex, ey, bz = (modes_along_x(spectrum, fourier) for spectrum in known)
        vx, vy = (_bent(self.model.domain, fourier, axis) for axis in (1, 2))
        one = (fourier.ky == 0) & (fourier.kz == 0)
        return fourier.stacked([0, -ex * one - bz * vy, bz * vx - ey * one])


def _bent(domain: Domain, fourier: Fourier, axis: int) -> Array:
    """The spectrum of a velocity, which in its margins returns to the middle of its range."""

    def make() -> Array:
        middle, length = domain.center[axis], domain.size[axis]
        v = fourier.coarsest.grid.axes()[axis] - middle
        depth = (0.5 - abs(v) / length) / BEND
        bent = middle + v - np.sign(v) * length / 2 * scipy.special.erfc(depth)
        modes = np.rint(fourier.wavevector[axis] * length / math.tau).astype(int)
        return np.fft.fft(bent, norm="forward")[modes] * (fourier.wavevector[3 - axis] == 0)

    return fourier.remembered(("bent", axis), make)
