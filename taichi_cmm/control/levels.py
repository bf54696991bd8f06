"""A smooth flow needs no fine grid. These are the levels of grids through which a run may grow.

All levels have the filters of the last, so all solve the same equations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Grid
from ..solver.content import CLEAR_OF_ROUND_OFF, Content
from ..solver.state import State
from ..spectral.filters import spline_gain, spline_loss
from ..spectral.operators import Operators

SCALES = (1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)  # of the map grid; the other grids are then no finer
SMALLEST = 24  # cells of a side; a step on fewer is no quicker
REACH = 0.71  # of a coarse grid's highest wavenumber: the modes that it keeps, as the last does


class Level(NamedTuple):
    map_grid: Grid
    source_grid: Grid
    operators: Operators  # has the sample and velocity grids

    @property
    def is_lean(self) -> bool:
        """Whether the flow is on a coarser grid than the map."""
        return (
            self.operators.band.grid.points < self.map_grid.points and not self.operators.is_final
        )

    @property
    def cost(self) -> float:
        """Of a step, roughly, in that of one node of the map."""
        return 30_000 + self.map_grid.points + self.operators.band.grid.points / 2


def first_level(state: State, levels: Sequence[Level], given: Sequence[Content]) -> int:
    """The first that holds every mode that the user gave, however faint, so well that a wave can
    turn for ten radians within the tolerance."""
    is_clear = all(content.faintest > CLEAR_OF_ROUND_OFF for content in given)
    for number, level in enumerate(levels if is_clear else ()):
        losses = (spline_loss(c.k, level.operators.velocity_grid, 3).max(initial=0) for c in given)
        if max(losses, default=0) <= state.numerics.tolerance / 10:
            return number
    return len(levels) - 1


def levels_of(state: State) -> list[Level]:
    """From coarse to fine. No grid of one is finer than that of the next."""
    numerics, domain, backend = state.numerics, state.model.domain, state.backend
    whole, sources = domain.unfolded(numerics.map_grid), domain.unfolded(numerics.source_grid)
    filters = numerics.filter, numerics.cutoffs(domain)
    final = numerics.operators(state.model, backend)
    finest = np.min([numerics.source_grid, numerics.sample_grid, numerics.velocity_grid], 0)
    box = domain.grid(numerics.map_grid)
    least = np.minimum(numerics.map_grid, SMALLEST)
    shapes = (np.maximum(box.refined(scale).shape, least) for scale in SCALES if numerics.grow)
    grids = [domain.unfolded(s) for s in dict.fromkeys(tuple(shape.tolist()) for shape in shapes)]

    def level(grid: Grid, samples: Grid, reach: float) -> Level:
        operators = Operators(
            samples, samples, *filters, samples.wavenumbers(reach), backend.dtype, backend.ranks
        )
        # A coarse grid makes up for what its spline loses.
        k = operators.band.wavevector
        gain = spline_gain(k, final.velocity_grid) / spline_gain(k, samples)
        operators.velocity_filter *= gain
        operators.source_filter *= gain
        return Level(grid, grid, operators)

    levels = [level(grid, grid, REACH) for grid in grids[:-1] if (grid.cells <= finest).all()]
    if grids and (box.shape <= finest).all() and box.shape != numerics.sample_grid:
        # The samples grow last, from any grid that holds all that the filters pass.
        holding = [grid for grid in grids[:-1] if np.less(final.reach, grid.wavenumbers()).all()]
        levels += [level(whole, samples, 1) for samples in (*holding[-1:], whole)]
    return [*levels, Level(whole, sources, final)]
