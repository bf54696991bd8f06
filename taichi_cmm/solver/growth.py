"""A smooth flow needs no fine grid. A run starts on a coarse one, and grows to its own.

All levels have the filters of the last, so all solve the same equations. A level is left before it
adds as much error to a step as the tolerance allows.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..grid import Array, Grid, point
from ..maps.submap import Submap
from ..spectral.filters import spline_loss
from ..spectral.operators import Operators
from .content import CLEAR_OF_ROUND_OFF, Content
from .driver import Driver
from .estimator import Errors, Estimator
from .noise import IN_MISS
from .resolution import Resolution
from .scheme import Scheme, Trial
from .state import State
from .time_step import per

SCALES = (1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)  # of the map grid; the other grids are then no finer
SMALLEST = 24  # cells of a side; a step on fewer is no quicker
REACH = 0.71  # of a coarse grid's highest wavenumber: the modes that it keeps, as the last does
OUTER = 0.75  # of those: the ones beyond stand in for what it drops
# What coarse samples alias, over the run's estimated error, as measured on current sheets: on the
# map's grid, and on a coarser one
ALIASED = (0.004, 0.02)
LEAN = 5  # the cut-off's harm over the spline's: about 1 for single waves, and 8 for sheets


class Level(NamedTuple):
    map_grid: Grid
    source_grid: Grid
    operators: Operators  # has the sample and velocity grids

    @property
    def rows(self) -> int:
        return self.operators.band.grid.shape[0]

    @property
    def is_lean(self) -> bool:
        """Whether the flow is on a coarser grid than the map."""
        return (
            self.operators.band.grid.points < self.map_grid.points and not self.operators.is_final
        )

    @property
    def cost(self) -> float:
        """Of a step, roughly, in that of one node of the map."""
        return 30_000 + self.map_grid.points + self.operators.band.grid.points / 2


class Growth:
    def __init__(self, state: State, given: Sequence[Content], number: int | None) -> None:
        self._state, self.levels = state, _levels(state)
        self._faintest = min((content.faintest for content in given), default=1.0)
        self.number = self._first(given) if number is None else number % len(self.levels)
        if number is None:
            layout = state.stack.head.layout
            state.stack.head = Submap(layout.on(self.level.map_grid, self.level.source_grid))
        if (rows := self.level.rows) < state.backend.ranks.size and self.is_coarse:
            raise InputError(f"the run's grids have only {rows} rows so far. Use fewer ranks.")

    @property
    def level(self) -> Level:
        return self.levels[self.number]

    @property
    def is_coarse(self) -> bool:
        return self.number < len(self.levels) - 1

    @property
    def has_whole_map(self) -> bool:
        return self.level.map_grid == self.levels[-1].map_grid

    def review(
        self,
        trial: Trial,
        errors: Errors,
        allowed: Callable[[float], float],
        needs_remap: bool,
        parts: tuple[Scheme, Estimator, Resolution],
    ) -> None:
        """Moves up, if it is time to."""
        scheme, estimator, resolution = parts
        driver, cut = scheme.driver, errors.cut.max()
        is_outgrown, harm = needs_remap or errors.aliased.max() > allowed(cut), 0.0
        if self.has_whole_map:
            aliased = resolution.error * ALIASED[self.level.is_lean]
            is_outgrown |= aliased > self._state.numerics.tolerance
        else:
            band, now = driver.operators.band, trial.flow.spectra
            loss = spline_loss(band.wavevector, driver.operators.velocity_grid, degree=3)
            harm = trial.dt * estimator.relative(driver.measure(now.each(loss.__mul__))).max()
            is_outgrown |= harm > allowed(0.0) - resolution.interpolation.max()
            is_outgrown = is_outgrown or self._has_tail(driver, estimator, trial)
        if is_outgrown:
            self.number += 1
            # A lean level keeps the flow's spline, whose error beats against the finer map. That
            # is harmless only where the cut-off does far more.
            self.number += self.level.is_lean and bool(LEAN * harm > cut)
            self.refine(scheme)
            estimator.noise.forget()
            resolution.interpolation = 0 * resolution.interpolation

    def refine(self, scheme: Scheme) -> None:
        """Moves all that a step uses to the grids of the present level."""
        level, stack = self.level, self._state.stack
        if (layout := stack.head.layout.on(level.map_grid, level.source_grid)) != stack.head.layout:
            stack.head = stack.head.refined(layout)
        scheme.driver.refine(level.operators)
        for diffusion in scheme.diffusions:
            if diffusion.name in self._state.model.active:
                diffusion.refine(level.operators.band.grid)

    def _first(self, given: Sequence[Content]) -> int:
        """The first level that holds every mode that the user gave, however faint, so well that
        a wave can turn for ten radians within the tolerance."""
        for number, level in enumerate(self.levels if self._faintest > CLEAR_OF_ROUND_OFF else ()):
            losses = (
                spline_loss(c.k, level.operators.velocity_grid, 3).max(initial=0) for c in given
            )
            is_held = max(losses, default=0) <= self._state.numerics.tolerance / 10
            if is_held and level.rows >= self._state.backend.ranks.size:
                return number
        return len(self.levels) - 1

    def _has_tail(self, driver: Driver, estimator: Estimator, trial: Trial) -> bool:
        operators, tolerance = driver.operators, self._state.numerics.tolerance
        band, (now, before) = operators.band, (driver.past[t] for t in driver.flows.times[:2])
        # The change of the vorticity, and the sources, which are changes, show the faintest motion.
        gained = now.velocity - before.velocity
        changes = now._replace(velocity=band.k / band.grid.nyquist * gained)
        outer = band.ratio(point(OUTER * np.array(operators.reach))) > 1
        tails = driver.measure(changes.each(outer.__mul__)) - IN_MISS * estimator.noise.round_off
        sizes = driver.measure(changes)
        sizes[: band.grid.dimension] = np.linalg.norm(sizes[: band.grid.dimension])
        # A faint seed may grow to be the answer, so its tail must show beside the other changes.
        # It changes at the flow's own rate at least, and is met at ten tolerances of that.
        rates, side = trial.flow.rates, max(band.grid.size)
        speed = max(*rates.speeds, rates.frequency / operators.wavenumber)
        change = band.norm(gained)
        seeds = 10 * self._faintest * trial.dt * speed**2 * 2 * math.pi / side
        return bool((tails > tolerance * min(1, per(seeds, change)) * sizes).any())


def _levels(state: State) -> list[Level]:
    """From coarse to fine. No grid of one is finer than that of the next."""
    numerics, domain, backend = state.numerics, state.model.domain, state.backend
    whole, sources = domain.grid(numerics.map_grid), domain.grid(numerics.source_grid)
    filters, final = (
        (numerics.filter, numerics.cutoffs(domain)),
        numerics.operators(domain, backend),
    )
    finest = np.min([numerics.source_grid, numerics.sample_grid, numerics.velocity_grid], 0)
    least = np.minimum(whole.shape, SMALLEST)
    shapes = (np.maximum(whole.refined(scale).shape, least) for scale in SCALES if numerics.grow)
    grids = [domain.grid(s) for s in dict.fromkeys(tuple(shape.tolist()) for shape in shapes)]

    def level(grid: Grid, samples: Grid, reach: float) -> Level:
        operators = Operators(
            samples, samples, *filters, samples.wavenumbers(reach), backend.dtype, backend.ranks
        )
        gain = _spline_gain(operators, final.velocity_grid) / _spline_gain(operators, samples)
        operators.velocity_filter *= gain
        operators.source_filter *= gain
        return Level(grid, grid, operators)

    levels = [level(grid, grid, REACH) for grid in grids[:-1] if (grid.shape <= finest).all()]
    if grids and (whole.shape <= finest).all() and whole.shape != numerics.sample_grid:
        # The samples grow last, from any grid that holds all that the filters pass.
        holding = [grid for grid in grids[:-1] if np.less(final.reach, grid.wavenumbers()).all()]
        levels += [level(whole, samples, 1) for samples in (*holding[-1:], whole)]
    return [*levels, Level(whole, sources, final)]


def _spline_gain(operators: Operators, grid: Grid) -> Array:
    """What the flow's cubic spline on a grid keeps of each mode; a coarse grid makes up for it."""
    phases = (k * h for k, h in zip(operators.band.wavevector, grid.spacing, strict=True))
    return np.asarray(
        math.prod(np.sinc(p / (2 * np.pi)) ** 4 * 3 / (2 + np.cos(p)) for p in phases)
    )
