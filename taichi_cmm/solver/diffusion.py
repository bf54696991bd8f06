"""A diffusing field: carried through each step's own map, then diffused implicitly.

Its diffusion G, accumulated along the characteristics, obeys the third-order backward
differentiation formula. So G's first two divided differences in time travel with the field, and
the implicit part is a division in Fourier space. No step is too long for it.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..device.threads import in_parts, worthwhile
from ..grid import Array, Grid, Parity
from ..inputs import samples
from ..maps.basis import NODES, QUINTIC
from ..maps.composition import feet_of
from ..maps.submap import Submap
from ..maps.table import Table
from ..models.fields import Carried
from ..models.terms import Constrained, Forecast, Formula, Implicit, Variables, decay_rates
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from ..spectral.parity import listed
from . import reacting, tracer_grids
from .problem import Problem
from .sampler import ROUNDINGS
from .state import GridField, Moved, State
from .transport import Transport

SHORT = 0.4  # of the last step: over less, the field's change is too near round-off to tell G's
JUMPS = 0.1  # of a reacting tracer's tail: no shorter step would mend so much of its error
SMALL = 2**19  # numbers in a field's table


class Diffused(NamedTuple):
    """A field on the host, on this rank's rows; of a vector, its potential."""

    values: Array
    spectrum: Array
    fourier: Fourier
    error: float = 0.0  # the root mean square of what the step's length has added to the field
    variables: Variables = MappingProxyType({})  # that a term has changed with it
    reacted: reacting.Reacted = reacting.Reacted()

    def whole(self, carried: Carried) -> tuple[Fourier, Array]:
        """The field's own spectrum, as `Fields.diffused` holds it."""
        return self.fourier, carried.spectrum(self.fourier, self.spectrum)


def initial_fields(transport: Transport, level: int) -> dict[str, GridField]:
    """They have the values that were given on the walls, until a step begins."""
    fields = {}
    for name in transport.diffusing:
        carried, grid = transport.carried[name], transport.levels[level].operators.band.grid
        given, parity = samples.transform(carried.initial, transport.domain), _rate_parity(carried)
        whole = _gauged(carried, given, given.forward(carried.initial, parity))
        if carried.passive:
            grid = tracer_grids.first(transport, given, whole)
        # A finer grid needs the tails.
        if any(grid.shape[axis] > given.grid.shape[axis] for axis in grid.walls):
            shape = tuple(map(max, grid.shape, given.grid.shape))
            values = given.inverse(whole, transport.domain.with_shape(shape), parity)
            whole = samples.transform(values, transport.domain).forward(values, parity)
        fourier = transport.fourier_on(grid)
        spectrum = fourier.share(whole)
        planes = np.multiply.outer([1, 0, 0], fourier.inverse(spectrum, parity=parity))
        tail = tracer_grids.tail(fourier, spectrum) if carried.passive else 0.0
        fields[name] = GridField(_table(transport, carried, grid, planes), tail=tail)
    return fields


def shared_grids(
    problem: Problem, transport: Transport, fields: dict[str, GridField]
) -> dict[str, GridField]:
    """Tracers that react all take the finest of their grids."""
    fields = dict(fields)
    for network in problem.model.catalogue.networks:
        if network.names[0] in fields:
            grid = max((fields[name].table.grid for name in network.names), key=lambda g: g.points)
            fields |= {n: refined(transport, n, fields[n], grid) for n in network.names}
    return fields


def present(transport: Transport, moved: Moved, name: str) -> Diffused:
    table, carried = moved.diffusing[name].table, transport.carried[name]
    fourier = transport.fourier_on(table.grid)
    parts = table.spectra(listed(carried.kept_parity, carried.width))[1]
    spectrum = fourier.adopt(parts if carried.is_vector else parts[0])
    return Diffused(fourier.inverse(spectrum, parity=carried.kept_parity), spectrum, fourier)


def refined(transport: Transport, name: str, field: GridField, grid: Grid) -> GridField:
    parities = _parities(transport.carried[name])[: field.table.components]
    return replace(field, table=field.table.refined(grid, parities))


def restarted(problem: Problem, state: State, dt: float) -> State:
    """Without a past, and with as much of each rate of decay as a step of `dt` can follow."""
    for flow, transport in problem.transports.items():
        fields = {}
        for name, field in state.flows[flow].diffusing.items():
            carried, own = transport.carried[name], present(transport, state.flows[flow], name)
            fourier, values = own.fourier, own.values
            decay = _decay(problem, state, transport, name, fourier)
            rate = -decay * own.spectrum
            step = Implicit(
                Formula(0.0), fourier, own.spectrum, np.ones_like(decay), state.variables
            )
            if held := _constrained(problem, name, step):
                values = fourier.inverse(held.spectrum, parity=carried.kept_parity)
                rate = held.rate - decay * held.spectrum
                state = state.changed(variables=state.variables | dict(held.variables))
            rate /= np.hypot(1, np.minimum(decay * dt, 1e15) ** 2) ** 0.5
            first = fourier.inverse(rate, parity=_rate_parity(carried))
            planes = np.array([values, first, np.zeros_like(values)])
            fields[name] = GridField(
                _table(transport, carried, fourier.grid, planes), tail=field.tail
            )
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
    last_stage: Table | None,
    forecasts: Mapping[str, Forecast],
    variables: Variables,
    dt: float,
) -> tuple[dict[str, GridField], dict[str, Diffused]]:
    """A flow's diffusing fields after a step, as the state keeps them and on the host.

    Reactions that depend on the place need the flow of the step's `last_stage`.
    """
    fields, names = state.flows[transport.name].diffusing, transport.diffusing
    if step_map is None:
        return {}, {}
    decayed = {name: rate for f in forecasts.values() for name, rate in f.decayed.items()}
    kept, results, planes = dict(fields), dict[str, Diffused](), dict[str, Array]()
    fouriers = {name: transport.fourier_on(fields[name].table.grid) for name in names}

    def diffuse(some: slice) -> None:
        for name in names[some]:
            decay = _decay(problem, state, transport, name, fourier := fouriers[name])
            rough = fourier.adopt(decayed[name]) if name in decayed else None
            about = transport.carried[name], fields[name], planes[name]
            constrain = functools.partial(_constrained, problem, name)
            results[name] = _diffuse(*about, fourier, decay, rough, dt, variables, constrain)

    reacted = dict.fromkeys(names, reacting.Reacted())
    for network in problem.model.catalogue.networks:
        if (name := network.names[0]) in fields:
            for own in network.names:
                planes[own] = _carried(problem, transport, own, fields[own].table, step_map).copy()
            fourier = fouriers[name]
            paths = None
            if network.reads_place and last_stage:
                nodes = fourier.grid.placed(fourier.grid.mesh(fourier.rows))
                velocity = feet_of(last_stage, fourier.grid) - nodes.reshape(len(nodes), -1)
                paths = feet_of(step_map.tables[0], fourier.grid), velocity
            times = state.time - fields[name].last_dt, state.time, state.time + dt
            reacted |= reacting.on_grid(network, transport, fourier, planes, paths, times)

    threads = _side_by_side(transport, fields)
    for first in range(0, len(names), threads):
        turn = range(first, min(first + threads, len(names)))
        for name in names[first : turn.stop]:
            if name not in planes:
                planes[name] = _carried(problem, transport, name, fields[name].table, step_map)
        in_parts(diffuse, turn, threads)
        for name in names[first : turn.stop]:
            kept[name] = _kept(transport, name, fields[name], planes.pop(name), results[name], dt)
    return kept, {name: results[name]._replace(reacted=reacted[name]) for name in names}


def _side_by_side(transport: Transport, fields: Mapping[str, GridField]) -> int:
    """How many get a thread each. A large one is shared among all instead, which spares memory."""
    ranks, sizes = transport.backend.ranks, [field.table.length for field in fields.values()]
    if ranks.size > 1 or max(sizes) > SMALL:
        return 1
    return worthwhile(ranks.threads, sum(sizes) // 2)


def _carried(
    problem: Problem, transport: Transport, name: str, table: Table, step_map: Submap
) -> Array:
    """[the field or a difference of G, ...], pulled back through the step's map."""
    shape = table.grid.shape_of(table.node_rows)
    planes = transport.backend.results((table.components, *shape))
    pullback = problem.pullbacks[transport.name]
    pullback.compose(step_map, table, [name], table.grid, planes, copies=3, is_short=True)
    return planes.reshape(3, *(3,) * transport.carried[name].is_vector, *shape)


def _kept(
    transport: Transport, name: str, field: GridField, planes: Array, result: Diffused, dt: float
) -> GridField:
    table, carried = field.table.alike(), transport.carried[name]
    values = planes.reshape(table.components, *planes.shape[-table.grid.dimension :])
    table.set_values(values, transport.fitted(_parities(carried)))
    if not carried.passive or transport.numerics.tracer_grid:
        doubt = (
            result.fourier.doubt(result.whole(carried)[1], carried.parity)
            if carried.has_no_slip
            else 0.0
        )
        return GridField(table, dt, field.last_dt, field.tail, field.is_sharpening, doubt)
    if carried.is_on_grid:
        tail = tracer_grids.tail_of_reacting(result.fourier, result.spectrum)[0]
    else:
        tail = tracer_grids.tail(result.fourier, result.spectrum)
    return GridField(table, dt, field.last_dt, tail, tail > max(tracer_grids.TAIL, field.tail))


def _diffuse(
    carried: Carried,
    field: GridField,
    planes: Array,
    fourier: Fourier,
    decay: Array,
    rough: Array | None,
    dt: float,
    variables: Variables,
    constrain: Callable[[Implicit], Constrained | None],
) -> Diffused:
    """Turns the `planes` that were carried along into those at the step's end.

    `rough` is the spectrum of a decay at the step's end that the sources have in them. It is left
    out of G until the step is over, and G is smooth without it.
    """
    (moved, first, second), last_dt = planes, field.last_dt
    formula = Formula(dt, last_dt, field.dt_before)
    two, three, weight, implicit = formula.two, formula.three, formula.weight, formula.implicit
    known = formula.known(first, second)
    explicit = implicit * known
    spectrum = fourier.forward(np.add(explicit, moved, out=explicit), carried.kept_parity)
    del explicit
    if rough is not None:
        spectrum += implicit * rough
    spectrum *= (gain := 1 / (1 + implicit * decay))
    spectrum = _gauged(carried, fourier, spectrum)
    if held := constrain(Implicit(formula, fourier, spectrum, gain, variables)):
        spectrum = held.spectrum
    values = fourier.inverse(spectrum, parity=carried.kept_parity)
    # A potential has also changed by a gradient, which is no part of G.
    if dt < SHORT * last_dt or not last_dt or carried.is_vector:
        rate = -decay * spectrum if rough is None else rough - decay * spectrum
        if held:
            rate += held.rate
        new_first = np.add(fourier.inverse(rate, parity=_rate_parity(carried)), known, out=known)
        new_first *= 1 / weight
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
        new_first -= fourier.inverse(rough, parity=carried.kept_parity)
    planes[2], planes[1], planes[0] = new_second, new_first, values
    size = fourier.norm(spectrum)
    error = max(error - ROUNDINGS * float(np.finfo(planes.dtype).eps) * size, 0)
    if carried.is_on_grid:  # a front that the grid cannot hold jumps from node to node
        error = max(error - JUMPS * tracer_grids.tail_of_reacting(fourier, spectrum)[1], 0)
    if carried.is_vector:  # that was its potential's
        error *= fourier.norm(fourier.k * spectrum) / (size or 1)
    return Diffused(values, spectrum, fourier, error, held.variables if held else {})


def _constrained(problem: Problem, name: str, step: Implicit) -> Constrained | None:
    return next(filter(None, (term.constrain(name, step) for term in problem.terms.values())), None)


def _parities(carried: Carried) -> list[Parity]:
    """Of its table's components."""
    own, of_rates = (listed(p, carried.width) for p in (carried.kept_parity, _rate_parity(carried)))
    return own + 2 * of_rates


def _rate_parity(carried: Carried) -> Parity:
    """Diffusion undoes on a wall what the sources add there, so its rate is not zero on it."""
    return carried.kept_parity if carried.is_vector else carried.source_parity


def _decay(
    problem: Problem, state: State, transport: Transport, name: str, fourier: Fourier
) -> Array:
    operators = transport.levels[state.level].operators
    return decay_rates(problem.model, name, state.variables, operators, fourier)


def _table(transport: Transport, carried: Carried, grid: Grid, planes: Array) -> Table:
    planes = planes.reshape(
        math.prod(planes.shape[: -grid.dimension]), *planes.shape[-grid.dimension :]
    )
    table = Table(transport.backend, QUINTIC, grid, len(planes), is_zero=False)
    table.set_values(planes, _parities(carried))
    return table


def _gauged(carried: Carried, fourier: Fourier, spectrum: Array) -> Array:
    """A potential's gradient part means nothing, and would only grow."""
    return biot_savart.solenoidal(fourier, spectrum) if carried.is_vector else spectrum


def _rms(fourier: Fourier, values: Array) -> float:
    return math.sqrt(fourier.total(np.vecdot(values, values)) / fourier.grid.points)
