"""Turns the fields at the end of a step into the flow that drives the next."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid import Array, point
from ..maps.history import DEPTH, ORDER, FlowHistory
from ..maps.table import Table
from ..models.fields import Fields, Flow
from ..spectral.filters import filter_loss, spline_loss
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .corrector import MAP_SHARE, SOURCE_SHARE, PastSpectra
from .gauge import deviation
from .state import State, checked_sources
from .time_step import Rates

VELOCITY = "the velocity"  # among the spectra of the sources, which have their fields' names


class NewFlow(NamedTuple):
    """A flow that is not yet in the history. The last three are deviations: see `gauge`."""

    time: float
    replacing: float | None  # the time of the flow whose place it would take
    values: Array  # [channel, x, ...] on the velocity grid
    rates: Rates
    spectra: dict[str, Array]
    lost: dict[str, Array]  # the spectra of what the filters and the velocity grid take from it
    miss: Array  # of the extrapolation that led to it
    cut: Array  # all that is lost
    aliased: Array  # the part of that which is too fine in the given sources

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.miss).all())


class Driver:
    def __init__(self, state: State, operators: Operators) -> None:
        self._state, self._model = state, state.model
        self._dimension, widths = state.model.dimension, state.stack.head.layout.widths
        self.history = FlowHistory(state.backend, operators.velocity_grid, widths)
        self.past = PastSpectra()
        self._use(operators)

    def evaluate(
        self, fields: Fields, time: float, replacing: float | None = None, dt: float = 0.0
    ) -> NewFlow:
        """The flow after a step of `dt` to `time`."""
        model = self._model
        earlier = [t for t in self.history.times if t != replacing]
        is_corrected = self._state.numerics.corrector and dt > 0 and len(earlier) >= ORDER
        with np.errstate(all="ignore"):  # the controller refuses what is not finite
            fields.sources = checked_sources(model, fields)
            aliased = deviation(model, 0.0, self._add_given(fields))
            spectra = _sums({} if model.has_own_flow() else fields.sources, fields.given)
            misses = {n: self.past.miss(n, s, time, earlier) for n, s in spectra.items()}
            for name, miss in misses.items() if is_corrected else ():
                if name in fields or name in fields.spectra:
                    fields.spectra[name] = fields.spectrum(name) + SOURCE_SHARE * dt * miss
            flow = model.flow(fields, fields.time, self.operators)
            values, rates = self._values(flow, fields.time)
            whole = self._unfiltered(fields, flow, values)
            if model.has_own_flow():
                spectra = _sums(whole, spectra)
            else:
                spectra[VELOCITY] = self.operators.velocity_filter * whole[VELOCITY]
            for name, spectrum in spectra.items():
                if name not in misses or model.has_own_flow():
                    misses[name] = self.past.miss(name, spectrum, time, earlier)
            lost = {name: self._losses[name != VELOCITY] * s for name, s in whole.items()}
            miss, cut = self.measure(misses), self.measure(lost) + aliased
        if not math.isfinite(rates.wave + sum(rates.speeds)):
            miss[:] = math.nan
        return NewFlow(time, replacing, values, rates, spectra, lost, miss, cut, aliased)

    def record(self, flow: NewFlow) -> None:
        self.history.record(flow.time, flow.values, flow.replacing)
        self.past.remember(flow.time, flow.spectra, self.history.times)

    def measure(self, spectra: Mapping[str, Array]) -> Array:
        """The deviation that has these spectra."""
        norm = self.operators.band.norm
        sources = {name: norm(s) for name, s in spectra.items() if name != VELOCITY}
        return deviation(self._model, [norm(s) for s in spectra[VELOCITY]], sources)

    def variation(self, spectra: Mapping[str, Array]) -> Array:
        """The size of a flow, without its mean velocity."""
        if self._model.has_own_flow():  # or else there is none in the spectra
            spectra = {**spectra, VELOCITY: spectra[VELOCITY] * (self.operators.band.k > 0)}
        return self.measure(spectra)

    def strain(self) -> float:
        """The root mean square of the last velocity's gradient."""
        band = self.operators.band
        return band.norm(band.k * self.past.at(self.history.times[0])[VELOCITY])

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

    def refine(self, operators: Operators) -> None:
        if operators.velocity_grid != self.operators.velocity_grid:
            self.history.refine(operators.velocity_grid)
        self._use(operators)
        self.past.refine(operators.band)

    def stored(self) -> dict[str, Array]:
        return self.history.state() | self.past.stored(self.operators.band)

    def restore(self, stored: Mapping[str, Array]) -> None:
        self.history.restore(stored)
        self.past.restore(stored, self.operators.band)

    def _use(self, operators: Operators) -> None:
        state, band = self._state, operators.band
        self.operators = operators
        self._fourier = Fourier(operators.velocity_grid, ranks=state.backend.ranks)
        self._steady: dict[str, tuple[Array, float]] = {}
        # What the final grids lose of each mode of the velocity, and of a source
        grid = state.model.domain.grid(state.numerics.velocity_grid)
        self._losses = [spline_loss(band.wavevector, grid, degree=3)] * 2
        for n, cutoffs in enumerate(operators.cutoffs if self._model.active else ()):
            ratio = band.ratio(point(np.minimum(cutoffs, grid.wavenumbers())))
            self._losses[n] = np.maximum(self._losses[n], filter_loss(operators.shape, ratio))

    def _add_given(self, fields: Fields) -> dict[str, float]:
        """Hands the fields the given sources' spectra. Returns what the spline loses of each."""
        cuts, fourier = {}, self._fourier
        for name, carried in self._model.carried.items():
            if carried.source is None:
                continue
            if (known := self._steady.get(name)) is None:
                values = carried.source.on_grid(fourier.grid, fourier.rows, fields.time)
                spectrum = self._of_source(name, values)
                loss = spline_loss(fourier.wavevector, fourier.grid, degree=3)
                known = self.operators.band.adopt(spectrum), fourier.norm(loss * spectrum)
                if not carried.source.unsteady:
                    self._steady[name] = known
            fields.given[name], cuts[name] = known
        return cuts

    def _of_source(self, name: str, values: Array) -> Array:
        """A vector's source comes as its potential."""
        spectrum = self._fourier.forward(values)
        return self._fourier.curl(spectrum) if self._model.carried[name].is_vector else spectrum

    def _unfiltered(self, fields: Fields, flow: Flow, values: Array) -> dict[str, Array]:
        """The spectra of the model's velocity and sources, or of the values from its `flow`."""
        band = self.operators.band
        if not self._model.has_own_flow():
            sources = fields.unfiltered or fields.sources
            return sources | {VELOCITY: band.curl(flow.stream_function)}
        shape = values.shape[1:]
        whole = {
            name: self._of_source(name, np.broadcast_to(s, np.shape(s)[: -len(shape)] + shape))
            for name, s in flow.sources.items()
        }
        whole[VELOCITY] = self._fourier.forward(values[: self._dimension])
        return {name: band.adopt(spectrum) for name, spectrum in whole.items()}

    def _values(self, flow: Flow, time: float) -> tuple[Array, Rates]:
        state, model, band = self._state, self._model, self.operators.band
        for name in flow.sources.keys() - set(state.sources):
            raise InputError(
                f"{type(model).__name__} has a source for {name} at t = {time:g}, but had none at "
                "t = 0. Return it from the start, even if it is zero then."
            )
        grid, rows = self._fourier.grid, self._fourier.rows
        values = np.zeros((self.history.channels, *grid.shape_of(rows)), state.backend.dtype)
        velocity, sizes = values[: self._dimension], {}
        for plane, component in zip(velocity, flow.velocity, strict=True):
            plane[:] = component
        for name, channels in state.channels.items():
            carried, plane = model.carried[name], values[self._dimension :][channels]
            plane[:] = flow.sources.get(name, 0)
            if carried.source is not None:
                plane += carried.source.on_grid(grid, rows, time)
            if carried.slope_is_source:
                plane -= carried.background(*velocity)
            sizes[name] = band.largest(plane)
        # They are NaN if any source is.
        speeds = np.array([band.largest(plane) for plane in velocity]) + 0 * sum(sizes.values())
        # A computed source makes waves, and the grid sees them Doppler-shifted.
        has_waves = bool(flow.sources) and model.domain.is_isotropic
        doppler = has_waves * float(np.max(speeds * self.operators.wavenumbers))
        return values, Rates(flow.frequency, doppler, model.spin_up(sizes), point(speeds))


def _sums(one: Mapping[str, Array], other: Mapping[str, Array]) -> dict[str, Array]:
    return {**one, **{name: one[name] + s if name in one else s for name, s in other.items()}}
