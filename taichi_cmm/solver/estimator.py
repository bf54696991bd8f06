"""Estimates the errors of each step, and adds them up until they call for a warning."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array
from ..spectral.filters import spline_loss
from ..spectral.fourier import Fourier
from .corrector import ERROR_PER_MISS
from .driver import VELOCITY, Driver
from .gauge import Gauge, Reading, deviation
from .noise import Shaker
from .scheme import Trial
from .state import State
from .time_step import Estimate
from .timeline import Timeline

NOISE_IN_MISS = 10  # a miss has √20 times the noise of its four flows, and that varies twofold
NOISE_LASTS = 16  # steps at least, and an eighth of those so far, before it is measured again


class Losses(NamedTuple):
    """The relative errors that a step adds to each carried field by interpolation."""

    of_map: Array
    of_source: Array  # the accumulated one
    of_field: Array  # a diffusing one

    @property
    def total(self) -> Array:
        return np.asarray(sum(self))


class Errors(NamedTuple):
    """The relative errors that a step adds to each carried field."""

    reading: Reading
    estimate: Estimate
    stepping: Array
    moved: Array  # by the velocity that is cut off, at most: as if it all ran across the field
    cut: Array  # by the sources that are cut off


class Estimator:
    def __init__(self, state: State, timeline: Timeline, driver: Driver) -> None:
        self._state, self._model, self._timeline = state, state.model, timeline
        self._driver, self.gauge = driver, Gauge(state)
        # What round-off adds to the flow and to its cut, and what aliasing too adds to the flow
        self.round_off = self._cut_round_off = self._noise = deviation(state.model, 0.0, {})
        self.noise_step = -math.inf

    def errors(self, trial: Trial) -> Errors:
        model, dt, flow, fields = self._model, trial.dt, trial.flow, trial.fields
        spectra = {name: (fields.fourier, spectrum) for name, spectrum in fields.spectra.items()}
        for name, result in trial.diffused.items():
            own = model.carried[name].spectrum(result.fourier, result.spectrum)
            spectra.setdefault(name, (result.fourier, own))
        reading = self.gauge.after(dt, spectra, self._driver.variation(flow.spectra))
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
        estimate = Estimate(error.max(), stepping(flow.miss).max(), (moved + cut).max())
        return Errors(reading, estimate, error, moved, cut)

    def accept(self, errors: Errors) -> None:
        self.gauge.reading = errors.reading
        self._timeline.pass_to(self._state.time)

    def relative(self, deviation: Array) -> Array:
        """The error in a unit of time, without what is only round-off."""
        return self.gauge.reading.relative(np.maximum(deviation - self.round_off, 0))

    def is_noise_stale(self, steps: int, is_urgent: bool) -> bool:
        return steps >= self.noise_step + (1 if is_urgent else max(NOISE_LASTS, steps // 8))

    def measure_noise(self, trial: Trial, steps: int) -> None:
        def change(shaken: Mapping[str, Array], plain: Mapping[str, Array]) -> Array:
            return self._driver.measure({name: shaken[name] - plain[name] for name in plain})

        self.noise_step, flow, band = steps, trial.flow, trial.fields.fourier
        if self._model.active:
            rounded = trial.shaken(Shaker(band, with_aliasing=False))
            self.round_off = change(rounded.spectra, flow.spectra)
            self._cut_round_off = change(rounded.lost, flow.lost)
            aliased = trial.shaken(Shaker(band, with_aliasing=True))
            self._noise = change(aliased.spectra, flow.spectra)

    def across(self, trial: Trial) -> Array:
        """For each field, what the velocity that is cut off does to it, over `Errors.moved`.

        It is small where that runs along the filaments that make it. It is large where a field's
        derivatives are shown, and the field itself is smooth.
        """
        model, band, lost = self._model, trial.fields.fourier, trial.flow.lost[VELOCITY]
        shares, reading, velocity = np.ones(len(model.carried)), self.gauge.reading, band.inverse(lost)
        bounds = reading.sizes * (reading.wavenumbers @ trial.flow.cut[: model.dimension])
        for row, (name, carried) in enumerate(model.carried.items()):
            if (spectrum := trial.fields.spectra.get(name)) is None or not bounds[row]:
                continue
            if carried.is_vector:
                change = band.curl(band.forward(np.cross(velocity, band.inverse(spectrum), axis=0)))
            else:
                slopes = band.inverse([1j * k * spectrum for k in band.wavevector])
                change = band.forward((velocity * slopes).sum(0) + carried.background(*velocity))
            shares[row] = band.norm(self._shown(name, trial, band.k) * change) / bounds[row]
        return shares

    def _shown(self, name: str, trial: Trial, k: Array) -> Array:
        """A field is judged by its highest derivative that is shown. So errors at these
        wavenumbers count this much more than the field's own modes do."""
        if not (order := self._model.shown_order(name)):
            return np.ones(())
        band, spectrum = trial.fields.fourier, trial.fields.spectra.get(name)
        if spectrum is None or not (size := band.norm(spectrum * (band.k > 0))):
            row = list(self._model.carried).index(name)
            return (k / (np.linalg.norm(self.gauge.reading.wavenumbers[row]) or 1.0)) ** order
        return k**order * size / band.norm(band.k**order * spectrum)

    def interpolation(self, trial: Trial, steps: int) -> Losses:
        state, model, head = self._state, self._model, self._state.stack.head
        travel, age = trial.dt * np.array(trial.flow.rates.speeds), state.time - head.start
        (shifts, sources), degree = head.spectra(), head.layout.basis.taps - 1
        losses, sizes = np.zeros((3, len(model.carried))), self.gauge.reading.sizes.copy()

        def loss(fourier: Fourier, degree: int) -> Array:
            # A spline is exact at its nodes, so a step loses little along an axis on which little
            # moves. But a user looks between them, and that counts once in the steps so far.
            moved = np.clip(travel * fourier.grid.wavenumbers(2), 1 / (1 + steps / 6), 1)
            return spline_loss(fourier.wavevector, fourier.grid, degree, moved)

        for row, (name, carried) in enumerate(model.carried.items()):
            if name in trial.diffused:
                kind, own_degree, fourier = 2, 5, trial.diffused[name].fourier
                own = carried.spectrum(fourier, trial.diffused[name].spectrum)
            elif name in state.accumulated:
                channels = range(*state.channels[name].indices(head.layout.sources))
                kind, own_degree, fourier = 1, degree, sources[channels[0]][0]
                own = np.array([sources[channel][1] for channel in channels])
                own = fourier.curl(own) if carried.is_vector else own[0]
                own = own * math.exp(-carried.damping * age)
                if carried.passive:  # steps do not sample it, so this is all that is known of it
                    sizes[row] = max(sizes[row], fourier.norm(own))
            else:
                continue
            weight = loss(fourier, own_degree) * self._shown(name, trial, fourier.k)
            round_off = age * self.round_off[model.dimension + row]  # is rough, and no loss
            losses[kind, row] = max(fourier.norm(weight * own) - round_off, 0)
        self.gauge.raise_sizes(sizes)
        losses = self.gauge.reading.share(losses)
        lost = loss(fourier := shifts[0][0], degree)
        for row, name in enumerate(model.carried):
            weight = lost * self._shown(name, trial, fourier.k) * (name not in trial.diffused)
            shifted = [fourier.norm(weight * shift) for _, shift in shifts]
            losses[0, row] = self.gauge.reading.wavenumbers[row] @ shifted
        return Losses(*losses / self._patience(state.time))

    def stored(self) -> dict[str, Array]:
        peaks = [track.peak for track in self._timeline.tracks.values()]
        return {f"gauge_{key}": values for key, values in self.gauge.reading._asdict().items()} | {
            "noise": np.array([self.round_off, self._cut_round_off, self._noise]),
            "noise_step": np.array(self.noise_step),
            "given_peaks": np.array(peaks),
        }

    def restore(self, stored: Mapping[str, Array]) -> None:
        self.gauge.reading = Reading(*(stored[f"gauge_{key}"] for key in Reading._fields))
        self.round_off, self._cut_round_off, self._noise = stored["noise"]
        self.noise_step = float(stored["noise_step"])
        for track, peak in zip(self._timeline.tracks.values(), stored["given_peaks"], strict=False):
            track.peak = float(peak)

    def _patience(self, time: float) -> Array:
        """A field that begins empty, and is filled by a pulse, is judged by what is to come."""
        model, empty = (
            self._model,
            dict(zip(self._model.carried, self.gauge.began_empty, strict=True)),
        )

        def patience(names: Sequence[str]) -> float:
            fed = [name for name in names if model.carried[name].source is not None]
            if not fed or not all(empty[name] for name in names):
                return 1.0
            return min(self._timeline.patience(name, time) for name in fed)

        of_flow = patience(model.active)
        return np.array([patience([n]) if n in model.tracers else of_flow for n in model.carried])
