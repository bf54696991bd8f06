"""What the noise of the samples does to the flow: their round-off, and what they alias.

The flow is computed again from samples to which as much noise again has been added.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..grid import Array
from ..spectral.fourier import Fourier
from .flow import evaluate
from .problem import Problem
from .sampler import ROUNDINGS
from .sampling import Perturbation, sample
from .scales import deviations
from .state import Deviation, Flow, State

SPLINE_ERROR = 1e-10  # of what varies: about the error of the spline through smooth initial data
STEEPER = 2  # a field that aliases is steeper than its samples show: 1 to 4 times, as measured
OUTERMOST = 0.9  # of the sample grid's wavenumbers: the modes beyond show what is being aliased


def with_noise_measured(problem: Problem, state: State) -> State:
    def change(is_aliasing: bool) -> Deviation:
        perturbed = _flows(problem, state, _WhiteNoise(problem, state, is_aliasing))
        return _difference(problem, state, perturbed, plain)

    catalogue = problem.model.catalogue
    round_off = aliasing = deviations(problem, state.level, {})
    if catalogue.active:
        plain = _flows(problem, state)
        round_off = change(is_aliasing=False)
    if catalogue.frozen.keys() & catalogue.active:  # only those can be finer than the grid
        aliasing = np.maximum(change(is_aliasing=True) - 2 * round_off, 0)
    return replace(state, noise=replace(state.noise, round_off=round_off, aliasing=aliasing))


def with_cache_compared(problem: Problem, before: State, after: State) -> State:
    """What a rebuild aliases into a cache stays there, and drives every later step."""
    jump = STEEPER * _difference(problem, after, _flows(problem, after), _flows(problem, before))
    return replace(
        after, noise=replace(after.noise, in_cache=np.maximum(after.noise.in_cache, jump))
    )


def _flows(problem: Problem, state: State, perturb: Perturbation | None = None) -> dict[str, Flow]:
    return evaluate(problem, sample(problem, state, perturb=perturb), state.time).record.flows


class _WhiteNoise:
    """A `Perturbation` that is always the same, whatever the ranks."""

    def __init__(self, problem: Problem, state: State, is_aliasing: bool) -> None:
        self._problem, self._state, self._is_aliasing = problem, state, is_aliasing
        self._seeds: Iterator[int] = itertools.count()

    def __call__(self, values: Array, flow: str, slopes: int | None) -> None:
        transport = self._problem.transports[flow]
        fourier = transport.fourier_on(transport.levels[self._state.level].operators.band.grid)
        for part in values if values.ndim > fourier.grid.dimension else [values]:
            size = (
                self._aliased(fourier, part)
                if self._is_aliasing
                else self._rounded(fourier, part, flow, slopes)
            )
            if self._is_aliasing and slopes is None:
                continue
            bits = np.random.PCG64(next(self._seeds))
            bits.advance(fourier.rows.start * fourier.grid.row_points)
            part += np.random.Generator(bits).uniform(-size * 3**0.5, size * 3**0.5, part.shape)

    def _rounded(self, fourier: Fourier, values: Array, flow: str, slopes: int | None) -> float:
        """Only what is pulled back has passed several splines. The map's slopes magnify its own
        round-off, which shows in single precision."""
        exact = np.asarray(values, float)
        size = float(np.finfo(values.dtype).eps) * math.sqrt(fourier.mean(exact**2))
        if slopes is None:
            return size
        roundings: float = ROUNDINGS
        if slopes and values.dtype == np.float32:
            roundings += slopes * self._state.flows[flow].stack.head.steepness()
        varying = math.sqrt(fourier.mean((exact - fourier.mean(exact)) ** 2))
        return roundings * size + SPLINE_ERROR * varying

    @staticmethod
    def _aliased(fourier: Fourier, values: Array) -> float:
        outer = fourier.remembered(
            "outermost", lambda: fourier.ratio(fourier.grid.wavenumbers(OUTERMOST)) > 1
        )
        power = fourier.total(fourier.power(fourier.forward(values))[outer])
        return math.sqrt(power * fourier.total(np.ones_like(outer)) / fourier.total(outer))


def _difference(
    problem: Problem, state: State, one: Mapping[str, Flow], other: Mapping[str, Flow]
) -> Deviation:
    differences = {
        name: Flow(
            flow.velocity - other[name].velocity,
            {field: source - other[name].sources[field] for field, source in flow.sources.items()},
        )
        for name, flow in one.items()
    }
    return deviations(problem, state.level, differences)
