"""Evaluates what the camera sees within a time budget: coarse first, then finer while it rests."""

import functools
import math
import time
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..drawing.means import PixelMeans
from ..drawing.scale import label_cells, shown
from ..grid import Array, Grid
from ..readout.evaluation import Evaluator
from .camera import Camera

SAMPLES = 16  # of each pixel, in a still view of a field that is finer than they are


class Subject(NamedTuple):
    """All that a painting depends on."""

    camera: Camera
    field: str
    lines: str | None  # the field whose contours are drawn
    time: float


class Painter:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._model = evaluator, evaluator.state.model
        self.planes = np.empty(0)  # [0] is coloured; lines lie where any other is a whole number
        self.coarseness = 1  # pixels from one node of the planes to the next
        self.is_sharp = False
        self._subject: Subject | None = None
        self._work: Iterator[None] = iter(())
        self._seconds_per_point, self._points_a_turn = 1e-6, math.inf

    def update(self, subject: Subject, budget: float) -> bool:
        """Work for about `budget` seconds, and say whether `planes` changed."""
        self._points_a_turn, before = max(budget / self._seconds_per_point, 1024), self.planes
        if subject != self._subject:
            self._subject, self._work, self.is_sharp = subject, self._paint(subject), False
        next(self._work, None)
        return self.planes is not before

    def _paint(self, subject: Subject) -> Iterator[None]:
        """Each `yield` ends a turn."""
        camera, is_map = subject.camera, self._model.styles[subject.field].is_map
        coarseness = math.ceil(math.sqrt(math.prod(camera.pixels) / self._points_a_turn))
        self._points_a_turn = math.inf  # the first painting is whole after one turn
        while True:
            grid = camera.grid(coarseness)
            planes = yield from self._in_turns(functools.partial(self._planes, subject), grid)
            if subject.lines and not is_map:
                planes[1] /= _line_spacing(planes[1])
            self.planes, self.coarseness = planes, coarseness
            if coarseness == 1:
                break
            coarseness = max(1, coarseness // 3)
            yield
        if not is_map:
            yield from self._average(PixelMeans(self._evaluator, subject.field, grid, planes[0]))
        self.is_sharp = True

    def _average(self, means: PixelMeans) -> Iterator[None]:
        def sample(grid: Grid, rows: range) -> Array:
            return self._evaluator.on_rows([means.field], grid, rows)[means.field]

        while means.is_needed and means.count < SAMPLES:
            yield
            means.add((yield from self._in_turns(sample, means.next_grid())))
            if means.count % 2 == 0:
                self.planes = np.array([means.values, *self.planes[1:]])

    def _in_turns(
        self, evaluate: Callable[[Grid, range], Array], grid: Grid
    ) -> Generator[None, None, Array]:
        """Returns the values on all rows, having evaluated as many in each turn as it affords."""
        (nx, ny), done, blocks = grid.shape, 0, list[Array]()
        while done < nx:
            if blocks:
                yield
            rows = range(done, int(min(nx, done + max(1, self._points_a_turn / ny))))
            started, done = time.perf_counter(), rows.stop
            blocks.append(evaluate(grid, rows))
            measured = (time.perf_counter() - started) / (len(rows) * ny)
            # A compilation makes one call far slower than the next will be.
            self._seconds_per_point += min(measured, 4 * self._seconds_per_point)
            self._seconds_per_point /= 2
        return np.concatenate(blocks, -2)

    def _planes(self, subject: Subject, grid: Grid, rows: range) -> Array:
        model, name, lines = self._model, subject.field, subject.lines
        fields = self._evaluator.on_rows([name, lines or name], grid, rows)
        if model.styles[name].is_map:
            cells, tint = label_cells(model.domain, fields[name])
            return np.array([tint, *cells])
        planes = [shown(model, name, fields[name])]
        if lines:
            planes.append(fields[lines] + model.carried[lines].background(*grid.mesh(rows)))
        return np.array(planes, float)


def _line_spacing(values: Array) -> float:
    """About 20 lines in view. Powers of two keep each line in place as the view changes."""
    return 2.0 ** round(math.log2(np.ptp(values) / 20 or 1))
