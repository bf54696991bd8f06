"""The one measure of errors: what a fault in the flow does to each carried field.

Over a unit of time, a velocity δu and a source δf change a field θ by δf - δu·∇θ. Divided by the
size of θ, that has no units.

The size leaves out the *background*, which is uniform in space, or a large one would hide all else.
So do deviations: what goes wrong in a background is judged apart, by the whole field.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..grid import Array
from ..solver.content import initial_content
from ..solver.state import State
from ..spectral.fourier import Fourier

FORGOTTEN = 1e-6  # of a field's largest size: what has decayed further needs no relative accuracy


class Reading(NamedTuple):
    """Each array has a row for each carried field."""

    sizes: Array  # its root mean square lately, so that passing through zero does not count
    largest: Array  # so far
    wavenumbers: Array  # the root mean square of its slope along each axis, over its size
    stretch: Array  # the radians by which the flow has sheared the pattern that it began with
    backgrounds: Array  # like `sizes`

    def relative(self, deviation: Array) -> Array:
        """Each field's relative error, in a unit of time."""
        axes = self.wavenumbers.shape[1]
        return np.asarray(self.wavenumbers @ deviation[:axes] + self.share(deviation[axes:]))

    def share(self, amounts: Array) -> Array:
        """Of each field's size."""
        return np.asarray(amounts / np.where(self.sizes > 0, self.sizes, np.inf))


class Gauge:
    def __init__(self, state: State) -> None:
        self._state, self._model = state, state.model
        model, carried = state.model, state.model.carried
        given = [initial_content(model, name) for name in carried]
        sizes, wavenumbers = np.array([c.size for c in given]), [c.wavenumbers for c in given]
        self.began_empty = np.equal(sizes, 0)
        is_fed = np.array([field.is_fed for field in carried.values()])
        # A pattern that is built up on a background needs no accuracy while round-off hides it.
        hidden = max(FORGOTTEN, float(np.finfo(state.backend.dtype).eps) / FORGOTTEN)
        self._hidden = hidden * (self.began_empty | is_fed)
        self._lowest = 2 * np.pi / np.array(model.domain.period)
        self._first = np.maximum(wavenumbers, self._lowest)
        self._highest = np.array(model.domain.unfolded(state.numerics.map_grid).wavenumbers(1 / 2))
        first = np.minimum(self._first, self._highest)
        backgrounds = np.array([content.background for content in given])
        self.reading = Reading(sizes, sizes, first, np.zeros(len(carried)), backgrounds)

    def after(
        self,
        dt: float,
        spectra: Mapping[str, tuple[Fourier, Array]],
        flow: Array,
        uniform: Array,
        least: Array,
    ) -> Reading:
        """At the end of a step: from its spectra, the size of its `flow` and of the sources'
        `uniform` parts, and the `least` sizes."""
        last, dimension = self.reading, self._model.dimension
        # Of a field that steps do not sample, only the shear tells how fine it may have become.
        stretch = last.stretch + dt * np.minimum(self._first, self._highest) @ flow[:dimension]
        wavenumbers = np.minimum(self._first + np.outer(stretch, self._lowest), self._highest)
        # Errors that were made earlier fade as the field's own pattern does.
        fading = self.fading((last.wavenumbers**2).sum(1), dt)
        backgrounds = np.maximum(last.backgrounds * self.fading(0, dt), dt * uniform)
        least = np.max([least, FORGOTTEN * last.largest, self._hidden * backgrounds], axis=0)
        sizes = np.maximum(last.sizes * fading, least)
        for row, (name, carried) in enumerate(self._model.carried.items()):
            if name not in spectra:
                sizes[row] = max(sizes[row], dt * flow[dimension + row])
                continue
            fourier, spectrum = spectra[name]
            power = fourier.summed(fourier.power(spectrum))
            is_background = self._model.domain.is_background(fourier.wavevector)
            profiles = fourier.profiles(power)
            backgrounds[row] = max(backgrounds[row], math.sqrt(fourier.total(power[is_background])))
            power[is_background] = 0
            slopes = [
                math.sqrt(fourier.total(profile * k.astype(float) ** 2)) + abs(slope)
                for profile, k, slope in zip(
                    profiles, fourier.wavevector, carried.slope, strict=True
                )
            ]
            # A size is remembered only while the field changes fast enough to regain it.
            regained = (self._state.time + dt) * (slopes @ flow[:dimension] + flow[dimension + row])
            remembered = max(min(sizes[row], regained), least[row])
            sizes[row] = max(remembered, math.sqrt(fourier.total(power)))
            wavenumbers[row] = np.divide(slopes, sizes[row] or np.inf)
        return Reading(sizes, np.maximum(last.largest, sizes), wavenumbers, stretch, backgrounds)

    def fading(self, squared_wavenumbers: ArrayLike, dt: float) -> Array:
        """What a step leaves of a pattern in each field."""
        squares = np.minimum(squared_wavenumbers, 4 * self._highest @ self._highest)
        fields = self._model.carried.values()
        pairs = zip(fields, np.broadcast_to(np.sqrt(squares), len(fields)), strict=True)
        return np.exp([-dt * field.decay_rates(k) for field, k in pairs])

    def raise_sizes(self, sizes: Array, backgrounds: Array) -> None:
        """To those that were measured in some other way."""
        last = self.reading
        self.reading = last._replace(
            sizes=np.maximum(last.sizes, sizes),
            largest=np.maximum(last.largest, sizes),
            backgrounds=np.maximum(last.backgrounds, backgrounds),
        )
