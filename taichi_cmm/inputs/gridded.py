"""Splines through data on a grid of its own, which may be uneven, and may have holes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # it imports its parts on their first use

from ..errors import InputError
from ..grid import TURN, Array, Domain, whole_turns
from .coordinates import REACH, axis_of
from .functions import Ready

AROUND = 12  # rows that are kept beyond the domain: a further one would change a spline by 1e-7


class Spline:
    """Through `values[x, ...]` at these nodes along each axis, with no knot next to an end."""

    def __init__(self, nodes: Sequence[Array], values: Array, degree: int = 3) -> None:
        self._knots, self._degree = [], degree
        for axis, line in enumerate(nodes):
            along = scipy.interpolate.make_interp_spline(line, values, degree, axis=axis)
            values = np.moveaxis(along.c, 0, axis)
            self._knots.append(along.t)
        self._coefficients = values

    def on_mesh(self, mesh: Sequence[Array], slope: int | None = None) -> Array:
        """At all combinations of some coordinates; or there, its derivative along one axis."""
        values = self._coefficients
        for axis, (knots, line) in enumerate(zip(self._knots, mesh, strict=True)):
            along = scipy.interpolate.BSpline(knots, values, self._degree, axis=axis)
            values = along(np.ravel(line), int(axis == slope))
        return values

    def at(self, points: Array, slope: int | None = None) -> Array:
        """At `points[axis, n]`."""
        whole = scipy.interpolate.NdBSpline(tuple(self._knots), self._coefficients, self._degree)
        return np.asarray(whole(points.T, nu=[int(axis == slope) for axis in range(len(points))]))


class Rows:
    """Those of an array that the domain needs, in order, with periodic images and their places."""

    def __init__(self, array: Any, domain: Domain) -> None:
        found = [_along(array, domain, axis) for axis in range(domain.dimension)]
        self._indices, self.nodes = np.ix_(*(rows for rows, _ in found)), [at for _, at in found]
        if min(map(len, self.nodes)) < 4:
            raise InputError(f"{array.called} has fewer than 4 rows along an axis.")

    def of(self, array: Any) -> Array:
        return np.asarray(array)[self._indices]

    def is_seam(self, axis: int) -> Array:
        """For each three rows in turn, whether they reach from the array's end to its start."""
        return np.abs(np.diff(self._indices[axis].ravel(), 2)) > 0


def has_nodes(array: Any, name: str, domain: Domain) -> bool:
    """Whether it has coordinates along an axis that do more than count its rows."""
    if name not in array.coords:
        return False
    return bool(axis_of(array, name) or array[name].dtype.kind == "f" or domain.is_spherical)


def longitudes(nodes: Array) -> tuple[Array, bool]:
    """Sorted ones, made to go on across the date line; and whether they go all the way round."""
    steps = np.diff(nodes, append=nodes[0] + TURN)
    if steps.max() <= REACH * np.sort(steps)[-2]:
        return nodes, True
    is_before_gap = (np.arange(len(nodes)) <= steps.argmax()) & (steps.max() > steps[-1])
    nodes = nodes + TURN * is_before_gap
    return nodes - TURN * (is_before_gap.any() and nodes.min() > TURN / 2), False


def nearest(nodes: Sequence[Array], points: Sequence[Array]) -> tuple[Array, ...]:
    """The indices of the nearest nodes."""
    pairs = zip(nodes, points, strict=True)
    return tuple(np.searchsorted((line[1:] + line[:-1]) / 2, at) for line, at in pairs)


def filled(values: Array) -> Array:
    """Each hole takes the nearest value."""
    holes = ~np.isfinite(values)
    return values[tuple(scipy.ndimage.distance_transform_edt(holes, None, False, True))]


def _along(array: Any, domain: Domain, axis: int) -> tuple[Array, Array]:
    name, low, size = domain.axes[axis], domain.origin[axis], domain.size[axis]
    rows, is_periodic, period = np.arange(array.sizes[name]), axis not in domain.ends, size
    if has_nodes(array, name, domain):
        nodes = array[name].to_numpy().astype(float)
    else:
        nodes = np.linspace(low, low + size, len(rows), endpoint=not is_periodic)
    if domain.is_spherical and axis == 0:
        (nodes, is_periodic), period = longitudes(nodes), TURN
        nodes = nodes + whole_turns(domain.center[0] - nodes.mean())
    if is_periodic:
        once = nodes < nodes[0] + period - np.diff(nodes).min() / 2
        if nodes[0] + period - nodes[once][-1] > REACH * np.diff(nodes).max():
            raise InputError(
                f"{array.called} goes from {name} = {nodes[0]:g} to {nodes[-1]:g}, and the domain "
                f'is periodic with a size of {size:g}. Correct that, or give open = "{name}".'
            )
        turns = np.arange(-2, 3) + round((low - nodes[0]) / period)
        rows, nodes = np.tile(rows[once], 5), np.add.outer(period * turns, nodes[once]).ravel()
    order = np.argsort(nodes)
    first, last = np.searchsorted(nodes[order], [low, low + size])
    kept = order[max(0, first - AROUND) : last + AROUND]
    return rows[kept], nodes[kept]


class Image(Ready):
    """A tracer's data, such as a satellite's picture. What it does not cover stays unknown."""

    needs_grid = False

    def __init__(self, array: Any, setting: str, domain: Domain) -> None:
        rows = Rows(array, domain)
        self.nodes, self.values, self._domain = rows.nodes, rows.of(array).astype(float), domain
        sample = np.array(domain.scattered(4096))
        if self.is_missing(sample).all():
            ranges = " and ".join(f"{line[0]:g} to {line[-1]:g}" for line in self.nodes)
            raise InputError(
                f"{setting}: {array.called} has no value in the domain, {domain}. The nearest of "
                f"its coordinates go from {ranges}."
            )
        self._spline = Spline(self.nodes, filled(self.values))

    def __call__(self, *points: Array) -> Array:
        """It is finite everywhere."""
        mesh = np.broadcast_arrays(*self._domain.wrap(*points[: len(self.nodes)]))
        inside = [np.clip(at, own[0], own[-1]) for at, own in zip(mesh, self.nodes, strict=True)]
        return self._spline.at(np.reshape(inside, (len(mesh), -1))).reshape(mesh[0].shape)

    def stored(self) -> dict[str, Array]:
        return {"values": self.values} | dict(zip("xyz", self.nodes, strict=False))

    @staticmethod
    def bare(values: Array, domain: Domain) -> Any:
        """An array without coordinates, which may have holes."""
        import xarray  # slow to import

        return xarray.DataArray(np.ma.filled(values, np.nan), dims=[*domain.axes])

    @staticmethod
    def loaded(arrays: Mapping[str, Array]) -> Any:
        """The array from which it can be made again."""
        import xarray  # slow to import

        lines = {axis: arrays[axis] for axis in "xyz" if axis in arrays}
        return xarray.DataArray(arrays["values"], lines, [*lines])

    def is_missing(self, points: Array) -> Array:
        wrapped = self._domain.wrap(*points)
        is_missing = ~np.isfinite(self.values)[nearest(self.nodes, wrapped)]
        for line, at in zip(self.nodes, wrapped, strict=True):  # the last pixels have their width
            is_missing |= (at < 1.51 * line[0] - 0.51 * line[1]) | (
                at > 1.51 * line[-1] - 0.51 * line[-2]
            )
        return np.asarray(is_missing)
