"""The state at one time, as a user asks for it: by a field's name and a place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import export
from .device.limits import require_memory
from .errors import InputError, choose
from .grid import Array, Domain, Grid, Pair, Plane, Point, Shape, shape_text
from .inputs import walls, windows
from .inputs.values import cells, not_negative
from .models.catalogue import MAP_FIELDS
from .readout import measures
from .readout.evaluation import Evaluator, Progress
from .readout.paths import Since
from .solver.numerics import Numerics
from .solver.state import State

Time = float | str  # a number; in a series perhaps "10 days", or a date


class Solution:
    """The fields at one time. `Run.at` gives one, and a `Simulation` is one that advances."""

    def __init__(self, evaluator: Evaluator, past: Callable[[float], Since] | None = None) -> None:
        """`past` gives the stacks at a stored time."""
        self.evaluator, self.model, self._past = evaluator, evaluator.model, past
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
        return self.model.clock.text(self.time)

    def reader(self, names: Sequence[str], since: Time | None) -> Evaluator:
        """For these fields, with their maps counted from a stored time."""
        if since is None:
            return self.evaluator
        catalogue, clock = self.model.catalogue, self.model.clock
        if not any(self.evaluator.is_of_map(catalogue.gradients.get(n, n)) for n in names):
            raise InputError(
                f"since is for {', '.join(MAP_FIELDS)}, and not for {', '.join(names)}."
            )
        time = not_negative(clock.time(since, "since"), "since")
        if time > self.time * (1 + 1e-5):
            raise InputError(
                f"since = {clock.name(time)} is after the solution's time, {clock.name(self.time)}."
            )
        if time >= self.time * (1 - 1e-5):
            return self.evaluator.starting(Since.of(self.state))
        return self.evaluator.starting(self._stop_at(time) if time else Since())

    def _stop_at(self, time: float) -> Since:
        if self._past is None:
            raise InputError("since needs a stored run, or a simulation: this has no earlier time.")
        return self._past(time)

    @property
    def date(self) -> Any:
        """That of its time, if the flow is a series with dates; or else None."""
        return self.model.clock.date(self.time) if self.model.clock.start else None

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
        since: Time | None = None,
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
            since: The stored time from which a map or an exponent counts. By default it is 0.
            progress: It is told the count of points as they are done.
        """
        catalogue = self.model.catalogue
        field = catalogue.named_field(field, flow)
        grid = self.grid(n, center=center, width=width, plane=plane, flow=catalogue.flow_of(field))
        size = 8 * self.model.dimension * grid.points
        require_memory(size, f"n = {n}", "Sample a window at a time.")
        if self.model.catalogue.is_curve(field, grid):
            return self.evaluate(field, grid.axes()[0], *self.model.domain.center[1:])
        return export.sampled(self.reader([field], since), [field], grid, progress)[field]

    def evaluate(
        self,
        field: str,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike | None = None,
        *,
        flow: str | None = None,
        since: Time | None = None,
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
        points = self.model.domain.turned(points)
        walls.require_inside(list(points), "a point", self.model.domain)
        values = self.reader([field], since).at_points(field, points.reshape(len(points), -1))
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
        domain, usual = self.model.catalogue.box_of(flow), transport.numerics.sample_grid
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

    def spectrum(
        self,
        field: str,
        n: int | Shape | None = None,
        *,
        center: Point | None = None,
        width: float | Point | None = None,
        flow: str | None = None,
    ) -> dict[str, Array]:
        """`k`, and a scalar's `variance` in each shell of wavenumbers, from `n` nodes a side.

        A `center` or a `width` chooses a part of the domain. Where that or the domain is not
        periodic, the waves are cosines.
        """
        name = self.model.catalogue.named_field(field, flow)
        if self.evaluator.shape(name):
            raise InputError(f"{name} is no scalar. Name one of its components, or another field.")
        domain = self.model.catalogue.domain_of(name).closed
        if center is not None or width is not None:
            part, every = windows.window(domain, center, width, None), range(domain.dimension)
            ends = np.transpose([part.origin, np.add(part.origin, part.size)])
            walls.require_inside(list(ends), "the window", self.model.domain)
            domain = replace(domain, size=part.size, origin=part.origin, walls=tuple(every))
        count = self.grid(center=center, width=width, flow=self.model.catalogue.flow_of(name)).shape
        grid = domain.nodes(count if n is None else cells(n, "n", 8, domain.dimension))
        require_memory(60 * grid.points, f"n = {n}", "Use fewer nodes.")
        return measures.variance(self.evaluator, name, replace(grid, has_images=False))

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
        return measures.profiles(
            self.evaluator, name, self.model.catalogue.domain_of(name).nodes(count)
        )[index]

    def peak(
        self,
        field: str,
        center: Point | None = None,
        width: float | Point | None = None,
        plane: str | Plane | None = None,
        flow: str | None = None,
        since: Time | None = None,
    ) -> Point:
        """Where a field's magnitude is largest, in a window or in the whole domain."""
        name = self.model.catalogue.named_field(field, flow)
        window = windows.window(self.model.catalogue.domain_of(name), center, width, plane)
        return measures.peak(self.reader([name], since), name, window)

    def plot(
        self,
        field: str | None = None,
        n: int = 512,
        *,
        center: Point | None = None,
        width: float | Pair | None = None,
        plane: str | Plane | None = None,
        flow: str | None = None,
        since: Time | None = None,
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
            since: The stored time from which a map or an exponent counts. By default it is 0.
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
        return picture.draw(ax, *chosen.take(self.reader([name], since), [name]))

    def to_xarray(
        self,
        fields: str | Sequence[str] | None = None,
        n: int | Shape | None = None,
        *,
        center: Point | None = None,
        width: float | Point | None = None,
        plane: str | Plane | None = None,
        since: Time | None = None,
    ) -> Any:
        """An `xarray.Dataset` of the named fields, by default those that a snapshot has."""
        names = self.model.catalogue.named_fields(fields) or self.model.catalogue.snapshot_fields
        grids: dict[Domain, Grid] = {}
        for name in names:  # fields that have the same ranges share the first one's grid
            flow = self.model.catalogue.flow_of(name)
            grid = self.grid(n, center=center, width=width, plane=plane, flow=flow)
            grids.setdefault(self.model.catalogue.domain_of(name), grid)
        return export.dataset(self.reader(names, since), names, grids)


def resolution_text(resolved_until: float | None) -> str:
    return "resolved" + ("" if resolved_until is None else f" until t = {resolved_until:g}")
