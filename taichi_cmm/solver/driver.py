"""Turns the fields at the end of a step into the flow that drives the next."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..grid import Array, point
from ..maps.basis import CUBIC
from ..maps.flows import DEPTH, ORDER, RecentFlows, Weights, miss_weights
from ..maps.table import Table, node_gain
from ..models.fields import Fields, Flow
from ..spectral.filters import filter_loss, spline_loss
from ..spectral.fourier import Fourier
from ..spectral.operators import Operators
from .corrector import MAP_SHARE, SOURCE_SHARE, miss
from .flow import FlowSpectra, NewFlow, Rates, deviation
from .state import State
from .stirrer import Stirrer


class Driver:
    def __init__(self, state: State, operators: Operators, stirrer: Stirrer | None = None) -> None:
        self._state, self._model, self.stirrer = state, state.model, stirrer
        self._dimension, widths = state.model.dimension, state.stack.head.layout.widths
        self.flows = RecentFlows(state.backend, operators.velocity_grid, widths)
        self.past: dict[float, FlowSpectra] = {}  # at the times of those flows
        self.drives: dict[float, Array] = {}  # likewise, if the model makes forecasts
        self._use(operators)

    def evaluate(
        self, fields: Fields, time: float, replacing: float | None = None, dt: float = 0.0
    ) -> NewFlow:
        """The flow after a step of `dt` to `time`."""
        model, operators = self._model, self.operators
        times = [time, *[t for t in self.flows.times if t != replacing][:ORDER]]
        with np.errstate(all="ignore"):  # the controller refuses what is not finite
            fields.computed = model.filtered_sources(fields, operators)
            aliased = deviation(model, 0.0, self._add_given(fields))
            sources = _sums(fields.computed, fields.given_sources)
            misses = self._misses(sources, times)
            if self._state.numerics.corrector and dt > 0 and len(times) == DEPTH:
                for name in (name for name in misses if name in fields or name in fields.spectra):
                    fields.spectra[name] = fields.lent(name) + SOURCE_SHARE * dt * misses[name]
            flow = model.flow(fields, fields.time, operators)
            values, rates = self._values(flow, fields.time)
            unfiltered, spectra = self._spectra(flow, values, fields, sources)
            misses = self._misses(spectra.sources, times) if model.has_own_flow() else misses
            of_velocity = miss(spectra.velocity, [self.past[t].velocity for t in times[1:]], times)
            if self.stirrer and len(times) > 1:
                of_velocity -= operators.band.adopt(
                    self.stirrer.combined(miss_weights(times), times)
                )
            uniform = np.zeros(self._dimension)
            if model.has_changing_mean():  # it moves the backgrounds too, and is judged as they are
                is_mean = operators.band.k == 0
                uniform = operators.band.ranks.sum(np.abs(of_velocity[:, is_mean]).sum(1, float))
                of_velocity[:, is_mean] = 0
            lost = FlowSpectra(
                self._velocity_loss * unfiltered.velocity,
                {name: self._source_loss * s for name, s in unfiltered.sources.items()},
            )
            error, cut = self.measure(FlowSpectra(of_velocity, misses)), self.measure(lost)
            backgrounds = self._backgrounds(spectra.sources), self._backgrounds(misses)
        if not math.isfinite(rates.wave + sum(rates.speeds) + np.sum(backgrounds)):
            error[:] = math.nan
        errors = error, cut + aliased, aliased, *backgrounds
        drive = None if fields.forecast is None else model.drive(fields, operators.band)
        return NewFlow(time, replacing, values, rates, spectra, lost, *errors, uniform, drive)

    def record(self, flow: NewFlow) -> None:
        self.flows.record(flow.time, flow.values, flow.replacing)
        self.past[flow.time] = flow.spectra
        self.past = {time: self.past[time] for time in self.flows.times}
        if flow.drive is not None:
            self.drives = {t: flow.drive if t == flow.time else self.drives[t] for t in self.past}

    def measure(self, spectra: FlowSpectra) -> Array:
        """The deviation that has these spectra."""
        band = self.operators.band
        sources = {n: band.norm(s, without=self._is_background) for n, s in spectra.sources.items()}
        return deviation(self._model, [band.norm(part) for part in spectra.velocity], sources)

    def variation(self, spectra: FlowSpectra) -> Array:
        """The size of a flow, without its mean velocity."""
        if self._model.has_own_flow():  # or else there is none in the spectra
            spectra = spectra._replace(velocity=spectra.velocity * (self.operators.band.k > 0))
        return self.measure(spectra)

    def strain(self) -> float:
        """The root mean square of the last velocity's gradient."""
        band = self.operators.band
        return band.norm(band.k * self.past[self.flows.times[0]].velocity)

    def stages(self, start: float, end: float, last_dt: float) -> list[tuple[Table, ...]]:
        """The flow over a step, with the correction that the last one left."""
        state, flows = self._state, self.flows
        # A damped field's source is stored as what it would have been at the head's start.
        damping, impulses = np.zeros((2, flows.channels))
        for name in state.accumulated:
            damping[self._dimension :][state.channels[name]] = state.model.carried[name].damping
        ages = np.linspace(start, end, 3) - state.stack.head.start
        if state.numerics.corrector and len(flows.times) == DEPTH:
            impulses[: self._dimension], impulses[self._dimension :] = MAP_SHARE, SOURCE_SHARE
        weights = flows.weights(start, end, np.exp(np.outer(ages, damping)), impulses * last_dt)
        return flows.stages(end - start, weights, self._stirred(start, end, weights))

    def forecast(self, start: float, end: float, stages: Sequence[Sequence[Table]]) -> Array | None:
        """Puts the model's own velocity in the stages. Returns what it keeps at their end."""
        if (kept := self._state.forecast) is None:
            return None
        times, fourier = self.flows.times, self._fourier
        ages, drives = np.subtract(times, start), np.array([self.drives[t] for t in times])
        unit, cubic = np.abs(ages).max() or 1.0, np.zeros((DEPTH, len(times)))
        powers = np.arange(len(times))
        cubic[powers] = np.linalg.inv((ages[:, None] / unit) ** powers) / unit ** powers[:, None]
        kept, flows = self._model.forecast(
            kept, np.tensordot(cubic, drives, 1), end - start, fourier
        )
        for tables, velocity in zip(zip(*stages, strict=True), flows, strict=True):
            for table in tables:
                shape = table.components, *fourier.grid.shape_of(fourier.rows)
                values = np.empty(shape, self._state.backend.dtype)
                if table.components > self._dimension:  # its sources stay extrapolated
                    transform, spectra = table.spectra()
                    values[self._dimension :] = transform.inverse(spectra[self._dimension :])
                for plane, component in zip(values, velocity, strict=False):
                    plane[:] = component
                table.set_values(values)
        return kept

    def refine(self, operators: Operators) -> None:
        if operators.velocity_grid != self.operators.velocity_grid:
            self.flows.refine(operators.velocity_grid)
        self._use(operators)
        self.past = {time: past.each(operators.band.adopt) for time, past in self.past.items()}

    def _use(self, operators: Operators) -> None:
        state, band = self._state, operators.band
        self.operators = operators
        self._fourier = Fourier(operators.velocity_grid, ranks=state.backend.ranks)
        self._is_background = state.model.domain.is_background(band.wavevector)
        self._steady: dict[str, tuple[Array, float]] = {}
        # What the final grids lose of each mode of the velocity, and of a source
        grid = state.model.domain.unfolded(state.numerics.velocity_grid)
        losses = [spline_loss(band.wavevector, grid, degree=3)] * 2
        for n, cutoffs in enumerate(operators.cutoffs if self._model.active else ()):
            ratio = band.ratio(point(np.minimum(cutoffs, grid.wavenumbers())))
            losses[n] = np.maximum(losses[n], filter_loss(operators.filter_name, ratio))
        self._velocity_loss, self._source_loss = losses

    def _stirred(self, start: float, end: float, weights: Weights) -> Iterator[Array]:
        """What the stirring adds to the spline's coefficients at each stage of a step."""
        if (stirrer := self.stirrer) is None:
            return
        fourier, times, axes = stirrer.fourier, self.flows.times, self._dimension
        own = range(self.flows.channels)[axes:][self._state.channels[stirrer.name]]
        # The extrapolated velocity has a false guess of the impulse in it, and so has its miss.
        guesses = [
            stirrer.combined([*w[: len(times)], -w.sum()], [*times, start])
            for w in weights.of_flows
        ]
        guesses[0] += weights.of_channels[3, 0] * guesses.pop()
        gain = 1 / node_gain(fourier, CUBIC)
        for stage, (impulse, source) in enumerate(zip(*stirrer.stages(start, end), strict=True)):
            spectra = np.zeros((self.flows.channels, *fourier.shape), complex)
            spectra[:axes] = impulse - guesses[stage]
            spectra[own] = weights.of_channels[stage, own[0]] * source
            yield fourier.inverse(
                (gain * spectra).astype(np.result_type(self.operators.band.k, 1j))
            )

    def _misses(self, sources: Mapping[str, Array], times: Sequence[float]) -> dict[str, Array]:
        return {
            name: miss(new, [self.past[t].sources.get(name, 0.0) for t in times[1:]], times)
            for name, new in sources.items()
        }

    def _backgrounds(self, sources: Mapping[str, Array]) -> Array:
        """Their sizes, for each field. A background's modes all lie in one line."""
        band, line = self.operators.band, np.s_[..., :1, :]
        powers = {n: band.power(s[line]) * self._is_background[line] for n, s in sources.items()}
        return np.sqrt([band.total(powers[n]) if n in powers else 0 for n in self._model.carried])

    def _add_given(self, fields: Fields) -> dict[str, float]:
        """Hands the fields the given sources' spectra. Returns what the spline loses of each."""
        cuts, fourier = {}, self._fourier
        for name, carried in self._model.carried.items():
            if carried.source is None:
                continue
            if (known := self._steady.get(name)) is None:
                values = carried.source.on_rows(fourier, fields.time)
                spectrum = self._of_source(name, values)
                loss = spline_loss(fourier.wavevector, fourier.grid, degree=3)
                known = self.operators.band.adopt(spectrum), fourier.norm(loss * spectrum)
                if not carried.source.unsteady:
                    self._steady[name] = known
            fields.given_sources[name], cuts[name] = known
        return cuts

    def _of_source(self, name: str, values: Array) -> Array:
        """A vector's source comes as its potential."""
        spectrum = self._fourier.forward(values)
        return self._fourier.curl(spectrum) if self._model.carried[name].is_vector else spectrum

    def _spectra(
        self, flow: Flow, values: Array, fields: Fields, sources: dict[str, Array]
    ) -> tuple[FlowSpectra, FlowSpectra]:
        """Of the model's flow before the filters, and of the whole flow that drives a step."""
        band, shape = self.operators.band, values.shape[1:]
        if not self._model.has_own_flow():
            velocity = band.curl(flow.stream_function)
            filtered = FlowSpectra(self.operators.velocity_filter * velocity, sources)
            if (
                flow.mean and flow.mean != self._model.mean_flow
            ):  # what changes in it can be missed too
                change = np.subtract(flow.mean, self._model.mean_flow)
                filtered.velocity[:, band.k == 0] += change[:, None]
            return FlowSpectra(velocity, fields.unfiltered or fields.computed), filtered
        sources = {  # such a model gives only values
            name: self._of_source(name, np.broadcast_to(s, np.shape(s)[: -len(shape)] + shape))
            for name, s in flow.sources.items()
        }
        velocity = self._fourier.forward(values[: self._dimension])
        own = FlowSpectra(velocity, sources).each(band.adopt)
        return own, own._replace(sources=_sums(own.sources, fields.given_sources))

    def _values(self, flow: Flow, time: float) -> tuple[Array, Rates]:
        state, model, band = self._state, self._model, self.operators.band
        for name in flow.sources.keys() - state.channels.keys():
            raise InputError(
                f"{type(model).__name__} has a source for {name} at t = {time:g}, but had none at "
                "t = 0. Return it from the start, even if it is zero then."
            )
        grid, rows = self._fourier.grid, self._fourier.rows
        values = np.zeros((self.flows.channels, *grid.shape_of(rows)), state.backend.dtype)
        velocity, sizes = values[: self._dimension], {}
        for plane, component in zip(velocity, flow.velocity, strict=True):
            plane[:] = component
        for name, channels in state.channels.items():
            carried, plane = model.carried[name], values[self._dimension :][channels]
            plane[:] = flow.sources.get(name, 0)
            if carried.source is not None:
                plane += carried.source.on_rows(self._fourier, time)
            if carried.slope_is_source:
                plane -= carried.background(*velocity)
            sizes[name] = band.largest(plane)
        # They are NaN if any source is.
        speeds = np.array([band.largest(plane) for plane in velocity]) + 0 * sum(sizes.values())
        # A computed source makes waves, and the grid sees them Doppler-shifted.
        has_waves = bool(flow.sources) and model.domain.is_isotropic
        doppler = has_waves * float(np.max(speeds * self.operators.wavenumbers))
        spin_up = max(model.spin_up(sizes), self.stirrer.spin_up if self.stirrer else 0.0)
        return values, Rates(flow.frequency, doppler, spin_up, point(speeds))


def _sums(one: Mapping[str, Array], other: Mapping[str, Array]) -> dict[str, Array]:
    return {**one, **{name: one[name] + s if name in one else s for name, s in other.items()}}
