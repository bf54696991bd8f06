"""Filters a field for the pixels of a picture, or for the nodes of a rendered volume.

One sample of each pixel breaks a thin sheet into beads, and fine filaments into dots. So each pixel
is a Gaussian mean over *cells* of half its width, and a cell gets more samples while it is noisy.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..grid import Array, Grid, Point, point
from ..models import Model
from ..readout.evaluation import Evaluator
from .scale import shown, spread

# By dimension: cells along a pixel, and the filter's reach and standard deviation, in pixels
FILTER = {2: (2, 2, 0.7), 3: (1, 1, 0.65)}
SAMPLES = {2: 64, 3: 3}  # of a pixel on average, at most. A deep stack gets as few as a quarter
DEEP = {2: 20, 3: 7}  # submaps, from which on it gets fewer
MOST_IN_CELL, MOST_SHIFTS = 256, 7
NOISE = 0.015  # of a pixel's own contrast: less cannot be seen
ROUGH = 0.25  # a second difference, likewise, from which on a picture needs the filter
# The multiples of these fill a square, or a cube, evenly.
_EVEN = {2: 1.324717957244746 ** -np.arange(1, 3), 3: 1.220744084605760 ** -np.arange(1, 4)}

Work = Generator[None, None, Array]  # yields after each batch of points


class PixelMeans:
    """`values` begin as the `centres`, and improve as `refine` goes on."""

    def __init__(self, evaluator: Evaluator, name: str, grid: Grid, centres: Array) -> None:
        self._evaluator, self._model, self._name = evaluator, evaluator.model, name
        self.values, self._dimension = centres, grid.dimension
        self._split, self._reach, _ = FILTER[grid.dimension]
        self._weights = _weights(grid.dimension)
        count = len(self._weights)
        step = np.divide(grid.spacing, self._split)
        shape = tuple(self._split * (pixels - 1) + count for pixels in grid.shape)
        origin = point(grid.origin - step * (count - 1) / 2)
        self._cells = Grid(shape, point(step * shape), origin, grid.plane)
        few, self._centres = centres.ravel()[:: centres.size // 10**4 + 1], centres
        few = few[~np.isnan(few)] if not np.isnan(few).all() else np.zeros(1)
        self._spread = float(np.ptp(np.percentile(few, [1, 99]))) or spread(centres)
        self._round_off = 1e3 * evaluator.epsilon * float(np.abs(few).max())
        self.is_needed = self._is_rough(grid, centres)

    def refine(
        self, batch: Callable[[], float] = lambda: 2**20, effort: float = 1
    ) -> Iterator[None]:
        """Yields after each `batch()` of points. `effort` scales the most that it takes."""
        depth = min(4, max(1, self._evaluator.submaps / DEEP[self._dimension]))
        points = effort * SAMPLES[self._dimension] / depth * self.values.size
        if self.is_needed and points < 1.2 * self.values.size and self._split == 1:
            self._show(smoothed(self.values))
        elif self.is_needed:
            is_derived = has_potential(self._evaluator, self._name, self._cells, self._spread)
            method = self._differentiate if is_derived else self._average
            yield from method(batch, points - self._cells.points)

    def _average(self, batch: Callable[[], float], points: float) -> Iterator[None]:
        means = yield from self._on_grid(self._name, self._cells, batch)
        self._show(_filtered(means))
        yield
        counts = np.ones(means.size, np.int16)
        variances = _bends(means / (self._spread or 1)).ravel() ** 2 / 6  # of each cell's mean
        for more in (2**n for n in range(round(math.log2(MOST_IN_CELL)))):
            yield
            chosen = np.flatnonzero(self._is_noisy(variances.reshape(means.shape)))
            if not len(chosen) or points < 1:
                return
            if points < len(chosen):  # the noisiest get what is left
                chosen = np.sort(chosen[np.argsort(-variances[chosen])[: int(points)]])
            more = min(more, int(points // len(chosen)))
            points, before, flat = points - more * len(chosen), counts[chosen], means.reshape(-1)
            gap = (yield from self._in_cells(chosen, before, more, batch)) - flat[chosen]
            share = more / (before + more)
            flat[chosen], counts[chosen] = flat[chosen] + share * gap, before + more
            variances[chosen] = (gap / (self._spread or 1)) ** 2 * share * (1 - share)
            self._show(_filtered(means))

    def _differentiate(self, batch: Callable[[], float], points: float) -> Iterator[None]:
        """In a plane, a derivative's mean is a circulation round the cell. That is taken of the
        smoother field that it derives from, so no sheet is missed, however thin."""
        cells, total, of = self._cells, np.zeros(()), self._model.catalogue.derived[self._name].of
        for count in range(int(np.clip(points // cells.points + 1, 1, MOST_SHIFTS))):
            # Shifts come in opposite pairs, so the picture stays put.
            shift = (-1) ** count * ((0.5 + (count + 1) // 2 * _EVEN[2]) % 1 - 0.5)
            total = total + (yield from self._on_grid(of, with_margin(cells, shift), batch))
            if count % 2 == 0:
                found = differences(self._model, self._name, total / (count + 1), cells.spacing)
                yield
                before, self.values = self.values, _filtered(found)
                if count and (np.abs(self.values - before) < 2 * NOISE * self._contrast()).all():
                    return

    def _show(self, values: Array) -> None:
        """Beside land, or fluid that is not known, a pixel keeps its one sample."""
        self.values = np.where(np.isnan(values + self._centres), self._centres, values)

    def _contrast(self) -> Array:
        """What each pixel's noise is seen against. A logarithmic scale shows faint values too."""
        own = np.abs(self.values)
        is_offset = np.fmin.reduce(own, None) > self._spread
        return np.asarray(
            (self._spread if is_offset else own) + self._spread / 20 + self._round_off
        )

    def _is_noisy(self, variances: Array) -> Array:
        """The cells under noisy pixels and next to them, so that a faint sheet is followed."""
        noise = _filtered(variances) * (self._weights @ self._weights) ** self._dimension
        is_noisy = noise > (NOISE * self._contrast() / (self._spread or 1)) ** 2
        for axis, count in enumerate(variances.shape):
            if self._split > 1:
                lines = is_noisy.swapaxes(0, axis)
                lines[1:] |= lines[:-1]
                lines[:-1] |= lines[1:]
            pixels = np.arange(count) // self._split - self._reach + (self._split > 1)
            is_noisy = is_noisy.take(pixels, axis, mode="clip")
        return is_noisy

    def _is_rough(self, grid: Grid, centres: Array) -> bool:
        """Anywhere in the picture, or between its pixels: a fine wave can alias to a smooth one."""
        if (_bends(centres) > ROUGH * self._contrast()).any():
            return True
        shares = np.random.default_rng(0).random((grid.dimension, 400))
        places = shares * (np.array(grid.shape)[:, None] - 1)
        gaps = self._at(grid, places) - centres[tuple(np.round(places).astype(int))]
        if not (gaps := gaps[~np.isnan(gaps)]).size:
            return False
        return bool(np.mean(gaps**2) > ROUGH * np.nanvar(centres) + self._round_off**2)

    def _on_grid(self, name: str, grid: Grid, batch: Callable[[], float]) -> Work:
        values, done = np.empty(grid.shape), 0
        while done < len(values):
            rows = range(done, min(len(values), done + max(1, int(batch() // grid.row_points))))
            found = self._evaluator.on_grid([name], grid.part(rows))[name]
            values[done : rows.stop], done = (
                shown(self._model, name, found, grid.dimension),
                rows.stop,
            )
            yield
        return values

    def _in_cells(self, cells: Array, taken: Array, count: int, batch: Callable[[], float]) -> Work:
        """The means of `count` more samples. Each cell has its own offset, or moiré would show."""
        means, done, steps = np.empty(len(cells)), 0, _EVEN[self._dimension][:, None, None]
        offsets = np.random.default_rng(0).random((self._dimension, 65521))
        while done < len(cells):
            part = slice(done, done + max(1, int(batch() // count)))
            shares = offsets[:, cells[part] % 65521, None] + steps * (
                taken[part, None] + np.arange(count)
            )
            corners = np.array(np.unravel_index(cells[part], self._cells.shape))[..., None] - 0.5
            places = (corners + (shares - np.floor(shares))).reshape(self._dimension, -1)
            means[part], done = self._at(self._cells, places).reshape(-1, count).mean(1), part.stop
            yield
        return means

    def _at(self, grid: Grid, places: Array) -> Array:
        """At `places[axis, n]`, which count the grid's nodes."""
        points = np.array(grid.origin)[:, None] + places * np.array(grid.spacing)[:, None]
        values = self._evaluator.at_points(self._name, grid.placed(points))
        return shown(self._model, self._name, values, 1)


def smoothed(nodes: Array) -> Array:
    """The filter of a volume, with no more samples than its nodes."""
    return _filtered(np.pad(nodes, FILTER[3][1], "edge"))


def _weights(dimension: int) -> Array:
    split, reach, width = FILTER[dimension]
    taps = np.arange(2 * split * reach + split % 2, dtype=float)
    weights = np.exp(-(((taps - taps.mean()) / split / width) ** 2) / 2)
    return np.asarray(weights / weights.sum())


def _filtered(cells: Array) -> Array:
    split, weights = FILTER[cells.ndim][0], _weights(cells.ndim)
    for axis in range(cells.ndim):
        windows = sliding_window_view(cells, len(weights), axis)
        cells = np.einsum("...t,t", windows[(slice(None),) * axis + (np.s_[::split],)], weights)
    return cells


def has_potential(evaluator: Evaluator, name: str, grid: Grid, span: float) -> bool:
    """Whether `differences` on this grid give a field, clear of their round-off."""
    model, derived = evaluator.model, evaluator.model.catalogue.derived.get(name)
    if not derived or model.dimension == 3 or derived.shape or derived.matrix is None:
        return False
    rounding = evaluator.backend.epsilon * np.abs(model.carried[derived.of].initial).max()
    return bool(1e3 * rounding / min(grid.spacing) ** 2 < span)


def with_margin(grid: Grid, shift: Array | float = 0.0) -> Grid:
    """With one more node on every side, and moved by a share of a cell."""
    shape, step = np.add(grid.shape, 2), np.array(grid.spacing)
    origin = point(grid.origin + (shift - 1) * step)
    return replace(grid, shape=tuple(shape.tolist()), size=point(shape * step), origin=origin)


def differences(model: Model, name: str, potential: Array, spacing: Point) -> Array:
    """A derived field's mean round each inner node, from the values of what it derives from."""
    derived, (hx, hy) = model.catalogue.derived[name], spacing
    (of_dx, of_dy, of_laplacian), slope = (
        np.asarray(derived.matrix),
        model.carried[derived.of].slope,
    )
    dx, dy = np.diff(potential[:, 1:-1], axis=0), np.diff(potential[1:-1], axis=1)
    found = np.diff(dx, axis=0) * (of_laplacian / hx**2) + np.diff(dy) * (of_laplacian / hy**2)
    if of_dx or of_dy:
        found += of_dx * ((dx[1:] + dx[:-1]) / (2 * hx) + slope[0])
        found += of_dy * ((dy[:, 1:] + dy[:, :-1]) / (2 * hy) + slope[1])
    return np.asarray(found)


def _bends(values: Array) -> Array:
    """The largest second difference at each node, and 0 at the edges."""
    found = np.zeros(values.shape, values.dtype)
    for axis in range(values.ndim):
        inner = found[(slice(None),) * axis + (slice(1, -1),)]
        np.maximum(inner, np.abs(np.diff(values, 2, axis)), out=inner)
    return found
