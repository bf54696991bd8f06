"""The kernels of a walk.

A point's channels are its position X; the derivatives of X with respect to where the point started,
first the Jacobian by rows and then the `curvatures`; and the sums.
"""

import functools
from collections.abc import Sequence
from typing import Any

from ..device.launcher import quick_launch
from ..device.runtime import Buffer, Input, Output, Static, builder, entries, local, ti
from ..spectral.biot_savart import tensor_pairs
from .interpolation import Kind, interpolator, node_of
from .jets import along, bend, terms_at, terms_up_to, total

BLOCK = 128
_CYCLES = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def curvatures(dimension: int) -> list[list[tuple[int, int]]]:
    """Each is a sum of second derivatives. A plane needs only Δ; a curl in space needs them all."""
    return [[(0, 0), (1, 1)]] if dimension == 2 else [[pair] for pair in tensor_pairs(dimension)]


def derivative_channels(dimension: int, order: int) -> int:
    return dimension * (dimension + (order == 2) * len(curvatures(dimension)))


def first_sum(dimension: int) -> int:
    return dimension + derivative_channels(dimension, 2)


@ti.func
def batches(state: Static, count: int) -> Any:
    return (count + state[0, 0].n - 1) // state[0, 0].n


@ti.func
def channels(state: Static, batch: int, first: Static, count: Static) -> Any:
    return ti.Matrix.rows([state[batch, first + k] for k in ti.static(range(count))])


@quick_launch
@ti.kernel
def write(values: Input, state: Buffer):
    ti.loop_config(block_dim=512)
    for n in range(values.shape[1]):
        lanes = ti.static(state[0, 0].n)
        for channel in range(values.shape[0]):
            state[n // lanes, channel][n % lanes] = values[channel, n]


@quick_launch
@ti.kernel
def read(state: Buffer, first: int, values: Output):
    ti.loop_config(block_dim=512)
    for n in range(values.shape[1]):
        lanes = ti.static(state[0, 0].n)
        for channel in range(values.shape[0]):
            values[channel, n] = state[n // lanes, first + channel][n % lanes]


@functools.cache
def seed_kernel(real: Any, dimension: int) -> Any:
    counts: Any = ti.types.vector(dimension, ti.i32)
    point: Any = ti.types.vector(dimension, real)
    square: Any = ti.types.matrix(dimension, dimension, real)

    @quick_launch
    @ti.kernel
    def seed(
        state: Buffer, count: int, corner: point, steps: square, first_line: int, cells: counts
    ):
        ti.loop_config(block_dim=512)
        for batch in range(batches(state, count)):
            lanes, length = ti.static(state[0, 0].n), cells[dimension - 1]
            for channel in range(state.shape[1]):
                state[batch, channel] = 0
            for axis in ti.static(range(dimension)):
                state[batch, dimension + axis * (dimension + 1)] = 1
            for p in range(lanes):
                n = batch * lanes + p
                node = corner + steps @ node_of(first_line + n // length, n % length, cells)
                for axis in ti.static(range(dimension)):
                    state[batch, axis][p] = node[axis]

    return seed


@functools.cache
def cross_kernel(kind: Kind, used: int, lead: int, order: int, is_potential: bool) -> Any:
    """Adds a table's first `lead` components to the position, and the rest of `used` to sums."""
    real: Any = kind.real
    _, lanes, dimension, _, width = kind
    counts: Any = kind.counts
    point: Any = kind.point
    jets = interpolator(kind, used, order)
    weights: Any = ti.types.vector(used, real)
    terms, carried = len(terms_up_to(order, dimension)), derivative_channels(dimension, order)

    @quick_launch
    @ti.kernel
    def cross(
        state: Buffer,
        count: int,
        data: Buffer,
        cells: counts,
        scale: point,
        to: int,
        w: weights,
        mean: point,
    ):
        ti.loop_config(block_dim=BLOCK)
        for batch in range(batches(state, count)):
            points = channels(state, batch, 0, dimension)
            jet = jets(data, width, 0, cells, scale, points, count - batch * lanes)
            for c in ti.static(range(lead if is_potential else used)):
                channel = c if ti.static(c < lead) else to + c - lead
                state[batch, channel] = state[batch, channel] + w[c] * jet[c, :]  # `+=` is atomic
            if ti.static(order):
                known = channels(state, batch, dimension, carried)
                gains = ti.Matrix.zero(real, order * dimension, lanes)
                for p in range(lanes):
                    here, of_map = terms_at(jet, p, terms), known[:, p]
                    if ti.static(is_potential):
                        gains[:, p] = _pulled_vector(here, of_map, w[lead], mean)
                    if ti.static(lead):
                        known[:, p] += _gained_derivatives(here, of_map, dimension)
                for k in ti.static(range(gains.n * is_potential)):
                    state[batch, to + k] = state[batch, to + k] + gains[k, :]
                for k in ti.static(range(carried if lead else 0)):
                    state[batch, dimension + k] = known[k, :]

    return cross


@functools.cache
def gather_kernel(kind: Kind, order: int) -> Any:
    """One compiled kernel serves any component of a table of any width."""
    real: Any = kind.real
    _, lanes, dimension, _, _ = kind
    counts: Any = kind.counts
    point: Any = kind.point
    jets = interpolator(kind, 1, order)
    terms, carried = len(terms_up_to(order, dimension)), derivative_channels(dimension, order)

    @quick_launch
    @ti.kernel
    def gather(
        state: Buffer,
        count: int,
        data: Buffer,
        cells: counts,
        scale: point,
        width: int,
        component: int,
        to: int,
        weight: real,
        slope: point,
    ):
        ti.loop_config(block_dim=BLOCK)
        for batch in range(batches(state, count)):
            points = channels(state, batch, 0, dimension)
            jet = weight * jets(data, width, component, cells, scale, points, count - batch * lanes)
            if ti.static(order):
                known = channels(state, batch, dimension, carried)
                for p in range(lanes):
                    jet[1 : 1 + dimension, p] += slope
                    here, of_map = terms_at(jet, p, terms), known[:, p]
                    jet[: 1 + dimension, p] = _gradient_and_laplacian(here, of_map, dimension)
            for k in ti.static(range(1 + dimension if order else 1)):
                state[batch, to + k] = state[batch, to + k] + jet[k, :]

    return gather


def _columns(of_map: Any, dimension: int) -> tuple[list[Any], list[Any]]:
    """The derivative of X along each axis, and each curvature of X that is carried."""
    known = entries(of_map)
    slopes = [known[axis : dimension**2 : dimension] for axis in range(dimension)]
    return slopes, [known[n : n + dimension] for n in range(dimension**2, len(known), dimension)]


def _composed(jet: Sequence[Any], of_map: Any, dimension: int) -> tuple[list[Any], list[Any]]:
    """The same derivatives of `table ∘ X`, each as a list of its components."""
    slopes, bends = _columns(of_map, dimension)
    seconds = (
        local(along(jet, of_x) + bend(jet, [(slopes[i], slopes[j]) for i, j in pairs]))
        for of_x, pairs in zip(bends, curvatures(dimension), strict=False)
    )
    return [entries(along(jet, slope)) for slope in slopes], list(map(entries, seconds))


@builder
def _gained_derivatives(jet: Sequence[Any], of_map: Any, dimension: int) -> Any:
    """What a displacement adds to the channels of X's derivatives."""
    slopes, bends = _composed(jet, of_map, dimension)
    jacobian = [slope[a] for a in range(dimension) for slope in slopes]
    return ti.Vector(jacobian + [entry for second in bends for entry in second[:dimension]])


@builder
def _gradient_and_laplacian(jet: Sequence[Any], of_map: Any, dimension: int) -> Any:
    slopes, bends = _composed(jet, of_map, dimension)
    seconds = zip(bends, curvatures(dimension), strict=True)
    laplacian = total([second[0] for second, ((i, j), *_) in seconds if i == j])
    return ti.Vector([*(slope[0] for slope in slopes), laplacian])


@builder
def _pulled_vector(jet: Sequence[Any], of_map: Any, weight: Any, mean: Any) -> Any:
    """B = adj(∇X) b∘X for b = mean + weight ∇×A, where A is the jet's last three components.

    If the curvatures are carried, ∇×B follows.
    """
    slopes, bends = ([local(ti.Vector(c)) for c in columns] for columns in _columns(of_map, 3))
    potential = dict(zip(terms_up_to(2, 3), (entries(term)[-3:] for term in jet), strict=False))

    def curl(*axes: int) -> Any:
        """Of A, differentiated along these axes."""
        slope = [potential[tuple(sorted((axis, *axes)))] for axis in range(3)]
        return local(weight * ti.Vector([slope[j][k] - slope[k][j] for _, j, k in _CYCLES]))

    b, areas = local(mean + curl()), [_cross(slopes[j], slopes[k]) for _, j, k in _CYCLES]
    field = [_dot(b, area) for area in areas]
    if not bends:
        return ti.Vector(field)
    gradient, second = [b, *map(curl, range(3))], dict(zip(tensor_pairs(3), bends, strict=True))

    def derivative(component: int, axis: int) -> Any:
        _, j, k = _CYCLES[component]
        of_j, of_k = (second[min(n, axis), max(n, axis)] for n in (j, k))
        turning = local(_cross(of_j, slopes[k]) + _cross(slopes[j], of_k))
        return _dot(along(gradient, entries(slopes[axis])), areas[component]) + _dot(b, turning)

    return ti.Vector(field + [derivative(k, j) - derivative(j, k) for _, j, k in _CYCLES])


def _cross(one: Any, other: Any) -> Any:
    a, b = entries(one), entries(other)
    return local(ti.Vector([a[j] * b[k] - a[k] * b[j] for _, j, k in _CYCLES]))


def _dot(one: Any, other: Any) -> Any:
    return total(entries(local(one * other)))
