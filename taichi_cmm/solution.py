"""The state at one time, as a user asks for it: by a field's name and a place."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import export
from .device.limits import require_memory
from .errors import InputError, choose
from .grid import Array, Domain, Grid, Pair, Plane, Point, Shape, shape_text
from .inputs import walls, windows
from .inputs.values import cells
from .readout import measures
from .readout.evaluation import Evaluator, Progress
from .solver.numerics import Numerics
from .solver.state import State


class Solution:
    """The fields at one time. `Run.at` gives one, and a `Simulation` is one that advances."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.model = evaluator, evaluator.model
        self.backend = evaluator.backend

    @property
    def state(self) -> State:
        return self.evaluator.state

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.model.name} at {self._progress()}, "
            f"{resolution_text(self.resolved_until)}: "
            f"{self.submaps} submap{'s' * (self.submaps > 1)} of "
            f"{shape_text(self.numerics.map_grid)} on {self.backend}; "
            f"fields {', '.join(self.model.catalogue.field_names)}>"
        )

    def _progress(self) -> str:
        return f"t = {self.time:g}"

    @property
    def time(self) -> float:
        """The simulated time."""
        return self.state.time

    @property
    def submaps(self) -> int:
        """How many the deepest stack has, with the one that is growing."""
        return self.evaluator.submaps

    @property
    def cutoff(self) -> float:
        """The wavenumber beyond which the dynamics are filtered: the least of the axes'."""
        return self.evaluator.cutoff

    @property
    def numerics(self) -> Numerics:
        """The numerical choices, with the grids that the run has moved to."""
        return self.evaluator.numerics

    @property
    def resolved_until(self) -> float | None:
        """The time of the first sign of lost resolution, or None while there has been none."""
        return self.state.resolved_until

    def sample(
        self,
        field: str,
        n: int | Shape | None = None,
        *,
        center: Point | None = None,
        width: float | Point | None = None,
        plane: str | Plane | None = None,
        flow: str | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """A field's values at the nodes of a grid, as an array.

        It is indexed [x, y] or [x, y, z], and a vector's components come first.

        Args:
            field: Its name.
            n: The nodes along each axis, or a count for each. By default it is the sample grid.
            center: The middle of the part that is sampled.
            width: The width of that part: one number, or one for each axis.
            plane: A slice of a volume, such as "z = 1.5".
            flow: Whose velocity, map or exponent is meant. By default it is the first flow.
            progress: It is told the count of points as they are done.
        """
        catalogue = self.model.catalogue
        field = catalogue.named_field(field, flow)
        grid = self.grid(n, center=center, width=width, plane=plane, flow=catalogue.flow_of(field))
        size = 8 * self.model.dimension * grid.points
        require_memory(size, f"n = {n}", "Sample a window at a time.")
        if self.model.catalogue.is_curve(field, grid):
            return self.evaluate(field, grid.axes()[0], *self.model.domain.center[1:])
        return export.sampled(self.evaluator, [field], grid, progress)[field]

    def evaluate(
        self,
        field: str,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike | None = None,
        *,
        flow: str | None = None,
    ) -> Array:
        """A field at any points; the coordinates broadcast together."""
        field, given = (
            self.model.catalogue.named_field(field, flow),
            (x, y) if z is None else (x, y, z),
        )
        named = f"{', '.join(self.model.axes[:-1])} and {self.model.axes[-1]}"
        if len(given) != self.model.dimension:
            raise InputError(f"this model's points have the coordinates {named}.")
        try:
            points = np.array(np.broadcast_arrays(*given), dtype=float)
        except (ValueError, TypeError) as error:
            raise InputError(f"{named} must be numbers of matching shapes: {error}") from None
        if not np.isfinite(points).all():
            raise InputError(f"{named} must be finite.")
        walls.require_inside(list(points), "a point", self.model.domain)
        values = self.evaluator.at_points(field, points.reshape(len(points), -1))
        return values.reshape(values.shape[:-1] + points.shape[1:])

    def grid(
        self,
        n: int | Shape | None = None,
        *,
        center: Point | None = None,
        width: float | Point | None = None,
        plane: str | Plane | None = None,
        flow: str | None = None,
    ) -> Grid:
        """The nodes `center - width/2 + i width/n`; by default a flow's whole sample grid."""
        transport = self.evaluator.problem.transports[self.model.catalogue.named_flow(flow)]
        domain, usual = transport.domain, transport.numerics.sample_grid
        window = windows.window(domain, center, width, plane)
        if n is None:
            if not domain.is_isotropic:
                axes = (window.plane.axes or [0, 1]) if window.plane else range(window.dimension)
                return replace(window, shape=tuple(usual[n] for n in axes))
            square = window.with_square_cells(max(usual))
            if window.size != domain.size:
                return square
            return replace(window, shape=tuple(map(max, square.shape, usual)))
        count = cells(n, "n", dimension=window.dimension)
        return replace(
            window, shape=count if isinstance(count, tuple) else (count,) * window.dimension
        )

    def diagnostics(self, n: int | Shape | None = None) -> dict[str, float]:
        """Energies, invariants and maxima of the unfiltered fields, measured on a grid."""
        grid = measures.measuring_grid(self.evaluator, n)
        return self.evaluator.diagnostics(grid) if n else measures.diagnostics(self.evaluator, grid)

    def spectra(self, n: int | Shape | None = None) -> dict[str, Array]:
        """The energy in each shell of wavenumbers: `k`, `kinetic` and, for MHD, `magnetic`."""
        return measures.spectra(self.evaluator, n)

    def energy_flux(self, n: int | Shape | None = None) -> dict[str, Array]:
        """`k`, and the `flux` of energy from the shells up to each k to those beyond."""
        return measures.energy_flux(self.evaluator, n)

    def profile(
        self, field: str, axis: str, n: int | Shape | None = None, flow: str | None = None
    ) -> Array:
        """A field's mean over the other axes, at `n` nodes of `axis`; a vector's by component."""
        axes, name = self.model.axes, self.model.catalogue.named_field(field, flow)
        index = axes.index(choose("axis", axis, axes))
        transport = self.evaluator.problem.transports[self.model.catalogue.flow_of(name)]
        usual = transport.numerics.sample_grid
        if isinstance(count := usual if n is None else cells(n, "n", 1, len(axes)), int):
            count = (*usual[:index], count, *usual[index + 1 :])
        require_memory(8 * len(axes) * math.prod(count), f"n = {n}", "Use fewer nodes.")
        return measures.profiles(self.evaluator, name, transport.domain.nodes(count))[index]

    def peak(
        self,
        field: str,
        center: Point | None = None,
        width: float | Point | None = None,
        plane: str | Plane | None = None,
        flow: str | None = None,
    ) -> Point:
        """Where a field's magnitude is largest, in a window or in the whole domain."""
        name = self.model.catalogue.named_field(field, flow)
        window = windows.window(self.model.catalogue.domain_of(name), center, width, plane)
        return measures.peak(self.evaluator, name, window)

    def plot(
        self,
        field: str | None = None,
        n: int = 512,
        *,
        center: Point | None = None,
        width: float | Pair | None = None,
        plane: str | Plane | None = None,
        flow: str | None = None,
        ax: Any = None,
        range: Pair | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        cmap: Any = None,
        colormap: Any = None,
        symlog: bool | None = None,
        lines: bool | None = None,
        title: str | None = None,
        colorbar: bool = True,
        volume: bool = False,
        azimuth: float | None = None,
        elevation: float | None = None,
    ) -> Any:
        """Draws a field, and returns the Matplotlib axes.

        Args:
            field: Its name. By default it is the model's most telling one.
            n: Pixels along the picture's longer side.
            center: The middle of the part that is shown.
            width: The width of that part: one number, or one for each axis.
            plane: A slice of a volume, such as "z = 1.5". By default it is the middle z.
            flow: Whose velocity, map or exponent is meant. By default it is the first flow.
            ax: The axes to draw on. By default they are those of a new figure.
            range: The values at both ends of the colour bar.
            vmin: The value at its lower end alone.
            vmax: The value at its upper end alone.
            cmap: A Matplotlib colour map, or its name.
            colormap: The same as `cmap`.
            symlog: Whether the colours follow a symmetric logarithm. By default they do so as far
                as thin sheets would hide all else, and not if an end of the bar is given.
            lines: Whether field lines are drawn. By default they are, over a plane's current.
            title: A heading in place of the field's name and the time.
            colorbar: Whether the colour bar is drawn.
            volume: Render a volume in place of slicing it.
            azimuth: Degrees from the x axis towards y, of the place from which it is seen.
            elevation: Degrees of that place above the x–y plane.
        """
        from .drawing import picture, view  # Matplotlib is slow to import

        if range is not None and (vmin is not None or vmax is not None):
            raise InputError("give either range, or vmin and vmax.")
        if cmap is not None and colormap is not None:
            raise InputError("cmap and colormap are the same thing. Give only one.")
        name = self.model.catalogue.chosen_fields([field] if field else None, flow)[-1]
        ends = range if vmin is None and vmax is None else (vmin, vmax)
        colours, angles = (
            colormap if cmap is None else cmap,
            windows.angles(volume, azimuth, elevation),
        )
        chosen = view.View(
            n, center, width, plane, ends, colours, symlog, lines, angles, title, colorbar
        )
        return picture.draw(ax, *chosen.take(self.evaluator, [name]))

    def to_xarray(
        self,
        fields: str | Sequence[str] | None = None,
        n: int | Shape | None = None,
        *,
        center: Point | None = None,
        width: float | Point | None = None,
        plane: str | Plane | None = None,
    ) -> Any:
        """An `xarray.Dataset` of the named fields, by default those that a snapshot has."""
        names = self.model.catalogue.named_fields(fields) or self.model.catalogue.snapshot_fields
        grids: dict[Domain, Grid] = {}
        for name in names:  # fields that have the same ranges share the first one's grid
            flow = self.model.catalogue.flow_of(name)
            grid = self.grid(n, center=center, width=width, plane=plane, flow=flow)
            grids.setdefault(self.model.catalogue.domain_of(name), grid)
        return export.dataset(self.evaluator, names, grids)


def resolution_text(resolved_until: float | None) -> str:
    return "resolved" + ("" if resolved_until is None else f" until t = {resolved_until:g}")
