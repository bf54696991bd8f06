"""The range of values that a picture's colours span."""

from dataclasses import dataclass, replace

import numpy as np

from ..grid import Array, Domain
from ..models import Model
from ..models.fields import Style

LOG_RANGE = 300.0  # the symmetric logarithm is linear below 1/300 of the range
LABEL_CELLS = 16  # of the label grid, along the domain's shorter side
_OUTLIERS = 0.3  # per cent of the values that may saturate at each end


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    signed: bool
    palette: str | None = None  # in place of the usual ones
    logarithmic: bool = False

    @classmethod
    def fitting(cls, style: Style, values: Array, whole: bool = False) -> "Scale":
        """A range that a few extreme values do not dictate, centred on zero if it is signed."""
        step = max(1, round(np.sqrt(values.size) / 256))
        few = values[::step, ::step]
        few = few[~np.isnan(few)] if not np.isnan(few).all() else np.zeros(1)  # beyond a wall
        low, high = np.percentile(few, [_OUTLIERS, 100 - _OUTLIERS]).tolist()
        if whole or high - low <= 1e-6 * np.ptp(few):  # all that there is to see is in the outliers
            low, high = float(few.min()), float(few.max())
        reach = max(-low, high)
        crosses_zero = min(-low, high) > 0.05 * reach
        # Deep in a zoom a signed field may be nearly uniform; it then needs the whole range.
        if (crosses_zero and not style.is_map) or (
            style.signed and (high - low > 0.3 * reach or not reach)
        ):
            return cls(-(reach or 1.0), reach or 1.0, True, style.colormap)
        return cls(low, max(high, low + max(1e-12 * reach, 1e-30)), False, style.colormap)

    def merged(self, other: "Scale") -> "Scale":
        low, high = min(self.low, other.low), max(self.high, other.high)
        if self.signed or other.signed:
            return replace(self, low=-max(-low, high), high=max(-low, high), signed=True)
        return replace(self, low=low, high=high)

    @property
    def colormap(self) -> str:
        return self.palette or ("RdBu_r" if self.signed else "magma")


def shown(model: Model, name: str, values: Array) -> Array:
    """A vector is shown by its magnitude, and a map by a tinted chessboard that it deforms."""
    if not model.styles[name].is_map:
        return np.hypot.reduce(values) if values.ndim == 3 else values
    cells, tint = label_cells(model.domain, values)
    return tint + 1.5 * (np.floor(cells).sum(0) % 2)


def label_cells(domain: Domain, positions: Array) -> tuple[Array, Array]:
    """Positions in cells of the label grid, and a smooth periodic tint that tells those apart."""
    size, origin = (np.reshape(numbers, (-1, 1, 1)) for numbers in (domain.size, domain.origin))
    turns = (positions - origin) / size
    cells = turns * 2 * np.round(LABEL_CELLS * size / size.min() / 2)
    # A plane through a volume must not lie on the face of a cell, where round-off would show.
    return cells + 0.37 * (domain.dimension == 3), np.sin(2 * np.pi * turns).sum(0)
