"""Tries a step until the controller accepts it, and then looks at what it has left.

`scheme` takes the step, `estimator` finds its errors, and `time_step` decides its length.
"""

import math

from ..errors import InputError, RunError
from ..maps.submap import Submap
from ..solver.content import contents
from ..solver.driver import Driver
from ..solver.pullback import Pullback
from ..solver.scheme import Scheme, Trial
from ..solver.state import State
from . import remapping
from .estimator import Errors, Estimator
from .growth import Growth
from .levels import first_level, levels_of
from .resolution import Resolution
from .time_step import REJECTED, Controller
from .timeline import Timeline


class Stepper:
    def __init__(self, state: State, pullback: Pullback, level: int | None = None) -> None:
        """With no `level` of the grids it begins a run. With one, `checkpoint` fills it in."""
        self._state, model, given = state, state.model, list(contents(state.model))
        self.timeline = Timeline(model, state.probes, state.numerics.tolerance)
        levels = levels_of(state)
        number = first_level(state, levels, given) if level is None else level % len(levels)
        if level is None:
            grids = levels[number].map_grid, levels[number].source_grid
            state.stack.head = Submap(state.stack.head.layout.on(*grids))
        self.scheme = Scheme(state, pullback, levels[number].operators)
        self.controller = Controller(state.numerics, model, self.timeline)
        self.estimator = Estimator(state, pullback, self.timeline, self.scheme.driver)
        self.resolution = Resolution(state, self.estimator.gauge)
        faintest = min((content.faintest for content in given), default=1.0)
        parts = state, self.scheme, self.estimator, self.resolution
        self.growth = Growth(levels, number, faintest, *parts)
        self.pace = self.controller.pace
        if level is None:
            self.scheme.begin()
            self.set_out()
            self.check_fixed_step()
            self.resolution.check(given)
            self.resolution.check_diffusion(self.scheme.driver.strain())

    def step(self, until: float) -> None:
        """The step is sized so that a later one lands on `until`."""
        state, scheme, controller = self._state, self.scheme, self.controller
        self._look_ahead(until)
        while True:
            if symptom := controller.collapse(state.time):
                raise self.blow_up(symptom)
            end, is_short = controller.next_time(state.time, until, scheme.has_past)
            trial = scheme.attempt(end, self.pace.dt, is_short)
            errors = self._errors(trial)
            if controller.accepts(trial.dt, is_short, errors.estimate, trial.flow.rates):
                break
            del trial  # it is as large as the next
        scheme.accept(trial)
        self.estimator.accept(errors)
        needs_remap, dt = self._review(trial, errors), trial.dt
        del trial
        if needs_remap:
            self.remap()
        if controller.has_skipped and self.resolution.holds:
            self.resolution.warn("a step has passed over a change in a given function. Lower dt.")
        self.resolution.add(errors, dt)

    def remap(self) -> None:
        is_watched = self.resolution.holds and self.scheme.sampler.is_rebuild_due
        before = self.scheme.present().flow if is_watched else None
        self.scheme.remap()
        if before is not None:
            self.estimator.noise.measure_jump(before, self.scheme.present().flow)

    def blow_up(self, symptom: str) -> RunError:
        remedy = "Try smaller steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        if self._state.resolved_until is not None:
            remedy += " It had outgrown its grids, so it may need finer ones, or --closure on."
        when = f"t = {self._state.time:g}, step {self.pace.steps}"
        return RunError(f"the run blew up at {when}: {symptom}. {remedy}")

    def set_out(self) -> None:
        """Finds the first flow and its noise, where no checkpoint has them."""
        self.growth.refine()
        self.estimator.noise.measure(self._forget_past(), self.pace.steps)

    def check_fixed_step(self) -> None:
        """It must be stable on the grids that the run will grow to."""
        rates = self.controller.rates
        if self._state.numerics.dt and self.growth.is_coarse:
            final = Driver(self._state, self.growth.levels[-1].operators)
            rates = self.scheme.present(final).flow.rates
        self.controller.check_fixed(rates)

    def _look_ahead(self, until: float) -> None:
        """Starts afresh at a jump of a given function, and checks what those have in store."""
        state, timeline = self._state, self.timeline
        state.backend.check_alive()
        if not until > (time := state.time):
            raise InputError(f"until = {until:g} is not after the simulation's time, {time:g}.")
        if not self.scheme.has_past or timeline.jumps_at(time):
            self._forget_past()
        stop = until if math.isfinite(until) else self.controller.longest(time, until)
        for owner, signal in timeline.signals.items():
            if peak_time := signal.survey(time, stop):
                self.resolution.check_given(owner, peak_time)

    def _errors(self, trial: Trial) -> Errors:
        estimator, controller, steps = self.estimator, self.controller, self.pace.steps
        if not trial.flow.is_finite and self._state.numerics.dt:
            raise self.blow_up("the velocity or the force is no longer finite")
        errors = estimator.errors(trial)
        # Before noise can shorten a step or add to a warning, it is measured and discounted.
        excess, is_resolved = controller.excess(errors.estimate, trial.dt), self.resolution.holds
        may_count = estimator.noise.is_single or errors.most_cut > controller.allowed(0)
        matters = excess > 1 or (is_resolved and may_count)
        if matters and trial.flow.is_finite and estimator.noise.is_stale(steps, excess > REJECTED):
            estimator.noise.measure(trial, steps)
            return estimator.errors(trial)
        return errors

    def _review(self, trial: Trial, errors: Errors) -> bool:
        """Moves to finer grids, if it is time to. Returns whether it is time for a remap."""
        state, growth, resolution = self._state, self.growth, self.resolution
        steps, allowed, rough = self.pace.steps, self.controller.allowed, []
        if self.estimator.inspector.is_due(steps, growth.has_whole_map):
            losses = self.estimator.inspect(trial, steps, allowed(0.0), errors.estimate.cut)
            resolution.interpolation = losses.total
            is_rough = losses.of_source > allowed(errors.estimate.cut)
            rough = [name for name, flag in zip(state.model.carried, is_rough, strict=True) if flag]
        if steps % 2 and growth.is_coarse:
            return False
        volume_error = state.stack.head.volume_error(
            steps // (1 + growth.is_coarse), state.model.margins
        )
        if not volume_error < 1:
            raise self.blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
        needs_remap = remapping.is_due(state, self.scheme.driver, volume_error, rough)
        if growth.is_coarse:
            growth.review(trial, errors, allowed, needs_remap)
        return needs_remap

    def _forget_past(self) -> Trial:
        if not (now := self.scheme.forget_past()).flow.is_finite:
            raise self.blow_up("the velocity or the force is not finite")
        self.controller.rates = now.flow.rates
        return now
