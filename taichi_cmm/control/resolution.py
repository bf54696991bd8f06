"""Adds up the errors of the steps, and warns once the fields can no longer be trusted."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError, ResolutionWarning, warn
from ..grid import Array, shape_text
from ..solver.content import Content, given_content
from ..solver.state import State
from .estimator import Errors
from .gauge import Gauge

# The estimated relative error that brings the warning. It must come between true errors of 0.5%
# and 5%, and `benchmarks/warning.py` shows where it does.
WARNED = 0.02
HOPELESS = 30  # times the cut-off: diffusion that acts only there is beyond any grid in reach
BATCHELOR = 2.5  # the wavenumber at which diffusion acts, over √(strain / diffusivity)
AT_WALLS = (
    " A field that jumps to zero on a wall, as a shear flow's vorticity does, counts as that fine. "
    "It is then rough only next to the wall."
)


class Resolution:
    def __init__(self, state: State, gauge: Gauge) -> None:
        self._state, self._model, self._gauge = state, state.model, gauge
        # For each field: its errors so far, and what interpolation adds in a step
        zeros = np.zeros((4, len(state.model.carried)))
        self.by_grids, self.by_steps, self.by_round_off, self.interpolation = zeros
        self.sizes = gauge.reading.sizes

    @property
    def sums(self) -> Array:
        return np.array([self.by_grids, self.by_steps, self.by_round_off])

    @property
    def error(self) -> float:
        """The estimated relative error of the field that is worst off."""
        return float(self.sums.sum(0).max())

    @property
    def holds(self) -> bool:
        return self._state.resolved_until is None

    def add(self, errors: Errors, dt: float) -> None:
        state, gauge, carried = self._state, self._gauge, self._model.carried
        # What the cut-off does to a field is as fine as the cut-off, and diffuses accordingly.
        finest, squares = min(state.cutoff, 1e150) ** 2, (errors.reading.wavenumbers**2).sum(1)
        # A relative error fades only as far as it does so faster than its field.
        shrinking = np.maximum(1, errors.reading.share(self.sizes))
        fine, own = (np.minimum(1, gauge.fading(k2, dt) * shrinking) for k2 in (finest, squares))
        self.sizes = errors.reading.sizes
        self.by_grids = self.by_grids * fine + (errors.cut + errors.aliased + self.interpolation)
        self.by_steps = self.by_steps * own + errors.stepping
        self.by_round_off = self.by_round_off * fine + errors.rounding
        if self.holds and self.error > WARNED:
            row = int(self.sums.sum(0).argmax())
            name = list(carried)[row]
            cause, remedy = [
                ("the flow has outgrown the resolution", self._finer(name)),
                ("the steps are too long", "Lower dt, wave_cfl or the tolerance."),
                ("round-off has built up", "Use --precision f64, or a larger perturbation."),
            ][self.sums[:, row].argmax()]
            if carried[name].is_closed and not self.sums[:, row].argmax():
                cause = "the cascade has reached the cut-off, where the closure takes it"
                remedy = "To check the large eddies, compare with a run on a finer --map-grid."
            self.warn(f"{cause}: {name} may be off by 1% or more from here on. {remedy}")

    def check(self, contents: Iterable[Content]) -> None:
        """Names what the user gave and the grids cannot hold."""
        numerics = self._state.numerics
        grid = self._model.domain.unfolded(numerics.velocity_grid)
        for content in contents:
            share = content.lost(grid, numerics.filter, self._state.cutoffs)
            if self.holds and share > WARNED:
                self.warn(
                    f"{content.name} is too fine for the grids: {share:.0%} of it is lost to the "
                    f"cut-off, or between the nodes. Coarsen it, or raise --map-grid above "
                    f"{shape_text(numerics.map_grid)}.{AT_WALLS * bool(grid.mirrors)}"
                )

    def check_given(self, owner: str | None, time: float) -> None:
        """A function of time, where it is strongest. A pulse shows nothing of itself at t = 0."""
        parts = self._model.given_by_field.get(owner, [])
        if parts and self.holds:
            self.check([given_content(self._model, owner, parts, time)])
        try:
            for check in (check for part in parts if self.holds for check in part.checks):
                check(time)
        except InputError as error:
            self.warn(f"a function of time is found to be unfit: {error}")

    def check_diffusion(self, strain: float) -> None:
        """Says at the start if a coefficient could only ever be as good as none."""
        for name, field in self._model.diffusing_fields.items():
            if field.is_closed or field.hyperdiffusivity:
                continue
            needed = BATCHELOR * (strain / field.diffusivity) ** 0.5
            if not field.passive and (factor := needed / max(self._state.cutoffs)) > HOPELESS:
                cells = 64 * int(factor * max(self._state.numerics.map_grid) / 64 + 1)
                warn(
                    f"a diffusivity of {field.diffusivity:g} for {name} is far too small for the "
                    f"grid: it acts at k = {needed:.3g}, which needs --map-grid {cells}. With "
                    "a coefficient of 0 the field is frozen in, and needs no such grid.",
                    ResolutionWarning,
                )

    def warn(self, trouble: str) -> None:
        state = self._state
        state.resolved_until = state.time if self.holds else state.resolved_until
        warn(f"at t = {state.time:g} {trouble}", ResolutionWarning)

    def _finer(self, name: str) -> str:
        flag, shape = "--map-grid", self._state.numerics.map_grid
        if name in self._model.tracers and (field := self._state.diffusing.get(name)):
            flag, shape = "--tracer-grid", field.table.grid.cells
        return (
            f"To resolve it for longer, raise {flag} above {shape_text(shape)}. "
            "`taichi-cmm verify` measures the error."
        )
