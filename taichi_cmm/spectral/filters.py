"""The shapes of the low-pass filters, and what they and the splines lose."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..grid import Array, Grid


class FilterShape(NamedTuple):
    gain: Callable[[Array], Array]  # of k / cut-off
    reach: float  # the k / cut-off beyond which the gain is below 1e-7


FILTERS = {  # NumPy squares many times faster than it takes other powers
    "smooth": FilterShape(lambda ratio: np.exp(-(((ratio**2) ** 2) ** 2)), 1.42),
    "soft": FilterShape(lambda ratio: np.exp(-((ratio**2) ** 2)), 2.01),
    "gaussian": FilterShape(lambda ratio: np.exp(-(ratio**2)), 4.02),
    "sharp": FilterShape(lambda ratio: 1.0 * (ratio <= 1 + 1e-12), 1.0),
    "none": FilterShape(np.ones_like, math.inf),
}


def filter_loss(shape: str, ratio: Array) -> Array:
    """The share of each mode that is lost. Near a sharp edge, or a grid's own, what is lost is out
    of sight, so the smooth filter's loss stands in for it."""
    return np.asarray(1 - np.minimum(FILTERS[shape].gain(ratio), FILTERS["smooth"].gain(ratio)))


def spline_gain(wavevector: Iterable[Array], grid: Grid) -> Array:
    """What a cubic spline keeps of each mode."""
    phases = (k * h for k, h in zip(wavevector, grid.spacing, strict=True))
    return np.asarray(
        math.prod(np.sinc(p / (2 * np.pi)) ** 4 * 3 / (2 + np.cos(p)) for p in phases)
    )


def spline_loss(wavevector: Iterable[Array], grid: Grid, degree: int) -> Array:
    """The share of each mode that a spline gets wrong between the nodes: its first alias."""
    loss: Any = 0
    for k, highest in zip(wavevector, grid.wavenumbers(), strict=False):
        held = np.minimum(np.abs(k), highest)
        loss = loss + math.sqrt(2) * (held / (2 * highest - held)) ** (degree + 1)
    return np.asarray(np.minimum(loss, 1))


def local_spline_loss(
    wavevector: Iterable[Array], grid: Grid, degree: int, weights: Iterable[float] = (1, 1, 1)
) -> Array:
    """That share to a factor of two, with a weight for each axis. It is smooth and periodic in k,
    so the error that it finds at a place depends only on the nodes nearby."""
    loss: Any = 0
    for k, spacing, weight in zip(wavevector, grid.spacing, weights, strict=False):
        sine = np.sin(k * spacing / 2) ** 2
        loss = loss + weight * math.sqrt(2) * (sine / (math.pi**2 - 8.5 * sine)) ** (
            (degree + 1) / 2
        )
    return np.asarray(loss)
