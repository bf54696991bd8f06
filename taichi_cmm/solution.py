"""The state at one time, and everything that can be asked of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .device.limits import require_memory
from .errors import InputError
from .grid import Array, Grid, Pair, Shape
from .inputs.values import cells, pair, sides, whole
from .solver.evaluation import Evaluator, Progress
from .solver.state import State


class Solution:
    """Fields at any points, each evaluated through the whole stack of submaps."""

    def __init__(self, state: State) -> None:
        self.state, self.evaluator = state, Evaluator(state)
        self.model, self.numerics, self.backend = state.model, state.numerics, state.backend

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.model.name} at t = {self.time:g}: "
            f"{self.submaps} submap{'s' * (self.submaps > 1)} of "
            f"{'x'.join(map(str, self.numerics.map_grid))} on {self.backend}; "
            f"fields {', '.join(self.model.field_names)}>"
        )

    @property
    def time(self) -> float:
        return self.state.time

    @property
    def submaps(self) -> int:
        return len(self.state.stack)

    @property
    def cutoff(self) -> float:
        """The wavenumber beyond which the dynamics are filtered."""
        return self.state.cutoff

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
        field = self.model.named_field(field)
        grid = self.grid(n, center=center, width=width)
        require_memory(16 * grid.points, f"n = {n}", "Sample a window at a time.")
        if field in self.model.solved and self.model.solved[field].along_x:
            return self.evaluate(field, grid.axes()[0], grid.origin[1])
        return self.evaluator.on_grid([field], grid, progress)[field]

    def evaluate(self, field: str, x: ArrayLike, y: ArrayLike) -> Array:
        """A field at any points; `x` and `y` broadcast together."""
        field = self.model.named_field(field)
        try:
            points = np.array(np.broadcast_arrays(x, y), dtype=float)
        except (ValueError, TypeError) as error:
            raise InputError(f"x and y must be numbers of matching shapes: {error}") from None
        if not np.isfinite(points).all():
            raise InputError("x and y must be finite.")
        values = self.evaluator.at_points(field, points.reshape(2, -1))
        return values.reshape(values.shape[:-1] + points.shape[1:])

    def grid(
        self,
        n: int | Shape | None = None,
        *,
        center: Pair | None = None,
        width: float | Pair | None = None,
    ) -> Grid:
        """The nodes `center - width/2 + i width/n`; by default the domain's sample grid."""
        domain = self.model.domain
        size, origin = domain.size if width is None else sides(width, "width"), domain.origin
        if center is not None or width is not None:
            x, y = domain.center if center is None else pair(center, "center")
            origin = (x - size[0] / 2, y - size[1] / 2)
        if n is None:
            if not domain.is_isotropic:
                return Grid(self.numerics.sample_grid, size, origin)
            return Grid.covering(size, max(self.numerics.sample_grid), origin)
        count = cells(n, "n")
        shape = count if isinstance(count, tuple) else (count, count)
        return Grid(shape, size, origin)

    def diagnostics(self, n: int | Shape | None = None) -> dict[str, float]:
        """Energies, invariants and maxima of the unfiltered fields, measured on a grid."""
        return self.evaluator.diagnostics(self._measuring_grid(n))

    def spectra(self, n: int | Shape | None = None) -> dict[str, Array]:
        """Shell spectra: `k`, `kinetic` and, for MHD, `magnetic`."""
        fields, result = self.evaluator.fields(self._measuring_grid(n), self.model.measured), {}
        for kind, energy in self.model.energy_spectra(fields, fields.fourier).items():
            result["k"], result[kind] = fields.fourier.shells(energy)
        return result

    def energy_flux(self, n: int | Shape | None = None) -> dict[str, Array]:
        """`k`, and the `flux` of energy from the shells up to each k to those beyond."""
        fields = self.evaluator.fields(self._measuring_grid(n))
        k, transfer = fields.fourier.shells(self.model.energy_transfer(fields, fields.fourier))
        return {"k": k, "flux": -np.cumsum(transfer)}

    def peak(
        self, field: str, center: Pair | None = None, width: float | Pair | None = None
    ) -> Pair:
        """Where a field's magnitude is largest: a window's best node, then ever closer to it."""
        name, grid = self.model.named_field(field), self.grid(512, center=center, width=width)
        for _ in range(6):
            values = self.evaluator.on_grid([name], grid)[name].reshape(-1, *grid.shape)
            best = np.unravel_index(np.hypot.reduce(np.abs(values)).argmax(), grid.shape)
            x, y = (float(nodes[index]) for nodes, index in zip(grid.axes(), best, strict=True))
            grid = self.grid(64, center=(x, y), width=(4 * grid.spacing[0], 4 * grid.spacing[1]))
        return x, y

    def plot(
        self,
        field: str | None = None,
        n: int = 512,
        *,
        center: Pair | None = None,
        width: float | Pair | None = None,
        ax: Any = None,
        range: Pair | None = None,
        colormap: str | None = None,
        symlog: bool = False,
        lines: bool | None = None,
    ) -> Any:
        """Draws a field on Matplotlib axes, by default those of a new figure, and returns them."""
        from .plots import picture  # Matplotlib is slow to import

        name = self.model.chosen_fields([field] if field else None)[-1]
        window = self.grid(8, center=center, width=width)
        grid = Grid.covering(window.size, whole(n, "n", 8), window.origin)
        (taken,) = picture.take(self.evaluator, [name], grid, lines)
        return picture.draw(ax, taken, picture.Look(range, colormap, symlog).scale(taken), symlog)

    def to_xarray(
        self,
        fields: str | Sequence[str] | None = None,
        n: int | Shape | None = None,
        *,
        center: Pair | None = None,
        width: float | Pair | None = None,
    ) -> Any:
        """An `xarray.Dataset` of the named fields, by default the scalars that a snapshot has."""
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray: pip install xarray.") from None
        model, grid = self.model, self.grid(n, center=center, width=width)
        names = model.named_fields(fields) or model.snapshot_fields
        variables = {
            name: (("component", *model.axes)[-values.ndim :], values, model.attributes(name))
            for name, values in self.evaluator.on_grid(names, grid).items()
        }
        coordinates = dict(zip(model.axes, grid.axes(), strict=True)) | {"time": self.time}
        return xarray.Dataset(variables, coordinates, {"source": "taichi-cmm", "model": model.name})

    def _measuring_grid(self, n: int | Shape | None) -> Grid:
        return self.model.domain.grid(self.numerics.sample_grid if n is None else cells(n, "n", 8))
