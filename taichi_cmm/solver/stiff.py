"""A small system of ODEs at each of many points, which may be stiff.

The method is Hairer and Wanner's RODAS: linearly implicit, of fourth order, and stable for any
step. Each point chooses its own steps, so its result does not depend on the others.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..device.threads import in_parts
from ..grid import Array

# Of `values[component, n]`, the times of those points, and which of all points they are
Rates = Callable[[Array, Array, Any], Array]

BATCH = 2**14  # points: their arrays stay in a processor's cache
MOST_STEPS = 5000
INSTANT = 1e-10  # of the time
FAINT = (
    1e-3  # of a component's usual size: what is less needs no relative accuracy, unless it grows
)
_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_IN_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_OF_VALUES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_OF_RATES = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834),
)


class DivergedError(ArithmeticError):
    """No step is short enough, from `time` on."""

    def __init__(self, time: float) -> None:
        self.time = time


def integrate(
    rates: Rates,
    values: Array,
    start: Any,
    end: float,
    sizes: Array,
    tolerance: float,
    longest: float | None = None,
    threads: int = 1,
) -> Array:
    """`values[component, n]` at the `end`. Each point may have its own `start`, and NaN stays.

    Rates that read the time need the `longest` step.
    """
    values, starts = np.array(values, float), np.broadcast_to(start, values.shape[1])
    wanted = np.flatnonzero(np.isfinite(values).all(0) & (starts < end))
    values[:, ~np.isfinite(values).all(0)] = np.nan
    batches = [wanted[first : first + BATCH] for first in range(0, len(wanted), BATCH)]
    floors = FAINT * sizes[:, None] + 1e-200

    def follow(some: slice) -> None:
        for which in batches[some]:
            with np.errstate(all="ignore"):  # a step that is not finite is refused
                _to_end(rates, values, which, starts[which], end, floors, tolerance, longest)

    in_parts(follow, range(len(batches)), min(threads, len(batches)) or 1)
    return values


def _to_end(
    rates: Rates,
    values: Array,
    which: Array,
    time: Array,
    end: float,
    floors: Array,
    tolerance: float,
    longest: float | None,
) -> None:
    now, step = values[:, which], np.empty(0)
    for count in range(MOST_STEPS):
        first = rates(now, time, which)
        jacobian = np.empty((len(now), *now.shape))  # [rate, component, n]
        for component, nudge in enumerate(1e-6 * np.maximum(np.abs(now), 1e-3 * floors) + 1e-100):
            nudged = now.copy()
            nudged[component] += nudge
            jacobian[:, component] = (rates(nudged, time, which) - first) / nudge
        stiffness = np.abs(jacobian).sum(1).max(0)
        if not count:  # a long step would damp what grows, and its error would not show that
            step = 0.5 / stiffness
        step = np.fmin(step, np.minimum(end - time, longest or np.inf))
        drift = longest and (rates(now, time + 1e-6 * step, which) - first) * 1e6
        after, error = _step(rates, now, time, which, step, first, jacobian, drift)
        floor = floors * (np.einsum("iin->in", jacobian) <= 0) + 1e-200
        scale = np.maximum(np.maximum(np.abs(now), np.abs(after)), floor)
        excess = np.nan_to_num(np.abs(error / scale).max(0) / tolerance, nan=np.inf, posinf=np.inf)
        is_jump = (step < INSTANT * end) & (step * stiffness < 1e-3) & np.isfinite(excess)
        stands = (excess <= 1) | is_jump  # of the rates. No step would get past it otherwise
        is_done = stands & (time + step >= end * (1 - 1e-14))
        now, time = np.where(stands, after, now), np.where(stands, time + step, time)
        step *= np.clip(0.9 / np.sqrt(np.sqrt(excess)), 0.1 + 0.9 * is_jump, 6)
        if is_done.any():
            values[:, which[is_done]] = now[:, is_done]
            now, time, step, which = (own[..., ~is_done] for own in (now, time, step, which))
        if not len(which):
            return
        if (time + step == time).any():
            break
    raise DivergedError(float(time[step.argmin()]))


def _step(
    rates: Rates,
    now: Array,
    time: Array,
    which: Array,
    step: Array,
    first: Array,
    jacobian: Array,
    drift: Any,
) -> tuple[Array, Array]:
    """The next values and their error. `drift` is the rates' own change over the step."""
    inverse = _inverse(np.eye(len(now))[..., None] / (_GAMMA * step) - jacobian)
    stages, values = np.empty((len(_TIMES), *now.shape)), now
    for n, stage in enumerate(stages):
        right = first
        if n:
            values = now + np.einsum("s,s...->...", _OF_VALUES[n], stages[:n])
            right = rates(values, time if drift is None else time + _TIMES[n] * step, which)
            right += np.einsum("s,s...->...", _OF_RATES[n], stages[:n]) / step
        if drift is not None:
            right = right + _IN_TIME[n] * drift
        np.einsum("ijn,jn->in", inverse, right, out=stage)
    return values + stages[-1], stages[-1]


def _inverse(matrices: Array) -> Array:
    """Of `matrices[i, j, n]`, in place. A step that is short enough needs no pivoting."""
    for k, row in enumerate(matrices):
        pivot = 1 / row[k]
        row[k] = 1
        row *= pivot
        for other in (own for n, own in enumerate(matrices) if n != k):
            factor, other[k] = other[k].copy(), 0
            other -= factor * row
    return matrices
