"""One flow, the fields that it carries, and their grids. Nothing here changes during a run."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ..device.backend import Backend
from ..grid import Grid, Parity, Point, point
from ..maps.basis import BASES, CUBIC, QUINTIC
from ..maps.flows import table_channels
from ..maps.layout import Layout
from ..maps.table import Table
from ..models import Model
from ..models.fields import Carried
from ..spectral.fourier import Fourier
from ..spectral.parity import MIRRORED, TANGENT, even, listed, of_kind
from ..spectral.transforms import fourier_on
from .levels import Level
from .numerics import Numerics


class Transport:
    def __init__(
        self, model: Model, name: str, numerics: Numerics, backend: Backend, levels: list[Level]
    ) -> None:
        catalogue = model.catalogue
        # Its flow is known in advance. The paper's plain scheme extrapolates it all the same.
        self.is_given = numerics.corrector and not catalogue.active and not catalogue.terms
        # Of the flow's tables. Only where that has no error of its own is the costlier worthwhile.
        self.flow_basis = QUINTIC if self.is_given else CUBIC
        self.name, self.backend, self.levels = name, backend, levels
        self.terms = levels[-1].operators.band.terms  # of the tails between walls
        self._fouriers: dict[Grid, Fourier] = {}
        self.domain = domain = catalogue.extents[name].domain
        self.numerics = numerics = numerics.scaled(catalogue.extents[name].resolution)
        self.carried = {n: c for n, c in model.carried.items() if catalogue.flow_of(n) == name}
        self.rows = {name: list(model.carried).index(name) for name in self.carried}
        self.diffusing = [name for name, field in self.carried.items() if field.diffuses]
        # The initial data of the frozen fields
        self.frozen = {
            name: Table.through(
                backend, QUINTIC, domain.grid_of(field.initial), field.initial, field.kept_parity
            )
            for name, field in self.carried.items()
            if not field.diffuses
        }
        # The fields that have a source, and its channels in the flow, after the velocity's
        self.accumulated = self._with_sources(list(self.frozen))  # the submaps keep theirs
        names = self.accumulated + self._with_sources(self.diffusing)
        self.channels = channels_of(self.carried, names)
        widths = tuple(self.carried[name].width for name in names)
        self.table_channels = table_channels(domain.dimension, widths)
        self.width = 1 + max(map(max, self.table_channels))  # of the whole flow, with its padding
        grids = domain.nodes(numerics.map_grid), domain.nodes(numerics.source_grid)
        kept = sum(widths[: len(self.accumulated)])
        self.parity = even(domain.dimension, TANGENT)  # of its velocity
        self.parities = listed(self.parity, domain.dimension)  # and of all its channels
        for field in map(self.carried.__getitem__, names):
            self.parities += listed(field.kept_source_parity, field.width)
        self.parities += [self.parity] * (self.width - len(self.parities))
        self.parities = self.fitted(self.parities)
        basis = BASES[numerics.interpolation]
        self.layout = Layout(backend, basis, *grids, kept, widths, tuple(self.parities))

    def fitted(self, parities: list[Parity]) -> list[Parity]:
        """Those by which splines end at the walls. They have no tails if the series have none."""
        return parities if self.terms else [of_kind(parity, MIRRORED) for parity in parities]

    def fourier_on(self, grid: Grid) -> Fourier:
        """With all of a grid's modes, in the run's precision."""
        if grid not in self._fouriers:
            self._fouriers[grid] = fourier_on(
                grid, dtype=self.backend.dtype, ranks=self.backend.ranks, terms=self.terms
            )
        return self._fouriers[grid]

    @cached_property
    def cutoffs(self) -> Point:
        """Along each axis, the wavenumber beyond which the dynamics are filtered."""
        velocity, source = self.numerics.cutoffs(self.domain)
        is_forced = any(field.forced for field in self.carried.values())
        return point(np.minimum(velocity, source)) if is_forced else velocity

    def _with_sources(self, names: Sequence[str]) -> list[str]:
        found = [name for name in names if self.carried[name].accumulates]
        return sorted(found, key=lambda name: self.carried[name].passive)


def channels_of(carried: Mapping[str, Carried], names: Sequence[str]) -> dict[str, slice]:
    """Where each carried field's components are, if these are laid side by side."""
    ends = itertools.accumulate((carried[name].width for name in names), initial=0)
    return dict(zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
