"""Figures of fields and of zooms. They need no display."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..errors import InputError
from ..files.safe import replacing
from ..files.tracks import Tracks
from ..grid import Grid, Plane, Point
from ..inputs.windows import picture_plane
from ..plots.picture import Look, Picture, draw, draw_particles, moment, remark, take
from ..plots.scale import Scale
from ..solution import Solution

SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class View:
    """A window of the domain with `n` pixels along its longer side, and how it is drawn."""

    n: int
    center: Point | None = None
    width: float | None = None
    look: Look = Look()
    tracks: tuple[Tracks, ...] = ()
    plane: Plane | None = None

    def grid(self, solution: Solution) -> Grid:
        domain = solution.model.domain
        plane = picture_plane(domain, self.center, self.plane)
        window = solution.grid(self.n, center=self.center, width=self.width, plane=plane)
        return window.with_square_cells(self.n) if domain.is_isotropic else window

    def take(self, solution: Solution, names: Sequence[str]) -> list[Picture]:
        return take(solution.evaluator, names, self.grid(solution), self.look.lines)

    def plain(self) -> "View":
        """With field lines only if they were asked for."""
        return replace(self, look=replace(self.look, lines=bool(self.look.lines)))

    def draw(self, axes: Axes, picture: Picture, time: float, scale: Scale | None = None) -> None:
        draw(axes, picture, scale or self.look.scale(picture), self.look.symlog)
        for tracks in self.tracks:
            if tracks.dimension != picture.domain.dimension:
                raise InputError("the tracks are of a run in another dimension. Use this run's.")
            index = np.abs(tracks.time - time).argmin()
            if not np.isclose(tracks.time[index], time, 1e-5, 0):
                if time < tracks.time[0]:
                    continue  # they have not been placed yet
                raise InputError(
                    f"the tracks have no t = {time:g}. Make them from this run, as it is now."
                )
            points = tracks.positions[:, index]
            closed = np.append(points, points[:, : tracks.is_closed], 1)
            draw_particles(axes, picture, closed, is_line=tracks.length is not None)


def fields(solution: Solution, names: Sequence[str], view: View) -> Figure:
    width, height = view.grid(solution).size if solution.model.domain.is_isotropic else (1, 1)
    figure, axes = panels(len(names), aspect=height / width)
    for panel, picture in zip(axes, view.take(solution, names), strict=True):
        view.draw(panel, picture, solution.time)
    return figure


def zooms(
    solution: Solution, name: str, view: View, levels: int = 6, factor: float = 2.0
) -> Figure:
    figure, axes = panels(levels)
    side = min(solution.model.size)
    views = [
        replace(view.plain(), width=(view.width or side) / factor**n) for n in range(levels + 1)
    ]
    for panel, outer, inner in zip(axes, views, views[1:], strict=False):
        (picture,) = outer.take(solution, [name])
        zoom = f"×{side / picture.grid.size[0]:.6g}{remark(picture.grid, solution.cutoff)}"
        picture.heading = f"{moment(picture.grid, solution.time)}, {zoom}"
        outer.draw(panel, picture, solution.time)
        if panel is not axes[-1]:
            box = inner.grid(solution)
            corner = box.origin[0], box.origin[1]
            panel.add_patch(Rectangle(corner, *box.size, fill=False, lw=0.9, ec="limegreen"))
    return figure


def panels(count: int, aspect: float = 1.0) -> tuple[Figure, list[Axes]]:
    """Laid out by hand, in inches: a layout engine would draw everything twice."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = np.array([min(4.0, 5.6 / aspect), 4.0 * float(np.clip(aspect, 0.3, 1.4))])
    size[0] = max(size[0], 2.0)
    before, cell = np.array([0.85, 0.6]), size + np.array([1.9, 1.0])
    whole = cell * (columns, rows)
    figure = Figure(figsize=tuple(whole))
    corners = (cell * (n % columns, rows - 1 - n // columns) + before for n in range(count))
    return figure, [figure.add_axes((*corner / whole, *size / whole)) for corner in corners]


def save(figure: Figure, path: Path) -> None:
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 1}} if path.suffix == ".png" else {}
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130, **options)
