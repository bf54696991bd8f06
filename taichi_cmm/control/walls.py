"""Tells when a source that lies on the walls has become finer than the grid.

Tails are then fitted to noise, which they magnify tenfold and save from the filter. A source sums
that up, so a current sheet on a wall would gain energy without end. The run goes on without tails,
as a plain sine and cosine series, which is rough on the walls but keeps the energy.
"""

from dataclasses import replace

from ..maps.submap import Submap
from ..solver import step
from ..solver.problem import Problem
from ..solver.state import State

ROUGH = 0.03  # of a source: the doubt in its tails


def have_become_rough(problem: Problem, state: State) -> bool:
    """That is past the warning, so a run that is resolved need not look."""
    if not problem.model.domain.walls or state.is_rough or state.resolved_until is None:
        return False
    for name, transport in problem.transports.items() if not problem.is_given else ():
        band, flow = transport.levels[state.level].operators.band, state.past[0].flows[name]
        for field, source in flow.sources.items():
            carried = transport.carried[field]
            doubt = 0.0 if carried.passive else band.doubt(source, carried.source_parity)
            if doubt > ROUGH * band.norm(source):
                return True
    return False


def without_tails(problem: Problem, state: State) -> State:
    """It sets out anew, since the flow jumps."""
    problem = problem.at(0, is_rough=True)
    for name, moved in state.flows.items():
        head = moved.stack.head
        layout = problem.transports[name].layout.on(head.layout.map_grid, head.layout.source_grid)
        stack = replace(moved.stack, head=Submap(layout, head.start, head.tables))
        state = state.with_flow(name, stack=stack)
    return step.restarted(problem, state.changed(is_rough=True))
