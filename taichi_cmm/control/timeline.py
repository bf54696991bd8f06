"""Probes users' functions of time, for the jumps and pulses that would slip between steps."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..grid import Array
from ..inputs.data import Scalar
from ..models import Model
from ..solver.equations import PLACES, Probe
from ..solver.scheme import INSTANT, just_after, just_before

PROBES = 2048  # from 0 to the next stop, so two fall in a pulse of a thousandth of the run
UNFELT = 1e-12  # of a field: a source that adds less over a run may be its own round-off
UNIFORM = 1e-3  # of a function that is mostly uniform: a fainter pattern is not looked for
FAINT = 0.01  # of a function's peak: what is fainter needs no relative accuracy
# Shares of a step at which it is probed too. They are uneven, so as to meet no period in phase.
OFFSETS = np.array([0.0, 0.21, 0.47, 0.78, 1.0])


class Signal:
    """A source or a velocity that depends on the time, with all its components."""

    def __init__(
        self, probe: Probe, parts: Sequence[Scalar], roughness: float, driven: float
    ) -> None:
        """`driven` is the initial size of the field whose source it is."""
        self._probe, self._parts, self._roughness, self._driven = probe, parts, roughness, driven
        self.peak = 0.0  # of its size so far
        self._stop, self._times, self._values = math.inf, np.empty(0), np.empty((0, 0))
        self._sizes = np.empty(0)

    def survey(self, now: float, stop: float) -> float | None:
        """Probes it up to the next stop, but never beyond. If that finds it far stronger than it
        has ever been, gives the time of its peak."""
        if stop == self._stop:
            return None
        times = just_before(stop) * (np.arange(1, PROBES + 1) / PROBES)
        times = times[times > now]
        values = np.reshape([self._read(t) for t in times], (len(times), self._read(now).size))
        for part in self._parts if len(times) else ():
            part.check_repeatable(times[-1])
        self._stop, self._times, self._values, self._sizes = stop, times, values, _size(values)
        peak, when = self.coming(now)
        return float(when) if peak > 2 * self.peak else None

    def coming(self, now: float) -> tuple[float, float]:
        """Its peak until the stop, and the time of that."""
        sizes = np.where(self._times > now, self._sizes, 0)
        return (sizes.max(), self._times[sizes.argmax()]) if len(sizes) else (0.0, now)

    def size_at(self, time: float) -> float:
        return float(_size(self._read(just_before(time))))

    def jumps_at(self, time: float) -> bool:
        values = np.array([self._read(just_before(time)), self._read(just_after(time))])
        return bool(_rms(values[1] - values[0]) > self._least_change(values, time))

    def smooth_until(self, start: float, end: float) -> tuple[float, bool]:
        """How far towards `end` it is as near to a parabola as a step assumes; and if it jumps."""
        is_jump, watched = False, np.ones(self._values.shape[1], bool)
        while end - start > 4 * INSTANT * end:
            times, values = self._within(just_after(start), just_before(end))
            least = self._least_change(values, start)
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

    def _least_change(self, values: Array, now: float) -> float:
        size = max(_size(values).max(), FAINT * self.peak, FAINT * self.coming(now)[0])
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
    """All of a model's functions of time, each under the name of the field whose source it is.

    Those of its own `equations` have `own(name)`.
    """

    def __init__(
        self, model: Model, equations: Mapping[str | None, Probe], tolerance: float
    ) -> None:
        def signal(owner: str | None, probe: Probe, parts: Sequence[Scalar] = ()) -> Signal:
            # What a step does not see must stay well below what it sees, and is judged by.
            driven = model.carried[owner].initial.std() if owner else 0.0
            return Signal(probe, parts, tolerance / 10, driven)

        places = model.domain.scattered(PLACES)
        self.signals = {
            owner: signal(owner, functools.partial(_values_at, parts, places), parts)
            for owner, parts in model.given_by_field.items()
            if any(part.unsteady for part in parts)
        }
        self.signals |= {own(owner): signal(owner, probe) for owner, probe in equations.items()}

    @property
    def peaks(self) -> list[float]:
        return [signal.peak for signal in self.signals.values()]

    @peaks.setter
    def peaks(self, peaks: Sequence[float]) -> None:
        for signal, peak in zip(self.signals.values(), peaks, strict=False):
            signal.peak = float(peak)

    def jumps_at(self, time: float) -> bool:
        return any(signal.jumps_at(time) for signal in self.signals.values())

    def smooth_until(self, start: float, end: float) -> tuple[float, bool]:
        is_jump = False
        for signal in self.signals.values():
            if (found := signal.smooth_until(start, end))[0] < end:
                end, is_jump = found
        return float(end), is_jump

    def patience(self, owner: str | None, end: float) -> float:
        """How many times fainter a function has been so far than what would need accuracy."""
        if (signal := self.signals.get(owner)) is None:
            return 1.0
        so_far, needed = max(signal.peak, signal.size_at(end)), FAINT * signal.coming(end)[0]
        return max(1.0, needed / max(so_far, 1e-100 * needed)) if needed else 1.0

    def pass_to(self, time: float) -> None:
        for signal in self.signals.values():
            signal.peak = max(signal.peak, signal.size_at(time))


def own(owner: str | None) -> str:
    return f"the model's {owner}"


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
