"""Samples the fields that drive the flow, from the head submap and a cache of the rest."""

from functools import cached_property

import numpy as np

from .grid import Array, Grid
from .maps.basis import CUBIC
from .maps.composition import Form, compose_on_grid
from .maps.submap import FIRST_SOURCE, Submap
from .maps.table import Table
from .numerics import Numerics
from .pullback import Pullback
from .spectral import Fourier

OVERSAMPLING = 1.5  # of the grid from which the cache is reduced
# As fractions of the sample grid's highest wavenumber:
RESOLVED = 0.7  # what the cache keeps as it is; the rest leaves the head room to stretch it
AVERAGED = 0.9  # the width of the Gaussian that averages what is finer
REBUILD_GROWTH = 1.5  # of the stack, between walks through all of it


class Sampler:
    """The cache holds the fields at the last remap, so a step costs the same on any stack.

    A gradient that is finer than the cache is kept as its local mean square. Without that, a
    field squeezed below the grid would stop pushing back, and be stretched without end.
    """

    def __init__(self, pullback: Pullback, numerics: Numerics) -> None:
        self._pullback, self._backend = pullback, pullback.backend
        model, channels = pullback.model, pullback.channels
        forms = model.sampled(numerics)
        self._differentiated, self._form = next(
            ((name, form) for name, form in forms.items() if form), ("", Form.NONE)
        )
        # Scalars are cached in the order of the submap's sources, so that the two line up.
        count = max((channels.index(name) + 1 for name in forms if not forms[name]), default=0)
        self._scalars = channels[:count]
        self._slopes = np.array([model.carried[name].slope for name in self._scalars])
        self._grid = Grid(numerics.sample_grid, model.size)
        self._fine = self._grid.refined(OVERSAMPLING)
        self._values = self._planes(self._grid, self._form)
        self._split = Form.SPLIT if self._form else Form.NONE
        self.cache = None
        self.rebuilt_at = 0  # the number of finished submaps when the cache last walked them all
        if numerics.cache and count:
            self.cache = Table(self._backend, CUBIC, self._grid, count + self._split)
            self._rebuild()

    def sample(self) -> dict[str, Array]:
        """The fields on this rank's rows. The next call overwrites them."""
        if self.cache is not None:
            self._through(self._pullback.stack.head, self._grid, self._form, self._values)
        elif self._scalars:
            self._walk(self._grid, self._form, self._values)
        fields = dict(zip(self._scalars, self._values, strict=False))
        if self._form:
            fields[self._differentiated] = self._values[len(self._scalars) :]
        return fields

    def absorb_head(self) -> None:
        """Move the cache up to the present, just before the head is finished."""
        if self.cache is None:
            return
        stack = self._pullback.stack
        # Walking everything drops the cache's errors. Doing it at geometric intervals keeps
        # its cost per remap bounded.
        if len(stack) >= REBUILD_GROWTH * self.rebuilt_at:
            self._rebuild()
            self.rebuilt_at = len(stack)
        else:
            planes = self._planes(self._fine, self._split)
            self._through(stack.head, self._fine, self._split, planes)
            self._store(planes)

    def _rebuild(self) -> None:
        planes = self._planes(self._fine, self._split)
        self._walk(self._fine, self._split, planes)
        self._store(planes)

    def _planes(self, grid: Grid, form: Form) -> Array:
        rows = self._backend.team.share(grid.shape[0])
        return np.zeros((len(self._scalars) + form, len(rows), grid.shape[1]), self._backend.dtype)

    def _through(self, submap: Submap, grid: Grid, form: Form, out: Array) -> None:
        """The cache, pulled back through one submap."""
        assert self.cache is not None
        pullback, rows = self._pullback, self._backend.team.share(grid.shape[0])
        compose_on_grid(submap.tables[0], self.cache, self._slopes, form, grid, rows, out)
        if sources := submap.tables.get(FIRST_SOURCE):  # on a grid of their own
            walk, count = pullback.walk_for(()), min(sources.components, len(self._scalars))
            for tile, place in pullback.tiles(grid, rows):
                walk.start_on_grid(grid, tile)
                walk.add(sources)
                out[:count, place] += walk.sums(0, count).reshape(count, len(tile), -1)

    def _walk(self, grid: Grid, form: Form, out: Array) -> None:
        """The exact fields, through the whole stack."""
        pullback, count = self._pullback, len(self._scalars)
        walk = pullback.walk(derivatives=1 if form else 0)
        for tile, place in pullback.tiles(grid, self._backend.team.share(grid.shape[0])):
            walk.start_on_grid(grid, tile)
            pullback.cross(walk, pullback.stack.newest_first())
            pullback.add_initial(walk, self._scalars)
            planes = [*walk.sums(0, count)]
            if form:
                gx, gy, _ = pullback.derivatives(walk, self._differentiated)
                planes += [gx * gx, gx * gy, gy * gy] if form == Form.MOMENTS else [gx, gy]
            for plane, values in zip(out, planes, strict=False):
                plane[place] = values.reshape(len(tile), -1)

    @cached_property
    def _reduction(self) -> tuple[Fourier, Array]:
        """The modes of the fine grid that the cache can hold, and how much of each it keeps."""
        highest, backend = self._grid.nyquist, self._backend
        band = Fourier(self._fine, highest * (1 - 1e-6), backend.dtype, backend.team)
        return band, band.filter("smooth", RESOLVED * highest)

    def _store(self, planes: Array) -> None:
        """Reduce fine samples to the cache, without aliasing and without losing mean squares."""
        assert self.cache is not None
        count, highest = len(self._scalars), self._grid.nyquist
        band, resolved = self._reduction
        spectra = [band.forward(plane) for plane in planes[: count + 2]]
        kept = [resolved * spectrum for spectrum in spectra]
        if self._form:
            removed = 1 - np.sqrt(1 - resolved**2)  # what is kept and what is left sum in squares
            gx, gy = (planes[c] - band.inverse(removed * spectra[c]) for c in (count, count + 1))
            average = np.exp(-((band.k / (AVERAGED * highest)) ** 2))  # positive, so τ stays so
            products = zip(planes[count + 2 :], (gx * gx, gx * gy, gy * gy), strict=True)
            kept += [average * band.forward(tau + product) for tau, product in products]
        self.cache.set_values(np.array([band.inverse(spectrum, self._grid) for spectrum in kept]))
