"""One kind of particle in a phase space of its own: its data, its checks and its moments.

A velocity's range is finite, so f must vanish in its *margins*, the outer tenths. There the flow is
bent so as to be periodic.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..errors import InputError, choose, warn
from ..grid import Array, Domain, Point
from ..inputs import samples
from ..inputs.data import Scalar
from ..inputs.values import is_sequence, not_negative, number, positive, sides
from .fields import Fields

MARGIN = 0.1
REFUSED = 2e-3  # of f's peak, in the margins at the start
ROUND_OFF, UNDERSHOOT = 1e-6, 1e-3  # of f's peak, below zero: what is let pass, and with a warning
_NEEDED = ("distribution", "charge", "mass", "velocities")


@dataclass
class Species:
    """Without a name, it is the electrons of a model that has no others."""

    domain: Domain
    distribution: Any
    charge: float = -1.0
    mass: float = 1.0
    frequency: float = 0.0
    name: str | None = None  # and that of its flow
    resolution: Point | None = None

    @classmethod
    def checked(cls, name: str, given: Any, space: Domain) -> Self:
        """From a user's table. It takes x from the `space`."""
        if not isinstance(given, Mapping):
            raise InputError(f"the species {name} must be a table with {', '.join(_NEEDED)}.")
        known = (*_NEEDED, "frequency", "resolution")
        parts = {choose(f"key of the species {name},", key, known): given[key] for key in given}
        if missing := [key for key in _NEEDED if key not in parts]:
            raise InputError(f"the species {name} needs its {' and '.join(missing)}.")
        ends = parts["velocities"] if is_sequence(parts["velocities"]) else ()
        ends = [number(end, f"velocities of {name}") for end in ends]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(
                f"velocities of {name} = {parts['velocities']!r}: expected the lowest and the "
                "highest, as in [-8, 8]."
            )
        size, origin = (space.size[0], ends[1] - ends[0]), (space.origin[0], ends[0])
        resolution = parts.get("resolution")
        return cls(
            Domain(size, origin, space.axes, is_isotropic=False),
            parts["distribution"],
            number(parts["charge"], f"charge of {name}"),
            positive(parts["mass"], f"mass of {name}"),
            not_negative(parts.get("frequency", 0), f"frequency of {name}"),
            name,
            None if resolution is None else sides(resolution, f"resolution of {name}", 2),
        )

    def named(self, plain: str) -> str:
        return f"{plain}_{self.name}" if self.name else plain

    def labelled(self, label: str) -> str:
        return f"{label}, {self.name}" if self.name else label

    @property
    def field(self) -> str:
        return self.named("distribution")

    def integral(self, values: Array) -> Array:
        """Over the velocities."""
        axes, volume = tuple(range(1, self.domain.dimension)), math.prod(self.domain.size[1:])
        return np.asarray(values.mean(axes, keepdims=True, dtype=float) * volume)

    def moments(self, fields: Fields) -> dict[str, float]:
        fourier = fields.fourier_of(self.name)
        f = fourier.ranks.sum(fields.read(self.field).sum(0, float))[None] / fourier.grid.shape[0]
        v = fourier.grid.mesh()[1:]
        weights = {"kinetic_energy": sum(c**2 for c in v) / 2, "mass": 1, "momentum": v[0]}
        row = {key: self.mass * self.integral(f * own).item() for key, own in weights.items()}
        return row | {"edge_share": float((f * self.is_marginal(*v)).sum() / f.sum())}

    def is_marginal(self, *v: Any) -> Array:
        parts = zip(v, self.domain.center[1:], self.domain.size[1:], strict=True)
        beyond = (np.abs(at - middle) > (0.5 - MARGIN) * side for at, middle, side in parts)
        return np.asarray(functools.reduce(np.logical_or, beyond))

    def check(self, initial: Scalar) -> None:
        f = initial.values if initial.array is None else initial.given
        if f.max() <= 0 or f.min() < -UNDERSHOOT * f.max():
            raise InputError(
                f"{self.field} goes down to {f.min():.3g}, and must be positive or zero, but not "
                "zero everywhere. Lower its perturbation, or write max(0, ...)."
            )
        if f.min() < -ROUND_OFF * f.max():
            warn(f"{self.field} goes down to {f.min():.3g}. That is carried along as it is.")
        f, (_, *v) = initial.values, self.domain.grid_of(initial.values).mesh()
        for axis, name in enumerate(self.domain.axes[1:], 1):
            middles = [v[n] if n + 1 == axis else at for n, at in enumerate(self.domain.center[1:])]
            if (edge := (f * self.is_marginal(*middles)).max() / f.max()) > REFUSED:
                raise InputError(
                    f"{self.field} does not vanish at the edge: in the outer tenths of {name}'s "
                    f"range it is still {edge:.2g} of its peak. Widen {name}'s range, "
                    + (
                        "in `velocities`."
                        if self.name
                        else f"the domain's {('second', 'third')[axis - 1]} size."
                    )
                )
            if axis in initial.guessed_axes:
                self._name_doubt(f, v[axis - 1], axis)

    def _name_doubt(self, f: Array, v: Array, axis: int) -> None:
        """As f vanishes at both ends, its values cannot show where its rows lie. Only a plasma that
        comes out at rest, or in the middle of the range, shows that they were read right."""
        drift, cell = (f * v).sum() / f.sum(), self.domain.size[axis] / f.shape[axis]
        if min(abs(drift), abs(drift - self.domain.center[axis])) > 0.02 * cell:
            name, start = self.domain.axes[axis], self.domain.origin[axis]
            warn(
                f"{self.field} has no coordinates along {name}, so its rows are taken to go from "
                f"{start:g} to {start + self.domain.size[axis] - cell:g}. Its mean {name} is then "
                f"{drift:.4g}. If they include both ends, or are cell centres, that is "
                f"{cell / 2:.2g} too low: give the coordinates, or in a case file `endpoint`."
            )


class LessMean:
    """Minus f₀, the initial distribution's mean over x, as a function of the position."""

    def __init__(self, values: Array, domain: Domain) -> None:
        self._mean, self._domain = values.mean(0), Domain(domain.size[1:], domain.origin[1:])

    def __call__(self, x: Array, *v: Array) -> Array:
        return -samples.spline_at(self._spline, self._domain, *v)

    @functools.cached_property
    def _spline(self) -> Array:
        return samples.spline(self._mean)
