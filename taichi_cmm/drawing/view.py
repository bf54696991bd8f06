"""What a user chooses of a picture, and the taking of it."""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import Colormap

from ..device.limits import require_memory
from ..errors import InputError, choose
from ..files.tracks import Tracks
from ..grid import Array, Domain, Grid, Pair, Plane, Point
from ..inputs import windows
from ..inputs.values import is_sequence, number, whole
from ..inputs.walls import require_inside
from ..models import Model
from ..models.fields import ramp
from ..readout.evaluation import Evaluator
from . import volume
from .means import PixelMeans
from .picture import FLAT, Picture, magnification, remark, window
from .round_off import round_off
from .scale import Scale, shown, spread

WORTH_STRETCHING = 12  # times: a figure's scale stays linear below that, as it is easier to read


@dataclass(frozen=True)
class View:
    """A part of the domain, and how it is drawn. None leaves a choice to the model."""

    n: int
    center: Point | None = None
    width: float | Point | None = None
    plane: str | Plane | None = None
    range: Any = None  # either end may be None
    colormap: Any = None
    symlog: bool | None = None
    lines: bool | None = None
    angles: Pair | None = None  # from which a volume is rendered, if it is
    title: str | None = None
    colorbar: bool = True
    tracks: Sequence[Tracks] = ()
    effort: float = 1.0  # of the pixels' filter

    def grid(self, domain: Domain) -> Grid:
        """`n` pixels along the longer side, and square on the page; or a volume's nodes.

        A phase space's axes have no common unit, so its picture is a square of n by n.
        """
        n = whole(self.n, "n", 8)
        if self.angles:
            return volume.nodes(domain, self._box(domain), max(min(n // 4, 128), n // 6, 8))
        part = windows.picture_window(domain, self.center, self.width, self.plane)
        shape = Grid.covering(windows.on_page(part.size), n).shape
        return replace(part, shape=shape if domain.is_isotropic else (n, n))

    def take(
        self,
        evaluator: Evaluator,
        names: Sequence[str],
        adjust: Callable[[Scale], Scale] = lambda scale: scale,
    ) -> Iterator[Picture]:
        """A picture of each field, filtered for its pixels, on a scale that `adjust` may change."""
        for _, alike in itertools.groupby(names, evaluator.model.catalogue.domain_of):
            yield from self._take(evaluator, list(alike), adjust)

    def _take(
        self, evaluator: Evaluator, names: Sequence[str], adjust: Callable[[Scale], Scale]
    ) -> Iterator[Picture]:
        model = evaluator.model
        domain = model.catalogue.domain_of(*names)
        grid, asked = (
            self._checked_grid(model, domain),
            model.catalogue.field_lines if self.lines else None,
        )
        traced = [
            model.catalogue.styles[name].lines if self.lines is None else asked for name in names
        ]
        fields = evaluator.on_grid(list(filter(None, [*names, *traced])), grid)
        for name, contoured in zip(names, traced, strict=True):
            picture = self._filtered(evaluator, name, grid, fields[name])
            picture.scale = adjust(self._scale(picture.scale, picture.values))
            if contoured:
                lines = fields[contoured] + ramp(model.catalogue.slope_of(contoured), grid.mesh())
                picture.lines = np.where(np.isnan(picture.values), np.nan, lines)
            if self.angles:
                box, arch = self._box(domain), evaluator.backend.device.arch
                picture.sight = volume.Sight(domain, box, self.angles, (self.n, self.n))
                block = volume.Block(arch, domain, grid, picture.values, picture.scale)
                picture.rendering = block.render(picture.sight)
            picture.is_curve = not self.angles and model.catalogue.is_curve(name, grid)
            picture.heading = self._heading(picture, evaluator, name)
            picture.has_colour_bar = self.colorbar and not model.catalogue.styles[name].is_map
            picture.particles = list(self._particles(domain, evaluator.time))
            yield picture

    def zoomed(self, domain: Domain, zoom: float) -> tuple["View", float]:
        """A square so many times narrower, and the side against which its zoom is told."""
        side, part = min(domain.size), self._box(domain) if self.angles else self.grid(domain)
        width = np.divide(self.width or side, zoom).tolist()
        if not domain.is_isotropic or (not self.angles and windows.on_page(part.size) != part.size):
            side, width = part.size[0], np.divide(part.size, zoom).tolist()
        view = replace(self, width=width, lines=bool(self.lines))
        view.grid(domain)  # refuses one that is too deep
        return view, side

    def close_up(self, evaluator: Evaluator, name: str, zoom: float) -> Picture:
        """With field lines only if they were asked for."""
        view, side = self.zoomed(evaluator.model.catalogue.domain_of(name), zoom)
        (picture,) = view.take(evaluator, [name])
        shown = picture.sight.box if picture.sight else picture.grid
        depth = magnification(zoom if picture.sight else side / shown.size[0])
        note = _note(picture, shown, evaluator)
        when = window(shown, evaluator, name)
        heading = picture.heading if self.title else f"{when}, {depth}{note}"
        return replace(picture, heading=heading)

    def _checked_grid(self, model: Model, domain: Domain) -> Grid:
        """All that is wrong with the view is said before the work."""
        if self.lines and not model.catalogue.field_lines:
            where = " in a volume" * (model.dimension == 3)
            raise InputError(f"the {model.name} model has no field lines{where}.")
        grid = self.grid(domain)
        require_memory(
            100 * (3 - 2 * bool(self.angles)) * grid.points, f"n = {self.n}", "Use fewer."
        )
        if domain.beyond(grid).all():
            require_inside(list(grid.placed(grid.center)[:, None]), "the view", domain)
        self._palette()
        return grid

    def _filtered(self, evaluator: Evaluator, name: str, grid: Grid, centres: Array) -> Picture:
        model, style = evaluator.model, evaluator.model.catalogue.styles[name]
        domain = model.catalogue.domain_of(name)
        values, is_filtered = shown(model, name, centres, grid.dimension), False
        noise = round_off(evaluator, name, grid, values)
        if spread(values) > noise and not model.catalogue.is_along_x(name):
            means = PixelMeans(evaluator, name, grid, values)
            collections.deque(means.refine(effort=self.effort), 0)
            values, is_filtered = means.values, means.is_needed
        values = np.where(domain.beyond(grid), np.nan, values)
        scale = Scale.fitting(style, values, bool(self.symlog), noise)
        land = model.coast.is_land(*grid.placed(grid.mesh())) if model.coast else None
        is_exponent = evaluator.is_of_map(name) and not style.is_map
        label = style.label + " (1/s)" * (is_exponent and model.clock.is_in_seconds)
        return Picture(values, grid, label, scale, domain, is_fine=is_filtered, land=land)

    def _heading(self, picture: Picture, evaluator: Evaluator, name: str) -> str:
        if self.title is not None:
            return str(self.title).replace("$", r"\$")  # or Matplotlib would read it as TeX
        grid = replace(picture.grid, plane=None) if picture.is_curve else picture.grid
        joint = "\n" if evaluator.is_of_map(name) else ", "
        note = _note(picture, picture.grid, evaluator)
        return f"{picture.label}{joint}{window(grid, evaluator, name)}{note}"

    def _box(self, domain: Domain) -> Grid:
        return windows.box(domain, self.center, self.width, self.plane)

    def _scale(self, scale: Scale, values: Array) -> Scale:
        if self.range is not None:
            if not is_sequence(self.range) or len(self.range) != 2:
                raise InputError(f"range = {self.range!r}: expected two numbers, [low, high].")
            ends = zip(self.range, (scale.low, scale.high), strict=True)
            low, high = (own if end is None else number(end, "range") for end, own in ends)
            if low >= high:
                raise InputError(f"range = {low:g}, {high:g}: give the lower end first.")
            scale = replace(scale, low=low, high=high, signed=low < 0 < high, is_flat=False)
        if self.symlog:
            scale = scale.logarithmic()
        elif self.symlog is None and self.range is None and not self.angles:
            scale = scale.stretched(values, WORTH_STRETCHING)
        scale = scale.for_volume(values) if self.angles else scale
        return replace(scale, palette=self._palette() or scale.palette)

    def _palette(self) -> Any:
        given = self.colormap
        if given is None or isinstance(given, Colormap) or str(given) in matplotlib.colormaps:
            return given
        return choose("colormap", given, matplotlib.colormaps)

    def _particles(self, domain: Domain, time: float) -> Iterator[tuple[Array, bool]]:
        for tracks in self.tracks:
            if tracks.dimension != domain.dimension:
                raise InputError("the tracks are of a run in another dimension. Use this run's.")
            index = np.abs(tracks.time - time).argmin()
            if np.isclose(tracks.time[index], time, 1e-5, 0):
                points = tracks.positions[:, index]
                yield np.append(points, points[:, : tracks.is_closed], 1), tracks.length is not None
            elif time > tracks.time[0]:  # before that they have not been placed
                raise InputError(
                    f"the tracks have no t = {time:g}. Make them from this run, as it is now."
                )


def _note(picture: Picture, part: Grid, evaluator: Evaluator) -> str:
    return f" ({FLAT})" if picture.scale.is_flat else remark(evaluator, part)
