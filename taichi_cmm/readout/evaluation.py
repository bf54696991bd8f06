"""Any of a model's fields, at any points, and what is measured of them."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..device.limits import require_memory
from ..errors import InputError, RunError
from ..grid import Array, Grid, point
from ..maps.basis import QUINTIC
from ..maps.table import Table
from ..models.base import velocities
from ..models.catalogue import MAP_FIELDS
from ..models.fields import GAUGE, Derived, Fields
from ..solver.content import scaled_cells
from ..solver.numerics import Numerics
from ..solver.problem import Problem
from ..solver.pullback import Pullback, Start
from ..solver.state import State
from ..spectral.fourier import Fourier
from ..spectral.parity import even
from ..spectral.transforms import fourier_on
from . import paths, tracers

Progress = Callable[[int], Any]  # told how many more points are done
ALIASED = "aliased_share"
_FORWARD = ("forward_map", "forward_ftle")


class Evaluator:
    """It reads one state of a problem. Whoever steps or seeks puts the next one in `state`."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.first_problem, self.state = problem, state  # on the grids of the run's options
        self.since = paths.Since()  # from which its maps and their exponents count
        self.model, self.backend = problem.model, problem.backend
        self.epsilon = self.backend.epsilon  # of the precision that it was run in
        self._ranks, self._catalogue = self.backend.ranks, self.model.catalogue
        # A carried field's gradient has its slope already, but no other background.
        carried = self.model.carried
        sloped = {
            name: of
            for name, field in self._catalogue.combined.items()
            for of in field.weights
            if field.background and any((*carried[of].slope, *carried[of].fixed_slope))
        }
        gradients = {name: sloped.get(of, of) for name, of in self._catalogue.gradients.items()}
        walked = [name for name in carried if not tracers.is_completed(self.model, name)]
        self._differenced = {name: of for name, of in gradients.items() if of not in walked}
        self._derived = self._catalogue.derived | {
            name: Derived(of, 1, lambda *parts: np.stack(parts[:-1]), self.model.dimension + 1)
            for name, of in gradients.items()
            if of in walked
        }
        self._components = self._catalogue.component_fields
        self._flow_of = functools.cache(self._catalogue.flow_of)
        self._splines: dict[str, Table] = {}
        self._splines_time = 0.0
        self._fouriers: dict[str, Fourier] = {}  # of the last measurement
        self._measured_on: tuple[Grid, int, bool] | None = None

    @property
    def problem(self) -> Problem:
        return self.first_problem.at(self.state.refinement, self.state.is_rough)

    @property
    def numerics(self) -> Numerics:
        return self.problem.numerics

    @property
    def time(self) -> float:
        return self.state.time

    @property
    def submaps(self) -> int:
        """Of the deepest stack."""
        return max(map(len, self.state.stacks))

    @property
    def cutoff(self) -> float:
        """The wavenumber up to which the dynamics are unfiltered in every direction."""
        return min(min(transport.cutoffs) for transport in self.problem.transports.values())

    def starting(self, since: paths.Since) -> "Evaluator":
        """Another of the same state, whose maps count from an earlier one."""
        other = copy.copy(self)
        other.since = since
        return other

    def is_void(self, *points: Array) -> Array:
        """Which points are on land, or beyond an open edge. All fields are NaN there."""
        is_outside, coast = self.model.domain.is_outside(*points), self.model.coast
        return is_outside | coast.is_land(*points) if coast else is_outside

    def is_of_map(self, name: str) -> bool:
        """Whether it is a map or an exponent."""
        return self._catalogue.plain_name(name) in MAP_FIELDS and name not in self.model.carried

    def is_forward(self, name: str) -> bool:
        return self.is_of_map(name) and self._catalogue.plain_name(name) in _FORWARD

    def require_maps(self, wanted: str) -> None:
        if not self.numerics.keep_maps:
            raise InputError(f"this run keeps no maps, which {wanted} needs. Use --keep-maps on.")

    def mean_velocity(self, flow: str) -> Array:
        fields = self.fields(self.model.domain.nodes(self.numerics.sample_grid))
        fourier, spectra = fields.fourier_of(flow), fields.velocity(flow)
        mean = fourier.ranks.sum(spectra[:, fourier.k == 0].real.sum(1))
        return np.where(np.abs(mean) > 1e-12 * fourier.norm(spectra), mean, 0)

    def at_points(self, name: str, points: Array) -> Array:
        """At `points[axis, n]`, which all ranks have."""
        return self._ranks.in_shares(functools.partial(self._at_own_points, name), points)

    def on_rows(self, names: Sequence[str], grid: Grid, rows: range) -> dict[str, Array]:
        """Each rank names its own."""
        fields = self._blank(names, len(rows), grid)
        self._fill(fields, grid, rows)
        return fields

    def on_grid(
        self, names: Sequence[str], grid: Grid, progress: Progress | None = None
    ) -> dict[str, Array]:
        """Each rank evaluates its share of the rows, and gets the others'."""
        fields, rows = self._blank(names, grid.shape[0], grid), self._ranks.share(grid.shape[0])
        mine = {
            name: _rows_of(values, grid, slice(rows.start, rows.stop))
            for name, values in fields.items()
        }
        self._fill(mine, grid, rows, progress)
        for values in fields.values():
            for plane in values.reshape(-1, *grid.shape):
                self._ranks.fill_rows(plane)
        return fields

    def fields(self, grid: Grid, names: Sequence[str] = (), is_scaled: bool = True) -> Fields:
        """What a model measures with: the named fields from one walk, and others on request.

        `grid` is in the model's box. Each flow's has its cells, or if it `is_scaled`, those times
        the flow's resolution.
        """
        catalogue, state, terms = self._catalogue, self.state, self.problem.first.terms
        if self._measured_on != (grid, terms, is_scaled):
            self._measured_on = None
            size = 80 * grid.dimension * grid.points * self._ranks.local_size / self._ranks.size
            require_memory(size, f"measuring on {grid.shape}", "Use a smaller grid.")
            self._fouriers = {}
            for flow, (domain, resolution) in catalogue.extents.items():
                is_same = not is_scaled or all(factor == 1 for factor in resolution)
                cells = grid.cells if is_same else scaled_cells(grid.cells, resolution)
                corner = np.add(domain.origin, np.subtract(grid.origin, self.model.origin))
                nodes = replace(domain.nodes(cells), origin=point(corner))
                self._fouriers[flow] = fourier_on(nodes, ranks=self._ranks, terms=terms)
            self._measured_on = grid, terms, is_scaled
        fouriers = self._fouriers

        def fetch(fields: Fields, name: str) -> Array:
            if name in catalogue.solved:
                values = np.asarray(catalogue.solved[name].compute(fields, fields.fourier))
                if np.iscomplexobj(values):
                    raise InputError(f"solve must give {name}'s values: take `fourier.inverse`.")
                return values
            if name not in catalogue.styles:
                raise KeyError(name)
            own = fouriers[self._flow_of(name)]
            if name in catalogue.combined and not own.grid.has_images:
                return self._combined(name, fields.read, own.grid.mesh(own.rows))
            return self.on_rows([name], own.grid, own.rows)[name]

        find_velocity = functools.partial(velocities, self.model)
        about = state.time, state.variables, self.numerics.of_model
        fields = Fields(fouriers, self._flow_of, catalogue.parity_of, *about, fetch, find_velocity)
        fields.filters = self.numerics.filter, self.numerics.cutoffs(self.model.domain)
        walked = [name for name in names if name not in catalogue.combined | catalogue.solved]
        for flow, own in fouriers.items():
            if listed := [name for name in walked if self._flow_of(name) == flow]:
                fields.samples |= self.on_rows(listed, own.grid, own.rows)
        for name, field in self.model.carried.items():
            if field.constant:  # its series has no room for that
                own = fouriers[self._flow_of(name)]
                fields.spectra[name] = own.forward(fields.read(name) - field.constant, field.parity)
        self.problem.rest()
        return fields

    def diagnostics(self, grid: Grid) -> dict[str, float]:
        if (model := self.model).is_regional:
            return tracers.regional_columns(self, grid)
        fields = self.fields(grid, [*dict.fromkeys([*model.measured, *tracers.measured(model)])])
        fourier = fields.fourier
        columns = model.diagnostics(fields, fourier)
        if not isinstance(columns, Mapping) or any(map(np.ndim, columns.values())):
            raise InputError(f"{type(model).__name__}.diagnostics must return a dict of numbers.")
        result = {name: float(value) for name, value in columns.items()}
        for name in [name for name in fields if name in model.catalogue.solved]:
            fields.pop(name)  # to make room
        spectra = model.energy_spectra(fields, fourier)
        energy = sum(spectra.values(), np.zeros(fourier.k.shape))
        beyond = fourier.total(energy[fourier.ratio(self.problem.first.cutoffs) > 1])
        is_noise = beyond <= 1e-20 * fourier.total(energy)
        varying = fourier.total(energy * (fourier.k > 0))
        result["subfilter_share"] = 0.0 if is_noise else beyond / varying
        if "kinetic" in spectra and any(c.is_vector for c in model.catalogue.frozen.values()):
            result[ALIASED] = 0.0 if is_noise else _aliased(fourier, spectra["kinetic"]) / varying
        of_terms: dict[str, float] = {}
        for term in self.problem.terms.values():
            for name, part in term.diagnostics(fields, fourier).items():
                of_terms[name] = of_terms.get(name, 0.0) + part
        result |= of_terms
        result |= {n: v for n, v in tracers.columns(model, fields).items() if n not in result}
        return result | dict(sorted((self.state.columns | self.state.integrals).items()))

    def shape(self, name: str) -> tuple[int, ...]:
        """Of a field's value at one point."""
        if name in self.model.carried:
            return (3,) * self.model.carried[name].is_vector
        if field := self._derived.get(name) or self._catalogue.solved.get(name):
            return field.shape
        is_vector = name in self._differenced or self._catalogue.styles[name].is_map
        return (self.model.dimension,) * is_vector

    def _blank(self, names: Sequence[str], height: int, grid: Grid) -> dict[str, Array]:
        shape = grid.shape_of(range(height))
        return {name: np.empty((*self.shape(name), *shape), self._dtype(name)) for name in names}

    def _dtype(self, name: str) -> np.dtype[Any]:
        """Positions keep their digits beside a far origin."""
        return np.dtype(float) if self._catalogue.styles[name].is_map else self.backend.dtype

    def _at_own_points(self, name: str, points: Array) -> Array:
        if not self.model.is_regional:
            return self._in_fluid(name, points)
        is_fluid = ~(self.is_void(*points) | np.isnan(points[0]))
        values = np.full((*self.shape(name), points.shape[1]), np.nan, self._dtype(name))
        values[..., is_fluid] = self._in_fluid(name, points[:, is_fluid])
        return values

    def _in_fluid(self, name: str, points: Array) -> Array:
        if self.is_of_map(name):
            find = paths.map_field if self._catalogue.styles[name].is_map else paths.exponent
            return self._finite(
                name, find(self, self._flow_of(name), points, self.is_forward(name))
            )
        if name in self._differenced:
            return self._difference(self._differenced[name], points)
        if name in self._catalogue.combined:
            return self._combined(name, lambda part: self._at_own_points(part, points), points)
        values = np.empty((*self.shape(name), points.shape[1]), self._dtype(name))
        for place in self._ranks.batches(points.shape[1], self._pullback(name).batch):
            start = operator.methodcaller("start_at", points[:, place])
            values[..., place] = self._batch([name], start)[name]
        return values

    def _fill(
        self, fields: dict[str, Array], grid: Grid, rows: range, progress: Progress | None = None
    ) -> None:
        pointwise = [name for name in fields if self.is_of_map(name) or name in self._differenced]
        height = max(1, paths.BATCH // grid.row_points)
        for name in pointwise:
            for place in self._ranks.batches(len(rows), height):
                points = grid.placed(grid.mesh(rows[place]))
                block = _rows_of(fields[name], grid, place)
                values = self._at_own_points(name, points.reshape(len(points), -1))
                block[...] = values.reshape(block.shape)
                if progress and len(fields) == 1:
                    progress(points[0].size * self._ranks.size)
        combined = [name for name in fields if name in self._catalogue.combined]
        for name in combined:
            parts = self.on_rows([*self._catalogue.combined[name].weights], grid, rows)
            fields[name][...] = self._combined(name, parts.pop, grid.placed(grid.mesh(rows)))
        walked = [name for name in fields if name not in pointwise + combined]
        flows = list(dict.fromkeys(map(self._flow_of, walked)))
        for flow in flows:
            own = [name for name in walked if self._flow_of(name) == flow]
            for place, start in self.problem.pullbacks[flow].tiles(grid, rows):
                for name, values in self._batch(own, start).items():
                    block = _rows_of(fields[name], grid, place)
                    block[...] = values.reshape(block.shape)
                if progress and flow == flows[-1]:
                    progress((place.stop - place.start) * grid.row_points * self._ranks.size)
        if self.model.is_regional and walked:
            mesh = grid.plane.position(*grid.mesh(rows)) if grid.plane else grid.mesh(rows)
            is_void = self.is_void(*mesh)
            for name in walked:
                np.copyto(fields[name], np.nan, where=is_void)

    def _combined(self, name: str, values_of: Callable[[str], Array], position: Any) -> Array:
        field = self._catalogue.combined[name]
        values = sum(weight * values_of(part) for part, weight in field.weights.items())
        return np.asarray(values + field.background(*position) if field.background else values)

    def _pullback(self, name: str) -> Pullback:
        return self.problem.pullbacks[self._flow_of(name)]

    def _difference(self, name: str, points: Array) -> Array:
        """The gradient of what the walk cannot differentiate. If that is found through the map,
        stretching shortens the step."""
        state, epsilon = self.state, self.backend.epsilon
        at, flow = self._at_own_points, self._flow_of(name)
        cell = min(state.flows[flow].stack.head.layout.map_grid.spacing)
        step = np.full(points.shape[1], 10 * epsilon ** (1 / 3) * cell)
        catalogue, whole = self._catalogue, self._whole(name)
        frozen = (part for part in catalogue.carried_parts(whole) if part in catalogue.frozen)
        flows = [flow] if catalogue.plain_name(whole) in MAP_FIELDS else map(self._flow_of, frozen)
        plain = "forward_ftle" if self.is_forward(name) else "ftle"
        if exponents := [at(catalogue.named_field(plain, own), points) for own in flows]:
            step /= np.exp(np.nan_to_num(np.max(exponents, 0)) * (state.time - self.since.time) / 2)
        distance = np.abs(points.T - self.model.origin).max(1, initial=0)
        if (step < 100 * epsilon * (distance + max(self.model.size))).any():
            raise RunError(
                f"{name} has become too fine for a gradient in {self.backend.precision}."
            )
        slopes, domain = [], self.model.domain.closed
        for axis, shift in enumerate(np.eye(len(points))[..., None] * step):
            ahead, behind = (np.array(domain.clip(*(points + s))) for s in (shift, -shift))
            span = ahead[axis] - behind[axis] if axis in domain.walls else 2 * step
            slopes.append((at(name, ahead) - at(name, behind)) / np.where(span > 0, span, np.inf))
        return np.asarray(
            slopes / domain.metric(*points) + np.array(catalogue.slope_of(name))[:, None]
        )

    def _finite(self, name: str, values: Array) -> Array:
        if np.isinf(values).any() if self.model.is_regional else not np.isfinite(values).all():
            raise RunError(
                f"{name} is not finite at t = {self.state.time:g}: the run has blown up, or its "
                f"stretching overflows {self.backend.precision}."
            )
        return values

    def _batch(self, names: Sequence[str], start: Start) -> dict[str, Array]:
        model, wholes = self.model, dict.fromkeys(map(self._whole, names))
        fields = {
            name: self._interpolated(name, start)
            for name in wholes
            if name in model.catalogue.solved
        }
        if local := [name for name in wholes if name not in model.catalogue.solved]:
            fields |= self._walked(local, start)
        fields |= {
            n: fields[of][index] for n, (of, index) in self._components.items() if n in names
        }
        return {name: self._finite(name, fields[name]) for name in names}

    def _whole(self, name: str) -> str:
        """The field itself, or the one that it is a component of."""
        return self._components[name][0] if name in self._components else name

    def _walked(self, names: Sequence[str], start: Start) -> dict[str, Array]:
        model, time, pullback = self.model, self.state.time, self._pullback(names[0])
        moved = self.state.flows[pullback.transport.name]
        derived = {name: self._derived[name] for name in names if name in self._derived}
        orders: dict[str, int] = {}
        for field in derived.values():
            orders[field.of] = max(field.order, orders.get(field.of, 0))
        carried = tracers.needed(model, [name for name in names if name in model.carried])
        entries = tracers.watcher(model, pullback.transport, carried)
        values, derivatives, walk = pullback.walk(moved, time, start, carried, orders, entries)
        tracers.complete(model, pullback.transport, values, walk, entries, time)
        for name in values:
            carried_field, gauged = model.carried[name], self.state.variables.get(GAUGE + name, 0.0)
            values[name] += carried_field.gauge * time + gauged + carried_field.constant
        values |= {name: field.compute(*derivatives[field.of]) for name, field in derived.items()}
        return values

    def _interpolated(self, name: str, start: Start) -> Array:
        table = self._spline(name)
        walk = self._pullback(name).started(start, table.components)
        for component in range(table.components):
            walk.add(table, component, component)
        return walk.sums(0, table.components).reshape(*self.shape(name), -1)

    def _spline(self, name: str) -> Table:
        """A field that is not local is solved for on the sample grid; in a plane, on twice it."""
        state = self.state
        if self._splines_time != state.time:
            self._splines, self._splines_time = {}, state.time
        if name not in self._splines:
            grid = self.model.domain.nodes(self.numerics.sample_grid)
            is_finer = grid.dimension == 2 and not self.model.is_regional
            fields = self.fields(grid.refined(2) if is_finer else grid)
            fourier = self._fouriers[self._flow_of(name)]
            grid, values = fourier.grid, fourier.spread(fields.read(name))
            planes = np.broadcast_to(
                values, (math.prod(self.shape(name)), *values.shape[-grid.dimension :])
            )
            del fields, values
            table = Table(self.backend, QUINTIC, grid, len(planes))
            table.set_values(planes, self._catalogue.parity_of(name) or even(grid.dimension))
            self._splines[name] = table
        return self._splines[name]


def _aliased(fourier: Fourier, energy: Array) -> float:
    """Vorticity that is finer than the grid is white noise on it, and shows in the last modes."""
    outer = fourier.ratio(fourier.grid.wavenumbers()) > 1
    level = fourier.total((fourier.k**2 * energy)[outer]) / fourier.total(outer)
    return level * fourier.total(fourier.inverse_k2)


def _rows_of(values: Array, grid: Grid, rows: slice) -> Array:
    return values[(slice(None),) * (values.ndim - grid.dimension) + (rows,)]
