"""The land of a series, and a flow that does not cross its edge.

The *level* is the spline that is 1 at each node with a value, and -1 at each without. The coast is
where it is 0, about halfway between them.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # it imports its parts on their first use

from ..grid import Array, Domain
from .gridded import Spline, nearest

# Of the level's squared slope, for each cell. It is 5 across a straight coast, and 0 where two
# meet at a corner. Below this, the direction across counts for less and less.
BLUNT = 0.03
ASHORE = 1e-3  # the level to which a stranded point is put back


class Coast:
    def __init__(self, nodes: Sequence[Array], is_sea: Array, domain: Domain) -> None:
        self._nodes, self._is_sea, self._domain = nodes, is_sea, domain
        self._level = Spline(nodes, 2.0 * is_sea - 1)
        self._cell = np.array([np.median(np.diff(line)) for line in nodes])
        self._is_near = scipy.ndimage.maximum_filter(is_sea, 3) > scipy.ndimage.minimum_filter(
            is_sea, 3
        )

    def is_land(self, *points: Array) -> Array:
        """The coordinates broadcast together. Nothing beyond the domain is."""
        wrapped = self._domain.wrap(*points)
        cells = nearest(self._nodes, wrapped)
        is_land, is_near = np.array(~self._is_sea[cells]), self._is_near[cells]
        near = np.array([np.broadcast_to(at, is_near.shape)[is_near] for at in wrapped])
        is_land[is_near] = self._level.at(near) < 0
        return np.asarray(is_land & ~self._domain.is_outside(*points))

    def turned(self, velocity: Array, mesh: Sequence[Array]) -> Array:
        """With its part across the coast fading to nothing there, from the last nodes at sea on.

        On land that part is reversed, so small errors move this barrier, and do not open it.
        """
        level = np.clip(self._level.on_mesh(mesh), -1, 1)
        cell = self._cell.reshape(-1, *[1] * len(mesh))
        across = cell * [self._level.on_mesh(mesh, axis) for axis in range(len(mesh))]
        removed = 1 - level * (15 - 10 * level**2 + 3 * level**4) / 8
        square = (across**2).sum(0)
        square += BLUNT + (1 - level) ** 2 * level**2
        return np.asarray(
            velocity - removed * (velocity / cell * across).sum(0) / square * across * cell
        )

    def at_sea(self, points: Array) -> Array:
        """Fluid that is pressed against the coast ends closer to it than any map's error."""
        points, stranded = points.copy(), np.flatnonzero(self.is_land(*points))
        for _ in range(12 * bool(len(stranded))):  # Newton's method, a third of a cell at a time
            at, cell = np.array(self._domain.wrap(*points[:, stranded])), self._cell[:, None]
            slopes = cell * [self._level.at(at, axis) for axis in range(len(at))]
            slope = np.linalg.norm(slopes, axis=0) + 1e-30
            way = np.clip((ASHORE - self._level.at(at)) / slope, 0, 1 / 3)
            points[:, stranded] += way * cell * slopes / slope
        return points
