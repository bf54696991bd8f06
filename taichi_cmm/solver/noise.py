"""Noise in the samples makes a miss that no shorter step would mend, so it is measured.

The flow is computed again from samples to which as much noise again has been added.
"""

import math

import numpy as np

from ..models import Model
from .driver import Driver, NewFlow
from .gauge import deviation
from .scheme import Trial
from .shaking import Shaker

IN_MISS = 10  # a miss has √20 times the noise of its four flows, and that varies twofold
UNSEEN = 2  # a field that aliases is steeper than its samples show: 1 to 4 times, as measured
LASTS = 32  # steps at least, and an eighth of those so far, before it is measured again


class Noise:
    """Each measure is a deviation: see `gauge`."""

    def __init__(self, model: Model, driver: Driver) -> None:
        self._model, self._driver = model, driver
        self.round_off = self.round_off_of_cut = deviation(model, 0.0, {})
        self.total = self.round_off  # with what the samples alias
        self.jump = self.round_off  # the flow's largest, across a rebuild of the cache
        self.measured_at = -math.inf  # the step

    def is_stale(self, steps: int, is_urgent: bool) -> bool:
        return steps >= self.measured_at + (1 if is_urgent else max(LASTS, steps // 8))

    def forget(self) -> None:
        """That of coarser grids would hide a miss on these."""
        self.total, self.measured_at = self.round_off, -math.inf

    def measure(self, trial: Trial, steps: int) -> None:
        self.measured_at, flow, band, size = (
            steps,
            trial.flow,
            trial.fields.fourier,
            self._driver.measure,
        )
        if self._model.active:
            rounded = trial.shaken(Shaker(band, with_aliasing=False))
            self.round_off = size(rounded.spectra - flow.spectra)
            self.round_off_of_cut = size(rounded.lost - flow.lost)
            self.total = size(trial.shaken(Shaker(band, with_aliasing=True)).spectra - flow.spectra)

    def measure_jump(self, before: NewFlow, after: NewFlow) -> None:
        """What a rebuild aliases into the cache stays there, and drives every later step."""
        jump = self._driver.measure(after.spectra - before.spectra)
        self.jump = np.maximum(self.jump, UNSEEN * jump)
