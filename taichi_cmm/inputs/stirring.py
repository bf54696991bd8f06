"""What a user asks of a random force, and the modes on which it acts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, choose
from ..grid import Array, Domain
from ..spectral.fourier import Fourier
from ..spectral.parity import MIRRORED, even
from ..spectral.transforms import fourier_on
from .values import not_negative, positive, whole

MOST_MODES = 2**24  # in the box around the shell: no grid that a machine holds has more to stir
_EXAMPLE = "{wavenumber = 6, width = 2, power = 0.1, correlation_time = 0, seed = 1}"
_EDGE = 1 + 1e-9  # a mode that lies just on the shell's edge is in it


@dataclass(frozen=True)
class Shell:
    wavenumber: float
    width: float
    power: float
    correlation_time: float
    seed: int

    @classmethod
    def checked(cls, given: Mapping[str, Any], domain: Domain) -> "Shell":
        parts = {choose("key of stirring", k, cls.__dataclass_fields__): given[k] for k in given}
        for key in ("wavenumber", "power"):
            if key not in parts:
                raise InputError(f"stirring needs a {key}, as in {_EXAMPLE}.")
        stirring = cls(
            positive(parts["wavenumber"], "the stirring's wavenumber"),
            not_negative(
                parts.get("width", 4 * math.pi / max(domain.period)), "the stirring's width"
            ),
            not_negative(parts["power"], "the stirring's power"),
            not_negative(parts.get("correlation_time", 0), "the stirring's correlation_time"),
            whole(parts.get("seed", 0), "the stirring's seed", 0),
        )
        stirring._check_shell(domain)
        return stirring

    @property
    def reach(self) -> float:
        return (self.wavenumber + self.width / 2) * _EDGE

    def modes(self, domain: Domain) -> tuple[Fourier, Array]:
        """The smallest transform that has the shell, and which of its modes lie in it."""
        shape = tuple(2 * int(self.reach * side / (2 * math.pi)) + 4 for side in domain.period)
        cells = tuple(n // (1 + (axis in domain.walls)) for axis, n in enumerate(shape))
        fourier = fourier_on(replace(domain, has_images=True).nodes(cells), self.reach)
        least = max(self.wavenumber - self.width / 2, 0) / _EDGE
        return fourier, (fourier.k > least) & (fourier.k <= self.reach) & (
            polarisations(fourier) > 0
        )

    def pattern(self, domain: Domain) -> Array:
        """A field that has each of its modes, from which to judge a grid."""
        fourier, shell = self.modes(domain)
        return fourier.inverse(shell + 0j, parity=even(domain.dimension, MIRRORED))

    def _check_shell(self, domain: Domain) -> None:
        lowest = 2 * np.pi / max(domain.period)
        unit = f"Wavenumbers are 2π over a wavelength; the lowest is {lowest:g}."
        if math.prod(1 + self.reach * side / math.pi for side in domain.period) > MOST_MODES:
            raise InputError(f"no grid could hold stirring up to k = {self.reach:g}. {unit}")
        if not self.modes(domain)[1].any():
            raise InputError(
                f"stirring: this box has no mode with |k| within {self.width / 2:g} of "
                f"{self.wavenumber:g}. Give a greater width. {unit}"
            )


def table(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"stirring = {given!r}: expected a table such as {_EXAMPLE}.")
    return {str(key): value for key, value in given.items()}


def polarisations(fourier: Fourier) -> Array:
    """The independent flows in each mode. Walls tie it to its images, and let nothing cross."""
    count, share = np.full(fourier.shape, fourier.grid.dimension - 1.0), np.ones(())
    for is_uniform in (fourier.wavevector[axis] == 0 for axis in fourier.grid.walls):
        count, share = count - is_uniform, share / (2 - is_uniform)
    return np.asarray(np.maximum(count, 0) * share)
