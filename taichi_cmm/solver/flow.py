"""Turns the fields at one time into the flow: each velocity, and the sources."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..maps import flows
from ..maps.basis import Basis
from ..maps.flows import DEPTH, ORDER
from ..models.base import velocities
from ..models.fields import Fields
from ..models.terms import Outcome
from ..spectral import biot_savart
from ..spectral.filters import spline_loss
from .equations import find_sources
from .extrapolation import SOURCE_SHARE, residual, to_coefficients
from .problem import Problem
from .scales import ONE, part_squares
from .state import PATTERN, Flow, Rates, Record, State
from .transport import Transport


class Evaluation(NamedTuple):
    """Each dict of `Flow`s has spectra alone, under the names of the flows."""

    fields: Fields
    record: Record  # of the filtered flows, with the given sources
    unfiltered: dict[str, Flow]  # without those
    residuals: dict[str, Flow]  # if there was a past
    given: dict[str, Array]  # the values of the given sources
    given_losses: dict[str, float]  # what the flow's spline loses of each
    frequency: float  # of the fastest wave, if an option needs that

    @property
    def has_values(self) -> bool:
        """Whether any channel of a flow is given at the nodes."""
        return bool(self.given) or self.fields.given_velocity is not None


def evaluate(
    problem: Problem, fields: Fields, time: float, past: Sequence[Record] = ()
) -> Evaluation:
    model, numerics = problem.model, problem.numerics
    weights = flows.residual_weights([time, *(record.time for record in past)])
    with np.errstate(all="ignore"):  # the control refuses what is not finite
        is_needed = numerics.wave_cfl or numerics.dt
        frequency = model.wave_frequency(fields, fields.fourier) if is_needed else 0.0
        unfiltered_sources = find_sources(model, fields)
        given, given_losses = _find_given_sources(problem, fields)
        sources = _sums(fields.sources, fields.given_sources)
        source_residuals = {
            name: residual([source, *_past_sources(problem, past, name)], weights)
            for name, source in (sources.items() if past else ())
        }
        if numerics.corrector and len(weights) == DEPTH:
            for name, error in source_residuals.items():
                if name in fields or name in fields.spectra:  # or else it drives nothing
                    corrected = SOURCE_SHARE * fields.dt * error
                    corrected += fields.spectrum(name, copy=False)
                    fields.spectra[name] = corrected
        rates, known = _of_terms(problem, fields)
        filtered, unfiltered, residuals = {}, {}, {}
        for name, whole in velocities(model, fields).items():
            own, operators = problem.transports[name].carried, fields.operators_of(name)
            # A velocity that no field drives is given, and is taken as it is.
            velocity, parity = whole, problem.transports[name].parity
            if model.catalogue.active:
                velocity = operators.band.filtered(operators.velocity_filter, whole, parity)
            fields.velocities[name] = velocity = velocity.astype(whole.dtype, copy=False)
            filtered[name] = Flow(velocity, _among(sources, own))
            unfiltered[name] = Flow(whole, _among(unfiltered_sources, own))
            if past:
                error = residual([velocity, *(r.flows[name].velocity for r in past)], weights)
                for key in known:  # that part was not extrapolated
                    if (share := problem.terms[key].shares(operators.band).get(name)) is not None:
                        values = [known[key], *(record.known[key] for record in past)]
                        part = np.tensordot(weights, values, 1)
                        error -= share * problem.terms[key].velocity(part, operators.band)
                residuals[name] = Flow(error, _among(source_residuals, own))
    record = Record(time, filtered, rates, known)
    return Evaluation(fields, record, unfiltered, residuals, given, given_losses, float(frequency))


def recorded(
    problem: Problem, state: State, evaluation: Evaluation, past: Sequence[Record]
) -> State:
    """With the new flow in its tables, beside the `past` ones, and with all that it measures."""
    record, speeds, fitted = evaluation.record, {}, {}
    sizes: dict[str, float] = {}
    is_finite = math.isfinite(evaluation.frequency)
    with np.errstate(all="ignore"):
        for name, transport in problem.transports.items():
            operators, axes = evaluation.fields.operators_of(name), transport.domain.dimension
            like = past[0].flows[name].tables if past else ()
            where = problem.backend, transport.flow_basis, operators.velocity_grid
            tables = flows.blank_tables(*where, transport.table_channels, like)
            values = _values(transport, evaluation, tables[0].basis)
            largest = operators.band.each_largest(values)
            is_finite &= math.isfinite(sum(largest))
            speeds[name] = largest[:axes]
            sizes |= {n: max(largest[axes:][own]) for n, own in transport.channels.items()}
            for table, own in zip(tables, transport.table_channels, strict=True):
                planes = values if len(tables) == 1 else values[own]
                fill = table.set_values if evaluation.has_values else table.set_gained
                fill(planes, [transport.parities[n] for n in own])
            fitted[name] = Flow(record.flows[name].velocity, record.flows[name].sources, tables)
            del values, planes
        records = [replace(record, flows=fitted), *past[:ORDER]]
        records.sort(key=lambda record: -record.time)
        rates = _rates(problem, evaluation, speeds, sizes) if is_finite else Rates(*[math.nan] * 6)
        return _measured(
            problem, state.changed(past=tuple(records), rates=rates), evaluation.fields
        )


def _measured(problem: Problem, state: State, fields: Fields) -> State:
    model, outcome = problem.model, Outcome()
    for term in problem.terms.values():
        term.finish(fields, outcome)
    outcome.add(outcome.integrands, **model.integrands(fields, fields.fourier))
    outcome.add(outcome.columns, **model.step_columns(fields, fields.fourier))
    integrals = dict(state.integrals)
    for name, rate in outcome.integrands.items():
        gained = fields.dt * (state.integrands.get(name, rate) + rate) / 2
        integrals[name] = integrals.get(name, 0.0) + gained + outcome.increments.get(name, 0.0)
    return state.changed(
        variables={n: np.asarray(v) for n, v in (state.variables | outcome.variables).items()},
        integrals=integrals,
        integrands=outcome.integrands,
        columns=state.columns | outcome.columns,
    )


def _rates(
    problem: Problem,
    evaluation: Evaluation,
    speeds: Mapping[str, Sequence[float]],
    sizes: Mapping[str, float],
) -> Rates:
    fields, frequency = evaluation.fields, evaluation.frequency
    cells = boxes = eddies = doppler = 0.0
    for name, transport in problem.transports.items():
        operators, size = fields.operators_of(name), transport.domain.size
        cells = max(cells, *map(operator.truediv, speeds[name], transport.layout.map_grid.spacing))
        boxes = max(boxes, *map(operator.truediv, speeds[name], size))
        if frequency and fields.sources:
            doppler = max(doppler, *map(operator.mul, speeds[name], operators.wavenumbers))
        if problem.numerics.dt:  # only a fixed step is checked against it
            squares = part_squares(operators.band, transport.domain, fields.velocities[name], [ONE])
            eddies = max(eddies, *(np.sqrt(2 * squares[0, PATTERN]) / size).tolist())
    spin_ups = problem.model.spin_up(sizes), *(term.spin_up() for term in problem.terms.values())
    return Rates(cells, boxes, eddies, float(max(spin_ups)), frequency, doppler)


def _values(transport: Transport, evaluation: Evaluation, basis: Basis) -> Array:
    """A flow's channels, on this rank's rows of the velocity grid. A vector's source is kept as
    its potential.

    Unless something is given at the nodes, they come as their spline's coefficients. That spares a
    fit, and their sizes are nearly the same.
    """
    fields, axes = evaluation.fields, transport.domain.dimension
    operators = fields.operators_of(transport.name)
    spectra, places = [*fields.velocities[transport.name]], [*range(axes)]
    for name, channels in transport.channels.items():
        if (source := fields.sources.get(name)) is not None:
            is_vector = transport.carried[name].is_vector
            spectra += [*biot_savart.uncurl(operators.band, source)] if is_vector else [source]
            places += range(axes, transport.width)[channels]
    band, grid = operators.band, operators.velocity_grid
    if not evaluation.has_values:
        spectra = [to_coefficients(band, grid, basis) * spectrum for spectrum in spectra]
    # A series would spread what is rough in one place over the whole box.
    shape, given = grid.shape_of(band.ranks.share(grid.shape[0])), fields.given_velocity
    is_given = given is not None and band.coarsest.grid.shape == grid.shape
    spectra, places = spectra[axes * is_given :], places[axes * is_given :]
    if len(places) == transport.width:
        values = band.inverse(spectra, grid, [transport.parities[n] for n in places])
    else:
        values = np.zeros((transport.width, *shape), transport.backend.dtype)
        if places:
            values[places] = band.inverse(spectra, grid, [transport.parities[n] for n in places])
        if is_given:
            values[:axes] = given
    for name, channels in transport.channels.items():
        if name in evaluation.given:
            values[axes:][channels] += evaluation.given[name]
        if (field := transport.carried[name]).slope_is_source:
            values[axes:][channels] -= field.background(*values[:axes])
    return values


def _find_given_sources(
    problem: Problem, fields: Fields
) -> tuple[dict[str, Array], dict[str, float]]:
    """Sets `fields.given_sources`. Returns their values, and what the spline loses of each."""
    values, losses = {}, {}
    for name, field in problem.model.carried.items():
        if name in fields.sources and not field.accumulates:
            raise InputError(
                f"{type(problem.model).__name__} has a source for {name} at t = {fields.time:g}, "
                "but had none at t = 0. Return it from the start, even if it is zero then."
            )
        if field.source is None:
            continue
        operators = fields.operators_of(field.flow)
        fourier = operators.velocity_fourier
        values[name] = field.source.on_rows(fourier, fields.time)
        if (found := operators.steady_sources.get(name)) is None:
            spectrum = fourier.forward(values[name], field.kept_source_parity)
            spectrum = fourier.curl(spectrum) if field.is_vector else spectrum
            degree = problem.transport_of(name).flow_basis.degree
            loss = spline_loss(fourier.wavevector, fourier.grid, degree)
            lost = fourier.norm(loss * fourier.rest(spectrum, field.source_parity))
            found = operators.band.adopt(spectrum), lost
            if not field.source.unsteady:
                operators.steady_sources[name] = found
        fields.given_sources[name], losses[name] = found
    return values, losses


def _of_terms(problem: Problem, fields: Fields) -> tuple[dict[str, Array], dict[str, Array]]:
    rates, known = {}, {}
    for key, term in problem.terms.items():
        if (rate := term.rate(fields)) is not None:
            rates[key] = np.array(rate)
        if (part := term.known(fields.variables)) is not None:
            known[key] = np.array(part)
    return rates, known


def _past_sources(problem: Problem, past: Sequence[Record], name: str) -> list[Array | float]:
    flow = problem.model.catalogue.named_flow(problem.model.carried[name].flow)
    return [record.flows[flow].sources.get(name, 0.0) for record in past]


def _among(spectra: Mapping[str, Array], names: Mapping[str, object]) -> dict[str, Array]:
    return {name: spectrum for name, spectrum in spectra.items() if name in names}


def _sums(one: Mapping[str, Array], other: Mapping[str, Array]) -> dict[str, Array]:
    return {**one, **{name: one[name] + s if name in one else s for name, s in other.items()}}
