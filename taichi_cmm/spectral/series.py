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
from typing import NamedTuple

import numpy as np
import scipy

from ..grid import Array
from .lines import along, product
from .parity import FREE, MIRRORED, TANGENT

POWERS = {-FREE: (1, 3), -TANGENT: (3, 5), FREE: (2, 4), TANGENT: (2, 4)}  # of 1/n, by parity
TERMS = 2  # of a tail. A third would magnify whatever else the last modes hold a hundredfold
FEWEST = (6, 15)  # modes, from which the first term can be told, and the second
FITTED = 0.5  # of the modes: the tail is fitted from here on
DENSE = 128  # cells, up to which a transform is quickest as a matrix


class Kind(NamedTuple):
    """Of a series: see `parity.py`."""

    is_odd: bool
    powers: tuple[int, ...]
    has_values: bool  # it is odd, and its values on the walls count
    is_sampled: bool

    @classmethod
    def of(cls, parity: int, terms: int = TERMS) -> "Kind":
        sign, size = (1 if parity > 0 else -1), (abs(parity) - 1) % MIRRORED + 1
        powers = POWERS.get(sign * size, ())[:terms]
        return cls(sign < 0, powers, sign < 0 and size != MIRRORED, abs(parity) > MIRRORED)

    def powers_in(self, last: int) -> tuple[int, ...]:
        return self.powers[: sum(last >= fewest for fewest in FEWEST)]


class Tail(NamedTuple):
    """Its *amplitudes* are `fit @ modes`, and it adds `shapes @ amplitudes` to a transform."""

    fit: Array
    shapes: Array


def forward(values: Array, axis: int, kind: Kind, last: int) -> Array:
    """From the nodes from wall to wall, to the true amplitudes of cos or sin up to `last`, halved
    but for the mean. It uses the values up."""
    if (cells := values.shape[axis] - 1) <= DENSE:
        return product(_matrix(_forward, cells + 1, kind, last), values, axis)
    return _forward(values, axis, kind, last)


def inverse(modes: Array, axis: int, kind: Kind, cells: int) -> Array:
    if cells <= DENSE:
        return product(_matrix(_inverse, modes.shape[axis], kind, cells), modes, axis)
    return _inverse(modes, axis, kind, cells)


@functools.lru_cache(64)
def within(last: int, kind: Kind) -> Tail:
    """The tail of the modes up to `last`, as a part of those modes themselves."""
    powers, numbers = kind.powers_in(last), np.arange(last + 1)
    shapes = _shapes(numbers, powers, last)
    if kind.is_sampled:  # its last modes are nothing but the tail
        return Tail(_least_squares(shapes, numbers > last - shapes.shape[1]), shapes)
    return Tail(_fit(last, powers, powers), shapes)


@functools.lru_cache(16)
def weights(cells: int, kind: Kind) -> Array:
    """Of the nodes from wall to wall, in the mean of a cosine series."""
    tail, counted = _aliased(cells, kind), _counts(cells)
    modes = np.eye(1, cells + 1)[0] + tail.shapes[0] @ tail.fit
    return np.asarray(counted * _transform(modes / counted, 0, kind))


@functools.lru_cache(16)
def on_walls(last: int, kind: Kind) -> Array:
    """[even or odd n, mode]: a cosine series is their sum on the near wall, and their difference on
    the far one."""
    tail, numbers = _beyond(last, kind, last + 1), np.arange(last + 2)
    sums = _counts(last + 1) * (numbers % 2 == [[0], [1]])
    return np.asarray(sums[:, : last + 1] + sums @ tail.shapes @ tail.fit)


def second_term(last: int, kind: Kind) -> Array:
    """From the modes to its root sum of squares beyond them, for even and for odd n."""
    fit = within(last, kind).fit[2:]
    return fit * math.sqrt((last + 1) / (4 * max(kind.powers, default=1) - 2))


@functools.lru_cache(64)
def _matrix(transform: Callable[..., Array], count: int, kind: Kind, other: int) -> Array:
    return transform(np.eye(count), 0, kind, other)


def _forward(values: Array, axis: int, kind: Kind, last: int) -> Array:
    whole, cells = _transform(values, axis, kind), values.shape[axis] - 1
    tail = _sampled(cells, kind, last) if kind.is_sampled else _aliased(cells, kind)
    modes = product(tail.shapes[: last + 1], product(tail.fit, whole, axis), axis)
    kept = along(axis, slice(last + 1 - len(tail.fit) * kind.is_sampled))
    modes[kept] += whole[kept]
    if kind.is_odd:
        modes[along(axis, 0)] = 0
    return modes


def _inverse(modes: Array, axis: int, kind: Kind, cells: int) -> Array:
    count, first = modes.shape[axis], int(kind.is_odd)
    tail = _beyond(count - 1, kind, cells)
    whole = product(tail.shapes, product(tail.fit, modes, axis), axis)
    whole[along(axis, slice(first, count))] += modes[along(axis, slice(first, None))]
    return _transform(whole, axis, kind, is_back=True)


def _transform(values: Array, axis: int, kind: Kind, is_back: bool = False) -> Array:
    """The discrete one, in place. A sine series has no first and last mode, and keeps the walls'
    values there."""
    lines = values[along(axis, slice(1, -1))] if kind.is_odd else values
    by, norm = scipy.fft.dst if kind.is_odd else scipy.fft.dct, "backward" if is_back else "forward"
    result = by(lines, 1, axis=axis, norm=norm, overwrite_x=True)
    if not np.may_share_memory(result, lines):
        lines[...] = result
    return values


@functools.lru_cache(64)
def _beyond(last: int, kind: Kind, cells: int) -> Tail:
    """The tail of the modes up to `last`, as all that a grid's nodes have of it beyond those."""
    powers, numbers = kind.powers_in(last), np.arange(cells + 1)
    is_beyond = (last < numbers) & (numbers <= cells - kind.is_odd)
    shapes = _shapes(numbers, powers, last) * is_beyond[:, None]
    return Tail(within(last, kind).fit, shapes + _aliases(cells, powers, last))


@functools.lru_cache(64)
def _aliased(cells: int, kind: Kind) -> Tail:
    """What a discrete transform lacks of the true amplitudes. It undoes what `_beyond` adds."""
    last = cells - 1
    fitted = tuple(power for power in kind.powers_in(last) if power > 1)
    aliases = _aliases(cells, (1,) * kind.has_values + fitted, last)
    fit = np.pad(_fit(last, fitted, kind.powers), ((0, 0), (0, 1)))
    known = np.zeros((2 * kind.has_values, cells + 1))
    if kind.has_values:  # those need no fit
        known[:, [0, -1]] = np.linalg.inv(aliases[[0, -1], :2])
        fit = fit - fit @ (aliases[:, :2] + _shapes(np.arange(cells + 1), (1,), last)) @ known
    fit = np.linalg.solve(np.eye(len(fit)) + fit @ aliases[:, len(known) :], fit)
    return Tail(np.vstack([known, fit]), -aliases)


@functools.lru_cache(64)
def _sampled(cells: int, kind: Kind, last: int) -> Tail:
    """Likewise, but it is fitted to all that the nodes have beyond the middle modes, and takes the
    place of the last ones. A tail that is only continued may be ten times what it came from."""
    powers, numbers = kind.powers_in(last), np.arange(cells + 1)
    shapes, aliases = _shapes(numbers, powers, last), _aliases(cells, powers, last)
    window = (1 - np.exp(-((numbers / (FITTED * (last + 1))) ** 8))) * np.sqrt(_counts(cells))
    if kind.is_odd:
        shapes[-1], window[[0, -1]] = 0, (2 * cells) ** -0.5
    is_last = numbers[:, None] > last - shapes.shape[1]
    return Tail(_least_squares(shapes + aliases, window), np.where(is_last, shapes, -aliases))


def _counts(cells: int) -> Array:
    """How often each of a cosine transform's numbers counts."""
    return np.asarray(np.r_[1.0, np.full(cells - 1, 2.0), 1.0])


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
    shares = numbers / (2 * cells)
    for power in powers:
        up, down = (scipy.special.polygamma(power - 1, at) for at in (1 + shares, 1 - shares))
        scale = ((last + 1) / (2 * cells)) ** power / math.factorial(power - 1)
        columns.append(scale * (down + (-1) ** power * up))
    aliases = _by_class(numbers, columns)
    if powers and powers[0] % 2:
        aliases[[0, -1]] = 0
    if 1 in powers:
        aliases[[0, -1], :2] = np.pi / 2 * (last + 1) * np.array([[1, 1], [-1, 1]])
    return aliases


def _fit(last: int, powers: tuple[int, ...], among: tuple[int, ...]) -> Array:
    """Its window is smooth, so that it feels only what lies near the walls. Its weights undo the
    first power of those that it is `among`, so it commutes with a derivative."""
    if not powers:
        return np.zeros((0, last + 1))
    numbers = np.arange(last + 1)
    shares = numbers / (last + 1)
    window = np.sin(np.pi * np.maximum(shares - FITTED, 0) / (1 - FITTED)) * shares ** among[0]
    return _least_squares(_shapes(numbers, powers, last), window)


def _least_squares(shapes: Array, weights: Array) -> Array:
    return np.asarray(np.linalg.pinv(weights[:, None] * shapes) * weights)
