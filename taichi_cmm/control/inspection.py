"""A closer look than each step can afford, for the warning: where the errors fall.

The budget bounds what a shift of the fluid does to a field. The harm is far less if the shift runs
along the field's contours, or lies where the field is flat. It is more if the field is smooth, and
its derivatives are shown.
"""

import math
from typing import Any

import numpy as np

from ..grid import Array
from ..models.fields import Fields
from ..solver import diffusion, map_error
from ..solver.budget import grid_losses
from ..solver.flow import evaluate
from ..solver.problem import Problem
from ..solver.sampler import ROUNDINGS
from ..solver.sampling import sample
from ..solver.scales import part_norms
from ..solver.state import PATTERN, State
from ..solver.transport import Transport
from ..spectral import biot_savart
from ..spectral.filters import local_spline_loss
from ..spectral.fourier import Fourier
from ..spectral.parity import MIRRORED, of_kind

PROBES = 4096  # enough for a mean to about a tenth, even where filaments fill little of the box
NUDGE = 0.02  # of a map's cell: the shift that is tried. A filament that is thinner is lost anyway
MAP, GRID = 0, 1
CLEAR = 3  # cells of the map, over which a spline's errors fade
FINE = 0.1  # of the samples' wavenumbers: a field whose mean one is higher may have finer parts


def weights(problem: Problem, state: State, with_maps: bool) -> Array:
    """[map or grid, field]: the harm that each is found to do, over the budget's bound on it."""
    evaluation = evaluate(problem, sample(problem, state), state.time)
    fields, sizes = evaluation.fields, state.scales.yardsticks[:, PATTERN]
    found, bounds = np.zeros((2, 2, len(sizes)))
    for flow, transport in problem.transports.items():
        band, whole = fields.fourier_of(flow), evaluation.unfiltered[flow]
        of_velocity, of_source = (
            np.sqrt(loss[0]) * ~transport.domain.is_background(band.wavevector)
            for loss in grid_losses(problem, flow, fields.operators[flow])
        )
        shifts = {GRID: of_velocity * band.rest(whole.velocity, transport.parity)}
        if with_maps:
            displacement = state.flows[flow].stack.head.spectra()[0]
            moves = displacement[0][0], np.array([part for _, part in displacement])
            shifts[MAP] = band.adopt(map_error.lost_shift(problem, state, transport, *moves))
        for kind, shift in shifts.items():
            changes = _changes(problem, state, transport, fields, shift, of_map=kind == MAP)
            lengths = [band.norm(part) for part in shift]
            for name, row in transport.rows.items():
                cut = evaluation.given_losses.get(name, 0.0) if kind == GRID else 0.0
                if kind == GRID and name in whole.sources:
                    rest = band.rest(whole.sources[name], transport.carried[name].source_parity)
                    cut += band.norm(of_source * rest)
                shifted = state.scales.wavenumbers[row, PATTERN] @ lengths
                bounds[kind, row] = shifted + cut / sizes[row]
                found[kind, row] = (changes[name] + cut) / sizes[row]
    # What the head loses of the sources, and between its nodes, is taken as it is.
    whole_map = np.maximum(state.map_errors, bounds[MAP] * map_error.magnified(problem, state))
    rest = np.array([whole_map - bounds[MAP], np.zeros_like(sizes)])
    return np.asarray(
        np.divide(found + rest, bounds + rest, np.ones_like(rest), where=bounds + rest > 0)
    )


def is_judged(problem: Problem, points: Any) -> Array:
    """All but where the flow is made up, and next to that: at a coast, and beyond an open edge."""
    model, spacing = problem.model, problem.first.layout.map_grid.spacing
    found = np.ones((), bool)
    for axis in model.domain.open:
        inside = model.size[axis] / 2 - np.abs(points[axis] - model.domain.center[axis])
        found = found & (inside > CLEAR * spacing[axis])
    return found & ~model.coast.is_near(points) if model.coast else found


def diffusion_losses(problem: Problem, state: State) -> Array:
    """The relative error that a step's interpolation adds to each diffusing field."""
    losses = np.zeros(len(problem.model.carried))
    for flow, transport in problem.transports.items():
        for name in transport.diffusing:
            field, own = (
                transport.carried[name],
                diffusion.present(transport, state.flows[flow], name),
            )
            fourier, spectrum = own.fourier, field.spectrum(own.fourier, own.spectrum)
            loss = local_spline_loss(
                fourier.wavevector,
                fourier.grid,
                5,
                map_error.step_weights(state, transport, fourier),
            )
            loss = loss * _shown(problem, name, fourier, spectrum)
            # Its round-off is white, and adds up as a random walk until it decays.
            each = ROUNDINGS * np.finfo(own.values.dtype).eps * fourier.norm(own.spectrum)
            kept = 1 + 1 / (1 / state.steps + 2 * state.dt * field.decay_rates(fourier.k))
            white = each * np.sqrt(kept / fourier.grid.points) * fourier.k**field.is_vector
            rest = fourier.rest(spectrum, field.parity)
            lost = fourier.norm(loss * rest) - fourier.norm(loss * white)
            losses[transport.rows[name]] = max(lost, 0)
    return np.asarray(losses / state.scales.yardsticks[:, PATTERN])


def _changes(
    problem: Problem, state: State, transport: Transport, fields: Fields, shift: Array, of_map: bool
) -> dict[str, float]:
    """The size of each field's change under a shift of the fluid with this spectrum."""
    band = fields.operators_of(transport.name).small_band  # aliases hardly change a size
    values = band.inverse(shift, parity=of_kind(transport.parity, MIRRORED))
    probed, changes = _at_probes(problem, state, transport, band, values, of_map), {}
    for name, field in transport.carried.items():
        row = transport.rows[name]
        if name not in fields and name not in fields.spectra:  # steps do not sample it
            wavenumbers, size = (
                state.scales.wavenumbers[row, PATTERN],
                state.scales.sizes[row, PATTERN],
            )
            shown = (
                band.k / (math.hypot(*wavenumbers) or 1)
            ) ** problem.model.catalogue.shown_order(name)
            lengths = [band.norm(shown * part) for part in shift]
            if problem.model.is_regional:
                judged = values * is_judged(problem, band.grid.mesh(band.rows))
                lengths = [math.sqrt(band.mean(part**2)) for part in judged]
            changes[name] = size * wavenumbers @ lengths
            continue
        spectrum = fields.spectrum(name, copy=False)
        plain = of_kind(field.kept_parity, MIRRORED)
        if field.is_vector:
            moved = biot_savart.cross(values, band.inverse(spectrum, parity=field.parity))
            change = band.curl(band.forward(moved, plain))
        else:
            slopes = [band.slope(spectrum, axis, field.parity) for axis in range(len(values))]
            gradient = band.inverse(slopes, parity=field.source_parity)
            change = band.forward((values * gradient).sum(0) + field.background(*values), plain)
        parts = part_norms(
            band, transport.domain, change, _shown(problem, name, band, spectrum) ** 2
        )
        lengths = state.scales.yardsticks[row]
        changes[name] = float(parts[0] @ (1 / lengths)) * state.scales.sizes[row, PATTERN]
    return changes | {name: max(change, changes.get(name, 0)) for name, change in probed.items()}


def _at_probes(
    problem: Problem, state: State, transport: Transport, band: Fourier, shift: Array, of_map: bool
) -> dict[str, float]:
    """The changes of the derivatives of frozen fields, which may be finer than any samples. The
    `shift` is given on the band's rows.

    A shift `of_map` is one of the places from which the head says that the fluid has come.
    """
    fine = FINE * transport.levels[state.level].operators.band.grid.nyquist
    orders = {
        name: order + transport.carried[name].is_vector
        for name in transport.frozen
        if (order := problem.model.catalogue.shown_order(name))
        and math.hypot(*state.scales.wavenumbers[transport.rows[name], PATTERN]) > fine
    }
    if not orders:
        return {}
    grid, rows = band.grid, band.rows
    pullback, moved = problem.pullbacks[transport.name], state.flows[transport.name]
    nodes = np.random.default_rng(0).integers(grid.shape, size=(PROBES, grid.dimension)).T
    nodes = nodes[:, (rows.start <= nodes[0]) & (nodes[0] < rows.stop)]
    points = np.array([axis[at] for axis, at in zip(grid.axes(), nodes, strict=True)])
    shift = shift[:, nodes[0] - rows.start, *nodes[1:]].astype(float)
    if of_map:
        walk = pullback.started(lambda walk: walk.start_at(points), 1)
        walk.move(moved.stack.head.tables[0], order=1)
        slopes = walk.jacobian().T.reshape(-1, grid.dimension, grid.dimension)
        shift = np.linalg.solve(slopes, shift.T[..., None])[..., 0].T

    def mean(values: Array) -> float:
        return float(band.ranks.sum(np.abs(values).sum(dtype=float))) / PROBES

    cell = np.array(transport.layout.map_grid.spacing)[:, None]
    factor = NUDGE / (mean(shift / cell) or 1.0)
    both = np.concatenate([points, points + factor * shift], axis=1)
    walked = pullback.walk(moved, state.time, lambda walk: walk.start_at(both), [], orders)
    changes = {}
    for name, derivatives in walked.derivatives.items():
        if not transport.carried[name].is_vector:  # the highest: Δ, or the gradient
            derivatives = derivatives[-1:] if orders[name] == 2 else derivatives[:-1]
        here, there = np.split(derivatives.astype(float), 2, axis=-1)
        relative = math.sqrt(mean((there - here) ** 2) / (mean(here**2) or math.inf))
        changes[name] = relative / factor * state.scales.sizes[transport.rows[name], PATTERN]
    return changes


def _shown(problem: Problem, name: str, fourier: Fourier, spectrum: Array) -> Array:
    """A field is judged by its highest derivative that is shown. So errors in each mode count this
    much more than the field's own modes do."""
    order = problem.model.catalogue.shown_order(name)
    if not order or not (size := fourier.norm(spectrum * (fourier.k > 0))):
        return np.ones(())
    return np.asarray(fourier.k**order * (size / fourier.norm(fourier.k**order * spectrum)))
