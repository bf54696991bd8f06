"""Evaluates what the camera sees within a time budget: coarse first, then finer while it rests."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ..grid import Array, Grid
from ..plots.means import PixelMeans
from ..plots.scale import label_cells, shown
from ..solution import Solution
from .camera import Camera

SAMPLES = 16  # of each pixel, in a still view of a field that is finer than they are


@dataclass(frozen=True)
class Subject:
    """All that a picture depends on."""

    camera: Camera
    field: str
    lines: str | None  # the field whose contours are drawn
    time: float
    is_map: bool = False


@dataclass
class Picture:
    subject: Subject
    coarseness: int
    grid: Grid
    planes: Array  # [0] is coloured; lines are drawn where any other is a whole number
    done: int = 0  # rows


class Painter:
    def __init__(self) -> None:
        self.shown: Picture | None = None
        self._draft: Picture | None = None
        self._means: PixelMeans | None = None
        self._sampled: list[Array] = []  # the rows so far of its next grid
        self._seconds_per_point = 1e-6

    @property
    def is_sharp(self) -> bool:
        return self.shown is not None and self.shown.coarseness == 1 and self._means is None

    def update(self, solution: Solution, subject: Subject, budget: float) -> bool:
        """Work for about `budget` seconds, and say whether `shown` changed."""
        affordable = max(budget / self._seconds_per_point, 1024)
        if self.shown is None or self.shown.subject != subject:
            coarseness = math.ceil(math.sqrt(math.prod(subject.camera.pixels) / affordable))
            self._draft, self._means, self._sampled = (
                _blank(solution, subject, coarseness),
                None,
                [],
            )
            affordable = math.inf
        elif self._means is not None:
            return self._average(solution, self._means, self.shown, affordable)
        elif self.is_sharp:
            return False
        elif self._draft is None:
            self._draft = _blank(solution, subject, max(1, self.shown.coarseness // 3))
        draft = self._draft
        nx, ny = draft.grid.shape
        rows = range(draft.done, int(min(nx, draft.done + max(1, affordable / ny))))
        started = time.perf_counter()
        draft.planes[:, rows.start : rows.stop] = _evaluate(solution, subject, draft.grid, rows)
        # A compilation makes one call far slower than the next will be.
        measured = min(
            (time.perf_counter() - started) / (len(rows) * ny), 4 * self._seconds_per_point
        )
        self._seconds_per_point = (self._seconds_per_point + measured) / 2
        draft.done = rows.stop
        if draft.done < nx:
            return False
        if subject.lines and not subject.is_map:
            draft.planes[1] /= _line_spacing(draft.planes[1])
        self.shown, self._draft = draft, None
        if draft.coarseness == 1 and not subject.is_map:
            means = PixelMeans(solution.evaluator, subject.field, draft.grid, draft.planes[0])
            self._means = means if means.is_needed else None
        return True

    def _average(
        self, solution: Solution, means: PixelMeans, picture: Picture, points: float
    ) -> bool:
        grid, done = means.next_grid(), sum(block.shape[-2] for block in self._sampled)
        rows = range(done, int(min(grid.shape[0], done + max(1, points / grid.shape[1]))))
        self._sampled.append(solution.evaluator.on_rows([means.field], grid, rows)[means.field])
        if rows.stop < grid.shape[0]:
            return False
        means.add(np.concatenate(self._sampled, -2))
        self._sampled, self._means = [], means if means.count < SAMPLES else None
        if means.count % 2 == 0:
            picture.planes[0] = means.values
        return means.count % 2 == 0


def _blank(solution: Solution, subject: Subject, coarseness: int) -> Picture:
    grid = subject.camera.grid(coarseness)
    return Picture(subject, coarseness, grid, np.empty((1 + solution.model.dimension, *grid.shape)))


def _evaluate(solution: Solution, subject: Subject, grid: Grid, rows: range) -> Array:
    names = list(dict.fromkeys(filter(None, [subject.field, subject.lines])))
    fields = solution.evaluator.on_rows(names, grid, rows)
    planes = np.full((1 + solution.model.dimension, len(rows), grid.shape[1]), 0.5)
    if subject.is_map:
        planes[1:], planes[0] = label_cells(solution.model.domain, fields[subject.field])
        return planes
    planes[0] = shown(solution.model, subject.field, fields[subject.field])
    if subject.lines:
        background = solution.model.carried[subject.lines].background(*grid.mesh(rows))
        planes[1] = fields[subject.lines] + background
    return planes


def _line_spacing(values: Array) -> float:
    """About 20 lines in view. Powers of two keep each line in place as the view changes."""
    return 2.0 ** round(math.log2(np.ptp(values) / 20 or 1))
