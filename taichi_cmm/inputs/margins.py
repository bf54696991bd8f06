"""Continues a function beyond open edges, through the margins of the box that the solver has.

There it is a reflection through its value on the edge, which keeps its slope, and it fades. So the
solver's box is periodic, and no fluid gets from one margin to the other.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..grid import Array, Domain
from ..spectral.parity import TANGENT, even, of_component
from .data import Scalar
from .functions import Ready

NUDGE = 1e-5  # of a side: the step of a stream function's differences
Function = Callable[[Sequence[Array]], Array]  # of coordinates that broadcast together


def continued(function: Function, domain: Domain, points: Sequence[Array]) -> Array:
    """It asks for no value outside the domain."""
    fade = np.ones(())
    for axis in domain.open:
        beyond = np.abs(points[axis] - domain.center[axis]) - domain.size[axis] / 2
        fade = fade * _fade(np.clip(beyond / domain.margins[axis], 0, 1))
    return np.asarray(fade * _reflected(function, domain, [*points], domain.open))


def delay(depth: Array) -> Array:
    """How many times longer fluid takes to get so far into a margin, since its flow fades there.
    The `depth` is a share of the margin."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return np.asarray(weights / 2 @ (1 / _fade(np.outer(nodes + 1, np.minimum(depth, 0.99)) / 2)))


def _fade(depth: Array) -> Array:
    return 1 - depth**3 * (10 - 15 * depth + 6 * depth**2)


def _reflected(
    function: Function, domain: Domain, points: list[Array], axes: Sequence[int]
) -> Array:
    if not axes:
        return function(points)
    axis, at = axes[0], np.asarray(points[axes[0]])
    low, high = domain.origin[axis], domain.origin[axis] + domain.size[axis]

    def on(line: Array) -> Array:
        return _reflected(function, domain, [*points[:axis], line, *points[axis + 1 :]], axes[1:])

    values = on(np.clip(2 * np.clip(at, low, high) - at, low, high))
    for edge, is_beyond in ((low, at < low), (high, at > high)):
        if is_beyond.any():
            values = np.where(is_beyond, 2 * on(np.full((1,) * at.ndim, edge)) - values, values)
    return values


def padded(inner: Scalar, domain: Domain, sharp: bool = False) -> Scalar:
    """A tracer's data or source in the solver's box. It fades to its value in the middle, so one
    that is uniform stays so."""
    return Scalar(_Padded([inner], domain), inner.setting, domain.padded, inner.unsteady, sharp)


def padded_velocity(inner: Sequence[Scalar], domain: Domain, is_potential: bool) -> list[Scalar]:
    """Its components there, from its own or from those of its stream function."""
    tangent, is_unsteady = even(domain.dimension, TANGENT), any(p.unsteady for p in inner)
    return [
        Scalar(
            _Padded(inner, domain, axis, is_potential),
            inner[axis * (not is_potential)].setting,
            domain.padded,
            is_unsteady,
            parity=of_component(tangent, axis),
            vanishes=True,
        )
        for axis in range(domain.dimension)
    ]


def curl(slope: Callable[[int, int], Array], axis: int, dimension: int) -> Array:
    """A component of a stream function's, from `slope(its component, along which axis)`."""
    if dimension == 2:
        return (-1) ** axis * slope(0, 1 - axis)
    one, other = (axis + 1) % 3, (axis + 2) % 3
    return slope(other, one) - slope(one, other)


class _Padded(Ready):
    def __init__(
        self,
        parts: Sequence[Scalar],
        domain: Domain,
        axis: int | None = None,
        is_potential: bool = False,
    ) -> None:
        self._parts, self._domain = parts, domain
        self._axis, self._is_potential = axis, is_potential
        self.unsteady = any(part.unsteady for part in parts)
        self.needs_grid = any(part.needs_grid for part in parts)

    def __call__(self, *where: Any) -> Array:
        *points, t = where
        own = self._parts[0 if self._is_potential else self._axis or 0]
        middle = own(*np.array(self._domain.center)[:, None], t) if self._axis is None else 0.0

        def slope(component: int, axis: int, at: Sequence[Array]) -> Array:
            step = np.eye(len(at))[axis] * NUDGE * self._domain.size[axis]
            ahead, behind = (
                self._domain.closed.clip(*(a + way * s for a, s in zip(at, step, strict=True)))
                for way in (1, -1)
            )
            rise = self._parts[component](*ahead, t) - self._parts[component](*behind, t)
            return np.asarray(rise / (ahead[axis] - behind[axis]))

        def function(at: Sequence[Array]) -> Array:
            if self._is_potential and self._axis is not None:
                return curl(functools.partial(slope, at=at), self._axis, len(at))
            return np.asarray(own(*at, t) - middle)

        shape = np.broadcast_shapes(*map(np.shape, points))
        return np.broadcast_to(continued(function, self._domain, points) + middle, shape)
