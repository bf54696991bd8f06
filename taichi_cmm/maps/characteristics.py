"""One step of a submap: RK4 characteristics, the source along them, and the composition."""

import functools
from collections.abc import Sequence
from typing import Any

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Static, builder, entries, local, ti
from .interpolation import INDEX_MASK, Kind, interpolator, node_of, strides_of
from .jets import Term, along, bend, terms_at, terms_up_to, total
from .layout import Part
from .table import Table

_HERMITE_TERMS = ((), (1,), (0,), (0, 1))  # in the order in which a node keeps them


def advance(part: Part, old: Table, new: Table, flow: Sequence[Table], dt: float) -> None:
    """Write `I[old ∘ foot + increment]` to `new`. The increment is (foot - x, ∫ sources dt)."""
    grid, (start, middle, end) = old.grid, flow
    lines = grid.lines_of(old.backend.ranks.share(grid.shape[0]))
    kernel = _kernel(old.kind, start.kind, part.lead, part.is_potential)
    flows = *start.arguments, middle.data, end.data
    kernel(*old.arguments, new.data, *flows, dt, lines.start, len(lines))
    new.complete()


@functools.cache
def _kernel(kind: Kind, flow: Kind, lead: int, is_potential: bool) -> Any:
    """Each quantity is [component * terms + term, lane].

    A spline's only term is the value. A Hermite node has derivatives too, and a potential is pulled
    back by those of the path. RK4 is linear in its stages, so it treats all terms alike.
    """
    real: Any = kind.real
    _, lanes, dimension, basis, width = kind
    counts: Any = kind.counts
    point: Any = kind.point
    density, last = basis.density, dimension - 1
    names = _HERMITE_TERMS if density > 1 else tuple(terms_up_to(int(is_potential), dimension))
    terms, path = len(names), dimension * len(names)  # the rows of a position
    flow_at = _composer(flow, names, is_potential, len(names[-1]))
    old_at = _composer(kind, names, is_potential, len(names[-1]) * (density > 1))
    skipped = (dimension - lead) * terms  # of the increment, where the table has no displacement

    @ti.func
    def moved(nodes: Static, velocity: Static, time: real) -> Any:
        result = ti.Matrix.zero(real, path, lanes)
        for p in range(lanes):
            result[:, p] = nodes[:, p] - time * velocity[:path, p]
        return result

    @quick_launch
    @ti.kernel
    def step(
        old: Buffer,
        cells: counts,
        scale: point,
        new: Buffer,
        start: Buffer,
        flow_cells: counts,
        flow_scale: point,
        middle: Buffer,
        end: Buffer,
        dt: real,
        first_line: int,
        lines: int,
    ):
        ti.loop_config(block_dim=128)
        for line, batch in ti.ndrange(lines, (cells[last] + lanes - 1) // lanes):
            first = node_of(first_line + line, batch * lanes, cells)
            count, spacing = ti.min(lanes, cells[last] - first[last]), 1 / scale
            nodes = ti.Matrix.zero(real, path, lanes)
            for p in range(lanes):
                for axis in ti.static(range(dimension)):
                    nodes[axis * terms, p] = (first[axis] + p * (axis // last)) * spacing[axis]
                    if ti.static(terms > 1):  # Hermite's slopes are per cell
                        slope = ti.static(axis * terms + _place_of_slope(names, axis))
                        nodes[slope, p] = spacing[axis] if ti.static(density > 1) else 1

            stage = flow_at(end, flow_cells, flow_scale, nodes, count)
            mean = stage
            for _ in range(2):
                midway = moved(nodes, stage, dt / 2)
                stage = flow_at(middle, flow_cells, flow_scale, midway, count)
                for p in range(lanes):
                    mean[:, p] += 2 * stage[:, p]
            feet = moved(nodes, stage, dt)
            stage = flow_at(start, flow_cells, flow_scale, feet, count)
            for p in range(lanes):
                mean[:, p] = (mean[:, p] + stage[:, p]) / 6
            feet = moved(nodes, mean, dt)
            values = old_at(old, cells, scale, feet, count)

            strides = strides_of(cells, basis, 1)
            corner = ((basis.lead + density * first) * strides).sum()
            for p in range(count):
                increment = dt * mean[:, p]
                # Characteristics run backwards; sources add up.
                increment[:path] = -increment[:path]
                entry = values[:, p] + increment[skipped : skipped + values.n]
                for term in ti.static(range(density**dimension)):
                    place = corner + term // density * strides[0] + density * p + term % density
                    for c in ti.static(range(width)):
                        new[(place * width & INDEX_MASK) + c] = entry[c * terms + term]

    return step


@builder
def _place_of_slope(names: Sequence[Term], axis: int) -> int:
    return names.index((axis,))


@functools.cache
def _composer(kind: Kind, names: tuple[Term, ...], is_potential: bool, order: int) -> Any:
    """`table ∘ position`, with those of the named terms that are of `order` at most."""
    real: Any = kind.real
    _, lanes, dimension, _, width = kind
    counts: Any = kind.counts
    point: Any = kind.point
    jets = interpolator(kind, width, order)
    terms, known = len(names), len(terms_up_to(order, dimension))
    if terms == 1:
        return builder(lambda data, *where: jets(data, width, 0, *where))

    @builder
    def chain_rule(jet: Sequence[Any], position: Any) -> Any:
        of = {name: entries(position)[n::terms] for n, name in enumerate(names)}
        values = entries(jet[0])
        if is_potential:  # it is the table's last components
            pairs = (zip(values[-dimension:], of[(i,)], strict=True) for i in range(dimension))
            values[-dimension:] = [total([a * b for a, b in pair]) for pair in pairs]
        columns = [values]
        for name in names[1:]:
            derivative = along(jet, of[name]) if order else 0 * jet[0]
            if len(name) == 2:
                derivative = derivative + bend(jet, [(of[name[:1]], of[name[1:]])])
            columns.append(entries(local(derivative)))
        return ti.Vector([column[c] for c in range(width) for column in columns])

    @ti.func
    def composed(data: Static, cells: counts, scale: point, position: Static, count: int) -> Any:
        points = ti.Matrix.rows([position[a * terms, :] for a in ti.static(range(dimension))])
        jet = jets(data, width, 0, cells, scale, points, count)
        result = ti.Matrix.zero(real, width * terms, lanes)
        for p in range(lanes):
            here, path = terms_at(jet, p, known), position[:, p]
            result[:, p] = chain_rule(here, path)
        return result

    return composed
