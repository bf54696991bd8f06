"""What the noise of the samples does to the flow: their round-off, and what they alias.

The flow is computed again from samples to which as much noise again has been added.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..grid import Array
from ..models.fields import Fields
from ..spectral.fourier import Fourier
from ..spectral.parity import even
from .flow import evaluate
from .problem import Problem
from .sampler import ROUNDINGS
from .sampling import pulled_back, sample
from .scales import deviations
from .state import Deviation, Flow, Noise, Record, State
from .streaming import is_streaming

SPLINE_ERROR = 1e-10  # of what varies: about the error of the spline through smooth initial data
STEEPER = 2  # a field that aliases is steeper than its samples show: 1 to 4 times, as measured
STALE = 4  # times its size when the noise was measured: a field that has grown so has more
OUTERMOST = 0.9  # of the sample grid's wavenumbers: the modes beyond show what is being aliased


def with_noise_measured(problem: Problem, state: State) -> State:
    def change(is_aliasing: bool) -> Deviation:
        perturb = _WhiteNoise(problem, state, is_aliasing)
        found = _record(problem, sample(problem, state, perturb=perturb, frozen=frozen), state)
        for key, rate in found.term_rates.items():
            gap = float(np.abs(rate - plain.term_rates[key]).max())
            in_rates[key] = max(in_rates.get(key, 0.0), gap)
        return deviations(problem, state.level, _sum(found.flows, plain.flows, -1))

    catalogue, in_rates = problem.model.catalogue, dict(state.noise.in_rates)
    round_off = aliasing = deviations(problem, state.level, {})
    if catalogue.active:
        frozen = {flow: pulled_back(problem, state, flow) for flow in state.flows}
        plain = _record(problem, sample(problem, state, frozen=frozen), state)
        round_off = change(is_aliasing=False)
    if catalogue.frozen.keys() & catalogue.active:  # only those can be finer than the grid
        aliasing = np.maximum(change(is_aliasing=True) - 2 * round_off, 0)
    sizes = np.hypot(*state.scales.sizes.T)
    return state.changed(noise=Noise(round_off, aliasing, state.noise.in_cache, sizes, in_rates))


def is_stale(problem: Problem, state: State) -> bool:
    """Noise grows with the fields that drive the flow, and they may start from nothing."""
    rows = [not field.passive for field in problem.model.carried.values()]
    return bool((np.hypot(*state.scales.sizes.T) > STALE * state.noise.sizes)[rows].any())


def with_jump_absorbed(problem: Problem, state: State, is_rebuilt: bool = False) -> State:
    """A remap or a finer grid changes the samples' errors, and so the flow jumps. The past spectra
    are shifted with it, or the next residuals would take that for an error of the steps.

    What a cache that `is_rebuilt` has aliased stays in it, and drives every later step.
    """
    jump = _jump(problem, state)
    if is_rebuilt:
        state = _with_error_of_cache(problem, state, jump)
    past = tuple(replace(record, flows=_sum(record.flows, jump, 1)) for record in state.past)
    return state.changed(past=past)


def with_cache_checked(problem: Problem, state: State, flow: str) -> State:
    """Just after a remap. The filaments that a cache has dropped may have unwound since."""
    moved = state.flows[flow]
    walked = state.with_flow(flow, cache=problem.samplers[flow].first_cache(moved))
    gap = _jump(problem, walked)
    return _with_error_of_cache(problem, state, gap).with_flow(flow, rebuilt_at=len(moved.stack))


def _with_error_of_cache(problem: Problem, state: State, error: Mapping[str, Flow]) -> State:
    largest = np.maximum(state.noise.in_cache, STEEPER * deviations(problem, state.level, error))
    return state.changed(noise=replace(state.noise, in_cache=largest))


def _record(problem: Problem, fields: Fields, state: State) -> Record:
    return evaluate(problem, fields, state.time).record


def _jump(problem: Problem, state: State) -> dict[str, Flow]:
    """From the flow that the last step found, to the one that the samples now give."""
    return _sum(_record(problem, sample(problem, state), state).flows, state.past[0].flows, -1)


class _WhiteNoise:
    """A `Perturbation` that is always the same, whatever the ranks."""

    def __init__(self, problem: Problem, state: State, is_aliasing: bool) -> None:
        self._problem, self._state, self._is_aliasing = problem, state, is_aliasing
        self._seeds: Iterator[int] = itertools.count()

    def __call__(self, values: Array, flow: str, slopes: int | None) -> Array:
        transport = self._problem.transports[flow]
        # Filaments that only stream are dropped before they alias.
        if self._is_aliasing and (slopes is None or is_streaming(transport, self._state)):
            return values
        fourier = transport.fourier_on(transport.levels[self._state.level].operators.band.grid)
        result = np.empty(values.shape, values.dtype)
        for index in np.ndindex(values.shape[: -fourier.grid.dimension]):
            part = values[index]
            if self._is_aliasing:
                size = self._aliased(fourier, part, not transport.domain.is_isotropic)
            else:
                size = self._rounded(fourier, part, flow, slopes)
            bits = np.random.PCG64(next(self._seeds))
            bits.advance(fourier.rows.start * fourier.grid.row_points)
            noise = np.random.Generator(bits).uniform(-size * 3**0.5, size * 3**0.5, part.shape)
            np.add(part, noise, out=result[index])
        return result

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
    def _aliased(fourier: Fourier, values: Array, is_phase_space: bool) -> float:
        """In a phase space, what is fine along x alone streams past the nodes, and averages out."""
        edges = fourier.grid.wavenumbers(OUTERMOST)
        outer = fourier.remembered("outermost", lambda: fourier.ratio(edges) > 1)
        felt = fourier.ratio((math.inf, *edges[1:])) > 1 if is_phase_space else outer
        parity = even(fourier.grid.dimension)  # with its tails, that suits any smooth field
        rest = fourier.rest(fourier.forward(values, parity), parity)
        power = fourier.total(fourier.power(rest)[felt])
        return math.sqrt(power * fourier.total(np.ones_like(outer)) / fourier.total(outer))


def _sum(one: Mapping[str, Flow], other: Mapping[str, Flow], sign: int) -> dict[str, Flow]:
    """Of the spectra. The tables are the first one's."""
    sums = {}
    for name, flow in one.items():
        added = other[name].sources
        sources = {key: source + sign * added.get(key, 0) for key, source in flow.sources.items()}
        sums[name] = Flow(flow.velocity + sign * other[name].velocity, sources, flow.tables)
    return sums
