"""How long a step is, and whether it stands. Nothing else decides either.

Stability needs no rule of its own. A wave that a step amplifies soon shows in the residual, and the
step then shrinks, as it does in any Runge–Kutta code.
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..maps.flows import DEPTH
from ..solver.budget import Errors
from ..solver.numerics import TOLERANCE, Numerics
from ..solver.state import Pace, Rates, State

# The n-th step may add tolerance / (SPREAD (n + FIRST)). So no step depends on when the run ends,
# and LONG of them add up to less than the tolerance. After that the share stays.
SPREAD, FIRST, LONG = 7, 32, 10_000
HIDDEN = 0.15  # of the grid's error in a step: at the default tolerance, time may add as much
REJECTED = 4.0  # times the allowed error, at which steps aim: it is met at 1.4 times their length
# An error that is on its way to so many times the allowed one, within a step, is taken for an
# unstable wave. Steps then stay below this share of the last ones, and forget that over about so
# many, or they would excite it again.
UNSTABLE, RETREAT, MEMORY = 2.0, 0.8, 40
FAINT = 0.03  # of the allowed error: less may be hidden in noise, so it tells nothing of growth
OVERSHOOT = 1.5  # of the limits that the flow at a step's end would have set
MOST_GROWTH = 2.0  # from step to step; it bounds the weights of the extrapolation
MOST_SHRINKING = 0.1  # from try to try; so far off, the estimate no longer has its order
SPIN_UP_PHASE = 0.7  # a step's length, times the rate that a model asks steps to resolve
DOPPLER_WEIGHT = 0.6  # the slope of the stability boundary of a wave in a uniform flow
STABLE_PHASE = (0.72, 1.1)  # radians of a wave in a fixed step, without and with the corrector
COLLAPSE = 1e-3  # of the mean step so far; only a blow-up lowers the stable limit so much
MAX_STEPS = 10**8  # of a run: at a few milliseconds each, they take a week
SAME_TIME = 1e-12  # relative


def share(numerics: Numerics, steps: int) -> float:
    """The relative error that a step may add after so many, if the grids add none."""
    return numerics.tolerance / (SPREAD * (min(steps, LONG) + FIRST))


def allowed(numerics: Numerics, steps: int, errors: Errors) -> float:
    """Once the grids add far more than that share, shorter steps would gain nothing."""
    return share(numerics, steps) + HIDDEN * numerics.tolerance / TOLERANCE * float(
        errors.grid.max()
    )


def limit(numerics: Numerics, rates: Rates) -> float:
    """The longest step that the options and the model allow, whatever its error."""
    if numerics.wave_cfl:
        own = per(numerics.wave_cfl, max(wave_rate(rates), rates.spin_up))
    else:
        own = per(SPIN_UP_PHASE, rates.spin_up)
    return min(own, per(numerics.cfl, rates.cells))


def longest(numerics: Numerics, state: State, pace: Pace, until: float) -> float:
    """The end of the next step: the first of the fewest equal steps that reach `until`."""
    dt = numerics.dt or min(limit(numerics, state.rates), pace.accurate)
    dt = min(dt, numerics.max_dt or math.inf, MOST_GROWTH * pace.stride or math.inf)
    if math.isinf(until):
        if math.isinf(dt):
            raise InputError("nothing moves, so no step size follows. Give `until` or `dt`.")
        return state.time + dt
    count = math.ceil((until - state.time) / dt - 1e-9)
    return until if count <= 1 else state.time + (until - state.time) / count


def judged(
    numerics: Numerics, state: State, pace: Pace, errors: Errors, is_short: bool
) -> tuple[bool, Pace]:
    """Whether the step that has led to `state` stands, and the pace for the next try."""
    dt, most = state.dt, limit(numerics, state.rates)
    if not errors.is_finite:
        return False, replace(pace, accurate=MOST_SHRINKING * dt)
    # One who gives `wave_cfl` accepts the waves' own error.
    chosen = (dt * wave_rate(state.rates)) ** 4 if numerics.wave_cfl else 0.0
    excess = float(errors.time.max()) / (allowed(numerics, state.steps - 1, errors) + chosen)
    expected = pace.excess * (dt / (pace.stride or dt)) ** 4
    growth = max(1, excess / max(expected, FAINT))
    if excess * growth > UNSTABLE and state.steps > pace.found_at + DEPTH:
        longest_lately = -float(np.diff(state.times).min())
        pace = replace(pace, ceiling=RETREAT * longest_lately, found_at=state.steps)
    if not numerics.dt and (excess > REJECTED or dt > OVERSHOOT * most):
        # The error is of fourth order. Aiming a tenth short saves a second rejection.
        shorter = min(per(0.9 * dt, excess ** (1 / 4)), most)
        return False, replace(pace, accurate=max(MOST_SHRINKING * dt, shorter))
    if is_short:
        return True, pace
    # A residual answers to the last three steps, so following it at its full order would ring.
    accurate = dt * min(per(1, excess ** (1 / 10)), MOST_GROWTH)
    ceiling = pace.ceiling * math.exp(min((state.steps - pace.found_at) / MEMORY, 8) ** 3)
    return True, replace(pace, stride=dt, excess=excess, accurate=min(accurate, ceiling))


def wave_rate(rates: Rates) -> float:
    """The frequency of the fastest wave, as the grid sees it."""
    return rates.frequency + DOPPLER_WEIGHT * rates.doppler


def stable_limit(numerics: Numerics, rates: Rates) -> float:
    """For a fixed step. Characteristics have no CFL limit, but it cannot carry fluid across whole
    eddies, or pass over what the model asks it to resolve."""
    waves = per(STABLE_PHASE[numerics.corrector], rates.frequency)
    return min(waves, per(1 / 8, rates.eddies), per(8 * SPIN_UP_PHASE, rates.spin_up))


def check_fixed(numerics: Numerics, rates: Rates) -> None:
    if numerics.dt and numerics.dt > (most := stable_limit(numerics, rates)):
        raise InputError(
            f"dt = {numerics.dt:g} is beyond the stable limit, {most:.3g}, for this flow and these "
            "cut-offs. Use a smaller dt, or leave it out for adaptive steps."
        )


def fewest_steps(numerics: Numerics, state: State, span: float) -> float:
    """For so long a time, if the flow stays as it is."""
    dt = numerics.dt or limit(numerics, state.rates)
    return per(span, min(dt, numerics.max_dt or math.inf))


def check_length(numerics: Numerics, state: State, span: float) -> None:
    if (steps := fewest_steps(numerics, state, span)) > MAX_STEPS:
        raise InputError(
            f"steps of {span / steps:.2g} would take {steps:.2g} of them to reach the end, and "
            f"a run may have {MAX_STEPS:,}. Raise dt, max_dt, cfl or wave_cfl, or lower t_end."
        )


def collapse(numerics: Numerics, state: State, pace: Pace, is_steady: bool) -> str | None:
    """Adaptive steps follow a blow-up down for ever; fixed ones are left behind by it."""
    if numerics.dt:
        dt, least = stable_limit(numerics, state.rates), numerics.dt / 3
    else:  # a function of time can stir a quiet fluid at any moment, and as hard as it likes
        dt = per(1 / 8, state.rates.boxes)
        least = COLLAPSE * state.time / max(state.steps, 1) if is_steady else 0.0
    if dt < least:
        return f"the stable time step has fallen to {dt:.3g}"
    if pace.accurate <= max(SAME_TIME * state.time, 1e-150):
        return "no step is short enough to meet the tolerance"
    return None


def reached(time: float, target: float) -> bool:
    return time >= target * (1 - SAME_TIME)


def per(amount: float, rate: float) -> float:
    return amount / rate if rate else math.inf
