"""The flow over a step: a parabola through its last three times, and what terms know in advance.

After a step the new flow is known, and so is the *residual*: how far it lies from its
extrapolation. The residual tells how accurate the step was. The *corrector* also puts a share of it
back: at once into the fields that give the velocity, and with the next step into the submap. It is
of fourth order, so any shares keep the scheme's third order.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..grid import Array, Grid
from ..maps import flows
from ..maps.basis import Basis
from ..maps.flows import CORRECTION, DEPTH, Weights
from ..maps.table import Table, node_gain
from ..models.terms import Forecast, Interval
from ..spectral.fourier import Fourier
from ..spectral.parity import MIRRORED, of_kind
from .problem import Problem
from .sampling import just_before
from .state import State
from .transport import Transport

# With a sum of 3/4 a wave is neither damped nor amplified at fourth order. Equal shares would make
# all else fourth order too; these are nearly as accurate, and stable for longer steps.
SOURCE_SHARE, MAP_SHARE = 0.43, 0.32
# A step's error over its length times its residual: a parabola's 3/8, or what the shares leave.
ERROR_PER_RESIDUAL = {False: 3 / 8, True: max(SOURCE_SHARE - 3 / 8, 3 / 8 - MAP_SHARE)}


def forecast_terms(problem: Problem, state: State, end: float) -> dict[str, Forecast]:
    operators, forecasts = problem.operators(state.level), {}
    for key, term in problem.terms.items():
        rates = [record.term_rates[key] for record in state.past if key in record.term_rates]
        interval = Interval(state.time, end, state.variables, operators, state.times, rates)
        forecasts[key] = term.forecast(interval)
    return forecasts


def extrapolate(
    problem: Problem,
    state: State,
    transport: Transport,
    forecasts: Mapping[str, Forecast],
    end: float,
) -> list[tuple[Table, ...]]:
    """A flow's tables at the stages of a step, with the correction that the last step left."""
    dimension = transport.domain.dimension
    # A damped field's source is stored as what it would have been at the head's start.
    damping, impulses = np.zeros((2, transport.width))
    for name in transport.accumulated:
        damping[dimension:][transport.channels[name]] = transport.carried[name].damping
    ages = np.array([[state.time], [(state.time + end) / 2], [end]])
    ages -= state.flows[transport.name].stack.head.start
    if problem.numerics.corrector and len(state.past) == DEPTH:
        impulses[:dimension], impulses[dimension:] = MAP_SHARE * state.dt, SOURCE_SHARE * state.dt
    # A stirred tracer would feel that a given flow was read an instant early.
    times = [just_before(time) for time in state.times] if problem.is_given else state.times
    weights = Weights.of(times, state.time, end, np.exp(ages * damping), impulses)
    past = [record.flows[transport.name].tables for record in state.past]
    added = _known_parts(problem, state, transport, forecasts, weights)
    return flows.stages(
        past, transport.table_channels, end - state.time, weights, added, transport.parities
    )


def residual(values: Sequence[Array | float], weights: Sequence[float]) -> Array:
    """The first value, less its extrapolation from the others, given the `residual_weights` of
    their times. With few, its order is lower."""
    (weight, last), *terms = [term for term in zip(weights, values, strict=True) if term[0]][::-1]
    result = np.empty(np.shape(values[0]), np.result_type(values[0], 1j))
    result[...] = last
    parts = result.view(result.real.dtype)  # or NumPy would multiply by a complex number
    for outer, value in terms:  # Horner's rule needs no temporary arrays
        parts *= weight / outer
        result += value
        weight = outer
    return result


def to_coefficients(fourier: Fourier, grid: Grid, basis: Basis) -> Array:
    """From the modes of a flow to those of its spline's coefficients on a grid."""

    def gain() -> Array:
        return np.asarray(1 / node_gain(fourier.wavevector, grid, basis), fourier.kx.dtype)

    return fourier.remembered(("to coefficients", grid, basis.name), gain)


def _known_parts(
    problem: Problem,
    state: State,
    transport: Transport,
    forecasts: Mapping[str, Forecast],
    weights: Weights,
) -> Iterator[Array]:
    """What terms add to the coefficients of a flow's spline, at each stage."""
    velocities: dict[str, Array] = {}
    sources: dict[str, Array] = {}
    bands: set[Fourier | None] = set()
    operators, dimension = transport.levels[state.level].operators, transport.domain.dimension
    for key, forecast in forecasts.items():
        own_sources = {n: s for n, s in forecast.sources.items() if n in transport.channels}
        sources |= own_sources
        if forecast.known is not None and transport.name in problem.terms[key].shares(
            operators.band
        ):
            # The extrapolation has a false guess of this part in it, and so has its correction.
            past = [record.known[key] for record in state.past]
            guesses = np.tensordot(weights.of_flows[:, : len(past)], past, 1)
            guesses[0] += weights.of_channels[CORRECTION, 0] * guesses[CORRECTION]
            velocities[key] = forecast.known - guesses[:CORRECTION]
        if own_sources or key in velocities:
            bands.add(forecast.band)
    if not bands:
        return
    fourier = (bands.pop() if len(bands) == 1 else None) or operators.velocity_fourier
    for stage in range(3):
        spectra = np.zeros((transport.width, *fourier.shape), np.result_type(operators.band.k, 1j))
        for key, known in velocities.items():
            term = problem.terms[key]
            share = term.shares(fourier)[transport.name]
            spectra[:dimension] += share * term.velocity(known[stage], fourier)
        for name, source in sources.items():
            own = range(dimension, transport.width)[transport.channels[name]]
            spectra[own] += weights.of_channels[stage, own[0]] * fourier.adopt(source[stage])
        spectra *= to_coefficients(fourier, fourier.grid, transport.flow_basis)
        yield fourier.inverse(spectra, parity=[of_kind(p, MIRRORED) for p in transport.parities])
