"""Adds up the errors of the steps, and warns once the fields can no longer be trusted.

`refinement.py` reads its sums. After a warning, steps spend nothing more on staying resolved.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..errors import InputError, ResolutionWarning, warn
from ..grid import Array, shape_text
from ..readout.evaluation import Evaluator
from ..solver import scales, streaming
from ..solver.budget import Errors, round_off
from ..solver.content import TOO_FINE, Content, given_content
from ..solver.problem import Problem
from ..solver.state import BACKGROUND, PATTERN, SOURCE, State
from . import filaments, inspection

# The estimated relative error that brings the warning. It must come between true errors of 0.5%
# and 5%, and `benchmarks/warning.py` shows where it does.
WARNED = 0.02
INSPECTED = (4, 64)  # steps between closer looks, each of which costs about one
HEAVIEST = 50  # of the weights that they usually find: a smaller bound is not worth a look
HOPELESS = 30  # times the cut-off: diffusion that acts only there is beyond any grid in reach
BATCHELOR = 2.5  # the wavenumber at which diffusion acts, over √(strain / diffusivity)
PASSED_ON = 0.1  # a velocity's relative error, over the bound on its fields': 0.05 to 0.2 in trials
GRIDS, STEPS, ROUND_OFF = range(3)  # the causes whose errors are summed apart
NO_REMEDY = "Its filaments are as thin as the last digits of a position."
# At the start, layers grow from the walls, and no grid holds them at first. What that does fades
# with them. It is let pass for so many e-foldings of diffusion at the cut-off, unless the fluid has
# crossed this share of the box by then.
SETTLING, CROSSED = 10, 0.05


class Resolution:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._model = evaluator, evaluator.model

    @property
    def _problem(self) -> Problem:
        return self._evaluator.problem

    @property
    def holds(self) -> bool:
        return self._evaluator.state.resolved_until is None

    def observe(self, errors: Errors, faintness: Array, has_skipped: bool) -> None:
        """After a step."""
        if has_skipped and self.holds:
            self.warn("a step has passed over a change in a given function. Lower dt.")
        if not self.holds or self._is_settling():
            return
        problem, state = self._problem, self._evaluator.state
        tally, aliased = state.tally, state.dt * state.scales.harm(state.noise.aliased)
        bounds = np.array([errors.map, np.maximum(errors.grid - aliased / faintness, 0)])
        if is_due := state.is_due(*INSPECTED):
            tally = replace(tally, diffusion=inspection.diffusion_losses(problem, state))
        is_felt = [state.steps * max(own) > WARNED / HEAVIEST for own in bounds.tolist()]
        by_grids = (tally.weights * bounds).sum(0)
        if (is_due and any(is_felt)) or by_grids.max() > WARNED / 4:
            weights = inspection.weights(problem, state, with_maps=is_felt[inspection.MAP])
            tally, by_grids = replace(tally, weights=weights), (weights * bounds).sum(0)
        by_grids += (aliased + tally.diffusion + errors.fronts) / faintness
        if any(moved.dropped for moved in state.flows.values()):
            by_grids += self._lost_echoes(state)
        in_time = errors.time
        if self._model.is_regional:  # these too lie where the flow is rough
            in_time = in_time * np.broadcast_to(tally.weights, bounds.shape)[inspection.GRID]
        added = np.array([by_grids, in_time, self._rounding(state) / faintness])
        if state.scales.filaments:
            added = filaments.excess(problem, state) * (added + self._of_tracers(state))
        sums = tally.sums * self._fading(state) + np.where(state.scales.is_noise, 0, added)
        sums[GRIDS] = np.maximum(sums[GRIDS], self._of_layers(state))
        tally = replace(tally, sums=sums, sizes=state.scales.sizes[:, PATTERN])
        self._evaluator.state = state.changed(tally=tally)
        if sums.sum(0).max() > WARNED:
            row = int(sums.sum(0).argmax())
            self._warn_of(list(self._model.carried)[row], int(sums[:, row].argmax()))

    def check_start(self) -> None:
        self.check(self._problem.contents)
        self._check_diffusion()
        self._check_series()

    def check(self, contents: Iterable[Content]) -> None:
        """Names what the user gave and the grids cannot hold."""
        for content in contents:
            transport = self._problem.transports[content.flow]
            numerics = transport.numerics
            grid = transport.domain.nodes(numerics.velocity_grid)
            share = content.lost(grid, numerics.filter, transport.cutoffs)
            if self.holds and share > TOO_FINE:
                self.warn(
                    f"{content.name} is too fine for the grids: {share:.0%} of it is lost to the "
                    f"cut-off, or between the nodes. Coarsen it, or raise --map-grid above "
                    f"{shape_text(self._problem.numerics.map_grid)}."
                )

    def check_given(self, owner: str | None, time: float) -> None:
        """A function of time, where it is strongest. A pulse shows nothing of itself at t = 0."""
        parts = self._model.catalogue.given_by_field.get(owner, [])
        if parts and self.holds:
            self.check([given_content(self._model, owner, parts, time)])
        try:
            for check in (check for part in parts if self.holds for check in part.checks):
                check(time)
        except InputError as error:
            self.warn(f"a function of time is found to be unfit: {error}")

    def warn(self, trouble: str) -> None:
        state = self._evaluator.state
        if self.holds:
            self._evaluator.state = state.changed(resolved_until=state.time)
        warn(f"at {self._model.clock.text(state.time)} {trouble}", ResolutionWarning)

    def _is_settling(self) -> bool:
        state, model = self._evaluator.state, self._model
        if not model.domain.walls or state.time * state.rates.boxes > CROSSED:
            return False
        cutoff = min(
            self._evaluator.first_problem.first.cutoffs[axis] for axis in model.domain.walls
        )
        diffusivities = (model.carried[name].diffusivity for name in model.catalogue.active)
        return any(0 < state.time * own * cutoff**2 < SETTLING for own in diffusivities)

    def _of_layers(self, state: State) -> Array:
        """A boundary layer is made anew all the time, so its error does not add up."""
        doubts = {
            n: own.doubt for moved in state.flows.values() for n, own in moved.diffusing.items()
        }
        errors = np.array([doubts.get(name, 0.0) for name in self._model.carried])
        return np.where(state.scales.is_noise, 0, errors / state.scales.yardsticks[:, PATTERN])

    def _lost_echoes(self, state: State) -> Array:
        lost = np.zeros(len(self._model.carried))
        for flow, transport in self._problem.transports.items():
            for row in transport.rows.values():
                speeds = state.scales.flow[row, PATTERN, :SOURCE]
                lost[row] = state.dt * streaming.lost_echo(transport, state.flows[flow], speeds)
        return np.asarray(lost / state.scales.yardsticks[:, PATTERN])

    def _of_tracers(self, state: State) -> Array:
        """[cause, field]: what only a frozen tracer grows fine enough to feel. The error that steps
        have left in the flow goes on misplacing it. Each step rounds off the head, and each new
        submap the positions."""
        problem, found = self._problem, np.zeros((3, len(self._model.carried)))
        is_active = [not field.passive for field in self._model.carried.values()]
        in_flow = np.broadcast_to(state.tally.sums, found.shape)[STEPS, is_active].max(initial=0)
        for name in state.scales.filaments:
            transport = problem.transport_of(name)
            row, head = transport.rows[name], state.flows[transport.name].stack.head
            rate = (state.scales.wavenumbers[row] * state.scales.flow[row, :, :SOURCE]).sum()
            found[STEPS, row] = rate * state.dt * PASSED_ON * in_flow
            rounded = rate * (state.time - head.start) / 2
            if head.start == state.time:
                rounded = state.scales.wavenumbers[row, PATTERN] @ transport.domain.size
            found[ROUND_OFF, row] = rounded * problem.backend.epsilon
        return found

    def _rounding(self, state: State) -> Array:
        """A step's share of a random walk. In f64, a field that is so faint counts as none."""
        problem, epsilon = self._problem, self._problem.backend.epsilon
        if problem.backend.precision == "f64":
            return np.zeros(len(state.scales.sizes))
        passed = state.dt * state.scales.harm(round_off(problem, state))
        # A field's last digit is that of its background.
        sizes = state.scales.sizes
        digit = epsilon * sizes[:, BACKGROUND] / state.scales.yardsticks[:, PATTERN]
        return np.asarray((passed + digit) * math.sqrt(state.dt / state.time) / 2)

    def _fading(self, state: State) -> Array:
        """[cause, field]: a relative error fades only as far as it does so faster than its field.
        What the cut-off does to a field is as fine as the cut-off, and diffuses accordingly."""
        problem, known = self._problem, state.scales
        if not any(field.diffuses or field.damping for field in self._model.carried.values()):
            return scales.ONE
        shrinking = np.maximum(1, state.tally.sizes / known.yardsticks[:, PATTERN])
        fine, own = (
            scales.fading(problem, known, state.dt, k)[:, PATTERN]
            for k in (min(problem.first.cutoffs), None)
        )
        return np.minimum(1, np.array([fine, own, fine]) * shrinking)

    def _warn_of(self, name: str, cause: int) -> None:
        if cause == STEPS:
            reason, remedy = "the steps are too long", "Lower the tolerance, dt or wave_cfl."
        elif cause == ROUND_OFF:
            reason = "round-off has built up"
            is_single = self._problem.backend.precision == "f32"
            remedy = "Use --precision f64, or a larger perturbation." if is_single else NO_REMEDY
        elif self._model.carried[name].is_closed:
            reason = "the cascade has reached the cut-off, where the closure takes it"
            remedy = "To check the large eddies, compare with a run on a finer --map-grid."
        else:
            reason, remedy = "the flow has outgrown the resolution", self._finer(name)
        name = judge.name if (judge := self._model.carried[name].judge) else name
        name = "the map from the start" if name in self._model.catalogue.unmeasured else name
        self.warn(f"{reason}: {name} may be off by 1% or more from here on. {remedy}")

    def _finer(self, name: str) -> str:
        flag, shape = "--map-grid", self._problem.numerics.map_grid
        moved = self._evaluator.state.flows[self._problem.transport_of(name).name]
        if self._model.carried[name].passive and name in moved.diffusing:
            flag, shape = "--tracer-grid", moved.diffusing[name].table.grid.cells
        return (
            f"To resolve it for longer, raise {flag} above {shape_text(shape)}. "
            "`taichi-cmm verify` measures the error."
        )

    def _check_series(self) -> None:
        """Its splines bend at each of its nodes, and turn within a cell at a coast."""
        cells, numerics = np.array(self._model.data_cells()), self._problem.numerics
        needed = cells * (2 if self._model.coast else 1)
        if len(cells) and (np.minimum(numerics.map_grid, numerics.velocity_grid) < needed).any():
            self.warn(
                "the flow's data is too fine for the grids. Raise --map-grid to "
                f"{shape_text(tuple((needed + needed % 2).tolist()))}, or choose a smaller domain."
            )

    def _check_diffusion(self) -> None:
        """Says at the start if a coefficient could only ever be as good as none."""
        state = self._evaluator.state
        for name, field in self._model.catalogue.diffusing.items():
            if field.is_closed or field.hyperdiffusivity or field.passive:
                continue
            transport = self._problem.transport_of(name)
            band = transport.levels[state.level].operators.band
            strain = band.norm(band.k * state.past[0].flows[transport.name].velocity)
            needed = BATCHELOR * (strain / field.diffusivity) ** 0.5
            if (factor := needed / max(transport.cutoffs)) > HOPELESS:
                cells = 64 * int(factor * max(self._problem.numerics.map_grid) / 64 + 1)
                warn(
                    f"a diffusivity of {field.diffusivity:g} for {name} is far too small for the "
                    f"grid: it acts at k = {needed:.3g}, which needs --map-grid {cells}. With "
                    "a coefficient of 0 the field is frozen in, and needs no such grid.",
                    ResolutionWarning,
                )
