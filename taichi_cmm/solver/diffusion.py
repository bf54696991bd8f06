"""A diffusing field: carried through each step's own map, then diffused implicitly.

Its diffusion G, accumulated along the characteristics, obeys the third-order backward
differentiation formula. So G's first two divided differences in time travel with the field, and
the implicit part is a division in Fourier space. No step is too long for it.
"""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import ResolutionWarning
from ..grid import Array, Grid
from ..inputs import samples
from ..maps.basis import QUINTIC
from ..maps.submap import Submap
from ..maps.table import Table
from ..spectral import biot_savart
from ..spectral.fourier import Fourier
from .pullback import Pullback
from .state import State

DECAY_PER_STEP = 0.05  # of what changes fastest; the error in an e-folding is its cube over 4
FORGOTTEN = 1e-3  # of a field's largest size: what is smaller needs no relative accuracy
BATCHELOR = 2.5  # the wavenumber that must be resolved, over √(strain / diffusivity)
# A tracer's own grid grows when this much of its amplitude lies beyond this share of its modes.
TAIL, OUTER, GROWTH = 1e-4, 0.55, 1.5
SHARP, LARGEST = {2: 512, 3: 96}, {2: 2048, 3: 256}  # its cells for sharp data, and at most


class Diffused(NamedTuple):
    planes: Array  # the field and G's two differences, on this rank's rows; of a vector, potentials
    spectrum: Array
    rate: float  # at which G changes


class Diffusion:
    def __init__(
        self, state: State, pullback: Pullback, name: str, stored: Mapping[str, Array] | None
    ) -> None:
        self._state, self._pullback, self.name = state, pullback, name
        self._carried = state.model.carried[name]
        self._most = max(LARGEST[state.model.dimension], *state.numerics.sample_grid)
        self._steps = [0.0, 0.0]  # the last two
        self._largest = self._tail = self._rate = 0.0
        self._has_warned = False
        self.latest: Diffused
        if stored is not None:
            self._use(state.table_of(stored[f"carried_{name}"]))
            *numbers, self._has_warned = stored[f"pace_{name}"].tolist()
            *self._steps, self._largest, self._tail, self._rate = numbers

    @property
    def step_limit(self) -> float:
        limit = DECAY_PER_STEP / self._rate if self._rate else math.inf
        return max(limit, self._steps[0] / 2)

    def stored(self) -> dict[str, Array]:
        pace = np.array([*self._steps, self._largest, self._tail, self._rate, self._has_warned])
        return {f"carried_{self.name}": self._table.coefficients(), f"pace_{self.name}": pace}

    def start(self, sample_grid: Grid, dt: float = 0.0) -> None:
        """From the initial data, with as much of its rate of decay as a step of `dt` can follow."""
        state, initial = self._state, self._carried.initial
        given = samples.transform(initial, state.model.domain)
        whole = self._gauged(given, given.forward(initial))
        grid = self._first_grid(given, whole) if self._carried.passive else sample_grid
        self._use(Table(state.backend, QUINTIC, grid, 3 * self._carried.width))
        fourier, spectrum = self.fourier, self.fourier.share(whole)
        decay = self._decay / (1 + (self._decay * dt) ** 4) ** 0.25
        parts = spectrum, -decay * spectrum, 0 * spectrum
        planes = np.array([fourier.inverse(part) for part in parts])
        self._largest = self._size(spectrum)
        third = fourier.norm(self._decay.astype(float) ** 3 * spectrum)
        self._rate = (third / self._largest) ** (1 / 3) if self._largest else 0.0
        self._tail = fourier.tail(spectrum, OUTER * grid.nyquist, state.backend.dtype)
        self.latest = Diffused(planes, spectrum, self._rate)
        self._keep(planes)

    def advanced(self, step: Submap, dt: float) -> Diffused:
        fourier = self.fourier
        shape, components = fourier.grid.shape_of(fourier.rows), (3,) * self._carried.is_vector
        planes = np.empty((3, *components, *shape), self._decay.dtype)
        flat = planes.reshape(self._table.components, *shape)
        self._pullback.compose(step, self._table, [self.name], fourier.grid, flat, copies=3)
        moved, first, second = planes
        two, three = dt + self._steps[0], dt + sum(self._steps)
        cubic = dt / three if self._steps[0] else 0.0  # the first step is the trapezoidal rule
        weight = 1 + dt / two + cubic  # G' = weight * (its new difference) - known
        known = (weight - 1) * first + cubic * two * second
        spectrum = fourier.forward(moved + dt / weight * known) / (1 + dt / weight * self._decay)
        spectrum = self._gauged(fourier, spectrum)
        new_first = (fourier.inverse(-self._decay * spectrum) + known) / weight
        new_second = (new_first - first) / two
        third = math.sqrt(fourier.mean((new_second - second) ** 2)) * 6 / three
        size = max(self._size(spectrum), FORGOTTEN * self._largest)
        planes[0], planes[1], planes[2] = fourier.inverse(spectrum), new_first, new_second
        rate = (third / size) ** (1 / 3) if size and self._steps[0] else self._rate
        return Diffused(planes, spectrum, rate)

    def accept(self, diffused: Diffused, dt: float) -> None:
        self._keep(diffused.planes)
        self.latest, self._rate, self._steps = diffused, diffused.rate, [dt, self._steps[0]]
        size = self._size(diffused.spectrum)
        self._largest = max(self._largest, size)
        if self._carried.passive and not self._state.numerics.tracer_grid:
            grid, before = self.fourier.grid, self._tail
            self._tail = self.fourier.tail(
                diffused.spectrum, OUTER * grid.nyquist, self._decay.dtype
            )
            matters = size > FORGOTTEN * self._largest
            if self._tail > max(TAIL, before) and matters and (finer := self._finer(grid)):
                self.refine(finer)
                self._tail = 0.0

    def refine(self, grid: Grid) -> None:
        self._use(self._table.refined(grid))

    def check_grid(self, strain: float) -> None:
        """Warn, once, if stretching at this rate makes scales that the grid does not hold."""
        state, carried, numerics = self._state, self._carried, self._state.numerics
        needed = BATCHELOR * math.sqrt(strain / carried.diffusivity)
        if carried.passive:
            cells = max(numerics.tracer_grid or (self._most,))
            flag, held = "--tracer-grid", OUTER * math.pi * cells / max(state.model.size)
        else:
            flag, cells, held = "--map-grid", max(numerics.map_grid), state.cutoff
        if needed > held and not self._has_warned:
            self._has_warned, unit = True, 64 if state.model.dimension == 2 else 16
            warnings.warn(
                f"at t = {state.time:g}, a diffusivity of {carried.diffusivity:g} for {self.name} "
                f"is too small for the grid: it acts at k = {needed:.3g}, and the grid resolves "
                f"{held:.3g}. That needs {flag} {unit * math.ceil(cells * needed / held / unit)}. "
                "With a coefficient of 0 the field is frozen in, and needs no such grid.",
                ResolutionWarning,
                stacklevel=2,
            )

    def _use(self, table: Table) -> None:
        backend, carried = self._state.backend, self._carried
        self._table = self._state.diffusing[self.name] = table
        self.fourier = Fourier(table.grid, dtype=backend.dtype, ranks=backend.ranks)
        self._decay = carried.diffusivity * self.fourier.k**2 + carried.damping

    def _keep(self, planes: Array) -> None:
        shape = self.fourier.grid.shape_of(self.fourier.rows)
        self._table.set_values(planes.reshape(self._table.components, *shape))

    def _gauged(self, fourier: Fourier, spectrum: Array) -> Array:
        """A potential's gradient part means nothing, and would only grow."""
        return biot_savart.solenoidal(fourier, spectrum) if self._carried.is_vector else spectrum

    def _size(self, spectrum: Array) -> float:
        return self.fourier.norm(spectrum * (self._decay > 0))

    def _first_grid(self, given: Fourier, spectrum: Array) -> Grid:
        """The first that holds the data. Sharp edges fit none, and soon diffuse."""
        numerics, domain = self._state.numerics, self._state.model.domain
        if numerics.tracer_grid:
            return domain.grid(numerics.tracer_grid)
        grid: Grid | None = domain.grid(numerics.map_grid)
        while grid is not None:
            if given.tail(spectrum, OUTER * grid.nyquist) <= TAIL:
                return grid
            grid = self._finer(grid)
        return domain.grid(max(SHARP[domain.dimension], *numerics.sample_grid))

    def _finer(self, grid: Grid) -> Grid | None:
        steps = (n for power in range(3, 13) for n in (2**power, int(GROWTH * 2**power)))
        larger = next((n for n in steps if 1.2 * max(grid.shape) < n <= self._most), None)
        return None if larger is None else self._state.model.domain.grid(larger)
