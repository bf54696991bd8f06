"""Transforms between walls, for equations that do not say which parity each of their arrays has.

Such equations are handed the box together with its mirror images, whose values show the parity.
Their spectra have room for all parities at once, and so are twice as large for each walled axis.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ..grid import Array, Grid, Parity
from .fourier import Fourier
from .lines import along
from .parity import FREE, Parities, listed
from .walled import Walled

UNMEANT = 1e-10  # of an array: a smaller part with another parity is taken for round-off
ONWARD = (0, 4, -6, 4, -1)  # from the nodes beside a wall to the value on it


class Imaged(Walled):
    """Without a parity, it takes and gives values with their images. A wall has the box's value."""

    def _signed_axes(self) -> tuple[bool, ...]:
        return Fourier._signed_axes(self)

    @functools.cached_property
    def handed(self) -> Fourier:
        return cast(Fourier, _Handed(self))

    def forward(self, values: Any, parity: Parities | None = None) -> Array:
        if parity is not None:
            return super().forward(values, parity)
        values, dimension = np.asarray(values), self.grid.dimension
        if values.ndim > dimension:
            return np.array([self.forward(part) for part in values])
        parts = {(FREE,) * dimension: np.broadcast_to(values, self._whole_shape)}
        for axis in self.grid.walls:
            parts = {
                (*signs[:axis], sign, *signs[axis + 1 :]): part
                for signs, whole in parts.items()
                for sign, part in self._split(whole, axis)
            }
        return np.asarray(sum(Walled.forward(self, part, own) for own, part in parts.items()))

    def inverse(
        self, spectrum: Any, grid: Grid | None = None, parity: Parities | None = None
    ) -> Array:
        if parity is not None:
            return super().inverse(spectrum, grid, parity)
        if np.ndim(spectrum) > self.grid.dimension:
            return np.array([self.inverse(part, grid) for part in spectrum])
        nodes = self if grid is None else Imaged(grid, ranks=self.ranks)
        boxes = (
            (Walled.inverse(self, part, grid, own), own) for own, part in self._parts(spectrum)
        )
        return np.asarray(sum(nodes.with_images(*box) for box in boxes))

    def with_images(self, values: Array, parity: Parities | None) -> Array:
        if parity is None:
            return values.copy()
        if values.ndim > self.grid.dimension:
            pairs = zip(values, listed(parity, len(values)), strict=True)
            return np.array([self.with_images(*pair) for pair in pairs])
        (own,) = listed(parity, 1)
        for axis in self.grid.walls:
            images = np.sign(own[axis]).item() * values.take(self._imaged(axis), axis)
            values = np.concatenate([values, images], axis)
        return values

    def symmetric(self, spectrum: Array, parity: Parities) -> Array:
        shape = (*np.shape(spectrum)[: -self.grid.dimension], *self.shape)
        result = np.broadcast_to(spectrum, shape).astype(np.result_type(spectrum, self.kx, 1j))
        for part, own in self._components(result, parity):
            for axis in self.grid.walls:
                part += np.sign(own[axis]).item() * self._image(part, axis)
                part *= 0.5
        return result

    def continued(self, spectrum: Array, parity: Parities) -> Array:
        result = np.array(spectrum)
        for whole, wanted in self._components(result, parity):
            whole[...] = sum(self.converted(part, own, wanted) for own, part in self._parts(whole))
        return result

    def spread(self, values: Array) -> Array:
        """And without their images."""
        box: Any = (..., *map(slice, self.grid.shape_of(self.rows)))
        return super().spread(values[box] if np.ndim(values) >= self.grid.dimension else values)

    def _parts(self, spectrum: Array) -> Iterator[tuple[Parity, Array]]:
        """Those that a scalar's has, and one at least."""
        walls, axes = self.grid.walls, range(self.grid.dimension)
        kinds = list(itertools.product(*((FREE, -FREE)[: 1 + (axis in walls)] for axis in axes)))
        parts = [self.symmetric(spectrum, parity) for parity in kinds]
        for n in _meant([self.norm(part) for part in parts], parts[0]):
            yield kinds[n], parts[n]

    def _image(self, spectrum: Array, axis: int) -> Array:
        """The last axis has no negative modes: they are the conjugates of the opposite ones."""
        is_last = axis == self.grid.dimension - 1
        for other in range(axis) if is_last else [axis]:
            count = self.shape[other]  # it is even on a rank that does not have the mode 0
            spectrum = spectrum.take((count % 2 - 1 - np.arange(count)) % count, other)
        return spectrum.conj() if is_last else spectrum

    def _split(self, values: Array, axis: int) -> list[tuple[int, Array]]:
        """In the box, the even and the odd part that they have. Each takes what it tends to on the
        walls, and the larger whatever is left there."""
        imaged, count = self._imaged(axis), self.grid.shape_of(self.rows)[axis]
        box, inside = values[along(axis, slice(count))], along(axis, imaged)
        even, odd = np.zeros((2, *box.shape), np.result_type(box, np.float32))
        odd[inside] = (box[inside] - values[along(axis, slice(count, None))]) / 2
        even[inside] = box[inside] - odd[inside]
        parts = [(FREE, even), (-FREE, odd)]
        sizes = [self.total(part**2) ** 0.5 for _, part in parts]
        (large, _), (small, lesser) = parts if sizes[0] >= sizes[1] else parts[::-1]
        if len(_meant(sizes, even)) == 1:
            return [(large, box)]
        onward, first = (np.pad(w, (0, self.grid.shape[axis] - len(w))) for w in (ONWARD, [1]))
        for way in (1, -1):
            value = (lesser * self.on_axis(onward[::way], axis)).sum(axis, keepdims=True)
            lesser += self.on_axis(first[::way], axis) * (value if axis else self.ranks.sum(value))
        return [(large, box - lesser), (small, lesser)]

    def _imaged(self, axis: int) -> Array:
        """Which of this rank's nodes have images, in the order of those."""
        nodes = np.array(range(self.grid.shape[axis]) if axis else self.rows, int)
        return np.flatnonzero(nodes % self.grid.cells[axis])[::-1]

    @functools.cached_property
    def _whole_shape(self) -> tuple[int, ...]:
        counts = enumerate(self.grid.shape_of(self.rows))
        return tuple(n + (axis in self.grid.walls) * len(self._imaged(axis)) for axis, n in counts)


class _Handed:
    """The same, with the grid and the rows of the values that have images."""

    def __init__(self, fourier: Imaged) -> None:
        self._fourier, box = fourier, fourier.grid
        self.grid, self.rows = box.with_its_images, np.array(fourier.rows, int)
        if 0 in box.walls:
            self.rows = np.r_[self.rows, self.grid.shape[0] - self.rows[fourier._imaged(0)]]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fourier, name)


def _meant(sizes: list[float], like: Array) -> list[int]:
    least = max(UNMEANT, 100 * float(np.finfo(like.dtype).eps)) * max(sizes)
    return [n for n, size in enumerate(sizes) if not size <= least] or [0]
