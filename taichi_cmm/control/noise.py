"""Noise in the samples makes a miss that no shorter step would mend, so it is measured.

The flow is computed again from samples to which as much noise again has been added.
"""

import itertools
import math
from typing import Any

import numpy as np

from ..grid import Array
from ..models import Model
from ..solver.driver import Driver
from ..solver.flow import NewFlow, deviation
from ..solver.sampler import ROUNDINGS
from ..solver.scheme import Trial
from ..spectral.fourier import Fourier

SPLINE_ERROR = 1e-10  # of what varies: about the error of the spline through smooth initial data
OUTERMOST = 0.9  # of the sample grid's wavenumbers: the modes beyond show what is being aliased
IN_MISS = 10  # a miss has √20 times the noise of its four flows, and that varies twofold
UNSEEN = 2  # a field that aliases is steeper than its samples show: 1 to 4 times, as measured
LASTS = 32  # steps at least, and an eighth of those so far, before it is measured again


class Noise:
    """Each measure is a deviation: see `solver.flow`."""

    def __init__(self, model: Model, driver: Driver) -> None:
        self._model, self._driver = model, driver
        self.is_single = driver.operators.band.k.dtype == np.float32
        self.round_off = self.round_off_of_cut = deviation(model, 0.0, {})
        self.total = self.round_off  # with what the samples alias
        self.jump = self.round_off  # the flow's largest, across a rebuild of the cache
        self.measured_at = -math.inf  # the step

    def is_stale(self, steps: int, is_urgent: bool) -> bool:
        lasts = max(LASTS, steps // 8)
        if self.is_single:  # its noise grows with the young map
            lasts = min(lasts, 2 + steps // 2)
        return steps >= self.measured_at + (1 if is_urgent else lasts)

    def forget(self) -> None:
        """That of coarser grids would hide a miss on these."""
        self.total, self.measured_at = self.round_off, -math.inf

    def measure(self, trial: Trial, steps: int) -> None:
        self.measured_at, flow = steps, trial.flow
        band, size = trial.fields.fourier, self._driver.measure
        if self._model.active:
            steepness = trial.head.steepness() if self.is_single else 0.0
            rounded = trial.shaken(Shaker(band, steepness, with_aliasing=False))
            self.round_off = size(rounded.spectra - flow.spectra)
            self.round_off_of_cut = size(rounded.lost - flow.lost)
            del rounded
            aliased = trial.shaken(Shaker(band, steepness, with_aliasing=True)).spectra
            self.total = size(aliased - flow.spectra)

    def measure_jump(self, before: NewFlow, after: NewFlow) -> None:
        """What a rebuild aliases into the cache stays there, and drives every later step."""
        jump = self._driver.measure(after.spectra - before.spectra)
        self.jump = np.maximum(self.jump, UNSEEN * jump)


class Shaker:
    """Adds white noise to fields on a grid. It is always the same, whatever the ranks."""

    def __init__(self, band: Fourier, steepness: float, with_aliasing: bool) -> None:
        self._fourier, self._steepness = Fourier(band.grid, ranks=band.ranks), steepness
        self._with_aliasing, self._seeds = with_aliasing, itertools.count()

    def __call__(self, values: Array, is_pulled_back: bool = True, slopes: int = 0) -> None:
        """Only what is pulled back has passed several splines, or is finer than the grid.

        Some fields are multiplied by `slopes` of the map, which magnify its round-off.
        """
        fourier = self._fourier
        for part in values if values.ndim > fourier.grid.dimension else [values]:
            size = self._size(np.asarray(part, float), part.dtype, is_pulled_back, slopes)
            bits = np.random.PCG64(next(self._seeds))
            bits.advance(fourier.rows.start * fourier.grid.row_points)
            part += np.random.Generator(bits).uniform(-size * 3**0.5, size * 3**0.5, part.shape)

    def _size(self, exact: Array, dtype: np.dtype[Any], is_pulled_back: bool, slopes: int) -> float:
        fourier, roundings = self._fourier, ROUNDINGS + slopes * self._steepness
        size = float(np.finfo(dtype).eps) * math.sqrt(fourier.mean(exact**2))
        if not is_pulled_back:
            return size
        varying = math.sqrt(fourier.mean((exact - fourier.mean(exact)) ** 2))
        size = roundings * size + SPLINE_ERROR * varying
        if self._with_aliasing:
            outer = fourier.ratio(fourier.grid.wavenumbers(OUTERMOST)) > 1
            power = fourier.total(fourier.power(fourier.forward(exact))[outer])
            size += math.sqrt(power * fourier.total(outer | True) / fourier.total(outer))
        return size
