"""The paper's Algorithm 1: one step, of a given length."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ..grid import Array
from ..maps.basis import NODES
from ..maps.submap import Submap
from ..models.fields import Fields
from ..spectral.operators import Operators
from .diffusion import Diffused, Diffusion
from .driver import Driver
from .equations import step_fields
from .flow import NewFlow
from .pullback import Pullback
from .sampler import Sampler, Samples
from .state import Moment, State
from .stirrer import Stirrer

INSTANT = 2e-12  # relative; functions are read this far to either side of a step's end
Shaker = Callable[..., None]  # adds noise to a field's values, in place: see `control.noise`


class Trial(NamedTuple):
    """A step that has been computed, and has not yet changed the state."""

    dt: float
    head: Submap
    diffused: dict[str, Diffused]
    fields: Fields
    flow: NewFlow
    shaken: Callable[[Shaker], NewFlow]  # the flow again, from samples with more noise


class Scheme:
    def __init__(self, state: State, pullback: Pullback, operators: Operators) -> None:
        self._state, self._stack, self._pullback = state, state.stack, pullback
        self.stirrer = Stirrer(state, name) if (name := state.model.stirred) else None
        self.sampler, self.driver = Sampler(state, pullback), Driver(state, operators, self.stirrer)
        self.diffusions = [Diffusion(state, pullback, name) for name in state.diffusing]
        self.has_past = False  # whether earlier flows can be extrapolated
        self.integrands: dict[str, float] = {}  # at the state's time
        self._one_step: Submap | None = None

    def begin(self) -> None:
        """From the initial data."""
        self.sampler.begin()
        for diffusion in self.diffusions:
            diffusion.begin(self.driver.operators.band.grid)

    def attempt(self, end: float, last_dt: float, is_short: bool) -> Trial:
        """From the state's time to `end`."""
        start = self._state.time
        if not self.has_past:
            return self._first(end)
        # After a short step, the next extrapolation must not rest on two flows that are one.
        return self._step(end, last_dt, replacing=start if is_short else None)

    def accept(self, trial: Trial) -> None:
        state, before = self._state, self.integrands
        self._stack.accept(trial.head)
        if excess := sum(diffusion.too_quick(trial.dt) for diffusion in self.diffusions):
            before["dissipated_energy"] = max(before["dissipated_energy"] - excess, 0.0)
        for diffusion in self.diffusions:
            diffusion.accept(trial.diffused[diffusion.name], trial.dt)
        work = 0.0
        if self.stirrer:
            ends = self.driver.past[state.time].velocity, trial.flow.spectra.velocity
            work = self.stirrer.accept(state.time, trial.flow.time, *ends)
        self._record(trial)
        if work:
            state.integrals["injected_energy"] += work
            state.rates["injection"] += work / trial.dt
        state.time, self.has_past = trial.flow.time, True
        state.forecast = trial.fields.forecast
        for name, rate in self.integrands.items():
            gained = trial.dt * (before.get(name, rate) + rate) / 2
            state.integrals[name] = state.integrals.get(name, 0.0) + gained

    def rest(self) -> None:
        """Frees what only a step needs, for other work that needs much room."""
        self._stack.rest()
        self._one_step = None

    def remap(self) -> None:
        self.rest()
        self.sampler.absorb_head()
        if self._state.numerics.keep_maps:
            self._stack.remap(self._state.time)
        else:
            self._stack.head = Submap(self._stack.head.layout, self._state.time)

    def present(self, driver: Driver | None = None) -> Trial:
        """A step of no length."""
        diffused = {diffusion.name: diffusion.present() for diffusion in self.diffusions}
        state = self._state
        return self._with_flow(state.stack.head, diffused, state.forecast, state.time, None, driver)

    def forget_past(self) -> Trial:
        """Keeps only the flow of the present."""
        self.has_past = False
        self.driver.flows.forget_after(-1.0)
        self._record(now := self.present())
        self._state.integrals = dict.fromkeys(self.integrands, 0.0) | self._state.integrals
        return now

    def _step(self, end: float, last_dt: float, replacing: float | None) -> Trial:
        start = self._state.time
        self._pullback.rest()
        flows = self.driver.stages(start, end, last_dt)  # extrapolate the velocity and the sources
        forecast = self.driver.forecast(start, end, flows)
        step = self._own_submap()
        head = self._stack.advanced(flows, end - start, step)  # follow them back, and compose
        del flows
        diffused, stirrer = {}, self.stirrer
        for diffusion in self.diffusions:
            assert step is not None
            rough = (
                stirrer.decay(start, end) if stirrer and stirrer.name == diffusion.name else None
            )
            diffused[diffusion.name] = diffusion.advanced(step, end - start, rough)
        return self._with_flow(
            head, diffused, forecast, end, replacing
        )  # sample, and find the flow

    def _first(self, end: float) -> Trial:
        """With no past to extrapolate, rough steps find the flow at the middle and the end."""
        start, flows = self._state.time, self.driver.flows
        flows.forget_after(start)
        for diffusion in self.diffusions:
            diffusion.restart(end - start)
        for time in ((start + end) / 2, end) * 2:
            trial = self._step(time, 0.0, time if time in flows.times else None)
            if not trial.flow.is_finite:
                return trial._replace(dt=end - start)
            self.driver.record(trial.flow)
            del trial  # it is as large as the next
        return self._step(end, 0.0, end)

    def _own_submap(self) -> Submap | None:
        """Room for the map of one step, if there are diffusing fields to carry through it."""
        if not self.diffusions:
            return None
        layout = self._stack.head.layout
        layout = replace(layout, accumulated=sum(layout.widths))
        # Scalars on the map's own grid need it only at the nodes, which spares a spline.
        fields = self._state.diffusing.values()
        if len(layout.parts) == 1 and all(
            field.table.grid == layout.map_grid and not field.carried.is_vector for field in fields
        ):
            layout = replace(layout, basis=NODES)
        if self._one_step is None or self._one_step.layout != layout:
            self._one_step = Submap(layout)
        return self._one_step

    def _with_flow(
        self,
        head: Submap,
        diffused: dict[str, Diffused],
        forecast: Array | None,
        time: float,
        replacing: float | None,
        driver: Driver | None = None,
    ) -> Trial:
        state, driver, dt = self._state, driver or self.driver, time - self._state.time
        # A given function may jump just here, so it is read on the side of the step in hand.
        read_at = time if state.is_steady else (just_before if dt else just_after)(time)

        def evaluate(shake: Shaker | None) -> tuple[Fields, NewFlow]:
            samples = self.sampler.sample(Moment(time, head), driver.operators.band.grid)
            fields = _gathered(state, driver.operators, samples, diffused, read_at, shake)
            fields.forecast = forecast
            del samples
            return fields, driver.evaluate(fields, time, replacing, dt)

        return Trial(dt, head, diffused, *evaluate(None), lambda shake: evaluate(shake)[1])

    def _record(self, trial: Trial) -> None:
        self.driver.record(trial.flow)
        state, fields = self._state, trial.fields
        spectra = {
            name: (own.fourier, field.spectrum(own.fourier, own.spectrum))
            for name, own in trial.diffused.items()
            if (field := state.model.carried[name]).is_closed
            or (field.hyperdiffusivity and not field.passive)
        }
        # The corrector's share of a stiff mode is not there for long enough to decay at its rate.
        fields.spectra |= {name: fields.fourier.adopt(own) for name, (_, own) in spectra.items()}
        self.integrands = rates = state.model.integrands(fields, fields.fourier)
        state.rates |= state.model.step_columns(fields, fields.fourier)
        if self.stirrer or "injected_energy" in rates:
            state.rates["injection"] = rates.setdefault("injected_energy", 0.0)
        if state.closure.strengths:
            whole = state.closure.loss(spectra, fields, trial.dt)
            state.rates["closure_dissipation"] = whole - rates["dissipated_energy"]
            state.rates["dissipation"] = rates["dissipated_energy"] = whole
            if trial.dt:
                state.closure.adjust(spectra, self.driver.strain(), state.integrals)


def just_before(time: float) -> float:
    return time * (1 - INSTANT)


def just_after(time: float) -> float:
    return max(time * (1 + INSTANT), 1e-200)


def _gathered(
    state: State,
    operators: Operators,
    samples: Samples,
    diffused: Mapping[str, Diffused],
    time: float,
    shake: Shaker | None,
) -> Fields:
    """What the model sees of the frozen and the diffusing fields."""
    band, carried = operators.band, state.model.carried
    values, potentials, moments = samples
    if shake:
        kinds = values.values(), potentials.values(), () if moments is None else [moments]
        for slopes, sampled in enumerate(kinds):
            for field in sampled:
                shake(field, slopes=slopes)
    spectra = {name: band.forward(potential) for name, potential in potentials.items()}
    for name in (name for name in diffused if not carried[name].passive):
        own, spectra[name] = diffused[name].planes[0], band.adopt(diffused[name].spectrum)
        if diffused[name].fourier.grid != band.grid:
            own = band.inverse(spectra[name])
        if shake:
            shake(own := own.copy(), is_pulled_back=False)
            spectra[name] = band.forward(own)
        values = values if carried[name].is_vector else values | {name: own}
    fields = step_fields(state.model, state.numerics, values, operators, time)
    fields.spectra |= {name: carried[name].spectrum(band, s) for name, s in spectra.items()}
    fields.moments, fields.integrals = moments, state.integrals
    return fields
