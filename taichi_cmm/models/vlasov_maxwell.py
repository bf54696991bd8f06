"""Electrons in x, vx and vy, with the fields Ex, Ey and Bz:

    ∂t f + vx ∂x f - (Ex + vy Bz) ∂vx f - (Ey - vx Bz) ∂vy f = 0,    ∂x Ex = ⟨n⟩ - n.

The fields depend on x alone, so the model forecasts them over each step itself: Ex by a cubic in
time, and Ey and Bz by `light.py`.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import erfc

from ..grid import Array, Shape
from ..inputs.data import Data
from ..inputs.values import positive
from ..spectral.fourier import Fourier
from .base import Fields
from .kinetic import MARGIN, Kinetic
from .light import Light

BEND = MARGIN / 5  # the width of the error function in a margin, whose tail is 1e-12 at its edge
# Radians in a step: of a plasma oscillation, whose cubic is stable up to 0.43, and of a gyration
PLASMA_STEP, GYRO_STEP = 0.35, 0.15
LIGHT_STEP = 2.0  # and of a strong light wave
STRONG = 0.003  # k Bz vy, over the square of the plasma frequency
AVERAGED = 400  # plasma frequencies: a faster wave turns so often in a step that it may be strong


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
    defaults: Mapping[str, Any] = {"sample_ratio": 1.5, "remap_threshold": 0.002}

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
        self._carry_distribution(distribution)
        given = {"magnetic_field": magnetic_field, "transverse_field": transverse_field}
        self.given += (initial := [self.along_x(key, data) for key, data in given.items()])
        self._first = [_spectrum(field.smooth_values()[:, 0, 0]) for field in initial]
        self._largest_field = float(np.abs(initial[0].values).max())
        self._mean_field = float(self._first[0][0].real)
        self._gyrates = abs(self._mean_field) > 1e-9 * self._largest_field
        density = float(self._integral(self.carried["distribution"].initial).mean())
        self._light = Light(self.size[0], positive(light_speed, "light_speed"), density)
        self.keep("light_speed", light_speed, self._light.speed)
        style: dict[str, Any] = {"along_x": True, "signed": True}
        self.solve("transverse_field", self._ey, label="electric field Ey", key="b", **style)
        self.solve("magnetic_field", self._bz, label="magnetic field Bz", key="a", **style)

    @property
    def snapshot_fields(self) -> list[str]:
        return [*super().snapshot_fields, *self.keywords_along_x]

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
        is not averaged well, and if it is strong, that compresses the plasma."""
        f, light = self.carried["distribution"].initial, self._light
        vy, waves = self.domain.grid_of(f).mesh()[2], self.first_forecast(len(f))
        k, omega = light.wavenumbers(waves.shape[1]), light.frequencies(waves.shape[1])
        source = light.density * waves[0] - _spectrum(self._integral(f * vy).ravel())
        free = 2 * np.hypot(abs(waves[0] - source / omega**2), abs(waves[1]) / omega)
        speed = math.sqrt(abs(self._integral(f * vy**2).mean()) / light.density)
        is_strong = k**2 * free * speed > STRONG * light.density
        return float(omega[is_strong & (omega < AVERAGED * self._plasma_frequency)].max(initial=0))

    # The forecast. What it keeps from step to step is the spectra of A and ∂t A.

    def first_forecast(self, cells: int) -> Array:
        count = (cells + 1) // 2
        bz, ey = (_cut(spectrum, count) for spectrum in self._first)
        return np.array([np.r_[0, bz[1:] / (1j * self._light.wavenumbers(count)[1:])], -ey])

    def drive(self, fields: Fields, fourier: Fourier) -> Array:
        return np.asarray(fields.shared(self._drive))

    def forecast(
        self, kept: Array, drive: Array, dt: float, fourier: Fourier
    ) -> tuple[Array, Iterator[tuple[Array, ...]]]:
        passage = self._light.advance(kept, drive[:, 1], dt)
        ik = 1j * self._light.wavenumbers(kept.shape[1])
        ex = polynomial.polyval([0, dt / 2, dt], drive[:, 0]).T + passage.push
        stages = zip(ex, -passage.rate, ik * passage.potential, strict=True)
        return passage.waves, (self._flow_in(fourier, *stage) for stage in stages)

    def stream_function(self, fields: Fields, fourier: Fourier) -> Array:
        """Steps follow the forecast. This flow is as large and as hard to foresee, and so stands
        in for it when their errors are judged: a smooth streaming, Ex, and what S adds to Ey."""
        ex, source = fields.shared(self._drive)
        omega, k = self._light.frequencies(len(ex)), self._light.wavenumbers(len(ex))
        pushes = np.zeros((2, fourier.shape[0]), complex)
        for mode in range(1, min(len(ex), (fourier.shape[0] + 1) // 2)):
            pushes[:, mode] = np.array([source[mode] / omega[mode], ex[mode]]) / (1j * k[mode])
            pushes[:, -mode] = pushes[:, mode].conj()
        psi, (kx, ky, kz) = np.zeros((3, *fourier.shape), complex), fourier.wavevector
        psi[1:] = pushes[..., None, None] * ((ky == 0) & (kz == 0))
        is_lowest = (kx == 0) & np.isclose(abs(ky) * self.size[1], math.tau) & (kz == 0)
        psi[2] += is_lowest * (self.size[1] / math.tau) ** 2 / 2
        return psi

    def velocity(self, fields: Fields, time: float, fourier: Fourier) -> tuple[Array, ...]:
        (a, rate), ex = fields.forecast, fields.shared(self._drive)[0]
        flow = self._flow_in(fourier, ex, -rate, 1j * self._light.wavenumbers(len(a)) * a)
        return tuple(np.broadcast_to(part, fourier.grid.shape_of(fourier.rows)) for part in flow)

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return super().diagnostics(fields, fourier) | self.step_columns(fields, fourier)

    def step_columns(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """A step's f has no filaments below its grid, which would be noise in these sums."""
        row = self._moments(fields, fourier)
        ey, bz = (fourier.whole_line(field(fields, fourier)) for field in (self._ey, self._bz))
        transverse, magnetic = np.mean(ey**2) / 2, np.mean((self._light.speed * bz) ** 2) / 2
        row["electric_energy"] += float(transverse)
        row["total_energy"] += float(transverse + magnetic)
        return {"magnetic_energy": float(magnetic)} | row

    def energy_spectra(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        ey, bz = (fourier.power(fields.lent(n)) for n in ("transverse_field", "magnetic_field"))
        electric = super().energy_spectra(fields, fourier)["electric"] + ey / 2
        return {"electric": electric, "magnetic": self._light.speed**2 * bz / 2}

    def _drive(self, fields: Fields) -> Array:
        """The spectra of Ex and S."""
        fourier, a = fields.fourier, fields.forecast[0]
        current = self._integral(fields.seen("distribution") @ fourier.grid.axes()[2][:, None])
        columns = self._field(fields, fourier), current / fourier.grid.shape[2]
        ex, current = (_cut(_spectrum(fourier.whole_line(c)), len(a)) for c in columns)
        return np.array([ex, self._light.density * a - current])

    def _flow_in(self, fourier: Fourier, *spectra: Array) -> tuple[Array, ...]:
        """Of Ex, Ey and the varying part of Bz."""
        ex, ey, bz = (_values(spectrum, fourier) for spectrum in spectra)
        vx, vy = (self._bent(fourier, axis) for axis in (1, 2))
        bz = bz + self._mean_field
        return vx, -ex - vy * bz, vx * bz - ey

    def _bent(self, fourier: Fourier, axis: int) -> Array:
        """A velocity, which in its margins returns to the middle of its range."""
        middle, length = self.domain.center[axis], self.size[axis]
        v = fourier.grid.mesh()[axis] - middle
        return np.asarray(
            middle + v - np.sign(v) * length / 2 * erfc((0.5 - abs(v) / length) / BEND)
        )

    def _ey(self, fields: Fields, fourier: Fourier) -> Array:
        return _values(-fields.forecast[1], fourier)

    def _bz(self, fields: Fields, fourier: Fourier) -> Array:
        a = fields.forecast[0]
        return _values(1j * self._light.wavenumbers(len(a)) * a, fourier) + self._mean_field


def _spectrum(line: Array) -> Array:
    return np.fft.rfft(line, norm="forward")[: (len(line) + 1) // 2]


def _cut(spectrum: Array, count: int) -> Array:
    return np.pad(spectrum[:count], (0, max(0, count - len(spectrum))))


def _values(spectrum: Array, fourier: Fourier) -> Array:
    """On this rank's rows."""
    cells, rows = fourier.grid.shape[0], fourier.rows
    line = np.fft.irfft(spectrum[: (cells + 1) // 2], cells, norm="forward")
    return line[rows.start : rows.stop, None, None]
