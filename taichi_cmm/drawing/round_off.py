"""How much of a field may be round-off. A picture must not pass that off as structure."""

import math

import numpy as np

from ..grid import Array, Grid
from ..models import Model
from ..solver.state import State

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
DIGITS = 0.58  # of a number's, that survive the derivatives and the steps


def round_off(state: State, name: str, grid: Grid, values: Array) -> float:
    """The spread of values in this view that round-off alone could make."""
    model = state.model
    # What builds up over a run is smooth, so less of it varies within a closer view.
    closeness = min(1.0, max(grid.size) / min(model.size) * max(state.numerics.map_grid))
    built_up = state.epsilon**DIGITS * natural_size(model, name) * closeness
    last_digits = 30 * np.finfo(state.backend.dtype).eps * np.nanmax(np.abs(values), initial=0)
    return float(built_up + last_digits)


def natural_size(model: Model, name: str) -> float:
    """From the initial data, or 0 if they do not tell."""
    length = min(model.size) / (2 * math.pi)
    name = model.component_fields.get(name, (name,))[0]
    if name in model.gradients:
        return natural_size(model, model.gradients[name]) / length
    if name in model.shifted_fields:
        name = model.shifted_fields[name].of
    own = float(np.abs(model.carried[name].initial).max()) if name in model.carried else 0.0
    if model.is_along_x(name):  # a moment of the distribution, or its field
        return natural_size(model, model.active[0]) * math.prod(model.size[1:]) / 10
    if name not in UNITS or name in model.tracers:
        return own
    rates = [max(map(abs, model.mean_flow)) / length]
    for other in UNITS.keys() & model.active:
        field, (of_rate, of_length) = model.carried[other], UNITS[other]
        background = np.abs([*np.multiply(field.slope, length), *field.mean]).max()
        size = max(np.ptp(field.initial) / 2, background) * length**-of_length
        rates.append(size ** (1 / of_rate))
    return float(max(rates) ** UNITS[name][0] * length ** UNITS[name][1])
