"""Chooses the transforms that suit a grid."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ..device.ranks import Communicator
from ..grid import Grid, Point
from .fourier import Fourier
from .images import Imaged
from .series import TERMS
from .walled import Walled


def fourier_on(
    grid: Grid,
    reach: float | Point = math.inf,
    dtype: DTypeLike = np.float64,
    ranks: Communicator | None = None,
    terms: int = TERMS,
) -> Fourier:
    kind = Fourier if not grid.walls else Imaged if grid.has_images else Walled
    return kind(grid, reach, dtype, ranks, terms)
