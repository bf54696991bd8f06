"""Random paths that a seed fixes at all times, in whatever order those are asked for."""

import functools
import math

import numpy as np

from ..grid import Array

LONGEST = 100  # the path ends at the time 2 to this power
DEPTH = 24  # halvings of a time's own size, below which the path is straight
# Of a correlated force, in correlation times: its noise is drawn this often, and is felt this long.
DRAWN, FELT = 1 / 4, 16


class Brownian:
    """Independent Wiener processes, by Lévy's construction: the middle of an interval is drawn
    given its ends, from a generator that is named after that middle."""

    def __init__(self, seed: int, shape: tuple[int, ...]) -> None:
        self._seed, self._shape = seed, shape
        self._node = functools.lru_cache(maxsize=2 * LONGEST)(self._drawn)

    def __call__(self, time: float) -> Array:
        if time < 2.0**-LONGEST:
            return np.zeros(self._shape)
        spacing = 2.0 ** (math.frexp(time)[1] - DEPTH)
        count, share = divmod(time / spacing, 1)
        before = self._node(count * spacing)
        return before + share * (self._node((count + 1) * spacing) - before) if share else before

    def _drawn(self, time: float) -> Array:
        """At an odd multiple of a power of two, which is the middle of an interval twice that."""
        if not time:
            return np.zeros(self._shape)
        numerator, denominator = time.as_integer_ratio()
        half = (numerator & -numerator) / denominator
        normal = np.random.default_rng([self._seed, numerator, denominator.bit_length()])
        if time >= 2.0**LONGEST:
            return math.sqrt(time) * normal.standard_normal(self._shape)
        ends = self._node(time - half) + self._node(time + half)
        return np.asarray(ends / 2 + math.sqrt(half / 2) * normal.standard_normal(self._shape))


class Impulse:
    """The integral over time of white noise, or of an Ornstein-Uhlenbeck process that has the
    same strength at low frequencies."""

    def __init__(self, seed: int, shape: tuple[int, ...], correlation_time: float) -> None:
        self._brownian, self._lag = Brownian(seed, shape), correlation_time
        self._window = functools.lru_cache(maxsize=3)(self._lattice)

    def __call__(self, time: float) -> Array:
        if not self._lag:
            return self._brownian(time)
        # It is the path, smoothed by exp(-age). The noise has begun before the run has.
        count, share = divmod(time / self._lag / DRAWN, 1)
        start, slope, force = self._window(count)
        age = share * DRAWN
        force = slope + (force - slope) * math.exp(-age)
        return np.asarray(math.sqrt(self._lag) * (start + age * slope - force))

    def mean(self, start: float, end: float) -> Array:
        """From eight to sixteen of the path's own nodes, which need few new numbers."""
        spacing = 2.0 ** math.floor(math.log2((end - start) / 8))
        inner = np.arange(math.floor(start / spacing) + 1, math.ceil(end / spacing)) * spacing
        times = [start, *inner.tolist(), end]
        return np.asarray(np.trapezoid(list(map(self, times)), times, axis=0) / (end - start))

    def _lattice(self, count: float) -> tuple[Array, Array, Array]:
        """At a node: the path, its slope from there on, and the force that it has built up."""
        cells = round(FELT / DRAWN)
        path = np.array([self._brownian((count + n) * DRAWN) for n in range(cells + 2)])
        slopes = np.diff(path, axis=0) / DRAWN
        weights = np.diff(np.exp(np.linspace(-FELT, 0, cells + 1)))
        return path[-2], slopes[-1], np.einsum("i,i...", weights, slopes[:-1])
