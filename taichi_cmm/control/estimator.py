"""Estimates the errors that each step adds to each carried field."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array
from ..solver.corrector import ERROR_PER_MISS
from ..solver.driver import Driver
from ..solver.pullback import Pullback
from ..solver.scheme import Trial
from ..solver.state import State
from .gauge import Gauge, Reading
from .inspection import Inspector, Losses
from .noise import IN_MISS, Noise
from .time_step import FIRST, SPREAD, Estimate
from .timeline import Timeline, own

# A field that began as none, like the flow of an equilibrium, counts as at least this many times
# its round-off. The noise of the splines is up to 30 times that, and must stay below 1% of it.
CLEAR_OF_NOISE = 3000
# In phase space filaments stream past the nodes, so their aliases change sign and partly cancel.
STREAMED = 0.4  # of them counts, as `benchmarks/warning.py` shows


class Errors(NamedTuple):
    """The relative errors that a step adds to each carried field."""

    reading: Reading
    estimate: Estimate
    cut: Array  # by what is cut off from the flow
    aliased: Array  # by what is too fine for the samples, and passes for larger scales
    stepping: Array
    rounding: Array
    most_cut: float  # if all the velocity that is cut off ran across the fields


class Estimator:
    def __init__(
        self, state: State, pullback: Pullback, timeline: Timeline, driver: Driver
    ) -> None:
        self._state, self._model, self._timeline = state, state.model, timeline
        self._driver, self.gauge = driver, Gauge(state)
        self.noise = Noise(state.model, driver)
        # A pulse may be yet to come, but a steady source that round-off hides is worth a warning.
        sources = [field.source for field in state.model.carried.values()]
        self._is_unfed = self.gauge.began_empty & [s is None or s.unsteady for s in sources]
        self.inspector = Inspector(state, pullback, self.gauge)

    def errors(self, trial: Trial) -> Errors:
        model, dt, flow, fields = self._model, trial.dt, trial.flow, trial.fields
        noise = self.noise
        # A transform costs time, so one is made for the gauge only if a field's size may change.
        known = [
            name
            for name, field in model.carried.items()
            if name in fields.spectra
            or (name in fields and (field.accumulates or any(field.slope) or not fields.spectra))
        ]
        spectra = {name: (fields.fourier, fields.lent(name)) for name in known}
        for name, result in trial.diffused.items():
            spectrum = model.carried[name].spectrum(result.fourier, result.spectrum)
            spectra.setdefault(name, (result.fourier, spectrum))
        # Round-off adds up as a random walk. This is its sum so far, in a unit of each source.
        walked = math.sqrt(flow.time * dt)
        least = CLEAR_OF_NOISE * walked * noise.round_off[model.dimension :] * self._is_unfed
        variation = self._driver.variation(flow.spectra)
        reading = self.gauge.after(dt, spectra, variation, flow.background, least)
        per_miss = dt * ERROR_PER_MISS[self._state.numerics.corrector]
        diffusing = [trial.diffused[n].error if n in trial.diffused else 0.0 for n in model.carried]
        patience = self._patience(flow.time)

        wholes = np.hypot(reading.sizes, reading.backgrounds)
        uniform = flow.background_miss + reading.sizes * (reading.wavenumbers @ flow.uniform_miss)
        of_background = per_miss * uniform / np.where(wholes > 0, wholes, np.inf)
        # A source's round-off passes into its field, and looks like a quick change of its decay.
        hidden = per_miss * IN_MISS * noise.round_off[model.dimension :]
        others = reading.share(np.maximum(diffusing - hidden, 0)) + of_background

        def stepping(miss: Array) -> Array:
            return np.asarray((per_miss * reading.relative(miss) + others) / patience)

        error = stepping(np.maximum(flow.miss - IN_MISS * (noise.total + flow.aliased), 0))
        if stirrer := self._driver.stirrer:  # n random errors add up to only √n times one
            error /= 1 + stirrer.randomness(dt) * math.sqrt(SPREAD * (flow.time / dt + FIRST))
        lost = np.maximum(flow.cut - IN_MISS * noise.round_off_of_cut, 0)
        cut = dt * reading.share(lost[model.dimension :]) / patience
        moved = dt * reading.wavenumbers @ lost[: model.dimension] / patience
        most_cut, cut = (moved + cut).max(), cut + self.inspector.weights[0] * moved
        unseen = np.maximum(noise.total + noise.jump - IN_MISS * noise.round_off, 0)
        lasting = 1.0 if model.domain.is_isotropic else STREAMED
        aliased = lasting * dt * reading.relative(unseen) / patience
        # A field's last digit is that of its background.
        digit = np.finfo(self._state.backend.dtype).eps * reading.share(reading.backgrounds)
        rounding = dt / (2 * walked) * (dt * reading.relative(noise.round_off) + digit) / patience
        whole = stepping(np.maximum(flow.miss - IN_MISS * noise.round_off, 0))
        estimate = Estimate(error.max(), whole.max(), (cut + aliased).max())
        return Errors(reading, estimate, cut, aliased, error, rounding, most_cut)

    def accept(self, errors: Errors) -> None:
        self.gauge.reading = errors.reading
        self._timeline.pass_to(self._state.time)

    def relative(self, deviation: Array) -> Array:
        """The error in a unit of time, without what is only round-off."""
        return self.gauge.reading.relative(np.maximum(deviation - self.noise.round_off, 0))

    def inspect(self, trial: Trial, steps: int, allowed: float, cut: float) -> Losses:
        losses = self.inspector.losses(trial, steps, self.noise.round_off, allowed, cut)
        return Losses(*losses / self._patience(self._state.time))

    def _patience(self, time: float) -> Array:
        """A field that begins empty, and is filled by a pulse, is judged by what is to come."""
        model, signals = self._model, self._timeline.signals
        empty = dict(zip(model.carried, self.gauge.began_empty, strict=True))

        def patience(names: Sequence[str]) -> float:
            sources = (name if model.carried[name].source else own(name) for name in names)
            fed = [name for name in sources if name in model.carried or name in signals]
            if not fed or not all(empty[name] for name in names):
                return 1.0
            return min(self._timeline.patience(name, time) for name in fed)

        of_flow = patience(model.active)
        return np.array([patience([n]) if n in model.tracers else of_flow for n in model.carried])
