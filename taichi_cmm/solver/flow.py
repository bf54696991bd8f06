"""What is known of a *flow*: the velocity together with the sources, at one time.

A *deviation* is an array of root mean squares: one for each component of the velocity, and then
one for the source of each carried field, without its uniform *background*.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..grid import Array, Point
from ..models import Model

DOPPLER_WEIGHT = 0.6  # the slope of the stability boundary of a wave in a uniform flow


class Rates(NamedTuple):
    """How fast the flow changes."""

    frequency: float  # of the fastest wave
    doppler: float  # the shift of that frequency by the fastest flow
    spin_up: float  # at which sources set the fluid in motion; it limits accuracy, not stability
    speeds: Point  # the largest of each of the velocity's components

    @property
    def wave(self) -> float:
        return self.frequency + DOPPLER_WEIGHT * self.doppler

    def crossing(self, lengths: Point) -> float:
        """The rate at which the fastest fluid crosses a box with these sides."""
        return float(np.max(np.divide(self.speeds, lengths)))


class FlowSpectra(NamedTuple):
    velocity: Array
    sources: dict[str, Array]  # under their fields' names

    def each(self, change: Callable[[Array], Array]) -> "FlowSpectra":
        return FlowSpectra(change(self.velocity), {n: change(s) for n, s in self.sources.items()})

    def __sub__(self, other: "FlowSpectra") -> "FlowSpectra":
        sources = {name: spectrum - other.sources[name] for name, spectrum in self.sources.items()}
        return FlowSpectra(self.velocity - other.velocity, sources)


class NewFlow(NamedTuple):
    """A flow that is not yet recorded. `miss`, `cut` and `aliased` are deviations."""

    time: float
    replacing: float | None  # the time of the flow whose place it would take
    values: Array  # [channel, x, ...] on the velocity grid
    rates: Rates
    spectra: FlowSpectra
    lost: FlowSpectra  # what the filters and the velocity grid take from it
    miss: Array  # of the extrapolation that led to it
    cut: Array  # all that is lost
    aliased: Array  # the part of that which is too fine in the given sources
    background: Array  # for each field: the size of that of its source
    background_miss: Array
    uniform_miss: Array  # of each component of a mean flow that changes
    drive: Array | None  # of the model's forecast

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.miss).all())


def deviation(model: Model, velocity: ArrayLike, sources: Mapping[str, float]) -> Array:
    of_sources = [sources.get(name, 0.0) for name in model.carried]
    return np.concatenate([np.full(model.dimension, velocity, float), of_sources])
