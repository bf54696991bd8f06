"""No slip is free slip, and a sheet of force on each wall that holds the fluid to it.

The sheets are found within the implicit step of the viscosity, so they do not shorten it. Each mode
along a wall has its own, which follows from a division. Walls on several axes take turns.
"""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ..errors import InputError
from ..grid import Array, Domain, Point
from ..inputs import samples
from ..inputs.sliding import Sliding
from ..inputs.walls import walled_axes
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from ..spectral.parity import TANGENT, even, of_component, opposite
from ..spectral.transforms import fourier_on
from ..spectral.walled import Walled
from . import mean_flow
from .energy import weights
from .fields import Carried, Fields
from .terms import Constrained, Implicit, Outcome, Term, Variables

LAYER = 4  # over the boundary layer's thickness: the wavenumber that a grid must hold
SLIPPING = 1e-3  # of the flow's speed: less of a slip at the start makes no layer worth a grid
TURNS = 40  # the most that walls which meet may take
LEFT = 1e-8  # of the flow's speed: a slip that may stay
SIDES = ("near", "far")
# Its variables. The first has the divided differences of the mean's implicit part. The others have
# what the walls supply and what the last modes lose: as rates, and in a sudden start.
_DIFFERENCES, _POWERS, _START = "no_slip_differences", "no_slip_powers", "no_slip_start"


class NoSlip(Term):
    """For the field `vorticity`. The walls of the last of its axes may slide.

    The flow starts with a `mean`. If that `is_held`, a uniform pressure gradient keeps it.
    """

    def __init__(self, axes: Any, sliding: Any, domain: Domain, mean: Point, is_held: bool) -> None:
        self.axes = _axes(axes, domain)
        self._domain, self._mean, self._is_held = domain, np.array(mean), is_held
        self.sliding = Sliding(sliding, domain, self.axes)

    def declare(self, name: str, carried: Carried) -> None:
        if name == "vorticity":
            if not carried.diffusivity:
                raise InputError("no_slip needs a viscosity: an ideal fluid slips. Give one.")
            carried.has_no_slip, self._field = True, carried

    def defaults(self, preset: str) -> dict[str, Any]:
        return {"grow": False}  # a boundary layer is thinnest at the start

    def parameters(self) -> dict[str, Any]:
        return {
            "no_slip": self.axes,
            "wall_velocity": self.sliding.given,
            "mean_flow": self._is_held,
        }

    def patterns(self) -> dict[str, Array]:
        """Fluid that slips at the start grows a layer, which the flow then keeps thin."""
        domain, field, found = self._domain, self._field, {}
        fourier = _walled(samples.transform(field.initial, domain))
        velocity = self._velocity(fourier, fourier.forward(field.initial, field.kept_parity), {})
        for axis in self.axes:
            slips = self._slips(fourier, velocity, axis)
            speed = math.sqrt(sum(np.sum(np.abs(slip) ** 2) for slip in slips.values()) * 2)
            if speed > SLIPPING * fourier.norm(velocity):
                reynolds = speed * domain.size[axis] / field.diffusivity
                number = min(math.ceil(LAYER * math.sqrt(reynolds) / math.pi), 2**13)
                cells = [2 * number + 2 if n == axis else 2 for n in range(domain.dimension)]
                grid = domain.nodes(tuple(cells))
                wave = np.cos(number * np.pi * np.linspace(0, 1, grid.shape[axis]))
                name = f"the boundary layer on the walls in {domain.axes[axis]}"
                found[name] = np.broadcast_to(fourier_on(grid).on_axis(wave, axis), grid.shape)
        return found

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        if any(term.is_random for term in self.model.catalogue.terms):
            raise InputError(
                "stirring does not vanish on a wall, so no boundary layer could follow it. With "
                "no_slip, give an acceleration or a forcing in its place."
            )
        differences = np.zeros((2, self._domain.dimension))
        return {_DIFFERENCES: differences, _POWERS: np.zeros(2), _START: np.zeros(2)}

    def constrain(self, name: str, step: Implicit) -> Constrained | None:
        if name != "vorticity":
            return None
        fourier, formula, variables = _walled(step.fourier), step.formula, step.variables
        velocity = self._velocity(fourier, step.spectrum, variables)
        free, (first, second) = self._free(variables), variables[_DIFFERENCES]
        gain, known = step.gain * (fourier.k > 0), formula.known(first, second)
        easing = (not self._is_held) / (1 + formula.implicit * self._field.damping)
        gain[fourier.k == 0] = easing
        eased = easing * (free + formula.implicit * known) - free * (not self._is_held)
        velocity[:, fourier.k == 0] += eased[:, None]
        before = fourier.norm(velocity) if not formula.dt else 0.0
        impulse, supplied = self._impulse(fourier, velocity, gain)
        free = free + eased + easing * _mean_of(fourier, impulse)
        if formula.dt:
            force = np.multiply(impulse, 1 / formula.implicit, out=impulse)
            changed = {_POWERS: self._powers(fourier, force, supplied / formula.implicit, velocity)}
            rate = (_mean_of(fourier, force) - self._field.damping * free + known) / formula.weight
            changed[_DIFFERENCES] = np.array([rate, (rate - first) / formula.two])
        else:
            work = supplied - self._is_held * self._mean @ _mean_of(fourier, impulse)
            lost = work - (fourier.norm(velocity) ** 2 - before**2) / 2
            force = self.force(fourier, velocity)
            rate = _mean_of(fourier, force) - self._field.damping * free
            changed = {_START: np.array([work, lost]), _DIFFERENCES: np.array([rate, 0 * rate])}
        changed |= mean_flow.with_free(variables, free)
        return Constrained(self._kept(fourier, velocity), self._kept(fourier, force), changed)

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        powers, sudden = fields.variables[_POWERS], fields.variables[_START]
        if not fields.dt:
            fourier, velocity = fields.operators_of(None).band, fields.velocity()
            force = self.force(fourier, velocity)
            supplied = fourier.inner(force, self._sliding(_walled(fourier)))
            powers = self._powers(fourier, force, supplied, velocity)
            outcome.variables |= {_POWERS: powers, _START: np.zeros(2)}
            # The budget takes the quickest modes to die within the step, but the walls feed them.
            rates = np.maximum(self._field.decay_on(fourier) / fields.fastest_decay, 1)
            fed = fourier.inner((1 - 1 / rates) * force, velocity)
            outcome.add(outcome.integrands, dissipated_energy=fed)
        outcome.add(outcome.integrands, dissipated_energy=powers[1])
        outcome.add(outcome.increments, dissipated_energy=sudden[1])
        if self._field.is_closed:
            outcome.add(outcome.columns, dissipation=powers[1])
        if self.is_driving:
            outcome.add(outcome.integrands, injected_energy=powers[0])
            outcome.add(outcome.increments, injected_energy=sudden[0])
            outcome.add(outcome.columns, injection=powers[0])

    def diagnostics(self, fields: Fields, fourier: Fourier) -> dict[str, float]:
        """The stress on a wall is ν times a slope of the velocity along it, and so a vorticity."""
        names, vorticity = self._domain.axes, fields.read("vorticity")
        # The energy's budget counts what the modes dissipate. The rest is in their tails.
        whole = fourier.mean(np.sum(vorticity**2, 0) if len(names) == 3 else vorticity**2)
        rates = weights(self._field, fourier) * fourier.k**2
        (modes,) = fourier.mean_squares(fields.spectrum("vorticity", copy=False), rates[None])
        columns = {"dissipation": self._field.diffusivity * (whole - modes)}
        for axis in self.axes:
            for along in self._along(axis):
                third = vorticity[3 - axis - along] if len(names) == 3 else vorticity
                sign = 1 if along == (axis + 1) % 3 else -1
                for side, wall in enumerate(SIDES):
                    slope = sign * _walled(fourier).mean_on_wall(third, axis, side)
                    name = f"wall_stress_{names[along]}{names[axis]}_{wall}"
                    columns[name] = self._field.diffusivity * slope
        return columns

    @property
    def is_driving(self) -> bool:
        """Whether the walls, or the pressure that holds the mean, do any work."""
        return bool(self.sliding.moves or (self._is_held and self._mean.any()))

    def force(self, fourier: Fourier, velocity: Array) -> Array:
        """The spectrum of the sheets that a velocity's slopes on the walls imply."""
        force, tangent = np.zeros_like(velocity), even(len(velocity))
        for axis in self.axes:
            for along in self._along(axis):
                slope = 1j * fourier.wavevector[axis] * velocity[along]
                bend = fourier.slope(slope, axis, of_component(tangent, along, axis))
                force[along] += bend + fourier.wavevector[axis] ** 2 * velocity[along]
        return np.asarray(self._field.diffusivity * force)

    def _impulse(self, fourier: Walled, velocity: Array, gain: Array) -> tuple[Array, float]:
        """The sheets that end the slip of a `velocity`, which is changed by `gain` times their
        solenoidal part. Also returns the work that the sliding walls do with them."""
        impulse, supplied = np.zeros_like(velocity), 0.0
        least = max(LEFT, 10 * float(np.finfo(gain.dtype).eps)) * fourier.norm(velocity)
        responses = {axis: _response(fourier, gain, axis) for axis in self.axes}
        largest = math.inf
        for _ in range(TURNS if len(self.axes) > 1 else 1):
            before, largest = largest, 0.0
            for axis, (direct, pressed) in responses.items():
                slips, k = self._slips(fourier, velocity, axis), fourier.wavevector
                largest = max(largest, *(fourier.largest(np.abs(s)) for s in slips.values()))
                # The pressure takes a part of what points along the mode's own wavevector.
                taken = pressed * sum(k[n] * slip for n, slip in slips.items())
                sheets = np.zeros_like(velocity)
                for n, slip in slips.items():
                    sheets[n] = fourier.sheets(direct * (slip + k[n] * taken), axis)
                impulse += sheets
                if axis == self.axes[-1] and self.sliding.moves:
                    supplied += fourier.inner(sheets, self._sliding(fourier))
                mean = sheets[:, fourier.k == 0]
                biot_savart.solenoidal(fourier, sheets)[:, fourier.k == 0] = mean
                velocity += np.multiply(sheets, gain, out=sheets)
            # In a corner that the grid does not resolve, no sheets may suit both walls.
            if not least < largest < before / 2:
                break
        return impulse, supplied

    def _slips(self, fourier: Walled, velocity: Array, axis: int) -> dict[int, Array]:
        """What each component along an axis's walls lacks of their own velocity."""
        slips = {n: -fourier.on_walls(velocity[n], axis) for n in self._along(axis)}
        if axis == self.axes[-1] and self.sliding.moves:
            for n, slip in slips.items():
                slip += fourier.on_walls(self._sliding(fourier)[n], axis)
        return slips

    def _sliding(self, fourier: Walled) -> Array:
        """The spectrum of a velocity that is that of the walls on them."""

        def make() -> Array:
            values = self.sliding.spread(*fourier.grid.mesh(fourier.rows))
            spectrum = fourier.forward(values, even(len(values), TANGENT))
            return spectrum.astype(np.result_type(fourier.kx, 1j))

        return fourier.remembered(self.sliding, make)

    def _powers(self, fourier: Fourier, force: Array, supplied: float, velocity: Array) -> Array:
        """The walls' work that the modes do not gain is lost in their tails."""
        lost = supplied - fourier.inner(force, velocity)
        return np.array([supplied - self._is_held * self._mean @ _mean_of(fourier, force), lost])

    def _velocity(self, fourier: Fourier, kept: Array, variables: Variables) -> Array:
        velocity = kept.copy() if self._field.is_vector else biot_savart.uncurl(fourier, kept)
        mean = self._mean + mean_flow.change(variables)[: len(velocity)]
        velocity[:, fourier.k == 0] = mean[:, None]
        return velocity

    def _kept(self, fourier: Fourier, vector: Array) -> Array:
        if self._field.is_vector:
            return biot_savart.solenoidal(fourier, vector)
        return fourier.curl(vector)

    def _free(self, variables: Variables) -> Array:
        return np.asarray(self._mean + mean_flow.change(variables)[: len(self._mean)])

    def _along(self, axis: int) -> list[int]:
        return [other for other in range(self._domain.dimension) if other != axis]


def sticking_mean(axes: Any, sliding: Any, domain: Domain, vorticity: Array) -> Array:
    """A vorticity leaves the mean velocity open. With this one, the fluid does not slip on the
    slower wall, in the mean; or on the two together, if they are as fast."""
    held, count = _axes(axes, domain), domain.dimension
    fourier = _walled(samples.transform(vorticity, domain))
    spectrum = biot_savart.uncurl(fourier, fourier.forward(vorticity, opposite(even(count))))
    flow = fourier.inverse(spectrum, parity=even(count, TANGENT))
    walls = Sliding(sliding, domain, held).spread(*fourier.grid.mesh())
    own, wanted = (
        np.array([[fourier.mean_on_wall(part, held[-1], side) for part in of] for side in (0, 1)])
        for of in (flow, np.broadcast_to(walls, flow.shape))
    )
    speeds = np.linalg.norm(wanted, axis=1)
    mean = (wanted - own)[np.isclose(speeds, speeds.min(), atol=0)].mean(0)
    mean[[*domain.walls]] = 0
    return np.where(np.abs(mean) > LEFT * fourier.norm(spectrum), mean, 0.0)


def _axes(given: Any, domain: Domain) -> tuple[int, ...]:
    axes = () if isinstance(given, bool) else walled_axes(given, "no_slip", domain.axes)
    if not axes or not {*axes} <= {*domain.walls}:
        named = "".join(domain.axes[axis] for axis in sorted({*axes, *domain.walls})) or "y"
        raise InputError(
            f'no_slip = {given!r} must name axes that have walls, as with walls = "{named}" and '
            f'no_slip = "{named}".'
        )
    return axes


def _response(fourier: Walled, gain: Array, axis: int) -> tuple[Array, Array]:
    """A sheet s moves the fluid on its wall by (a - b k⊗k) s, with k along the wall. These are the
    factors of the inverse, (1 + k⊗k pressed) direct."""
    a, b = (fourier.on_walls(part, axis) for part in (gain, gain * fourier.inverse_k2))
    k2 = sum(k**2 for other, k in enumerate(fourier.wavevector) if other != axis)
    return 1 / a, b / (a - k2 * b)


def _mean_of(fourier: Fourier, vector: Array) -> Array:
    return np.asarray(fourier.ranks.sum(vector[:, fourier.k == 0].real.sum(1, float)))


def _walled(fourier: Fourier) -> Walled:
    return cast(Walled, fourier)
