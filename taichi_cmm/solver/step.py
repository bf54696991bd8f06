"""The paper's Algorithm 1. It decides nothing, and leaves the state that it is given as it is."""

import math
from dataclasses import replace

import numpy as np

from ..maps.flows import ORDER
from ..maps.stack import Stack
from ..maps.submap import Submap
from . import diffusion
from .budget import Errors, estimate
from .diffusion import Diffused
from .extrapolation import extrapolate, forecast_terms
from .flow import Evaluation, evaluate, recorded
from .noise import with_cache_checked, with_jump_absorbed, with_noise_measured
from .problem import Problem
from .sampling import sample, unsampled
from .scales import first_scales
from .state import Moved, State

# Of a tracer's size. A step must not react much more, or its grid could not grow in time.
MOST_REACTED = 0.25
_Advanced = tuple[State, Evaluation, dict[str, Diffused]]


def advance(
    problem: Problem, state: State, end: float, is_short: bool = False
) -> tuple[State, Errors]:
    """The state at the time `end`, and the errors that the step has added.

    The end of a step that `is_short` takes the place of its start among the past times, or the
    next extrapolation would rest on two flows that are one. Any other takes the place of a guess at
    its own end, which `restarted` may have left.
    """
    take = _foreseen if problem.is_given and not problem.is_steady else _advanced
    after, evaluation, diffused = take(problem, state, end, is_short)
    if reacted := max((own.reacted.share for own in diffused.values()), default=0.0):
        rate = reacted / (MOST_REACTED * after.dt)
        after = after.changed(rates=replace(after.rates, spin_up=max(after.rates.spin_up, rate)))
    return estimate(problem, state, after, evaluation, diffused)


def _advanced(problem: Problem, state: State, end: float, is_short: bool) -> _Advanced:
    after, diffused = _transported(problem, state, end)
    # 4. Sample the fields, and have the model make the new flow of them.
    replaced = state.time if is_short else end
    past = [record for record in state.past if record.time != replaced][:ORDER]
    evaluation = evaluate(problem, sample(problem, after, diffused, before=state), end, past)
    return recorded(problem, after, evaluation, past), evaluation, diffused


def _transported(problem: Problem, state: State, end: float) -> tuple[State, dict[str, Diffused]]:
    dt, forecasts = end - state.time, forecast_terms(problem, state, end)
    variables = state.variables | {n: v for f in forecasts.values() for n, v in f.variables.items()}
    flows: dict[str, Moved] = {}
    diffused: dict[str, Diffused] = {}
    for name, transport in problem.transports.items():
        moved = state.flows[name]
        # 1. Extrapolate the velocity and the sources over the step.
        stages = extrapolate(problem, state, transport, forecasts, end)
        # 2. Follow the characteristics back, and compose the head with their feet.
        step_map = diffusion.blank_step_map(transport, moved)
        head = moved.stack.head.advanced(stages, dt, step_map, problem.follows_maps(state.level))
        last_stage = stages[0][-1] if problem.model.catalogue.networks else None
        del stages
        # 3. Carry the diffusing fields through this step's own map, and diffuse them.
        diffusing, results = diffusion.advance(
            problem, state, transport, step_map, last_stage, forecasts, variables, dt
        )
        flows[name] = replace(moved, stack=replace(moved.stack, head=head), diffusing=diffusing)
        diffused |= results
    variables |= {n: v for own in diffused.values() for n, v in own.variables.items()}
    after = state.changed(time=end, flows=flows, variables=variables, steps=state.steps + 1, dt=dt)
    return after, diffused


def _foreseen(problem: Problem, state: State, end: float, is_short: bool) -> _Advanced:
    """A flow that is given needs no extrapolation: it is read at the step's middle and its end."""
    middle, ahead = (state.time + end) / 2, state.changed(time=end, dt=end - state.time)
    halfway = evaluate(
        problem, unsampled(problem, state.changed(time=middle), before=state), middle
    )
    past = recorded(problem, state, halfway, state.past).past
    del halfway
    evaluation = evaluate(problem, unsampled(problem, ahead, before=state), end, past)
    ahead = recorded(problem, ahead, evaluation, past)
    after, diffused = _transported(problem, state.changed(past=ahead.past[:ORDER]), end)
    for name, own in diffused.items():
        evaluation.fields.diffused[name] = own.whole(problem.model.carried[name])
    kept = (ahead.past[0], *state.past[1:]) if is_short else ahead.past
    return ahead.changed(flows=after.flows, steps=after.steps, past=kept), evaluation, diffused


def restarted(problem: Problem, state: State, end: float | None = None) -> State:
    """With no past but the present flow, as at the start or after a jump.

    If the `end` of the next step is given, rough steps find the flow at its middle and its end.
    They take the place of the past, so the scheme has its order from the first step on.
    """
    if end is not None:
        state = diffusion.restarted(problem, state, end - state.time)
    fields = sample(problem, state)
    if end is not None:
        fields.fastest_decay = 1 / (end - state.time)
    state = recorded(problem, state, evaluate(problem, fields, state.time), ())
    if end is None or problem.is_given:
        return state
    del fields
    middle = (state.time + end) / 2
    for time in (middle, end, middle, end):  # the second round has the first to go by
        rough = _advanced(problem, state, time, is_short=False)[0]
        if not math.isfinite(rough.rates.cells):
            break
        state = state.changed(past=rough.past)
        del rough  # it is as large as the next
    return state


def initial_state(problem: Problem, level: int) -> State:
    flows = {}
    for name, transport in problem.transports.items():
        grids = transport.levels[level]
        stack = Stack(Submap(transport.layout.on(grids.map_grid, grids.source_grid)))
        fields = diffusion.initial_fields(transport, level)
        moved = Moved(stack, diffusion.shared_grids(problem, transport, fields))
        flows[name] = replace(moved, cache=problem.samplers[name].first_cache(moved))
    return prepared(problem, State(0.0, flows, level=level))


def prepared(problem: Problem, state: State) -> State:
    """Ready for steps, from one that has no history."""
    variables = problem.first_variables | state.variables
    state = restarted(
        problem, state.changed(variables=variables, scales=first_scales(problem, state.time))
    )
    map_errors = np.zeros(len(problem.model.carried))
    return with_noise_measured(problem, state.changed(map_errors=map_errors))


def remapped(problem: Problem, state: State, flow: str) -> State:
    """With a flow's head finished, and a new one that starts from the identity."""
    moved = state.flows[flow]
    absorbed = problem.samplers[flow].absorbed(moved, state.time)
    finished = moved.stack.finished
    if problem.numerics.keep_maps:
        problem.store.put(state.finished_count, moved.stack.head)
        finished += (state.finished_count,)
    stack = Stack(Submap(moved.stack.head.layout, state.time), finished)
    flows = state.flows | {flow: replace(absorbed, stack=stack)}
    errors = state.map_errors.copy()
    errors[list(problem.transports[flow].rows.values())] = 0
    after = state.changed(flows=flows, map_errors=errors)
    if not problem.transports[flow].frozen.keys() & problem.model.catalogue.active:
        return after
    after = with_jump_absorbed(problem, after, is_rebuilt=absorbed.rebuilt_at != moved.rebuilt_at)
    if state.resolved_until is None and problem.samplers[flow].is_unchecked(moved):
        return with_cache_checked(problem, after, flow)
    return after
