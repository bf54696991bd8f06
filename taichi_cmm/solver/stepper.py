"""One step: the paper's Algorithm 1. It knows no particular model, file or window."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..errors import InputError, RunError
from ..grid import Array
from ..maps.submap import Submap
from ..models.fields import Fields
from . import growth, time_step
from .diffusion import Diffused, Diffusion
from .driver import Driver, Report
from .pullback import Pullback
from .sampler import Sampler
from .state import State, step_fields
from .time_step import Rates, per

COLLAPSE = 1e-3  # of the mean step so far
TURN = 0.1  # radians a step, for a flow whose frequencies are known only by watching it
MOST_DECAY = 4.0  # e-foldings of a damped field within one submap


@dataclass
class Pace:
    """The numbers that one step hands to the next."""

    steps: int = 0
    dt: float = 0.0  # of the last step
    stride: float = 0.0  # of the last that was not cut short by an output time
    watched: float = math.inf  # the next, as the changes of a user's flow allow
    level: int = -1  # of the grids


class Stepper:
    def __init__(
        self, state: State, pullback: Pullback, stored: Mapping[str, Array] | None = None
    ) -> None:
        self._state, self._model, self._stack = state, state.model, state.stack
        self._levels = growth.levels(state)
        self.sampler = Sampler(state, pullback, stored)
        self._diffusions = [
            Diffusion(state, pullback, name, stored)
            for name, carried in state.model.carried.items()
            if carried.diffusivity
        ]
        self._identity: tuple[Submap, Submap] | None = None
        self._unsettled: tuple[float | None] | None = None
        self._integrands: dict[str, float] = {}
        self.pace, self._controller = Pace(), time_step.Controller()
        if stored is None:
            self._begin()
        else:
            self._restore(stored)
        if state.numerics.dt:
            time_step.check_fixed(state.numerics.dt, self._stable_limit())

    def step(self, until: float) -> None:
        """The step is sized so that a later one lands on `until`."""
        state, pace = self._state, self.pace
        self._settle()
        end = self._next_time(until)
        if pace.steps == 0:
            end = self._start_history(end)
        head, diffused = self._advanced(end)
        dt, start = end - state.time, state.time
        self._stack.accept(head)
        for diffusion, result in zip(self._diffusions, diffused, strict=True):
            diffusion.accept(result, dt)
        # A short step replaces the last flow, or the next extrapolation would rest on two as one.
        is_short = dt < time_step.SHORT * pace.dt and pace.dt == pace.stride
        self._unsettled = (end if pace.steps == 0 else start if is_short else None,)
        state.time, pace.dt, pace.steps = end, dt, pace.steps + 1
        pace.stride = pace.stride if is_short else dt
        self._settle()

    def remap(self) -> None:
        self.sampler.absorb_head()
        self._stack.remap(self._state.time)

    def turnover_time(self) -> float:
        """The time in which the flow, or its waves, move by the domain's size over 2π."""
        rates, wavenumber = self.rates, self.driver.operators.wavenumber
        if not self._model.domain.is_isotropic:
            return per(6, rates.spin_up)
        speed = max(rates.speed, rates.frequency / wavenumber if wavenumber else 0)
        return per(1, max(speed * 2 * math.pi / min(self._model.size), rates.spin_up / 4))

    def work_until(self, end: float) -> float:
        """A guess, in steps like the last, that allows for the grids' and the stack's growth."""
        state, now, final = self._state, self._levels[self.pace.level], self._levels[-1]
        left, turnover = end - state.time, self.turnover_time()
        # A flow that has been smooth for many turnovers is likely to stay so.
        refining = (final.cost / now.cost) ** math.exp(-state.time / turnover / 4)
        coarseness = final.operators.wavenumber / now.operators.wavenumber
        dt = (
            min(self.pace.stride, per(1.3, coarseness * self.rates.wave))
            if refining > 2
            else self.pace.stride
        )
        # Thin sheets shorten the steps, and bring remaps.
        has_sheets = self.sampler.cache is not None and self._model.stressing(
            state.numerics.of_model
        )
        sheets = min(1.0, 0.1 * left / turnover) if has_sheets and len(state.stack) < 8 else 0.0
        return left / dt * refining * (1 + sheets)

    def stored(self) -> dict[str, Array]:
        """What the next step depends on, beyond the state."""
        self._settle()
        stored = {
            name: np.array(v)
            for name, v in (
                asdict(self.pace) | asdict(self._controller) | self.rates._asdict()
            ).items()
        }
        stored |= {f"rate_{name}": np.array(rate) for name, rate in self._integrands.items()}
        for diffusion in self._diffusions:
            stored |= diffusion.stored()
        return stored | self.sampler.stored() | self.driver.stored()

    def blow_up(self, symptom: str) -> RunError:
        return RunError(
            f"the run blew up at t = {self._state.time:g}, step {self.pace.steps}: {symptom}. Try "
            "smaller steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        )

    # The stages of a step

    def _advanced(self, end: float) -> tuple[Submap, list[Diffused]]:
        """The head and the diffusing fields at `end`. Nothing has changed yet."""
        start = self._state.time
        flows = self.driver.stages(start, end, self.pace.dt)
        head = self._stack.advanced(flows, end - start)
        if not self._diffusions:
            return head, []
        layout = replace(head.layout, sources=len(self._state.sources))
        if self._identity is None or self._identity[0].layout != layout:
            self._identity = Submap(layout), Submap(layout)
        identity, this_step = self._identity
        identity.advance(this_step, flows, end - start)
        return head, [diffusion.advanced(this_step, end - start) for diffusion in self._diffusions]

    def _settle(self) -> None:
        """Remap, and find the new flow. If a user's function fails here, it is tried again."""
        if self._unsettled is None:
            return
        state, pace = self._state, self.pace
        # A coarse level is left long before its map is worn, and is judged every other step.
        is_judged = not self._is_coarse or pace.steps % 2 == 0
        phase = pace.steps // (1 + self._is_coarse)
        volume_error = self._stack.head.volume_error(phase) if is_judged else 0.0
        if self._head_is_worn(volume_error):
            self.remap()
        fields = self._fields(self._stack.head, state.time, [d.latest for d in self._diffusions])
        report = self._record(fields, pace.dt, *self._unsettled)
        self._unsettled = None
        before, self._integrands = self._integrands, self._model.integrands(fields, fields.fourier)
        for name, rate in self._integrands.items():
            state.integrals[name] += pace.dt * (before[name] + rate) / 2
        if pace.steps % 16 == 1:
            self._check_diffusion()
        self._control(report)
        # With frozen fields the map is the solution, and must be as accurate as the flow.
        has_frozen = len(state.diffusing) < len(self._model.carried)
        wear = volume_error / state.numerics.remap_threshold * has_frozen
        if (
            self._is_coarse
            and is_judged
            and not self._levels[pace.level].suffices(report, volume_error * has_frozen, wear)
        ):
            self._grow()

    def _fields(self, head: Submap, time: float, diffused: list[Diffused]) -> Fields:
        operators = self.driver.operators
        values, moments = self.sampler.sample(head, time, operators.band.grid)
        active = {
            diffusion.name: result
            for diffusion, result in zip(self._diffusions, diffused, strict=True)
            if diffusion.name in self._model.active
        }
        values |= {name: result.planes[0] for name, result in active.items()}
        fields = step_fields(self._model, self._state.numerics, values, operators, time)
        fields.spectra |= {name: operators.band.adopt(r.spectrum) for name, r in active.items()}
        fields.squared_gradient = moments
        return fields

    def _record(self, fields: Fields, dt: float, replacing: float | None) -> Report:
        report = self.driver.record(fields, dt, replacing, judge=self._is_coarse)
        if not math.isfinite(sum(report.rates)):
            raise self.blow_up("the velocity or the force is no longer finite")
        self.rates: Rates = report.rates
        return report

    def _head_is_worn(self, volume_error: float) -> bool:
        numerics, head = self._state.numerics, self._stack.head
        if not volume_error < 1:
            raise self.blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
        if self._damping * (self._state.time - head.start) > MOST_DECAY:
            return True
        if numerics.remap in ("determinant", "both") and volume_error > numerics.remap_threshold:
            return True
        if numerics.remap in ("tail", "both"):
            # The tail starts above what the filters let in, or it would be full from the start.
            layout, operators = head.layout, self.driver.operators
            tail = head.spectral_tail(
                max(2 / 3 * layout.map_grid.nyquist, operators.velocity_cutoff),
                max(2 / 3 * layout.source_grid.nyquist, operators.source_cutoff),
            )
            return tail > numerics.tail_threshold
        return False

    # The length of a step

    def _next_time(self, until: float) -> float:
        state, pace, limit = self._state, self.pace, self._state.numerics.dt
        state.backend.check_alive()
        if not until > state.time:
            raise InputError(
                f"until = {until:g} is not after the simulation's time, {state.time:g}."
            )
        # Adaptive steps follow a blow-up down for ever; fixed ones are left behind by it.
        stable = self._stable_limit()
        if stable < (limit / 3 if limit else COLLAPSE * state.time / max(pace.steps, 1)):
            raise self.blow_up(f"the stable time step has fallen to {stable:.3g}")
        if limit is None:
            grid = self._levels[-1].map_grid
            limit = min(
                time_step.adaptive_limit(self.rates, state.numerics, grid, self._controller.limit),
                *(diffusion.step_limit for diffusion in self._diffusions),
                per(TURN, self._damping),
                pace.watched,
                until - state.time,
                time_step.MAX_GROWTH * pace.stride or math.inf,
            )
            if math.isinf(limit):
                raise InputError("nothing moves, so no step size follows. Give `until` or `dt`.")
            limit = time_step.follow(self._model.given, state.time, limit)
        return time_step.next_time(state.time, until, limit, pace.stride)

    def _control(self, report: Report) -> None:
        pace = self.pace
        if pace.dt != pace.stride:
            return
        if report.misses and self.rates.wave and not self._state.numerics.wave_cfl:
            coarseness = self._levels[-1].operators.wavenumber / self.driver.operators.wavenumber
            diffuses = any(name in self._state.diffusing for name in self._model.active)
            tolerance = time_step.DIFFUSIVE_TOLERANCE if diffuses else time_step.TOLERANCE
            self._controller.update(report.misses, pace.dt, self.rates, coarseness, tolerance)
        elif pace.steps > 3:
            self._controller.limit = 0.0
        if self._model.has_own_dynamics():
            # Round-off in a fluid at rest never looks smooth, so the step falls only so far.
            least = 0.02 * self._state.time / pace.steps
            pace.watched = max(pace.dt * max(0.5, per(TURN, report.unsteadiness)), least)

    def _stable_limit(self) -> float:
        return time_step.stable_limit(self.rates, self._state.numerics, self._model.domain)

    @property
    def _damping(self) -> float:
        frozen = (c for c in self._model.carried.values() if not c.diffusivity)
        return max((carried.damping for carried in frozen), default=0.0)

    # Starting, growing and resuming

    def _begin(self) -> None:
        """The final grids show which is the coarsest that holds the initial data."""
        fields = self._begin_on(len(self._levels) - 1)
        spectra = [*fields.spectra.values(), *fields.sources.values()]
        for given in self._model.given if self._state.numerics.grow else ():
            spectra.append(
                fields.fourier.forward(given(*fields.fourier.grid.mesh(fields.fourier.rows)))
            )
        self._integrands = self._model.integrands(fields, fields.fourier)
        self._state.integrals = dict.fromkeys(self._integrands, 0.0)
        if self._state.numerics.corrector and fields.sources and self.rates.wave:
            self._controller.limit = time_step.SAFE_PHASE[1] / self.rates.wave
        for number, level in enumerate(self._levels[:-1]):
            has_rows = level.operators.band.grid.shape[0] >= self._state.backend.ranks.size
            if has_rows and level.resolves(spectra, fields.operators):
                self._begin_on(number)
                break
        self._check_diffusion()

    def _begin_on(self, level: int) -> Fields:
        self.pace.level, (map_grid, source_grid, operators, _) = level, self._levels[level]
        self._stack.head = Submap(self._stack.head.layout.on(map_grid, source_grid))
        self.driver = Driver(self._state, operators)
        for diffusion in self._diffusions:
            diffusion.start(operators.band.grid)
        fields = self._fields(self._stack.head, 0.0, [d.latest for d in self._diffusions])
        self._record(fields, 0.0, None)
        return fields

    def _start_history(self, end: float) -> float:
        """Trial steps give the first step a flow at three times, and so its third order."""
        history = self.driver.history
        for _ in range(8):
            history.forget_after(0.0)
            for diffusion in self._diffusions:
                diffusion.start(self.driver.operators.band.grid, end)
            for time in (end / 2, end, end / 2, end):
                head, diffused = self._advanced(time)
                replacing = time if time in history.times else None
                report = self._record(self._fields(head, time, diffused), 0.0, replacing)
                if report.unsteadiness > TURN and not self._state.numerics.dt:
                    break
            else:
                break
            end /= 4
        else:  # a flow that starts from nothing changes wholly, however short the step
            return self._start_plainly(end)
        return end

    def _start_plainly(self, end: float) -> float:
        self.driver.history.forget_after(0.0)
        for time in (end / 2, end):
            head, diffused = self._advanced(time)
            self._record(self._fields(head, time, diffused), 0.0, None)
        return end

    @property
    def _is_coarse(self) -> bool:
        return self._levels[self.pace.level] is not self._levels[-1]

    def _grow(self) -> None:
        self.pace.level += 1
        map_grid, source_grid, operators, _ = self._levels[self.pace.level]
        head = self._stack.head
        if (layout := head.layout.on(map_grid, source_grid)) != head.layout:
            self._stack.head = head.refined(layout)
        self.driver.refine(operators)
        for diffusion in self._diffusions:
            if diffusion.name in self._model.active:
                diffusion.refine(operators.band.grid)

    def _check_diffusion(self) -> None:
        strain = self.driver.strain() if self._diffusions else 0.0
        for diffusion in self._diffusions:
            diffusion.check_grid(strain)

    def _restore(self, stored: Mapping[str, Array]) -> None:
        self.pace.stride = float(stored["dt"])  # format 1 has only some of the numbers
        for numbers in (self.pace, self._controller):
            vars(numbers).update(
                {key: stored[key].item() for key in vars(numbers) if key in stored}
            )
        self.rates = Rates(*(float(stored[name]) for name in Rates._fields))
        self._integrands = {name: float(stored[f"rate_{name}"]) for name in self._state.integrals}
        if self._levels[self.pace.level].map_grid != self._stack.head.layout.map_grid:
            raise InputError("the checkpoint's grids are not those of the run's settings.")
        if (
            rows := self._levels[self.pace.level].operators.band.grid.shape[0]
        ) < self._state.backend.ranks.size:
            raise InputError(f"the run's grids have only {rows} rows so far. Use fewer ranks.")
        self.driver = Driver(self._state, self._levels[self.pace.level].operators)
        self.driver.restore(stored)
