"""The times at which a run writes. They do not depend on its end, so a run can be extended."""

import math
from dataclasses import dataclass
from typing import Any

from .errors import InputError
from .formula import positive
from .time_step import reached

MAX_OUTPUTS = 10**6


@dataclass(frozen=True)
class Schedule:
    t_end: float
    diagnostics_every: float
    snapshot_every: float | None
    checkpoint_every: float | None

    @classmethod
    def checked(cls, t_end: Any, row_spacing: float, **intervals: Any) -> "Schedule":
        """Rows come at a round interval near `row_spacing`, unless one is given."""
        t_end = positive(t_end, "t_end")
        if intervals["diagnostics_every"] is None:
            scale = row_spacing if math.isfinite(row_spacing) else t_end / 20
            intervals["diagnostics_every"] = round_down(scale)
        for key, value in intervals.items():
            if value is not None:
                intervals[key] = positive(value, key)
                if t_end / intervals[key] > MAX_OUTPUTS:
                    raise InputError(
                        f"{key} = {value} makes over {MAX_OUTPUTS:,} outputs before t_end = "
                        f"{t_end:g}. Use a longer interval or an earlier end."
                    )
        return cls(t_end, **intervals)

    def next_stop(self, time: float) -> float:
        intervals = (self.diagnostics_every, self.snapshot_every, self.checkpoint_every)
        stop = min(_next_multiple(every, time) for every in intervals if every)
        return self.t_end if reached(stop, self.t_end) else stop

    @staticmethod
    def is_due(every: float | None, time: float) -> bool:
        return every is not None and math.isclose(round(time / every) * every, time, rel_tol=1e-11)


def round_down(value: float) -> float:
    """The nearest of ..., 0.5, 1, 2, 5, 10, ... that is no greater."""
    exponent = math.floor(math.log10(value) + 1e-9)
    return max(step for m in (1, 2, 5) if (step := float(f"{m}e{exponent}")) <= value * (1 + 1e-6))


def _next_multiple(every: float, time: float) -> float:
    count = math.floor(time / every) + 1
    count += reached(time, count * every)
    return float(f"{count * every:.14g}")  # 0.3, not 0.30000000000000004
