"""A smooth flow needs no fine grid. These are the levels of grids through which a run may grow.

All levels have the filters of the last, so all solve the same equations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..device.backend import Backend
from ..grid import Domain, Grid
from ..spectral.filters import spline_gain, spline_loss
from ..spectral.operators import Operators
from .content import CLEAR_OF_ROUND_OFF, Content
from .numerics import Numerics

SCALES = (1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)  # of the map grid; the other grids are then no finer
SMALLEST = 24  # cells of a side; a step on fewer is no quicker
REACH = 0.71  # of a coarse grid's highest wavenumber: the modes that it keeps, as the last does


class Level(NamedTuple):
    map_grid: Grid
    source_grid: Grid
    operators: Operators  # has the sample and velocity grids

    @property
    def cost(self) -> float:
        """Of a step, roughly, in that of one node of the map."""
        return 30_000 + self.map_grid.points + self.operators.band.grid.points / 2


def first_level(levels: Sequence[Level], given: Sequence[Content], tolerance: float) -> int:
    """The first that holds every mode that the user gave, however faint, so well that a wave can
    turn for ten radians within the tolerance."""
    is_clear = all(content.faintest > CLEAR_OF_ROUND_OFF for content in given)
    for number, level in enumerate(levels if is_clear else ()):
        losses = (spline_loss(c.k, level.operators.velocity_grid, 3).max(initial=0) for c in given)
        if max(losses, default=0) <= tolerance / 10:
            return number
    return len(levels) - 1


def levels_of(
    domain: Domain, numerics: Numerics, backend: Backend, is_pruned: bool, terms: int
) -> list[Level]:
    """From coarse to fine. No grid of one is finer than that of the next.

    Unknown equations may fill any mode at once, so what is cut off must stay in sight. Otherwise
    the band `is_pruned`.
    """
    whole, sources = domain.nodes(numerics.map_grid), domain.nodes(numerics.source_grid)
    filters, machine = (numerics.filter, numerics.cutoffs(domain)), (backend.dtype, backend.ranks)
    sampled = domain.nodes(numerics.sample_grid), domain.nodes(numerics.velocity_grid)
    final = Operators(*sampled, *filters, None, *machine, is_pruned, terms=terms)
    finest = np.min([numerics.source_grid, numerics.sample_grid, numerics.velocity_grid], 0)
    box = domain.grid(numerics.map_grid)
    least = np.minimum(numerics.map_grid, SMALLEST)
    shapes = (np.maximum(box.refined(scale).shape, least) for scale in SCALES if numerics.grow)
    grids = [domain.nodes(s) for s in dict.fromkeys(tuple(shape.tolist()) for shape in shapes)]

    def level(grid: Grid, samples: Grid, reach: float) -> Level:
        held = samples.wavenumbers(reach)
        operators = Operators(samples, samples, *filters, held, *machine, final=final, terms=terms)
        # A coarse grid makes up for what its spline loses.
        k = operators.band.wavevector
        gain = spline_gain(k, final.velocity_grid) / spline_gain(k, samples)
        operators.velocity_filter *= gain
        operators.source_filter *= gain
        return Level(grid, grid, operators)

    levels = [level(grid, grid, REACH) for grid in grids[:-1] if (grid.cells <= finest).all()]
    if grids and (box.shape <= finest).all() and box.shape != numerics.sample_grid:
        # The samples grow last. Any that were coarser than the map would alias unstably.
        levels.append(level(whole, whole, 1))
    return [*levels, Level(whole, sources, final)]
