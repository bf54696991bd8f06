"""Tries a step until one stands, and then applies the remedy of each error that has grown."""

import math

from ..errors import InputError, RunError
from ..readout.evaluation import Evaluator
from ..solver import diffusion, step
from ..solver.budget import Errors
from ..solver.levels import first_level
from ..solver.noise import with_jump_absorbed, with_noise_measured
from ..solver.numerics import Numerics
from ..solver.problem import Problem
from ..solver.state import Pace, State
from . import filaments, growth, refinement, remapping, time_step, walls
from .resolution import Resolution
from .timeline import Timeline

SHORT = 0.25  # of the last step: one that is shorter only lands on an output time
SKIPPED = 1 / 8  # of a fixed step: a function that is smooth for less has changed unseen within it
NOISE_EVERY = (32, 128)  # steps, at first and later; measuring it costs about two


def first_state(problem: Problem) -> State:
    level = first_level(problem.first.levels, problem.contents, problem.numerics.tolerance)
    return step.initial_state(problem, level)


def without_history(problem: Problem, state: State) -> State:
    """Ready to go on, on the final grids, from no more than the fields and any cache."""
    state = growth.on_level(problem, state, len(problem.first.levels) - 1)
    for flow, moved in state.flows.items():
        sampler = problem.samplers[flow]
        if moved.cache is None or not sampler.can_read(moved.cache):
            state = state.with_flow(flow, cache=sampler.first_cache(moved))
    return diffusion.restarted(problem, step.prepared(problem, state), 0.0)


class Stepper:
    """It replaces the state of an `Evaluator`, and keeps nothing else on which a step depends."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.timeline = evaluator, Timeline(evaluator.problem)
        self.resolution = Resolution(evaluator)
        evaluator.model.require_inputs()
        self._require_finite(self.state)
        self._check_fixed_step()

    @property
    def _problem(self) -> Problem:
        return self._evaluator.problem

    @property
    def _numerics(self) -> Numerics:
        return self._problem.numerics

    @property
    def state(self) -> State:
        return self._evaluator.state

    @state.setter
    def state(self, state: State) -> None:
        self._evaluator.state = state

    def step(self, until: float) -> None:
        """The step is sized so that a later one lands on `until`."""
        problem = self._problem
        self._look_ahead(until)
        self.state, errors, has_skipped = self._accepted(until)  # time: a shorter step
        full = self._full_flows(errors)
        is_coarse = problem.is_coarse(self.state.level)
        if is_coarse and (full or growth.is_outgrown(problem, self.state, errors)):
            coarse, fine = problem.first.levels[self.state.level :][:2]
            self.state = growth.on_level(problem, self.state, self.state.level + 1)  # grid: finer
            self.state = with_jump_absorbed(problem, self.state)
            full = full if fine.map_grid == coarse.map_grid else []
        for flow in full:  # map: a new one
            self.remap(flow)
        self.state = growth.with_finer_tracers(problem, self.state)
        if self.state.is_due(*NOISE_EVERY):
            self.state = with_noise_measured(problem, self.state)
        self.state = filaments.measured(problem, self.state)
        before = self.state.tally
        self.resolution.observe(errors, self.timeline.faintness(self.state), has_skipped)
        if not is_coarse and refinement.is_due(problem, self.state, before):  # grid: finer still
            self.state = refinement.refined(problem.at(1), self.state)
        elif walls.have_become_rough(problem, self.state):
            self.state = walls.without_tails(problem, self.state)

    def remap(self, flow: str | None = None) -> None:
        flow = self._problem.model.catalogue.named_flow(flow)
        self.state = step.remapped(self._problem, self.state, flow)

    def blow_up(self, symptom: str) -> RunError:
        remedy = "Try smaller steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        if self.state.resolved_until is not None:
            remedy += " It had outgrown its grids, so it may need finer ones, or --closure on."
        when = f"t = {self.state.time:g}, step {self.state.steps}"
        return RunError(f"the run blew up at {when}: {symptom}. {remedy}")

    def _accepted(self, until: float) -> tuple[State, Errors, bool]:
        """The next state, its errors, and whether a fixed step has passed over a change."""
        problem, numerics, state = self._problem, self._numerics, self.state
        pace = state.pace
        has_past = len(state.past) > 1 and not self.timeline.jumps_at(state)
        while True:
            if symptom := time_step.collapse(numerics, state, pace, problem.is_steady):
                raise self.blow_up(symptom)
            end, is_stop, has_skipped = self._planned_end(pace, until)
            # Two short steps in a row would leave too little of the past.
            follows_a_whole_one = has_past and state.dt == pace.stride
            is_short = is_stop and follows_a_whole_one and end - state.time < SHORT * state.dt
            start = state if has_past else step.restarted(problem, state, end)
            trial, errors = step.advance(problem, start, end, is_short)
            if numerics.dt:
                self._require_finite(trial)
            errors = self._relevant(trial, errors)
            stands, pace = time_step.judged(numerics, trial, pace, errors, is_short)
            if stands:
                return trial.changed(pace=self.timeline.passed(pace, end)), errors, has_skipped
            del start, trial  # each is as large as the next

    def _planned_end(self, pace: Pace, until: float) -> tuple[float, bool, bool]:
        """Of a try; whether a step must stop just there, for an output or for a jump of a given
        function; and whether a fixed step passes over a change of one."""
        state = self.state
        until = self._problem.model.clock.next_stop(state.time, until)
        end = time_step.longest(self._numerics, state, pace, until)
        smooth, is_jump = self.timeline.smooth_until(state, end)
        if is_jump or not self._numerics.dt:
            return smooth, is_jump or smooth == until, False
        return end, end == until, smooth - state.time < SKIPPED * (end - state.time)

    def _full_flows(self, errors: Errors) -> list[str]:
        state = self.state
        try:
            return [f for f in state.flows if remapping.is_full(self._problem, state, errors, f)]
        except remapping.FoldedError as error:
            raise self.blow_up(str(error)) from None

    def _relevant(self, state: State, errors: Errors) -> Errors:
        """As far as they will matter to the result. While a forcing is far fainter than it will
        be, so is the field that it fills, and that needs no relative accuracy yet."""
        faintness, terms = self.timeline.faintness(state), self._problem.terms.values()
        # n random errors add up to only √n times one. Those of a growing wave are not random.
        randomness = max((term.randomness(state.dt) for term in terms), default=0.0)
        count = time_step.SPREAD * (state.time / state.dt + time_step.FIRST)
        in_time = errors.time
        if randomness:
            in_time = errors.wave + (in_time - errors.wave) / (1 + randomness * math.sqrt(count))
        return Errors(*(kind / faintness for kind in errors._replace(time=in_time)))

    def _look_ahead(self, until: float) -> None:
        """Checks what the given functions have in store."""
        state = self.state
        self._problem.backend.check_alive()
        if not until > state.time:
            raise InputError(
                f"until = {until:g} is not after the simulation's time, {state.time:g}."
            )
        self._problem.rest()
        if math.isinf(until):
            until = self._problem.model.clock.next_stop(state.time, until)
            until = time_step.longest(self._numerics, state, state.pace, until)
        self._problem.model.clock.require(until, "until")
        for owner, time in self.timeline.survey(state, until):
            self.resolution.check_given(owner, time)

    def _require_finite(self, state: State) -> None:
        if not math.isfinite(state.rates.cells):
            raise self.blow_up("the velocity or the force is not finite")

    def _check_fixed_step(self) -> None:
        """It must be stable on the grids that the run will grow to."""
        if self._numerics.dt:
            state = growth.on_level(self._problem, self.state, -1)
            time_step.check_fixed(self._numerics, step.restarted(self._problem, state).rates)
