"""A stack of fluid layers, and how each stretches its neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, Point, point
from .values import is_sequence, number, positive

MOST_LAYERS = 64  # each mode has a matrix with a row and a column for every layer


@dataclass(frozen=True)
class Layers:
    """From the top, between a rigid lid and a floor."""

    depths: Point
    reduced_gravity: Point
    coriolis: float

    @classmethod
    def checked(cls, depths: Any, reduced_gravity: Any, coriolis: Any) -> "Layers":
        depths, gravities = (
            tuple(positive(entry, key) for entry in (given if is_sequence(given) else [given]))
            for key, given in (("depths", depths), ("reduced_gravity", reduced_gravity))
        )
        if not 0 < len(depths) <= MOST_LAYERS:
            raise InputError(f"depths has {len(depths)} entries. Give 1 to {MOST_LAYERS} layers.")
        if len(gravities) != len(depths) - 1:
            raise InputError(
                f"reduced_gravity has {len(gravities)} entries, and needs {len(depths) - 1}: one "
                "for each interface between the layers. The lid is rigid, and has none."
            )
        if coriolis is None and gravities:
            raise InputError("layers need `coriolis`, the f by which they stretch one another.")
        return cls(depths, gravities, number(coriolis or 0, "coriolis"))

    @cached_property
    def shares(self) -> Point:
        """Of the whole depth."""
        return point(np.divide(self.depths, sum(self.depths)))

    @cached_property
    def stiffness(self) -> Array:
        """Each interface holds this times half the square of ψ's jump, as a mean over the depth."""
        return self.coriolis**2 / (np.array(self.reduced_gravity) * sum(self.depths))

    @cached_property
    def stretching(self) -> Array:
        """The matrix S."""
        jumps = np.diff(np.eye(len(self.depths)), axis=0)
        return np.asarray(jumps.T * self.stiffness @ jumps / np.array(self.shares)[:, None])

    def inversion(self, k: Array) -> Array:
        """(k² + S)⁻¹ for each wavenumber, by the vertical modes. It drops the mean."""
        root = np.sqrt(self.shares)
        squares, modes = np.linalg.eigh(root[:, None] * self.stretching / root)
        squares[0] = 0  # of the mode that is the same in all layers
        gains = (k > 0) / np.add.outer(squares, np.where(k > 0, k.astype(float) ** 2, 1))
        return np.einsum(
            "im,jm,m...->ij...", modes / root[:, None], modes * root[:, None], gains
        ).astype(k.dtype)

    def of_floor(self, height: Array) -> Array:
        """The potential vorticity that it gives the lowest layer."""
        if not self.coriolis:
            raise InputError("topography acts through `coriolis`. Give that too.")
        if np.ptp(height) >= self.depths[-1]:
            raise InputError(
                f"topography spans {np.ptp(height):g}, and the lowest layer is {self.depths[-1]:g} "
                "deep. Give the floor's height in the units of depths; it must be much less."
            )
        return np.asarray(self.coriolis / self.depths[-1] * (height - height.mean()))


def one_for_each(given: Any, key: str, count: int) -> list[Any]:
    """A single layer's entry needs no list around it."""
    is_listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if count == 1 and not (is_listed and len(given) == 1):
        return [given]
    if not is_listed or len(given) != count:
        found = f"{len(given)} entries" if is_listed else repr(given)
        raise InputError(
            f"{key} needs a list with an entry for each of the {count} layers, not {found}."
        )
    return list(given)
