"""Where fluid goes: the stack's submaps, inverted, oldest first."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..errors import RunError
from ..grid import Array
from ..maps import inversion
from ..maps.submap import Submap
from ..maps.walk import Walk

if TYPE_CHECKING:
    from .evaluation import Evaluator

Numbers = Sequence[int | None]  # of submaps in the store; None is the head
BATCH = 2**20  # points: they share the work on each submap's approximate inverse


def forward(
    evaluator: "Evaluator", flow: str, points: Array, submaps: Numbers
) -> tuple[Array, Array]:
    """The positions and Jacobians of a rank's `points[axis, n]` after these of a flow's submaps."""
    positions = np.empty(points.shape)
    jacobians = np.empty((len(points) ** 2, points.shape[1]), evaluator.backend.dtype)
    for place, walk in _walks(evaluator, flow, points):
        for submap in (_submap(evaluator, flow, number) for number in submaps):
            table = submap.tables[0]
            is_many = evaluator.backend.ranks.sum(points[0, place].size) > 4 * table.grid.points
            inversion.invert(walk, table, inversion.approximate_inverse(table) if is_many else None)
        positions[:, place], jacobians[:, place] = walk.positions(), walk.jacobian()
        failed = (walk.sums(inversion.FAILURES)[0] > 0) | ~np.isfinite(positions[:, place]).all(0)
        if failed.any():
            first = ", ".join(f"{at:g}" for at in points[:, place][:, failed.argmax()])
            raise RunError(
                f"at t = {evaluator.time:g} the map cannot be inverted for {failed.sum()} "
                f"point(s), the first from ({first}): a submap is folded there, or too stretched "
                f"for {evaluator.backend.precision}. Use f64, or run with a lower --map-tolerance."
            )
    return np.array(evaluator.problem.transports[flow].domain.clip(*positions)), jacobians


def backward(evaluator: "Evaluator", flow: str, points: Array, submaps: Numbers) -> Array:
    positions = np.empty(points.shape)
    for place, walk in _walks(evaluator, flow, points):
        for number in submaps:
            walk.move(_submap(evaluator, flow, number).tables[0])
        positions[:, place] = walk.positions()
    return np.array(evaluator.problem.transports[flow].domain.clip(*positions))


@dataclass
class Parcels:
    """Points of the fluid, known by where they were at the end of some of a flow's submaps."""

    labels: Array
    passed: tuple[int, ...]  # those submaps
    flow: str

    @classmethod
    def placed(cls, evaluator: "Evaluator", points: Array, flow: str | None = None) -> "Parcels":
        name, in_shares = (
            evaluator.model.catalogue.named_flow(flow),
            evaluator.backend.ranks.in_shares,
        )
        labels = in_shares(lambda own: backward(evaluator, name, own, [None]), points)
        return cls(labels, evaluator.state.flows[name].stack.finished, name)

    def positions(self, evaluator: "Evaluator") -> Array:
        """Unwrapped, at the state's time, which may be before or after the last."""
        flow, in_shares = self.flow, evaluator.backend.ranks.in_shares
        finished = evaluator.state.flows[flow].stack.finished
        if later := finished[len(self.passed) :]:
            self.labels = in_shares(
                lambda own: forward(evaluator, flow, own, later)[0], self.labels
            )
        elif earlier := self.passed[len(finished) :][::-1]:
            self.labels = in_shares(
                lambda own: backward(evaluator, flow, own, earlier), self.labels
            )
        self.passed = finished
        return in_shares(lambda own: forward(evaluator, flow, own, [None])[0], self.labels)


def _submap(evaluator: "Evaluator", flow: str, number: int | None) -> Submap:
    head = evaluator.state.flows[flow].stack.head
    return head if number is None else evaluator.problem.store.get(number, head.layout)


def _walks(evaluator: "Evaluator", flow: str, points: Array) -> Iterator[tuple[slice, Walk]]:
    backend, count = evaluator.backend, points.shape[1]
    backend.check_alive()
    evaluator.require_maps("following the fluid")
    origin = evaluator.problem.transports[flow].domain.origin
    walk = Walk(backend, inversion.SUMS_NEEDED, min(count, BATCH), origin)
    for place in backend.ranks.batches(count, BATCH):
        walk.start_at(points[:, place])
        yield place, walk
