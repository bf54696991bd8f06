"""The inner loop's pullback, fused: one submap on a regular grid, then one table of fields.

The table holds vector potentials, then scalars, and then optionally a vector g and a symmetric
tensor τ, the mean of g⊗g over scales finer than the table. Under the submap's Jacobian J a
potential A becomes JᵀA, and g and τ become Mg and MτMᵀ. In a plane g is a gradient, and M is Jᵀ.
In space g is frozen into the fluid, and M is adj J.
"""

import numpy as np

from ..device.code import Value
from ..device.launcher import Group, Integer, Output, Real, kernel
from ..grid import Array, Grid
from .basis import NODES
from .batches import Runs, batches, further, in_lanes
from .jets import Tensor, adjugate, map_jacobian, packed, symmetric
from .lines import Line, run_length
from .table import Table


def compose_on_grid(
    submap: Table,
    fields: Table,
    coupling: Array,
    grid: Grid,
    rows: range,
    out: Array,
    potentials: int = 0,
) -> None:
    """Write `fields ∘ X + coupling @ submap`, then g, to `out[plane, x, ...]`.

    g comes with τ, or as the moments g⊗g + τ, whichever `out` has room for.
    """
    ratio = np.divide(submap.grid.shape, grid.shape)
    tasks, runs = Runs.over(grid, rows, run_length(submap.backend.lanes, ratio[-1]))
    tables, planes = (submap.spline, fields.spline), (out, len(out), out[0].size)
    compose(submap.backend, tasks, runs, ratio, *tables, coupling, potentials, *planes)


@kernel
def compose(
    task: Value,
    runs: Group,
    ratio: Real,
    submap: Group,
    fields: Group,
    coupling: Real,
    potentials: int,
    out: Output,
    planes: int,
    plane_size: Integer,
) -> None:
    (first, length), coupled, dimension = runs.of(task), len(coupling), len(ratio)
    has_stress = fields.width > coupled
    is_split = planes - coupled > dimension * (dimension + 1) // 2
    order = int(has_stress or potentials > 0)
    line = None if submap.basis is NODES else Line(submap, first, length, ratio, order)
    for offset, count in batches(length):
        node = further(first, offset)
        head = line.jets(offset, count) if line else submap.at_nodes(node)
        feet = in_lanes(node) * (ratio / submap.scale) + head[0, :dimension]
        entry = fields.jets(feet, count)[0]
        values = entry[:coupled] + coupling @ head[0]
        jacobian = map_jacobian(head[1:]) if order else None
        for own in (slice(n, n + dimension) for n in range(0, dimension * potentials, dimension)):
            # A mean field adds the potential B₀ × (X - x), half of it before the pullback.
            inner = entry[own] + coupling[own, :dimension] @ head[0, :dimension] * 0.5
            values[own] += inner @ jacobian - inner
        stress = _stretched(entry[coupled:], jacobian, is_split) if has_stress else []
        start = task // runs.in_line * runs.cells[-1] + node[-1]
        for plane, value in enumerate([*values, *stress]):
            out.store(start + plane * plane_size, value, count)


def _stretched(entry: Tensor, jacobian: Tensor, is_split: bool) -> Tensor:
    dimension = len(jacobian)
    matrix = jacobian.T if dimension == 2 else adjugate(jacobian)
    g = matrix @ entry[:dimension]
    tau = symmetric(entry[dimension:], dimension) if len(entry) > dimension else 0 * matrix
    tau = matrix @ tau @ matrix.T
    return [*g, *packed(tau)] if is_split else packed(tau + np.outer(g, g))
