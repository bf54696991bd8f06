"""Turns the fields at the end of a step into the flow that drives the next."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid import Array
from ..maps.history import DEPTH, FlowHistory
from ..maps.table import Table
from ..models.fields import Fields, Flow
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .corrector import MAP_SHARE, SOURCE_SHARE, Corrector, Miss
from .state import State, checked_sources
from .time_step import Rates

_MOTION = "stream function"


class Report(NamedTuple):
    """What a new flow says of the step that led to it, and of the next."""

    rates: Rates
    misses: list[Miss]
    changes: list[Array]  # spectra of the fields, less those of the step before
    unsteadiness: float  # the radians by which a user's flow has turned in the step


class Driver:
    def __init__(self, state: State, operators: Operators) -> None:
        self._state, self.operators = state, operators
        self._dimension, widths = state.model.dimension, state.stack.head.layout.widths
        self.history = FlowHistory(state.backend, operators.velocity_grid, widths)
        self._corrector = Corrector()
        self._values = np.empty(0)

    def record(self, fields: Fields, dt: float, replacing: float | None, judge: bool) -> Report:
        """Put the velocity and the sources into the history. `judge` asks for the changes."""
        state, model, corrector = self._state, self._state.model, self._corrector
        earlier = [time for time in self.history.times if time != replacing]
        with np.errstate(all="ignore"):  # the caller reports a blow-up
            fields.sources = checked_sources(model, fields)
            misses = corrector.correct(fields, earlier, dt) if state.numerics.corrector else []
            flow = model.flow(fields, fields.time, self.operators)
            rates = self._fill(flow, fields.time)
            if not math.isfinite(sum(rates)):
                return Report(rates, [], [], 0.0)
            kept = {f"field {name}": s for name, s in fields.spectra.items()} if judge else {}
            changes = [s - old for n, s in kept.items() if (old := corrector.latest(n)) is not None]
            unsteadiness = 0.0
            if state.numerics.corrector and model.has_own_dynamics():
                kept[_MOTION] = fields.fourier.k * model.stream_function(fields, fields.fourier)
                unsteadiness = self._turn(kept[_MOTION], fields, earlier)
        self.history.record(fields.time, self._values, replacing)
        if state.numerics.corrector:
            corrector.remember(fields.time, kept | fields.sources, self.history.times)
        return Report(rates, misses, changes, unsteadiness)

    def stages(self, start: float, end: float, last_dt: float) -> list[tuple[Table, ...]]:
        """The flow over a step, with the correction that the last one left."""
        state, history = self._state, self.history
        # A damped field's source is stored as what it would have been at the head's start.
        damping, impulses = np.zeros((2, history.channels))
        for name in state.accumulated:
            damping[self._dimension :][state.channels[name]] = state.model.carried[name].damping
        ages = np.linspace(start, end, 3) - state.stack.head.start
        if state.numerics.corrector and len(history.times) == DEPTH:
            impulses[: self._dimension], impulses[self._dimension :] = MAP_SHARE, SOURCE_SHARE
        return history.stages(start, end, np.exp(np.outer(ages, damping)), impulses * last_dt)

    def strain(self) -> float:
        """The root mean square of the last velocity's gradient."""
        fourier = Fourier(self.operators.velocity_grid, ranks=self._state.backend.ranks)
        return math.sqrt(
            2 * fourier.total(fourier.k**2 * fourier.energy(self._values[: self._dimension]))
        )

    def refine(self, operators: Operators) -> None:
        if operators.velocity_grid != self.operators.velocity_grid:
            self.history.refine(operators.velocity_grid)
        self.operators = operators
        self._corrector.refine(operators.band)

    def stored(self) -> dict[str, Array]:
        return self.history.state() | self._corrector.stored(self.operators.band)

    def restore(self, stored: Mapping[str, Array]) -> None:
        self.history.restore(stored)
        self._corrector.restore(stored, self.operators.band)

    def _fill(self, flow: Flow, time: float) -> Rates:
        state, model, band = self._state, self._state.model, self.operators.band
        grid = self.operators.velocity_grid
        rows = state.backend.ranks.share(grid.shape[0])
        if self._values.shape != (shape := (self.history.channels, *grid.shape_of(rows))):
            self._values = np.zeros(shape, state.backend.dtype)
        for name in flow.sources.keys() - set(state.sources):
            raise InputError(
                f"{type(model).__name__} has a source for {name} at t = {time:g}, but had none at "
                "t = 0. Return it from the start, even if it is zero then."
            )
        velocity, sizes = self._values[: self._dimension], {}
        for plane, component in zip(velocity, flow.velocity, strict=True):
            plane[:] = component
        for name, channels in state.channels.items():
            carried, plane = model.carried[name], self._values[self._dimension :][channels]
            plane[:] = flow.sources.get(name, 0)
            if carried.source is not None:
                plane += carried.source.on_grid(grid, rows, time)
            if carried.slope_is_source:
                plane -= carried.background(*velocity)
            sizes[name] = band.largest(plane)
        speed = band.largest(velocity) + 0 * sum(sizes.values())  # NaN if any source is
        # A computed source makes waves, and the grid sees them Doppler-shifted.
        doppler = (
            self.operators.wavenumber * speed if flow.sources and model.domain.is_isotropic else 0.0
        )
        return Rates(speed, flow.frequency, doppler, model.spin_up(sizes))

    def _turn(self, motion: Array, fields: Fields, earlier: list[float]) -> float:
        """A wave that turns by φ in a step is missed by φ³, and changes by φ."""
        band, before = fields.fourier, self._corrector.latest(_MOTION)
        if before is None or not (size := max(band.norm(motion), band.norm(before))):
            return 0.0
        error = self._corrector.error(_MOTION, motion, fields.time, earlier)
        if error is None:  # a flow that starts from nothing changes wholly, however short the step
            first = self._corrector.earliest(_MOTION)
            return band.norm(motion - before) / size if band.norm(first) > 1e-9 * size else 0.0
        return float((band.norm(error) / size) ** (1 / 3))
