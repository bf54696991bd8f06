"""All that the fields at one time depend on."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..device.backend import Backend
from ..device.split import Arrays, Stored, StoredArrays
from ..errors import InputError
from ..grid import Point, point
from ..maps.basis import BASES, QUINTIC
from ..maps.layout import Layout
from ..maps.stack import Library, Stack
from ..maps.submap import Submap
from ..maps.table import Table
from ..models import Model
from . import memory
from .closure import Closure
from .equations import Rehearsal
from .kinds import Diffusing, FieldKind, Frozen
from .numerics import Numerics

RESOLVED, _DIFFUSING, _FORECAST = "resolved_until", "diffusing_", "forecast"


class Moment(NamedTuple):
    """A time, and the submap that leads from it back to the finished ones."""

    time: float
    head: Submap


class State:
    def __init__(
        self, model: Model, numerics: Numerics, backend: Backend, memory_budget: float | str | None
    ) -> None:
        self.model, self.numerics, self.backend = model, numerics, backend
        rehearsal = Rehearsal(model, numerics, backend.ranks)
        for name in rehearsal.forced:
            model.carried[name].forced = True
        self.probes = rehearsal.probes()
        self.is_steady = not self.probes and not any(function.unsteady for function in model.given)
        memory.check_fits(model, numerics, backend)
        carried, domain = model.carried, model.domain
        self.time = 0.0
        self.epsilon = float(np.finfo(backend.dtype).eps)  # of the precision that it was run in
        self.resolved_until: float | None = None  # the time of the first sign of lost resolution
        self.integrals: dict[str, float] = {}  # of rates, over time
        self.rates: dict[str, float] = {}  # the columns that only a step can measure
        self.forecast = model.first_forecast(numerics.velocity_grid[0])
        self.closure = Closure(model, numerics)
        self.frozen = {name: Frozen(c, domain, backend) for name, c in model.frozen_fields.items()}
        self.diffusing = {name: Diffusing(c, domain) for name, c in model.diffusing_fields.items()}
        self.fields: dict[str, FieldKind] = {**self.frozen, **self.diffusing}

        def forced(names: Iterable[str]) -> list[str]:
            found = [name for name in names if carried[name].accumulates]
            return sorted(found, key=lambda name: carried[name].passive)

        # The fields that have a source, and its channels in the flow, after the velocity's
        self.accumulated = forced(self.frozen)  # those come first whose source the submaps keep
        self.channels = channels_of(model, self.accumulated + forced(self.diffusing))
        grids = domain.unfolded(numerics.map_grid), domain.unfolded(numerics.source_grid)
        widths = tuple(carried[name].width for name in self.channels)
        kept = sum(widths[: len(self.accumulated)])
        layout = Layout(backend, BASES[numerics.interpolation], *grids, kept, widths)
        self.stack = Stack(layout, memory.stack_budget(memory_budget, model, numerics, backend))

    @property
    def now(self) -> Moment:
        return Moment(self.time, self.stack.head)

    @property
    def cutoff(self) -> float:
        """The wavenumber up to which the dynamics are unfiltered in every direction."""
        return min(self.cutoffs)

    @cached_property
    def cutoffs(self) -> Point:
        """Along each axis, the wavenumber beyond which the dynamics are filtered."""
        velocity, source = self.numerics.cutoffs(self.model.domain)
        forced = any(carried.forced for carried in self.model.carried.values())
        return point(np.minimum(velocity, source)) if forced else velocity

    @property
    def head_bytes(self) -> int:
        """About the size of `arrays`, on the final grids."""
        numerics, domain = self.numerics, self.model.domain
        kept = [*self.accumulated, *self.diffusing]
        planes = domain.dimension + sum(self.model.carried[name].width for name in kept)
        return planes * domain.unfolded(numerics.map_grid).points * self.backend.dtype.itemsize

    def require_maps(self, wanted: str) -> None:
        if not self.numerics.keep_maps:
            raise InputError(f"this run keeps no maps, which {wanted} needs. Use --keep-maps on.")

    def arrays(self) -> Arrays:
        """What is not in the finished submaps."""
        arrays = self.stack.head.arrays()
        arrays[RESOLVED] = np.array(np.inf if self.resolved_until is None else self.resolved_until)
        arrays |= {
            _DIFFUSING + name: field.table.saved(field.carried.width)
            for name, field in self.diffusing.items()
        }
        if self.forecast is not None:
            arrays[_FORECAST] = self.forecast
        for prefix, numbers in self._numbers.items():
            arrays |= {prefix + name: np.array(value) for name, value in numbers.items()}
        return arrays

    def load(self, time: float, library: Library, finished: int, arrays: StoredArrays) -> None:
        self.time, lost = time, float(arrays.get(RESOLVED, np.inf))
        self.resolved_until = lost if lost <= time else None
        self.stack.adopt(library, finished)
        self.stack.head = Submap.loaded(self.stack.head.layout, arrays, self.stack.head)
        self.forecast = np.array(arrays[_FORECAST]) if _FORECAST in arrays else None
        for key, values in arrays.items():
            if key.startswith(_DIFFUSING):
                self.diffusing[key.removeprefix(_DIFFUSING)].table = self.table_of(values)
            prefix, bar, name = key.partition("_")
            if (numbers := self._numbers.get(prefix + bar)) is not None:
                numbers[name] = float(values)

    @property
    def _numbers(self) -> dict[str, dict[str, float]]:
        return {
            "integral_": self.integrals,
            "rate_": self.rates,
            "closure_": self.closure.strengths,
            "plateau_": self.closure.plateaus,
            "unmoved_": self.closure.unmoved,
        }

    def table_of(self, stored: Stored) -> Table:
        *shape, components = stored.shape
        table = Table(
            self.backend, QUINTIC, self.model.domain.periodic_grid(tuple(shape)), components
        )
        table.load(stored)
        return table


def channels_of(model: Model, names: Sequence[str]) -> dict[str, slice]:
    """Where each carried field's components are, if these are laid side by side."""
    ends = itertools.accumulate((model.carried[name].width for name in names), initial=0)
    return dict(zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
