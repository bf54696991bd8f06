"""Samples the frozen fields that drive the flow, from the head submap and a cache of the rest."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..grid import Array, Grid
from ..maps.basis import CUBIC
from ..maps.composition import MOMENT_PLANES, SPLIT_PLANES
from ..maps.submap import Submap
from ..maps.table import Table
from ..spectral.fourier import Fourier
from .pullback import Pullback
from .state import State

OVERSAMPLING = 1.5  # of the grid from which the cache is reduced
# As fractions of the sample grid's highest wavenumber:
RESOLVED = 0.7  # what the cache keeps as it is; the rest leaves the head room to stretch it
AVERAGED = 0.9  # the width of the Gaussian that averages what is finer
REBUILD_GROWTH = 1.5  # of the stack, between walks through all of it
SHALLOW = 8  # submaps, through which the output's kernel walks sooner than a leaner one loads


class Sampler:
    """The cache holds the fields at the last remap, so a step costs the same on any stack.

    A gradient that is finer than the cache is kept as its local mean square. Without that, a
    field squeezed below the grid would stop pushing back, and be stretched without end.
    """

    def __init__(
        self, state: State, pullback: Pullback, stored: Mapping[str, Array] | None = None
    ) -> None:
        self._state, self._pullback, model = state, pullback, state.model
        options, carried = state.numerics.of_model, model.carried
        frozen = [name for name in model.active if not carried[name].diffusivity]
        ideal = [
            name for name in frozen if not carried[name].accumulates and not carried[name].damping
        ]
        self._gradient = [name for name in ideal if name == model.stressing(options)]
        # The kernel needs one scalar at least.
        scalars = [
            n for n in frozen if n in model.sampled(options) or n not in self._gradient
        ] or frozen
        self._scalars = sorted(scalars, key=lambda name: name not in state.accumulated)
        self._grid = model.domain.grid(state.numerics.sample_grid)
        self._fine = self._grid.refined(OVERSAMPLING)
        self._buffer = np.empty(0)
        self.cache = None
        self.rebuilt_at = 0  # the number of finished submaps when the cache last walked them all
        if state.numerics.cache and frozen:
            width = len(self._scalars) + SPLIT_PLANES * len(self._gradient)
            self.cache = Table(state.backend, CUBIC, self._grid, width)
            if stored is None:
                self._rebuild()
            else:
                self.cache.set_coefficients(stored["cache"])
                self.rebuilt_at = int(stored["rebuilt_at"])

    def stored(self) -> dict[str, Array]:
        cache = {} if self.cache is None else {"cache": self.cache.coefficients()}
        return cache | {"rebuilt_at": np.array(self.rebuilt_at)}

    def sample(
        self, head: Submap, time: float, grid: Grid
    ) -> tuple[dict[str, Array], Array | None]:
        """The scalars and ∇θ⊗∇θ, on this rank's rows. The next call overwrites them."""
        shape = self._shape(grid, MOMENT_PLANES)
        if self._buffer.shape != shape:
            self._buffer = np.empty(shape, self._state.backend.dtype)
        planes, state = self._buffer, self._state
        if self.cache is not None:
            self._through(head, time, grid, planes)
        elif self._scalars:
            before = state.stack.head, state.time
            state.stack.head, state.time = head, time  # they differ in a trial step
            try:
                self._walk(grid, planes)
            finally:
                state.stack.head, state.time = before
        moments = planes[len(self._scalars) :] if self._gradient else None
        return dict(zip(self._scalars, planes, strict=False)), moments

    def absorb_head(self) -> None:
        """Move the cache up to the present, just before the head is finished."""
        if self.cache is None:
            return
        stack = self._state.stack
        # Walking everything drops the cache's errors. Doing it at geometric intervals keeps
        # its cost per remap bounded.
        if len(stack) >= REBUILD_GROWTH * self.rebuilt_at:
            self._rebuild()
            self.rebuilt_at = len(stack)
        else:
            planes = np.empty(self._shape(self._fine, SPLIT_PLANES), self._state.backend.dtype)
            self._through(stack.head, self._state.time, self._fine, planes)
            self._store(planes)

    def _rebuild(self) -> None:
        planes = np.zeros(self._shape(self._fine, SPLIT_PLANES), self._state.backend.dtype)
        self._walk(self._fine, planes)
        self._store(planes)

    def _shape(self, grid: Grid, gradient_planes: int) -> tuple[int, int, int]:
        rows = self._state.backend.ranks.share(grid.shape[0])
        return len(self._scalars) + gradient_planes * len(self._gradient), len(rows), grid.shape[1]

    def _through(self, submap: Submap, time: float, grid: Grid, out: Array) -> None:
        """The cache, pulled back through one submap."""
        assert self.cache is not None
        self._pullback.compose(submap, self.cache, self._scalars, grid, out)
        for plane, left in zip(
            out, self._pullback.decay(self._scalars, submap.start, time), strict=False
        ):
            if left != 1:
                plane *= left

    def _walk(self, grid: Grid, out: Array) -> None:
        """The exact fields, through the whole stack."""
        pullback, count = self._pullback, len(self._scalars)
        order = (2 if len(self._state.stack) < SHALLOW else 1) * len(self._gradient)
        for place, start in pullback.tiles(grid, self._state.backend.ranks.share(grid.shape[0])):
            values, derivatives, _ = pullback.walk(start, self._scalars, self._gradient, order)
            planes = [*values.values()]
            for gx, gy, _ in derivatives.values():
                is_split = len(out) == count + SPLIT_PLANES
                planes += [gx, gy] if is_split else [gx * gx, gx * gy, gy * gy]
            for plane, block in zip(out, planes, strict=False):
                plane[place] = block.reshape(-1, grid.shape[1])

    @cached_property
    def _reduction(self) -> tuple[Fourier, Array, Array, Array]:
        """The modes of the fine grid that the cache can hold, and its three filters on them."""
        grid, fine, backend = self._grid, self._fine, self._state.backend
        if not self._state.model.domain.is_isotropic:  # then only lengths in cells compare
            grid, fine = Grid(grid.shape, grid.shape), Grid(fine.shape, grid.shape)
        highest = grid.nyquist
        band = Fourier(fine, highest * (1 - 1e-6), backend.dtype, backend.ranks)
        resolved = band.filter("smooth", RESOLVED * highest)
        removed = 1 - np.sqrt(1 - resolved**2)  # what is kept and what is left sum in squares
        average = np.exp(-((band.k / (AVERAGED * highest)) ** 2))  # positive, so τ stays so
        return band, resolved, removed, average.astype(np.float32)

    def _store(self, planes: Array) -> None:
        """Reduce fine samples to the cache, without aliasing and without losing mean squares."""
        assert self.cache is not None
        band, resolved, removed, average = self._reduction
        count, rows = len(self._scalars), self._state.backend.ranks.share(self._grid.shape[0])
        kept = np.empty((len(planes), len(rows), self._grid.shape[1]), planes.dtype)
        spectra = band.forward(planes[: count + 2])
        kept[: count + 2] = band.inverse(list(resolved * spectra), self._grid)
        if self._gradient:  # τ is a rough estimate in any case, so it is formed in single precision
            smooth = band.inverse(list(removed * spectra[count:]))
            gx, gy = np.subtract(planes[count : count + 2], smooth, out=smooth).astype(np.float32)
            tau = planes[count + 2 :].astype(np.float32)
            tau += gx * gx, gx * gy, gy * gy
            kept[count + 2 :] = band.inverse(list(average * band.forward(tau)), self._grid)
        self.cache.set_values(kept)
