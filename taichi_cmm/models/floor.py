"""The floor under a stack of layers."""

from typing import Any

import numpy as np

from ..grid import Array
from ..inputs import samples
from ..spectral.fourier import Fourier
from .fields import Fields
from .terms import Term


class Floor(Term):
    """A fixed potential vorticity, f h/H, across which the fluid carries the field `name`.

    As a source, it leaves the steps to be judged by the eddies alone, however faint those are.
    """

    def __init__(self, name: str, values: Array) -> None:
        self._name, self._values = name, values

    def parameters(self) -> dict[str, Any]:
        """Its size, and a number that changes with its shape."""
        measures = self._values.std(), np.abs(np.cumsum(self._values)).mean()
        return {"topography": [f"{measure:.6g}" for measure in measures]}

    def patterns(self) -> dict[str, Array]:
        return {"the topography": self._values}

    def spectrum(self, fourier: Fourier) -> Array:
        def make() -> Array:
            given = samples.transform(self._values, self.model.domain)
            return fourier.share(given.forward(self._values))

        return fourier.remembered(self, make)

    def sources(self, fields: Fields, fourier: Fourier) -> dict[str, Array]:
        def make() -> Array:
            return fourier.inverse([1j * k * self.spectrum(fourier) for k in fourier.wavevector])

        velocity = fourier.inverse(fields.velocity(self.model.carried[self._name].flow))
        slopes = fourier.remembered((self, "slopes"), make)
        return {self._name: -fourier.forward((velocity * slopes).sum(0))}
