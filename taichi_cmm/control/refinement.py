"""Takes a diffusing run beyond the grids of its options, if a finer one would keep it resolved.

The levels of `growth.py` all solve the same filtered equations. These grids have higher cut-offs.
"""

import logging
from dataclasses import replace

import numpy as np

from ..device.backend import USABLE
from ..grid import point, shape_text
from ..solver import memory
from ..solver.noise import with_jump_absorbed, with_noise_measured
from ..solver.problem import Problem
from ..solver.state import State, Tally
from . import growth, inspection
from .resolution import BATCHELOR, GRIDS, WARNED

# What the first grids may add, and each later one, of the error that the steps have left until the
# warning. If they have left less than half, finer grids would not help for long.
FIRST, LATER = 0.4, 0.125
SHEETS = 2  # times Batchelor's wavenumber: the cut-off that a current sheet needs

log = logging.getLogger("taichi_cmm")


def is_due(problem: Problem, state: State, before: Tally) -> bool:
    """After a step, which has added to the tally from `before` it."""
    if not problem.numerics.refine_to or state.resolved_until is not None or not before.sums.ndim:
        return False
    errors = state.tally.sums[GRIDS]
    is_active = [not field.passive for field in problem.model.carried.values()]
    left = np.maximum(WARNED - (state.tally.sums.sum(0) - errors), WARNED / 2)
    is_large = errors > left * (FIRST + LATER * state.refinement)
    if not (is_large & (errors > before.sums[GRIDS]))[is_active].any():
        return False
    if (finer := problem.numerics.refined()) is None or not _is_within_reach(problem, state):
        return False
    is_too_large = any(memory.obstacles(problem.model, finer, problem.backend, USABLE))
    return not problem.backend.ranks.max(is_too_large)


def refined(finer: Problem, state: State) -> State:
    if finer.backend.ranks.is_root:
        cells = shape_text(finer.numerics.map_grid)
        log.warning(f"At t = {state.time:g} the run moves to a map of {cells}, to stay resolved.")
    state = replace(growth.on_level(finer, state, 0), refinement=state.refinement + 1)
    state = with_noise_measured(finer, with_jump_absorbed(finer, state))
    tally = replace(state.tally, diffusion=inspection.diffusion_losses(finer, state))
    return state.changed(tally=tally)


def _is_within_reach(problem: Problem, state: State) -> bool:
    """Whether, at the cut-off of the finest grid, each field diffuses far sooner than it is
    strained."""
    numerics = problem.numerics
    assert numerics.refine_to
    last = numerics.scaled(point(np.divide(numerics.refine_to, numerics.map_grid)))
    for name in problem.model.catalogue.active:
        transport = problem.transport_of(name)
        band = transport.levels[state.level].operators.band
        strain = band.norm(band.k * state.past[0].flows[transport.name].velocity)
        resolution = problem.model.catalogue.extents[transport.name].resolution
        cutoff = min(last.scaled(resolution).cutoffs(transport.domain)[0])
        if transport.carried[name].decay_rates(np.array(cutoff / SHEETS)) < BATCHELOR**2 * strain:
            return False
    return True
