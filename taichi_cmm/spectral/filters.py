"""The shapes of the low-pass filters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..grid import Array


class FilterShape(NamedTuple):
    gain: Callable[[Array], Array]  # of k / cut-off
    reach: float  # the k / cut-off beyond which the gain is below 1e-7


FILTERS = {
    "smooth": FilterShape(lambda ratio: np.exp(-(ratio**8)), 1.42),
    "soft": FilterShape(lambda ratio: np.exp(-(ratio**4)), 2.01),
    "gaussian": FilterShape(lambda ratio: np.exp(-(ratio**2)), 4.02),
    "sharp": FilterShape(lambda ratio: 1.0 * (ratio <= 1 + 1e-12), 1.0),
    "none": FilterShape(np.ones_like, math.inf),
}
