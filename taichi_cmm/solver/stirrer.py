"""A random force. It is too rough to extrapolate, but it is known in advance.

So a step adds what it will do to the extrapolated flow. Its *impulse*, the integral over time, is
what it adds to the velocity. The rest of the velocity is smooth enough to extrapolate.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..inputs.stirring import polarisations
from ..maps.flows import DEPTH
from ..spectral import biot_savart, mirror
from ..spectral.fourier import Fourier
from .brownian import Impulse
from .state import State

SPIN_UP = 4  # steps at least, in the time that the force needs to move the fluid across the box
OWED = 1 / 4  # of the stirred modes' energy and memory: more would leave a lasting force behind
_SLOPES = np.array([[-3, 4, -1], [-1, 0, 1], [1, -4, 3]])  # of a parabola through three values


class Stirrer:
    def __init__(self, state: State, name: str) -> None:
        model, backend, asked = state.model, state.backend, state.model.carried[name].stirring
        assert asked is not None
        self.name, self._asked, self._carried = name, asked, model.carried[name]
        self._closure = state.closure
        self._whole, self._shell = asked.modes(model.domain)
        grid = model.domain.unfolded(state.numerics.velocity_grid)
        if (finest := self._finest() > np.minimum(state.cutoffs, grid.wavenumbers(0.9))).any():
            raise InputError(
                f"the stirring reaches k = {asked.reach:g}, beyond the cut-off along "
                f"{model.axes[int(finest.argmax())]}. Stir larger scales, or raise --map-grid."
            )
        self.fourier = Fourier(grid, asked.reach, ranks=backend.ranks)
        shape = model.dimension, 2, int(self._shell.sum())
        self._path = Impulse(asked.seed, shape, asked.correlation_time)
        self._at = functools.lru_cache(maxsize=2 * DEPTH)(self._path)
        freedoms = 2 * self._whole.inner(self._shell + 0j, polarisations(self._whole))
        self._size = math.sqrt(2 * asked.power / freedoms)
        self.spin_up = SPIN_UP * (asked.power * (2 * math.pi / max(model.size)) ** 2) ** (1 / 3)
        # The stirred modes forget a push at this rate. A force that outlasts that must be stronger.
        k, sweeping = np.array(asked.wavenumber), math.sqrt(model.mean_energy)
        turning = (asked.power * k**2) ** (1 / 3) + k * sweeping
        self._forgetting = float(turning + self._carried.decay_rates(k))
        self.usual_gain = math.sqrt(1 + asked.correlation_time * self._forgetting)
        self.work = 0.0  # so far
        self.gains = np.array([[0.0, self.usual_gain]])  # each from a time on

    def combined(self, weights: Sequence[float], times: Sequence[float]) -> Array:
        """The spectrum of a sum of the impulses at these times, whose weights sum to nothing."""
        return self._spectrum(np.einsum("i,i...", weights, [self._since(time) for time in times]))

    def stages(self, start: float, end: float) -> tuple[Array, Array]:
        """The impulse since `start`, and the source, at a step's start, middle and end.

        They are those of the parabola that has the impulse's ends, and its mean.
        """
        last = self._since(end)
        mean = self.gains[-1, 1] * (self._path.mean(start, end) - self._at(start))
        impulses = np.array([self._spectrum(i) for i in (0 * last, 1.5 * mean - last / 4, last)])
        forces = np.einsum("si,i...->s...", _SLOPES / (end - start), impulses)
        if self._carried.diffuses:  # its decay is as rough as it is, and as well known
            forces -= self._decay_rates * impulses
        return impulses, np.array([self._as_kept(force) for force in forces])

    def decay(self, start: float, end: float) -> Array:
        """The rate at which a step's impulse decays at its end, which `stages` has seen to."""
        impulse = self._as_kept(self.combined((1, -1), (end, start)))
        return np.asarray(self._decay_rates * impulse)

    def accept(self, start: float, end: float, before: Array, after: Array) -> float:
        """From the velocity's spectra at the ends of a step. Returns the work done in it."""
        asked, fourier = self._asked, self.fourier
        before, after = fourier.adopt(before), fourier.adopt(after)
        impulse = self.combined((1, -1), (end, start))
        # The ends do not show the part of the noise that has decayed within the step.
        decayed = np.minimum(self._decay_rates * (end - start), 2) / 4
        unseen = self.randomness(end - start) * decayed * impulse
        work = fourier.inner((before + after) / 2 + unseen, impulse)
        self.work += work
        gain = (
            self._steered(end, end - start, work, after)
            if asked.correlation_time and asked.power
            else 1.0
        )
        self.gains = np.array([*self.gains[-2 * DEPTH :], [end, gain]])
        return work

    def _steered(self, time: float, dt: float, work: float, velocity: Array) -> float:
        """White noise gives any flow the same power, but a force that lasts does not. So its gain
        follows the work that it owes, by a critically damped proportional-integral control."""
        fourier, power, lag = self.fourier, self._asked.power, self._asked.correlation_time
        energy = fourier.norm(velocity * fourier.share(self._shell + 0j)) ** 2 / 2
        least = OWED / self._forgetting
        # The control is slow where the force is nearly white, and needs none.
        span = (lag / (1 + lag * self._forgetting) + least + OWED * energy / power) * (
            1 + least / lag
        )
        # As it will be half a step from now, so that it hardly depends on the steps
        owed = power * time - self.work + (1 - self.randomness(dt)) * (power * dt - work) / 2
        push = math.asinh(owed / (power * span))
        self.usual_gain *= math.exp(math.tanh(push) * dt / (2 * span))
        return self.usual_gain * math.exp(push)

    def randomness(self, dt: float) -> float:
        """How nearly one step's error is independent of the last one's."""
        return dt / (dt + self._asked.correlation_time) if self._asked.power else 0.0

    @property
    def _decay_rates(self) -> Array:
        return self._closure.decay(self.name, self._carried, self.fourier)

    def _since(self, time: float) -> Array:
        """The impulse from the last step's end to this time, which may be earlier."""
        total, (later, gain) = np.zeros(()), self.gains[-1]
        for start, earlier_gain in self.gains[-2::-1]:
            if time >= later:
                break
            total, gain = total - earlier_gain * (self._at(later) - self._at(start)), earlier_gain
            later = start
        return np.asarray(total + gain * (self._at(time) - self._at(later)))

    def _spectrum(self, numbers: Array) -> Array:
        """This rank's part of the real, solenoidal field that they stand for."""
        whole = np.zeros((len(numbers), *self._shell.shape), complex)
        whole[:, self._shell] = self._size * (numbers[:, 0] + 1j * numbers[:, 1])
        own, across = whole[..., 0], tuple(range(1, whole.ndim - 1))  # has its own mirror images
        own[...] = (own + np.roll(np.flip(own, across), 1, across).conj()) / math.sqrt(2)
        whole = mirror.symmetric(self._whole, whole, mirror.even(len(numbers)))
        return self.fourier.share(biot_savart.solenoidal(self._whole, whole))

    def _as_kept(self, velocity: Array) -> Array:
        return velocity if self._carried.is_vector else self.fourier.curl(velocity)

    def _finest(self) -> Array:
        return np.array([np.abs(k * self._shell).max() for k in self._whole.wavevector])
