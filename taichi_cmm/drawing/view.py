"""What a user chooses of a picture, and the taking of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib
import numpy as np

from ..errors import InputError, choose
from ..files.tracks import Tracks
from ..grid import Array, Domain, Grid, Pair, Plane, Point
from ..inputs import windows
from ..inputs.values import pair, whole
from ..inputs.walls import require_inside
from ..models.fields import Style
from ..readout.evaluation import Evaluator
from .means import PixelMeans
from .picture import Picture, magnification, moment, remark
from .scale import Scale, shown

SAMPLES = 8  # of each pixel, where one is not enough


@dataclass(frozen=True)
class View:
    """A part of the domain, and how it is drawn. None leaves a choice to the model."""

    n: int
    center: Point | None = None
    width: float | Pair | None = None
    plane: str | Plane | None = None
    range: Any = None
    colormap: str | None = None
    symlog: bool = False
    lines: bool | None = None
    tracks: Sequence[Tracks] = ()

    def grid(self, domain: Domain) -> Grid:
        """`n` pixels along the longer side, and square on the page.

        A phase space's axes have no common unit, so its picture is a square of n by n.
        """
        plane = windows.picture_plane(domain, self.center, self.plane)
        part, n = windows.window(domain, self.center, self.width, plane), whole(self.n, "n", 8)
        return part.with_square_cells(n) if domain.is_isotropic else replace(part, shape=(n, n))

    def take(self, evaluator: Evaluator, names: Sequence[str]) -> Iterator[Picture]:
        """A picture of each field's pixel means. The fields share their walks."""
        state, model = evaluator.state, evaluator.state.model
        if self.lines and not model.field_lines:
            where = " in a volume" * (model.dimension == 3)
            raise InputError(f"the {model.name} model has no field lines{where}.")
        grid, asked = self.grid(model.domain), model.field_lines if self.lines else None
        if (is_beyond := model.domain.beyond(grid)).all():
            require_inside(list(grid.placed(grid.center)[:, None]), "the view", model.domain)
        traced = [model.styles[name].lines if self.lines is None else asked for name in names]
        fields = evaluator.on_grid(list(filter(None, [*names, *traced])), grid)
        all_means = [PixelMeans(evaluator, n, grid, shown(model, n, fields[n])) for n in names]
        rough = [means for means in all_means if means.is_needed]
        for _ in range(SAMPLES if rough else 0):
            shifted = evaluator.on_grid([means.field for means in rough], rough[0].next_grid())
            for means in rough:
                means.add(shifted[means.field])
        for name, contoured, means in zip(names, traced, all_means, strict=True):
            style = model.styles[name]
            heading = f"{style.label}, {moment(grid, state.time)}{remark(grid, state.cutoff)}"
            values = np.where(is_beyond, np.nan, means.values)
            scale = self._scale(style, values)
            picture = Picture(values, grid, style.label, scale, model.domain, heading)
            if contoured:
                background = model.carried[contoured].background(*grid.mesh())
                picture.lines = np.where(is_beyond, np.nan, fields[contoured] + background)
            picture.is_curve = model.is_curve(name, grid)
            if picture.is_curve:
                picture.heading = f"{style.label}, t = {state.time:g}"
            picture.has_colour_bar = not style.is_map
            picture.particles = list(self._particles(model.domain, state.time))
            yield picture

    def close_up(self, evaluator: Evaluator, name: str, zoom: float) -> Picture:
        """A square so many times narrower, with field lines only if they were asked for."""
        state, side = evaluator.state, min(evaluator.state.model.size)
        width = np.divide(self.width or side, zoom).tolist()
        if not (domain := state.model.domain).is_isotropic:  # its axes have no common unit
            sides = self.grid(domain).size
            side, width = sides[0], np.divide(sides, zoom).tolist()
        (picture,) = replace(self, width=width, lines=bool(self.lines)).take(evaluator, [name])
        depth = magnification(side / picture.grid.size[0]) + remark(picture.grid, state.cutoff)
        return replace(picture, heading=f"{moment(picture.grid, state.time)}, {depth}")

    def _scale(self, style: Style, values: Array) -> Scale:
        scale = replace(Scale.fitting(style, values, self.symlog), logarithmic=self.symlog)
        if self.range is not None:
            low, high = pair(self.range, "range")
            if low >= high:
                raise InputError(f"range = {low:g}, {high:g}: give the lower end first.")
            scale = replace(scale, low=low, high=high, signed=low < 0 < high)
        if (name := self.colormap) is not None and name not in matplotlib.colormaps:
            name = choose("colormap", name, matplotlib.colormaps)
        return replace(scale, palette=name or scale.palette)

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
