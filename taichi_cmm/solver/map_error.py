"""What the spline of each head gets wrong between its nodes. It needs no property of the flow."""

import math
from dataclasses import replace

import numpy as np

from ..grid import Array
from ..maps.table import first_of
from ..spectral.filters import local_spline_loss
from ..spectral.fourier import Fourier
from . import scales
from .problem import Problem
from .sampler import ROUNDINGS
from .state import PATTERN, SOURCE, State
from .transport import Transport

EVERY = (2, 8)  # steps, at first and later; measuring costs a fifth of one
SIXTH_DIFFERENCE = (-1, 6, -15, 20, -15, 6, -1)
PER_DIFFERENCE = 2e-4  # the error of a quintic spline, for a wave of three cells
# Between its nodes, a spline's error has this many times the highest wavenumber of its grid. A user
# sees that once for each submap, so a step is charged this share of it.
BETWEEN_NODES, CHARGED = 1.5, 0.2


def measured(problem: Problem, state: State) -> State:
    """With the errors of the maps measured again, if it is time to."""
    if not state.is_due(*EVERY):
        return state
    sizes, count = state.scales.sizes.copy(), len(problem.model.carried)
    shifts, lost = np.zeros((count, problem.model.dimension)), np.zeros(count)
    for flow, transport in problem.transports.items():
        if not transport.frozen:  # then no field is found through it
            continue
        head = state.flows[flow].stack.head
        displacement, sources = head.spectra()
        fourier, moves = displacement[0][0], np.array([part for _, part in displacement])
        lengths = np.array([fourier.norm(part) for part in moves])
        noise = _rounding(state, transport) * lengths
        if not problem.model.margins:  # round-off is white, so a far smaller error stands out of it
            for part, size in zip(moves, noise, strict=True):
                part[np.abs(part) < size / math.sqrt(fourier.grid.points)] = 0
            # A step rounds off the displacement, and one more submap would round off positions.
            share = state.dt / (state.time - head.start)
            rounded = lengths / 2 + share * np.array(transport.domain.size)
            noise = transport.backend.epsilon * rounded
        shift = lost_shift(problem, state, transport, fourier, moves)
        rows = [transport.rows[name] for name in transport.frozen]
        shifts[rows] = np.maximum([fourier.norm(part) for part in shift] - noise, 0)
        for name in transport.accumulated:
            row = transport.rows[name]
            channels = range(head.layout.accumulated)[transport.channels[name]]
            fourier, parts = sources[channels[0]][0], [sources[n][1] for n in channels]
            whole, lost[row] = _of_source(state, transport, name, fourier, np.array(parts))
            if transport.carried[name].passive:  # steps do not sample it, so this is all they know
                sizes[row] = np.maximum(sizes[row], whole)
    found = replace(
        state.scales, sizes=sizes, largest=np.maximum(state.scales.largest, sizes[:, 0])
    )
    errors = (found.wavenumbers[:, PATTERN] * shifts).sum(1) * magnified(problem, state)
    errors += lost / found.yardsticks[:, PATTERN]
    return state.changed(scales=found, map_errors=errors)


def lost_shift(
    problem: Problem, state: State, transport: Transport, fourier: Fourier, moves: Array
) -> Array:
    """The spectra of what a step loses of the head's displacement, outside the model's margins."""
    margins, degree = problem.model.margins, transport.layout.basis.degree
    weights = step_weights(state, transport, fourier)
    if not margins:
        loss = local_spline_loss(fourier.wavevector, fourier.grid, degree, weights)
        shift = loss * fourier.rest(moves, transport.parity)
        shift[0] *= ~transport.domain.is_background(fourier.wavevector)  # streaming is exact
        return np.asarray(shift)
    # The map may be rough in them, and its spectrum would spread that over the whole domain.
    from scipy.ndimage import correlate1d  # slow to import

    nodes = state.flows[transport.name].stack.head.tables[0].at_nodes()
    nodes, inside = first_of(nodes[..., : len(margins)]), np.ones((), bool)
    lost = fourier.inverse(
        local_spline_loss(fourier.wavevector[:1], fourier.grid, degree, weights) * moves
    )
    for axis in np.flatnonzero(margins).tolist():
        distance = np.abs(fourier.grid.mesh()[axis] - fourier.grid.center[axis])
        inside = inside & (distance < (0.5 - margins[axis]) * fourier.grid.size[axis])
        lost += (
            weights[axis]
            * PER_DIFFERENCE
            * correlate1d(nodes, SIXTH_DIFFERENCE, 1 + axis, mode="wrap")
        )
    shift = fourier.forward(inside * lost)
    shift[0] *= ~transport.domain.is_background(fourier.wavevector)
    return shift


def step_weights(state: State, transport: Transport, fourier: Fourier) -> Array:
    """The share of a spline's error along each axis that a step commits. A spline is exact at its
    nodes, so that is little where little moves. But a user looks between them, and that counts once
    in the steps so far. In phase space it counts whole, since it comes back as a false wave."""
    if not transport.domain.is_isotropic:
        return np.ones(transport.domain.dimension)
    band = transport.levels[state.level].operators.band
    velocity = state.past[0].flows[transport.name].velocity
    travel = state.dt * np.array([2 * band.norm(part) for part in velocity])
    return np.asarray(np.clip(travel * fourier.grid.wavenumbers(2), 1 / (1 + state.steps / 6), 1))


def magnified(problem: Problem, state: State) -> Array:
    """How much more a map's error counts in each field that is shown through the map's slopes."""
    factors = []
    for row, (name, field) in enumerate(problem.model.carried.items()):
        head = state.flows[problem.transport_of(name).name].stack.head
        fine = BETWEEN_NODES * head.layout.map_grid.nyquist
        own = math.hypot(*state.scales.wavenumbers[row, PATTERN]) or fine
        slopes = problem.model.catalogue.shown_order(name) + field.is_vector
        factors.append(max(1.0, CHARGED * (fine / own) ** slopes))
    return np.array(factors)


def _of_source(
    state: State, transport: Transport, name: str, fourier: Fourier, parts: Array
) -> tuple[Array, float]:
    """Of an accumulated source: the sizes of its parts, and what a step loses of it because the
    flow has wound it up. If the source is itself rough, that is the grid's fault."""
    field, head = transport.carried[name], state.flows[transport.name].stack.head
    age, weights = state.time - head.start, step_weights(state, transport, fourier)
    loss = local_spline_loss(fourier.wavevector, fourier.grid, head.layout.basis.degree, weights)
    spectrum = field.left_after(age) * field.spectrum(
        fourier, parts if field.is_vector else parts[0]
    )
    whole, lost = scales.part_norms(
        fourier, transport.domain, spectrum, scales.ONE, loss**2, parity=field.source_parity
    )
    if field.is_vector:
        # Its potential gathers a gradient, which has no curl. What the spline loses of that has.
        rest = fourier.rest(parts, field.kept_source_parity)
        rough = fourier.norm(loss * rest) - _rounding(state, transport) * fourier.norm(parts)
        slopes = CHARGED * BETWEEN_NODES * fourier.grid.nyquist * field.left_after(age)
        lost[PATTERN] = max(lost[PATTERN], slopes * rough)
    excused = age * state.noise.round_off[transport.rows[name], PATTERN, SOURCE]
    excused += _rounding(state, transport) * math.hypot(*whole)
    if (source := state.past[0].flows[transport.name].sources.get(name)) is not None:
        rest = transport.levels[state.level].operators.band.rest(source, field.source_parity)
        excused += age * fourier.norm(loss * fourier.adopt(rest))
    return whole, max(lost[PATTERN] - excused, 0)


def _rounding(state: State, transport: Transport) -> float:
    """The share of a spline that is round-off. It adds up as a random walk."""
    return ROUNDINGS * transport.backend.epsilon * math.sqrt(state.steps)
