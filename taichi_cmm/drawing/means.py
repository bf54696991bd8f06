"""A pixel's mean. Where a field is finer than the pixels, one sample of each is only speckle."""

import numpy as np

from ..grid import Array, Grid
from ..readout.evaluation import Evaluator
from .scale import shown

ROUGH = 0.3  # the mean square of a picture's second differences, over its variance
_PLASTIC = np.array([0.7548776662466927, 0.5698402909980532])  # its multiples fill a square evenly


class PixelMeans:
    """Averages samples of `field`, taken on one shifted grid after another, into `values`.

    In a plane, a derivative's mean is a circulation round the pixel. That is taken of the
    smoother field that it derives from, and so converges with a few samples however thin it is.
    """

    def __init__(self, evaluator: Evaluator, name: str, grid: Grid, centres: Array) -> None:
        model, dtype = evaluator.state.model, evaluator.state.backend.dtype
        self._model, self._grid, self.count = model, grid, 0
        self.field, self.values, self._weights = name, centres, None
        # Round-off is rough too, in a field that is uniform.
        noise = (1e3 * np.finfo(dtype).eps * np.abs(centres).max()) ** 2
        self.is_needed = _roughness(evaluator, name, grid, centres) > ROUGH * centres.var() + noise
        derived = model.derived.get(name)
        if derived and model.dimension == 2 and not derived.shape and derived.matrix is not None:
            rounding = np.finfo(dtype).eps * np.abs(model.carried[derived.of].initial).max()
            if 1e3 * rounding / min(grid.spacing) ** 2 < np.median(np.abs(centres)):
                self.field, self._weights = derived.of, derived.matrix
        self._total = np.zeros(())

    def next_grid(self) -> Grid:
        """It has a margin of a pixel. Shifts come in opposite pairs, so the picture stays put."""
        shift = (-1) ** self.count * ((0.5 + (1 + self.count // 2) * _PLASTIC) % 1 - 0.5)
        spacing, (nx, ny) = np.array(self._grid.spacing), (count + 2 for count in self._grid.shape)
        x, y = self._grid.origin + (shift - 1) * spacing
        return Grid((nx, ny), (nx * spacing[0], ny * spacing[1]), (x, y), self._grid.plane)

    def add(self, values: Array) -> None:
        self._total = self._total + shown(self._model, self.field, values)
        self.count += 1
        mean, weights = self._total / self.count, self._weights
        self.values = mean[1:-1, 1:-1] if weights is None else self._derived(mean, weights)

    def _derived(self, mean: Array, weights: Array) -> Array:
        (hx, hy), slope = self._grid.spacing, self._model.carried[self.field].slope
        dx, dy = np.diff(mean[:, 1:-1], axis=0) / hx, np.diff(mean[1:-1], axis=1) / hy
        laplacian = np.diff(dx, axis=0) / hx + np.diff(dy, axis=1) / hy
        gradient = (dx[1:] + dx[:-1]) / 2 + slope[0], (dy[:, 1:] + dy[:, :-1]) / 2 + slope[1]
        return np.tensordot(weights, [*gradient, laplacian], 1)


def _roughness(evaluator: Evaluator, name: str, grid: Grid, centres: Array) -> float:
    """Of the picture itself, or else between its pixels: a fine wave can alias to a smooth one."""
    curvature = sum(np.mean(np.diff(centres, 2, axis) ** 2) for axis in (0, 1)) / 2
    places = np.random.default_rng(0).random((2, 400)) * (np.array(grid.shape)[:, None] - 1)
    points = np.array(grid.origin)[:, None] + places * np.array(grid.spacing)[:, None]
    between = shown(
        evaluator.state.model, name, evaluator.at_points(name, grid.placed(points))[..., None]
    )
    nearest = centres[tuple(np.round(places).astype(int))]
    return float(max(curvature, np.mean((between[:, 0] - nearest) ** 2)))
