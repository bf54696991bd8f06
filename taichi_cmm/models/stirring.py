"""A random force. It is too rough to extrapolate, but it is known in advance.

Its *impulse*, the integral over time, is what it adds to the velocity. The rest of the velocity is
smooth enough to extrapolate.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from ..errors import InputError, choose
from ..grid import Array
from ..inputs.stirring import Shell, polarisations
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from ..spectral.parity import even
from ..spectral.transforms import fourier_on
from .base import Model
from .brownian import Impulse
from .energy import mean_energy
from .fields import Carried, Fields
from .terms import Forecast, Interval, Outcome, Term, Variables, decay_rates

SPIN_UP = 8  # steps at least, in the time that the force needs to move the fluid across the box
OWED = 1 / 4  # of the stirred modes' energy and memory: more would leave a lasting force behind
_SLOPES = np.array([[-3, 4, -1], [-1, 0, 1], [1, -4, 3]])  # of a parabola through three values
_IMPULSE, _WORK = "stirring_impulse", "stirring_work"  # both since the start
_GAIN, _USUAL_GAIN = "stirring_gain", "stirring_usual_gain"


class Stirring(Term):
    """A random force whose curl is a source of the carried field `name`, a vorticity.

    It takes `wavenumber` and `power`, and perhaps `width`, `correlation_time` and `seed`.
    """

    averaged: ClassVar = {"injection": "injected_energy"}  # noise has no rate at an instant
    is_random = True

    def __init__(self, name: str, **shell: Any) -> None:
        self._name, self._given = name, shell

    def attach(self, model: Model) -> None:
        super().attach(model)
        if sum(isinstance(term, Stirring) for term in model.catalogue.terms) > 1:
            raise InputError("a model can include one stirring only.")
        self._name = choose("field to stir", self._name, model.catalogue.active)
        self._field = model.carried[self._name]
        self.flow = model.catalogue.named_flow(self._field.flow)
        self._domain = model.catalogue.extents[self.flow].domain
        self.shell = Shell.checked(self._given, self._domain)
        self._whole, self._is_stirred = self.shell.modes(self._domain)
        self._shape = model.dimension, 2, int(self._is_stirred.sum())
        shares, weight = model.response(self._name, self._whole)
        gained = weight * shares[self.flow] * polarisations(self._whole)
        freedoms = 2 * self._whole.inner(self._is_stirred + 0j, gained)
        self._size = math.sqrt(2 * self.shell.power / freedoms)

    def declare(self, name: str, carried: Carried) -> None:
        carried.is_stirred |= name == self._name

    def parameters(self) -> dict[str, Any]:
        return {"stirring": self.shell}

    def patterns(self) -> dict[str, Array]:
        return {"the stirring": self.shell.pattern(self._domain)}

    def start(self, operators: Mapping[str, Operators]) -> dict[str, Array]:
        own = operators[str(self.flow)]
        finest = [np.abs(k * self._is_stirred).max() for k in self._whole.wavevector]
        held = np.min([*own.cutoffs, own.velocity_grid.wavenumbers(0.9)], 0)
        if (is_beyond := finest > held).any():
            raise InputError(
                f"the stirring reaches k = {self.shell.reach:g}, beyond the cut-off along "
                f"{self.model.axes[int(is_beyond.argmax())]}. Stir larger scales, or raise "
                "--map-grid."
            )
        gain = np.array(math.sqrt(1 + self.shell.correlation_time * self._forgetting))
        return {
            _IMPULSE: np.zeros(self._shape),
            _WORK: np.zeros(()),
            _GAIN: gain,
            _USUAL_GAIN: gain,
        }

    def forecast(self, interval: Interval) -> Forecast:
        """The stages lie on the parabola that has the impulse's ends, and its mean."""
        start, end, variables = interval.start, interval.end, interval.variables
        operators = interval.operators[str(self.flow)]
        fourier = self._fourier(operators)
        path = _path(self.shell.seed, self._shape, self.shell.correlation_time)
        last = variables[_GAIN] * (path(end) - path(start))
        mean = variables[_GAIN] * (path.mean(start, end) - path(start))
        gained = np.array([np.zeros_like(last), 1.5 * mean - last / 4, last])
        impulses = np.array([self.velocity(numbers, fourier) for numbers in gained])
        forces, decayed = np.einsum("si,i...->s...", _SLOPES / interval.dt, impulses), {}
        if self._field.diffuses:  # its decay is as rough as it is, and as well known
            rates = decay_rates(self.model, self._name, variables, operators, fourier)
            forces -= rates * impulses
            decayed[self._name] = rates * self._as_kept(impulses[-1], fourier)
        known = variables[_IMPULSE] + gained
        sources = np.array([self._as_kept(force, fourier) for force in forces])
        return Forecast({_IMPULSE: known[-1]}, known, {self._name: sources}, decayed, fourier)

    def known(self, variables: Variables) -> Array:
        return variables[_IMPULSE]

    def velocity(self, known: Array, fourier: Fourier) -> Array:
        """This rank's part of the real, solenoidal field that the numbers stand for."""
        whole = np.zeros((len(known), *self._is_stirred.shape), complex)
        whole[:, self._is_stirred] = self._size * (known[:, 0] + 1j * known[:, 1])
        own, across = whole[..., 0], tuple(range(1, whole.ndim - 1))  # has its own mirror images
        own[...] = (own + np.roll(np.flip(own, across), 1, across).conj()) / math.sqrt(2)
        whole = self._whole.symmetric(whole, even(len(known)))
        return _shared(fourier, biot_savart.solenoidal(self._whole, whole))

    def shares(self, fourier: Fourier) -> Mapping[str, Array | float]:
        return self.model.response(self._name, fourier).shares

    def finish(self, fields: Fields, outcome: Outcome) -> None:
        outcome.add(outcome.integrands, injected_energy=0.0)
        outcome.add(outcome.columns, injection=0.0)
        if fields.before is None:
            return
        operators, variables, dt = fields.operators_of(self.flow), fields.variables, fields.dt
        fourier = self._fourier(operators)
        before = fourier.adopt(fields.before.velocities[str(self.flow)])
        after = fourier.adopt(fields.filtered_velocity(self.flow))
        impulse = self.velocity(variables[_IMPULSE] - fields.before.variables[_IMPULSE], fourier)
        # The ends do not show the part of the noise that has decayed within the step.
        rates = decay_rates(self.model, self._name, variables, operators, fourier)
        shares, weight = self.model.response(self._name, fourier)
        share = shares[str(self.flow)]
        hidden = self.randomness(dt) * np.minimum(rates * dt, 2) / 4 * share * impulse
        work = fourier.inner((before + after) / 2 + hidden, weight * impulse)
        outcome.add(outcome.increments, injected_energy=work)
        outcome.add(outcome.columns, injection=work / dt)
        outcome.variables[_WORK] = variables[_WORK] + work
        if self.shell.correlation_time and self.shell.power:
            stirred = after * _shared(fourier, self._is_stirred + 0j)
            energy = fourier.inner(stirred, weight * stirred) / 2
            outcome.variables |= self._steered(fields, work, energy)

    def spin_up(self) -> float:
        return SPIN_UP * math.cbrt(self.shell.power * (2 * math.pi / max(self._domain.size)) ** 2)

    def randomness(self, dt: float) -> float:
        return dt / (dt + self.shell.correlation_time) if self.shell.power else 0.0

    def _steered(self, fields: Fields, work: float, energy: float) -> dict[str, Array]:
        """White noise gives any flow the same power, but a force that lasts does not. So its gain
        follows the work that it owes, by a critically damped proportional-integral control."""
        power, lag, dt = self.shell.power, self.shell.correlation_time, fields.dt
        least = OWED / self._forgetting
        span = lag / (1 + lag * self._forgetting) + least + OWED * energy / power
        span *= 1 + least / lag  # it is slow where the force is nearly white, and needs none
        owed = power * fields.time - (fields.variables[_WORK] + work)
        # As it will be half a step from now, so that it hardly depends on the steps
        owed += (1 - self.randomness(dt)) * (power * dt - work) / 2
        push = math.asinh(owed / (power * span))
        usual = fields.variables[_USUAL_GAIN] * math.exp(math.tanh(push) * dt / (2 * span))
        return {_USUAL_GAIN: usual, _GAIN: usual * math.exp(push)}

    @functools.cached_property
    def _forgetting(self) -> float:
        """The rate at which the stirred modes forget a push. A force that outlasts that must be
        stronger."""
        k, sweeping = np.array(self.shell.wavenumber), math.sqrt(mean_energy(self.model))
        turning = math.cbrt(self.shell.power * k**2) + k * sweeping
        return float(turning + self._field.decay_rates(k))

    def _fourier(self, operators: Operators) -> Fourier:
        return _narrow(operators, self.shell.reach)

    def _as_kept(self, velocity: Array, fourier: Fourier) -> Array:
        return velocity if self._field.is_vector else fourier.curl(velocity)


def _shared(fourier: Fourier, whole: Array) -> Array:
    """Between walls, it may do without the negative modes of more axes than the last."""
    counts = zip(whole.shape[-len(fourier.signed) : -1], fourier.signed, strict=False)
    kept = (slice(count if is_signed else (count + 1) // 2) for count, is_signed in counts)
    return fourier.share(whole[cast(Any, (..., *kept, slice(None)))])


@functools.lru_cache(maxsize=2)
def _narrow(operators: Operators, reach: float) -> Fourier:
    return fourier_on(operators.velocity_grid, reach, ranks=operators.band.ranks)


_path = functools.lru_cache(maxsize=2)(Impulse)  # it remembers the numbers that it has drawn
