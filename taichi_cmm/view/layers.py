"""What can be shown of a solution: a scalar made from one of its fields, with its colours."""

from dataclasses import dataclass

import numpy as np

from ..errors import choose
from ..grid import Array
from ..models import Model

_TITLES = {
    "vorticity": "vorticity ω",
    "current": "current j",
    "potential": "potential a",
    "buoyancy": "buoyancy b",
    "magnetic_field": "field strength |B|",
    "velocity": "speed |u|",
    "ftle": "finite-time Lyapunov exponent",
    "backward_map": "label grid",
}
_SIGNED = ("vorticity", "current", "potential")
_OUTLIERS = 0.3  # per cent of the values that may saturate at each end


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    signed: bool

    @classmethod
    def fitting(cls, name: str, values: Array) -> "Scale":
        """A range that a few extreme values do not dictate, centred on zero if it is signed."""
        step = max(1, round(np.sqrt(values.size) / 256))
        few = values[::step, ::step]
        low, high = np.percentile(few, [_OUTLIERS, 100 - _OUTLIERS]).tolist()
        if high - low <= 1e-6 * np.ptp(few):  # all that there is to see is in the outliers
            low, high = float(few.min()), float(few.max())
        reach = max(-low, high)
        crosses_zero = min(-low, high) > 0.05 * reach
        # Deep in a zoom a signed field may be nearly uniform; it then needs the whole range.
        if crosses_zero or (name in _SIGNED and (high - low > 0.3 * reach or not reach)):
            return cls(-(reach or 1.0), reach or 1.0, signed=True)
        return cls(low, max(high, low + max(1e-12 * reach, 1e-30)), signed=False)

    def merged(self, other: "Scale") -> "Scale":
        low, high = min(self.low, other.low), max(self.high, other.high)
        if self.signed or other.signed:
            return Scale(-max(-low, high), max(-low, high), signed=True)
        return Scale(low, high, signed=False)

    @property
    def colormap(self) -> str:
        return "RdBu_r" if self.signed else "magma"


def title(name: str) -> str:
    return _TITLES.get(name, name)


def scalar(values: Array) -> Array:
    """A vector field is shown by its magnitude."""
    return np.hypot(*values) if values.ndim == 3 else values


def chosen_fields(model: Model, names: list[str] | None) -> list[str]:
    """The named fields, or those that tell a model's story best, the most telling last."""
    if names:
        return [choose("field", name, model.field_names) for name in names]
    telling = [name for name in ("vorticity", "buoyancy", "current") if name in model.field_names]
    return [*telling[:-1], *model.tracers[:2], *telling[-1:]]
