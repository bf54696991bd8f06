"""The one measure of errors: what a fault in the flow does to each carried field.

Over a unit of time, a velocity δu and a source δf change a field θ by δf - δu·∇θ. Divided by the
size of θ, that has no units.

The size is that of the field's *pattern*. It leaves out the *background*, which is uniform in
space, or a large one would hide all else. A fault in the background is judged by the whole field.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..grid import Array, Domain, Parity
from ..models.fields import Combined, Fields
from ..spectral.fourier import Fourier
from ..spectral.parity import FREE
from .problem import Problem
from .sampler import ROUNDINGS
from .state import BACKGROUND, PATTERN, SOURCE, Deviation, Flow, Scales, State, yardsticks
from .tracer_grids import UNIFORM

FORGOTTEN = 1e-6  # of a field's largest size: what has decayed further needs no relative accuracy
# A field counts as at least this many times the round-off that the flow has passed to it. The
# noise of the splines is up to 30 times that, and must stay below 1% of it.
CLEAR_OF_NOISE = 3000
ONE = np.ones(())  # the weight of modes that count as they are


def part_norms(
    fourier: Fourier, domain: Domain, spectrum: Array, *weights: Array, parity: Parity = ()
) -> Array:
    """[weight, part]: the root mean squares of a field's two parts, with its modes multiplied by
    the root of each weight. With a `parity` the weights are losses, which spare its tails."""
    components = spectrum.reshape(-1, *fourier.shape)
    return np.sqrt(part_squares(fourier, domain, components, weights, parity).sum(-1))


def part_squares(
    fourier: Fourier, domain: Domain, spectra: Array, weights: Sequence[Array], parity: Parity = ()
) -> Array:
    """[weight, part, component]"""

    def make() -> Array:
        line = np.ones((1, *fourier.shape[1:]))
        return np.array([line, line * domain.is_background(fourier.wavevector)[:1]])

    line, is_background = fourier.remembered("background", make)
    sums, axes = np.empty((len(weights), 2, len(spectra))), tuple(range(1, spectra.ndim - 1))
    power = fourier.half_power(spectra)
    background = power[:, :1] * is_background  # all its modes have kx = 0
    power[:, :1] -= background
    rest = power
    if parity and any(weight is not ONE for weight in weights):
        rest = fourier.power_of_rest(spectra, power, parity)
    for row, weight in enumerate(weights):
        own = power if weight is ONE else rest
        if weight.shape != fourier.shape:
            weight = line if weight is ONE else weight * line
        # Line by line, BLAS wakes no threads.
        np.add.reduce(np.vecdot(own, weight), axes, out=sums[row, PATTERN])
        np.add.reduce(np.vecdot(background, weight[:1]), axes, out=sums[row, BACKGROUND])
    return np.asarray(2 * fourier.ranks.sum(sums))


def deviations(
    problem: Problem,
    level: int,
    flows: Mapping[str, Flow],
    weights: Mapping[str, tuple[list[Array], list[Array]]] | None = None,
) -> Deviation:
    """That of these spectra; or one for each of the squared weights of their modes, if each flow
    has a list of those for its velocity, and one for its sources."""
    count = len(next(iter(weights.values()))[0]) if weights else 1
    found = np.zeros((count, len(problem.model.carried), 2, problem.model.dimension + 1))
    for name, flow in flows.items():
        transport = problem.transports[name]
        where = transport.levels[level].operators.band, transport.domain
        of_velocity, of_sources = weights[name] if weights else ([ONE], [ONE])
        norms = np.sqrt(part_squares(*where, flow.velocity, of_velocity, transport.parity))
        for row in transport.rows.values():
            found[:, row, :, :SOURCE] = norms
        for field, source in flow.sources.items():
            norms = part_norms(
                *where, source, *of_sources, parity=transport.carried[field].source_parity
            )
            found[:, transport.rows[field], :, SOURCE] = norms
    return found if weights else found[0]


def first_scales(problem: Problem, time: float) -> Scales:
    given = problem.initial_contents
    sizes = np.array([(content.size, content.background) for content in given.values()])
    wavenumbers = np.repeat([_first_wavenumbers(problem, name) for name in given], 2, 0)
    largest = sizes[:, PATTERN].copy()
    sizes[[bool(field.judge) for field in problem.model.carried.values()]] = 0  # a step tells
    return Scales(time, sizes, largest, wavenumbers.reshape(len(sizes), 2, -1))


def updated(problem: Problem, state: State, fields: Fields, noise: Deviation) -> Scales:
    """At the end of a step, from its fields, and the round-off of its flow."""
    last, dt, model = state.scales, state.time - state.scales.time, problem.model
    epsilon = problem.backend.epsilon
    sizes, wavenumbers = last.sizes * fading(problem, last, dt), last.wavenumbers.copy()
    is_noise = np.zeros(len(sizes), bool)
    for row, (name, field) in enumerate(model.carried.items()):
        speeds, fed = last.flow[row, PATTERN, :SOURCE], last.flow[row, :, SOURCE]
        sizes[row, BACKGROUND] = max(sizes[row, BACKGROUND], dt * fed[BACKGROUND])
        if (measured := _measured(problem, fields, name)) is None:
            # Steps do not sample it, so only the shear tells how fine it may have become.
            sizes[row, PATTERN] = max(sizes[row, PATTERN], dt * fed[PATTERN])
            domain = problem.transport_of(name).domain
            shear = (
                dt
                * (_first_wavenumbers(problem, name) @ speeds)
                * 2
                * np.pi
                / np.array(domain.period)
            )
            wavenumbers[row] = np.minimum(wavenumbers[row] + shear, _finest(problem, name))
            slopes = wavenumbers[row] * [[sizes[row, PATTERN]], [0]]
            if problem.is_given and state.resolved_until is None:
                # In any other flow, no later care would undo the errors of earlier steps.
                own = math.hypot(*wavenumbers[row, PATTERN])
                wavenumbers[row] *= max(1, last.filaments.get(name, 0) / own)
        else:
            slopes = measured[1:].T + np.outer([0, 1], _background_slopes(problem, name))
            # A wave passes through zero, so a size is remembered while the field changes fast
            # enough to regain it.
            regained = state.time * (np.hypot(*slopes) @ speeds + fed[PATTERN])
            # After a remap, a phase space has rather wound it finer than these modes.
            if not (model.is_phase_space and state.finished_count):
                sizes[row, PATTERN] = min(sizes[row, PATTERN], regained)
            sizes[row] = np.maximum(sizes[row], measured[0])
        # Round-off adds up as a random walk.
        passed = np.hypot(*slopes) @ noise[row, PATTERN, :SOURCE] + noise[row, PATTERN, SOURCE]
        rounded = math.sqrt(state.time / state.dt) * (
            state.dt * passed + ROUNDINGS * epsilon * sizes[row, 1]
        )
        given = problem.initial_contents[name].size
        now = math.inf if measured is None else measured[0, PATTERN]
        if given:  # it is meant, so only f64's own limit excuses it
            rounded *= float(np.finfo(float).eps) / epsilon
        rounded += float(np.finfo(float).eps) * np.abs(field.slope) @ model.size  # of its ramp
        is_noise[row] = max(given, now / CLEAR_OF_NOISE) < rounded
        least = max(CLEAR_OF_NOISE * rounded, FORGOTTEN * last.largest[row])
        least = max(least, field.is_on_grid * UNIFORM * sizes[row, BACKGROUND])
        sizes[row, PATTERN] = max(sizes[row, PATTERN], least)
        if measured is not None:
            pattern, whole = yardsticks(sizes[row : row + 1])[0]
            wavenumbers[row] = np.hypot(*slopes) / pattern, slopes[0] / pattern + slopes[1] / whole
    largest = np.maximum(last.largest, sizes[:, PATTERN])
    return Scales(state.time, sizes, largest, wavenumbers, is_noise, last.flow, last.filaments)


def fading(problem: Problem, scales: Scales, dt: float, wavenumber: float | None = None) -> Array:
    """[field, part]: what diffusion leaves of it in a step, or of a fault with this wavenumber."""
    left = []
    for row, (name, field) in enumerate(problem.model.carried.items()):
        k = math.hypot(*scales.wavenumbers[row, PATTERN]) if wavenumber is None else wavenumber
        k = min(k, 2 * math.hypot(*_finest(problem, name)))
        left.append(np.exp(-dt * field.decay_rates(np.array([k, 0.0]))))
    return np.array(left)


def _measured(problem: Problem, fields: Fields, name: str) -> Array | None:
    """[1 + axis, part]: the root mean squares of a field and of its slopes, if steps sample it."""
    transport = problem.transport_of(name)
    if name in fields or name in fields.spectra:
        fourier, spectrum = fields.fourier_of(transport.name), fields.spectrum(name, copy=False)
    elif name in fields.diffused:
        fourier, spectrum = fields.diffused[name]
    else:
        return None
    weights = (k.astype(float) ** 2 for k in fourier.wavevector)
    norms = part_norms(fourier, transport.domain, spectrum, ONE, *weights)
    for axis in transport.domain.walls:
        if (parity := transport.carried[name].parity)[axis] == -FREE:
            slope = fourier.slope(spectrum, axis, parity)
            norms[1 + axis] = part_norms(fourier, transport.domain, slope, ONE)[0]
    if judge := transport.carried[name].judge:
        combined = problem.model.catalogue.combined.get(judge.name, Combined({judge.name: 1}))
        parts = [w * fields.spectrum(part, copy=False) for part, w in combined.weights.items()]
        (other,) = part_norms(fourier, transport.domain, np.sum(parts, 0), ONE)
        norms[0] = judge.yardstick(norms[0], other)
    return norms


def _background_slopes(problem: Problem, name: str) -> Array:
    """How much a shift along each axis makes of the background. A uniform vector is bent by it."""
    field = problem.model.carried[name]
    if not field.is_vector:
        return np.abs(field.slope)
    return np.full(3, np.abs(field.mean) @ _first_wavenumbers(problem, name))


def _first_wavenumbers(problem: Problem, name: str) -> Array:
    lowest = 2 * np.pi / np.array(problem.transport_of(name).domain.period)
    given = problem.initial_contents[name].wavenumbers
    return np.asarray(np.minimum(np.maximum(given, lowest), _finest(problem, name)))


def _finest(problem: Problem, name: str) -> tuple[float, ...]:
    return problem.transport_of(name).layout.map_grid.wavenumbers(1 / 2)
