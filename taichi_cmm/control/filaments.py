"""How fine a frozen tracer has become. Steps never sample it, and no grid could.

Chaotic stirring makes it exponentially finer, and very unevenly so. Its mean gradient then belongs
to a few filaments, each of which can be no more than wholly wrong. So its wavenumber is taken from
the shift that changes it noticeably, as probes find it.
"""

import math
from dataclasses import replace

import numpy as np

from ..grid import Array
from ..solver.problem import Problem
from ..solver.state import PATTERN, State
from .inspection import is_judged

NOTICED = 0.02  # the relative change that is sought
PROBES = 8192  # a few of them must lie in the filaments that make such a change
EVERY = (8, 64)  # steps, at first and later, or as many as there are submaps to walk through
TRIES = 6  # of a shift, each from the last one's result
DIGITS = 4  # units of round-off in a position: a smaller shift is lost in a walk's own errors


def measured(problem: Problem, state: State) -> State:
    """With those wavenumbers, if it is time to."""
    most = max(EVERY[1], 2 ** state.finished_count.bit_length())
    if state.resolved_until is not None or not state.is_due(EVERY[0], most):
        return state
    found = {
        name: _wavenumber(problem, state, name)
        for name, field in problem.model.catalogue.frozen.items()
        if field.passive
    }
    return state.changed(scales=replace(state.scales, filaments=found))


def excess(problem: Problem, state: State) -> Array:
    """[field]: how many times finer each is than the budget takes it to be."""
    budgeted = np.linalg.norm(state.scales.wavenumbers[:, PATTERN], axis=1)
    pairs = zip(problem.model.carried, budgeted, strict=True)
    known = state.scales.filaments
    return np.array([known[name] / own if name in known else 1.0 for name, own in pairs])


def _wavenumber(problem: Problem, state: State, name: str) -> float:
    transport = problem.transport_of(name)
    size = state.scales.yardsticks[transport.rows[name], PATTERN]
    grid, ranks = transport.layout.map_grid, problem.backend.ranks
    random = np.random.default_rng(0)
    places = random.uniform(size=(grid.dimension, PROBES))
    directions = random.normal(size=places.shape)
    rows = ranks.share(grid.shape[0])
    is_mine = (rows.start <= places[0] * grid.shape[0]) & (places[0] * grid.shape[0] < rows.stop)
    points = (places.T * grid.size + grid.origin).T
    is_mine &= is_judged(problem, points)
    points = points[:, is_mine]
    # A mean magnitude counts a sharp edge by the area that it sweeps.
    power = 2 if problem.initial_contents[name].is_smooth else 1

    def change(shift: Array) -> float:
        both = np.concatenate([points, points + shift[:, is_mine]], axis=1)
        moved, pullback = state.flows[transport.name], problem.pullbacks[transport.name]
        values = pullback.walk(moved, state.time, lambda walk: walk.start_at(both), [name], {})[0]
        changes = np.abs(np.subtract(*np.split(values[name], 2), dtype=float)) / size
        return float(ranks.sum((changes**power).sum()) / PROBES) ** (1 / power)

    lowest = 2 * math.pi / max(grid.size)
    highest = NOTICED / (DIGITS * problem.backend.epsilon * max(grid.size))
    wavenumber = state.scales.filaments.get(name, lowest)
    for _ in range(TRIES):
        factor = change(NOTICED / wavenumber * directions) / NOTICED
        wavenumber = min(max(wavenumber * max(factor, 1 / 4), lowest), highest)
        if 1 / 2 < factor < 2 or wavenumber in (lowest, highest):
            break
    # In coarse stages, so that round-off, which differs between devices, changes no step.
    return float(lowest * 2 ** (round(2 * math.log2(wavenumber / lowest)) / 2))
