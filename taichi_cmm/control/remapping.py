"""When a head is full. By default that is judged by its own error, whatever the flow."""

from collections.abc import Callable

import numpy as np

from ..errors import RunError
from ..grid import point
from ..maps.submap import Submap
from ..solver.problem import Problem
from ..solver.state import State
from ..solver.transport import Transport

MOST_DECAY = 4.0  # e-foldings of a damped field in one submap, whose source grows as it decays
TAIL_START = 2 / 3  # of a grid's wavenumbers, as in the paper


def full_flows(problem: Problem, state: State, blow_up: Callable[[str], RunError]) -> list[str]:
    full, numerics = [], problem.numerics
    for flow, transport in problem.transports.items():
        moved = state.flows[flow]
        head, test = moved.stack.head, numerics.remap
        is_full = test == "error" and moved.map_error > numerics.map_tolerance
        if test != "error":  # the paper's tests take the flow to be incompressible
            volume_error = head.volume_error(state.steps - 1, problem.model.margins)
            if not volume_error < 1:
                raise blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
            is_full = test in ("determinant", "both") and volume_error > numerics.remap_threshold
        if test in ("tail", "both"):
            is_full = is_full or _tail(transport, head) > numerics.tail_threshold
        damping = max((transport.carried[name].damping for name in transport.frozen), default=0.0)
        if is_full or damping * (state.time - head.start) > MOST_DECAY:
            full.append(flow)
    return full


def is_still_full(problem: Problem, state: State, flow: str) -> bool:
    return problem.numerics.remap != "error"


def _tail(transport: Transport, head: Submap) -> float:
    """It starts above what the filters let in, or it would be full from the start."""
    cutoffs = transport.numerics.cutoffs(transport.domain)
    grids = head.layout.map_grid, head.layout.source_grid
    edges = (
        point(np.maximum(grid.wavenumbers(TAIL_START), np.nan_to_num(cutoff, posinf=0)))
        for grid, cutoff in zip(grids, cutoffs, strict=True)
    )
    return head.spectral_tail(*edges)
