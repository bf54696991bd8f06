"""Where fluid goes: the stack's submaps, inverted, oldest first."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import RunError
from ..grid import Array
from ..maps import inversion
from ..maps.submap import Submap
from ..maps.walk import Walk
from ..solver.state import State

BATCH = 2**20  # points: they share the work on each submap's approximate inverse


def forward(state: State, points: Array, submaps: Iterable[int | None]) -> tuple[Array, Array]:
    """The positions and Jacobians of a rank's `points[axis, n]` after these submaps.

    None is the head.
    """
    positions = np.empty(points.shape)
    jacobians = np.empty((len(points) ** 2, points.shape[1]), state.backend.dtype)
    submaps = list(submaps)
    for place, walk in _walks(state, points):
        for submap in (_submap(state, index) for index in submaps):
            table = submap.tables[0]
            is_many = state.backend.ranks.sum(points[0, place].size) > 4 * table.grid.points
            inversion.invert(walk, table, inversion.approximate_inverse(table) if is_many else None)
        positions[:, place], jacobians[:, place] = walk.positions(), walk.jacobian()
        failed = (walk.sums(inversion.FAILURES)[0] > 0) | ~np.isfinite(positions[:, place]).all(0)
        if failed.any():
            first = ", ".join(f"{at:g}" for at in points[:, place][:, failed.argmax()])
            raise RunError(
                f"at t = {state.time:g} the map cannot be inverted for {failed.sum()} point(s), "
                f"the first from ({first}): a submap is folded there, or too stretched for "
                f"{state.backend.precision}. Use f64, or run with a lower --remap-threshold."
            )
    # Fluid that leaves a wall amplifies round-off, and may leave it on the image's side.
    return np.array(state.model.domain.fold(*positions)), jacobians


def backward(state: State, points: Array, submaps: Iterable[int | None]) -> Array:
    positions, submaps = np.empty(points.shape), list(submaps)
    for place, walk in _walks(state, points):
        for index in submaps:
            table = _submap(state, index).tables[0]
            walk.move(table)
        positions[:, place] = walk.positions()
    return np.array(state.model.domain.fold(*positions))


@dataclass
class Parcels:
    """Points of the fluid, known by where they were when one of the submaps began."""

    labels: Array
    submap: int

    @classmethod
    def placed(cls, state: State, points: Array) -> "Parcels":
        labels = state.backend.ranks.in_shares(lambda own: backward(state, own, [None]), points)
        return cls(labels, state.stack.finished)

    def positions(self, state: State) -> Array:
        """Unwrapped, at the state's time, which may be before or after the last."""
        finished, in_shares = state.stack.finished, state.backend.ranks.in_shares
        later, earlier = range(self.submap, finished), range(finished, self.submap)[::-1]
        if later:
            self.labels = in_shares(lambda own: forward(state, own, later)[0], self.labels)
        elif earlier:
            self.labels = in_shares(lambda own: backward(state, own, earlier), self.labels)
        self.submap = finished
        return in_shares(lambda own: forward(state, own, [None])[0], self.labels)


def _submap(state: State, index: int | None) -> Submap:
    return state.stack.head if index is None else state.stack.submap(index)


def _walks(state: State, points: Array) -> Iterator[tuple[slice, Walk]]:
    state.backend.check_alive()
    state.require_maps("following the fluid")
    count = points.shape[1]
    walk = Walk(state.backend, inversion.SUMS_NEEDED, min(count, BATCH), state.model.origin)
    for place in state.backend.ranks.batches(count, BATCH):
        walk.start_at(points[:, place])
        yield place, walk
