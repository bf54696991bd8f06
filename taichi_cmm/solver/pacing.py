"""Chooses each step's length, from all the limits on it."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..maps.history import DEPTH
from . import time_step
from .driver import Report
from .growth import Level
from .state import State
from .time_step import Rates, per

COLLAPSE = 1e-3  # of the mean step so far
TURN = 0.1  # radians a step, for a flow whose frequencies are known only by watching it


@dataclass
class Pace:
    """The numbers that one step hands to the next."""

    steps: int = 0
    dt: float = 0.0  # of the last step
    stride: float = 0.0  # of the last that was not cut short by an output time
    watched: float = math.inf  # the next, as the changes of a user's flow allow
    level: int = -1  # of the grids
    grown_at: int = -DEPTH  # the step at which they last grew

    def count(self, dt: float) -> bool:
        """Take note of a step, and say whether it was cut short."""
        is_short = dt < time_step.SHORT * self.dt and self.dt == self.stride
        self.steps, self.dt, self.stride = self.steps + 1, dt, self.stride if is_short else dt
        return is_short


class Pacer:
    def __init__(self, state: State, levels: list[Level]) -> None:
        self._state, self._model, self._levels = state, state.model, levels
        self.pace, self._controller = Pace(), time_step.Controller()
        self.rates = Rates(0.0, 0.0, 0.0, 0.0)
        frozen = (c for c in state.model.carried.values() if not c.diffusivity)
        self.damping = max((carried.damping for carried in frozen), default=0.0)

    @property
    def stable_limit(self) -> float:
        return time_step.stable_limit(self.rates, self._state.numerics, self._model.domain)

    @property
    def has_collapsed(self) -> bool:
        """Adaptive steps follow a blow-up down for ever; fixed ones are left behind by it."""
        fixed, mean = self._state.numerics.dt, self._state.time / max(self.pace.steps, 1)
        return self.stable_limit < (fixed / 3 if fixed else COLLAPSE * mean)

    def begin(self, has_sources: bool) -> None:
        """With the rates of the final grids: until a miss is known, steps are safe on those."""
        if self._state.numerics.corrector and has_sources and self.rates.wave:
            self._controller.limit = time_step.SAFE_PHASE[1] / self.rates.wave

    def next_time(self, until: float, other_limits: Iterable[float]) -> float:
        state, pace, limit = self._state, self.pace, self._state.numerics.dt
        if limit is None:
            grid = self._levels[-1].map_grid
            limit = min(
                time_step.adaptive_limit(self.rates, state.numerics, grid, self._controller.limit),
                *other_limits,
                per(TURN, self.damping),
                pace.watched,
                until - state.time,
                time_step.MAX_GROWTH * pace.stride or math.inf,
            )
            if math.isinf(limit):
                raise InputError("nothing moves, so no step size follows. Give `until` or `dt`.")
            limit = time_step.follow(self._model.given, state.time, limit)
        return time_step.next_time(state.time, until, limit, pace.stride)

    def learn(self, report: Report) -> None:
        """From the flow at the end of a step."""
        state, pace = self._state, self.pace
        if pace.dt != pace.stride:
            return
        if report.misses and self.rates.wave and not state.numerics.wave_cfl:
            # The modes that a finer grid adds were missed too, but they are no growing wave.
            self._controller.is_recovering |= pace.steps <= pace.grown_at + DEPTH
            diffuses = any(name in state.diffusing for name in self._model.active)
            tolerance = time_step.DIFFUSIVE_TOLERANCE if diffuses else time_step.TOLERANCE
            self._controller.update(report.misses, pace.dt, self.rates, self._coarseness, tolerance)
        elif pace.steps > 3:
            self._controller.limit = 0.0
        if self._model.has_own_dynamics():
            # Round-off in a fluid at rest never looks smooth, so the step falls only so far.
            least = 0.02 * state.time / pace.steps
            pace.watched = max(pace.dt * max(0.5, per(TURN, report.unsteadiness)), least)

    def turnover_time(self) -> float:
        """The time in which the flow, or its waves, move by the domain's size over 2π."""
        rates, wavenumber = self.rates, self._levels[self.pace.level].operators.wavenumber
        if not self._model.domain.is_isotropic:
            return per(6, rates.spin_up)
        speed = max(rates.speed, rates.frequency / wavenumber if wavenumber else 0)
        return per(1, max(speed * 2 * math.pi / min(self._model.size), rates.spin_up / 4))

    def work_until(self, end: float) -> float:
        """A guess, in steps like the last, that allows for the grids' and the stack's growth."""
        state, dt, turnover = self._state, self.pace.stride, self.turnover_time()
        left, costs = end - state.time, self._levels[-1].cost / self._levels[self.pace.level].cost
        # A flow that has been smooth for many turnovers is likely to stay so.
        refining = costs ** math.exp(-state.time / turnover / 4)
        if refining > 2:
            dt = min(dt, per(1.3, self._coarseness * self.rates.wave))
        # Thin sheets shorten the steps, and bring remaps.
        stressing = self._model.stressing(state.numerics.of_model)
        will_thin = stressing and stressing not in state.diffusing and len(state.stack) < 8
        return left / dt * refining * (1 + (min(1.0, 0.1 * left / turnover) if will_thin else 0.0))

    def stored(self) -> dict[str, Array]:
        numbers = asdict(self.pace) | asdict(self._controller) | self.rates._asdict()
        return {name: np.array(value) for name, value in numbers.items()}

    def restore(self, stored: Mapping[str, Array]) -> None:
        self.pace.stride = float(stored["dt"])  # format 1 has only some of the numbers
        for numbers in (vars(self.pace), vars(self._controller)):
            numbers.update({key: stored[key].item() for key in numbers if key in stored})
        self.rates = Rates(*(float(stored[name]) for name in Rates._fields))

    @property
    def _coarseness(self) -> float:
        """How much faster the fastest wave will be on the final grids."""
        final, now = (self._levels[n].operators.wavenumber for n in (-1, self.pace.level))
        return final / now
