"""Samples the frozen fields that drive the flow, from the head submap and a cache of the rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid, Shape
from ..maps.basis import CUBIC, QUINTIC
from ..maps.table import Table
from ..spectral import biot_savart
from ..spectral.filters import spline_loss
from ..spectral.fourier import Fourier
from .content import initial_content
from .pullback import Pullback
from .state import Moment, State, channels_of

ROUNDINGS = 4  # units of round-off in a sample, from the splines that it has passed
OVERSAMPLING = 1.5  # of the grid from which the cache is reduced
# As fractions of the sample grid's highest wavenumber:
RESOLVED = 0.7  # what the cache keeps as it is; the rest leaves the head room to stretch it
AVERAGED = 0.9  # the width of the Gaussian that averages what is finer
REBUILD_GROWTH = 1.5  # of the stack, between walks through all of it
# Shares of the stressing field's energy: a τ that is too small for the noise of its samples to
# matter, and what its smearing must have cost before that noise is the lesser harm
SLIGHT, SMEARED = 0.01, 0.03
SMOOTH = 1e-5  # the most that the cache's spline loses of any mode of smooth data
SHALLOW = 8  # submaps, through which the output's kernel walks sooner than a leaner one loads


class Samples(NamedTuple):
    """On this rank's rows."""

    values: dict[str, Array]
    potentials: dict[str, Array]  # of vectors, in place of their values
    moments: Array | None  # of the stressing field


class Sampler:
    """The cache holds the fields at the last remap, so a step costs the same on any stack.

    The *stressing* field is the magnetic one. What it has that is finer than the cache is kept as
    its local mean square τ, or it would stop pushing back, and be stretched without end.
    """

    def __init__(self, state: State, pullback: Pullback) -> None:
        self._state, self._pullback, model = state, pullback, state.model
        options, carried = state.numerics.of_model, model.carried
        frozen = [name for name in model.active if name in state.frozen]
        ideal = [
            name for name in frozen if not carried[name].accumulates and not carried[name].damping
        ]
        self._stressing = [name for name in ideal if name == model.stressing(options)]
        # The kernel needs one field at least.
        names = [n for n in frozen if n in model.sampled(options) or n not in self._stressing]
        self._names = sorted(
            names or frozen, key=lambda n: (not carried[n].is_vector, n not in state.accumulated)
        )
        self._planes = channels_of(model, self._names)
        self._vectors = [name for name in self._names if carried[name].is_vector]
        # After the fields' planes come the stressing field's: its moments, or itself and then τ.
        self._count = sum(carried[name].width for name in self._names)
        self._moments = len(biot_savart.tensor_pairs(model.dimension)) * len(self._stressing)
        self._split = self._moments + model.dimension * len(self._stressing)
        self._grid = model.domain.unfolded(state.numerics.sample_grid)
        # In a volume, finer samples gain nothing, and the stretched vorticity that a walk would
        # bring back is noise to the grid, and drives the flow ever faster.
        self._is_rebuilt = model.dimension == 2
        self._fine = self._grid.refined(OVERSAMPLING if self._is_rebuilt else 1)
        self.cache: Table | None = None
        self.rebuilt_at = 0  # the number of finished submaps when the cache last walked them all
        if state.numerics.cache and frozen:
            self.cache = self._first_cache() if not state.stack.finished else None
            self.cache = self.cache or self._new_cache()

    def begin(self) -> None:
        if self.is_reduced:
            self.rebuild()

    @property
    def is_reduced(self) -> bool:
        """Whether the cache is on the sample grid, or else follows from the initial data alone."""
        return self.cache is not None and self.cache.basis is CUBIC

    def sample(self, at: Moment, grid: Grid) -> Samples:
        planes = np.empty(self._shape(grid, self._moments), self._state.backend.dtype)
        if self.cache is not None:
            self._through(at, grid, planes)
        elif self._names:
            self._walk(at, grid, planes)
        values = {
            name: planes[own if name in self._vectors else own.start]
            for name, own in self._planes.items()
        }
        potentials = {name: values.pop(name) for name in self._vectors if self.cache is not None}
        return Samples(values, potentials, planes[self._count :] if self._stressing else None)

    @property
    def is_rebuild_due(self) -> bool:
        """Walking everything drops the cache's errors. Doing it at geometric intervals keeps its
        cost per remap bounded."""
        is_deep = len(self._state.stack) >= REBUILD_GROWTH * self.rebuilt_at
        return self.cache is not None and self._is_rebuilt and is_deep

    def absorb_head(self) -> None:
        """Move the cache up to the present, just before the head is finished."""
        if self.cache is None:
            return
        if not self.is_rebuild_due:
            return self._store(self._finely(self._through), biot_savart.solenoidal)
        self.rebuilt_at = len(self._state.stack)
        if not (self._stressing and self.is_reduced):
            return self.rebuild()
        walked, kept = self._finely(self._walk), self._finely(self._through)
        if self._is_better(walked, kept):
            del kept
            return self._store(walked, biot_savart.uncurl)
        del walked
        self._store(kept, biot_savart.solenoidal)

    def rebuild(self) -> None:
        if self.cache is not None:
            self._store(self._finely(self._walk), biot_savart.uncurl)

    def _finely(self, sample: Callable[[Moment, Grid, Array], None]) -> Array:
        planes = np.zeros(self._shape(self._fine, self._split), self._state.backend.dtype)
        sample(self._state.now, self._fine, planes)
        return planes

    def _is_better(self, walked: Array, kept: Array) -> bool:
        """Than the cache. Samples miss the thinnest sheets, and field that has lost its τ no longer
        pushes back, so it gains energy. A τ that is kept smears, and loses some."""
        mean = Fourier(self._fine, ranks=self._state.backend.ranks).mean
        field = slice(self._count, -self._moments)
        tau = sum(map(mean, biot_savart.squares(*kept[-self._moments :])))
        whole = mean(kept[field] ** 2) + tau
        uniform = np.square(self._state.model.carried[self._stressing[0]].slope).sum()
        varying = whole - uniform
        return bool(tau <= SLIGHT * varying or mean(walked[field] ** 2) < whole - SMEARED * varying)

    def _new_cache(self) -> Table:
        return Table(self._state.backend, CUBIC, self._grid, self._count + self._split)

    def _first_cache(self) -> Table | None:
        """Smooth initial data has no τ, and a quintic spline holds it as well on far fewer nodes.
        Those stay in a processor's cache. In a volume, 216 taps would cost more."""
        state, names = self._state, dict.fromkeys([*self._names, *self._stressing])
        if state.model.dimension > 2:
            return None
        given = [initial_content(state.model, name) for name in names]

        def loss(grid: Grid, degree: int) -> Array:
            return np.concatenate([spline_loss(content.k, grid, degree) for content in given])

        least, grids = loss(self._grid, 3), (self._grid.refined(1 / n) for n in (6, 4, 3, 2))
        fitting = (g for g in grids if min(g.shape) >= 8 and (loss(g, 5) <= least).all())
        if (grid := next(fitting, None)) is None or least.max(initial=0) > SMOOTH:
            return None
        planes = np.zeros(self._shape(grid, self._split), state.backend.dtype)
        self._walk(Moment(0.0, state.stack.head), grid, planes)
        table = Table(state.backend, QUINTIC, grid, len(planes) - self._moments)
        table.set_values(planes[: table.components])
        return table

    def _shape(self, grid: Grid, stress_planes: int) -> Shape:
        rows = self._state.backend.ranks.share(grid.shape[0])
        return self._count + stress_planes, *grid.shape_of(rows)

    def _through(self, at: Moment, grid: Grid, out: Array) -> None:
        """The cache, pulled back through the head."""
        assert self.cache is not None
        self._pullback.compose(at.head, self.cache, self._names, grid, out)
        for name, own in self._planes.items():
            if (left := self._state.frozen[name].decay(at.time - at.head.start)) != 1:
                out[own] *= left

    def _walk(self, at: Moment, grid: Grid, out: Array) -> None:
        """The exact fields, through the whole stack. A vector comes as itself."""
        pullback, is_plane = self._pullback, grid.dimension == 2
        order = 2 if len(self._state.stack) < SHALLOW else 1
        gradients = dict.fromkeys(self._stressing if is_plane else (), order)
        names = self._names + ([] if is_plane else self._stressing)
        for place, start in pullback.tiles(grid, self._state.backend.ranks.share(grid.shape[0])):
            values, derivatives, _ = pullback.walk(start, names, gradients, at=at)
            planes = [plane for name in self._names for plane in np.atleast_2d(values[name])]
            for name in self._stressing:
                g = derivatives[name][:2] if is_plane else values[name]
                planes += [*g] if len(out) == self._count + self._split else biot_savart.outer(g)
            for plane, block in zip(out, planes, strict=False):
                plane[place] = block.reshape(plane[place].shape)

    def _reduction(self) -> tuple[Fourier, Array, Array, Array]:
        """The modes of the fine grid that the cache can hold, and its three filters on them."""
        grid, backend = self._grid, self._state.backend
        band = Fourier(self._fine, grid.wavenumbers(1 - 1e-6), backend.dtype, backend.ranks)
        resolved = band.filter("smooth", grid.wavenumbers(RESOLVED))
        removed = 1 - np.sqrt(1 - resolved**2)  # what is kept and what is left sum in squares
        average = np.exp(-(band.ratio(grid.wavenumbers(AVERAGED)) ** 2))  # positive, as τ must be
        return band, resolved, removed, average

    def _store(self, planes: Array, potential_of: Callable[[Fourier, Array], Array]) -> None:
        """Reduce fine samples to the cache, without aliasing and without losing mean squares."""
        self.cache = None  # to make room
        band, resolved, removed, average = self._reduction()
        shape, g = (
            self._shape(self._grid, self._split),
            range(self._count, len(planes) - self._moments),
        )
        kept = planes if shape == planes.shape else np.empty(shape, planes.dtype)
        for name, own in self._planes.items():
            spectrum = band.forward(planes[own])
            spectrum = potential_of(band, spectrum) if name in self._vectors else spectrum
            for plane, component in zip(kept[own], spectrum, strict=True):
                plane[...] = band.inverse(
                    np.multiply(resolved, component, out=component), self._grid
                )
            del spectrum, component
        finer = []
        for n in g:
            spectrum = band.forward(planes[n])
            smooth = band.inverse(removed * spectrum)
            finer.append(np.subtract(planes[n], smooth, out=smooth))
            kept[n] = band.inverse(resolved * spectrum, self._grid)
        for n, (a, b) in enumerate(biot_savart.tensor_pairs(len(g)), g.stop):
            planes[n] += finer[a] * finer[b]
            kept[n] = band.inverse(average * band.forward(planes[n]), self._grid)
        del finer, band, resolved, removed, average
        self.cache = self._new_cache()
        self.cache.set_values(kept)
