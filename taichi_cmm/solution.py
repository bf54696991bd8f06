"""The state at one time, and everything that can be asked of it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import memory
from .backend import Backend
from .errors import InputError, RunError, choose
from .formula import pair, positive
from .grid import Array, Grid, Pair, Shape
from .maps.basis import BASES, QUINTIC
from .maps.stack import Library, Stack
from .maps.submap import Layout
from .maps.table import Table
from .maps.walk import Walk
from .models import Model
from .numerics import Numerics, cells
from .operators import cutoffs
from .pullback import Pullback
from .spectral import Fourier

Progress = Callable[[int], Any]  # told how many more points are done


class Solution:
    """Fields at any points, each evaluated through the whole stack of submaps."""

    def __init__(
        self, model: Model, numerics: Numerics, backend: Backend, memory_budget: float | str | None
    ) -> None:
        self.model, self.numerics, self.backend = model, numerics, backend
        self.time = 0.0
        sources = sum(carried.accumulates for carried in model.carried.values())
        memory.check_fits(numerics, sources, backend)
        grids = (Grid(numerics.map_grid, model.size), Grid(numerics.source_grid, model.size))
        layout = Layout(backend, BASES[numerics.interpolation], *grids, sources)
        self._stack = Stack(layout, memory.stack_budget(memory_budget, backend))
        self._pullback = Pullback(model, self._stack)
        self._velocity: tuple[float, Table, Walk] | None = None

    @property
    def submaps(self) -> int:
        return len(self._stack)

    def sample(
        self,
        field: str,
        n: int | Shape | None = None,
        *,
        center: Pair | None = None,
        width: float | Pair | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """A field at the nodes of `grid(n, center, width)`: [x, y], or [component, x, y]."""
        field = choose("field", field, self.model.field_names)
        grid = self.grid(n, center=center, width=width)
        memory.require(16 * grid.points, f"n = {n}", "Sample a window at a time.")
        return self._gathered([field], grid, progress)[field]

    def evaluate(self, field: str, x: ArrayLike, y: ArrayLike) -> Array:
        """A field at any points; `x` and `y` broadcast together."""
        field = choose("field", field, self.model.field_names)
        try:
            points = np.array(np.broadcast_arrays(x, y), dtype=float)
        except (ValueError, TypeError) as error:
            raise InputError(f"x and y must be numbers of matching shapes: {error}") from None
        if not np.isfinite(points).all():
            raise InputError("x and y must be finite.")
        if not points.size:
            return self.evaluate(field, [0.0], [0.0])[..., :0]
        flat = points.reshape(2, -1)
        batches = []
        for first in range(0, flat.shape[1], self._pullback.batch):
            walk = self._walk_for([field])
            walk.start_at(flat[:, first : first + self._pullback.batch])
            batches.append(self._fields(walk, [field])[field])
        values = np.concatenate(batches, axis=-1)
        return values.reshape(values.shape[:-1] + points.shape[1:])

    def grid(
        self,
        n: int | Shape | None = None,
        *,
        center: Pair | None = None,
        width: float | Pair | None = None,
    ) -> Grid:
        """The nodes `center - width/2 + i width/n`; by default the domain's sample grid."""
        size = self.model.size
        if isinstance(width, list | tuple | np.ndarray):
            size = (positive(pair(width, "width")[0], "width"), positive(width[1], "width"))
        elif width is not None:
            size = (positive(width, "width"),) * 2
        middle = np.divide(self.model.size, 2) if center is None else pair(center, "center")
        origin = (float(middle[0] - size[0] / 2), float(middle[1] - size[1] / 2))
        if n is None:
            return Grid(Grid.covering(size, max(self.numerics.sample_grid)).shape, size, origin)
        count = cells(n, "n")
        shape = count if isinstance(count, tuple) else (count, count)
        if shape[1] > self._pullback.batch:
            raise InputError(f"n = {n}: the grid has too many nodes in y; use `evaluate`.")
        return Grid(shape, size, origin)

    def diagnostics(self, n: int | Shape | None = None) -> dict[str, float]:
        """Energies, invariants and maxima of the unfiltered fields, measured on a grid."""
        fields, fourier = self._measure(n)
        result = self.model.diagnostics(fields, fourier)
        energy = sum(self.model.energy_spectra(fields, fourier).values()) * (fourier.k > 0)
        beyond = fourier.total(energy * (fourier.k > self.cutoff))
        noise = 1e-20 * result.get("total_energy", result["kinetic_energy"])
        result["subfilter_share"] = beyond / fourier.total(energy) if beyond > noise else 0.0
        return result

    def spectra(self, n: int | Shape | None = None) -> dict[str, Array]:
        """Shell spectra: `k`, `kinetic` and, for MHD, `magnetic`."""
        fields, fourier = self._measure(n)
        result = {}
        for kind, energy in self.model.energy_spectra(fields, fourier).items():
            result["k"], result[kind] = fourier.shells(energy)
        return result

    @property
    def cutoff(self) -> float:
        """The wavenumber beyond which the dynamics are filtered."""
        velocity, source = cutoffs(self.numerics, self.model.size)
        forced = any(carried.forced for carried in self.model.carried.values())
        return min(velocity, source) if forced else velocity

    def _adopt(self, time: float, library: Library, finished: int, head: dict[str, Array]) -> None:
        """Become a stored state."""
        self.time = time
        self._stack.adopt(library, finished)
        self._stack.head.load(head)

    def _snapshot(self) -> dict[str, Array]:
        """The model's scalar fields on the sample grid."""
        names = [*self.model.carried, *self.model.derived]
        fields = self._gathered(names, self.grid(self.numerics.sample_grid))
        return {name: values for name, values in fields.items() if values.ndim == 2}

    def _gathered(
        self, names: Sequence[str], grid: Grid, progress: Progress | None = None
    ) -> dict[str, Array]:
        rows = self.backend.team.share(grid.shape[0])
        fields = self._on_rows(names, grid, rows, progress, whole=True)
        for values in fields.values():
            for plane in values.reshape(-1, *grid.shape):
                self.backend.team.fill_rows(plane)
        return fields

    def _measure(self, n: int | Shape | None) -> tuple[dict[str, Array], Fourier]:
        size = self.model.size
        grid = Grid.covering(size, self.numerics.sample_grid if n is None else cells(n, "n", 8))
        memory.require(160 * grid.points, f"n = {n}", "Measure on a smaller grid.")
        fourier = Fourier(grid, team=self.backend.team)
        fields = self._on_rows(self.model.measured, grid, fourier.rows)
        fields["velocity"] = np.stack(self.model.velocity(fields, self.time, fourier))
        return fields, fourier

    def _on_rows(
        self,
        names: Sequence[str],
        grid: Grid,
        rows: range,
        progress: Progress | None = None,
        whole: bool = False,
    ) -> dict[str, Array]:
        """Fields on some rows: alone, or in their place in arrays of the whole grid."""
        first, height = (0, grid.shape[0]) if whole else (rows.start, len(rows))
        result: dict[str, Array] = {}
        # Velocity comes from a table of its own; the other fields share one walk.
        for group in filter(
            None, ([n for n in names if (n == "velocity") is v] for v in (True, False))
        ):
            walk = self._walk_for(group)
            # A rank with no rows still has to learn the fields' shapes.
            for tile, _ in self._pullback.tiles(grid, rows or range(1)):
                walk.start_on_grid(grid, tile)
                for name, values in self._fields(walk, group).items():
                    block = values.reshape(*values.shape[:-1], len(tile), grid.shape[1])
                    if name not in result:
                        shape = (*block.shape[:-2], height, grid.shape[1])
                        result[name] = np.empty(shape, block.dtype)
                    result[name][..., tile.start - first : tile.stop - first, :] = block
                if progress:
                    progress(len(tile) * grid.shape[1] * self.backend.team.size)
        return result

    def _walk_for(self, names: Sequence[str]) -> Walk:
        self.backend.check_alive()
        return self._velocity_spline()[1] if "velocity" in names else self._pullback.walk_for(names)

    def _fields(self, walk: Walk, names: Sequence[str]) -> dict[str, Array]:
        if "velocity" in names:
            walk.add(self._velocity_spline()[0])
            return {"velocity": walk.sums(0, 2)}
        fields = self._pullback.fields(walk, names, self.time)
        for name, values in fields.items():
            if not np.isfinite(values).all():
                raise RunError(
                    f"{name} is not finite at t = {self.time:g}: the run has blown up, or its "
                    f"stretching overflows {self.backend.precision}."
                )
        return fields

    def _velocity_spline(self) -> tuple[Table, Walk]:
        """Velocity is not local: it is solved for on twice the sample grid, then interpolated."""
        if self._velocity is None or self._velocity[0] != self.time:
            grid = Grid(self.numerics.sample_grid, self.model.size).refined(2)
            fourier = Fourier(grid, team=self.backend.team)
            fields = self._on_rows(self.model.measured[:1], grid, fourier.rows)
            velocity = self.model.velocity(fields, self.time, fourier)
            table = Table(self.backend, QUINTIC, grid, 2)
            table.set_values(np.array(velocity, self.backend.dtype))
            self._velocity = self.time, table, Walk(self.backend, 2, self._pullback.batch, 0)
        return self._velocity[1:]
