"""The mean of a fluid's velocity, which its vorticity does not hold.

One part, U₀, is a background that a uniform pressure gradient holds. The rest is free, and obeys
dU/dt = ⟨F⟩ - 2Ω×U - αU. Walls bear what points across them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from ..grid import Array, Axes, Point
from ..inputs.vectors import VectorSource
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .fields import Fields
from .terms import DEGREE, Forecast, Interval, Outcome, Term, Variables

FREE = "mean_velocity"  # as a keyword, and in files
VARIABLE = "free_mean_flow"  # [first or now, axis], with three axes
FIRST, NOW = 0, 1
DRAG_RATE = 7  # times a drag: a step then has 0.1 e-foldings, and its loss is summed to 0.3%


class MeanFlow(Term):
    """`movable` says for each of three axes whether the mean may change along it.

    If it `has_friction`, the term for the walls adds that, and with it the drag.
    """

    def __init__(
        self,
        held: Point,
        free: Point,
        movable: Array,
        drag: float,
        rotation: Point,
        force: VectorSource | None,
        has_friction: bool,
    ) -> None:
        self._held, self._first = (np.array((*mean, 0.0)[:3]) for mean in (held, free))
        self._movable, self._drag, self._force = movable, drag, force
        self._turning = movable[:, None] * np.cross(2 * np.array(rotation), np.eye(3)).T
        self._has_friction = has_friction
        self._is_moved = bool(has_friction or self._first.any() or (force and force.has_mean))
        self.exchanges_energy = bool((self._held @ self._turning).any()) and self._is_moved

    @property
    def is_needed(self) -> bool:
        """A force that depends on time may gain a mean at any moment."""
        is_forced = self._force is not None and (self._force.unsteady or self._force.has_mean)
        is_turned = bool((self._drag * self._first + self._turning @ self._first).any())
        return bool(self._movable.any()) if self._has_friction else is_forced or is_turned

    def parameters(self) -> dict[str, Any]:
        return {FREE: tuple(float(f"{part:.7g}") for part in self._first)}

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        return {VARIABLE: np.array([self._first, self._first])}

    def forecast(self, interval: Interval) -> Forecast:
        """Exactly, for a force that is a polynomial in time, whose powers join the unknowns."""
        dt, powers, mean = interval.dt, np.arange(DEGREE + 1), interval.variables[VARIABLE].copy()
        force = (dt ** (powers + 1) * interval.polynomial().T).astype(float)
        if self._has_friction or not (self._drag or self._turning.any()):
            mean[NOW] += force @ (1 / (powers + 1))
            return Forecast({VARIABLE: mean})
        unit = np.abs(force).max() or 1.0
        matrix = np.diag([0, 0, 0, *powers[1:]], -1).astype(float)
        matrix[:3, :3] = -dt * (self._turning + self._drag * np.eye(3))
        matrix[:3, 3:] = force / unit
        mean[NOW] = scipy.linalg.expm(matrix)[:3, :4] @ [*mean[NOW], unit]
        return Forecast({VARIABLE: mean})

    def rate(self, fields: Fields) -> Array:
        turned = self._has_friction * self._turning @ fields.variables[VARIABLE][NOW]
        return np.asarray(fields.shared(self._mean_force) - turned)

    def _mean_force(self, fields: Fields) -> Array:
        if self._force is None:
            return np.zeros(3)
        mean = self._force.mean(fields.operators_of(None).velocity_fourier, fields.time)
        return np.asarray(self._movable * (*mean, 0.0)[:3])

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        free = fields.variables[VARIABLE][NOW]
        if self._drag:
            outcome.add(outcome.integrands, dissipated_energy=self._loss(fields.variables))
        if self._force is not None or self.exchanges_energy:
            power = self._whole(fields.variables) @ (
                fields.shared(self._mean_force) - self._turning @ free
            )
            outcome.add(outcome.integrands, injected_energy=power)
            outcome.add(outcome.columns, injection=power)

    def spin_up(self) -> float:
        return DRAG_RATE * self._drag * self._is_moved

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        return {"dissipation": self._loss(fields.variables)} if self._drag else {}

    def _whole(self, variables: Variables) -> Array:
        return np.asarray(self._held + self._first + change(variables))

    def _loss(self, variables: Variables) -> float:
        return float(self._drag * variables[VARIABLE][NOW] @ self._whole(variables))


def change(variables: Variables) -> Array:
    """Of the mean since the start, along three axes."""
    return (
        variables[VARIABLE][NOW] - variables[VARIABLE][FIRST]
        if VARIABLE in variables
        else np.zeros(3)
    )


def with_free(variables: Variables, free: Array) -> dict[str, Array]:
    """The variable, if there is one, with another present value."""
    if VARIABLE not in variables:
        return {}
    return {VARIABLE: np.array([variables[VARIABLE][FIRST], (*free, 0.0)[:3]])}


def components(axes: Axes, variables: Variables) -> dict[str, float]:
    """Of the free part, if it changes."""
    now = variables[VARIABLE][NOW].tolist() if VARIABLE in variables else ()
    return {f"{FREE}_{axis}": part for axis, part in zip(axes, now, strict=False)}


def present(settings: Mapping[str, Any], variables: Variables) -> dict[str, Any]:
    """The held and the free part, as files record them, from what they were at the start."""
    held, free = np.array(settings["mean_flow"]), np.array(settings.get(FREE, 0.0))
    if VARIABLE in variables:
        first, now = variables[VARIABLE][:, : len(held)]
        held, free = held + (free - first), now
    return {"mean_flow": held, FREE: np.broadcast_to(free, held.shape).copy()}
