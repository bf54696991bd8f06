"""Probes users' functions of time, for the jumps and pulses that would slip between steps."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..grid import Array
from ..inputs.data import Scalar
from ..solver.problem import Problem
from ..solver.rehearsal import PLACES, Probe
from ..solver.sampling import INSTANT, just_after, just_before
from ..solver.state import Pace, State

PROBES = 2048  # from 0 to the next stop, so two fall in a pulse of a thousandth of the run
UNFELT = 1e-12  # of a field: a source that adds less over a run may be its own round-off
UNIFORM = 1e-3  # of a function that is mostly uniform: a fainter pattern is not looked for
FAINT = 0.01  # of a function's peak: what is fainter needs no relative accuracy
# Shares of a step at which it is probed too. They are uneven, so as to meet no period in phase.
OFFSETS = np.array([0.0, 0.21, 0.47, 0.78, 1.0])


class Signal:
    """A source or a velocity that depends on the time, with all its components.

    What it remembers of its future, it could find again.
    """

    def __init__(
        self, probe: Probe, parts: Sequence[Scalar], roughness: float, driven: float
    ) -> None:
        """`driven` is the initial size of the field whose source it is."""
        self._probe, self._parts, self._roughness, self._driven = probe, parts, roughness, driven
        self._stop, self._times, self._values = math.inf, np.empty(0), np.empty((0, 0))
        self._sizes = np.empty(0)

    def survey(self, now: float, stop: float, peak: float) -> float | None:
        """Probes it up to the next stop, but never beyond. If that finds it far stronger than its
        `peak` so far, gives the time of the new one."""
        if stop == self._stop:
            return None
        times = just_before(stop) * (np.arange(1, PROBES + 1) / PROBES)
        times = times[times > now]
        values = np.reshape([self._read(t) for t in times], (len(times), self._read(now).size))
        for part in self._parts if len(times) else ():
            part.check_repeatable(times[-1])
        self._stop, self._times, self._values, self._sizes = stop, times, values, _size(values)
        coming, when = self.coming(now)
        return float(when) if coming > 2 * peak else None

    def coming(self, now: float) -> tuple[float, float]:
        """Its peak until the stop, and the time of that."""
        sizes = np.where(self._times > now, self._sizes, 0)
        return (sizes.max(), self._times[sizes.argmax()]) if len(sizes) else (0.0, now)

    def size_at(self, time: float) -> float:
        return float(_size(self._read(just_before(time))))

    def jumps_at(self, time: float, peak: float) -> bool:
        values = np.array([self._read(just_before(time)), self._read(just_after(time))])
        return bool(_rms(values[1] - values[0]) > self._least_change(values, time, peak))

    def smooth_until(self, start: float, end: float, peak: float) -> tuple[float, bool]:
        """How far towards `end` it is as near to a parabola as a step assumes; and if it jumps."""
        is_jump, watched = False, np.ones(self._values.shape[1], bool)
        while end - start > 4 * INSTANT * end:
            times, values = self._within(just_after(start), just_before(end))
            least = self._least_change(values, start, peak)
            while _rms(residue := _less_parabola(times, values * watched)).max() > least:
                worst = int(_rms(np.diff(residue, axis=0)).argmax())
                jump, changed = self._locate(times[worst], times[worst + 1], watched, least)
                if changed.any() and len(set(np.flatnonzero(changed) % PLACES)) == 1:
                    watched &= ~changed  # a moving edge has passed that place, which is no jump
                    continue
                end, is_jump = (jump, True) if changed.any() else ((start + end) / 2, False)
                break
            else:
                break
        return end, is_jump

    def _read(self, time: float) -> Array:
        return self._probe(float(time)).ravel()

    def _least_change(self, values: Array, now: float, peak: float) -> float:
        size = max(_size(values).max(), FAINT * peak, FAINT * self.coming(now)[0])
        return float(max(self._roughness * size, UNFELT * self._driven / self._stop))

    def _within(self, start: float, end: float) -> tuple[Array, Array]:
        own, known = start + OFFSETS * (end - start), (start < self._times) & (self._times < end)
        times = np.r_[own, self._times[known]]
        values = np.concatenate([[self._read(time) for time in own], self._values[known]])
        return np.sort(times), values[np.argsort(times)]

    def _locate(self, low: float, high: float, watched: Array, least: float) -> tuple[float, Array]:
        """Bisects towards the greater change. A jump's stays: gives its time and its places."""
        before, after = self._read(low) * watched, self._read(high) * watched
        while _rms(after - before) > least:
            changed = np.abs(after - before) > 1e-6 * np.abs(after - before).max()
            if not low < (middle := (low + high) / 2) < high or changed.sum() == 1:
                return high, changed
            between = self._read(middle) * watched
            if _rms(between - before) > _rms(after - between):
                high, after = middle, between
            else:
                low, before = middle, between
        return high, np.zeros_like(watched)


class Timeline:
    """All of a model's functions of time: those that were given, and its own equations."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        self._owners: list[str | None] = []  # the field whose source each is, if any
        self._signals: list[Signal] = []

        def add(owner: str | None, probe: Probe, parts: Sequence[Scalar] = ()) -> None:
            # What a step does not see must stay well below what it sees, and is judged by.
            driven = model.carried[owner].initial.std() if owner else 0.0
            self._signals.append(Signal(probe, parts, problem.numerics.tolerance / 10, driven))
            self._owners.append(owner)

        for owner, parts in model.catalogue.given_by_field.items():
            if any(part.unsteady for part in parts):
                places = parts[0].domain.scattered(PLACES)
                add(owner, functools.partial(_values_at, parts, places), parts)
        self._given = len(self._signals)
        for owner, probe in problem.probes:
            add(owner, probe)
        self._problem = problem

    def survey(self, state: State, stop: float) -> Iterator[tuple[str | None, float]]:
        """Gives each given function that has a new peak ahead: its owner, and that time."""
        for number, (signal, peak) in enumerate(self._with_peaks(state.pace)):
            if (time := signal.survey(state.time, stop, peak)) and number < self._given:
                yield self._owners[number], time

    def jumps_at(self, state: State) -> bool:
        if self._problem.model.has_kink_at(state.time):
            return True
        return any(s.jumps_at(state.time, peak) for s, peak in self._with_peaks(state.pace))

    def smooth_until(self, state: State, end: float) -> tuple[float, bool]:
        is_jump = False
        for signal, peak in self._with_peaks(state.pace):
            if (found := signal.smooth_until(state.time, end, peak))[0] < end:
                end, is_jump = found
        return float(end), is_jump

    def passed(self, pace: Pace, time: float) -> Pace:
        peaks = (max(peak, signal.size_at(time)) for signal, peak in self._with_peaks(pace))
        return replace(pace, peaks=tuple(peaks)) if self._signals else pace

    def faintness(self, state: State) -> Array:
        """For each carried field: how many times fainter it is than what would need accuracy.

        A field that begins empty, and is filled by a pulse, is judged by what is to come.
        """
        catalogue, given = self._problem.model.catalogue, self._problem.initial_contents
        if not self._signals:
            return np.ones(len(given))
        ratios: dict[str | None, float] = {}
        for owner, (signal, peak) in zip(self._owners, self._with_peaks(state.pace), strict=True):
            so_far, needed = (
                max(peak, signal.size_at(state.time)),
                FAINT * signal.coming(state.time)[0],
            )
            ratios.setdefault(
                owner, max(1.0, needed / max(so_far, 1e-100 * needed)) if needed else 1.0
            )

        def of(names: Sequence[str]) -> float:
            fed = [name for name in names if name in ratios or catalogue.carried[name].source]
            if any(given[name].size for name in names):
                return 1.0
            return min((ratios.get(name, 1.0) for name in fed), default=1.0)

        return np.array(
            [of([n] if f.passive else catalogue.active) for n, f in catalogue.carried.items()]
        )

    def _with_peaks(self, pace: Pace) -> Iterator[tuple[Signal, float]]:
        return zip(self._signals, pace.peaks or [0.0] * len(self._signals), strict=True)


def _values_at(parts: Sequence[Scalar], places: Sequence[Array], time: float) -> Array:
    return np.array([part.as_given(places, time) for part in parts])


def _size(values: Array) -> Array:
    """Of its pattern, if it has one: a uniform part must not hide that."""
    parts = values.reshape(*values.shape[:-1], values.shape[-1] // PLACES, PLACES)
    whole, pattern = _rms(values), _rms(parts.std(-1))
    return np.where(pattern > 1e-9 * whole, np.maximum(pattern, UNIFORM * whole), whole)


def _rms(values: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(values**2, axis=-1)))


def _less_parabola(times: Array, values: Array) -> Array:
    basis, _ = np.linalg.qr(np.vander((times - times[0]) / (times[-1] - times[0]), 3))
    return np.asarray(values - basis @ (basis.T @ values))
