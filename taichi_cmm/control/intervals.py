"""Round intervals of time, and their multiples."""

import math
from fractions import Fraction
from typing import Any

from ..errors import InputError
from ..inputs.values import positive
from .time_step import reached

MAX_OUTPUTS = 10**6
SHORTEST = 1e-30  # of any time: its powers must stay within the range of numbers
TYPED = 3e-6  # an interval this near to a simple fraction, relatively, is that fraction


def checked_time(value: Any, key: str) -> float:
    if (time := positive(value, key)) < SHORTEST:
        raise InputError(f"{key} = {value} is below {SHORTEST:g}. Use a smaller unit of time.")
    return time


def checked_interval(value: Any, key: str, t_end: float = 0.0) -> float:
    interval = _as_meant(checked_time(value, key))
    if t_end / interval > MAX_OUTPUTS:
        raise InputError(
            f"{key} = {value} makes over {MAX_OUTPUTS:,} outputs before t_end = {t_end:g}. "
            "Use a longer interval or an earlier end."
        )
    return interval


def _as_meant(interval: float) -> float:
    """1/30 for 0.0333333, and 0.1 for its value in single precision."""
    scale = Fraction(10) ** math.floor(math.log10(interval))
    simple = float((Fraction(interval) / scale).limit_denominator(100) * scale)
    return simple if math.isclose(simple, interval, rel_tol=TYPED) else interval


def next_multiple(every: float, time: float) -> float:
    count = math.floor(time / every) + 1
    count += reached(time, count * every)
    return float(f"{count * every:.14g}")  # 0.3, not 0.30000000000000004
