"""The errors that a step adds to each carried field. There are three, each with one remedy.

    time   the flow was extrapolated               a shorter step
    map    the head's spline was interpolated      a remap
    grid   the flow was cut off, or aliased        a finer grid, or the end of resolution

All are bounds in the measure of `scales.py`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grid import Array, point
from ..maps.flows import residual_weights
from ..models.terms import Variable
from ..spectral.filters import filter_loss, spline_loss
from ..spectral.operators import Operators
from . import map_error, scales
from .diffusion import Diffused
from .extrapolation import ERROR_PER_RESIDUAL
from .flow import Evaluation
from .noise import is_stale, with_noise_measured
from .problem import Problem
from .sampler import ROUNDINGS
from .scales import ONE, deviations
from .state import PATTERN, SOURCE, Deviation, State
from .transport import Transport

ROUND_OFF_IN_RESIDUAL = 10  # it has √20 times the noise of its four flows, which varies twofold
ALIASING_IN_RESIDUAL = 0.3  # most aliases change slowly, and more would hide unstable waves
# Waves at the cut-off are the fastest, so they are the first to grow. What the filter takes of the
# residual counts so many times. From 2 on, a growing wave cannot pass for the grid's error, and so
# excuse the steps that feed it. Waves that a source makes grow even in short steps, so it has more.
CUT_VELOCITY, CUT_SOURCE = 3, 40
SIMPSON = 1 / 2880  # a step's error, over its length times the flow's fourth difference
IN_PATHS = 50  # times the round-off of a flow: what its paths gather in any case
SCALES_EVERY = (1, 4)  # steps, at first and later; a function of time may change them in any
RATE_NOISE = 300  # times one measurement of it, which is a single random number and may be low
SOON = 10  # steps, over which a variable's rate counts as its size: it may pass through zero
FAINTEST_ENTRY = 1e-9  # of a variable's largest number: round-off may be all that a smaller one has
FAINTEST_GAIN = 0.1  # of a filter: a mode that it passes less of cannot be an unstable wave


class Errors(NamedTuple):
    """Each array has a relative error for each carried field."""

    time: Array
    map: Array
    grid: Array
    wave: Array  # the part of the first that may be a wave which a source makes grow
    fronts: Array  # of reactions whose fronts are too thin for the tracers' grid

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self).all())


def estimate(
    problem: Problem,
    before: State,
    state: State,
    evaluation: Evaluation,
    diffused: Mapping[str, Diffused],
) -> tuple[State, Errors]:
    """For the step from `before` to `state`. That comes back with the scales of its fields."""
    if not math.isfinite(state.rates.cells):
        return state, Errors(*np.full((5, len(problem.model.carried)), math.nan))
    dt, operators = state.dt, evaluation.fields.operators
    losses = {name: grid_losses(problem, name, own) for name, own in operators.items()}
    weights = {name: ([ONE, u[1]], [ONE, f[1]]) for name, (u, f) in losses.items()}
    residual, cut_residual = deviations(problem, state.level, evaluation.residuals, weights)
    if state.is_due(*SCALES_EVERY) or not problem.is_steady or not state.scales.flow.ndim:
        state = _with_scales(problem, state, evaluation)
    rounding, aliasing = round_off(problem, state), state.noise.aliased
    for name, loss in evaluation.given_losses.items():
        aliasing[problem.transport_of(name).rows[name], PATTERN, SOURCE] += loss
    state = map_error.measured(problem, state)

    # No shorter step would mend noise.
    noise = ROUND_OFF_IN_RESIDUAL * rounding + ALIASING_IN_RESIDUAL * aliasing
    weight = np.array([CUT_VELOCITY] * problem.model.dimension + [CUT_SOURCE])
    residual = np.maximum(residual - noise, 0)
    per_residual = dt * ERROR_PER_RESIDUAL[problem.numerics.corrector]
    at_cutoff = per_residual * weight * np.maximum(cut_residual - noise, 0)
    if problem.is_given:
        missed = dt * np.maximum(_of_runge_kutta(problem, state, residual) - IN_PATHS * rounding, 0)
    else:
        missed = per_residual * residual + at_cutoff
    in_time = state.scales.harm(missed)
    if diffused:
        own = np.array([diffused[n].error if n in diffused else 0.0 for n in problem.model.carried])
        # A source's round-off passes into its field, and looks like a quick change of its decay.
        own = np.maximum(own - per_residual * noise[:, PATTERN, SOURCE], 0)
        if problem.model.domain.walls:
            own *= _settled(problem, state)
        in_time += own / state.scales.yardsticks[:, PATTERN]
    for key, term in problem.terms.items():
        if isinstance(term, Variable):
            in_time = np.maximum(in_time, _of_variable(problem, before, state, key, term.name))

    weights = {name: ([u[0]], [f[0]]) for name, (u, f) in losses.items()}
    (cut,) = deviations(problem, state.level, evaluation.unfiltered, weights)
    cut = np.maximum(cut - ROUND_OFF_IN_RESIDUAL * rounding, 0)
    cut[:, 1:] = 0  # a background is smooth wherever it matters
    at_cutoff[..., :SOURCE] = 0
    of_grid, of_waves = dt * state.scales.harm(cut + aliasing), state.scales.harm(at_cutoff)
    withheld = [diffused[n].reacted.withheld if n in diffused else 0 for n in problem.model.carried]
    of_fronts = withheld / state.scales.yardsticks[:, PATTERN]
    return state, Errors(in_time, state.map_errors, of_grid, of_waves, of_fronts)


def _settled(problem: Problem, state: State) -> Array:
    """[field]: how far the layers on the walls have grown into the grid, from 0 to 1. Until they
    have, the rate of diffusion there jumps from step to step, however short those are."""
    rates = [
        field.decay_rates(np.array(min(problem.transport_of(name).cutoffs)))
        + field.is_closed * state.rates.cells
        for name, field in problem.model.carried.items()
    ]
    return np.asarray(np.minimum(state.time * np.array(rates), 1))


def _of_runge_kutta(problem: Problem, state: State, residual: Deviation) -> Deviation:
    """A step's only error in a given flow. That flow's fourth difference along a path has a part in
    time, which is the `residual` over half steps, and a part in space."""
    weights = {name: ([_phases(own, state.level)],) * 2 for name, own in problem.transports.items()}
    (per_cell,) = deviations(problem, state.level, state.past[0].flows, weights)
    root = 2 * residual**0.25 + state.dt * state.rates.cells * per_cell**0.25
    return np.asarray(SIMPSON * root**4)


def _of_variable(problem: Problem, before: State, state: State, key: str, name: str) -> float:
    """The largest relative error of a `Variable`'s numbers, which no field may feel. Each is judged
    by its change since the start, if that is less than its size: an offset would hide it."""
    rates = np.array([record.term_rates[key] for record in state.past])
    missed = np.abs(np.tensordot(residual_weights(state.times), rates, 1))
    missed = np.maximum(missed - RATE_NOISE * state.noise.in_rates.get(key, 0.0), 0)
    first = next(record for record in before.past if record.time == before.time).term_rates[key]
    value = before.variables[name]
    size = np.minimum(np.abs(value), np.abs(value - problem.first_variables[name]))
    size = size + SOON * state.dt * np.abs(first)
    has_begun = size > scales.FORGOTTEN * state.dt * np.abs(rates).max(0)
    size = np.where(has_begun, size + FAINTEST_ENTRY * np.abs(value).max(), np.inf)
    return float(state.dt * ERROR_PER_RESIDUAL[False] * np.max(missed / size))


def _phases(transport: Transport, level: int) -> Array:
    """The eighth power of each mode's phase over a cell of the map."""
    band, highest = transport.levels[level].operators.band, transport.layout.map_grid.wavenumbers()
    return band.remembered("phases", lambda: (math.pi * band.ratio(highest).astype(float)) ** 8)


def _with_scales(problem: Problem, state: State, evaluation: Evaluation) -> State:
    """A field's size has a floor, which is set by the noise."""
    flow = deviations(problem, state.level, evaluation.record.flows)
    state = state.changed(scales=replace(state.scales, flow=flow))

    def updated(state: State) -> State:
        found = scales.updated(problem, state, evaluation.fields, round_off(problem, state))
        return state.changed(scales=found)

    if not is_stale(problem, first := updated(state)):
        return first
    return updated(state.changed(noise=with_noise_measured(problem, first).noise))


def round_off(problem: Problem, state: State) -> Deviation:
    """Of the flow: what its samples pass on, and its own last digits."""
    whole = np.hypot.reduce(state.scales.flow, 1, keepdims=True)
    digits = ROUNDINGS * problem.backend.epsilon * whole
    return np.asarray(state.noise.round_off + digits)


def grid_losses(problem: Problem, flow: str, operators: Operators) -> tuple[Array, Array]:
    """The squared share of each mode that the final grids lose, of the velocity and of a source.

    Each has two rows: for the mode before the filter, and after it.
    """
    band, grid = operators.band, operators.final.velocity_grid

    def squares(cutoffs: tuple[float, ...], gain: Array) -> Array:
        loss = spline_loss(band.wavevector, grid, problem.transports[flow].flow_basis.degree)
        if problem.model.catalogue.active:
            ratio = band.ratio(point(np.minimum(cutoffs, grid.wavenumbers())))
            loss = np.maximum(loss, filter_loss(operators.filter_name, ratio))
        else:
            gain = np.ones(())
        return np.array([loss, loss / np.maximum(gain, FAINTEST_GAIN)], float) ** 2

    return (
        band.remembered(
            "velocity's loss", lambda: squares(operators.cutoffs[0], operators.velocity_filter)
        ),
        band.remembered(
            "source's loss", lambda: squares(operators.cutoffs[1], operators.source_filter)
        ),
    )
