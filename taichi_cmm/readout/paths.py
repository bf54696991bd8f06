"""Where fluid goes, or has come from, between two times of a run.

A stack maps its own time back to the start of each of its submaps. So a path crosses the head of
the time at which it begins, passes the finished submaps between, and undoes the other time's head.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import RunError
from ..grid import Array
from ..maps import inversion
from ..maps.stack import Stack
from ..maps.submap import Submap
from ..maps.walk import Walk
from ..solver.state import State

if TYPE_CHECKING:
    from .evaluation import Evaluator

BATCH = 2**20  # points: they share the work on each submap's approximate inverse


class Since(NamedTuple):
    """The start of a window of time, with each flow's stack as it was then."""

    time: float = 0.0
    stacks: Mapping[str, Stack] = {}

    @classmethod
    def of(cls, state: State) -> "Since":
        return cls(state.time, {name: moved.stack for name, moved in state.flows.items()})


class Leg(NamedTuple):
    submap: Submap | int  # a finished one by its number in the store
    is_inverted: bool
    is_within: bool = True  # whether it ends within the window. Only there can fluid have left


def legs(now: Stack, since: Since, flow: str, is_forward: bool) -> list[Leg]:
    then = since.stacks.get(flow)
    between: list[Submap | int] = [*now.finished[len(then.finished) if then else 0 :], now.head]
    partial = [then.head] if then and then.head.start < since.time else []
    if is_forward:
        return [Leg(s, False, False) for s in partial] + [Leg(s, True) for s in between]
    first, *others = between
    crossed = [*(Leg(s, False) for s in others[::-1]), Leg(first, False, not partial)]
    return crossed + [Leg(s, True) for s in partial]


def follow(
    evaluator: "Evaluator", flow: str, points: Array, way: Sequence[Leg], order: int = 0
) -> tuple[Array, Array]:
    """The positions of a rank's `points[axis, n]` after these legs, and at order 1 the Jacobians.

    They are NaN for fluid that was beyond an open edge at the end of a leg.
    """
    domain, head = evaluator.model.catalogue.box_of(flow), evaluator.state.flows[flow].stack.head
    is_inverting, coast = any(leg.is_inverted for leg in way), evaluator.model.coast
    positions = np.full(points.shape, np.nan)
    entries = order * len(points) ** 2
    jacobians = np.full((entries, points.shape[1]), np.nan, evaluator.backend.dtype)
    for which, walk in _walks(evaluator, flow, points, is_inverting):
        (is_lost, is_failed), failures = np.zeros((2, len(which)), bool), np.zeros(len(which))
        for submap, is_inverted, is_within in way:
            if isinstance(submap, int):
                submap = evaluator.problem.store.get(submap, head.layout)
            if is_inverted:
                _invert(walk, submap, evaluator.backend.ranks.sum(len(which)))
            else:
                walk.move(submap.tables[0], order)
            if is_within and domain.open:
                is_lost |= domain.is_outside(*walk.positions())
            if is_inverted and coast:  # a submap may fold a little there, and the nearest serves
                failures, before = walk.sums(inversion.FAILURES)[0], failures
                if evaluator.backend.ranks.max((is_new := failures > before).any()):
                    is_failed[is_new] |= ~coast.is_near([*walk.positions()[:, is_new]])
        ends = walk.positions()
        if is_inverting and not coast:
            is_failed = (walk.sums(inversion.FAILURES)[0] > 0) | ~np.isfinite(ends).all(0)
        if (is_failed := is_failed & ~is_lost).any():
            first = ", ".join(f"{at:g}" for at in points[:, which[is_failed.argmax()]])
            raise RunError(
                f"at t = {evaluator.time:g} the map cannot be inverted for {is_failed.sum()} "
                f"point(s), the first from ({first}): a submap is folded there, or too stretched "
                f"for {evaluator.backend.precision}. Use f64, or run with a lower --map-tolerance."
            )
        place = _as_slice(which)
        positions[:, place] = np.where(is_lost, np.nan, domain.clip(*ends))
        if order:
            jacobians[:, place] = np.where(is_lost, np.nan, walk.jacobian())
    return positions, jacobians


def map_field(evaluator: "Evaluator", flow: str, points: Array, is_forward: bool) -> Array:
    way = legs(evaluator.state.flows[flow].stack, evaluator.since, flow, is_forward)
    return _at_sea(evaluator, follow(evaluator, flow, points, way)[0])


def exponent(evaluator: "Evaluator", flow: str, points: Array, is_forward: bool) -> Array:
    """Of the greatest stretching, in true distances."""
    way = legs(evaluator.state.flows[flow].stack, evaluator.since, flow, is_forward)
    ends, jacobians = follow(evaluator, flow, points, way, order=1)
    if evaluator.model.domain.is_spherical:
        shrunk, before = np.cos(np.radians(ends[1])), np.cos(np.radians(points[1]))
        jacobians[:2] *= shrunk
        jacobians[::2] /= before
    with np.errstate(all="ignore"):  # the caller checks it
        return log_stretching(jacobians) / (evaluator.time - evaluator.since.time or 1)


def log_stretching(jacobian: Array) -> Array:
    """The logarithm of the largest singular value."""
    if len(jacobian) == 9:
        scale = np.abs(jacobian).max(0)
        matrices = np.nan_to_num(jacobian / scale).T.reshape(-1, 3, 3)
        return np.log(scale) + np.log(np.linalg.eigvalsh(matrices @ matrices.mT)[:, -1]) / 2
    a, b, c, d = jacobian
    return np.log((np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2)


@dataclass
class Parcels:
    """Points of the fluid, known by where they were at the end of some of a flow's submaps.

    One that is placed on land, or has left through an open edge, is NaN from then on.
    """

    labels: Array
    passed: tuple[int, ...]  # those submaps
    flow: str

    @classmethod
    def placed(cls, evaluator: "Evaluator", points: Array, flow: str | None = None) -> "Parcels":
        name = evaluator.model.catalogue.named_flow(flow)
        stack = evaluator.state.flows[name].stack
        fluid = np.where(evaluator.is_void(*points), np.nan, points)
        labels = _shared(evaluator, name, fluid, [Leg(stack.head, False, False)])
        return cls(labels, stack.finished, name)

    def positions(self, evaluator: "Evaluator") -> Array:
        """Unwrapped, at the state's time, which may be before or after the last."""
        stack = evaluator.state.flows[self.flow].stack
        earlier = self.passed[len(stack.finished) :]
        way = [Leg(number, True) for number in stack.finished[len(self.passed) :]]
        way += [Leg(number, False, number != earlier[0]) for number in earlier[::-1]]
        labels = _shared(evaluator, self.flow, self.labels, way) if way else self.labels
        found = _shared(evaluator, self.flow, labels, [Leg(stack.head, True)])
        self.labels, self.passed = np.where(np.isnan(found), np.nan, labels), stack.finished
        return _at_sea(evaluator, found)


def _shared(evaluator: "Evaluator", flow: str, points: Array, way: Sequence[Leg]) -> Array:
    """For points that all ranks have."""
    return evaluator.backend.ranks.in_shares(
        lambda own: follow(evaluator, flow, own, way)[0], points
    )


def _at_sea(evaluator: "Evaluator", points: Array) -> Array:
    return coast.at_sea(points) if (coast := evaluator.model.coast) else points


def _invert(walk: Walk, submap: Submap, count: int) -> None:
    table = submap.tables[0]
    is_many = count > 4 * table.grid.points
    inversion.invert(walk, table, inversion.approximate_inverse(table) if is_many else None)


def _as_slice(indices: Array) -> Array | slice:
    """If they follow one another, which is far quicker."""
    is_whole = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_whole else indices


def _walks(
    evaluator: "Evaluator", flow: str, points: Array, is_inverting: bool
) -> Iterator[tuple[Array, Walk]]:
    """Batches of those points that are not NaN, each with their numbers."""
    backend, pullback = evaluator.backend, evaluator.problem.pullbacks[flow]
    backend.check_alive()
    evaluator.require_maps("following the fluid")
    known, walk = np.flatnonzero(~np.isnan(points[0])), None
    if is_inverting:
        about = inversion.SUMS_NEEDED, min(len(known), BATCH), pullback.transport.domain.origin
        walk = Walk(backend, *about)
    for place in backend.ranks.batches(len(known), BATCH if walk else pullback.batch):
        own = walk or pullback.started(lambda _: None, 0)
        own.start_at(points[:, _as_slice(known[place])])
        yield known[place], own
