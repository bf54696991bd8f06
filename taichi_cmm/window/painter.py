"""Evaluates what the camera sees within a time budget: coarse first, then finer while it rests."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..drawing.means import PixelMeans, differences, has_potential, with_margin
from ..drawing.round_off import natural_size
from ..drawing.scale import label_cells, shown
from ..grid import Array, Grid
from ..models.fields import ramp
from ..readout.evaluation import Evaluator
from .camera import Camera


def likely_cost(before: float, measured: float) -> float:
    """A compilation makes one call far slower than the next will be, so a rise is capped."""
    return (before + min(measured, 4 * before)) / 2


class Pace:
    """Shares out evaluations among turns, by what a point has been costing."""

    def __init__(self) -> None:
        self._seconds_per_point, self.points = 1e-6, math.inf

    def allow(self, seconds: float) -> None:
        """For the next turn."""
        self.points = max(seconds / self._seconds_per_point, 1024)

    def in_turns(
        self, evaluate: Callable[[range], Array], grid: Grid
    ) -> Generator[None, None, list[Array]]:
        """Returns the values on each turn's rows."""
        count, done, blocks = grid.shape[0], 0, list[Array]()
        while done < count:
            if blocks:
                yield
            rows = range(done, int(min(count, done + max(1, self.points / grid.row_points))))
            started, done = time.perf_counter(), rows.stop
            blocks.append(evaluate(rows))
            measured = (time.perf_counter() - started) / (len(rows) * grid.row_points)
            self._seconds_per_point = likely_cost(self._seconds_per_point, measured)
        return blocks


class Subject(NamedTuple):
    """All that a painting depends on."""

    camera: Camera
    field: str
    lines: str | None  # the field whose contours are drawn
    time: float


class Painter:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._model = evaluator, evaluator.model
        self.planes = np.empty(0)  # [0] is coloured; lines lie where any other is a whole number
        self.coarseness = 1  # pixels from one node of the planes to the next
        self.is_sharp = self.is_filtered = False
        self.subject: Subject | None = None
        self._work: Iterator[None] = iter(())
        self._pace = Pace()

    def update(self, subject: Subject, budget: float) -> bool:
        """Work for about `budget` seconds, and say whether `planes` changed."""
        before = self.planes
        self._pace.allow(budget)
        if subject != self.subject:
            self.subject, self._work = subject, self._paint(subject)
        self.is_sharp = next(self._work, True) is True
        return self.planes is not before

    def _paint(self, subject: Subject) -> Iterator[None]:
        """Each `yield` ends a turn."""
        camera, is_map = subject.camera, self._model.catalogue.styles[subject.field].is_map
        coarseness = math.ceil(math.sqrt(math.prod(camera.pixels) / self._pace.points))
        self._pace.points = math.inf  # the first painting is whole after one turn
        while True:
            grid = camera.grid(coarseness)
            planes = yield from self._on_grid(subject, grid, is_sketch=coarseness > 1)
            if subject.lines and not is_map:
                planes[1] /= _line_spacing(planes[1])
            self.planes, self.coarseness, self.is_filtered = planes, coarseness, False
            yield
            if coarseness == 1:
                break
            coarseness = max(1, coarseness // 3)
        if not is_map:
            means = PixelMeans(self._evaluator, subject.field, grid, last := planes[0])
            for _ in itertools.chain(means.refine(lambda: self._pace.points), [None]):
                if means.values is not last:
                    self.planes = np.array([last := means.values, *planes[1:]])
                    self.is_filtered = True
                yield

    def _on_grid(
        self, subject: Subject, grid: Grid, is_sketch: bool
    ) -> Generator[None, None, Array]:
        """A sketch of a current comes from its potential: that is quicker, and makes no beads."""
        name = subject.field
        if is_sketch and self._has_potential(name, grid):
            of = subject._replace(field=self._model.catalogue.derived[name].of)
            planes = yield from self._on_grid(of, with_margin(grid), False)
            found = differences(self._model, name, planes[0], grid.spacing)
            return np.array([found, *planes[1:, 1:-1, 1:-1]])
        evaluate = functools.partial(self._planes, subject, grid)
        return np.concatenate((yield from self._pace.in_turns(evaluate, grid)), -2)

    def _has_potential(self, name: str, grid: Grid) -> bool:
        if name not in self._model.catalogue.derived:
            return False
        spread = natural_size(self._model, name)[0] * max(grid.size) / max(self._model.size)
        return has_potential(self._evaluator, name, grid, spread)

    def _planes(self, subject: Subject, grid: Grid, rows: range) -> Array:
        model, name, lines = self._model, subject.field, subject.lines
        fields = self._evaluator.on_rows([name, lines or name], grid, rows)
        if model.catalogue.styles[name].is_map:
            cells, tint = label_cells(model.catalogue.domain_of(name), fields[name])
            return np.array([tint, *cells])
        planes = [shown(model, name, fields[name])]
        if lines:
            planes.append(fields[lines] + ramp(model.catalogue.slope_of(lines), grid.mesh(rows)))
        return np.array(planes, float)


def _line_spacing(values: Array) -> float:
    """About 20 lines in view. Powers of two keep each line in place as the view changes."""
    return 2.0 ** round(math.log2(np.ptp(values) / 20 or 1))
