"""One step: the paper's Algorithm 1. It knows no particular model, file or window."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from ..errors import InputError, RunError
from ..grid import Array, point
from ..maps.submap import Submap
from ..maps.table import Table
from ..models.fields import Fields
from ..spectral.operators import Operators
from . import remapping
from .content import contents, given_content
from .diffusion import Diffused, Diffusion
from .driver import Driver, NewFlow
from .estimator import Errors, Estimator, Trial
from .growth import Growth
from .noise import Shaker
from .pullback import Pullback
from .resolution import Resolution
from .sampler import Sampler, Samples
from .state import State, step_fields
from .time_step import REJECTED, Controller, Pace, Rates
from .timeline import Timeline, just_after, just_before

# Steps between looks at the head's spectra: they cost half a step, and coarse grids fill sooner.
INSPECTED = {True: 2, False: 8}


class Stepper:
    def __init__(
        self, state: State, pullback: Pullback, stored: Mapping[str, Array] | None = None
    ) -> None:
        self._state, self._model, self._stack = state, state.model, state.stack
        model, numerics, given = state.model, state.numerics, list(contents(state.model))
        damping = max((c.damping for c in model.carried.values() if not c.diffusivity), default=0)
        self._timeline = Timeline(model.given_by_field, model.domain, numerics.tolerance)
        self.controller = Controller(numerics, model.domain, damping, self._timeline)
        self.estimator = Estimator(state, self._timeline)
        self.resolution = Resolution(state, self.estimator.gauge)
        self.growth = Growth(state, given)
        self.sampler = Sampler(state, pullback, stored)
        self._diffusions = [
            Diffusion(state, pullback, name, stored)
            for name, carried in model.carried.items()
            if carried.diffusivity
        ]
        self._one_step: tuple[Submap, Submap] | None = None  # the identity, and a step from it
        self._integrands: dict[str, float] = {}
        self._has_history = False  # whether earlier flows can be extrapolated
        if stored is None:
            self._begin()
        else:
            self._restore(stored)
        if numerics.dt:
            self.controller.check_fixed(self._final_rates())
        if stored is None:
            self.resolution.check(given)
            self.resolution.check_diffusion(self.driver.strain())

    @property
    def pace(self) -> Pace:
        return self.controller.pace

    def step(self, until: float) -> None:
        """The step is sized so that a later one lands on `until`."""
        self._prepare(until)
        while True:
            if symptom := self.controller.collapse(self._state.time):
                raise self.blow_up(symptom)
            end, is_short = self.controller.next_time(self._state.time, until, self._has_history)
            trial = self._try(end, is_short) if self._has_history else self._try_first(end)
            errors = self._errors(trial)
            if self.controller.accepts(trial.dt, is_short, errors.estimate, trial.flow.rates):
                break
        self._accept(trial, errors)
        self._review(trial, errors)

    def remap(self) -> None:
        self.sampler.absorb_head()
        self._stack.remap(self._state.time)

    def blow_up(self, symptom: str) -> RunError:
        remedy = "Try smaller steps (dt, cfl, wave_cfl), lower cut-offs, or earlier remaps."
        if self._state.resolved_until is not None:
            remedy += " It had outgrown its grids, so it may need finer ones, or dissipation."
        when = f"t = {self._state.time:g}, step {self.pace.steps}"
        return RunError(f"the run blew up at {when}: {symptom}. {remedy}")

    # The stages of a step

    def _try(self, end: float, replaces_last: bool = False) -> Trial:
        """Algorithm 1, from the state's time to `end`."""
        start, times = self._state.time, self.driver.history.times
        flows = self.driver.stages(start, end, self.pace.dt)  # extrapolate velocity and sources
        head = self._stack.advanced(flows, end - start)  # follow them back, and compose
        diffused = self._diffused(head, flows, end - start)
        # After a short step, the next extrapolation must not rest on two flows that are one.
        replacing = start if replaces_last else end if end in times else None
        return self._new_flow(head, diffused, end, replacing)  # sample, and solve Biot-Savart

    def _try_first(self, end: float) -> Trial:
        """With no past to extrapolate, rough steps find the flow at the middle and the end."""
        start = self._state.time
        self.driver.history.forget_after(start)
        for diffusion in self._diffusions:
            diffusion.restart(end - start)
        for time in ((start + end) / 2, end) * 2:
            if not np.isfinite((trial := self._try(time)).flow.miss).all():
                return trial._replace(dt=end - start)
            self.driver.record(trial.flow)
        return self._try(end)

    def _diffused(
        self, head: Submap, flows: list[tuple[Table, ...]], dt: float
    ) -> dict[str, Diffused]:
        if not self._diffusions:
            return {}
        layout = replace(head.layout, sources=sum(head.layout.widths))
        if self._one_step is None or self._one_step[0].layout != layout:
            self._one_step = Submap(layout), Submap(layout)
        identity, this_step = self._one_step
        identity.advance(this_step, flows, dt)
        return {d.name: d.advanced(this_step, dt) for d in self._diffusions}

    def _new_flow(
        self,
        head: Submap,
        diffused: dict[str, Diffused],
        time: float,
        replacing: float | None = None,
        driver: Driver | None = None,
    ) -> Trial:
        driver, dt = driver or self.driver, time - self._state.time
        samples = self.sampler.sample(head, time, driver.operators.band.grid)
        # A given function may jump just here, so it is read on the side of the step in hand.
        read_at = (just_before if dt else just_after)(time) if self._timeline.tracks else time

        def evaluate(shake: Shaker | None) -> tuple[Fields, NewFlow]:
            fields = _gathered(self._state, driver.operators, samples, diffused, read_at, shake)
            return fields, driver.evaluate(fields, time, replacing, dt)

        return Trial(dt, head, diffused, *evaluate(None), lambda shake: evaluate(shake)[1])

    def _errors(self, trial: Trial) -> Errors:
        estimator, controller = self.estimator, self.controller
        errors = estimator.errors(trial, self.driver)
        excess = controller.excess(errors.estimate, trial.dt)
        if not math.isfinite(excess):
            if self._state.numerics.dt:
                raise self.blow_up("the velocity or the force is no longer finite")
            return errors
        # Before noise can shorten a step or add to a warning, it is measured and discounted.
        may_warn = self._state.resolved_until is None and errors.estimate.cut > controller.allowed(
            0
        )
        if (excess > 1 or may_warn) and estimator.is_noise_stale(
            self.pace.steps, excess > REJECTED
        ):
            estimator.measure_noise(trial, self.driver, self.pace.steps)
            return estimator.errors(trial, self.driver)
        return errors

    def _accept(self, trial: Trial, errors: Errors) -> None:
        state = self._state
        self._stack.accept(trial.head)
        for diffusion in self._diffusions:
            diffusion.accept(trial.diffused[diffusion.name], trial.dt)
        self.driver.record(trial.flow)
        state.time, self._has_history = trial.flow.time, True
        self.estimator.gauge.reading = errors.reading
        self._timeline.pass_to(state.time)
        before, self._integrands = self._integrands, self._rates_of(trial.fields)
        for name in state.integrals:
            state.integrals[name] += trial.dt * (before[name] + self._integrands[name]) / 2

    def _review(self, trial: Trial, errors: Errors) -> None:
        """Remap, or move to finer grids, if it is time to; and keep count of the errors."""
        state, growth, resolution, steps = (
            self._state,
            self.growth,
            self.resolution,
            self.pace.steps,
        )
        losses = np.zeros((3, 1))
        if is_inspected := steps % INSPECTED[growth.is_coarse] == 0:
            losses = self.estimator.interpolation(trial, steps)
            resolution.interpolation = losses.sum(0)
        is_worn = False
        if is_inspected or not growth.is_coarse:
            volume_error = self._stack.head.volume_error(steps // (1 + growth.is_coarse))
            if not volume_error < 1:
                raise self.blow_up(f"the map has folded (|det ∇X - 1| = {volume_error:.3g})")
            is_rough = losses[1] > self.controller.allowed(errors.estimate.cut)
            is_worn = remapping.is_due(state, self.driver, volume_error, is_rough)
        if growth.is_coarse and is_inspected:
            room = self.controller.allowed(0.0) - losses.sum(0).max()
            if is_worn or growth.is_outgrown(
                self.driver, self.estimator, trial, room, resolution.error
            ):
                growth.move_to(growth.number + 1, self.driver, self._diffusions)
                self.estimator.noise_step = -math.inf
        if is_worn:
            self.remap()
        if self.controller.has_skipped:
            resolution.warn("a step has passed over a change in a given function. Lower dt.")
        resolution.add(errors, trial.dt)

    # Starting, starting again after a jump, and resuming

    def _prepare(self, until: float) -> None:
        state, timeline = self._state, self._timeline
        state.backend.check_alive()
        if not until > (time := state.time):
            raise InputError(f"until = {until:g} is not after the simulation's time, {time:g}.")
        if not self._has_history or timeline.jumps_at(time):
            self._forget_history()
        stop = until if math.isfinite(until) else self.controller.longest(time, until)
        for owner, track in timeline.tracks.items():
            is_news = track.survey(time, stop) and state.resolved_until is None
            peak, when = track.coming(time)
            if is_news and peak > 2 * track.peak:
                self.resolution.check([given_content(self._model, owner, track.parts, when)])

    def _forget_history(self) -> Trial:
        """Keeps only the flow of the present."""
        self._has_history = False
        self.driver.history.forget_after(-1.0)
        now = self._present(self.driver)
        if not np.isfinite(now.flow.miss).all():
            raise self.blow_up("the velocity or the force is not finite")
        self.driver.record(now.flow)
        self.controller.rates, self._integrands = now.flow.rates, self._rates_of(now.fields)
        return now

    def _present(self, driver: Driver) -> Trial:
        diffused = {diffusion.name: diffusion.present() for diffusion in self._diffusions}
        return self._new_flow(self._stack.head, diffused, self._state.time, driver=driver)

    def _rates_of(self, fields: Fields) -> dict[str, float]:
        return self._model.integrands(fields, fields.fourier)

    def _final_rates(self) -> Rates:
        """A fixed step must be stable on the grids that the run will grow to."""
        if not self.growth.is_coarse:
            return self.controller.rates
        return self._present(Driver(self._state, self.growth.levels[-1].operators)).flow.rates

    def _begin(self) -> None:
        self.growth.begin()
        level = self.growth.level
        self._stack.head = Submap(self._stack.head.layout.on(level.map_grid, level.source_grid))
        self.driver = Driver(self._state, level.operators)
        for diffusion in self._diffusions:
            diffusion.begin(level.operators.band.grid)
        self.estimator.measure_noise(self._forget_history(), self.driver, 0)
        self._state.integrals = dict.fromkeys(self._integrands, 0.0)

    def stored(self) -> dict[str, Array]:
        """What the next step depends on, beyond the state."""
        numbers = asdict(self.pace) | self.controller.rates._asdict()
        numbers |= {"level": self.growth.number, "has_history": self._has_history}
        numbers |= {f"rate_{name}": rate for name, rate in self._integrands.items()}
        stored = {name: np.array(value) for name, value in numbers.items()}
        for part in (self.sampler, self.driver, self.estimator, self.resolution, *self._diffusions):
            stored |= part.stored()
        return stored

    def _restore(self, stored: Mapping[str, Array]) -> None:
        pace, growth = self.pace, self.growth
        vars(pace).update({key: stored[key].item() for key in vars(pace) if key in stored})
        if "has_history" not in stored:  # formats 1 and 2 begin anew, on the final grids
            self.driver = Driver(self._state, growth.level.operators)
            growth.move_to(growth.number, self.driver, self._diffusions)
            pace.stride = pace.dt
            self.estimator.measure_noise(self._forget_history(), self.driver, pace.steps)
            return
        growth.number, self._has_history = int(stored["level"]), bool(stored["has_history"])
        if (rows := growth.level.operators.band.grid.shape[0]) < self._state.backend.ranks.size:
            raise InputError(f"the run's grids have only {rows} rows so far. Use fewer ranks.")
        self.driver = Driver(self._state, growth.level.operators)
        for part in (self.driver, self.estimator, self.resolution):
            part.restore(stored)
        rates = (float(stored[name]) for name in ("frequency", "doppler", "spin_up"))
        self.controller.rates = Rates(*rates, point(stored["speeds"]))  # type: ignore[call-arg]
        self._integrands = {name: float(stored[f"rate_{name}"]) for name in self._state.integrals}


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
        values, potentials = ({n: shake(v) for n, v in d.items()} for d in (values, potentials))
        moments = None if moments is None else shake(moments)
    spectra = {name: band.forward(potential) for name, potential in potentials.items()}
    for name in (name for name in diffused if not carried[name].passive):
        own, spectra[name] = diffused[name].planes[0], band.adopt(diffused[name].spectrum)
        if diffused[name].fourier.grid != band.grid:
            own = band.inverse(spectra[name])
        if shake:
            spectra[name] = band.forward(own := shake(own, is_pulled_back=False))
        values = values if carried[name].is_vector else values | {name: own}
    fields = step_fields(state.model, state.numerics, values, operators, time)
    fields.spectra |= {name: carried[name].spectrum(band, s) for name, s in spectra.items()}
    fields.squared_gradient = moments
    return fields
