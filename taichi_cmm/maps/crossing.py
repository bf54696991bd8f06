"""The kernels of a walk.

A point's channels are its position X; the derivatives of X with respect to where the point started,
first the Jacobian by rows and then the `curvatures`; and the sums.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..device.code import (
    Memory,
    Number,
    Value,
    loop,
    minimum,
    plain_loop,
    tensor,
    trace,
    variable,
    vector,
    where,
    zeros,
)
from ..device.launcher import Buffer, Group, Input, Integer, Output, Real, kernel
from ..grid import Array, Grid
from .batches import batches, node_of
from .jets import CYCLES, Tensor, along, bend, cross, symmetric, terms_up_to

ENDLESS = 1e37  # a position along a periodic axis that none reaches


def curvatures(dimension: int) -> list[list[tuple[int, ...]]]:
    """Each is a sum of second derivatives. A plane needs only Δ; a curl in space needs them all."""
    return [[(0, 0), (1, 1)]] if dimension == 2 else [[pair] for pair in terms_up_to(2, 3)[4:]]


def derivative_channels(dimension: int, order: int) -> int:
    return dimension * (dimension + (order == 2) * len(curvatures(dimension)))


def first_sum(dimension: int) -> int:
    return dimension + derivative_channels(dimension, 2)


class Points(NamedTuple):
    """How kernels take a walk. Its data is [batch, channel, lane]."""

    data: Buffer
    channels: Integer
    number: Integer
    run: Integer  # points of a task

    def batches(self, task: Value) -> Iterator["Batch"]:
        start = task * self.run
        for offset, count in batches(minimum(self.number - start, self.run)):
            yield Batch(self, start + offset, count)


class Batch(NamedTuple):
    points: Points
    first: Value
    used: Value  # lanes

    def get(self, channel: Number, count: int) -> Tensor:
        return tensor(count, lambda n: self.points.data.load(self._place(channel + n), trace.lanes))

    def put(self, channel: Number, values: Tensor) -> None:
        for n, value in enumerate(values):
            self.points.data.store(self._place(channel + n), value)

    def add(self, channel: Number, values: Tensor) -> None:
        self.put(channel, self.get(channel, len(values)) + values)

    def _place(self, channel: Number) -> Value:
        return self.first * self.points.channels + channel * trace.lanes


@kernel
def write(task: Value, points: Group, values: Input, channels: Integer) -> None:
    for batch in points.batches(task):
        for channel in loop(channels):
            numbers = zeros(trace.lanes)
            for p in plain_loop(batch.used):
                numbers.lane(p).set(values.at(channel * points.number + batch.first + p))
            batch.put(channel, [numbers])


@kernel
def read(task: Value, points: Group, first: Integer, channels: Integer, values: Output) -> None:
    for batch in points.batches(task):
        for channel in loop(channels):
            place = channel * points.number + batch.first
            values.store(place, batch.get(first + channel, 1)[0], batch.used)


@kernel
def take(task: Value, points: Group, slots: Input, records: Output) -> None:
    for in_walk, in_record in _records(task, points, slots):
        records.at(in_record).set(points.data.at(in_walk))


@kernel
def put(task: Value, points: Group, slots: Input, records: Input) -> None:
    for in_walk, in_record in _records(task, points, slots):
        points.data.at(in_walk).set(records.at(in_record))


def _records(task: Value, points: Points, slots: Memory) -> Iterator[tuple[Value, Value]]:
    """A kernel's loop over the numbers of some points: in the walk, and as [point, channel]."""
    first = task * points.run
    for n in loop(minimum(points.number - first, points.run)):
        slot = variable(slots.at(first + n))
        lane = slot % trace.lanes
        start, record = (slot - lane) * points.channels + lane, (first + n) * points.channels
        for channel in plain_loop(points.channels):
            yield start + channel * trace.lanes, record + channel


@kernel
def seed(
    task: Value, points: Group, corner: Real, steps: Real, first_line: Integer, cells: Integer
) -> None:
    dimension = len(corner)
    for batch in points.batches(task):
        for channel in loop(points.channels):
            batch.put(channel, [zeros(trace.lanes)])
        for axis in range(dimension):
            batch.put(dimension + axis * (dimension + 1), [vector([1] * trace.lanes)])
        indices = tensor(dimension, lambda _: zeros(trace.lanes))
        for p in loop(batch.used):
            n = batch.first + p
            node = node_of(first_line + n // cells[-1], n % cells[-1], cells)
            for lanes, index in zip(indices, node, strict=True):
                lanes.lane(p).set(index.cast(trace.real))
        batch.put(0, corner + steps @ indices)


def bounds(grid: Grid) -> Array:
    """[least or most, axis] of a position."""
    is_walled = np.isin(range(grid.dimension), grid.walls)
    return np.where(is_walled, np.outer([0, 1], grid.size), [[-ENDLESS], [ENDLESS]])


@kernel
def confine(task: Value, points: Group, ends: Real, slack: Real) -> None:
    """Puts on a wall what is beyond it, or within `slack` of it. Where fluid leaves a wall, it
    would soon carry off a point that round-off has moved."""
    for batch in points.batches(task):
        parts = zip(batch.get(0, len(slack)), *ends, slack, strict=True)
        batch.put(0, [where(at < a + s, a, where(at > b - s, b, at)) for at, a, b, s in parts])


@kernel
def crossed(
    task: Value,
    points: Group,
    table: Group,
    lead: int,
    order: int,
    is_potential: bool,
    to: Integer,
    weights: Real,
    mean: Real,
) -> None:
    """Adds a table's first `lead` components to the position. Those that follow go to the sums
    from `to` on, as far as they have `weights`."""
    dimension = len(mean)
    for batch in points.batches(task):
        position = batch.get(0, dimension)
        jet = table.jets(position, batch.used, order, range(len(weights)))
        batch.put(0, position[:lead] + jet[0, :lead])
        known = batch.get(dimension, derivative_channels(dimension, order)) if order else None
        if is_potential:
            batch.add(to, _pulled_vector(jet[:, -3:], known, weights[lead], mean))
        else:
            batch.add(to, weights[lead:] * jet[0, lead:])
        if order and lead:
            slopes, bends = _composed(jet[:, :dimension], known, dimension)
            batch.put(dimension, known + np.array([*slopes.T.ravel(), *bends.ravel()]))


@kernel
def gather(
    task: Value,
    points: Group,
    table: Group,
    component: int,
    order: int,
    to: Integer,
    weight: Real,
    slope: Real,
) -> None:
    """Adds one component's value to a sum; or at order 2, its gradient and Δ."""
    dimension, only = len(slope), range(component, component + 1)
    for batch in points.batches(task):
        jet = weight * table.jets(batch.get(0, dimension), batch.used, order, only)
        if not order:
            batch.add(to, jet[0])
            continue
        jet[1 : 1 + dimension, 0] += slope
        known = batch.get(dimension, derivative_channels(dimension, order))
        slopes, bends = _composed(jet, known, dimension)
        seconds = zip(bends[:, 0], curvatures(dimension), strict=True)
        laplacian = sum(second for second, ((i, j), *_) in seconds if i == j)
        batch.add(to, np.array([*slopes[:, 0], laplacian]))


def _columns(of_map: Tensor, dimension: int) -> tuple[Tensor, Tensor]:
    """The derivative of X along each axis, and each curvature of X that is carried."""
    rows = of_map.reshape(-1, dimension)
    return rows[:dimension].T, rows[dimension:]


def _composed(jet: Tensor, of_map: Tensor, dimension: int) -> tuple[Tensor, Tensor]:
    """The same derivatives of `table ∘ X`."""
    slopes, bends = _columns(of_map, dimension)
    seconds = [
        along(jet, of_x) + bend(jet, [(slopes[i], slopes[j]) for i, j in pairs])
        for of_x, pairs in zip(bends, curvatures(dimension), strict=False)
    ]
    return np.array([along(jet, slope) for slope in slopes]), np.array(seconds)


def _pulled_vector(jet: Tensor, of_map: Tensor, weight: Value, mean: Tensor) -> Tensor:
    """B = adj(∇X) b∘X for b = mean + weight ∇×A. If the curvatures are carried, ∇×B follows."""
    slopes, bends = _columns(of_map, 3)

    def curl(gradient: Tensor) -> Tensor:
        return weight * np.array([gradient[j, k] - gradient[k, j] for _, j, k in CYCLES])

    b, areas = mean + curl(jet[1:4]), np.array([cross(slopes[j], slopes[k]) for _, j, k in CYCLES])
    if not len(bends):
        return areas @ b
    hessians = np.stack([symmetric(column, 3) for column in jet[4:].T], -1)
    second = np.stack([symmetric(column, 3) for column in bends.T], -1)
    gradient = slopes @ np.array([curl(hessian) for hessian in hessians])

    def derivative(component: int, axis: int) -> Value:
        _, j, k = CYCLES[component]
        turning = cross(second[j, axis], slopes[k]) + cross(slopes[j], second[k, axis])
        return gradient[axis] @ areas[component] + b @ turning

    return np.array([*areas @ b, *(derivative(k, j) - derivative(j, k) for _, j, k in CYCLES)])
