"""The two kinds of carried field, and how a walk through the stack finds each.

A frozen field is looked up where the fluid came from. A diffusing one is looked up where it is.
"""

from typing import NamedTuple

import numpy as np

from ..grid import Array, Domain
from ..maps.table import Table
from ..maps.walk import Walk
from ..models.fields import Carried


class Place(NamedTuple):
    """Where a walk keeps a field among its sums, and what of it is asked for."""

    value: int
    derivatives: int  # the gradient and Δ; a vector's curl must follow its value
    wants_value: bool
    wants_derivatives: bool


class FieldKind:
    def __init__(self, carried: Carried, domain: Domain, table: Table) -> None:
        """A vector's table holds its potential."""
        self.carried, self._domain, self.table = carried, domain, table

    def depart(self, walk: Walk, place: Place) -> None:
        """Before the walk crosses the stack."""

    def arrive(self, walk: Walk, place: Place, time: float, order: int) -> None:
        """After that. It has carried the map's derivatives up to `order`."""

    def values(self, walk: Walk, place: Place, time: float) -> Array:
        return walk.sums(place.value, 3) if self.carried.is_vector else walk.sums(place.value)[0]

    def derivatives(self, walk: Walk, place: Place) -> Array:
        """The gradient, with the background's, and then Δ; or a vector's curl."""
        if self.carried.is_vector:
            return walk.sums(place.derivatives, 3)
        derivatives = walk.sums(place.derivatives, walk.dimension + 1)
        derivatives[:-1] += np.array(self.carried.slope)[:, None] * (not self.slope_moves)
        if self.carried.fixed_slope:
            derivatives[:-1] += np.array(self.carried.fixed_slope)[:, None]
        return derivatives

    @property
    def slope_moves(self) -> bool:
        """Whether the map carries a uniform slope along, which then adds to the periodic part."""
        return False

    def _exact(self, walk: Walk) -> Array:
        assert self.carried.exact is not None
        return self.carried.exact(*self._domain.wrap(*walk.positions()))


class Frozen(FieldKind):
    """Its table holds the initial data. The submaps that a walk crosses add its source."""

    def arrive(self, walk: Walk, place: Place, time: float, order: int) -> None:
        carried, left = self.carried, self.carried.left_after(time)
        if carried.is_vector:
            return walk.add_vector(self.table, order, place.value, left, carried.mean)
        if place.wants_derivatives:
            slope = carried.slope if self.slope_moves else ()
            walk.add_derivatives(self.table, 0, place.derivatives, left, slope)
        if place.wants_value and carried.exact is None:
            walk.add(self.table, 0, place.value, left)

    def values(self, walk: Walk, place: Place, time: float) -> Array:
        values = super().values(walk, place, time)
        if self.carried.exact is not None:
            values += self.carried.left_after(time) * self._exact(walk)
        return values

    @property
    def slope_moves(self) -> bool:
        return any(self.carried.slope) and not self.carried.slope_is_source


class Diffusing(FieldKind):
    """Its table holds the present field first, and `diffusion.py` advances that."""

    def depart(self, walk: Walk, place: Place) -> None:
        if self.carried.is_vector:
            order = 1 + place.wants_derivatives
            return walk.add_vector(self.table, order, place.value, mean=self.carried.mean)
        if place.wants_value:
            walk.add(self.table, 0, place.value)
        if place.wants_derivatives:
            walk.add_derivatives(self.table, 0, place.derivatives)

    def values(self, walk: Walk, place: Place, time: float) -> Array:
        values = super().values(walk, place, time)
        if self.carried.exact is not None and not time:  # its edges are still sharp
            values[:] = self._exact(walk)
        return values
