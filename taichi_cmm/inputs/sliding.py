"""The velocities with which two walls slide: numbers, or formulas of the place on the wall."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..grid import Array, Domain
from .data import Scalar
from .values import is_sequence, number

SLIGHT = 1e-6  # of the walls' speed
CORNER = 1e-4  # of a side: so near a corner, a wall's speed must have become slight


class Sliding:
    """Of the walls across the last of the axes that have `no_slip`."""

    def __init__(self, given: Any, domain: Domain, no_slip: tuple[int, ...]) -> None:
        self._domain, self._axis, count = domain, no_slip[-1], domain.dimension
        given = [[0] * count] * 2 if given is None else given
        if not _has_length(given, 2) or not all(_has_length(wall, count) for wall in given):
            example = [[0] * count, [int(n == (self._axis + 1) % count) for n in range(count)]]
            raise InputError(f"wall_velocity = {given!r}: give that of each wall, as in {example}.")
        self.given = [[_steady(part, domain) for part in wall] for wall in given]
        self._parts = [[Scalar(p, "wall_velocity", domain) for p in wall] for wall in self.given]
        probe = domain.nodes((32,) * count).mesh()
        values = np.abs(self.spread(*probe))
        self.moves, least = bool(values.any()), SLIGHT * values.max()
        if values[self._axis].max() > least:
            raise InputError(
                f"wall_velocity crosses {domain.wall_name(self._axis, 0)} or the one opposite. Its "
                f"{domain.axes[self._axis]} component must be 0."
            )
        for part in (part for wall in self._parts for part in wall):
            part.check_periodic()
        for axis in (axis for axis in domain.walls if axis != self._axis):
            self._check_corners(axis, probe, least, is_held=axis in no_slip)

    def spread(self, *points: Array) -> Array:
        """[component, ...] of a smooth field that is each wall's velocity on that wall."""
        axis = self._axis
        start, side = self._domain.origin[axis], self._domain.size[axis]
        share, found = (1 - np.cos(np.pi * (points[axis] - start) / side)) / 2, []
        for parts, wall, weight in zip(self._parts, (0, side), (1 - share, share), strict=True):
            place = (*points[:axis], np.array([start + wall]), *points[axis + 1 :])
            found.append([weight * part(*place) for part in parts])
        return np.asarray(np.sum(found, 0))

    def _check_corners(
        self, axis: int, probe: tuple[Array, ...], least: float, is_held: bool
    ) -> None:
        """Or the vorticity there would be infinite. If the other wall `is_held`, nothing may move
        beside it. If it slips, nothing may cross it."""
        name = self._domain.axes[axis]
        start, side = self._domain.origin[axis], self._domain.size[axis]
        ends = start + side * np.array([CORNER * is_held, 1 - CORNER * is_held])
        ends = ends.reshape([-1 if n == axis else 1 for n in range(len(probe))])
        values = np.abs(self.spread(*probe[:axis], ends, *probe[axis + 1 :]))
        if (values if is_held else values[axis]).max() > least:
            shifted = f"({name}{-start:+g})" if start else name
            raise InputError(
                f"wall_velocity must come smoothly to rest at the walls in {name}, or the flow is "
                f'singular in the corners. Give a formula, such as "sin(pi*{shifted}/{side:g})^2".'
            )


def _steady(part: Any, domain: Domain) -> str | float:
    if callable(part) or Scalar(part, "wall_velocity", domain, unsteady=True).unsteady:
        raise InputError(
            "wall_velocity takes numbers, or formulas of the place on the wall. It cannot be a "
            "Python function, or depend on t."
        )
    return part if isinstance(part, str) else number(part, "wall_velocity")


def _has_length(value: Any, length: int) -> bool:
    return is_sequence(value) and len(value) == length
