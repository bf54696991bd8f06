"""What a map's spline loses away from a model's margins.

The map may be rough in them, and its spectrum would spread that over the whole domain. High
differences are as small as the loss where the map is smooth, and can be cut off where it is not.
"""

import math

import numpy as np
from scipy.special import erfc

from ..grid import Array, Point
from ..maps.table import Table, node_gain
from ..spectral.filters import spline_loss
from ..spectral.fourier import Fourier

SIXTH_DIFFERENCE = (-1, 6, -15, 20, -15, 6, -1)
FADE = 2.0  # cells over which the differences are cut off


def lost_within(table: Table, margins: Point, shifts: Array, weights: Array) -> Array:
    """The spectrum of what is lost of a displacement with the spectrum `shifts`. The loss along
    each axis has its weight."""
    import scipy.ndimage  # slow to import

    grid, axes = table.grid, np.flatnonzero(margins).tolist()
    fourier = Fourier(grid, ranks=table.backend.ranks)
    nodes = np.moveaxis(table.at_nodes()[..., : grid.dimension], -1, 0)
    rough = sum(
        scipy.ndimage.correlate1d(nodes, SIXTH_DIFFERENCE, 1 + a, mode="wrap") for a in axes
    )
    gain = sum((2 * np.sin(fourier.wavevector[a] * grid.spacing[a] / 2)) ** 6 for a in axes)
    cells = (np.abs(grid.mesh()[a] - grid.center[a]) / grid.spacing[a] for a in axes)
    depths = (at - (0.5 - margins[a]) * grid.shape[a] for at, a in zip(cells, axes, strict=True))
    inside = math.prod(erfc(depth / FADE) / 2 for depth in depths)
    across, along = (
        spline_loss(fourier.wavevector, grid, table.basis.taps - 1, weights * chosen)
        for chosen in (np.greater(margins, 0), np.equal(margins, 0))
    )
    within = node_gain(fourier, table.basis) * fourier.forward(np.asarray(inside * rough))
    return np.asarray(across / np.where(gain > 0, gain, np.inf) * within + along * shifts)
