"""How long a step may be, and how steps land on output times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid import Domain, Grid
from ..inputs.data import Scalar
from .corrector import Miss
from .numerics import Numerics

# Radians that the fastest wave turns in a step, without and with the corrector:
STABLE_PHASE = (0.72, 1.1)  # beyond which it grows, in a fluid at rest
SAFE_PHASE = (0.7, 1.0)  # within which it does not, even where the flow carries it
BOLD_PHASE = 2.0  # at most, while the fastest waves are confined to thin sheets
DOPPLER_WEIGHT = 0.6  # the slope of the stability boundary of a wave in a uniform flow
# Beyond the safe step, extrapolation may miss these shares of a source, and of its marginal part.
TOLERANCE, MARGINAL_TOLERANCE, MARGINAL_SLOPE = 1.4e-4, 0.15, 3.0
DIFFUSIVE_TOLERANCE = 4e-3  # in place of the first: diffusion forgets old errors, and adds its own
RECOVERY = 1.002  # of the ceiling, in a step, after a growing wave has lowered it
MAX_GROWTH = 2.0  # from step to step; it bounds the weights of the extrapolation
SHORT = 0.25  # of the last step: one that is shorter only lands on an output time
SAME_TIME = 1e-12  # relative


class Rates(NamedTuple):
    """How fast the flow changes."""

    speed: float  # the velocity's largest component
    frequency: float  # of the fastest wave
    doppler: float  # the shift of that frequency by the fastest flow
    spin_up: float  # at which sources set the fluid in motion; it limits accuracy, not stability

    @property
    def wave(self) -> float:
        return self.frequency + DOPPLER_WEIGHT * self.doppler


def reached(time: float, target: float) -> bool:
    return time >= target * (1 - SAME_TIME)


def per(amount: float, rate: float) -> float:
    return amount / rate if rate else math.inf


def adaptive_limit(rates: Rates, numerics: Numerics, map_grid: Grid, controlled: float) -> float:
    """The advective and the wave (Alfvén) limit; infinite for a fluid that stays at rest."""
    advective = per(numerics.cfl * min(map_grid.spacing), rates.speed)
    if numerics.wave_cfl:
        return min(advective, per(numerics.wave_cfl, max(rates.wave, rates.spin_up)))
    safe = per(SAFE_PHASE[numerics.corrector and rates.doppler > 0], rates.wave)
    return min(advective, per(SAFE_PHASE[0], rates.spin_up), controlled or safe)


@dataclass
class Controller:
    """Finds the step at which the extrapolation of the sources would just be good enough."""

    limit: float = 0.0  # on the next step; 0 while it is not known
    ceiling: float = BOLD_PHASE  # on the fastest wave's turn in a step
    is_recovering: bool = False

    def update(
        self, misses: Sequence[Miss], dt: float, rates: Rates, coarseness: float, tolerance: float
    ) -> None:
        """It never goes below what is safe on the final grids, whose waves are `coarseness`
        times as fast. A wave that grows shows as a sudden miss, and lowers the ceiling."""
        ratio = min(per(_allowed(miss, tolerance), miss.error) for miss in misses)
        if ratio < 0.7 and not self.is_recovering and dt * rates.wave > SAFE_PHASE[1]:
            self.ceiling = max(0.9 * min(self.ceiling, dt * rates.wave), SAFE_PHASE[1])
        self.is_recovering = ratio < (1 if self.is_recovering else 0.7)
        self.ceiling = min(self.ceiling * RECOVERY, BOLD_PHASE)
        wanted = dt * min(1.1, max(0.9, ratio ** (1 / 3)))
        safe = per(SAFE_PHASE[1], coarseness * rates.wave)
        self.limit = min(max(wanted, safe), per(self.ceiling, rates.wave))


def _allowed(miss: Miss, tolerance: float) -> float:
    """The more of a source is marginal, the faster it turns, and the less that matters."""
    share = miss.marginal / miss.size if miss.size else 0.0
    return tolerance * miss.size + (MARGINAL_TOLERANCE + MARGINAL_SLOPE * share) * miss.marginal


def stable_limit(rates: Rates, numerics: Numerics, domain: Domain) -> float:
    """Characteristics have no CFL limit, but a step cannot carry fluid across whole eddies."""
    waves = per(STABLE_PHASE[numerics.corrector], rates.frequency)
    if not domain.is_isotropic:  # streaming is exact; only the oscillation has to be followed
        return min(waves, per(8 * SAFE_PHASE[0], rates.spin_up))
    return min(waves, per(min(domain.size) / 8, rates.speed))


def check_fixed(dt: float, limit: float) -> None:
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
        points = function.domain.scattered(200)
        for _ in range(8):  # a jump in time never looks smooth
            # Uneven offsets, lest a periodic function be met at the same phase each time
            offsets = np.array([0.0, 0.31, 0.69, 1.0])
            values = np.array([function(*points, time + dt * offset) for offset in offsets])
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
