"""Evaluates what the camera sees within a time budget: coarse first, then finer while it rests."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ..grid import Array, Grid
from ..plots.scale import scalar
from ..solution import Solution
from .camera import Camera

LABEL_CELLS = 16  # of the label grid, along the domain's shorter side


@dataclass(frozen=True)
class Subject:
    """All that a picture depends on."""

    camera: Camera
    field: str
    lines: str | None  # the field whose contours are drawn
    time: float


@dataclass
class Picture:
    subject: Subject
    coarseness: int
    grid: Grid
    planes: Array  # [0] is coloured; lines are drawn where [1] or [2] is a whole number
    done: int = 0  # rows


class Painter:
    def __init__(self) -> None:
        self.shown: Picture | None = None
        self._draft: Picture | None = None
        self._seconds_per_point = 1e-6

    @property
    def is_sharp(self) -> bool:
        return self.shown is not None and self.shown.coarseness == 1

    def update(self, solution: Solution, subject: Subject, budget: float) -> bool:
        """Work for about `budget` seconds, and say whether `shown` changed."""
        affordable = max(budget / self._seconds_per_point, 1024)
        if self.shown is None or self.shown.subject != subject:
            coarseness = math.ceil(math.sqrt(math.prod(subject.camera.pixels) / affordable))
            self._draft = _blank(subject, coarseness)
            affordable = math.inf
        elif self.is_sharp:
            return False
        elif self._draft is None:
            self._draft = _blank(subject, max(1, self.shown.coarseness // 3))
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
        if subject.lines and subject.field != "backward_map":
            draft.planes[1] /= _line_spacing(draft.planes[1])
        self.shown, self._draft = draft, None
        return True


def _blank(subject: Subject, coarseness: int) -> Picture:
    grid = subject.camera.grid(coarseness)
    return Picture(subject, coarseness, grid, np.empty((3, *grid.shape)))


def _evaluate(solution: Solution, subject: Subject, grid: Grid, rows: range) -> Array:
    names = list(dict.fromkeys(filter(None, [subject.field, subject.lines])))
    fields = solution.evaluator.on_rows(names, grid, rows)
    planes = np.full((3, len(rows), grid.shape[1]), 0.5)
    if subject.field == "backward_map":
        size, labels = solution.model.size, fields["backward_map"]
        # A smooth periodic tint tells the cells apart.
        planes[0] = sum(np.sin(2 * np.pi * labels[d] / size[d]) for d in (0, 1))
        for d in (0, 1):
            planes[1 + d] = labels[d] * round(LABEL_CELLS * size[d] / min(size)) / size[d]
        return planes
    planes[0] = scalar(fields[subject.field])
    if subject.lines:
        background = solution.model.carried[subject.lines].background(*grid.mesh(rows))
        planes[1] = fields[subject.lines] + background
    return planes


def _line_spacing(values: Array) -> float:
    """About 20 lines in view. Powers of two keep each line in place as the view changes."""
    return 2.0 ** round(math.log2(np.ptp(values) / 20 or 1))
