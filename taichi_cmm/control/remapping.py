"""When a head is full. By default that is judged by its own error, whatever the flow."""

import numpy as np

from ..grid import point
from ..maps import roughness
from ..maps.submap import Submap
from ..solver import streaming
from ..solver.budget import Errors
from ..solver.problem import Problem
from ..solver.sampling import pulled_back
from ..solver.state import PATTERN, State
from ..solver.transport import Transport
from . import time_step

SHARES = 30  # of the tolerance, that a map may add in a step. Each remap blurs the cache a little
MOST_DECAY = 4.0  # e-foldings of a damped field in one submap, whose source grows as it decays
YOUNG = 16  # steps: an older head changes so slowly that every second look will do, and then fourth
TAIL_START = 2 / 3  # of a grid's wavenumbers, as in the paper


class FoldedError(ArithmeticError):
    """A submap is no longer one to one."""


def is_full(problem: Problem, state: State, errors: Errors, flow: str) -> bool:
    if not problem.follows_maps(state.level):
        return False
    numerics, transport, moved = problem.numerics, problem.transports[flow], state.flows[flow]
    head, test, margins = moved.stack.head, numerics.remap, problem.model.margins
    damping = max((transport.carried[name].damping for name in transport.frozen), default=0.0)
    if damping * (state.time - head.start) > MOST_DECAY:
        return True
    if test != "off" and state.rates.cells * (state.time - head.start) > _reach(problem, transport):
        return True
    # A faint wave or a source may be wound up, while the displacement as a whole is smooth.
    rows, share = list(transport.rows.values()), time_step.share(numerics, state.steps)
    if (
        test != "off"
        and (errors.map > SHARES * share + errors.grid[rows].max(initial=0))[rows].any()
    ):
        return True
    if test != "off" and _outgoing(problem, state, transport) > SHARES * share:
        return True
    if test == "error":
        age = (state.time - head.start) / state.dt
        if state.steps % 2 ** min(int(age / YOUNG), 2):
            return False
        return roughness.interpolation_error(head.tables[0], margins) > numerics.map_tolerance
    # The paper's tests take the flow to be incompressible.
    volume_error = head.volume_error(state.steps - 1, margins)
    if not volume_error < 1 and problem.model.catalogue.active:  # a given one need not be
        raise FoldedError(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
    if test in ("determinant", "both") and volume_error > numerics.remap_threshold:
        return True
    return test in ("tail", "both") and _tail(transport, head) > numerics.tail_threshold


def _reach(problem: Problem, transport: Transport) -> float:
    """The map's cells that fluid may cross in a submap. An inflow takes that path as straight."""
    if not any(field.inflow for field in transport.carried.values()):
        return np.inf
    domain, spacing = problem.model.domain, transport.layout.map_grid.spacing
    return min(domain.margins[axis] / spacing[axis] for axis in domain.open) / 2


def _outgoing(problem: Problem, state: State, transport: Transport) -> float:
    """The filaments that streaming is about to alias, over their field's size."""
    if state.steps % streaming.LOOKS or not streaming.is_streaming(transport, state):
        return 0.0
    sizes = state.scales.yardsticks[:, PATTERN]
    samples = pulled_back(problem, state, transport.name).values
    return max(
        streaming.outgoing(transport, f) / sizes[transport.rows[n]] for n, f in samples.items()
    )


def _tail(transport: Transport, head: Submap) -> float:
    """It starts above what the filters let in, or it would be full from the start."""
    cutoffs = transport.numerics.cutoffs(transport.domain)
    grids = head.layout.map_grid, head.layout.source_grid
    edges = (
        point(np.maximum(grid.wavenumbers(TAIL_START), np.nan_to_num(cutoff, posinf=0)))
        for grid, cutoff in zip(grids, cutoffs, strict=True)
    )
    return head.spectral_tail(*edges)
