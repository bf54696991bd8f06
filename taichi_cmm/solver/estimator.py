"""Estimates the errors that each step adds to each carried field."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array
from .corrector import ERROR_PER_MISS
from .driver import Driver, NewFlow
from .gauge import Gauge, Reading, deviation
from .inspection import Inspector, Losses
from .noise import Shaker
from .pullback import Pullback
from .scheme import Trial
from .state import State
from .time_step import Estimate
from .timeline import Timeline

NOISE_IN_MISS = 10  # a miss has √20 times the noise of its four flows, and that varies twofold
# A field that began as none, like the flow of an equilibrium, counts as at least this many times
# its round-off. The noise of the splines is up to 30 times that, and must stay below 1% of it.
CLEAR_OF_NOISE = 3000
UNSEEN = 2  # a field that aliases is steeper than its samples show: 1 to 4 times, as measured
NOISE_LASTS = 32  # steps at least, and an eighth of those so far, before it is measured again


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
        # What round-off adds to the flow and to its cut, and what aliasing too adds to the flow
        self.round_off = self._cut_round_off = self._noise = deviation(state.model, 0.0, {})
        self._noise_step = -math.inf
        self._jump = deviation(state.model, 0.0, {})  # the flow's largest, across a rebuild
        has_source = np.array([field.source is not None for field in state.model.carried.values()])
        self._is_unfed = self.gauge.began_empty & ~has_source
        self._inspector = Inspector(state, pullback, self.gauge)

    def errors(self, trial: Trial) -> Errors:
        model, dt, flow, fields = self._model, trial.dt, trial.flow, trial.fields
        # A transform costs time, so one is made for the gauge only if a field's size may change.
        known = [
            name
            for name, field in model.carried.items()
            if name in fields.spectra
            or (name in fields and (field.accumulates or any(field.slope) or not fields.spectra))
        ]
        spectra = {name: (fields.fourier, fields.spectrum(name)) for name in known}
        for name, result in trial.diffused.items():
            own = model.carried[name].spectrum(result.fourier, result.spectrum)
            spectra.setdefault(name, (result.fourier, own))
        # Round-off adds up as a random walk. This is its sum so far, in a unit of each source.
        walked = math.sqrt(flow.time * dt)
        least = CLEAR_OF_NOISE * walked * self.round_off[model.dimension :] * self._is_unfed
        reading = self.gauge.after(dt, spectra, self._driver.variation(flow.spectra), least)
        per_miss = dt * ERROR_PER_MISS[self._state.numerics.corrector]
        diffusing = [trial.diffused[n].error if n in trial.diffused else 0.0 for n in model.carried]
        patience = self._patience(flow.time)

        def stepping(miss: Array) -> Array:
            return (
                per_miss * reading.relative(miss) + reading.share(np.array(diffusing))
            ) / patience

        error = stepping(np.maximum(flow.miss - NOISE_IN_MISS * (self._noise + flow.aliased), 0))
        lost = np.maximum(flow.cut - NOISE_IN_MISS * self._cut_round_off, 0)
        cut = dt * reading.share(lost[model.dimension :]) / patience
        moved = dt * reading.wavenumbers @ lost[: model.dimension] / patience
        most_cut, cut = (moved + cut).max(), cut + self._inspector.weights[0] * moved
        noise = np.maximum(self._noise + self._jump - NOISE_IN_MISS * self.round_off, 0)
        aliased = dt * reading.relative(noise) / patience
        rounding = dt * dt / (2 * walked) * reading.relative(self.round_off) / patience
        estimate = Estimate(error.max(), stepping(flow.miss).max(), (cut + aliased).max())
        return Errors(reading, estimate, cut, aliased, error, rounding, most_cut)

    def accept(self, errors: Errors) -> None:
        self.gauge.reading = errors.reading
        self._timeline.pass_to(self._state.time)

    def relative(self, deviation: Array) -> Array:
        """The error in a unit of time, without what is only round-off."""
        return self.gauge.reading.relative(np.maximum(deviation - self.round_off, 0))

    def is_noise_stale(self, steps: int, is_urgent: bool) -> bool:
        return steps >= self._noise_step + (1 if is_urgent else max(NOISE_LASTS, steps // 8))

    def forget_noise(self) -> None:
        """That of coarser grids would hide a miss on these."""
        self._noise, self._noise_step = self.round_off, -math.inf

    def measure_noise(self, trial: Trial, steps: int) -> None:
        def change(shaken: Mapping[str, Array], plain: Mapping[str, Array]) -> Array:
            return self._driver.measure({name: shaken[name] - plain[name] for name in plain})

        self._noise_step, flow, band = steps, trial.flow, trial.fields.fourier
        if self._model.active:
            rounded = trial.shaken(Shaker(band, with_aliasing=False))
            self.round_off = change(rounded.spectra, flow.spectra)
            self._cut_round_off = change(rounded.lost, flow.lost)
            aliased = trial.shaken(Shaker(band, with_aliasing=True))
            self._noise = change(aliased.spectra, flow.spectra)

    def measure_jump(self, before: NewFlow, after: NewFlow) -> None:
        """What a rebuild aliases into the cache stays there, and drives every later step."""
        jump = {name: after.spectra[name] - spectrum for name, spectrum in before.spectra.items()}
        self._jump = np.maximum(self._jump, UNSEEN * self._driver.measure(jump))

    def inspect(self, trial: Trial, steps: int, negligible: float) -> Losses:
        losses = self._inspector.losses(trial, steps, self.round_off, negligible)
        return Losses(*losses / self._patience(self._state.time))

    def stored(self) -> dict[str, Array]:
        peaks = [track.peak for track in self._timeline.tracks.values()]
        return {f"gauge_{key}": values for key, values in self.gauge.reading._asdict().items()} | {
            "noise": np.array([self.round_off, self._cut_round_off, self._noise, self._jump]),
            "error_weights": self._inspector.weights.copy(),
            "noise_step": np.array(self._noise_step),
            "given_peaks": np.array(peaks),
        }

    def restore(self, stored: Mapping[str, Array]) -> None:
        self.gauge.reading = Reading(*(stored[f"gauge_{key}"] for key in Reading._fields))
        self.round_off, self._cut_round_off, self._noise, self._jump = stored["noise"]
        self._inspector.weights = stored["error_weights"].copy()
        self._noise_step = float(stored["noise_step"])
        for track, peak in zip(self._timeline.tracks.values(), stored["given_peaks"], strict=False):
            track.peak = float(peak)

    def _patience(self, time: float) -> Array:
        """A field that begins empty, and is filled by a pulse, is judged by what is to come."""
        model = self._model
        empty = dict(zip(model.carried, self.gauge.began_empty, strict=True))

        def patience(names: Sequence[str]) -> float:
            fed = [name for name in names if model.carried[name].source is not None]
            if not fed or not all(empty[name] for name in names):
                return 1.0
            return min(self._timeline.patience(name, time) for name in fed)

        of_flow = patience(model.active)
        return np.array([patience([n]) if n in model.tracers else of_flow for n in model.carried])
