"""After a step the new flow is known, and so is the error of its extrapolation.

A share of that error is put back: at once into the fields that give the velocity, and with the
next step into the submap. It is of fourth order, so any shares keep the scheme's third order.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..grid import Array
from ..maps.history import DEPTH, miss_weights
from ..models.fields import Fields
from ..spectral.fourier import Fourier

# With a sum of 3/4 a wave is neither damped nor amplified at fourth order. Equal shares would make
# all else fourth order too; these are nearly as accurate, and stable for longer steps.
SOURCE_SHARE, MAP_SHARE = 0.43, 0.32
_PREFIX = "past_"


class Miss(NamedTuple):
    """Root mean squares, of one source."""

    error: float  # of its extrapolation
    size: float
    marginal: float  # of its part near the cut-off, which is not accurate in any case


class Corrector:
    def __init__(self) -> None:
        self._past: dict[float, dict[str, Array]] = {}  # spectra, by time

    def correct(self, fields: Fields, earlier: Sequence[float], dt: float) -> list[Miss]:
        """Correct the spectra of the fields that have sources."""
        misses, band, gain = [], fields.fourier, fields.operators.source_filter
        for name, source in fields.sources.items():
            if (error := self.error(name, source, fields.time, earlier)) is not None:
                if name in fields or name in fields.spectra:
                    fields.spectra[name] = fields.spectrum(name) + SOURCE_SHARE * dt * error
                misses.append(Miss(*map(band.norm, (error, source, (1 - gain) * source))))
        return misses

    def error(
        self, name: str, spectrum: Array, time: float, earlier: Sequence[float]
    ) -> Array | None:
        """What extrapolation missed of a spectrum, if there were enough times for it."""
        times = [time, *earlier[: DEPTH - 1]]
        if len(times) < DEPTH or any(name not in self._past.get(t, ()) for t in times[1:]):
            return None
        error = spectrum.copy()
        for weight, past in zip(miss_weights(times)[1:], times[1:], strict=True):
            error += weight * self._past[past][name]
        return error

    def latest(self, name: str) -> Array | None:
        return self._past[max(self._past)].get(name) if self._past else None

    def earliest(self, name: str) -> Array:
        return self._past[min(self._past)][name]

    def remember(self, time: float, spectra: dict[str, Array], times: Sequence[float]) -> None:
        self._past[time] = spectra
        self._past = {t: self._past[t] for t in times if t in self._past}

    def refine(self, band: Fourier) -> None:
        for spectra in self._past.values():
            spectra |= {name: band.adopt(spectrum) for name, spectrum in spectra.items()}

    def stored(self, band: Fourier) -> dict[str, Array]:
        return {
            f"{_PREFIX}{time!r} {name}": band.whole(spectrum)
            for time, spectra in self._past.items()
            for name, spectrum in spectra.items()
        }

    def restore(self, stored: Mapping[str, Array], band: Fourier) -> None:
        for key in (key for key in stored if key.startswith(_PREFIX)):
            time, name = key.removeprefix(_PREFIX).split(" ", 1)
            self._past.setdefault(float(time), {})[name] = band.share(np.asarray(stored[key]))
