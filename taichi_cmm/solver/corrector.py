"""After a step the new flow is known, and so is the *miss*: the error of its extrapolation.

The miss tells how accurate the step was. A share of it is also put back: at once into the fields
that give the velocity, and with the next step into the submap. It is of fourth order, so any
shares keep the scheme's third order.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..grid import Array
from ..maps.history import ORDER, miss_weights
from ..spectral.fourier import Fourier

# With a sum of 3/4 a wave is neither damped nor amplified at fourth order. Equal shares would make
# all else fourth order too; these are nearly as accurate, and stable for longer steps.
SOURCE_SHARE, MAP_SHARE = 0.43, 0.32
# A step's error over its length times its miss: the 3/8 of a parabola, or what the shares leave.
ERROR_PER_MISS = {False: 3 / 8, True: max(SOURCE_SHARE - 3 / 8, 3 / 8 - MAP_SHARE)}
_PREFIX = "past_"


class PastSpectra:
    """Those of the velocity and the sources, at the times of the flow's history."""

    def __init__(self) -> None:
        self._past: dict[float, dict[str, Array]] = {}

    def miss(self, name: str, spectrum: Array, time: float, earlier: Sequence[float]) -> Array:
        """What extrapolation from the `earlier` times missed. From fewer, it is of lower order."""
        times = [time, *earlier[:ORDER]]
        error = spectrum.copy()
        for weight, past in zip(miss_weights(times)[1:], times[1:], strict=True):
            error += weight * self._past[past].get(name, 0)
        return error

    def at(self, time: float) -> dict[str, Array]:
        return self._past[time]

    def remember(self, time: float, spectra: dict[str, Array], times: Sequence[float]) -> None:
        self._past[time] = spectra
        self._past = {t: self._past[t] for t in times}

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
