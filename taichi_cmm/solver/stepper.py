"""Tries a step until the controller accepts it, and then looks at what it has left.

`scheme` takes the step, `estimator` finds its errors, and `time_step` decides its length.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..errors import InputError, RunError
from ..grid import Array
from . import remapping
from .content import contents, given_content
from .driver import Driver
from .estimator import Errors, Estimator
from .growth import Budget, Growth
from .pullback import Pullback
from .resolution import Resolution
from .scheme import Scheme, Trial
from .state import State
from .time_step import REJECTED, Controller, Pace
from .timeline import Timeline


class Stepper:
    def __init__(
        self, state: State, pullback: Pullback, stored: Mapping[str, Array] | None = None
    ) -> None:
        self._state, model, given = state, state.model, list(contents(state.model))
        self._timeline = Timeline(model.given_by_field, model.domain, state.numerics.tolerance)
        self.growth = Growth(state, given, stored)
        self.scheme = Scheme(state, pullback, self.growth.level.operators, stored)
        self.controller = Controller(state.numerics, model, self._timeline, stored)
        self.estimator = Estimator(state, pullback, self._timeline, self.scheme.driver)
        self.resolution = Resolution(state, self.estimator.gauge)
        if stored is not None and "has_history" in stored:
            self.estimator.restore(stored)
            self.resolution.restore(stored)
        else:  # a new run; or one of format 1 or 2, which sets out anew on its final grids
            self.growth.refine(self.scheme)
            self.estimator.measure_noise(self._forget_history(), self.pace.steps)
        if state.numerics.dt:
            self._check_fixed_step()
        if stored is None:
            self.resolution.check(given)
            self.resolution.check_diffusion(self.scheme.driver.strain())

    @property
    def pace(self) -> Pace:
        return self.controller.pace

    def step(self, until: float) -> None:
        """The step is sized so that a later one lands on `until`."""
        state, scheme, controller = self._state, self.scheme, self.controller
        self._look_ahead(until)
        while True:
            if symptom := controller.collapse(state.time):
                raise self.blow_up(symptom)
            end, is_short = controller.next_time(state.time, until, scheme.has_history)
            trial = scheme.attempt(end, self.pace.dt, is_short)
            errors = self._errors(trial)
            if controller.accepts(trial.dt, is_short, errors.estimate, trial.flow.rates):
                break
        scheme.accept(trial)
        self.estimator.accept(errors)
        self._review(trial, errors)

    def remap(self) -> None:
        is_watched = self.resolution.holds and self.scheme.sampler.is_rebuild_due
        before = self.scheme.present().flow if is_watched else None
        self.scheme.remap()
        if before is not None:
            self.estimator.measure_jump(before, self.scheme.present().flow)

    def blow_up(self, symptom: str) -> RunError:
        remedy = "Try smaller steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        if self._state.resolved_until is not None:
            remedy += " It had outgrown its grids, so it may need finer ones, or dissipation."
        when = f"t = {self._state.time:g}, step {self.pace.steps}"
        return RunError(f"the run blew up at {when}: {symptom}. {remedy}")

    def stored(self) -> dict[str, Array]:
        """What the next step depends on, beyond the state."""
        stored = self.scheme.stored() | self.controller.stored() | self.growth.stored()
        return stored | self.estimator.stored() | self.resolution.stored()

    def _look_ahead(self, until: float) -> None:
        """Starts afresh at a jump of a given function, and checks what those have in store."""
        state, timeline = self._state, self._timeline
        state.backend.check_alive()
        if not until > (time := state.time):
            raise InputError(f"until = {until:g} is not after the simulation's time, {time:g}.")
        if not self.scheme.has_history or timeline.jumps_at(time):
            self._forget_history()
        stop = until if math.isfinite(until) else self.controller.longest(time, until)
        for owner, track in timeline.tracks.items():
            if (peak_time := track.survey(time, stop)) and self.resolution.holds:
                self.resolution.check([given_content(state.model, owner, track.parts, peak_time)])

    def _errors(self, trial: Trial) -> Errors:
        estimator, controller, steps = self.estimator, self.controller, self.pace.steps
        if not trial.flow.is_finite and self._state.numerics.dt:
            raise self.blow_up("the velocity or the force is no longer finite")
        errors = estimator.errors(trial)
        # Before noise can shorten a step or add to a warning, it is measured and discounted.
        excess, is_resolved = controller.excess(errors.estimate, trial.dt), self.resolution.holds
        matters = excess > 1 or (is_resolved and errors.most_cut > controller.allowed(0))
        if matters and trial.flow.is_finite and estimator.is_noise_stale(steps, excess > REJECTED):
            estimator.measure_noise(trial, steps)
            return estimator.errors(trial)
        return errors

    def _review(self, trial: Trial, errors: Errors) -> None:
        """Remaps, or moves to finer grids, if it is time to; and keeps count of the errors."""
        state, growth, steps = self._state, self.growth, self.pace.steps
        allowed, is_rough = self.controller.allowed, np.zeros(1, bool)
        # A look costs half a step, so they become rarer; but coarse maps fill soon.
        if steps % (2 if steps < 16 else 4 if steps < 32 or not growth.has_whole_map else 8) == 0:
            negligible = allowed(0.0) + errors.estimate.cut / 20  # no weight is as large as 20
            losses = self.estimator.inspect(trial, steps, negligible)
            self.resolution.interpolation = losses.total
            is_rough = losses.of_source > allowed(errors.estimate.cut)
        if steps % 2 == 0 or not growth.is_coarse:
            volume_error = state.stack.head.volume_error(steps // (1 + growth.is_coarse))
            if not volume_error < 1:
                raise self.blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
            is_worn = remapping.is_due(state, self.scheme.driver, volume_error, is_rough)
            if growth.is_coarse:
                is_spent = is_worn or errors.aliased.max() > allowed(errors.cut.max())
                used = math.inf if is_spent else self.resolution.interpolation.max()
                budget = Budget(allowed(0.0), used, errors.cut.max(), self.resolution.error)
                if growth.review(self.scheme, self.estimator, trial, budget):
                    self.resolution.interpolation = 0 * self.resolution.interpolation
            if is_worn:
                self.remap()
        if self.controller.has_skipped and self.resolution.holds:
            self.resolution.warn("a step has passed over a change in a given function. Lower dt.")
        self.resolution.add(errors, trial.dt)

    def _forget_history(self) -> Trial:
        if not (now := self.scheme.forget_history()).flow.is_finite:
            raise self.blow_up("the velocity or the force is not finite")
        self.controller.rates = now.flow.rates
        return now

    def _check_fixed_step(self) -> None:
        """It must be stable on the grids that the run will grow to."""
        rates = self.controller.rates
        if self.growth.is_coarse:
            final = Driver(self._state, self.growth.levels[-1].operators)
            rates = self.scheme.present(final).flow.rates
        self.controller.check_fixed(rates)
