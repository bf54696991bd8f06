"""Light waves in a plasma, solved exactly over a step of any length.

With Bz = B₀ + ∂x A and Ey = -∂t A, each mode obeys ∂t² A + (c²k² + n₀) A = S. The part n₀ A of the
current follows the wave, however fast it is. What is left, S = n₀ A - ∫vy f, changes slowly.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import legendre, polynomial

from ..grid import Array

MOST_NODES = 2048  # in time, within a step: twice as many radians of a wave are followed
_STAGES = legendre.legvander([-1.0, 0.0, 1.0], 2)  # a step's start, middle and end


class Passage(NamedTuple):
    """What a step leaves, and the fields that act in it, as spectra [stage, mode].

    They are the parabolas in time that are nearest to the true fields. So a particle gets the right
    impulse from a wave that turns many times in the step.
    """

    waves: Array  # A and ∂t A
    potential: Array  # A
    rate: Array  # ∂t A
    push: Array  # what a step misses of A ∂x A, the force on a particle that quivers with the wave


@dataclass(frozen=True)
class Light:
    length: float
    speed: float
    density: float  # n₀

    def wavenumbers(self, count: int) -> Array:
        return 2 * math.pi / self.length * np.arange(count)

    def frequencies(self, count: int) -> Array:
        return np.asarray(np.sqrt((self.speed * self.wavenumbers(count)) ** 2 + self.density))

    def advance(self, waves: Array, source: Array, dt: float) -> Passage:
        """`source[power, mode]` is a polynomial in the time since the step's start."""
        omega = self.frequencies(waves.shape[1])
        forced = (source - _derivative(source, 2) / omega**2) / omega**2
        free = waves[0] - forced[0], (waves[1] - forced[1]) / omega

        def at(times: Array) -> tuple[Array, Array]:
            phases = np.outer(times, omega)
            cos, sin = np.cos(phases), np.sin(phases)
            own, slope = (polynomial.polyval(times, p).T for p in (forced, _derivative(forced, 1)))
            return own + free[0] * cos + free[1] * sin, slope + omega * (
                free[1] * cos - free[0] * sin
            )

        nodes, weights = _gauss(min(2 ** math.ceil(math.log2(8 + omega[-1] * dt)), MOST_NODES))
        (first, last), (_, last_rate) = at(np.array([0, dt]))
        inner = at((nodes + 1) * dt / 2)[0]
        project = (legendre.legvander(nodes, 2) * weights[:, None] * [0.5, 1.5, 2.5]).T
        series = project @ inner
        # By parts, so that the rate adds up to just the change of A.
        moments = last - first, last + first - 2 * series[0], last - first - 2 * series[1]
        rate = np.array(moments) * np.array([[1], [3], [5]]) / dt
        potential, rate = _STAGES @ series, _STAGES @ rate
        # The quiver as the stages of a Runge-Kutta step have it, which starts from the end
        felt = last - dt * np.array([rate[1], (rate[1] + rate[2]) / 4, np.zeros_like(last)])
        ik = 1j * self.wavenumbers(len(omega))
        push = _STAGES @ project @ _product(inner, ik * inner) - _product(felt, ik * potential)
        return Passage(np.array([last, last_rate]), potential, rate, push)


def _product(one: Array, other: Array) -> Array:
    """Of two fields, as spectra along the last axis."""
    count = one.shape[-1]
    first, second = np.fft.irfft([one, other], 3 * count, norm="forward")
    return np.fft.rfft(first * second, norm="forward")[..., :count]


@functools.cache
def _gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = scipy.special.roots_legendre(count)
    return nodes, weights


def _derivative(coefficients: Array, order: int) -> Array:
    return np.pad(polynomial.polyder(coefficients, order), [(0, order), (0, 0)])
