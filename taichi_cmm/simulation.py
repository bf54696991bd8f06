"""The time loop. It knows no particular model, file or window."""

import math
from typing import Any

import numpy as np

from . import time_step
from .backend import Backend
from .errors import InputError, RunError
from .formula import number
from .grid import Array
from .maps.basis import CUBIC
from .maps.history import FlowHistory
from .maps.submap import FIRST_SOURCE, Submap
from .maps.table import Table
from .models import Model
from .numerics import resolve
from .operators import Operators
from .sampler import Sampler
from .solution import Solution

COLLAPSE = 1e-3  # of the mean step so far


class Simulation(Solution):
    """A model, advanced in time. `numerics` takes the run options' names, with underscores."""

    def __init__(
        self,
        model: Model,
        preset: str = "standard",
        *,
        arch: str = "auto",
        precision: str | None = None,
        memory_budget: float | str | None = None,
        **numerics: Any,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"the model must be an MHD(...), Euler(...) or the like: {model!r}.")
        resolved = resolve(preset, numerics, model.size, model.defaults)
        super().__init__(model, resolved, Backend(arch, precision), memory_budget)
        self.steps = 0
        self.dt = 0.0  # of the last step
        self._operators = operators = Operators(resolved, model.size, self.backend)
        components = FIRST_SOURCE + self._stack.layout.sources
        self._history = FlowHistory(
            lambda: Table(self.backend, CUBIC, operators.velocity_grid, components)
        )
        self._flow_rows = self.backend.team.share(resolved.velocity_grid[0])
        shape = (components, len(self._flow_rows), resolved.velocity_grid[1])
        self._flow_values = np.empty(shape, self.backend.dtype)
        self._sampler = Sampler(self._pullback, resolved)
        self._rates = self._record_flow(0.0)
        if resolved.dt:
            time_step.check_fixed(resolved.dt, self._rates, self._stack.layout.map_grid)

    def run(self, t_end: float) -> "Simulation":
        """Step until exactly `t_end`."""
        t_end = number(t_end, "t_end")
        if not time_step.reached(t_end, self.time):
            raise InputError(f"t_end = {t_end:g} is before the simulation's time, {self.time:g}.")
        while not time_step.reached(self.time, t_end):
            self.step(t_end)
        return self

    def step(self, until: float = math.inf) -> None:
        """One step of the paper's Algorithm 1, sized so that a later one lands on `until`."""
        end = self._next_time(until)
        if self.steps == 0:
            self._start_history(end)
        self._stack.advance(self._history.stages(self.time, end), end - self.time)
        self.time, self.dt, self.steps = end, end - self.time, self.steps + 1
        if self._head_is_worn():
            self._sampler.absorb_head()
            self._stack.remap()
        self._rates = self._record_flow(self.time)

    def _turnover_time(self) -> float:
        """The time in which the flow, or its waves, move by the domain's size over 2π."""
        rates = self._rates
        waves = rates.frequency / self._operators.wavenumber if self._operators.wavenumber else 0
        rate = max(max(rates.speed, waves) * 2 * math.pi / min(self.model.size), rates.spin_up / 4)
        return 1 / rate if rate else math.inf

    def _stepping_state(self) -> dict[str, Array]:
        """What the next step depends on, beyond the stack."""
        numbers = {"steps": self.steps, "dt": self.dt, "rebuilt_at": self._sampler.rebuilt_at}
        state = {name: np.array(value) for name, value in (numbers | self._rates._asdict()).items()}
        if self._sampler.cache is not None:
            state["cache"] = self._sampler.cache.coefficients()
        return state | self._history.state()

    def _restore(self, state: dict[str, Array]) -> None:
        self.steps, self.dt = int(state["steps"]), float(state["dt"])
        self._rates = time_step.Rates(*(float(state[name]) for name in self._rates._fields))
        self._history.restore(state)
        self._sampler.rebuilt_at = int(state["rebuilt_at"])
        if self._sampler.cache is not None:
            self._sampler.cache.set_coefficients(state["cache"])

    def _record_flow(self, time: float) -> time_step.Rates:
        """Sample the fields, and put the velocity and sources they give into the history."""
        operators, values = self._operators, self._flow_values
        sources = dict(zip(self.model.channels, values[FIRST_SOURCE:], strict=False))
        with np.errstate(all="ignore"):  # a blow-up is reported below
            flow = self.model.flow(self._sampler.sample(), time, operators)
            values[0], values[1] = flow.velocity
            for name, plane in sources.items():
                plane[:] = flow.sources.get(name, 0)
                if source := self.model.carried[name].source:
                    plane += source.on_grid(operators.velocity_grid, self._flow_rows, time)
        speed = operators.band.largest(values[:FIRST_SOURCE])
        sizes = {name: operators.band.largest(plane) for name, plane in sources.items()}
        if not math.isfinite(speed + sum(sizes.values()) + flow.frequency):
            raise self._blow_up("the velocity or the force is no longer finite")
        self._history.record(time, values)
        # A computed source makes waves, and the grid sees them Doppler-shifted.
        doppler = operators.wavenumber * speed if flow.sources else 0.0
        return time_step.Rates(speed, flow.frequency, doppler, self.model.spin_up(sizes))

    def _start_history(self, end: float) -> None:
        """Trial steps give the first step a flow at three times, and so its third order."""
        for time in (end / 2, end, end / 2, end):
            self._stack.advance(self._history.stages(0.0, time), time)
            self._record_flow(time)
            self._stack.head = Submap(self._stack.layout)

    def _next_time(self, until: float) -> float:
        self.backend.check_alive()
        if not until > self.time:
            raise InputError(
                f"until = {until:g} is not after the simulation's time, {self.time:g}."
            )
        grid, limit = self._stack.layout.map_grid, self.numerics.dt
        stable = time_step.stable_limit(self._rates, grid)
        # Adaptive steps follow a blow-up down for ever; fixed ones are left behind by it.
        if stable < (limit / 3 if limit else COLLAPSE * self.time / max(self.steps, 1)):
            raise self._blow_up(f"the stable time step has fallen to {stable:.3g}")
        if limit is None:
            limit = time_step.adaptive_limit(self._rates, self.numerics, grid)
            limit = min(limit, until - self.time, time_step.MAX_GROWTH * self.dt or math.inf)
            if math.isinf(limit):
                raise InputError("nothing moves, so no step size follows. Give `until` or `dt`.")
            limit = time_step.follow(self.model.given, self.time, limit)
        return time_step.next_time(self.time, until, limit, self.dt)

    def _head_is_worn(self) -> bool:
        numerics, head = self.numerics, self._stack.head
        volume_error = head.volume_error(self.steps)
        if not volume_error < 1:
            raise self._blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
        if numerics.remap in ("determinant", "both") and volume_error > numerics.remap_threshold:
            return True
        if numerics.remap in ("tail", "both"):
            # The tail starts above what the filters let in, or it would be full from the start.
            layout, operators = self._stack.layout, self._operators
            tail = head.spectral_tail(
                max(2 / 3 * layout.map_grid.nyquist, operators.velocity_cutoff),
                max(2 / 3 * layout.source_grid.nyquist, operators.source_cutoff),
            )
            return tail > numerics.tail_threshold
        return False

    def _blow_up(self, symptom: str) -> RunError:
        return RunError(
            f"the run blew up at t = {self.time:g}, step {self.steps}: {symptom}. Try smaller "
            "steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        )
