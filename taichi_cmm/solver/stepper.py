"""One step: the paper's Algorithm 1. It knows no particular model, file or window."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..errors import InputError, RunError
from ..grid import Array
from ..maps.submap import Submap
from ..models.fields import Fields
from . import growth, time_step
from .diffusion import Diffused, Diffusion
from .driver import Driver, Report
from .pacing import TURN, Pacer
from .pullback import Pullback
from .sampler import Sampler
from .state import State, step_fields

MOST_DECAY = 4.0  # e-foldings of a damped field within one submap
FIRST_TRIES = 8  # at the first step's length, each a quarter of the last


class Stepper:
    def __init__(
        self, state: State, pullback: Pullback, stored: Mapping[str, Array] | None = None
    ) -> None:
        self._state, self._model, self._stack = state, state.model, state.stack
        self._levels = growth.levels(state)
        self.pacer = Pacer(state, self._levels)
        self.pace = self.pacer.pace
        self.sampler = Sampler(state, pullback, stored)
        self._diffusions = [
            Diffusion(state, pullback, name, stored)
            for name, carried in state.model.carried.items()
            if carried.diffusivity
        ]
        self._one_step: tuple[Submap, Submap] | None = None  # the identity, and a step from it
        self._integrands: dict[str, float] = {}
        self._is_settled = True  # whether the flow at the present time is known
        self._outdated: float | None = None  # the time of a flow that it will replace
        if stored is None:
            self._begin()
        else:
            self._restore(stored)
        if state.numerics.dt:
            time_step.check_fixed(state.numerics.dt, self.pacer.stable_limit)

    def step(self, until: float) -> None:
        """The step is sized so that a later one lands on `until`."""
        state, start, is_first = self._state, self._state.time, self.pace.steps == 0
        self._settle()
        end = self._next_time(until)
        if is_first:
            end = self._start_history(end)
        head, diffused = self._advanced(end)
        self._stack.accept(head)
        for diffusion, result in zip(self._diffusions, diffused, strict=True):
            diffusion.accept(result, end - start)
        state.time, is_short = end, self.pace.count(end - start)
        # After a short step, the next extrapolation must not rest on two flows that are one.
        self._outdated = end if is_first else start if is_short else None
        self._is_settled = False
        self._settle()

    def remap(self) -> None:
        self.sampler.absorb_head()
        self._stack.remap(self._state.time)

    def stored(self) -> dict[str, Array]:
        """What the next step depends on, beyond the state."""
        self._settle()
        stored = {f"rate_{name}": np.array(rate) for name, rate in self._integrands.items()}
        for diffusion in self._diffusions:
            stored |= diffusion.stored()
        return stored | self.pacer.stored() | self.sampler.stored() | self.driver.stored()

    def blow_up(self, symptom: str, is_unresolved: bool = False) -> RunError:
        remedy = "Try smaller steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        if is_unresolved:
            remedy += " It had outgrown its grids, so it may need finer ones, or dissipation."
        when = f"t = {self._state.time:g}, step {self.pace.steps}"
        return RunError(f"the run blew up at {when}: {symptom}. {remedy}")

    # The stages of a step

    def _next_time(self, until: float) -> float:
        self._state.backend.check_alive()
        if not until > (time := self._state.time):
            raise InputError(f"until = {until:g} is not after the simulation's time, {time:g}.")
        if self.pacer.has_collapsed:
            raise self.blow_up(f"the stable time step has fallen to {self.pacer.stable_limit:.3g}")
        return self.pacer.next_time(until, (d.step_limit for d in self._diffusions))

    def _advanced(self, end: float) -> tuple[Submap, list[Diffused]]:
        """The head and the diffusing fields at `end`. Nothing has changed yet."""
        start = self._state.time
        flows = self.driver.stages(start, end, self.pace.dt)
        head = self._stack.advanced(flows, end - start)
        if not self._diffusions:
            return head, []
        layout = replace(head.layout, sources=sum(head.layout.widths))
        if self._one_step is None or self._one_step[0].layout != layout:
            self._one_step = Submap(layout), Submap(layout)
        identity, this_step = self._one_step
        identity.advance(this_step, flows, end - start)
        return head, [diffusion.advanced(this_step, end - start) for diffusion in self._diffusions]

    def _settle(self) -> None:
        """Remap, and find the new flow. If a user's function fails here, it is tried again."""
        if self._is_settled:
            return
        state, pace, is_coarse = self._state, self.pace, self._is_coarse
        # A coarse level is left long before its map is worn, and is judged every other step.
        is_judged = not is_coarse or pace.steps % 2 == 0
        wear = self._stack.head.volume_error(pace.steps // (1 + is_coarse)) if is_judged else 0.0
        if self._head_is_worn(wear):
            self.remap()
        fields = self._fields(self._stack.head, state.time, [d.latest for d in self._diffusions])
        report = self._record(fields, pace.dt, self._outdated)
        self._is_settled = True
        before, self._integrands = self._integrands, self._model.integrands(fields, fields.fourier)
        for name, rate in self._integrands.items():
            state.integrals[name] += pace.dt * (before[name] + rate) / 2
        self.pacer.learn(report)
        # With frozen fields the map is the solution, and must be as accurate as the flow.
        wear *= len(state.diffusing) < len(self._model.carried)
        level, threshold = self._levels[pace.level], state.numerics.remap_threshold
        if is_coarse and is_judged and not level.suffices(report, wear, wear / threshold):
            self._grow()
        elif pace.steps % 16 == 1:
            self._check_diffusion()

    def _fields(self, head: Submap, time: float, diffused: list[Diffused]) -> Fields:
        operators, band, carried = (
            self.driver.operators,
            self.driver.operators.band,
            self._model.carried,
        )
        values, potentials, moments = self.sampler.sample(head, time, band.grid)
        spectra = {name: band.forward(potential) for name, potential in potentials.items()}
        for diffusion, result in zip(self._diffusions, diffused, strict=True):
            if not carried[name := diffusion.name].passive:
                spectra[name] = band.adopt(result.spectrum)
                values |= {} if carried[name].is_vector else {name: result.planes[0]}
        fields = step_fields(self._model, self._state.numerics, values, operators, time)
        fields.spectra |= {name: carried[name].spectrum(band, s) for name, s in spectra.items()}
        fields.squared_gradient = moments
        return fields

    def _record(self, fields: Fields, dt: float, replacing: float | None) -> Report:
        report = self.driver.record(fields, dt, replacing, judge=self._is_coarse)
        if not math.isfinite(sum(report.rates)):
            raise self.blow_up("the velocity or the force is no longer finite")
        self.pacer.rates = report.rates
        return report

    def _head_is_worn(self, volume_error: float) -> bool:
        numerics, head = self._state.numerics, self._stack.head
        if not volume_error < 1:
            raise self.blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
        if self.pacer.damping * (self._state.time - head.start) > MOST_DECAY:
            return True
        if numerics.remap in ("determinant", "both") and volume_error > numerics.remap_threshold:
            return True
        if numerics.remap in ("tail", "both"):
            # The tail starts above what the filters let in, or it would be full from the start.
            grids = head.layout.map_grid, head.layout.source_grid
            cutoffs = numerics.cutoffs(self._model.domain)
            passed = (cutoff if math.isfinite(cutoff) else 0.0 for cutoff in cutoffs)
            edges = map(max, (2 / 3 * grid.nyquist for grid in grids), passed)
            return head.spectral_tail(*edges) > numerics.tail_threshold
        return False

    def _check_diffusion(self) -> None:
        strain = self.driver.strain() if self._diffusions else 0.0
        for diffusion in self._diffusions:
            diffusion.check_grid(strain)

    # Starting, growing and resuming

    def _begin(self) -> None:
        """The final grids show which is the coarsest that holds the initial data."""
        state, fields = self._state, self._begin_on(len(self._levels) - 1)
        self._integrands = self._model.integrands(fields, fields.fourier)
        state.integrals = dict.fromkeys(self._integrands, 0.0)
        self.pacer.begin(bool(fields.sources))
        if self._levels[:-1]:
            band = fields.fourier
            given = (band.forward(f(*band.grid.mesh(band.rows))) for f in self._model.given)
            spectra = [*fields.spectra.values(), *fields.sources.values(), *given]
            for number, level in enumerate(self._levels[:-1]):
                has_rows = level.operators.band.grid.shape[0] >= state.backend.ranks.size
                if has_rows and level.resolves(spectra, fields.operators):
                    self._begin_on(number)
                    break
        self._check_diffusion()

    def _begin_on(self, number: int) -> Fields:
        self.pace.level, level = number, self._levels[number]
        self._stack.head = Submap(self._stack.head.layout.on(level.map_grid, level.source_grid))
        self.driver = Driver(self._state, level.operators)
        for diffusion in self._diffusions:
            diffusion.start(level.operators.band.grid)
        fields = self._fields(self._stack.head, 0.0, [d.latest for d in self._diffusions])
        self._record(fields, 0.0, None)
        return fields

    def _start_history(self, end: float) -> float:
        """Trial steps give the first step a flow at three times, and so its third order.

        Returns its end, which comes sooner if a user's flow turns out to change too fast.
        """
        history = self.driver.history
        for tries_left in reversed(range(1 if self._state.numerics.dt else FIRST_TRIES)):
            history.forget_after(0.0)
            for diffusion in self._diffusions:
                diffusion.start(self.driver.operators.band.grid, end)
            for time in (end / 2, end, end / 2, end):
                head, diffused = self._advanced(time)
                replacing = time if time in history.times else None
                report = self._record(self._fields(head, time, diffused), 0.0, replacing)
                if report.unsteadiness > TURN and tries_left:
                    break
            else:
                break
            end /= 4
        return end

    @property
    def _is_coarse(self) -> bool:
        return self._levels[self.pace.level] is not self._levels[-1]

    def _grow(self) -> None:
        self.pace.level, self.pace.grown_at = self.pace.level + 1, self.pace.steps
        level, head = self._levels[self.pace.level], self._stack.head
        if (layout := head.layout.on(level.map_grid, level.source_grid)) != head.layout:
            self._stack.head = head.refined(layout)
        self.driver.refine(level.operators)
        for diffusion in self._diffusions:
            if diffusion.name in self._model.active:
                diffusion.refine(level.operators.band.grid)

    def _restore(self, stored: Mapping[str, Array]) -> None:
        self.pacer.restore(stored)
        self._integrands = {name: float(stored[f"rate_{name}"]) for name in self._state.integrals}
        level = self._levels[self.pace.level]
        if (rows := level.operators.band.grid.shape[0]) < self._state.backend.ranks.size:
            raise InputError(f"the run's grids have only {rows} rows so far. Use fewer ranks.")
        self.driver = Driver(self._state, level.operators)
        self.driver.restore(stored)
