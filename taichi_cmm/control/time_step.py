"""How long a step is, and whether it stands. Nothing else decides either."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError
from ..models import Model
from ..solver.flow import Rates
from ..solver.numerics import TOLERANCE, Numerics
from .timeline import Timeline

# Stability. Radians that the fastest wave turns in a step, without and with the corrector:
STABLE_PHASE = (0.72, 1.1)  # beyond which it grows, in a fluid at rest
SAFE_PHASE = (0.7, 1.0)  # within which it does not, even where the flow carries it
BOLD_PHASE = 2.0  # at most, while the miss shows that the fastest waves are not excited
DRAG_PER_STEP = 0.1  # e-foldings; the energy that a drag takes is then summed to 0.3%

# Accuracy. The n-th step may add tolerance / (SPREAD (n + FIRST)). So no step depends on when the
# run ends, and a thousand of them add up to the tolerance. After LONG steps the share stays.
SPREAD, FIRST, LONG = 5, 10, 10_000
HIDDEN = 0.3  # of what the cut-off does in a step: the step may add as much, at default tolerance
# A wave that a bold step amplifies must be met before it does harm: at this share of the allowed
# error. Little of it may hide behind the cut-off, or the result would depend on the steps taken.
BOLD_ERROR, BOLD_HIDDEN = 0.2, 1 / 8

REJECTED = 4.0  # times the allowed error, at which steps aim: it is met at 1.4 times their length
OVERSHOOT = 1.5  # of the limits that the flow at a step's end would have set
MOST_GROWTH = 2.0  # from step to step; it bounds the weights of the extrapolation
MOST_SHRINKING = 0.1  # from try to try; so far off, the estimate no longer has its order
SHORT = 0.25  # of the last step: one that is shorter only lands on an output time
COLLAPSE = 1e-3  # of the mean step so far; only a blow-up lowers the stable limit so much
MAX_STEPS = 10**8  # of a run: at a few milliseconds each, they take a week
SAME_TIME = 1e-12  # relative


class Estimate(NamedTuple):
    """The relative errors that a step adds, each to the field that it harms most."""

    error: float  # by its length
    whole_error: float  # the same, with what the samples alias counted too
    cut: float  # by the cut-off


@dataclass
class Pace:
    """The numbers that one step hands to the next."""

    steps: int = 0
    dt: float = 0.0  # of the last step
    stride: float = 0.0  # of the last that was not cut short by an output time
    accurate: float = math.inf  # the next, as the tolerance allows
    bold: float = 0.0  # the next, as far as the miss vouches for the waves


class Controller:
    def __init__(self, numerics: Numerics, model: Model, timeline: Timeline) -> None:
        self._numerics, self._domain, self._timeline = numerics, model.domain, timeline
        self._cell = model.domain.unfolded(numerics.map_grid).spacing
        self._damping = model.frozen_damping
        self.pace = Pace()
        self.rates = Rates(0.0, 0.0, 0.0, (0.0,) * model.dimension)
        self.has_skipped = False  # whether a fixed step passes over something in a given function

    def longest(self, time: float, until: float) -> float:
        """The end of the next step, but for what given functions do on the way."""
        numerics, pace = self._numerics, self.pace
        limit = numerics.dt or min(self._limit(self.rates), pace.accurate)
        limit = min(limit, numerics.max_dt or math.inf, until - time)
        if math.isinf(limit):
            raise InputError("nothing moves, so no step size follows. Give `until` or `dt`.")
        return next_time(time, until, limit, pace.stride)

    def next_time(self, time: float, until: float, has_past: bool) -> tuple[float, bool]:
        """The end of the next step, and whether that is cut short by an output or a jump."""
        pace, end = self.pace, self.longest(time, until)
        smooth, is_jump = self._timeline.smooth_until(time, end)
        is_free = is_jump or not self._numerics.dt
        self.has_skipped = not is_free and smooth - time < (end - time) / 8
        end = smooth if is_free else end
        is_short = (is_jump or end == until) and end - time < SHORT * pace.dt
        return end, is_short and has_past and pace.dt == pace.stride

    def allowed(self, cut: float) -> float:
        """The relative error that the next step may add."""
        share = 1 / (SPREAD * (min(self.pace.steps, LONG) + FIRST))
        return self._numerics.tolerance * (share + HIDDEN * cut / TOLERANCE)

    def excess(self, estimate: Estimate, dt: float) -> float:
        """A step's error over what is allowed. One who gives `wave_cfl` accepts the waves' own."""
        chosen = (dt * self.rates.wave) ** 4 if self._numerics.wave_cfl else 0.0
        return float(estimate.error / (self.allowed(estimate.cut) + chosen))

    def accepts(self, dt: float, is_short: bool, estimate: Estimate, rates: Rates) -> bool:
        """Judges a step by its error and by the flow at its end, and sizes the next try."""
        pace, excess = self.pace, self.excess(estimate, dt)
        is_good = excess <= REJECTED and dt <= OVERSHOOT * self._limit(rates)
        if not is_good and not self._numerics.dt:
            # The error is of fourth order. Aiming a tenth short saves a second rejection.
            factor = min(0.9 * _towards(excess, 1 / 4), self._limit(rates) / dt)
            pace.accurate = dt * max(MOST_SHRINKING, factor if math.isfinite(excess) else 0)
            return False
        if not is_short:
            # A miss answers to the last three steps, so following it at its full order would ring.
            pace.accurate = dt * min(_towards(excess, 1 / 6), MOST_GROWTH)
            boldness = estimate.whole_error / (
                BOLD_ERROR * self.allowed(BOLD_HIDDEN * estimate.cut)
            )
            pace.bold = dt * min(_towards(boldness, 1 / 6), MOST_GROWTH ** (1 / 6))
            pace.stride = dt
        pace.steps, pace.dt, self.rates = pace.steps + 1, dt, rates
        return True

    def stable_limit(self, rates: Rates) -> float:
        """Characteristics have no CFL limit, but a step cannot carry fluid across whole eddies."""
        waves = per(STABLE_PHASE[self._numerics.corrector], rates.frequency)
        if not self._domain.is_isotropic:  # streaming is exact; only the oscillation is followed
            return min(waves, per(8 * SAFE_PHASE[0], rates.spin_up))
        return min(waves, per(1 / 8, rates.crossing(self._domain.size)))

    def check_fixed(self, rates: Rates) -> None:
        if (dt := self._numerics.dt) and dt > (limit := self.stable_limit(rates)):
            raise InputError(
                f"dt = {dt:g} is beyond the stable limit, {limit:.3g}, for this flow and these "
                "cut-offs. Use a smaller dt, or leave it out for adaptive steps."
            )

    def fewest_steps(self, span: float) -> float:
        """For so long a time, if the flow stays as it is."""
        numerics = self._numerics
        return per(span, min(numerics.dt or self._limit(self.rates), numerics.max_dt or math.inf))

    def check_length(self, span: float) -> None:
        if (steps := self.fewest_steps(span)) > MAX_STEPS:
            raise InputError(
                f"steps of {span / steps:.2g} would take {steps:.2g} of them to reach the end, and "
                f"a run may have {MAX_STEPS:,}. Raise dt, max_dt, cfl or wave_cfl, or lower t_end."
            )

    def collapse(self, time: float) -> str | None:
        """Adaptive steps follow a blow-up down for ever; fixed ones are left behind by it."""
        fixed, limit = self._numerics.dt, self.stable_limit(self.rates)
        # A function of time can stir a quiet fluid at any moment, and as hard as it likes.
        mean = 0.0 if self._timeline.signals else time / max(self.pace.steps, 1)
        if limit < (fixed / 3 if fixed else COLLAPSE * mean):
            return f"the stable time step has fallen to {limit:.3g}"
        if self.pace.accurate <= max(SAME_TIME * time, 1e-150):
            return "no step is short enough to meet the tolerance"
        return None

    def _limit(self, rates: Rates) -> float:
        numerics = self._numerics
        if numerics.wave_cfl:
            waves = per(numerics.wave_cfl, max(rates.wave, rates.spin_up))
        else:
            is_corrected = numerics.corrector and rates.doppler > 0
            bold = min(self.pace.bold, per(BOLD_PHASE, rates.wave)) if is_corrected else 0.0
            waves = max(per(SAFE_PHASE[is_corrected], rates.wave), bold)
            waves = min(waves, per(SAFE_PHASE[0], rates.spin_up))
        advection = per(numerics.cfl, rates.crossing(self._cell))
        return min(waves, advection, per(DRAG_PER_STEP, self._damping))


def reached(time: float, target: float) -> bool:
    return time >= target * (1 - SAME_TIME)


def per(amount: float, rate: float) -> float:
    return amount / rate if rate else math.inf


def next_time(time: float, until: float, limit: float, last_dt: float) -> float:
    """The end of the next step: the first of the fewest equal steps that reach `until`."""
    if last_dt:
        limit = min(limit, MOST_GROWTH * last_dt)
    if math.isinf(until):
        return time + limit
    count = max(1, math.ceil((until - time) / limit - 1e-9))
    return until if count == 1 else time + (until - time) / count


def _towards(excess: float, power: float) -> float:
    """The factor on a step's length that would bring its error towards the allowed one."""
    return per(1, excess**power)
