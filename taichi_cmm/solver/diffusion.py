"""A diffusing field: carried through each step's own map, then diffused implicitly.

Its diffusion G, accumulated along the characteristics, obeys the third-order backward
differentiation formula. So G's first two divided differences in time travel with the field, and
the implicit part is a division in Fourier space. No step is too long for it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid
from ..inputs import samples
from ..maps.basis import NODES, QUINTIC
from ..maps.submap import Submap
from ..maps.table import Table
from ..models.fields import Carried
from ..models.terms import Forecast, decay_rates
from ..spectral import biot_savart, mirror
from ..spectral.fourier import Fourier
from . import tracer_grids
from .problem import Problem
from .sampler import ROUNDINGS
from .state import GridField, Moved, State
from .transport import Transport

SHORT = 0.4  # of the last step: over less, the field's change is too near round-off to tell G's


class Diffused(NamedTuple):
    """A field on the host, on this rank's rows; of a vector, its potential."""

    values: Array
    spectrum: Array
    fourier: Fourier
    error: float = 0.0  # the root mean square of what the step's length has added to the field

    def whole(self, carried: Carried) -> tuple[Fourier, Array]:
        """The field's own spectrum, as `Fields.diffused` holds it."""
        return self.fourier, carried.spectrum(self.fourier, self.spectrum)


def initial_fields(transport: Transport, level: int) -> dict[str, GridField]:
    fields = {}
    for name in transport.diffusing:
        carried = transport.carried[name]
        given = samples.transform(carried.initial, transport.domain)
        whole = _gauged(carried, given, given.forward(carried.initial))
        grid = transport.levels[level].operators.band.grid
        if carried.passive:
            grid = tracer_grids.first(transport, given, whole)
        fourier = transport.fourier_on(grid)
        spectrum = fourier.share(whole)
        planes = np.multiply.outer([1, 0, 0], fourier.inverse(spectrum))
        tail = tracer_grids.tail(fourier, spectrum)
        fields[name] = GridField(_table(transport, grid, planes), tail=tail)
    return fields


def present(transport: Transport, moved: Moved, name: str) -> Diffused:
    table = moved.diffusing[name].table
    fourier, parts = transport.fourier_on(table.grid), table.spectra()[1]
    spectrum = fourier.adopt(parts[:3] if transport.carried[name].is_vector else parts[0])
    return Diffused(fourier.inverse(spectrum), spectrum, fourier)


def restarted(problem: Problem, state: State, dt: float) -> State:
    """Without a past, and with as much of each rate of decay as a step of `dt` can follow."""
    for flow, transport in problem.transports.items():
        fields = {}
        for name, field in state.flows[flow].diffusing.items():
            values, spectrum, fourier, _ = present(transport, state.flows[flow], name)
            decay = _decay(problem, state, transport, name, fourier)
            decay = decay / np.hypot(1, np.minimum(decay * dt, 1e15) ** 2) ** 0.5
            planes = np.array([values, fourier.inverse(-decay * spectrum), np.zeros_like(values)])
            fields[name] = GridField(_table(transport, fourier.grid, planes), tail=field.tail)
        state = state.with_flow(flow, diffusing=fields)
    return state


def blank_step_map(transport: Transport, moved: Moved) -> Submap | None:
    """Room for the map of one step, if there are diffusing fields to carry through it."""
    if not moved.diffusing:
        return None
    layout = moved.stack.head.layout
    layout = replace(layout, accumulated=sum(layout.widths))
    # Scalars on the map's own grid need it only at the nodes, which spares a spline.
    if len(layout.parts) == 1 and all(
        field.table.grid == layout.map_grid and not transport.carried[name].is_vector
        for name, field in moved.diffusing.items()
    ):
        layout = replace(layout, basis=NODES)
    return Submap.blank(layout)


def advance(
    problem: Problem,
    state: State,
    transport: Transport,
    step_map: Submap | None,
    forecasts: Mapping[str, Forecast],
    dt: float,
) -> tuple[dict[str, GridField], dict[str, Diffused]]:
    """A flow's diffusing fields after a step, as the state keeps them and on the host."""
    kept, results = {}, {}
    decayed = {name: rate for f in forecasts.values() for name, rate in f.decayed.items()}
    for name in transport.diffusing:
        assert step_map is not None
        field, carried = state.flows[transport.name].diffusing[name], transport.carried[name]
        fourier = transport.fourier_on(field.table.grid)
        shape = fourier.grid.shape_of(fourier.rows)
        planes = transport.backend.results((3, *(3,) * carried.is_vector, *shape))
        flat = planes.reshape(field.table.components, *shape)
        pullback = problem.pullbacks[transport.name]
        pullback.compose(step_map, field.table, [name], fourier.grid, flat, copies=3, is_short=True)
        decay = _decay(problem, state, transport, name, fourier)
        rough = fourier.adopt(decayed[name]) if name in decayed else None
        results[name] = _diffuse(carried, field, planes, fourier, decay, rough, dt)
        table = field.table.alike()
        table.set_values(flat)
        kept[name] = replace(field, table=table, last_dt=dt, dt_before=field.last_dt)
        if carried.passive and not transport.numerics.tracer_grid:
            tail = tracer_grids.tail(fourier, results[name].spectrum)
            is_sharpening = tail > max(tracer_grids.TAIL, field.tail)
            kept[name] = replace(kept[name], tail=tail, is_sharpening=is_sharpening)
    return kept, results


def _diffuse(
    carried: Carried,
    field: GridField,
    planes: Array,
    fourier: Fourier,
    decay: Array,
    rough: Array | None,
    dt: float,
) -> Diffused:
    """Turns the `planes` that were carried along into those at the step's end.

    `rough` is the spectrum of a decay at the step's end that the sources have in them. It is left
    out of G until the step is over, and G is smooth without it.
    """
    (moved, first, second), last_dt = planes, field.last_dt
    two, three = dt + last_dt, dt + (last_dt + field.dt_before)
    cubic = dt / three if last_dt else 0.0  # the first step is the trapezoidal rule
    weight = 1 + dt / two + cubic  # G' = weight * (its new difference) - known
    known = np.einsum("i,i...", np.array([weight - 1, cubic * two], moved.dtype), planes[1:])
    implicit = dt / weight
    spectrum = fourier.forward(moved + implicit * known)
    if rough is not None:
        spectrum += implicit * rough
    spectrum *= 1 / (1 + implicit * decay)
    spectrum = _gauged(carried, fourier, spectrum)
    values = fourier.inverse(spectrum)
    # A potential has also changed by a gradient, which is no part of G.
    if dt < SHORT * last_dt or not last_dt or carried.is_vector:
        rate = -decay * spectrum if rough is None else rough - decay * spectrum
        new_first = (fourier.inverse(rate) + known) / weight
    else:  # the same, without a transform
        new_first = np.subtract(values, moved, out=known)
        new_first *= 1 / dt
    new_second = np.subtract(new_first, first, out=first)
    new_second *= 1 / two
    # The sizes of G's first three derivatives. The fourth is guessed from their ratios.
    g1, g2 = _rms(fourier, new_first), 2 * _rms(fourier, new_second)
    if last_dt:
        g3 = 6 * _rms(fourier, np.subtract(new_second, second, out=second)) / three
        error = dt**4 * g3 * min(g3 / (g2 or 1), math.sqrt(g3 / (g1 or 1)), 1 / dt) / 4
    else:
        error = dt**2 * g2 * min(1, dt * g2 / (g1 or 1)) / 12
    if rough is not None:
        new_first -= fourier.inverse(rough)
    planes[2], planes[1], planes[0] = new_second, new_first, values
    size = fourier.norm(spectrum)
    error = max(error - ROUNDINGS * float(np.finfo(planes.dtype).eps) * size, 0)
    if carried.is_vector:  # that was its potential's
        error *= fourier.norm(fourier.k * spectrum) / (size or 1)
    return Diffused(values, spectrum, fourier, error)


def _decay(
    problem: Problem, state: State, transport: Transport, name: str, fourier: Fourier
) -> Array:
    operators = transport.levels[state.level].operators
    return decay_rates(problem.model, name, state.variables, operators, fourier)


def _table(transport: Transport, grid: Grid, planes: Array) -> Table:
    planes = planes.reshape(
        math.prod(planes.shape[: -grid.dimension]), *planes.shape[-grid.dimension :]
    )
    table = Table(transport.backend, QUINTIC, grid, len(planes), is_zero=False)
    table.set_values(planes)
    return table


def _gauged(carried: Carried, fourier: Fourier, spectrum: Array) -> Array:
    """A potential's gradient part, and a wrong parity, mean nothing and would only grow."""
    spectrum = mirror.symmetric(fourier, spectrum, carried.kept_parity)
    return biot_savart.solenoidal(fourier, spectrum) if carried.is_vector else spectrum


def _rms(fourier: Fourier, values: Array) -> float:
    return math.sqrt(fourier.total(np.vecdot(values, values)) / fourier.grid.points)
