"""Moves a run to finer grids, before its own add as much error as the tolerance allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..grid import point
from ..solver.scheme import Scheme, Trial
from ..solver.state import State
from ..spectral.filters import spline_loss
from .estimator import Errors, Estimator
from .levels import Level
from .noise import IN_MISS
from .resolution import Resolution
from .time_step import per

OUTER = 0.75  # of a level's modes: the ones beyond stand in for what it drops
# What coarse samples alias, over the run's estimated error, as measured on current sheets: on the
# map's grid, and on a coarser one
ALIASED = (0.004, 0.02)
LEAN = 5  # the cut-off's harm over the spline's: about 1 for single waves, and 8 for sheets


@dataclass
class Growth:
    levels: list[Level]
    number: int  # of the present one
    faintest: float  # of the modes that the user gave, beside the strongest
    state: State
    scheme: Scheme
    estimator: Estimator
    resolution: Resolution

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
        self, trial: Trial, errors: Errors, allowed: Callable[[float], float], needs_remap: bool
    ) -> None:
        """Moves up, if it is time to."""
        estimator, resolution = self.estimator, self.resolution
        driver, cut = self.scheme.driver, errors.cut.max()
        is_outgrown, harm = needs_remap or errors.aliased.max() > allowed(cut), 0.0
        if self.has_whole_map:
            aliased = resolution.error * ALIASED[self.level.is_lean]
            is_outgrown |= aliased > self.state.numerics.tolerance
        else:
            band, now = driver.operators.band, trial.flow.spectra
            loss = spline_loss(band.wavevector, driver.operators.velocity_grid, degree=3)
            harm = trial.dt * estimator.relative(driver.measure(now.each(loss.__mul__))).max()
            is_outgrown |= harm > allowed(0.0) - resolution.interpolation.max()
            is_outgrown = is_outgrown or self._has_tail(trial)
        if is_outgrown:
            self.number += 1
            # A lean level keeps the flow's spline, whose error beats against the finer map. That
            # is harmless only where the cut-off does far more.
            self.number += self.level.is_lean and bool(LEAN * harm > cut)
            self.refine()
            estimator.noise.forget()
            resolution.interpolation = 0 * resolution.interpolation

    def refine(self) -> None:
        """Moves all that a step uses to the grids of the present level."""
        level, stack = self.level, self.state.stack
        if (layout := stack.head.layout.on(level.map_grid, level.source_grid)) != stack.head.layout:
            stack.head = stack.head.refined(layout)
        self.scheme.driver.refine(level.operators)
        for diffusion in self.scheme.diffusions:
            if diffusion.name in self.state.model.active:
                diffusion.refine(level.operators.band.grid)

    def _has_tail(self, trial: Trial) -> bool:
        driver, round_off = self.scheme.driver, self.estimator.noise.round_off
        operators, tolerance = driver.operators, self.state.numerics.tolerance
        band, (now, before) = operators.band, (driver.past[t] for t in driver.flows.times[:2])
        # The change of the vorticity, and the sources, which are changes, show the faintest motion.
        gained = now.velocity - before.velocity
        changes = now._replace(velocity=band.k / band.grid.nyquist * gained)
        outer = band.ratio(point(OUTER * np.array(operators.reach))) > 1
        tails = driver.measure(changes.each(outer.__mul__)) - IN_MISS * round_off
        sizes = driver.measure(changes)
        sizes[: band.grid.dimension] = np.linalg.norm(sizes[: band.grid.dimension])
        # A faint seed may grow to be the answer, so its tail must show beside the other changes.
        # It changes at the flow's own rate at least, and is met at ten tolerances of that.
        rates, side = trial.flow.rates, max(band.grid.size)
        speed = max(*rates.speeds, rates.frequency / operators.wavenumber)
        change = band.norm(gained)
        seeds = 10 * self.faintest * trial.dt * speed**2 * 2 * math.pi / side
        return bool((tails > tolerance * min(1, per(seeds, change)) * sizes).any())
