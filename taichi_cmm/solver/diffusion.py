"""A diffusing field: carried through each step's own map, then diffused implicitly.

Its diffusion G, accumulated along the characteristics, obeys the third-order backward
differentiation formula. So G's first two divided differences in time travel with the field, and
the implicit part is a division in Fourier space. No step is too long for it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..device.split import Stored
from ..grid import Array, Grid
from ..inputs import samples
from ..maps.basis import QUINTIC
from ..maps.submap import Submap
from ..maps.table import Table
from ..spectral import biot_savart, mirror
from ..spectral.fourier import Fourier
from .pullback import Pullback
from .sampler import ROUNDINGS
from .state import State

# A tracer's own grid grows when this much of its amplitude lies beyond this share of its modes,
# where a step then loses 3e-7 of it. It stops growing once it has faded to the third share.
TAIL, OUTER, FADED = 1e-4, 0.55, 1e-3
SHORT = 0.4  # of the last step: over less, the field's change is too near round-off to tell G's
SHARP, LARGEST = {2: 512, 3: 96}, {2: 2048, 3: 256}  # its cells a side for sharp data, and at most


class Diffused(NamedTuple):
    planes: Array  # the field and G's two differences, on this rank's rows; of a vector, potentials
    spectrum: Array
    fourier: Fourier
    error: float = 0.0  # the root mean square of what the step's length has added to the field


class Diffusion:
    def __init__(self, state: State, pullback: Pullback, name: str) -> None:
        self._state, self._pullback, self.name = state, pullback, name
        self.field, self._carried = state.diffusing[name], state.model.carried[name]
        self.last_dt = self.dt_before = 0.0
        self.largest = self.tail = 0.0  # of a tracer: its size so far, and its finest modes' share

    def load(self, stored: Stored) -> None:
        self._use(self._state.table_of(stored))

    def begin(self, sample_grid: Grid) -> None:
        """From the initial data."""
        state, initial = self._state, self._carried.initial
        given = samples.transform(initial, state.model.domain)
        whole = self._gauged(given, given.forward(initial))
        grid = self._first_grid(given, whole) if self._carried.passive else sample_grid
        self._use(Table(state.backend, QUINTIC, grid, 3 * self._carried.width))
        spectrum = self.fourier.share(whole)
        self.largest, self.tail = self._size(spectrum), self._tail_of(spectrum)
        self._keep(np.multiply.outer([1, 0, 0], self.fourier.inverse(spectrum)))

    def present(self) -> Diffused:
        """The field as it is now, from which `restart` sets out."""
        parts = self.field.table.spectra()[1][: self._carried.width]
        self._origin = self.fourier.adopt(parts if len(parts) > 1 else parts[0])
        return Diffused(self.fourier.inverse(self._origin)[None], self._origin, self.fourier)

    def restart(self, dt: float) -> None:
        """Without a past, and with as much of its rate of decay as a step of `dt` can follow."""
        decay = self._decay / np.hypot(1, np.minimum(self._decay * dt, 1e15) ** 2) ** 0.5
        parts = self._origin, -decay * self._origin, 0 * self._origin
        self.last_dt = self.dt_before = 0.0
        self._keep(np.array([self.fourier.inverse(part) for part in parts]))

    def advanced(self, step: Submap, dt: float, rough: Array | None = None) -> Diffused:
        """`rough` is the spectrum of a decay at the step's end that the sources have in them. It is
        left out of G until the step is over, and G is smooth without it."""
        fourier, decay = self.fourier, self._decay
        spared = 0 if rough is None else fourier.adopt(rough)
        shape, components = fourier.grid.shape_of(fourier.rows), (3,) * self._carried.is_vector
        planes = np.empty((3, *components, *shape), self.fourier.k.dtype)
        flat = planes.reshape(self.field.table.components, *shape)
        table = self.field.table
        self._pullback.compose(step, table, [self.name], table.grid, flat, copies=3, is_short=True)
        moved, first, second = planes
        two, three = dt + self.last_dt, dt + (self.last_dt + self.dt_before)
        cubic = dt / three if self.last_dt else 0.0  # the first step is the trapezoidal rule
        weight = 1 + dt / two + cubic  # G' = weight * (its new difference) - known
        known = np.einsum("i,i...", np.array([weight - 1, cubic * two], moved.dtype), planes[1:])
        implicit = dt / weight
        spectrum = fourier.forward(moved + implicit * known)
        if rough is not None:
            spectrum += implicit * spared
        spectrum *= 1 / (1 + implicit * decay)
        spectrum = self._gauged(fourier, spectrum)
        field = fourier.inverse(spectrum)
        if dt < SHORT * self.last_dt or not self.last_dt:
            new_first = (fourier.inverse(spared - decay * spectrum) + known) / weight
        else:  # the same, without a transform
            new_first = np.subtract(field, moved, out=known)
            new_first *= 1 / dt
        new_second = np.subtract(new_first, first, out=first)
        new_second *= 1 / two
        slope, bend = self._rms(new_first), 2 * self._rms(new_second)
        twist = self._rms(np.subtract(new_second, second, out=second))
        if self.last_dt:  # G's fourth derivative is guessed from the ratios of the first three
            third = 6 * twist / three
            rate = min(third / (bend or 1), math.sqrt(third / (slope or 1)), 1 / dt)
            error = dt**4 * third * rate / 4
        else:
            error = dt**2 * bend * min(1, dt * bend / (slope or 1)) / 12
        if rough is not None:
            new_first -= fourier.inverse(np.asarray(spared))
        planes[2], planes[1], planes[0] = new_second, new_first, field
        error = max(error - ROUNDINGS * np.finfo(planes.dtype).eps * fourier.norm(spectrum), 0)
        if self._carried.is_vector:  # that was its potential's
            error *= fourier.norm(fourier.k * spectrum) / (fourier.norm(spectrum) or 1)
        return Diffused(planes, spectrum, fourier, error)

    def too_quick(self, dt: float) -> float:
        """The part of the rate of loss at a restart that does not last for half a step."""
        if self.last_dt or self._carried.energy_power is None:
            return 0.0
        fourier, spectrum = self.fourier, self._carried.spectrum(self.fourier, self._origin)
        lasting = self._carried.work(
            fourier, spectrum, np.minimum(self._carried.decay_rates(fourier.k), 1 / dt) * spectrum
        )
        return max(self._carried.loss(fourier, spectrum) - lasting, 0.0)

    def accept(self, diffused: Diffused, dt: float) -> None:
        self._keep(diffused.planes)
        self.last_dt, self.dt_before = dt, self.last_dt
        if self._carried.passive and not self._state.numerics.tracer_grid:
            size, before = self._size(diffused.spectrum), self.tail
            self.largest, self.tail = max(self.largest, size), self._tail_of(diffused.spectrum)
            is_sharpening = self.tail > max(TAIL, before) and size > FADED * self.largest
            if is_sharpening and (finer := self._finer(self.fourier.grid)):
                self.refine(finer)
                self.tail = 0.0

    def refine(self, grid: Grid) -> None:
        if grid != self.field.table.grid:
            self._use(self.field.table.refined(grid))

    def _use(self, table: Table) -> None:
        backend = self._state.backend
        self.field.table = table
        self.fourier = Fourier(table.grid, dtype=backend.dtype, ranks=backend.ranks)

    @property
    def _decay(self) -> Array:
        return self._state.closure.decay(self.name, self._carried, self.fourier)

    def _keep(self, planes: Array) -> None:
        shape = self.fourier.grid.shape_of(self.fourier.rows)
        self.field.table.set_values(planes.reshape(self.field.table.components, *shape))

    def _gauged(self, fourier: Fourier, spectrum: Array) -> Array:
        """A potential's gradient part, and a wrong parity, mean nothing and would only grow."""
        spectrum = mirror.symmetric(fourier, spectrum, self._carried.kept_parity)
        return biot_savart.solenoidal(fourier, spectrum) if self._carried.is_vector else spectrum

    def _size(self, spectrum: Array) -> float:
        return self.fourier.norm(spectrum * (self.fourier.k > 0))

    def _rms(self, values: Array) -> float:
        return math.sqrt(self.fourier.total(np.vecdot(values, values)) / self.fourier.grid.points)

    def _tail_of(self, spectrum: Array) -> float:
        return self.fourier.tail(
            spectrum, self.fourier.grid.wavenumbers(OUTER), self.fourier.k.dtype
        )

    def _first_grid(self, given: Fourier, spectrum: Array) -> Grid:
        """The first that holds the data. Sharp edges fit none, and soon diffuse."""
        numerics, domain = self._state.numerics, self._state.model.domain
        if numerics.tracer_grid:
            return domain.unfolded(numerics.tracer_grid)
        grids = [domain.unfolded(numerics.map_grid)]
        while given.tail(spectrum, grids[-1].wavenumbers(OUTER)) > TAIL:
            if (finer := self._finer(grids[-1])) is None:
                enough = max(SHARP[domain.dimension] ** domain.dimension, grids[0].points)
                return min(grids, key=lambda grid: abs(grid.points - enough))
            grids.append(finer)
        return grids[-1]

    def _finer(self, grid: Grid) -> Grid | None:
        """Its longest side is the next that is quick to transform: 2ⁿ or 1.5 times that."""
        sides = (n for power in range(3, 13) for n in (2**power, 3 * 2 ** (power - 1)))
        side = next((n for n in sides if n > 1.2 * max(grid.shape)), 0)
        finer = grid.refined(side / max(grid.shape))
        most = max(LARGEST[grid.dimension] ** grid.dimension, grid.points)
        return finer if 0 < finer.points <= most else None
