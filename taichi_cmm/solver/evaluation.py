"""Any of a model's fields, at any points, and what is measured of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..device.limits import require_memory
from ..errors import RunError
from ..grid import DIMENSION, Array, Grid
from ..maps.basis import QUINTIC
from ..maps.table import Table
from ..models.fields import Fields
from ..spectral.fourier import Fourier
from .pullback import Pullback, Start
from .state import State

Progress = Callable[[int], Any]  # told how many more points are done
_MAP_ORDERS = {"backward_map": 0, "ftle": 1}  # of the map's derivatives that each needs


class Evaluator:
    def __init__(self, state: State) -> None:
        self.state, self._model, self.pullback = state, state.model, Pullback(state)
        self._splines: dict[str, Table] = {}
        self._splines_time = 0.0

    def at_points(self, name: str, points: Array) -> Array:
        """At `points[axis, n]`."""
        values = np.empty((*self.shape(name), points.shape[1]), self.state.backend.dtype)
        for first in range(0, points.shape[1], self.pullback.batch):
            place = slice(first, first + self.pullback.batch)
            start: Start = lambda walk, batch=points[:, place]: walk.start_at(batch)  # type: ignore[misc]  # noqa: E731
            values[..., place] = self._batch([name], start)[name]
        return values

    def on_rows(self, names: Sequence[str], grid: Grid, rows: range) -> dict[str, Array]:
        fields = self._blank(names, len(rows), grid)
        self._fill(fields, grid, rows)
        return fields

    def on_grid(
        self, names: Sequence[str], grid: Grid, progress: Progress | None = None
    ) -> dict[str, Array]:
        """Each rank evaluates its share of the rows, and gets the others'."""
        ranks, fields = self.state.backend.ranks, self._blank(names, grid.shape[0], grid)
        rows = ranks.share(grid.shape[0])
        mine = {name: values[..., rows.start : rows.stop, :] for name, values in fields.items()}
        self._fill(mine, grid, rows, progress)
        for values in fields.values():
            for plane in values.reshape(-1, *grid.shape):
                ranks.fill_rows(plane)
        return fields

    def fields(self, grid: Grid, names: Sequence[str] = ()) -> Fields:
        """What a model measures with: the named fields from one walk, and others on request."""
        require_memory(160 * grid.points, f"measuring on {grid.shape}", "Use a smaller grid.")
        state, fourier = self.state, Fourier(grid, ranks=self.state.backend.ranks)

        def fetch(name: str) -> Array:
            if name in self._model.solved:
                return np.asarray(self._model.solved[name].compute(fields, fourier))
            if name not in self._model.field_names:
                raise KeyError(name)
            return self.on_rows([name], grid, fourier.rows)[name]

        values = self.on_rows(names, grid, fourier.rows) if names else {}
        fields = Fields(values, fourier, state.time, state.numerics.of_model, fetch)
        return fields

    def diagnostics(self, grid: Grid) -> dict[str, float]:
        model, fields = self._model, self.fields(grid, self._model.measured)
        fourier = fields.fourier
        result = {name: float(value) for name, value in model.diagnostics(fields, fourier).items()}
        energy = sum(model.energy_spectra(fields, fourier).values(), np.zeros(fourier.k.shape))
        beyond = fourier.total(energy * (fourier.k > self.state.cutoff))
        is_noise = beyond <= 1e-20 * fourier.total(energy)
        varying = fourier.total(energy * (fourier.k > 0))
        result["subfilter_share"] = 0.0 if is_noise else beyond / varying
        if (rate := model.dissipation(fields, fourier)) is not None:
            result["dissipation"] = rate
        return result | self.state.integrals

    def shape(self, name: str) -> tuple[int, ...]:
        """Of a field's value at one point."""
        model = self._model
        if name in model.derived or name in model.solved:
            return (model.derived.get(name) or model.solved[name]).shape
        return (DIMENSION,) if name == "backward_map" else ()

    def _blank(self, names: Sequence[str], height: int, grid: Grid) -> dict[str, Array]:
        dtype = self.state.backend.dtype
        return {name: np.empty((*self.shape(name), height, grid.shape[1]), dtype) for name in names}

    def _fill(
        self, fields: dict[str, Array], grid: Grid, rows: range, progress: Progress | None = None
    ) -> None:
        for name in fields.keys() & self._model.solved.keys():
            self._spline(name)  # all ranks take part, even one with no rows
        for place, start in self.pullback.tiles(grid, rows):
            for name, values in self._batch(list(fields), start).items():
                fields[name][..., place, :] = values.reshape(*values.shape[:-1], -1, grid.shape[1])
            if progress:
                progress((place.stop - place.start) * grid.shape[1] * self.state.backend.ranks.size)

    def _batch(self, names: Sequence[str], start: Start) -> dict[str, Array]:
        model = self._model
        fields = {name: self._interpolated(name, start) for name in names if name in model.solved}
        if local := [name for name in names if name not in model.solved]:
            fields |= self._walked(local, start)
        for name, values in fields.items():
            if not np.isfinite(values).all():
                raise RunError(
                    f"{name} is not finite at t = {self.state.time:g}: the run has blown up, or "
                    f"its stretching overflows {self.state.backend.precision}."
                )
        return fields

    def _walked(self, names: Sequence[str], start: Start) -> dict[str, Array]:
        model, time = self._model, self.state.time
        derived = {name: model.derived[name] for name in names if name in model.derived}
        orders = [field.order for field in derived.values() if field.of not in self.state.diffusing]
        orders += [_MAP_ORDERS[name] for name in names if name in _MAP_ORDERS]
        values, derivatives, walk = self.pullback.walk(
            start,
            [name for name in names if name in model.carried],
            list(dict.fromkeys(field.of for field in derived.values())),
            max(orders, default=None),
        )
        for name in values:
            values[name] += model.carried[name].gauge * time
        values |= {name: field.compute(*derivatives[field.of]) for name, field in derived.items()}
        if "backward_map" in names:
            values["backward_map"] = walk.positions()
        if "ftle" in names:
            values["ftle"] = log_stretching(walk.jacobian()) / (time or 1)
        return values

    def _interpolated(self, name: str, start: Start) -> Array:
        table = self._spline(name)
        walk = self.pullback.started(start, table.components)
        for component in range(table.components):
            walk.add(table, component, component)
        return walk.sums(0, table.components).reshape(*self.shape(name), -1)

    def _spline(self, name: str) -> Table:
        """A field that is not local is solved for on twice the sample grid."""
        state = self.state
        if self._splines_time != state.time:
            self._splines, self._splines_time = {}, state.time
        if name not in self._splines:
            grid = self._model.domain.grid(state.numerics.sample_grid).refined(2)
            fields = self.fields(grid)
            rows = (len(fields.fourier.rows), grid.shape[1])
            planes = np.broadcast_to(fields[name], (*self.shape(name), *rows)).reshape(-1, *rows)
            table = Table(state.backend, QUINTIC, grid, len(planes))
            table.set_values(planes)
            self._splines[name] = table
        return self._splines[name]


def log_stretching(jacobian: Array) -> Array:
    """The logarithm of the largest singular value."""
    a, b, c, d = jacobian
    return np.log((np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2)
