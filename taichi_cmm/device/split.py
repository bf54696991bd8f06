"""Arrays that are saved and read in parts, so that no rank needs room for the whole."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..grid import Array, Shape

PIECE = 2**20  # numbers that are made at a time
Pieces: TypeAlias = Iterator[tuple[int, Array]]  # each with its first number's place in the whole
Stored: TypeAlias = Any  # an array, or what has its shape and gives its slices
StoredArrays: TypeAlias = dict[str, Stored]


class Split(NamedTuple):
    """An array of which each rank has some pieces. They are made only as they are written."""

    shape: Shape
    dtype: np.dtype[Any]
    pieces: Callable[[], Pieces]

    @classmethod
    def by_rows(
        cls, shape: Shape, dtype: np.dtype[Any], own: range, make: Callable[[range], Array]
    ) -> "Split":
        """`make` gives any of this rank's `own` rows."""
        row = math.prod(shape[1:])
        height = max(1, PIECE // row)
        blocks = [own[first : first + height] for first in range(0, len(own), height)]
        return cls(shape, dtype, lambda: ((rows.start * row, make(rows)) for rows in blocks))

    @classmethod
    def of(cls, values: Array, shape: Shape, own: range) -> "Split":
        """From `values[..., x, y]` or `[..., x, y, z]` on this rank's rows of a grid."""
        if values.ndim > len(shape):
            return cls.stacked([cls.of(part, shape, own) for part in values])
        return cls.by_rows(
            shape, values.dtype, own, lambda rows: values[rows.start - own.start :][: len(rows)]
        )

    @classmethod
    def stacked(cls, parts: Sequence["Split"]) -> "Split":
        def pieces() -> Pieces:
            for number, part in enumerate(parts):
                yield from ((number * part.size + at, piece) for at, piece in part.pieces())

        return cls((len(parts), *parts[0].shape), parts[0].dtype, pieces)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Arrays: TypeAlias = dict[str, Array | Split]


def pieces_of(array: Array | Split) -> Iterable[tuple[int, Array]]:
    return array.pieces() if isinstance(array, Split) else [(0, array)]
