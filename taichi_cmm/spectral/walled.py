"""Transforms of a box with walls: Fourier series along its periodic axes, and `series` across.

A spectrum holds the amplitudes that the box and its mirror images would have together, so every
symbol in k acts on it as in a periodic box. With its parity known, half of them are enough.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..grid import Array, Grid, Parity, Point
from . import series
from .filters import FILTERS
from .fourier import Fourier
from .lines import along, product
from .parity import FREE, Parities, listed, of_kind
from .series import Kind, Tail

PUT_BACK = 0.45  # of the modes: below that, ever less of a tail is spared, or it would be its noise


class Walled(Fourier):
    def _signed_axes(self) -> tuple[bool, ...]:
        periodic = [axis for axis in range(self.grid.dimension) if axis not in self.grid.walls]
        return tuple(axis in periodic[:-1] for axis in range(self.grid.dimension))

    def _forward(self, fields: Any, spectra: Array, parities: Sequence[Parity]) -> None:
        for field, spectrum, parity in zip(fields, spectra, parities, strict=True):
            data = field.astype(spectrum.real.dtype, copy=self._order[0] in self.grid.walls)
            with scipy.fft.set_workers(self._threads_within(data.size)):
                for axis in self._order:
                    if not axis and self.ranks.size > 1:
                        data = self._columns.from_rows(data, self.grid.shape[0])
                    data = self._to_modes(data, axis, parity[axis])
            np.multiply(data, self._phase(parity), out=spectrum)

    def _inverse(self, spectra: Any, values: Array, grid: Grid, parities: Sequence[Parity]) -> None:
        for spectrum, field, parity in zip(spectra, values, parities, strict=True):
            data = np.broadcast_to(spectrum, self.shape) * self._phase(parity).conjugate()
            with scipy.fft.set_workers(self._threads_within(field.size)):
                for count, axis in reversed(list(enumerate(self._order, 1))):
                    if {*self._order[:count]} <= {*grid.walls}:  # what is left is real
                        data = np.ascontiguousarray(data.real)
                    data = self._to_nodes(data, axis, parity[axis], grid.cells[axis])
                    if not axis and self.ranks.size > 1:
                        rows = np.empty((len(field), *self._columns.band), data.dtype)
                        self._columns.to_rows(data, rows)
                        data = rows
            field[...] = data.real

    @functools.cached_property
    def _order(self) -> list[int]:
        """Periodic axes come first where they leave fewer lines, and real values where they are
        quicker. Ranks must transpose before x."""
        walls, last = self.grid.walls, self.grid.dimension - 1
        first = last if self.grid.cells[last] <= series.DENSE else None
        places = [
            (self.ranks.size > 1 and not axis, axis != first, axis in walls, -axis)
            for axis in range(last + 1)
        ]
        return sorted(range(last + 1), key=places.__getitem__)

    def _kind(self, parity: int) -> Kind:
        return Kind.of(parity, self.terms)

    def _phase(self, parity: Parity) -> complex:
        return complex(math.prod(-1j for axis in self.grid.walls if parity[axis] < 0))

    def _to_modes(self, data: Array, axis: int, parity: int) -> Array:
        last = self._last[axis]
        if axis in self.grid.walls:
            modes = series.forward(data, axis, self._kind(parity), last)
            if self.signed[axis]:
                images = np.sign(parity).item() * modes[along(axis, slice(None, 0, -1))]
                modes = np.concatenate([modes, images], axis)
            return modes
        transform = scipy.fft.fft if self.signed[axis] else scipy.fft.rfft
        modes = transform(data, axis=axis, norm="forward")
        return np.asarray(
            modes[along(axis, self._all_numbers(axis) if self.signed[axis] else slice(last + 1))]
        )

    def _to_nodes(self, data: Array, axis: int, parity: int, cells: int) -> Array:
        if axis in self.grid.walls:
            return series.inverse(
                data[along(axis, slice(self._last[axis] + 1))], axis, self._kind(parity), cells
            )
        if not self.signed[axis]:
            return np.asarray(scipy.fft.irfft(data, cells, axis, "forward"))
        padded = np.zeros((*data.shape[:axis], cells, *data.shape[axis + 1 :]), data.dtype)
        padded[along(axis, self._all_numbers(axis))] = data
        return np.asarray(scipy.fft.ifft(padded, None, axis, "forward", overwrite_x=True))

    # Filters. They act along each walled axis apart, and leave the tails as they are.

    def ratio(self, wavenumbers: float | Point) -> Array:
        """By the norm in which the smooth filter is a product over the walled axes."""
        return np.asarray(sum(part**8 for part in self._ratios(wavenumbers)) ** (1 / 8))

    def filter(self, shape: str, cutoff: float | Point) -> Array:
        gain, reach = FILTERS[shape]
        gains = (np.where(part > reach + 1e-6, 0, gain(part)) for part in self._ratios(cutoff))
        return np.asarray(math.prod(gains), self.k.dtype)

    def _ratios(self, wavenumbers: float | Point) -> list[Array]:
        limits = np.broadcast_to(wavenumbers, self.grid.dimension).tolist()
        shares = [np.abs(k) / limit for k, limit in zip(self.wavevector, limits, strict=True)]
        across = [shares.pop(axis) for axis in self.grid.walls[::-1]]
        return [np.sqrt(sum(share**2 for share in shares)), *across] if shares else across

    def filtered(self, gain: Array, spectrum: Array, parity: Parities) -> Array:
        walls, axes = self.grid.walls, set(range(self.grid.dimension))
        along_walls = self._at_zero(gain, walls)
        for axis in walls:
            line = self._at_zero(gain, axes - {axis})
            most = (np.abs(self.numbers[axis]) / (PUT_BACK * (self._last[axis] + 1))) ** 8
            spared = np.clip(1 - line.ravel(), -most, most)[:, None]
            parts, spectrum = self._components(spectrum, parity), along_walls * line * spectrum
            for (part, own), (result, _) in zip(
                parts, self._components(spectrum, parity), strict=True
            ):
                amplitudes, shapes = self.tail_of(part, axis, own[axis])
                result += product(spared * shapes, along_walls * amplitudes, axis)
            along_walls = np.ones((), gain.dtype)
        return spectrum

    def _at_zero(self, gain: Array, axes: Any) -> Array:
        """Its values where the wavenumbers along these axes are 0."""
        for axis in sorted(axes):
            gain = gain[along(axis, slice(int(0 in self.numbers[axis][:1])))].sum(
                axis, keepdims=True
            )
            gain = self.ranks.sum(gain) if axis == 1 else gain
        return gain

    # Tails

    def tail_of(self, spectrum: Array, axis: int, parity: int) -> Tail:
        """With its amplitudes in place of their fit, and its shapes for this rank's modes."""
        fit, shapes = series.within(self._last[axis], self._kind(parity))
        return Tail(self.summed_along(fit, spectrum, axis), self.for_own(shapes, axis, parity))

    def summed_along(self, weights: Array, spectrum: Array, axis: int) -> Array:
        """`weights[sum, n]` are those of the modes from 0 to the last."""
        numbers = self.numbers[axis]
        sums = product(weights[:, np.abs(numbers)] * (numbers >= 0), spectrum, axis)
        return np.asarray(self.ranks.sum(sums)) if axis == 1 else sums

    def for_own(self, shapes: Array, axis: int, parity: int) -> Array:
        """This rank's rows of `shapes[n, ...]`, which has the modes from 0 to the last."""
        numbers = self.numbers[axis]
        return np.asarray(shapes[np.abs(numbers)] * np.sign(numbers)[:, None] ** (parity < 0))

    def rest(self, spectrum: Array, parity: Parities) -> Array:
        result = np.array(spectrum)
        for part, own in self._components(result, parity):
            for axis in self.grid.walls:
                amplitudes, shapes = self.tail_of(part, axis, own[axis])
                less = part - product(shapes, amplitudes, axis)
                np.copyto(part, less, where=_squared(less) < _squared(part))
        return result

    def power_of_rest(self, spectra: Array, power: Array, parity: Parities) -> Array:
        result = power.copy()
        for (part, own), least in zip(self._components(spectra, parity), result, strict=True):
            for axis in self.grid.walls:
                amplitudes, shapes = self.tail_of(part, axis, own[axis])
                tail = product(shapes, amplitudes, axis)
                np.minimum(least, self.half_power(np.subtract(part, tail, out=tail)), out=least)
        return result

    def doubt(self, spectrum: Array, parity: Parities) -> float:
        squares = 0.0
        for part, own in self._components(spectrum, parity):
            for axis in self.grid.walls:
                fit = series.second_term(self._last[axis], self._kind(own[axis]))
                # Any two modes will do to count them as modes are.
                places = self.for_own(np.eye(self._last[axis] + 1, len(fit), -1), axis, FREE)
                squares += self.norm(product(places, self.summed_along(fit, part, axis), axis)) ** 2
        return math.sqrt(squares)

    def slope(self, spectrum: Array, axis: int, parity: Parities) -> Array:
        result, last = super().slope(spectrum, axis, parity), self._last[axis]
        pairs = zip(
            self._components(result, parity), self._components(spectrum, parity), strict=True
        )
        for (slope, own), (part, _) in pairs if axis in self.grid.walls else ():
            if own[axis] == -FREE and len(fit := series.within(last, self._kind(-FREE)).fit[:2]):
                sheets = self.sheets(self.summed_along(fit, part, axis), axis)
                slope -= 1j * math.pi * (last + 1) / self.grid.size[axis] * sheets
        return result

    def sheets(self, amplitudes: Array, axis: int) -> Array:
        """The spectrum of sheets on the walls, from its even and its odd modes' amplitudes."""
        return amplitudes.take(self.numbers[axis] % 2, axis)

    def on_walls(self, spectrum: Array, axis: int) -> Array:
        """Of a cosine series: half the sum of its values on the two walls, and half their
        difference."""
        return self.summed_along(
            series.on_walls(self._last[axis], self._kind(FREE)), spectrum, axis
        )

    def converted(self, spectrum: Array, parity: Parities, wanted: Parities) -> Array:
        if spectrum.ndim > self.grid.dimension:
            parts = zip(
                self._components(spectrum, parity), listed(wanted, len(spectrum)), strict=True
            )
            return np.array([self.converted(*part, new) for part, new in parts])
        (own,), (new,) = listed(parity, 1), listed(wanted, 1)
        if all(own[axis] * new[axis] > 0 for axis in self.grid.walls):
            return spectrum
        return self.coarsest.forward(
            self.coarsest.inverse(spectrum, parity=own), of_kind(new, FREE)
        )

    def _components(self, spectrum: Array, parity: Parities) -> list[tuple[Array, Parity]]:
        parts = list(spectrum) if spectrum.ndim > self.grid.dimension else [spectrum]
        return list(zip(parts, listed(parity, len(parts)), strict=True))

    # Means

    def mean(self, values: Array) -> float:
        values, axes = self.spread(values), range(-self.grid.dimension, 0)
        periodic = tuple(axis for axis in axes if axis % len(axes) not in self.grid.walls)
        lines = values.sum(periodic, float, keepdims=True)
        return self.total(lines * math.prod(map(self.weights, range(len(axes)))))

    def mean_on_wall(self, values: Array, axis: int, side: int) -> float:
        line = np.zeros(self.grid.shape[axis])
        line[-side] = 1 / series.weights(self.grid.cells[axis], self._kind(FREE))[0]
        return self.mean(self.spread(values) * self.on_axis(line, axis))

    def weights(self, axis: int) -> Array:
        if axis not in self.grid.walls:
            return super().weights(axis)
        return self.on_axis(series.weights(self.grid.cells[axis], self._kind(FREE)), axis)


def _squared(spectrum: Array) -> Array:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)
