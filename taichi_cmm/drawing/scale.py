"""The range of values that a picture's colours span."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grid import Array, Domain
from ..models import Model
from ..models.fields import Style

LOG_RANGE = 300.0  # a symmetric logarithm is linear below 1/300 of the range, or more of it
TYPICAL = 0.48  # of the way from zero to the end, within which a stretched scale puts most values:
MOST = 80  # per cent of those that are not blank
LABEL_CELLS = 16  # of the label grid, along the domain's shorter side
_OUTLIERS = 0.3  # per cent of the values that may saturate at each end
_FLAT = 100  # times its round-off: the range on which a field that is no more than that looks flat


@dataclass(frozen=True)
class Scale:
    """Colours are linear in `asinh(value / knee)`: in the value up to the knee, and in its
    logarithm beyond."""

    low: float
    high: float
    signed: bool
    palette: Any = None  # a colour map or its name, in place of the usual ones
    knee: float = math.inf
    is_flat: bool = False  # the field varies only by its round-off
    is_hollow: bool = False  # most of it is at the top, so a rendering shows where it is not

    @classmethod
    def fitting(
        cls, style: Style, values: Array, whole: bool = False, round_off: float = 0.0
    ) -> "Scale":
        """A range that a few extreme values do not dictate, centred on zero if it is signed."""
        few = _few(values)
        low, high = np.percentile(few, [_OUTLIERS, 100 - _OUTLIERS]).tolist()
        least, most = float(np.nanmin(values, initial=low)), float(np.nanmax(values, initial=high))
        if whole or high - low <= max(1e-6 * (most - least), round_off):  # only outliers are to see
            low, high = least, most
        reach = max(-low, high)
        if high - low <= round_off:
            middle = (low + high) / 2 * (reach > round_off)
            half = abs(middle) / 2 or _FLAT * round_off or 1.0
            low, is_signed = (
                middle - half * bool(middle or style.signed),
                style.signed and not middle,
            )
            return cls(low, middle + half, is_signed, style.colormap, is_flat=True)
        crosses_zero = min(-low, high) > 0.05 * reach and not style.is_sequential
        # Deep in a zoom a signed field may be nearly uniform; it then needs the whole range.
        if (crosses_zero and not style.is_map) or (style.signed and high - low > 0.3 * reach):
            return cls(-reach, reach, True, style.colormap)
        is_from_zero = abs(low) < 0.01 * high or (style.is_sequential and low < 0 < high)
        low = 0.0 if is_from_zero else low
        return cls(low, max(high, low + 1e-12 * reach), False, style.colormap)

    def linear(self) -> "Scale":
        return replace(self, knee=math.inf)

    def logarithmic(self) -> "Scale":
        return replace(self, knee=max(-self.low, self.high) / LOG_RANGE)

    def stretched(self, values: Array, least: float = 0.5) -> "Scale":
        """Just so far that thin, strong sheets do not leave all else blank, if that is `least`
        times or more. Only a signed scale is stretched."""
        if not self.signed or self.is_flat:
            return self
        shares = np.abs(_few(values)) / self.high
        shares = shares[shares > 1 / LOG_RANGE]
        usual = np.percentile(shares, MOST) if len(shares) else 1
        factors = np.geomspace(0.1, LOG_RANGE, 200)
        placed = np.arcsinh(usual * factors) / np.arcsinh(factors)
        factor = float(np.interp(TYPICAL, placed, factors)) if usual < TYPICAL else 0.0
        return replace(self, knee=self.high / factor) if factor >= least else self

    def for_volume(self, values: Array) -> "Scale":
        """What is rendered must be bright, on the dark background."""
        is_hollow = not self.signed and np.percentile(self.levels(_few(values)), 30) > 0.8
        shades = "berlin" if self.signed else "magma_r" if is_hollow else None
        return replace(self, is_hollow=bool(is_hollow), palette=shades or self.palette)

    def merged(self, other: "Scale") -> "Scale":
        low, high = min(self.low, other.low), max(self.high, other.high)
        if self.signed or other.signed:
            return replace(self, low=-max(-low, high), high=max(-low, high), signed=True)
        return replace(self, low=low, high=high)

    @property
    def is_linear(self) -> bool:
        return math.isinf(self.knee)

    def levels(self, values: Array) -> Array:
        """Where they lie on the colour bar, from 0 to 1."""
        low, high = self._bent(np.array([self.low, self.high]))
        return np.asarray(np.clip((self._bent(values) - low) / (high - low), 0, 1))

    def value_at(self, level: float) -> float:
        low, high = self._bent(np.array([self.low, self.high]))
        bent = low + level * (high - low)
        return float(bent if self.is_linear else self.knee * np.sinh(bent))

    def round_values(self, gap: float = 0.09) -> list[float]:
        """Zero, and powers of ten and their triples, that lie on the bar at least `gap` apart."""
        top, marks = math.floor(math.log10(max(-self.low, self.high))), [0.0]
        for mark in (
            float(f"{m}e{top - n}") * s for m in (1, 3) for n in range(4) for s in (1, -1)
        ):
            gaps = np.abs(self.levels(np.array(marks)) - self.levels(np.array(mark)))
            marks += [mark] * bool(self.low <= mark <= self.high and gaps.min() >= gap)
        return sorted(mark for mark in marks if self.low <= mark <= self.high)

    def _bent(self, values: Array) -> Array:
        return values if self.is_linear else np.arcsinh(values / self.knee)

    @property
    def colormap(self) -> Any:
        return self.palette or ("RdBu_r" if self.signed else "magma")


def spread(values: Array) -> float:
    """From the least to the greatest of those that are known."""
    return float(np.nan_to_num(np.fmax.reduce(values, None) - np.fmin.reduce(values, None)))


def _few(values: Array) -> Array:
    """Enough for percentiles, without those beyond a wall."""
    step = max(1, round((values.size / 2**16) ** (1 / values.ndim)))
    few = values[(slice(None, None, step),) * values.ndim]
    return few[~np.isnan(few)] if not np.isnan(few).all() else np.zeros(1)


def shown(model: Model, name: str, values: Array, axes: int = 2) -> Array:
    """A vector is shown by its magnitude, and a map by a tinted chessboard that it deforms."""
    if not model.catalogue.styles[name].is_map:
        is_vector = values.ndim > axes
        return np.sqrt(np.einsum("i...,i...", values, values, dtype=float)) if is_vector else values
    cells, tint = label_cells(model.catalogue.domain_of(name), values)
    return tint + 1.5 * (np.floor(cells).sum(0) % 2)


def label_cells(domain: Domain, positions: Array) -> tuple[Array, Array]:
    """Positions in cells of the label grid, and a smooth periodic tint that tells those apart."""
    column = (-1, *[1] * (positions.ndim - 1))
    size, origin = (np.reshape(numbers, column) for numbers in (domain.size, domain.origin))
    turns = (positions - origin) / size
    cells = turns * 2 * np.round(LABEL_CELLS * size / size.min() / 2)
    # A plane through a volume must not lie on the face of a cell, where round-off would show.
    return cells + 0.37 * (domain.dimension == 3), np.sin(2 * np.pi * turns).sum(0)
