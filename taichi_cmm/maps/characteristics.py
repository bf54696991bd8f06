"""One step of a submap: RK4 characteristics, the source along them, and the composition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..device.code import Value, assign, loop, variables
from ..device.launcher import Group, Real, kernel
from ..grid import Parity
from .batches import Runs, batches, further, in_lanes
from .interpolation import Spline
from .jets import Tensor, Term, along, bend, terms_up_to
from .layout import Part
from .table import Table

_HERMITE_TERMS = ((), (1,), (0,), (0, 1))  # in the order in which a node keeps them


class Target(NamedTuple):
    """A table to fill with `old ∘ foot + increment`, or with the increment alone."""

    part: Part
    new: Table
    old: Table | None
    parities: list[Parity]


class _Written(NamedTuple):
    """How the kernel takes a `Target`."""

    lead: int
    is_potential: bool
    new: Group
    old: Group


def advance(targets: Sequence[Target], flow: Sequence[Table], dt: float, reach: float) -> None:
    """One or two tables on one grid. The increment is (foot - x, ∫ sources dt).

    No foot lies further along x from its node than `reach`.
    """
    table = targets[0].new
    for read in (*flow, *(target.old for target in targets if target.old)):
        read.widen(table.grid, reach)
    rows = table.backend.ranks.share(table.grid.shape[0])
    tasks, runs = Runs.over(table.grid, rows, table.backend.run_length)
    written = [
        _Written(part.lead, part.is_potential, new.spline, old and old.spline)
        for part, new, old, _ in targets
    ]
    stages = (stage.spline for stage in flow)
    step(table.backend, tasks, runs, *(*written, None)[:2], *stages, flow[0].grid == table.grid, dt)
    for target in targets:
        target.new.complete(target.parities)


@kernel
def step(
    task: Value,
    runs: Group,
    one: Group,
    other: Group,
    start: Group,
    middle: Group,
    end: Group,
    has_same_nodes: bool,
    dt: Real,
) -> None:
    """Each quantity is [term, component].

    A spline's only term is the value. A Hermite node has derivatives too, and a potential is pulled
    back by those of the path. RK4 is linear in its stages, so it treats all terms alike.
    """
    targets = [target for target in (one, other) if target]
    is_potential, dimension = any(t.is_potential for t in targets), len(runs.cells)
    is_hermite = any(target.new.basis.density > 1 for target in targets)
    names = _HERMITE_TERMS if is_hermite else terms_up_to(int(is_potential), dimension)
    spacing, (first, length) = 1 / one.new.scale, runs.of(task)
    # Hermite's slopes are per cell.
    units = spacing if is_hermite else [1] * dimension
    slopes = [[units[a] * (name == (a,)) for a in range(dimension)] for name in names[1:]]

    for offset, count in batches(length):
        node = further(first, offset)
        nodes = np.array([in_lanes(node) * spacing, *slopes], object)

        def flow(stage: Spline, at: Tensor, count: Value = count) -> Tensor:
            return _composed(stage, at, count, names, is_potential, len(names[-1]))

        stage = end.at_nodes(node) if has_same_nodes and len(names) == 1 else flow(end, nodes)
        # A kernel's loop compiles sooner than two copies of its body.
        stage, mean = variables(stage), variables(stage)
        for _ in loop(2):
            later = flow(middle, nodes - dt / 2 * stage[:, :dimension])
            assign([mean, stage], [mean + 2 * later, later])
        mean = (mean + flow(start, nodes - dt * stage[:, :dimension])) * (dt / 6)
        # Characteristics run backwards; sources add up.
        increment = np.hstack([-mean[:, :dimension], mean[:, dimension:]])
        feet = nodes + increment[:, :dimension]
        for lead, has_potential, new, old in targets:
            entries = increment[: new.basis.density**dimension, dimension - lead :][:, : new.width]
            if old:
                entries = entries + _composed(
                    old, feet, count, names, has_potential, 2 * is_hermite
                )
            new.write(node, count, entries)


def _composed(
    spline: Spline, at: Tensor, count: Value, names: Sequence[Term], is_potential: bool, order: int
) -> Tensor:
    """`spline ∘ at`: all the named terms, or at order 0 the value alone."""
    jet, of, dimension = (
        spline.jets(at[0], count, order),
        dict(zip(names, at, strict=True)),
        len(at[0]),
    )
    values = jet[0].copy()
    if is_potential:  # it is the table's last components
        values[-dimension:] = at[1:] @ values[-dimension:]
    rows = [values]
    for name in names[1:] if order else ():
        curvature = bend(jet, [(of[name[:1]], of[name[1:]])]) if len(name) == 2 else 0
        rows.append(along(jet, of[name]) + curvature)
    return np.array(rows)
