"""All that the fields at one time depend on."""

from collections.abc import Mapping

import numpy as np

from ..device.backend import Backend
from ..errors import InputError
from ..grid import Array
from ..inputs import samples
from ..maps.basis import BASES, QUINTIC
from ..maps.layout import Layout
from ..maps.stack import Library, Stack
from ..maps.submap import Submap
from ..maps.table import Table
from ..models import Model
from ..models.fields import Fields
from ..spectral.operators import Operators
from . import memory
from .numerics import Numerics

_DIFFUSING, _INTEGRAL = "diffusing_", "integral_"


class State:
    """A frozen field is its initial data and the stack. A diffusing one has a table."""

    def __init__(
        self, model: Model, numerics: Numerics, backend: Backend, memory_budget: float | str | None
    ) -> None:
        self.model, self.numerics, self.backend = model, numerics, backend
        carried = model.carried
        is_declared = type(model).sources is Model.sources or any(
            c.forced for c in carried.values()
        )
        if model.has_own_dynamics() or not is_declared:
            _find_sources(model, numerics)
        self.time = 0.0
        self.diffusing: dict[str, Table] = {}  # the field is component 0
        self.integrals: dict[str, float] = {}  # of rates, over time
        # In the order of the flow's tables. The first of them accumulate in the submaps.
        self.sources = sorted(
            (name for name in carried if carried[name].accumulates),
            key=lambda name: (carried[name].diffusivity > 0, carried[name].passive),
        )
        self.accumulated = [name for name in self.sources if not carried[name].diffusivity]
        memory.check_fits(numerics, len(self.sources), backend)
        grids = model.domain.grid(numerics.map_grid), model.domain.grid(numerics.source_grid)
        counts = len(self.accumulated), len(self.sources)
        layout = Layout(backend, BASES[numerics.interpolation], *grids, *counts)
        self.stack = Stack(layout, memory.stack_budget(memory_budget, backend))

    @property
    def cutoff(self) -> float:
        """The wavenumber beyond which the dynamics are filtered."""
        velocity, source = self.numerics.cutoffs(self.model.domain)
        forced = any(carried.forced for carried in self.model.carried.values())
        return min(velocity, source) if forced else velocity

    def arrays(self) -> dict[str, Array]:
        """What is not in the finished submaps."""
        arrays = self.stack.head.arrays()
        arrays |= {
            _DIFFUSING + n: table.coefficients()[..., :1] for n, table in self.diffusing.items()
        }
        return arrays | {
            _INTEGRAL + name: np.array(value) for name, value in self.integrals.items()
        }

    def load(
        self, time: float, library: Library, finished: int, arrays: Mapping[str, Array]
    ) -> None:
        self.time = time
        self.stack.adopt(library, finished)
        self.stack.head = Submap.loaded(self.stack.head.layout, arrays, self.stack.head)
        for key, values in arrays.items():
            if key.startswith(_DIFFUSING):
                self.diffusing[key.removeprefix(_DIFFUSING)] = self.table_of(values)
            elif key.startswith(_INTEGRAL):
                self.integrals[key.removeprefix(_INTEGRAL)] = float(values)

    def table_of(self, coefficients: Array) -> Table:
        nx, ny, components = coefficients.shape
        table = Table(self.backend, QUINTIC, self.model.domain.grid((nx, ny)), components)
        table.set_coefficients(coefficients)
        return table


def _find_sources(model: Model, numerics: Numerics) -> None:
    """Tries the equations on a small grid, to learn which fields must accumulate a source."""
    grid = model.domain.grid(32)
    operators = Operators(grid, grid, numerics.filter, (grid.nyquist / 2,) * 2)
    band = operators.band
    spectra = {
        name: band.adopt(samples.transform(carried.initial, model.domain).forward(carried.initial))
        for name, carried in model.carried.items()
    }
    values = {name: band.inverse(spectra[name]) for name in model.active}
    fields = step_fields(model, numerics, values, operators, 0.0)
    with np.errstate(all="ignore"):
        fields.sources = checked_sources(model, fields)
        forced = model.flow(fields, 0.0, operators).sources
    for name in forced:
        if name not in model.carried:
            raise InputError(
                f"{type(model).__name__} has a source for '{name}', which it does not carry. "
                f"It carries: {', '.join(model.carried)}."
            )
        model.carried[name].forced = True


def step_fields(
    model: Model, numerics: Numerics, values: Mapping[str, Array], operators: Operators, time: float
) -> Fields:
    def missing(name: str) -> Array:
        raise InputError(
            f"{type(model).__name__} reads '{name}' in a step, which has only its carried fields, "
            f"tracers aside: {', '.join(model.active)}. Compute others from `fields.spectrum`."
        )

    fields = Fields(values, operators.band, time, numerics.of_model, missing)
    fields.operators = operators
    return fields


def checked_sources(model: Model, fields: Fields) -> dict[str, Array]:
    try:
        return model.filtered_sources(fields, fields.operators)
    except ValueError as error:
        if "broadcast" not in str(error):
            raise
        raise InputError(
            f"{type(model).__name__}.sources mixes values and spectra ({error}). It returns "
            "spectra: take `fields.spectrum(name)` or `fourier.forward(values)`."
        ) from error
