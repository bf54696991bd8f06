"""Moves a run to finer grids, before its own add as much error as a step may."""

from dataclasses import replace

import numpy as np

from ..grid import Array, point
from ..maps.flows import DEPTH, residual_weights
from ..solver import diffusion, tracer_grids
from ..solver.budget import Errors, round_off
from ..solver.extrapolation import residual
from ..solver.problem import Problem
from ..solver.scales import ONE, deviations
from ..solver.state import PATTERN, SOURCE, Deviation, Flow, Record, State
from ..spectral.filters import spline_loss
from ..spectral.operators import Operators
from . import time_step

OUTER = 0.75  # of a level's modes: the ones beyond stand in for what it drops
ALIASED = 30  # tolerances that the cut-off takes in a step: samples at the nodes then alias as much
FADED = 1e-3  # of a tracer's largest size: once it is fainter, its grid stops growing


def is_outgrown(problem: Problem, state: State, errors: Errors) -> bool:
    """Whether the next level of grids would remove more error than a step may add."""
    if len(state.past) < DEPTH or state.steps % 2:
        return False
    numerics, level = problem.numerics, problem.first.levels[state.level]
    if level.map_grid == problem.first.levels[-1].map_grid:  # only the samples are coarse
        return bool(errors.grid.max() > ALIASED * numerics.tolerance)
    operators, band = level.operators, level.operators.band
    allowed = time_step.allowed(numerics, state.steps, errors)
    degree = problem.first.flow_basis.degree
    loss, outer, slopes, outer_slopes = band.remembered(
        "growth", lambda: _weights(operators, degree)
    )
    weights = dict.fromkeys(
        state.flows, ([ONE, loss, slopes, outer_slopes], [ONE, loss, ONE, outer])
    )

    def measured(count: int) -> Deviation:
        return deviations(problem, state.level, _extrapolation_errors(state.past[:count]), weights)

    # A faint motion may grow to be the answer. It shows in the change of the velocity's slopes, and
    # in the sources, which are changes.
    flow, change = measured(1), measured(2)
    change[..., SOURCE] = flow[..., SOURCE]
    sizes = change[2, :, PATTERN]
    sizes[:, :SOURCE] = np.linalg.norm(sizes[:, :SOURCE], axis=1, keepdims=True)

    def exceeds(noise: Deviation) -> bool:
        lost = state.dt * state.scales.harm(np.maximum(flow[1] - noise[1], 0)) + errors.map
        tails = (change[3] - 2 * noise[3])[:, PATTERN]
        return bool(lost.max() > allowed or (tails > numerics.tolerance * sizes).any())

    # As in the budget, what changes from step to step is no detail of the flow.
    rounding = np.broadcast_to(round_off(problem, state), flow.shape)
    return exceeds(rounding) and exceeds(rounding + measured(DEPTH))


def on_level(problem: Problem, state: State, level: int) -> State:
    """On finer grids."""
    problem.backend.release()
    past = [replace(record, flows={}) for record in state.past]
    for name, transport in problem.transports.items():
        grids, moved = transport.levels[level], state.flows[name]
        head, band = moved.stack.head, grids.operators.band
        if (layout := head.layout.on(grids.map_grid, grids.source_grid)) != head.layout:
            head = head.refined(layout)
        diffusing = {
            key: field
            if transport.carried[key].passive
            else diffusion.refined(transport, key, field, band.grid)
            for key, field in moved.diffusing.items()
        }
        stack = replace(moved.stack, head=head)
        state = state.with_flow(name, stack=stack, diffusing=diffusing)
        for old, new in zip(state.past, past, strict=True):
            flow = old.flows[name]
            new.flows[name] = Flow(
                band.adopt(flow.velocity),
                {key: band.adopt(source) for key, source in flow.sources.items()},
                tuple(
                    table.refined(
                        grids.operators.velocity_grid, [transport.parities[n] for n in own]
                    )
                    for table, own in zip(flow.tables, transport.table_channels, strict=True)
                ),
            )
    return state.changed(level=level, past=tuple(past), map_errors=np.zeros_like(state.map_errors))


def with_finer_tracers(problem: Problem, state: State) -> State:
    """Each diffusing tracer has a grid of its own."""
    is_faded = state.scales.sizes[:, PATTERN] <= FADED * state.scales.largest
    for flow, transport in problem.transports.items():
        for name, field in state.flows[flow].diffusing.items():
            is_needed = field.is_sharpening and not is_faded[transport.rows[name]]
            if is_needed and (finer := tracer_grids.finer(field.table.grid)):
                problem.backend.release()
                grown = replace(diffusion.refined(transport, name, field, finer), tail=0.0)
                state = state.with_flow(flow, diffusing=state.flows[flow].diffusing | {name: grown})
        shared = diffusion.shared_grids(problem, transport, state.flows[flow].diffusing)
        state = state.with_flow(flow, diffusing=shared) if shared else state
    return state


def _weights(operators: Operators, degree: int) -> Array:
    """Squared, for a level's modes: what its spline loses, the outer ones, and the slopes of all
    and of those."""
    band = operators.band
    loss = spline_loss(band.wavevector, operators.velocity_grid, degree) ** 2
    outer = band.ratio(point(OUTER * np.array(operators.reach))) > 1
    slopes = (band.k / band.grid.nyquist) ** 2
    return np.array([loss, outer, slopes, slopes * outer], float)


def _extrapolation_errors(records: tuple[Record, ...]) -> dict[str, Flow]:
    """Of the latest flows, from the others: with none that is the flow, and with one its change."""
    weights, errors = residual_weights([record.time for record in records]), {}
    for name, latest in records[0].flows.items():
        flows = [record.flows[name] for record in records]
        errors[name] = Flow(
            residual([flow.velocity for flow in flows], weights),
            {
                key: residual([f.sources.get(key, 0.0) for f in flows], weights)
                for key in latest.sources
            },
        )
    return errors
