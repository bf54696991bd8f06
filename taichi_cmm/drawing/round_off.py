"""How much of a field may be round-off. A picture must not pass that off as structure."""

import math
from collections.abc import Mapping

import numpy as np

from ..grid import Array, Grid
from ..models import Model
from ..readout.evaluation import Evaluator

# The powers of a rate and of a length that make up a field's unit. With them, a field that is
# empty has a natural size all the same, from the others.
UNITS = {
    "vorticity": (1, 0),
    "current": (1, 0),
    "velocity": (1, 1),
    "magnetic_field": (1, 1),
    "stream_function": (1, 2),
    "potential": (1, 2),
    "pressure": (2, 2),
    "buoyancy": (2, 1),
}
# Each field that is made of a carried one alone, and that one's names in a plane and a volume
MAKERS = dict.fromkeys(
    ("vorticity", "velocity", "stream_function"), ("vorticity",)
) | dict.fromkeys(("current", "magnetic_field", "potential"), ("potential", "magnetic_field"))
# Shares of a number's digits that a run keeps: of a field's own data, and of what others pass to it
OWN_DIGITS, PASSED_DIGITS = 0.76, 0.58


def round_off(evaluator: Evaluator, name: str, grid: Grid, values: Array) -> float:
    """The spread of values in this view that round-off alone could make."""
    model = evaluator.model
    size, is_own = natural_size(model, name)
    # What builds up over a run is smooth, so less of it varies within a closer view.
    closeness = min(1.0, max(grid.size) / min(model.size) * max(evaluator.numerics.map_grid))
    built_up = evaluator.epsilon ** (OWN_DIGITS if is_own else PASSED_DIGITS) * size * closeness
    # A value's last digits are its own: those of one huge peak must not hide all the rest.
    least = np.nan_to_num(np.fmin.reduce(np.abs(values), None))
    return float(built_up + 30 * evaluator.backend.epsilon * least)


def natural_size(model: Model, name: str) -> tuple[float, bool]:
    """From the initial data, or 0 if they do not tell; and whether it is the field's own."""
    length = min(model.size) / (2 * math.pi)
    name = model.catalogue.component_fields.get(name, (name,))[0]
    if name in model.catalogue.gradients:
        size, is_own = natural_size(model, model.catalogue.gradients[name])
        return size / length, is_own
    if name in model.catalogue.combined:
        parts = model.catalogue.combined[name].weights.items()
        return max((abs(w) * natural_size(model, part)[0], True) for part, w in parts)
    if model.catalogue.is_along_x(name):  # a moment of the distribution, or its field
        return natural_size(model, model.catalogue.active[0])[0] * math.prod(
            model.size[1:]
        ) / 10, True
    if name not in UNITS or name in model.catalogue.tracers:
        return float(
            np.abs(model.carried[name].initial).max() if name in model.carried else 0
        ), True
    rates = {}
    for other in UNITS.keys() & model.catalogue.active:
        field, (of_rate, of_length) = model.carried[other], UNITS[other]
        background = np.abs([*np.multiply(field.slope, length), *field.mean]).max()
        rates[other] = (max(np.ptp(field.initial) / 2, background) / length**of_length) ** (
            1 / of_rate
        )
    own = max(rates.get(maker, 0.0) for maker in MAKERS.get(name, (name,)))
    means = model.mean_flow
    speed = np.abs([*means.values()] if isinstance(means, Mapping) else means).max(initial=0)
    rate = own or max([speed / length, *rates.values()])
    return float(rate ** UNITS[name][0] * length ** UNITS[name][1]), bool(own)
