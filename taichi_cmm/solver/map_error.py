"""What the spline of each head gets wrong between its nodes. It needs no property of the flow."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grid import Array
from ..maps.submap import Submap
from ..spectral.filters import local_spline_loss
from ..spectral.fourier import Fourier
from . import scales
from .problem import Problem
from .sampler import ROUNDINGS
from .state import PATTERN, SOURCE, State
from .transport import Transport

EVERY = 4  # steps; the error changes little in so few, and measuring it costs a sixth of one


class Loss(NamedTuple):
    """What a step loses of a head."""

    fourier: Fourier
    shift: Array  # the spectra of the displacement's components
    sizes: Array  # their root mean squares, outside the model's margins


def is_due(steps: int) -> bool:
    return steps % (EVERY if steps > 4 * EVERY else EVERY // 2) == 0


def measured(problem: Problem, state: State) -> State:
    """With the errors of the maps measured again, if it is time to."""
    if not is_due(state.steps):
        return state
    sizes, count = state.scales.sizes.copy(), len(problem.model.carried)
    shifts, lost = np.zeros((count, problem.model.dimension)), np.zeros(count)
    for flow, transport in problem.transports.items():
        head = state.flows[flow].stack.head
        displacement, sources = head.spectra()
        fourier, moves = displacement[0][0], np.array([part for _, part in displacement])
        loss = lost_shift(problem, state, transport, fourier, moves)
        shifts[[transport.rows[name] for name in transport.frozen]] = loss.sizes
        own = _own_error(problem, head, fourier, moves)
        for name in transport.accumulated:
            row = transport.rows[name]
            channels = range(head.layout.accumulated)[transport.channels[name]]
            fourier, parts = sources[channels[0]][0], [sources[n][1] for n in channels]
            whole, lost[row], built_up = _of_source(
                state, transport, name, fourier, np.array(parts)
            )
            if transport.carried[name].passive:  # steps do not sample it, so this is all they know
                sizes[row] = np.maximum(sizes[row], whole)
            # A shear winds a source up, and leaves the displacement smooth. The same share of the
            # field is lost as if its finest waves were displaced by so many cells.
            own = max(own, built_up / (sizes[row, PATTERN] or math.inf))
        state = state.with_flow(flow, map_error=own)
    found = replace(
        state.scales, sizes=sizes, largest=np.maximum(state.scales.largest, sizes[:, 0])
    )
    errors = (found.wavenumbers[:, PATTERN] * shifts).sum(1)
    errors += lost / scales.yardsticks(sizes)[:, PATTERN]
    return replace(state, scales=found, map_errors=errors)


def lost_shift(
    problem: Problem, state: State, transport: Transport, fourier: Fourier, moves: Array
) -> Loss:
    degree = transport.layout.basis.taps - 1
    shift = step_loss(state, transport, fourier, degree) * moves
    if problem.model.margins:
        inside = _inside(problem, fourier)
        shift = fourier.forward(inside * fourier.inverse(shift))
    noise = _rounding(state, transport) * np.array([fourier.norm(part) for part in moves])
    return Loss(fourier, shift, np.maximum([fourier.norm(part) for part in shift] - noise, 0))


def step_loss(state: State, transport: Transport, fourier: Fourier, degree: int) -> Array:
    """The share of each mode that a step loses. A spline is exact at its nodes, so that is little
    along an axis on which little moves. But a user looks between them, and that counts once in the
    steps so far."""
    band = transport.levels[state.level].operators.band
    velocity = state.past[0].flows[transport.name].velocity
    travel = state.dt * np.array([2 * band.norm(part) for part in velocity])
    weights = np.clip(travel * fourier.grid.wavenumbers(2), 1 / (1 + state.steps / 6), 1)
    return local_spline_loss(fourier.wavevector, fourier.grid, degree, weights)


def _own_error(problem: Problem, head: Submap, fourier: Fourier, moves: Array) -> float:
    """The largest, in cells."""
    loss = local_spline_loss(fourier.wavevector, fourier.grid, head.layout.basis.taps - 1)
    cells = np.reshape(fourier.grid.spacing, (-1, *(1,) * len(moves)))
    errors = fourier.inverse((loss * moves / cells).astype(np.csingle))
    return float(fourier.largest(errors * _inside(problem, fourier)))


def _of_source(
    state: State, transport: Transport, name: str, fourier: Fourier, parts: Array
) -> tuple[Array, float, float]:
    """Of an accumulated source: the sizes of its parts, what a step loses of it, and what its
    spline loses beyond what a new head would, if the source is itself rough."""
    field, head = transport.carried[name], state.flows[transport.name].stack.head
    age, degree = state.time - head.start, head.layout.basis.taps - 1
    spectrum = field.spectrum(fourier, parts if field.is_vector else parts[0])
    loss = local_spline_loss(fourier.wavevector, fourier.grid, degree)
    weights = np.ones(()), step_loss(state, transport, fourier, degree) ** 2, loss**2
    whole, lost, own = math.exp(-field.damping * age) * scales.part_norms(
        fourier, transport.domain, spectrum, *weights
    )
    noise = age * state.noise.round_off[transport.rows[name], PATTERN, SOURCE]
    noise += _rounding(state, transport) * math.hypot(*whole)
    source = state.past[0].flows[transport.name].sources.get(name)
    fresh = 0.0 if source is None else age * fourier.norm(loss * fourier.adopt(source))
    return whole, max(lost[PATTERN] - noise, 0), max(own[PATTERN] - 2 * fresh - noise, 0)


def _rounding(state: State, transport: Transport) -> float:
    """The share of a spline that is round-off. It adds up as a random walk."""
    return ROUNDINGS * float(np.finfo(transport.backend.dtype).eps) * math.sqrt(state.steps)


def _inside(problem: Problem, fourier: Fourier) -> Array:
    """Which nodes lie outside the model's margins."""
    grid, inside = fourier.grid, np.ones((), bool)
    for axis, margin in enumerate(problem.model.margins):
        distance = np.abs(grid.mesh(fourier.rows)[axis] - grid.center[axis]) / grid.size[axis]
        inside = inside & (distance <= 0.5 - margin + 1e-9)
    return inside
