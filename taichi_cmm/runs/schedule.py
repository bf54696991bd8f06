"""The times at which a run writes. They do not depend on its end, so a run can be extended."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from ..control.monitor import thinned
from ..control.time_step import reached
from ..errors import InputError
from ..inputs.values import positive, switch

MAX_OUTPUTS = 10**6
TYPED = 3e-6  # an interval this near to a simple fraction, relatively, is that fraction
TOGETHER = 1e-4  # of the shortest interval: outputs that are closer are made at one time


@dataclass(frozen=True)
class Schedule:
    t_end: float
    diagnostics_every: float
    snapshot_every: float | None
    checkpoint_every: float | None
    thin_diagnostics: bool = False

    @classmethod
    def checked(
        cls, t_end: Any, row_spacing: float, thin_diagnostics: Any = None, **intervals: Any
    ) -> "Schedule":
        """Rows come at a round interval near `row_spacing`, unless one is given."""
        t_end = positive(t_end, "t_end")
        if thin_diagnostics is None:
            thin_diagnostics = intervals["diagnostics_every"] is None
        if intervals["diagnostics_every"] is None:
            scale = row_spacing if math.isfinite(row_spacing) else t_end / 20
            intervals["diagnostics_every"] = round_down(scale)
        for key, value in intervals.items():
            if value is not None:
                intervals[key] = _as_meant(positive(value, key))
                if t_end / intervals[key] > MAX_OUTPUTS:
                    raise InputError(
                        f"{key} = {value} makes over {MAX_OUTPUTS:,} outputs before t_end = "
                        f"{t_end:g}. Use a longer interval or an earlier end."
                    )
        return cls(
            t_end, **intervals, thin_diagnostics=switch(thin_diagnostics, "thin_diagnostics")
        )

    def next_stop(self, time: float) -> float:
        stops = [_next_multiple(every, time + self._margin) for every in self._intervals]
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

    def _is_stop(self, time: float) -> bool:
        """Steps may be shorter than the margin."""
        return time == self.t_end or math.isclose(
            self.next_stop(time - 3 * self._margin), time, rel_tol=1e-11
        )

    @property
    def _intervals(self) -> list[float]:
        intervals = self.diagnostics_every, self.snapshot_every, self.checkpoint_every
        return [every for every in intervals if every]

    @property
    def _margin(self) -> float:
        return TOGETHER * min(self._intervals)


def round_down(value: float) -> float:
    """The nearest of ..., 0.5, 1, 2, 5, 10, ... that is no greater."""
    exponent = math.floor(math.log10(value) + 1e-9)
    return max(step for m in (1, 2, 5) if (step := float(f"{m}e{exponent}")) <= value * (1 + 1e-6))


def _as_meant(interval: float) -> float:
    """1/30 for 0.0333333, and 0.1 for its value in single precision."""
    scale = Fraction(10) ** math.floor(math.log10(interval))
    simple = float((Fraction(interval) / scale).limit_denominator(100) * scale)
    return simple if math.isclose(simple, interval, rel_tol=TYPED) else interval


def _next_multiple(every: float, time: float) -> float:
    count = math.floor(time / every) + 1
    count += reached(time, count * every)
    return float(f"{count * every:.14g}")  # 0.3, not 0.30000000000000004
