"""The times at which a run writes. Those that steps land on do not depend on its end, so a run can
be extended."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..control.intervals import checked_interval, checked_time, next_multiple
from ..control.monitor import thinned
from ..control.time_step import reached
from ..inputs.clock import Clock
from ..inputs.values import switch, whole

FRAMES, FRAMES_BYTES = 60, 6e8  # by default a run keeps about so many frames, in no more room
TOGETHER = 1e-4  # of the shortest interval: outputs that are closer are made at one time


@dataclass(frozen=True)
class Schedule:
    t_end: float
    diagnostics_every: float
    snapshot_every: float | None
    checkpoint_every: float | None
    thin_diagnostics: bool = False
    frames: int = 0
    frame_every: float = 0.0  # where times have dates, frames keep to the calendar

    @classmethod
    def checked(
        cls,
        t_end: Any,
        clock: Clock,
        row_spacing: float,
        frame_bytes: float,
        thin_diagnostics: Any = None,
        frames: Any = None,
        **intervals: Any,
    ) -> "Schedule":
        """Rows come at a round interval near `row_spacing`, unless one is given."""
        clock.require(t_end := checked_time(t_end, "t_end"), "t_end")
        if thin_diagnostics is None:
            thin_diagnostics = intervals["diagnostics_every"] is None
        if intervals["diagnostics_every"] is None:
            scale = row_spacing if math.isfinite(row_spacing) else t_end / 20
            intervals["diagnostics_every"] = clock.round_down(scale)
        if frames is None:
            frames = 0 if intervals["snapshot_every"] else min(FRAMES, FRAMES_BYTES // frame_bytes)
        for key, value in intervals.items():
            intervals[key] = None if value is None else checked_interval(value, key, t_end)
        thins = switch(thin_diagnostics, "thin_diagnostics")
        frames = whole(frames, "frames", 0)
        every = clock.round_down(1.5 * t_end / frames) if frames and clock.is_in_seconds else 0.0
        return cls(t_end, **intervals, thin_diagnostics=thins, frames=frames, frame_every=every)

    def next_stop(self, time: float) -> float:
        stops = [next_multiple(every, time + self._margin) for every in self._intervals]
        together = [stop for stop in stops if stop <= min(stops) + self._margin]
        stop = min(together, key=lambda stop: (len(repr(stop)), stop))  # the roundest
        return self.t_end if reached(stop + self._margin, self.t_end) else stop

    def is_due(self, every: float | None, time: float) -> bool:
        if every is None or not (count := round(time / every)):
            return False
        return abs(count * every - time) <= self._margin * (1 + 1e-6) and self._is_stop(time)

    def is_row_due(self, time: float, submaps: int) -> bool:
        every = self.diagnostics_every
        return self.is_due(thinned(every, submaps) if self.thin_diagnostics else every, time)

    def with_frames_of(self, frame_bytes: float) -> "Schedule":
        """Once they have become so large, the usual number of frames would take too much room."""
        fitting = max(1, int(FRAMES_BYTES // frame_bytes))
        return replace(self, frames=min(self.frames, fitting)) if self.frames <= FRAMES else self

    def is_frame_due(self, time: float, dt: float, last_stored: float) -> bool:
        """At the end of a step that is nearest to each frame's time. Except on a calendar, no
        step is shortened for a frame. They fall on the rows, or divide them evenly."""
        if not self.frames:
            return False
        rows = self.t_end / self.frames / self.diagnostics_every
        every = self.diagnostics_every * (round(rows) if rows > 1 else 1 / round(1 / rows))
        every = self.frame_every or every
        return (round(last_stored / every) + 1) * every <= time + min(0.45 * dt, every / 2)

    def _is_stop(self, time: float) -> bool:
        """Steps may be shorter than the margin."""
        return time == self.t_end or math.isclose(
            self.next_stop(time - 3 * self._margin), time, rel_tol=1e-11
        )

    @property
    def _intervals(self) -> list[float]:
        intervals = self.diagnostics_every, self.snapshot_every, self.checkpoint_every
        return [every for every in (*intervals, self.frame_every) if every]

    @property
    def _margin(self) -> float:
        return TOGETHER * min(self._intervals)
