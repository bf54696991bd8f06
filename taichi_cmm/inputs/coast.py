"""The land of a series, and a flow that does not cross its edge.

Land is the cells round the nodes that have no value. Their edge is a staircase, which no smooth
flow could follow. So the flow is kept from crossing the line on which the *level* is 0: a spline
that goes from -1 on land to 1 at sea, with the corners rounded.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy  # it imports its parts on their first use

from ..grid import Array, Domain
from .gridded import Spline, nearest

ROUNDING = 0.45  # cells: the width of the Gaussian that does so. One node still makes an island
SEAWARD = 0.1  # the level's shift, which closes a gap between cells that meet at their corners
# Of the level's squared slope, in cells. It is 4 across a straight coast, and 0 at a saddle. Below
# this, the direction across counts for less and less.
BLUNT = 0.03
AFLOAT = 1e-3  # of a cell: how far into the sea a stranded point is put


class Coast:
    def __init__(self, nodes: Sequence[Array], is_sea: Array, domain: Domain) -> None:
        self._nodes, self._is_sea, self._domain = nodes, is_sea, domain
        self._is_near = ~scipy.ndimage.minimum_filter(is_sea, 3)
        level = scipy.ndimage.gaussian_filter(2.0 * is_sea - 1, ROUNDING, mode="nearest")
        self._level = Spline(nodes, (level - SEAWARD) / (1 - SEAWARD))
        self._cell = np.array([np.median(np.diff(line)) for line in nodes])

    def is_land(self, *points: Array) -> Array:
        """The coordinates broadcast together. Nothing beyond an open edge is."""
        is_sea = self._is_sea[nearest(self._nodes, self._domain.wrap(*points))]
        return np.asarray(~is_sea & ~self._domain.is_outside(*points))

    def is_near(self, points: Sequence[Array]) -> Array:
        """Which points have land in their cell, or in one next to it."""
        return np.asarray(self._is_near[nearest(self._nodes, self._domain.wrap(*points))])

    def turned(self, velocity: Array, mesh: Sequence[Array]) -> Array:
        """With its part across the coast fading to nothing there, from the last nodes at sea on.

        On land that part is reversed, so small errors move this barrier, and do not open it.
        """
        level = np.clip(self._level.on_mesh(mesh), -1, 1)
        cell = self._cell.reshape(-1, *[1] * len(mesh))
        slopes = cell * [self._level.on_mesh(mesh, axis) for axis in range(len(mesh))]
        removed = 1 - level * (15 - 10 * level**2 + 3 * level**4) / 8
        square = (slopes**2).sum(0) + BLUNT + ((1 - level) * level) ** 2
        across = (velocity / cell * slopes).sum(0) / square
        return np.asarray(velocity - removed * across * slopes * cell)

    def at_sea(self, points: Array) -> Array:
        """Fluid that rounds a corner of the staircase is put on its edge."""
        points = points.copy()
        stranded = np.flatnonzero(self.is_land(*points) & ~np.isnan(points[0]))
        at = np.array(self._domain.wrap(*points[:, stranded]))
        shortest, way = np.full(len(stranded), np.inf), np.zeros(at.shape)
        own, last = np.array(nearest(self._nodes, [*at])), np.array(self._is_sea.shape)[:, None] - 1
        for step in itertools.product((-1, 0, 1), repeat=len(at)):
            cells = np.clip(own + np.array(step)[:, None], 0, last)
            shift = np.array([*map(_in_cell, self._nodes, cells, at)]) - at
            length = np.where(self._is_sea[*cells], np.hypot.reduce(shift), np.inf)
            way, shortest = np.where(length < shortest, shift, way), np.minimum(length, shortest)
        points[:, stranded] += way
        return points


def _in_cell(nodes: Array, cells: Array, at: Array) -> Array:
    """The nearest coordinates within the cells round some nodes."""
    before, after = (nodes.take(cells + side, mode="clip") - nodes[cells] for side in (-1, 1))
    reach = 1 / 2 - AFLOAT
    return np.asarray(nodes[cells] + np.clip(at - nodes[cells], reach * before, reach * after))
