"""Samples the frozen fields that drive the flow, from the head submap and a cache of the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grid import Array, Grid, Shape
from ..maps.basis import CUBIC, QUINTIC
from ..maps.submap import Submap
from ..maps.table import Table
from ..models import Model
from ..spectral import biot_savart
from ..spectral.filters import spline_loss
from ..spectral.fourier import Fourier
from ..spectral.parity import MIRRORED, even, listed, of_component, sampled
from ..spectral.transforms import fourier_on
from . import streaming
from .content import initial_content
from .numerics import with_moments
from .pullback import Pullback
from .state import Moved
from .transport import channels_of

ROUNDINGS = 4  # units of round-off in a sample, from the splines that it has passed
OVERSAMPLING = 1.5  # of the grid from which the cache is reduced
# As fractions of the sample grid's highest wavenumber:
RESOLVED = 0.7  # what the cache keeps as it is; the rest leaves the head room to stretch it
AVERAGED = 0.9  # the width of the Gaussian that averages what is finer
REBUILD_GROWTH = 1.5  # of the stack, between walks through all of it
# Shares of the squared field's energy: a τ that is too small for the noise of its samples to
# matter, and what its smearing must have cost before that noise is the lesser harm
SLIGHT, SMEARED = 0.01, 0.03
MISCOUNTED = 1e-4  # of the particles: the most that samples may gain or lose, to be the better
SMOOTH = 1e-5  # the most that the cache's spline loses of any mode of smooth data
SHALLOW = 8  # submaps, through which the output's kernel walks sooner than a leaner one loads


class Samples(NamedTuple):
    """On this rank's rows."""

    values: dict[str, Array]
    potentials: dict[str, Array]  # of vectors, in place of their values
    moments: dict[str, Array]


class Sampler:
    """For one flow. Its cache holds the fields at the last remap, so a step costs the same on any
    stack.

    A term may ask for the *moments* g⊗g of one field, where g is a scalar's gradient in a plane, or
    a vector in a volume. What g has that is finer than the cache is then kept as its local mean
    square τ. A force that left it out would let it be stretched without end.
    """

    def __init__(self, model: Model, pullback: Pullback) -> None:
        self._model, self._pullback = model, pullback
        self._transport = transport = pullback.transport
        self._backend, carried = transport.backend, transport.carried
        frozen = [name for name in transport.frozen if not carried[name].passive]
        asked = with_moments(model, transport.numerics)
        self._squared = [name for name in frozen if name in asked][:1]
        # The kernel needs one field at least.
        names = [name for name in frozen if name not in self._squared or asked[name]]
        self._names = sorted(
            names or frozen,
            key=lambda n: (not carried[n].is_vector, n not in transport.accumulated),
        )
        self._planes = channels_of(carried, self._names)
        self._vectors = [name for name in self._names if carried[name].is_vector]
        # After the fields' planes come the squared field's: its moments, or itself and then τ.
        self._count = sum(carried[name].width for name in self._names)
        self._moments = len(biot_savart.tensor_pairs(model.dimension)) * len(self._squared)
        self._split = self._moments + model.dimension * len(self._squared)
        self._parities = [
            p for n in self._names for p in listed(carried[n].kept_parity, carried[n].width)
        ]
        for name in self._squared:  # τ has no tails, with which a mean square could turn negative
            pairs, plain = (
                biot_savart.tensor_pairs(model.dimension),
                even(model.dimension, MIRRORED),
            )
            self._parities += listed(carried[name].parity, model.dimension)
            self._parities += [of_component(plain, *pair) for pair in pairs]
        self._grid = transport.domain.nodes(transport.numerics.sample_grid)
        # In a volume, finer samples gain nothing, and the stretched vectors that a walk would
        # bring back are noise to the grid, and drive the flow ever faster.
        self._is_rebuilt = model.dimension == 2
        self._fine = self._grid.refined(OVERSAMPLING if self._is_rebuilt else 1)

    def first_cache(self, moved: Moved) -> Table | None:
        """Of the fields at the start of the head."""
        if not self._transport.numerics.cache or not self._names:
            return None
        head = moved.stack.head
        if not head.start and (smooth := self._smooth_cache(moved)) is not None:
            return smooth
        if head.start:  # or else no walk crosses it
            moved = replace(moved, stack=replace(moved.stack, head=Submap(head.layout, head.start)))
        return self._reduced(self._finely(self._walk, moved, head.start), is_walked=True)

    def can_read(self, cache: Table) -> bool:
        """An earlier release may have cached other fields. Smooth data has no τ."""
        return self._count + self._split - cache.components in (0, self._moments)

    def sample(self, moved: Moved, time: float, grid: Grid) -> Samples:
        planes = self._backend.results(self._shape(grid, self._moments))
        if moved.cache is not None:
            self._through(moved, time, grid, planes)
        elif self._names:
            self._walk(moved, time, grid, planes)
        values = {
            name: planes[own if name in self._vectors else own.start]
            for name, own in self._planes.items()
        }
        potentials = {name: values.pop(name) for name in self._vectors if moved.cache is not None}
        return Samples(values, potentials, dict.fromkeys(self._squared, planes[self._count :]))

    def absorbed(self, moved: Moved, time: float) -> Moved:
        """With the cache moved up to the present, just before the head is finished.

        Walking the whole stack drops the cache's errors. Doing that at geometric intervals keeps
        its cost per remap bounded.
        """
        if moved.cache is None:
            return moved
        if streaming.has_only_streamed(self._transport, moved):
            samples = self.sample(moved, time, self._grid).values
            return streaming.absorbed(self._transport, moved, samples)
        if not self._is_rebuilt or len(moved.stack) < REBUILD_GROWTH * moved.rebuilt_at:
            kept = self._finely(self._through, moved, time)
            return replace(moved, cache=self._reduced(kept, is_walked=False))
        has_tau = self._squared and moved.cache.basis is CUBIC
        moved = replace(moved, rebuilt_at=len(moved.stack))
        walked = self._finely(self._walk, moved, time)
        if has_tau or self._model.is_phase_space:  # that may be better
            kept = self._finely(self._through, moved, time)
            if not self._is_better(walked, kept):
                del walked
                return replace(moved, cache=self._reduced(kept, is_walked=False))
            del kept
        return replace(moved, cache=self._reduced(walked, is_walked=True))

    def is_unchecked(self, moved: Moved) -> bool:
        """Whether the coming remap should compare a cache that is never rebuilt with the stack.
        Where there is a filter, the budget has seen what the cache drops pass the cut-off."""
        if moved.cache is None or self._is_rebuilt or self._transport.numerics.filter != "none":
            return False
        is_due = len(moved.stack) >= REBUILD_GROWTH * moved.rebuilt_at
        return is_due and not streaming.has_only_streamed(self._transport, moved)

    def _finely(
        self, sample: Callable[[Moved, float, Grid, Array], None], moved: Moved, time: float
    ) -> Array:
        planes = np.zeros(self._shape(self._fine, self._split), self._backend.dtype)
        sample(moved, time, self._fine, planes)
        return planes

    def _is_better(self, walked: Array, kept: Array) -> bool:
        """Than the cache. Samples miss the thinnest sheets, and field that has lost its τ no longer
        pushes back, so it gains energy. A τ that is kept smears, and loses some. In a phase space
        they miss the thinnest filaments, and the particles that are in those."""
        mean = fourier_on(self._fine, ranks=self._backend.ranks).mean
        if self._model.is_phase_space:
            return abs(mean(walked) - mean(kept)) <= MISCOUNTED * abs(mean(kept))
        field = slice(self._count, -self._moments)
        tau = sum(map(mean, biot_savart.squares(*kept[-self._moments :])))
        whole = mean(kept[field] ** 2) + tau
        uniform = np.square(self._transport.carried[self._squared[0]].slope).sum()
        varying = whole - uniform
        return bool(tau <= SLIGHT * varying or mean(walked[field] ** 2) < whole - SMEARED * varying)

    def _smooth_cache(self, moved: Moved) -> Table | None:
        """Smooth initial data has no τ, and a quintic spline holds it as well on far fewer nodes.
        Those stay in a processor's cache. In a volume, 216 taps would cost more."""
        names = dict.fromkeys([*self._names, *self._squared])
        if self._model.dimension > 2:
            return None
        given = [initial_content(self._model, name) for name in names]

        def loss(grid: Grid, degree: int) -> Array:
            return np.concatenate([spline_loss(content.k, grid, degree) for content in given])

        least, grids = loss(self._grid, 3), (self._grid.refined(1 / n) for n in (6, 4, 3, 2))
        fitting = (g for g in grids if min(g.cells) >= 8 and (loss(g, 5) <= least).all())
        if (grid := next(fitting, None)) is None or least.max(initial=0) > SMOOTH:
            return None
        planes = np.zeros(self._shape(grid, self._split), self._backend.dtype)
        self._walk(moved, 0.0, grid, planes)
        table = Table(self._backend, QUINTIC, grid, len(planes) - self._moments)
        table.set_values(planes[: table.components], self._parities[: table.components])
        return table

    def _shape(self, grid: Grid, stress_planes: int) -> Shape:
        rows = self._backend.ranks.share(grid.shape[0])
        return self._count + stress_planes, *grid.shape_of(rows)

    def _through(self, moved: Moved, time: float, grid: Grid, out: Array) -> None:
        """The cache, pulled back through the head."""
        assert moved.cache is not None
        head = moved.stack.head
        self._pullback.compose(head, moved.cache, self._names, grid, out)
        for name, own in self._planes.items():
            if (left := self._transport.carried[name].left_after(time - head.start)) != 1:
                out[own] *= left

    def _walk(self, moved: Moved, time: float, grid: Grid, out: Array) -> None:
        """The exact fields, through the whole stack. A vector comes as itself."""
        pullback, is_plane = self._pullback, grid.dimension == 2
        order = 2 if len(moved.stack) < SHALLOW else 1
        gradients = dict.fromkeys(self._squared if is_plane else (), order)
        names = self._names + ([] if is_plane else self._squared)
        for place, start in pullback.tiles(grid, self._backend.ranks.share(grid.shape[0])):
            values, derivatives, _ = pullback.walk(moved, time, start, names, gradients)
            planes = [plane for name in self._names for plane in np.atleast_2d(values[name])]
            for name in self._squared:
                g = derivatives[name][:2] if is_plane else values[name]
                planes += [*g] if len(out) == self._count + self._split else biot_savart.outer(g)
            for plane, block in zip(out, planes, strict=False):
                plane[place] = block.reshape(plane[place].shape)

    def _reduction(self) -> tuple[Fourier, Array, Array, Array]:
        """The modes of the fine grid that the cache can hold, and its three filters on them."""
        grid, backend = self._grid, self._backend
        band = fourier_on(
            self._fine,
            grid.wavenumbers(1 - 1e-6),
            backend.dtype,
            backend.ranks,
            self._transport.terms,
        )
        resolved = band.filter("smooth", grid.wavenumbers(RESOLVED))
        removed = 1 - np.sqrt(1 - resolved**2)  # what is kept and what is left sum in squares
        average = np.exp(-(band.ratio(grid.wavenumbers(AVERAGED)) ** 2))  # positive, as τ must be
        return band, resolved, removed, average

    def _reduced(self, planes: Array, is_walked: bool) -> Table:
        """A cache from fine samples, without aliasing and without losing mean squares. A walk gives
        a vector itself, and the last cache its potential."""
        band, resolved, removed, average = self._reduction()
        shape = self._shape(self._grid, self._split)
        g = range(self._count, len(planes) - self._moments)
        kept = planes if shape == planes.shape else np.empty(shape, planes.dtype)
        for name, own in self._planes.items():
            field = self._transport.carried[name]
            spectrum = band.forward(
                planes[own], sampled(field.parity if is_walked else field.kept_parity)
            )
            if field.is_vector:
                spectrum = (biot_savart.uncurl if is_walked else biot_savart.solenoidal)(
                    band, spectrum
                )
            for plane, part, parity in zip(
                kept[own], spectrum, map(sampled, self._parities[own]), strict=True
            ):
                plane[...] = band.inverse(band.filtered(resolved, part, parity), self._grid, parity)
            del spectrum, part
        finer = []
        for n in g:
            spectrum = band.forward(planes[n], parity := sampled(self._parities[n]))
            smooth = band.inverse(band.filtered(removed, spectrum, parity), parity=parity)
            finer.append(np.subtract(planes[n], smooth, out=smooth))
            kept[n] = band.inverse(band.filtered(resolved, spectrum, parity), self._grid, parity)
        for n, (a, b) in enumerate(biot_savart.tensor_pairs(len(g)), g.stop):
            planes[n] += finer[a] * finer[b]
            spectrum = average * band.forward(planes[n], self._parities[n])
            kept[n] = band.inverse(spectrum, self._grid, self._parities[n])
        del finer, band, resolved, removed, average
        cache = Table(self._backend, CUBIC, self._grid, len(kept))
        cache.set_values(kept, self._transport.fitted(self._parities))
        return cache
