"""Sine and cosine series along one walled axis, with the *tails* that the walls give them.

A smooth field's amplitudes do not die out, as they do in a periodic box. They fall as powers of the
mode's number n: 1/n if a sine series has a value on a wall, 1/n² if a cosine series has a slope
there, and so on. A series that is cut short rings, and its sum on the wall is wrong.

So a spectrum holds the true amplitudes of its modes, and is taken to go on beyond them with the
powers that fit its last modes best. That is Eckhoff's method. Even and odd n have their own powers,
which are the sum and the difference of the two walls'. A field whose mirror image is smooth has
nothing in its last modes, and so has no tail.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..grid import Array
from .parity import FREE, MIRRORED, TANGENT

POWERS = {-FREE: (1, 3), -TANGENT: (3, 5), FREE: (2, 4), TANGENT: (2, 4)}  # of 1/n, by parity
FEWEST = (6, 15)  # modes, from which the first power can be told, and the second
FITTED = 0.5  # of the modes: the tail is fitted from here on
SURE = 0.6  # of the modes
DENSE = 128  # cells, up to which a transform is quickest as a matrix
BLOCK = 2**17  # products that are summed at a time: BLAS then wakes no threads


class Tail(NamedTuple):
    """Its *amplitudes* are `fit @ modes`, and it adds `shapes @ amplitudes` to a transform."""

    fit: Array
    shapes: Array


@functools.lru_cache(64)
def within(last: int, parity: int) -> Tail:
    """The tail of the modes up to `last`, as a part of those modes themselves."""
    powers, numbers = _powers(last, parity), np.arange(last + 1)
    shapes = _shapes(numbers, powers, last)
    if abs(parity) > MIRRORED:  # its last modes are nothing but the tail
        return Tail(_least_squares(shapes, numbers > last - shapes.shape[1]), shapes)
    return Tail(_fit(last, powers, powers), shapes)


@functools.lru_cache(64)
def beyond(last: int, parity: int, cells: int) -> Tail:
    """That tail, as all that the nodes of a grid have of it beyond those modes."""
    powers, numbers = _powers(last, parity), np.arange(cells + 1)
    shapes = _shapes(numbers, powers, last) * (numbers > last)[:, None]
    shapes[-1] *= parity > 0
    return Tail(within(last, parity).fit, shapes + _aliases(cells, powers, last))


@functools.lru_cache(64)
def aliased(cells: int, parity: int) -> Tail:
    """What must be added to a `transform` of values for their true amplitudes."""
    last, is_odd = cells - 1, parity < 0 and parity != -MIRRORED
    own = _powers(last, parity)
    fitted = tuple(power for power in own if power > 1)
    powers = (1,) * is_odd + fitted
    aliases, fit = _aliases(cells, powers, last), np.pad(_fit(last, fitted, own), ((0, 0), (0, 1)))
    known = np.zeros((2 * is_odd, cells + 1))
    if is_odd:  # the values on the walls need no fit
        known[:, [0, -1]] = np.linalg.inv(aliases[[0, -1], :2])
        fit = fit - fit @ (aliases[:, :2] + _shapes(np.arange(cells + 1), (1,), last)) @ known
    fit = np.linalg.solve(np.eye(len(fit)) + fit @ aliases[:, len(known) :], fit)
    return Tail(np.vstack([known, fit]), -aliases)


@functools.lru_cache(64)
def _of_samples(cells: int, parity: int, last: int) -> Tail:
    """Like `aliased`, but fitted to all that the nodes have beyond the modes that are sure."""
    powers, numbers = _powers(last, parity), np.arange(cells + 1)
    shapes, aliases = _shapes(numbers, powers, last), _aliases(cells, powers, last)
    window = (1 - np.exp(-((numbers / (SURE * (last + 1))) ** 8))) * np.sqrt(_counts(cells))
    if parity < 0:
        shapes[-1], window[[0, -1]] = 0, (2 * cells) ** -0.5
    is_last = numbers[:, None] > last - shapes.shape[1]
    return Tail(_least_squares(shapes + aliases, window), np.where(is_last, shapes, -aliases))


def transform(values: Array, axis: int, parity: int, is_back: bool = False) -> Array:
    """In place, between the nodes from wall to wall, and as many amplitudes of cos or sin, halved
    but for the first and the last. A sine series has none of those two, and keeps the walls' values
    there."""
    lines = values if parity > 0 else values[along(axis, slice(1, -1))]
    by, norm = scipy.fft.dct if parity > 0 else scipy.fft.dst, "backward" if is_back else "forward"
    result = by(lines, 1, axis=axis, norm=norm, overwrite_x=True)
    if not np.may_share_memory(result, lines):
        lines[...] = result
    return values


def forward(values: Array, axis: int, parity: int, last: int) -> Array:
    """The true amplitudes of the modes up to `last`. It uses the values up."""
    if (cells := values.shape[axis] - 1) <= DENSE:
        return product(_matrix(_forward, cells + 1, parity, last), values, axis)
    return _forward(values, axis, parity, last)


def inverse(modes: Array, axis: int, parity: int, cells: int) -> Array:
    if cells <= DENSE:
        return product(_matrix(_inverse, modes.shape[axis], parity, cells), modes, axis)
    return _inverse(modes, axis, parity, cells)


@functools.lru_cache(64)
def _matrix(transform: Callable[..., Array], count: int, parity: int, other: int) -> Array:
    return transform(np.eye(count), 0, parity, other)


def _forward(values: Array, axis: int, parity: int, last: int) -> Array:
    whole, cells = transform(values, axis, parity), values.shape[axis] - 1
    tail = _of_samples(cells, parity, last) if abs(parity) > MIRRORED else aliased(cells, parity)
    modes = product(tail.shapes[: last + 1], product(tail.fit, whole, axis), axis)
    kept = along(axis, slice(last + 1 - len(tail.fit) * (abs(parity) > MIRRORED)))
    modes[kept] += whole[kept]
    if parity < 0:
        modes[along(axis, 0)] = 0
    return modes


def _inverse(modes: Array, axis: int, parity: int, cells: int) -> Array:
    count, first = modes.shape[axis], int(parity < 0)
    tail = beyond(count - 1, parity, cells)
    whole = product(tail.shapes, product(tail.fit, modes, axis), axis)
    whole[along(axis, slice(first, count))] += modes[along(axis, slice(first, None))]
    return transform(whole, axis, parity, is_back=True)


@functools.lru_cache(16)
def weights(cells: int) -> Array:
    """Of the nodes from wall to wall, in a field's mean."""
    tail, counted = aliased(cells, FREE), _counts(cells)
    modes = np.eye(1, cells + 1)[0] + tail.shapes[0] @ tail.fit
    return np.asarray(counted * transform(modes / counted, 0, FREE))


@functools.lru_cache(16)
def on_walls(last: int) -> Array:
    """[even or odd n, mode]: a cosine series is their sum on the near wall, and their difference on
    the far one."""
    tail, numbers = beyond(last, FREE, last + 1), np.arange(last + 2)
    sums = _counts(last + 1) * (numbers % 2 == [[0], [1]])
    return np.asarray(sums[:, : last + 1] + sums @ tail.shapes @ tail.fit)


def last_term(last: int, parity: int) -> Array:
    """From the modes to the size of the tail's second power, for even and for odd n. A series in
    powers is about as wrong as its last term is large."""
    fit = within(last, parity).fit[2:]
    return fit * math.sqrt((last + 1) / (4 * POWERS[parity][1] - 2))


def along(axis: int, part: Any) -> tuple[Any, ...]:
    return (slice(None),) * axis + (part,)


def product(matrix: Array, data: Array, axis: int) -> Array:
    """A real matrix times each line along an axis."""
    (rows, length), shape, real = matrix.shape, data.shape, data.real.dtype
    result = np.empty((*shape[:axis], rows, *shape[axis + 1 :]), data.dtype)
    if not result.size or not length:
        return np.zeros_like(result)
    step = max(BLOCK // matrix.size, 16)
    if axis == data.ndim - 1:
        lines, out = data.reshape(1, -1, length), result.reshape(1, -1, rows)
        matrix, step = (
            matrix.astype(data.dtype, copy=False),
            step // (data.itemsize // real.itemsize) ** 2,
        )
    else:
        data, count = np.ascontiguousarray(data), math.prod(shape[:axis])
        lines, out = (a.view(real).reshape(count, a.shape[axis], -1).mT for a in (data, result))
        matrix = matrix.astype(real, copy=False)
    whole = lines.shape[1] // step * step
    for part, blocks in ((slice(whole), whole // step), (slice(whole, None), 1)):
        if lines[:, part].size:
            some, own = (a[:, part].reshape(len(a), blocks, -1, a.shape[-1]) for a in (lines, out))
            if axis == data.ndim - 1:
                np.matmul(some, matrix.T, out=own)
            else:
                np.matmul(matrix, some.mT, out=own.mT)
    return result


def _powers(last: int, parity: int) -> tuple[int, ...]:
    kind = parity - np.sign(parity) * MIRRORED * (abs(parity) > MIRRORED)
    return POWERS.get(kind, ())[: sum(last >= fewest for fewest in FEWEST)]


def _counts(cells: int) -> Array:
    """How often each of a cosine transform's numbers counts."""
    return np.r_[1.0, np.full(cells - 1, 2.0), 1.0]


def _by_class(numbers: Array, columns: list[Array]) -> Array:
    """Each column twice: for the even n, and for the odd."""
    both = [column * (numbers % 2 == odd) for column in columns for odd in (0, 1)]
    return np.reshape(both, (len(both), len(numbers))).T


def _shapes(numbers: Array, powers: tuple[int, ...], last: int) -> Array:
    ratios = np.divide(last + 1, numbers, np.zeros(len(numbers)), where=numbers > 0)
    return _by_class(numbers, [ratios**power for power in powers])


def _aliases(cells: int, powers: tuple[int, ...], last: int) -> Array:
    """For each mode of a grid, the sum of the tail's higher modes that its nodes take for it."""
    numbers, columns = np.arange(cells + 1), []
    for power in powers:
        up, down = (
            scipy.special.polygamma(power - 1, 1 + s * numbers / (2 * cells)) for s in (1, -1)
        )
        scale = ((last + 1) / (2 * cells)) ** power / math.factorial(power - 1)
        columns.append(scale * (down + (-1) ** power * up))
    aliases = _by_class(numbers, columns)
    if powers and powers[0] % 2:
        aliases[[0, -1]] = 0
    if 1 in powers:
        aliases[[0, -1], :2] = np.pi / 2 * (last + 1) * np.array([[1, 1], [-1, 1]])
    return aliases


def _fit(last: int, powers: tuple[int, ...], among: tuple[int, ...]) -> Array:
    """By least squares. Its window is smooth, so that it feels only what lies near the walls. Its
    weights undo the first power of those that it is `among`, so it commutes with a derivative."""
    numbers = np.arange(last + 1)
    if not powers:
        return np.zeros((0, last + 1))
    shares = numbers / (last + 1)
    window = np.sin(np.pi * np.maximum(shares - FITTED, 0) / (1 - FITTED)) * shares ** among[0]
    return _least_squares(_shapes(numbers, powers, last), window)


def _least_squares(shapes: Array, weights: Array) -> Array:
    return np.asarray(np.linalg.pinv(weights[:, None] * shapes) * weights)
