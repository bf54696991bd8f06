"""How long a step may be, and how steps land on output times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .errors import InputError
from .grid import Grid
from .models.data import Scalar
from .numerics import Numerics

STABLE_PHASE = 0.72  # radians a step: third-order extrapolation amplifies any faster wave
DOPPLER_WEIGHT = 0.6  # the slope of the stability boundary of a wave in a uniform flow
MAX_GROWTH = 2.0  # from step to step; it bounds the weights of the extrapolation
SAME_TIME = 1e-12  # relative


class Rates(NamedTuple):
    """How fast the flow changes."""

    speed: float  # the largest |u| or |v|
    frequency: float  # of the fastest wave
    doppler: float  # the shift of that frequency by the fastest flow
    spin_up: float  # at which sources set the fluid in motion; it limits accuracy, not stability


def reached(time: float, target: float) -> bool:
    return time >= target * (1 - SAME_TIME)


def adaptive_limit(rates: Rates, numerics: Numerics, map_grid: Grid) -> float:
    """The advective limit and the wave (Alfvén) limit; infinite for a fluid that stays at rest."""
    inverse = max(
        rates.speed / (numerics.cfl * min(map_grid.spacing)),
        max(rates.frequency + DOPPLER_WEIGHT * rates.doppler, rates.spin_up) / numerics.wave_cfl,
    )
    return 1 / inverse if inverse else math.inf


def stable_limit(rates: Rates, map_grid: Grid) -> float:
    """Characteristics have no CFL limit, but a step cannot carry fluid across whole eddies."""
    inverse = max(rates.frequency / STABLE_PHASE, 8 * rates.speed / min(map_grid.size))
    return 1 / inverse if inverse else math.inf


def check_fixed(dt: float, rates: Rates, map_grid: Grid) -> None:
    limit = stable_limit(rates, map_grid)
    if dt > limit:
        raise InputError(
            f"dt = {dt:g} is beyond the stable limit, {limit:.3g}, for this flow and these "
            "cut-offs. Use a smaller dt, or leave it out for adaptive steps."
        )


def follow(functions: Sequence[Scalar], time: float, dt: float) -> float:
    """Halve `dt` until given functions of time are near enough to parabolas over a step."""
    for function in functions:
        if not function.unsteady:
            continue
        x, y = np.random.default_rng(0).random((2, 200)) * np.array(function.size)[:, None]
        for _ in range(8):  # a jump in time never looks smooth
            # Uneven offsets, lest a periodic function be met at the same phase each time
            offsets = np.array([0.0, 0.31, 0.69, 1.0])
            values = np.array([function(x, y, time + dt * offset) for offset in offsets])
            third_difference = 6 * np.polyfit(offsets, values, 3)[0]
            if np.abs(third_difference).max() <= 1e-3 * np.abs(values).max():
                break
            dt /= 2
    return dt


def next_time(time: float, until: float, limit: float, last_dt: float) -> float:
    """The end of the next step: the first of the fewest equal steps that reach `until`."""
    if last_dt:
        limit = min(limit, MAX_GROWTH * last_dt)
    if math.isinf(until):
        return time + limit
    count = max(1, math.ceil((until - time) / limit - 1e-9))
    return until if count == 1 else time + (until - time) / count
